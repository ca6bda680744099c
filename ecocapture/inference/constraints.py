"""Minimising where a link alone does not keep the probabilities valid (augmented Lagrangian)."""

from dataclasses import dataclass, replace

import numpy as np

from ecocapture.inference.objective import Objective, difference, stencil
from ecocapture.inference.optimizer import Minima, minimize

_MOST_ROUNDS, _FIRST_TRY = 30, 80


@dataclass(frozen=True)
class Solution:
    """Minima, with the function whose Hessian describes them and each margin's multiplier."""

    minima: Minima
    lagrangian: Objective
    multipliers: np.ndarray

    def normals(self, problem: int) -> np.ndarray:
        """The gradients of the margins that hold a problem's minimum in place, one per row."""
        point, held = self.minima.points[problem], self.multipliers[problem] > 0
        if self.lagrangian.margins is None or not held.any():
            return np.zeros((0, len(point)))
        return difference(self.lagrangian.margins(stencil(point))[0][:, held])


def solve(objective: Objective, starts: np.ndarray, max_iter: int, pull: bool = True) -> Solution:
    """Minimise from each start, keeping any margins from going negative."""
    margins = objective.margins
    if margins is None:
        minima = minimize(objective, starts, max_iter, pull)
        return Solution(minima, objective, np.zeros((len(starts), 0)))

    feasible = objective.precision / 100
    multipliers = np.zeros_like(margins(starts)[0])
    stiffness = np.full((len(starts), 1), 20 * objective.size)

    def function(points: np.ndarray, problems: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values, gradients = objective.function(points, problems)
        room, pull_back = margins(points)
        with np.errstate(all="ignore"):
            force = np.maximum(multipliers[problems] - stiffness[problems] * room, 0)
            penalty = (force**2 / (2 * stiffness[problems])).sum(axis=1)
            return values + penalty, gradients - pull_back(force)

    lagrangian = replace(objective, function=function)
    points, n_iter, last_error = starts, np.zeros(len(starts), int), np.full(len(starts), np.inf)
    for round_ in range(_MOST_ROUNDS):
        budget = min(max_iter, _FIRST_TRY + 5 * starts.shape[1]) if round_ == 0 else max_iter
        minima = minimize(lagrangian, points, budget, pull and round_ == 0)
        if round_ == 0 and not minima.converged.all():
            # Past a limit the likelihood may not exist. Too strong a force comes in from inside.
            outside = ~minima.converged & (margins(minima.points)[0].min(axis=1) < 0)
            multipliers[outside], stiffness[outside] = 30 * objective.size, 1000 * objective.size
            n_iter, again = minima.n_iter, np.where(outside[:, None], starts, minima.points)
            minima = minimize(lagrangian, again, max_iter, pull)
        points, n_iter, room = minima.points, n_iter + minima.n_iter, margins(minima.points)[0]
        error = np.abs(np.minimum(room, multipliers / stiffness)).max(axis=1, initial=0)
        if not (minima.converged & (error > feasible)).any():
            break
        multipliers[:] = np.maximum(multipliers - stiffness * room, 0)
        stiffness[(error > last_error / 4) & (error > feasible)] *= 10
        np.minimum(stiffness, 1e6 * objective.size, out=stiffness)
        last_error = error
    values = objective.function(points, np.arange(len(points)))[0]
    # A point outside the margins is no candidate, however well it seems to fit.
    values = np.where(room.min(axis=1, initial=0) > -1000 * feasible, values, np.inf)
    converged = minima.converged & (error <= feasible)
    return Solution(Minima(points, values, converged, n_iter), lagrangian, multipliers)
