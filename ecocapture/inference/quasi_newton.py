"""Estimate the inverse Hessians of a batch of problems by limited-memory BFGS."""

import numpy as np

# Each step discounts what earlier ones said about the diagonal.
_DISCOUNT = 0.9
# An axis that has moved less than this share of its group's average follows that average.
_SHRINKAGE = 0.1


class InverseHessian:
    """A base matrix for each problem, corrected by the last few steps (L-BFGS).

    The base is a true Hessian's inverse where one was given. Otherwise it is a diagonal, learned
    from the steps. The corrections are in compact form: two triangular products take the place of
    the usual two loops. Every vector is ``(problem, axis)``, and ``which`` holds problem numbers.

    Parameters
    ----------
    guess, groups
        For each axis, a guess at its curvature, and a number that it shares with similar axes.
    memory
        The most steps that are kept.
    """

    def __init__(self, guess: np.ndarray, groups: np.ndarray, n_problems: int, memory: int) -> None:
        n = len(guess)
        self._guess, self._groups = guess, np.eye(groups.max(initial=0) + 1)[groups]
        self.diagonal = np.tile(guess, (n_problems, 1))
        self._moved, self._changed = np.zeros((2, n_problems, n))
        self._dense, self._is_dense = np.empty((n_problems, n, n)), np.zeros(n_problems, bool)
        # Each step and its change in the gradient are scaled so that their product is 1.
        self._steps, self._changes = np.zeros((2, n_problems, memory, n))
        # The inverse of the triangle of products of each step with its own and later changes.
        self._triangle = np.zeros((n_problems, memory, memory))
        self._n_pairs = np.zeros(n_problems, int)

    def reset(self, which: np.ndarray, inverses: np.ndarray) -> None:
        """Take these ``(problem, axis, axis)`` matrices as the base, and forget the steps."""
        self._dense[which], self._is_dense[which] = inverses, True
        self._triangle[which] = self._n_pairs[which] = 0

    def times(self, which: np.ndarray, gradient: np.ndarray, least: np.ndarray) -> np.ndarray:
        """Return the product with each gradient. A diagonal base is raised to ``least``."""
        used = self._n_pairs[which].max()
        if not used:
            return self._base_times(which, gradient, least)
        steps, changes = self._steps[which, :used], self._changes[which, :used]
        triangle = self._triangle[which, :used, :used]
        first = _apply(triangle, _apply(steps, gradient))
        product = self._base_times(which, gradient - _apply(changes.mT, first), least)
        second = _apply(triangle.mT, first - _apply(changes, product))
        return product + _apply(steps.mT, second)

    def _base_times(self, which: np.ndarray, vector: np.ndarray, least: np.ndarray) -> np.ndarray:
        dense = self._is_dense[which]
        if dense.all():
            return _apply(self._dense[which], vector)
        product = vector / np.maximum(self.diagonal[which], least)
        product[dense] = _apply(self._dense[which[dense]], vector[dense])
        return product

    def update(self, which: np.ndarray, step: np.ndarray, change: np.ndarray) -> None:
        """Learn from a step of each problem, and the change in the gradient over it."""
        curvature = np.vecdot(step, change)
        convex = curvature > 1e-12 * np.sqrt(np.vecdot(step, step) * np.vecdot(change, change))
        if not convex.all():
            self._lengthen(which[~convex])
            which, step, change, curvature = (x[convex] for x in (which, step, change, curvature))
        size = np.sqrt(curvature)[:, None]
        step, change = step / size, change / size
        # The newest pair takes the place of the oldest.
        slot = self._n_pairs[which] % self._steps.shape[1]
        self._n_pairs[which] += 1
        used = self._n_pairs[which].max(initial=0)
        self._triangle[which, slot] = self._triangle[which, :, slot] = 0
        products = _apply(self._steps[which, :used], change)
        self._triangle[which, :used, slot] = -_apply(self._triangle[which, :used, :used], products)
        self._triangle[which, slot, slot] = 1
        self._steps[which, slot], self._changes[which, slot] = step, change
        if not self._is_dense[which].all():
            self._learn_diagonal(which, step, change)

    def _lengthen(self, which: np.ndarray) -> None:
        """Double the steps of problems whose objective curves downwards."""
        self.diagonal[which] /= 2
        self._dense[which[self._is_dense[which]]] *= 2
        self._steps[which] *= np.sqrt(2)
        self._changes[which] /= np.sqrt(2)

    def _learn_diagonal(self, which: np.ndarray, step: np.ndarray, change: np.ndarray) -> None:
        """Estimate each axis's curvature by how much its gradient has changed for its moves."""
        moved = self._moved[which] = _DISCOUNT * self._moved[which] + step**2 * self._guess
        changed = self._changed[which] = _DISCOUNT * self._changed[which] + change**2 / self._guess
        members = self._groups

        def shrunk(sums: np.ndarray) -> np.ndarray:
            average = sums @ members / np.maximum(members.sum(axis=0), 1) @ members.T
            return sums + _SHRINKAGE * average + 1e-6 * sums.mean(axis=1, keepdims=True)

        diagonal = self._guess * np.sqrt(shrunk(changed) / shrunk(moved))
        self.diagonal[which] = diagonal * np.vecdot(change, change / diagonal)[:, None]


def _apply(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """Return each matrix times its vector."""
    return (matrices @ vectors[..., None])[..., 0]
