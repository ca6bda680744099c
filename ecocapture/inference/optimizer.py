"""Minimise by BFGS, advancing a batch of problems with each call of the objective."""

from dataclasses import dataclass

import numpy as np

from ecocapture.inference.objective import Objective

_FIRST_RADIUS = 2.0
_ARMIJO = 1e-4
_SHORTEST_STEP = 1e-9
# Early steps have a weak ridge penalty that pulls them to the centre. Without it they could
# overshoot to where a link is so flat that no gradient leads back. The penalty is removed before
# convergence, so it does not bias the estimates.
_PULL = 1e-2
_RELEASE_BELOW = 1e-2


@dataclass(frozen=True)
class Minima:
    """Where each problem ended. ``points`` is ``(problem, coordinate)``; the rest are vectors."""

    points: np.ndarray
    values: np.ndarray
    converged: np.ndarray
    n_iter: np.ndarray


def minimize(objective: Objective, starts: np.ndarray, max_iter: int, pull: bool = True) -> Minima:
    """Minimise by BFGS from each of the ``(problem, coordinate)`` starts, without constraints.

    With ``pull``, the early steps are pulled weakly towards ``objective.centre``.
    """
    search = _Search(objective, starts, pull)
    while not (search.converged | search.stalled).all():
        search.advance(np.flatnonzero(~search.converged & ~search.stalled))
        search.stalled |= search.n_iter >= max_iter
    return Minima(search.points, search.values, search.converged, search.n_iter)


class _Search:
    """The state of BFGS with a backtracking (Armijo) line search, for a batch of problems.

    The inverse Hessian is reset from a finite-difference Hessian at intervals that depend on its
    cost. Each problem has its own step length, so one that is backtracking delays no other. The
    first axis of every array is the problem, and ``which`` is always an array of problem numbers.

    Attributes
    ----------
    inverse_hessian
        The BFGS approximation, as ``(problem, coordinate, coordinate)``.
    direction, length
        The next step is their product. A length of 0 asks for a new direction.
    radius
        The most that one step may change a coordinate.
    pull
        The weight of the penalty on distance from the centre.
    """

    def __init__(self, objective: Objective, starts: np.ndarray, pull: bool) -> None:
        n_problems, n = starts.shape
        self.objective, self.points = objective, starts.copy()
        self.values, self.gradients = objective.function(starts, np.arange(n_problems))
        self.data_scale = min(1.0, objective.size)
        self.tolerance = objective.precision * self.data_scale + 1e-12 * objective.size
        self.pull = np.full(n_problems, _PULL * self.data_scale if pull else 0.0)
        self.inverse_hessian = np.tile(np.diag(1 / objective.curvature), (n_problems, 1, 1))
        self.direction, self.length = np.zeros_like(starts), np.zeros(n_problems)
        self.radius = np.full(n_problems, _FIRST_RADIUS)
        self.n_iter = np.zeros(n_problems, int)

        call_cost = 1 + objective.batch_cost * (n_problems - 1)
        hessian_cost = (1 + objective.batch_cost * ((n + 1) * n_problems - 1)) / call_cost
        self.refresh_every = round(hessian_cost**1.5)
        # Steps since the last true Hessian. A cheap one is worth having from the start.
        self.hessian_age = np.full(n_problems, self.refresh_every if hessian_cost < 8 else 1)
        if objective.nearby is not None:
            root, flat = objective.nearby
            self.inverse_hessian[:], self.hessian_age[:] = root @ root.T + flat @ flat.T / _PULL, 1
        self.stalled = ~_usable(self.values, self.gradients)
        self.converged = ~self.stalled & (n == 0)

    def advance(self, active: np.ndarray) -> None:
        """Try one step for each active problem, and either accept it or shorten it."""
        self._choose_directions(active[self.length[active] == 0])
        step = self.length[active, None] * self.direction[active]
        trial = self.points[active] + step
        values, gradients = self.objective.function(trial, active)
        values = np.where(_usable(values, gradients), values, np.inf)
        before, gradient = self._current(active)
        after, new_gradient = self._penalised(active, trial, values, gradients)
        predicted = np.vecdot(gradient, step)
        noise = 1e-13 * (np.abs(before) + self.objective.size)
        accepted = after <= before + _ARMIJO * predicted + noise

        moved = active[accepted]
        self._update_inverse(moved, step[accepted], (new_gradient - gradient)[accepted])
        self.points[moved], self.values[moved] = trial[accepted], values[accepted]
        self.gradients[moved] = gradients[accepted]
        at_radius = np.abs(step[accepted]).max(axis=1) > 0.99 * self.radius[moved]
        self.radius[moved] = np.where(at_radius, 1.5 * self.radius[moved], _FIRST_RADIUS)
        self.length[moved] = 0
        self.hessian_age[moved] += 1
        self.n_iter[moved] += 1
        stationary = np.abs(self.gradients[moved]).max(axis=1) <= self.tolerance
        self.converged[moved] = stationary & (self.pull[moved] == 0)
        self._backtrack(active[~accepted], predicted[~accepted], (after - before)[~accepted])

    def _penalised(
        self, which: np.ndarray, points: np.ndarray, values: np.ndarray, gradients: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the values and gradients with the pull towards the centre added."""
        offset, pull = points - self.objective.centre, self.pull[which]
        return values + pull * np.vecdot(offset, offset) / 2, gradients + pull[:, None] * offset

    def _current(self, which: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the penalised values and gradients at the current points."""
        return self._penalised(which, self.points[which], self.values[which], self.gradients[which])

    def _choose_directions(self, which: np.ndarray) -> None:
        """Set the quasi-Newton directions, and remove the pull from problems near their minimum."""
        stale = which[self.hessian_age[which] >= self.refresh_every]
        if len(stale):
            self._refresh(stale)
        gradient = self._current(which)[1]
        decrement = np.vecdot(gradient, np.vecdot(self.inverse_hessian[which], gradient[:, None]))
        self.pull[which[decrement < _RELEASE_BELOW * self.data_scale]] = 0
        direction = -np.vecdot(self.inverse_hessian[which], self._current(which)[1][:, None])
        longest = np.abs(direction).max(axis=1, initial=1e-300)
        self.direction[which] = direction * np.minimum(1, self.radius[which] / longest)[:, None]
        self.length[which] = 1

    def _refresh(self, which: np.ndarray) -> None:
        """Reset the inverse Hessian from a finite-difference Hessian.

        Its eigenvalues are made positive, and large enough to keep the step within the radius.
        """
        # Only the last steps to a boundary, where curvature all but vanishes, need every digit.
        near = np.abs(self.gradients[which]).max(axis=1).min() < 1e-5 * self.objective.size
        hessians = self.objective.hessians(self.points[which], which, exact=near)
        hessians = (hessians + hessians.mT) / 2
        hessians[~np.isfinite(hessians).all(axis=(1, 2))] = np.diag(self.objective.curvature)
        curvature, axes = np.linalg.eigh(hessians)
        curvature = np.abs(curvature + self.pull[which, None])
        along = np.abs(np.vecdot(axes.mT, self._current(which)[1][:, None]))
        floor = np.maximum(along / self.radius[which, None], self.tolerance / 4)
        self.inverse_hessian[which] = (axes / np.maximum(curvature, floor)[:, None]) @ axes.mT
        self.hessian_age[which] = 0

    def _update_inverse(self, which: np.ndarray, step: np.ndarray, change: np.ndarray) -> None:
        """Apply the BFGS update, given each step and the change in the gradient over it."""
        curvature = np.vecdot(step, change)
        convex = curvature > 1e-12 * np.linalg.norm(step, axis=1) * np.linalg.norm(change, axis=1)
        self.inverse_hessian[which[~convex]] *= 2
        which, step, change, curvature = (x[convex] for x in (which, step, change, curvature))
        inverse = self.inverse_hessian[which]
        mapped = np.vecdot(inverse, change[:, None])
        weight = (1 + np.vecdot(change, mapped) / curvature) / 2
        half = ((weight[:, None] * step - mapped) / curvature[:, None])[:, :, None] * step[:, None]
        self.inverse_hessian[which] = inverse + half + half.mT

    def _backtrack(self, which: np.ndarray, predicted: np.ndarray, rise: np.ndarray) -> None:
        """Shorten rejected steps by quadratic interpolation.

        If a step becomes too short, the problem tries again with a fresh Hessian and no pull.
        If that fails too, it has stalled.
        """
        self.length[which] *= np.clip(-predicted / (2 * (rise - predicted)), 0.1, 0.5)
        stuck = which[self.length[which] < _SHORTEST_STEP]
        self.stalled[stuck] = (self.hessian_age[stuck] == 0) & (self.pull[stuck] == 0)
        self.hessian_age[stuck] = self.refresh_every
        self.length[stuck] = self.pull[stuck] = 0


def _usable(values: np.ndarray, gradients: np.ndarray) -> np.ndarray:
    return np.isfinite(values) & np.isfinite(gradients).all(axis=1)
