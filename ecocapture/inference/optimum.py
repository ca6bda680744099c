"""The best of several starts, checked against its curvature."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from ecocapture.design.basis import triangle_of
from ecocapture.inference.constraints import Solution, solve
from ecocapture.inference.objective import Objective
from ecocapture.inference.optimizer import Minima

SAME_OPTIMUM = 1e-4
_MOST_ESCAPES = 3


@dataclass(frozen=True)
class Optimum:
    """A minimum and the shape of the objective around it.

    Attributes
    ----------
    root
        ``root @ root.T`` is the covariance in the directions that have curvature.
    flat
        Orthonormal directions without curvature: along a ridge, or out towards a boundary.
    normals
        The gradients of the margins that are at their limit.
    starts
        Where each start ended.
    """

    point: np.ndarray
    value: float
    converged: bool
    n_iter: int
    root: np.ndarray
    flat: np.ndarray
    normals: np.ndarray
    starts: Minima


def find_optimum(
    objective: Objective, starts: np.ndarray, max_iter: int, pull: bool = True
) -> Optimum:
    """Minimise from all ``starts`` together, and step off a saddle point if the best is one."""
    solution = solve(objective, starts, max_iter, pull)
    from_starts, n_iter = solution.minima, 0
    for attempt in range(_MOST_ESCAPES + 1):
        best = _best(solution.minima)
        optimum, downhill = describe(solution, best)
        n_iter += optimum.n_iter
        if downhill is None or not solution.minima.converged[best] or attempt == _MOST_ESCAPES:
            break
        sides = optimum.point + 0.3 * np.outer([1, -1], downhill)
        solution = solve(objective, sides, max_iter, pull=False)
    return replace(optimum, n_iter=n_iter, starts=from_starts)


def describe(solution: Solution, problem: int) -> tuple[Optimum, np.ndarray | None]:
    """One problem's minimum and, if it is a saddle point, the way down from it."""
    minima, normals = solution.minima, solution.normals(problem)
    curvature, axes = _curvature(solution, problem, normals)
    # Less information than this means a standard error above 100 logits, or rounding error.
    least = 1e-4 * min(1.0, solution.lagrangian.size) + 1e-9 * np.abs(curvature).max(initial=0)
    saddle, curved = bool((curvature < -least).any()), curvature > least
    optimum = Optimum(
        minima.points[problem],
        float(minima.values[problem]),
        bool(minima.converged[problem]) and not saddle,
        int(minima.n_iter[problem]),
        axes[:, curved] / np.sqrt(curvature[curved]),
        axes[:, ~curved],
        normals,
        minima,
    )
    return optimum, axes[:, 0] if saddle else None


def _best(minima: Minima) -> int:
    """The lowest minimum; among equals, the first that converged."""
    values = np.where(np.isfinite(minima.values), minima.values, np.inf)
    settled = (values <= values.min() + SAME_OPTIMUM / 100) & minima.converged
    return int(settled.argmax() if settled.any() else values.argmin())


def _curvature(
    solution: Solution, problem: int, normals: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The Hessian's eigenvalues and axes, within the directions that the margins allow."""
    point = solution.minima.points[problem]
    if not len(point):
        return np.zeros(0), np.zeros((0, 0))
    allowed = np.eye(len(point))
    if len(normals):
        allowed = linalg.null_space(triangle_of(normals), rcond=1e-6)
    objective = solution.lagrangian
    for exact in (False, True) if objective.batch_cost * len(point) > 2 else (True,):
        hessian = objective.hessians(point[None], np.array([problem]), exact)[0]
        hessian = (
            allowed.T
            @ (hessian if np.isfinite(hessian).all() else 0 * allowed @ allowed.T)
            @ allowed
        )
        curvature, axes = np.linalg.eigh((hessian + hessian.T) / 2)
        # Its asymmetry measures a Hessian's error, which must be small beside every eigenvalue.
        if np.linalg.norm(hessian - hessian.T) < 1e-3 * curvature.min(initial=np.inf):
            break
    return curvature, allowed @ axes
