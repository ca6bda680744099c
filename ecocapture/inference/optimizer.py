"""A batched quasi-Newton minimiser: many problems advance with each call of the objective."""

from dataclasses import dataclass

import numpy as np

from ecocapture.inference.objective import Objective

_FIRST_RADIUS = 2.0
_ARMIJO = 1e-4
_SHORTEST_STEP = 1e-9
# Early steps feel a weak pull to the centre, or they could overshoot to where a link is so
# flat that no gradient leads back. It is released before convergence, and biases nothing.
_PULL = 1e-2
_RELEASE_BELOW = 1e-2


@dataclass(frozen=True)
class Minima:
    """One row for each problem."""

    points: np.ndarray
    values: np.ndarray
    converged: np.ndarray
    n_iter: np.ndarray


def minimize(objective: Objective, starts: np.ndarray, max_iter: int, pull: bool = True) -> Minima:
    """Minimise from each row of ``starts``, ignoring ``objective.margins``."""
    search = _Search(objective, starts, pull)
    while len(active := np.flatnonzero(~search.converged & ~search.stalled)):
        search.advance(active)
        search.stalled |= search.n_iter >= max_iter
    return Minima(search.points, search.values, search.converged, search.n_iter)


class _Search:
    """BFGS with a backtracking line search, restarted from the true Hessian as often as pays.

    Each problem keeps its own step length, so one that is backtracking holds up no other.
    """

    def __init__(self, objective: Objective, starts: np.ndarray, pull: bool) -> None:
        n_problems, n = starts.shape
        self.objective, self.points = objective, starts.copy()
        self.values, self.gradients = objective.function(starts, np.arange(n_problems))
        self.small = min(1.0, objective.size)
        self.tolerance = objective.precision * self.small + 1e-12 * objective.size
        self.pull = np.full(n_problems, _PULL * self.small * pull)
        self.inverse = np.tile(np.diag(1 / objective.curvature), (n_problems, 1, 1))
        self.direction, self.length = np.zeros_like(starts), np.zeros(n_problems)
        self.radius = np.full(n_problems, _FIRST_RADIUS)
        self.n_iter = np.zeros(n_problems, int)

        call = 1 + objective.batch_cost * (n_problems - 1)
        hessian_cost = (1 + objective.batch_cost * ((n + 1) * n_problems - 1)) / call
        self.refresh_every = round(hessian_cost**1.5)
        # Steps since the last true Hessian. A cheap one is worth having from the start.
        self.age = np.full(n_problems, self.refresh_every if hessian_cost < 8 else 1)
        if objective.nearby is not None:
            root, flat = objective.nearby
            self.inverse[:], self.age[:] = root @ root.T + flat @ flat.T / _PULL, 1
        self.stalled = ~_usable(self.values, self.gradients)
        self.converged = ~self.stalled & (n == 0)

    def advance(self, active: np.ndarray) -> None:
        """Try one point for each active problem."""
        self._choose_directions(active[self.length[active] == 0])
        step = self.length[active, None] * self.direction[active]
        trial = self.points[active] + step
        values, gradients = self.objective.function(trial, active)
        usable = _usable(values, gradients)
        before, slope = self._pulled(
            active, self.points[active], self.values[active], self.gradients[active]
        )
        after, new_slope = self._pulled(active, trial, np.where(usable, values, np.inf), gradients)
        promised = np.vecdot(slope, step)
        noise = 1e-13 * (np.abs(before) + self.objective.size)
        good = after <= before + _ARMIJO * promised + noise

        moved = active[good]
        self._update_inverse(moved, step[good], (new_slope - slope)[good])
        self.points[moved], self.values[moved] = trial[good], values[good]
        self.gradients[moved] = gradients[good]
        stretched = np.abs(step[good]).max(axis=1) > 0.99 * self.radius[moved]
        self.radius[moved] = np.where(stretched, 1.5 * self.radius[moved], _FIRST_RADIUS)
        self.length[moved] = 0
        self.age[moved] += 1
        self.n_iter[moved] += 1
        level = np.abs(self.gradients[moved]).max(axis=1) <= self.tolerance
        self.converged[moved] = level & (self.pull[moved] == 0)
        self._backtrack(active[~good], promised[~good], (after - before)[~good])

    def _pulled(
        self, which: np.ndarray, points: np.ndarray, values: np.ndarray, gradients: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        offset, pull = points - self.objective.centre, self.pull[which]
        return values + pull * np.vecdot(offset, offset) / 2, gradients + pull[:, None] * offset

    def _slope(self, which: np.ndarray) -> np.ndarray:
        return self._pulled(which, self.points[which], self.values[which], self.gradients[which])[1]

    def _choose_directions(self, which: np.ndarray) -> None:
        if len(stale := which[self.age[which] >= self.refresh_every]):
            self._refresh(stale)
        slope = self._slope(which)
        gain = np.vecdot(slope, np.vecdot(self.inverse[which], slope[:, None]))
        self.pull[which[gain < _RELEASE_BELOW * self.small]] = 0
        direction = -np.vecdot(self.inverse[which], self._slope(which)[:, None])
        longest = np.abs(direction).max(axis=1, initial=1e-300)
        self.direction[which] = direction * np.minimum(1, self.radius[which] / longest)[:, None]
        self.length[which] = 1

    def _refresh(self, which: np.ndarray) -> None:
        """Take the true Hessian, made positive and stiff enough to keep steps in the radius."""
        # Only the last steps to a boundary, where curvature all but vanishes, need every digit.
        near = np.abs(self.gradients[which]).max(axis=1).min() < 1e-5 * self.objective.size
        hessians = self.objective.hessians(self.points[which], which, exact=near)
        hessians = (hessians + hessians.mT) / 2
        hessians[~np.isfinite(hessians).all(axis=(1, 2))] = np.diag(self.objective.curvature)
        curvature, axes = np.linalg.eigh(hessians)
        curvature = np.abs(curvature + self.pull[which, None])
        along = np.abs(np.vecdot(axes.mT, self._slope(which)[:, None]))
        floor = np.maximum(along / self.radius[which, None], self.tolerance / 4)
        self.inverse[which] = (axes / np.maximum(curvature, floor)[:, None]) @ axes.mT
        self.age[which] = 0

    def _update_inverse(self, which: np.ndarray, step: np.ndarray, change: np.ndarray) -> None:
        bend = np.vecdot(step, change)
        convex = bend > 1e-12 * np.linalg.norm(step, axis=1) * np.linalg.norm(change, axis=1)
        self.inverse[which[~convex]] *= 2
        which, step, change, bend = which[convex], step[convex], change[convex], bend[convex]
        inverse = self.inverse[which]
        mapped = np.vecdot(inverse, change[:, None])
        weight = (1 + np.vecdot(change, mapped) / bend) / 2
        half = ((weight[:, None] * step - mapped) / bend[:, None])[:, :, None] * step[:, None]
        self.inverse[which] = inverse + half + half.mT

    def _backtrack(self, which: np.ndarray, promised: np.ndarray, rise: np.ndarray) -> None:
        """Go to the lowest point of a parabola; give up if even a true Hessian leads nowhere."""
        self.length[which] *= np.clip(-promised / (2 * (rise - promised)), 0.1, 0.5)
        stuck = which[self.length[which] < _SHORTEST_STEP]
        self.stalled[stuck] = (self.age[stuck] == 0) & (self.pull[stuck] == 0)
        self.age[stuck], self.length[stuck], self.pull[stuck] = self.refresh_every, 0, 0


def _usable(values: np.ndarray, gradients: np.ndarray) -> np.ndarray:
    return np.isfinite(values) & np.isfinite(gradients).all(axis=1)
