"""Choose the best minimum from several starts, and find its covariance from the Hessian."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from ecocapture.inference.constraints import Solution, solve
from ecocapture.inference.linear_algebra import triangle_of
from ecocapture.inference.objective import Objective
from ecocapture.inference.optimizer import SAME_OPTIMUM, Minima

_MOST_ESCAPES = 3
# A coordinate this many logits from the centre has probably run to a boundary.
_FAR_OUT = 10.0
# An objective with an ``error`` needs this many times more curvature to show that it has any.
_ROUGHER, _CLEAR_CURVATURE = 30, 0.1


@dataclass(frozen=True)
class Optimum:
    """A minimum and the shape of the objective around it.

    Attributes
    ----------
    root
        ``root @ root.T`` is the covariance in the directions that have curvature. Its shape is
        ``(coordinate, direction)``.
    flat
        Orthonormal directions without curvature, as ``(coordinate, direction)``. They run along
        a ridge, or out towards a boundary.
    normals
        The gradients of the active constraints, as ``(margin, coordinate)``.
    starts
        Where each start ended.
    ridges
        The flat directions that lead to no boundary, if they were looked for.
    alternatives
        Other points, one per row, that fit equally well but have a value off its limit.
    limits_tested
        Whether the values that are at their limits at all those points are known to be held there.
    is_weak
        Whether a direction in ``root`` has so little curvature that it could be a ridge.
    """

    point: np.ndarray
    value: float
    converged: bool
    n_iter: int
    root: np.ndarray
    flat: np.ndarray
    normals: np.ndarray
    starts: Minima
    ridges: np.ndarray | None = None
    alternatives: np.ndarray | None = None
    limits_tested: bool = False
    is_weak: bool = False

    @property
    def is_regular(self) -> bool:
        """Whether it lies inside every limit, with clear curvature in every direction."""
        return not (self.flat.size or self.normals.size or self.is_weak)


def find_optimum(
    objective: Objective, starts: np.ndarray, max_iter: int, pull: bool = True
) -> Optimum:
    """Return the best minimum from the ``(start, coordinate)`` starts.

    If that is a saddle point, the search begins again from both sides of it.
    """
    solution = solve(objective, starts, max_iter, pull)
    from_starts, n_iter = solution.minima, 0
    for attempt in range(_MOST_ESCAPES + 1):
        best = best_of(solution.minima)
        optimum, downhill = describe(solution, best)
        n_iter += optimum.n_iter
        if downhill is None or not solution.minima.converged[best] or attempt == _MOST_ESCAPES:
            break
        sides = optimum.point + 0.3 * np.outer([1, -1], downhill)
        solution = solve(objective, sides, max_iter, pull=False)
    return replace(optimum, n_iter=n_iter, starts=from_starts)


def continued(first: Optimum, second: Optimum) -> Optimum:
    """Return ``second``, a search that went on from ``first``, with the records of both.

    The iterations are added up, and the starts that reached ``first`` take the new value.
    """
    reached_first = first.starts.values <= first.value + SAME_OPTIMUM
    starts = replace(
        first.starts,
        values=np.where(reached_first, second.value, first.starts.values),
        converged=np.where(reached_first, second.converged, first.starts.converged),
    )
    return replace(second, n_iter=first.n_iter + second.n_iter, starts=starts)


def describe(solution: Solution, problem: int) -> tuple[Optimum, np.ndarray | None]:
    """Return one problem's `Optimum`, and a downhill direction if it is a saddle point."""
    minima, normals = solution.minima, solution.normals(problem)
    curvature, axes, noise = _curvature(solution, problem, normals)
    # Less information than this means a standard error above 100 logits, or rounding error.
    threshold = 1e-4 * min(1.0, solution.lagrangian.size) + 1e-9 * np.abs(curvature).max(initial=0)
    if solution.lagrangian.error:
        threshold *= _ROUGHER
    saddle = bool((curvature < -threshold).any())
    curved = clear = curvature > threshold
    if ((curvature > noise) & ~clear).any():
        # On a ridge, or out towards a boundary, the curvature is about as large as the gradient.
        # One far larger is real, as for an optimum just inside a limit, and its variance counts.
        gradient = solution.lagrangian.function(minima.points[[problem]], np.array([problem]))[1]
        curved = clear | (curvature > noise + 100 * np.abs(gradient).max())
    optimum = Optimum(
        minima.points[problem],
        float(minima.values[problem]),
        bool(minima.converged[problem]) and not saddle,
        int(minima.n_iter[problem]),
        axes[:, curved] / np.sqrt(curvature[curved]),
        axes[:, ~curved],
        normals,
        minima,
        is_weak=bool((curved != clear).any()),
    )
    return optimum, axes[:, 0] if saddle else None


def best_of(minima: Minima) -> int:
    """Return the number of the lowest minimum. Among equals, take the first that converged."""
    values = np.where(np.isfinite(minima.values), minima.values, np.inf)
    candidates = (values <= values.min() + SAME_OPTIMUM / 100) & minima.converged
    return int(candidates.argmax() if candidates.any() else values.argmin())


def _curvature(
    solution: Solution, problem: int, normals: np.ndarray
) -> tuple[np.ndarray, np.ndarray, float]:
    """Return the Hessian's eigenvalues, its eigenvectors and a bound on its numerical error.

    The Hessian is restricted to the directions that the active constraints allow. The eigenvectors
    are ``(coordinate, direction)``.
    """
    point = solution.minima.points[problem]
    if not len(point):
        return np.zeros(0), np.zeros((0, 0)), 0.0
    allowed = np.eye(len(point))
    if len(normals):
        allowed = linalg.null_space(triangle_of(normals), rcond=1e-6)
    objective = solution.lagrangian
    # One-sided differences take half the time, but are too coarse near a boundary.
    is_inside = np.abs(point - objective.centre).max() < _FAR_OUT
    is_costly = objective.batch_cost * len(point) > 2 or objective.error > 0
    for exact in (False, True) if is_inside and is_costly else (True,):
        hessian = objective.hessians(point[None], np.array([problem]), exact)[0]
        if not np.isfinite(hessian).all():
            hessian = np.zeros_like(hessian)
        hessian = allowed.T @ hessian @ allowed
        curvature, axes = np.linalg.eigh((hessian + hessian.T) / 2)
        # Its asymmetry measures a Hessian's error, which must be small beside every eigenvalue.
        error = float(np.linalg.norm(hessian - hessian.T))
        if error < 1e-3 * curvature.min(initial=np.inf):
            break
        if objective.error and _is_accurate(hessian, curvature, axes):
            break
    return curvature, allowed @ axes, 10 * error + 1e-9 * np.abs(curvature).max(initial=1)


def _is_accurate(hessian: np.ndarray, curvature: np.ndarray, axes: np.ndarray) -> bool:
    """Return whether a Hessian's asymmetry is small in units of its own standard errors."""
    if curvature.min(initial=np.inf) < _CLEAR_CURVATURE:
        return False
    root = axes / np.sqrt(curvature)
    return bool(np.abs(root.T @ (hessian - hessian.T) @ root).max(initial=0) < 2e-3)
