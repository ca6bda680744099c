"""Minimise by Newton's method or L-BFGS, advancing a batch of problems with each call."""

from dataclasses import dataclass

import numpy as np

from ecocapture.inference.directions import Directions
from ecocapture.inference.objective import Objective

# Minima whose values differ by less than this count as the same.
SAME_OPTIMUM = 1e-4
# A start is given up once its gradient is this small, if it is this far behind the best.
ROUGH_GRADIENT, CONTENDING = 1e-3, 0.05

_SHORTEST_RADIUS, _USUAL_RADIUS = 0.1, 2.0
_ARMIJO = 1e-4
_SHORTEST_STEP = 1e-9
# Where rounding error swamps the objective, steps this short succeed by chance and lead nowhere.
_CRAWL, _MOST_CRAWLS = 1e-5, 10
# Early steps have a weak ridge penalty that pulls them to the centre. Without it they could
# overshoot to where a link is so flat that no gradient leads back. The penalty is removed before
# convergence, so it does not bias the estimates.
_PULL = 1e-2
_RELEASE_BELOW = 1e-2
# The steps that L-BFGS keeps.
_MEMORY = 50
# With more coordinates than this, the objective's axes repay the time that it takes to find them.
_FEW_COORDINATES = 20
# On those axes no Hessian is needed until the gradient takes this many steps to fall tenfold.
_PATIENCE = 10
# The axes are then left: at once if Hessians are cheap enough to be taken this often, and otherwise
# after this many steps. In a long curved valley they do more harm than good.
_CHEAP_INTERVAL, _MOST_STEPS_ON_AXES = 10, 120
# Without axes, a Hessian is taken at the start if it is cheap enough to be taken this often.
_INTERVAL_FOR_START = 21
# Newton's method runs to a boundary one logit at a time. Such steps are made this much longer.
_STRIDE = 3.0
# A small gradient after a long move means little curvature. Full precision is then finer, since it
# takes a very small gradient to tell a boundary or a ridge from a weakly curved minimum.
_FINER = 0.05


@dataclass(frozen=True)
class Minima:
    """Where each problem ended. ``points`` is ``(problem, coordinate)``; the rest are vectors."""

    points: np.ndarray
    values: np.ndarray
    converged: np.ndarray
    n_iter: np.ndarray


def minimize(
    objective: Objective,
    starts: np.ndarray,
    max_iter: int,
    pull: bool = True,
    to_beat: float | None = None,
) -> Minima:
    """Minimise from each of the ``(problem, coordinate)`` starts, without constraints.

    With ``pull``, the early steps are pulled weakly towards ``objective.centre``.

    With ``to_beat``, the problems are starts for one function, which has a known minimum of that
    value (or infinity). A start then counts as converged once it has levelled off at the best
    minimum, or well above it. Only those that may be better reach full precision.
    """
    search = _Search(objective, starts, pull)
    while True:
        done = search.converged
        if to_beat is not None:
            done = done | search.set_aside(to_beat, max_iter)
        active = np.flatnonzero(~(done | search.stalled) & (search.n_iter < max_iter))
        if not len(active):
            return Minima(search.points, search.values, done, search.n_iter)
        search.advance(active)


class _Search:
    """The state of a backtracking (Armijo) line search, for a batch of problems.

    True Hessians are taken at intervals that depend on their cost, and L-BFGS fills the gaps. Each
    problem has its own step length, so one that is backtracking delays no other. The first axis of
    every array is the problem, and ``which`` is always an array of problem numbers.

    Attributes
    ----------
    move, length
        The next step is their product, along the axes of the `Directions`.
    proposal
        The move before any lengthening towards a boundary.
    radius, at_radius
        The most that one step may move along an axis, and whether that has shortened the next.
    pull
        The weight of the penalty on distance from the centre.
    steepness
        The largest element of the gradient, in size.
    hessian_age
        The steps since the last true Hessian.
    is_slow, goal, deadline
        A problem is slow, and takes true Hessians, once it has missed the step by which its
        steepness should have fallen to the goal. Without axes, every problem takes them.
    """

    def __init__(self, objective: Objective, starts: np.ndarray, pull: bool) -> None:
        n_problems, n = starts.shape
        everyone = np.arange(n_problems)
        self.objective, self.points = objective, starts.copy()
        self.data_scale = min(1.0, objective.size)
        self.tolerance = objective.precision * self.data_scale + 1e-12 * objective.size
        self.finer = _FINER if objective.precision <= Objective.precision else 1.0
        self.zero = min(1.0, 4 * self.finer) * self.tolerance
        self.pull = np.full(n_problems, _PULL * self.data_scale if pull else 0.0)
        self.move, self.proposal = np.zeros((2, n_problems, n))
        self.length, self.radius = np.ones(n_problems), np.full(n_problems, _USUAL_RADIUS)
        self.at_radius = np.zeros(n_problems, bool)
        self.n_iter, self.n_crawls = np.zeros((2, n_problems), int)
        self.hessian_age = np.ones(n_problems, int)

        interval, is_new = self._hessian_interval(n_problems), objective.nearby is None
        axes = objective.axes() if objective.axes and is_new and n > _FEW_COORDINATES else None
        self.on_axes = axes is not None
        self.is_slow = np.full(n_problems, not self.on_axes)
        memory = _MEMORY if axes else min(_MEMORY, interval)
        self.directions = Directions(objective, axes, starts, memory, self.zero)
        if objective.nearby is not None:
            root, flat = objective.nearby
            self.directions.use_inverse(root @ root.T + flat @ flat.T / _PULL)
        hessians = None
        if n and is_new and not axes and interval <= _INTERVAL_FOR_START:
            self.values, self.gradients, hessians = objective.with_hessians(starts, everyone, False)
        else:
            self.values, self.gradients = objective.function(starts, everyone)
        self.steepness = np.abs(self.gradients).max(axis=1, initial=0)
        self.goal, self.deadline = self.steepness / 10, np.full(n_problems, _PATIENCE)
        self.stalled = ~_usable(self.values, self.gradients)
        self.converged = ~self.stalled & (self.steepness <= self.tolerance) & (not pull or n == 0)
        going = ~(self.stalled | self.converged)
        if hessians is not None:
            self._use_hessians(everyone[going], hessians[going])
        self._choose_moves(everyone[going])

    def set_aside(self, to_beat: float, max_iter: int) -> np.ndarray:
        """Return which starts need no more steps, as things stand.

        Those have levelled off at the best known minimum, or well above the lowest start.
        """
        free = (self.pull == 0) & ~self.stalled
        is_rough = free & (self.steepness < ROUGH_GRADIENT * self.data_scale)
        known = self.values[self.converged].min(initial=to_beat)
        # With no minimum to go by, each waits to see how low the others get.
        if np.isinf(known) and (~is_rough & ~self.stalled & (self.n_iter < max_iter)).any():
            return is_rough
        values = np.where(free, self.values, np.nan)
        level = np.maximum(np.abs(values - known), self.directions.decrement) < SAME_OPTIMUM / 2
        lowest = self.values[np.isfinite(self.values)].min(initial=known)
        return level | (is_rough & (values > lowest + CONTENDING))

    def advance(self, active: np.ndarray) -> None:
        """Try one step for each active problem, and either accept it or shorten it."""
        interval = self._hessian_interval(len(active))
        if self.on_axes and self.is_slow[active].all():
            is_late = self.n_iter[active].max() >= _MOST_STEPS_ON_AXES
            if is_late or interval <= _CHEAP_INTERVAL:
                self._leave_axes(active)
        move = self.length[active, None] * self.move[active]
        step = self.directions.in_coordinates(move)
        trial = self.points[active] + step
        due = self.is_slow[active] & (self.hessian_age[active] + 1 >= interval)
        hessians = None
        # Where the call is most of the cost, it gives the Hessians too, in case the steps succeed.
        if interval <= 2 and due.any():
            exact, due[:] = self._need_exact(active), True
            values, gradients, hessians = self.objective.with_hessians(trial, active, exact)
        else:
            values, gradients = self.objective.function(trial, active)
        values = np.where(_usable(values, gradients), values, np.inf)
        before, gradient = self._current(active)
        after, new_gradient = self._penalised(active, trial, values, gradients)
        predicted = np.vecdot(gradient, step)
        noise = 1e-13 * (np.abs(before) + self.objective.size) + self.objective.error
        accepted = after <= before + _ARMIJO * predicted + noise
        if not accepted.all():
            self._backtrack(active[~accepted], predicted[~accepted], (after - before)[~accepted])
        if not accepted.any():
            return
        self._accept(active[accepted], trial[accepted], values[accepted], gradients[accepted])

        going = accepted & ~self.converged[active]
        if len(which := active[learns := going & ~due]):
            change = (new_gradient - gradient)[learns]
            self.directions.learn(which, move[learns], change, self.pull[which])
        if len(which := active[going & due]):
            self._use_hessians(which, None if hessians is None else hessians[going & due])
        self._choose_moves(active[going])

    def _accept(
        self, which: np.ndarray, points: np.ndarray, values: np.ndarray, gradients: np.ndarray
    ) -> None:
        """Move these problems to new points, and adapt their radii."""
        self.points[which], self.values[which], self.gradients[which] = points, values, gradients
        self.directions.arrive(which, points)
        self.hessian_age[which] += 1
        self.n_iter[which] += 1
        self.steepness[which] = steepness = np.abs(gradients).max(axis=1)
        length, radius = self.length[which], 1.5 * self.radius[which]
        taken = length * np.abs(self.move[which]).max(axis=1)
        tolerance = np.where(taken**2 > self.tolerance, self.finer, 1) * self.tolerance
        self.converged[which] = (steepness <= tolerance) & (self.pull[which] == 0)
        if self.on_axes:
            reached = which[steepness < self.goal[which]]
            self.goal[reached] = self.steepness[reached] / 10
            self.deadline[reached] = self.n_iter[reached] + _PATIENCE
            self.is_slow |= self.n_iter > self.deadline
        if (backtracked := length < 1).any():
            radius = np.where(backtracked, np.maximum(2 * taken, _SHORTEST_RADIUS), radius)
            self.n_crawls[which] += length < _CRAWL
            self.stalled[which] = self.n_crawls[which] >= _MOST_CRAWLS
        may_grow = self.at_radius[which] & ~backtracked
        self.radius[which] = np.where(may_grow, radius, np.minimum(radius, _USUAL_RADIUS))

    def _leave_axes(self, active: np.ndarray) -> None:
        """Go on in the objective's own coordinates, from true Hessians."""
        decrement = self.directions.decrement
        self.directions = Directions(self.objective, None, self.points, _MEMORY, self.zero)
        self.directions.decrement = decrement
        self.on_axes, self.is_slow[:] = False, True
        # A start that was set aside may be needed again. It will stand still for a step.
        self.move[:], self.hessian_age[:] = 0, _MEMORY
        self._use_hessians(active)
        self._choose_moves(active)

    def _hessian_interval(self, n_active: int) -> int:
        """Return the steps from one true Hessian to the next, given its cost in ordinary steps."""
        cost = self.objective.batch_cost
        extra = cost * n_active * self.points.shape[1] / (1 + cost * (n_active - 1))
        return round((1 + extra) ** 1.5)

    def _need_exact(self, which: np.ndarray) -> bool:
        """Return whether Hessians need every digit, as on the last steps to a boundary."""
        return bool(self.steepness[which].min() < 1e-5 * self.objective.size)

    def _use_hessians(self, which: np.ndarray, hessians: np.ndarray | None = None) -> None:
        """Base the next directions on the true Hessians, which are computed if not given."""
        if hessians is None:
            hessians = self.objective.hessians(self.points[which], which, self._need_exact(which))
        gradient, pull = self._current(which)[1], self.pull[which]
        self.directions.use_hessians(which, hessians, gradient, pull, self.radius[which])
        self.hessian_age[which] = 0

    def _penalised(
        self, which: np.ndarray, points: np.ndarray, values: np.ndarray, gradients: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the values and gradients with the pull towards the centre added."""
        if not (pull := self.pull[which]).any():
            return values, gradients
        offset = points - self.objective.centre
        return values + pull * np.vecdot(offset, offset) / 2, gradients + pull[:, None] * offset

    def _current(self, which: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the penalised values and gradients at the current points."""
        return self._penalised(which, self.points[which], self.values[which], self.gradients[which])

    def _choose_moves(self, which: np.ndarray) -> None:
        """Set the next moves, and remove the pull from problems near their minimum."""
        if not len(which):
            return
        move, self.at_radius[which] = self.directions.propose(
            which, self._current(which)[1], self.pull[which], self.radius[which]
        )
        near = self.directions.decrement[which] < _RELEASE_BELOW * self.data_scale
        self.move[which], self.length[which] = move, 1
        if near.any():
            # A move of about a logit that gains little, and repeats the last, leads to a boundary.
            size = np.abs(move).max(axis=1)
            repeats = np.abs(move - self.proposal[which]).max(axis=1) < size / 4
            self.move[which[near & repeats & (size > 0.3) & (size < 1.5)]] *= _STRIDE
            if len(released := which[near & (self.pull[which] > 0)]):
                self.pull[released] = 0
                self._choose_moves(released)
        self.proposal[which] = move

    def _backtrack(self, which: np.ndarray, predicted: np.ndarray, rise: np.ndarray) -> None:
        """Shorten rejected steps by quadratic interpolation.

        If a step becomes too short, the problem tries again with a fresh Hessian and no pull.
        If that fails too, it has stalled.
        """
        self.length[which] *= np.clip(-predicted / (2 * (rise - predicted)), 0.1, 0.5)
        # Rounding error can put the finer tolerance out of reach.
        self.converged[which] = (self.steepness[which] <= self.tolerance) & (self.pull[which] == 0)
        stuck = which[~(self.length[which] >= _SHORTEST_STEP) & ~self.converged[which]]
        self.stalled[stuck] = (self.hessian_age[stuck] == 0) & (self.pull[stuck] == 0)
        self.pull[stuck] = 0
        if len(stuck := stuck[~self.stalled[stuck]]):
            self._use_hessians(stuck)
            self._choose_moves(stuck)


def _usable(values: np.ndarray, gradients: np.ndarray) -> np.ndarray:
    return np.isfinite(values) & np.isfinite(gradients).all(axis=1)
