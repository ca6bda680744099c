"""Minimise under inequality constraints, by the augmented Lagrangian method.

It is needed where a link function alone does not keep the probabilities valid.
"""

from dataclasses import dataclass, replace

import numpy as np

from ecocapture.inference.objective import Objective, difference, stencil
from ecocapture.inference.optimizer import Minima, minimize

_MOST_ROUNDS, _FIRST_BUDGET = 30, 80


@dataclass(frozen=True)
class Solution:
    """The result of a constrained minimisation.

    Attributes
    ----------
    minima
        Where each problem ended.
    lagrangian
        The objective with its final penalty, whose Hessian gives the curvature at the minima.
    multipliers
        The Lagrange multipliers, as ``(problem, margin)``. Active constraints have positive ones.
    """

    minima: Minima
    lagrangian: Objective
    multipliers: np.ndarray

    def normals(self, problem: int) -> np.ndarray:
        """Return the gradients of a problem's active constraints, as ``(margin, coordinate)``."""
        point, active = self.minima.points[problem], self.multipliers[problem] > 0
        if self.lagrangian.margins is None or not active.any():
            return np.zeros((0, len(point)))
        return difference(self.lagrangian.margins(stencil(point))[0][:, active])


def solve(
    objective: Objective,
    starts: np.ndarray,
    max_iter: int,
    pull: bool = True,
    to_beat: float | None = None,
) -> Solution:
    """Minimise from each of the ``(problem, coordinate)`` starts, keeping all margins non-negative.

    Each round of the augmented Lagrangian method minimises the penalised objective by BFGS, and
    then updates the multipliers. The penalty weight rises tenfold where the violation has not
    fallen to a quarter. ``pull`` and ``to_beat`` are as in `minimize`, but constraints leave no
    use for ``to_beat``.
    """
    margins = objective.margins
    if margins is None:
        minima = minimize(objective, starts, max_iter, pull, to_beat)
        return Solution(minima, objective, np.zeros((len(starts), 0)))

    tolerance = objective.precision / 100
    multipliers = np.zeros_like(margins(starts)[0])
    weight = np.full((len(starts), 1), 20 * objective.size)

    def function(points: np.ndarray, problems: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values, gradients = objective.function(points, problems)
        margin, pullback = margins(points)
        with np.errstate(all="ignore"):
            new_multipliers = np.maximum(multipliers[problems] - weight[problems] * margin, 0)
            penalty = (new_multipliers**2 / (2 * weight[problems])).sum(axis=1)
            return values + penalty, gradients - pullback(new_multipliers)

    lagrangian = replace(objective, function=function)
    points, n_iter = starts, np.zeros(len(starts), int)
    last_violation = np.full(len(starts), np.inf)
    for round_ in range(_MOST_ROUNDS):
        budget = min(max_iter, _FIRST_BUDGET + 5 * starts.shape[1]) if round_ == 0 else max_iter
        minima = minimize(lagrangian, points, budget, pull and round_ == 0)
        if round_ == 0 and not minima.converged.all():
            # A start that has left the region where the likelihood is defined begins again with
            # a larger penalty, which keeps it inside.
            outside = ~minima.converged & (margins(minima.points)[0].min(axis=1) < 0)
            multipliers[outside], weight[outside] = 30 * objective.size, 1000 * objective.size
            n_iter = minima.n_iter  # The abandoned try counts too.
            restarts = np.where(outside[:, None], starts, minima.points)
            minima = minimize(lagrangian, restarts, max_iter, pull)
        points, n_iter = minima.points, n_iter + minima.n_iter
        margin = margins(points)[0]
        violation = np.abs(np.minimum(margin, multipliers / weight)).max(axis=1, initial=0)
        if not (minima.converged & (violation > tolerance)).any():
            break
        multipliers[:] = np.maximum(multipliers - weight * margin, 0)
        weight[(violation > last_violation / 4) & (violation > tolerance)] *= 10
        np.minimum(weight, 1e6 * objective.size, out=weight)
        last_violation = violation
    values = objective.function(points, np.arange(len(points)))[0]
    # Reject a point that breaks a constraint, however well it seems to fit.
    values = np.where(margin.min(axis=1, initial=0) > -1000 * tolerance, values, np.inf)
    converged = minima.converged & (violation <= tolerance)
    return Solution(Minima(points, values, converged, n_iter), lagrangian, multipliers)
