"""Choose the direction of the optimiser's next step, for a batch of problems."""

import numpy as np
from scipy import special

from ecocapture.inference.objective import Axes, Objective
from ecocapture.inference.quasi_newton import InverseHessian

# The curvature that every axis is given at least, as a share of the decrease still expected. It
# keeps values that are near a limit from moving wildly while the others are far from the minimum.
_DAMPING, _MOST_DAMPING = 0.3, 3e-3
# A weight this small belongs to a probability that is at its limit.
_AT_LIMIT = 1e-5


class Directions:
    """Newton or quasi-Newton steps, from an estimate of each problem's inverse Hessian.

    The curvature in a logit falls exponentially towards a limit, far faster than BFGS can learn.
    So where there are `Axes`, the estimate is kept for axes that are scaled by the square roots of
    their weights. In those the curvature hardly changes.

    ``which`` holds problem numbers. Gradients are ``(problem, coordinate)``, and include the pull
    towards the centre. Moves are ``(problem, axis)``.

    Parameters
    ----------
    memory
        The most steps that L-BFGS keeps.
    zero
        The gradient that counts as zero.

    Attributes
    ----------
    decrement
        For each problem, twice the decrease that its last full step was expected to give.
    """

    def __init__(
        self, objective: Objective, axes: Axes | None, starts: np.ndarray, memory: int, zero: float
    ) -> None:
        n_problems, n = starts.shape
        self._axes, self._guess, self._zero = axes, objective.curvature, zero
        self.decrement = np.full(n_problems, np.inf)
        if axes is None:
            self._inverse = InverseHessian(self._guess, np.zeros(n, int), n_problems, memory)
        else:
            squares = axes.matrix**2
            self._inverse = InverseHessian(self._guess @ squares, axes.groups, n_problems, memory)
            self._weights, self._lengths = axes.weights(starts), squares.sum(axis=0)
            self._weights_before = self._weights.copy()

    def in_coordinates(self, moves: np.ndarray) -> np.ndarray:
        """Return the steps that these moves make."""
        return moves @ self._axes.matrix.T if self._axes else moves

    def arrive(self, which: np.ndarray, points: np.ndarray) -> None:
        """Note that these problems have moved to new points."""
        if self._axes:
            self._weights_before[which] = self._weights[which]
            self._weights[which] = self._axes.weights(points)

    def learn(
        self, which: np.ndarray, move: np.ndarray, change: np.ndarray, pull: np.ndarray
    ) -> None:
        """Update the estimate from the last move, and the change in the gradient over it."""
        if self._axes:
            before, after = self._weights_before[which], self._weights[which]
            # The mean of a weight that changes exponentially along the move.
            scale = self._scale(which, before * special.exprel(np.log(after / before)), pull)
            move, change = move * scale, change @ self._axes.matrix / scale
        self._inverse.update(which, move, change)

    def use_hessians(
        self,
        which: np.ndarray,
        hessians: np.ndarray,
        gradient: np.ndarray,
        pull: np.ndarray,
        radius: np.ndarray,
    ) -> None:
        """Start the estimate afresh from true Hessians, which do not include the pull.

        Their eigenvalues are made positive, and large enough to keep the step within the radius.
        """
        hessians = (hessians + hessians.mT) / 2
        hessians[~np.isfinite(hessians).all(axis=(1, 2))] = np.diag(self._guess)
        curvature, vectors = np.linalg.eigh(hessians)
        along = np.abs(np.vecdot(vectors.mT, gradient[:, None]))
        floor = np.maximum(along / radius[:, None], self._zero / 4)
        curvature = np.maximum(np.abs(curvature + pull[:, None]), floor)
        if self._axes:
            scale = self._scale(which, self._weights[which], pull)
            vectors = scale[..., None] * np.linalg.solve(self._axes.matrix, vectors)
        self._inverse.reset(which, (vectors / curvature[:, None]) @ vectors.mT)

    def use_inverse(self, inverse: np.ndarray) -> None:
        """Start every problem from this inverse Hessian. There must be no axes."""
        self._inverse.reset(np.arange(len(self.decrement)), inverse)

    def propose(
        self, which: np.ndarray, gradient: np.ndarray, pull: np.ndarray, radius: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return moves that stay within the radius, and whether each was shortened as a whole."""
        scale: np.ndarray | float = 1.0
        if self._axes:
            gradient = gradient @ self._axes.matrix
            scale = self._scale(which, self._weights[which], pull)
            # A value at its limit is pushed no further, since its moves would mislead BFGS.
            arrived = (self._weights[which] < _AT_LIMIT) & (np.abs(gradient) < self._zero / 5)
            gradient = np.where(arrived, 0, gradient)
        radius = radius[:, None]
        least = np.maximum(np.abs(gradient) / radius, self._zero / 4) / scale**2
        full = -self._inverse.times(which, gradient / scale, least) / scale
        self.decrement[which] = decrement = -np.vecdot(gradient, full)
        share = radius / np.maximum(np.abs(full).max(axis=1, keepdims=True), radius)
        move, is_shortened = share * full, share[:, 0] < 1
        if self._axes and is_shortened.any():
            # One value that rushes to its limit should not hold back all the others.
            clipped = np.clip(full, -radius, radius)
            curvature = self._inverse.diagonal[which] * self._weights[which]
            harmless = np.vecdot((full - clipped) ** 2, curvature) < decrement
            better = harmless & (np.vecdot(gradient, clipped) < np.vecdot(gradient, move))
            move[better], is_shortened[better] = clipped[better], False
        return move, is_shortened

    def _scale(self, which: np.ndarray, weights: np.ndarray, pull: np.ndarray) -> np.ndarray:
        """Return the square roots of the weights, plus the curvature that does not vary."""
        damping = np.minimum(_DAMPING * np.abs(self.decrement[which]), _MOST_DAMPING)
        constant = (pull + damping + self._zero / 10)[:, None] * self._lengths
        return np.sqrt(weights + constant / self._inverse.diagonal[which])
