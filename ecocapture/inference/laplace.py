"""Integrate normal random effects out of a likelihood, by the Laplace approximation.

Minus the log of the marginal likelihood is that of the joint density at its mode, plus half the
log-determinant of its Hessian H in the scores (Skaug and Fournier 2006). The gradient of that
determinant needs third derivatives only along the columns of a root of the inverse of H. They are
second differences of the exact gradient, and one direction serves all the blocks at once.
"""

from collections import defaultdict, deque
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from ecocapture.inference.arrow import Arrow
from ecocapture.inference.constraints import solve
from ecocapture.inference.joint import Joint, Layout, Modes
from ecocapture.inference.objective import Objective, half_difference, half_stencil
from ecocapture.inference.surrogate import Surrogate

# The step of a second difference, in standard errors of the effects.
_SECOND_STEP = 3e-3
_ONE_SIDED_STEP = 1e-6
# The most numbers in the points of one call.
_MOST_NUMBERS = 1_000_000
_REMEMBERED = 12
# The steps to a surrogate's minimum: how many, how far each may go, and its own search's steps.
_MOST_APPROACHES, _FURTHEST, _MOST_QUICK_STEPS = 8, 2.0, 30


class _Visit(NamedTuple):
    """An outer point, its value and gradient, its mode, and the data's quadratic model there."""

    outer: np.ndarray
    value: float
    gradient: np.ndarray
    scores: np.ndarray
    curvature: Arrow
    pull: np.ndarray


@dataclass(frozen=True)
class Conditional:
    """The random effects given the data, at one outer point, in the normal approximation.

    Attributes
    ----------
    point
        The outer coordinates, with the effects at their mode.
    slopes
        How that point changes with the outer coordinates, as ``(coordinate, outer coordinate)``.
    in_blocks, in_border
        Roots of the effects' covariance, as ``(coordinate, column)``. A column of the first stands
        for one in each block: it is right within a block, but blocks are independent.
    """

    point: np.ndarray
    slopes: np.ndarray
    in_blocks: np.ndarray
    in_border: np.ndarray
    surrogate: Surrogate


class Marginal:
    """Minus the log of the marginal likelihood: a `Function` of the outer coordinates.

    It remembers some recent points of each problem, and starts from the nearest. So that a search
    may have several starts, with ``one_function`` all the problems are taken to be the same.
    """

    def __init__(self, conditional: Objective, layout: Layout, one_function: bool = True) -> None:
        self.conditional, self.layout, self._one_function = conditional, layout, one_function
        self._joint = Joint(conditional.function, layout)
        self._visits: dict[int, deque[_Visit]] = defaultdict(lambda: deque(maxlen=_REMEMBERED))
        self._latest: _Visit | None = None
        self._pull_slopes = np.zeros((len(layout.outer), len(layout.effects)))

    def starting_from(self, given: Conditional) -> Self:
        """Take up the search for modes where an earlier one of the same function left off."""
        known = given.surrogate
        self._pull_slopes, root = (
            known.pull_slopes,
            self.layout.root(known.outer[None], known.curvature),
        )
        (scores,) = self.layout.quadratic_mode(known.outer[None], root, known.pull[None])
        model = scores, known.curvature, known.pull
        self._latest = _Visit(known.outer, known.value, known.gradient, *model)
        self._visits[0].append(self._latest)
        return self

    def objective(self) -> Objective:
        """Return the function with what the optimiser should know about it."""
        inner, outer = self.conditional, self.layout.outer
        work = inner.batch_cost * self.layout.directions.shape[1]
        return Objective(
            self,
            inner.centre[outer],
            inner.size,
            inner.curvature[outer],
            work / (work + 1 - inner.batch_cost),
            self.without_effects().margins,
            precision=5e-5 + 1e-9 * inner.size,
            error=1e-7 + 1e-9 * len(self.layout.effects),
        )

    def without_effects(self, free: np.ndarray | None = None) -> Objective:
        """Return the objective of the outer or the ``free`` positions, with every effect 0."""
        inner = self.conditional
        free = self.layout.outer if free is None else free

        def whole(some: np.ndarray) -> np.ndarray:
            points = np.tile(inner.centre, (len(some), 1))
            points[:, free] = some
            return points

        def function(some: np.ndarray, problems: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            values, gradients = inner.function(whole(some), problems)
            return values, gradients[:, free]

        def margins(some: np.ndarray) -> tuple[np.ndarray, Callable[[np.ndarray], np.ndarray]]:
            assert inner.margins is not None
            values, pull_back = inner.margins(whole(some))
            return values, lambda weights: pull_back(weights)[:, free]

        return replace(
            inner,
            function=function,
            centre=inner.centre[free],
            curvature=inner.curvature[free],
            margins=margins if inner.margins else None,
            axes=None,
        )

    def __call__(self, outer: np.ndarray, problems: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        problems = np.zeros_like(problems) if self._one_function else problems
        values, gradients = np.empty(len(outer)), np.empty_like(outer)
        new = []
        for k, (point, problem) in enumerate(zip(outer, problems.tolist(), strict=True)):
            visit = self._nearest(point, problem)
            if visit is not None and np.array_equal(visit.outer, point):
                values[k], gradients[k] = visit.value, visit.gradient
            else:
                new.append(k)
        for part in self._parts(np.array(new, int)):
            with np.errstate(all="ignore"):
                values[part], gradients[part] = self._evaluate(outer[part], problems[part])
        return values, gradients

    def _parts(self, which: np.ndarray) -> list[np.ndarray]:
        """Split a batch into parts that bound the memory."""
        size = max(1, _MOST_NUMBERS // (2 * self.layout.directions.shape[1] * self.layout.size))
        return [which[first : first + size] for first in range(0, len(which), size)]

    def _nearest(self, point: np.ndarray, problem: int) -> _Visit | None:
        visits = self._visits[problem]
        return min(visits, key=lambda visit: np.abs(visit.outer - point).sum(), default=None)

    def _modes(self, outer: np.ndarray, problems: np.ndarray) -> Modes:
        if self._latest is None:
            return self._joint.modes(outer, problems, None)
        pairs = zip(outer, problems.tolist(), strict=True)
        near = [self._nearest(point, problem) or self._latest for point, problem in pairs]
        moves = outer - [visit.outer for visit in near]
        pulls = [visit.pull for visit in near] + moves @ self._pull_slopes
        nearby = Arrow.joined([visit.curvature for visit in near]), pulls
        return self._joint.modes(outer, problems, nearby)

    def _evaluate(self, outer: np.ndarray, problems: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        modes = self._modes(outer, problems)
        root = self.layout.root(outer, modes.curvature)
        steps = _SECOND_STEP * root.columns().mT
        # The gradient of half the log-determinant, with the scores held still.
        of_outer, of_scores = (
            (around - centre[:, None]).sum(axis=1) / (2 * _SECOND_STEP**2)
            for around, centre in zip(
                self._slopes_around(modes, steps, problems),
                (modes.outer_slopes, modes.slopes),
                strict=True,
            )
        )
        # The mode moves with the outer coordinates. Adding the gradient that is left at the mode
        # cancels the error of its search, to first order.
        moved = root.solve(of_scores + modes.slopes)
        size = np.abs(root.transposed_times((of_scores + modes.slopes)[..., None])).max(axis=1)
        step = _SECOND_STEP / 10 / np.maximum(size, 1e-100)
        ahead, behind = self._slopes_around(modes, (step * moved)[:, None], problems)[0].swapaxes(
            0, 1
        )
        gradients = modes.outer_slopes + of_outer - (ahead - behind) / (2 * step)
        values = modes.values + np.log(root.eigenvalues).sum(axis=1) / 2
        values -= np.vecdot(of_scores, root.solve(modes.slopes))
        values[~np.isfinite(values) | (root.eigenvalues <= 0).any(axis=1)] = np.inf
        for k in np.flatnonzero(np.isfinite(values)):
            model = modes.scores[k].copy(), modes.curvature[[k]], modes.pull[k].copy()
            self._latest = _Visit(outer[k].copy(), values[k], gradients[k].copy(), *model)
            self._visits[int(problems[k])].append(self._latest)
        return values, gradients

    def _slopes_around(
        self, modes: Modes, steps: np.ndarray, problems: np.ndarray
    ) -> list[np.ndarray]:
        """Return the two gradients, after each ``(point, step, score)`` step ahead, then behind."""
        around = modes.scores[:, None] + np.concatenate([steps, -steps], axis=1)
        n_points, each, n_scores = around.shape
        outer, problems = (np.repeat(x, each, axis=0) for x in (modes.outer, problems))
        slopes = self._joint(outer, around.reshape(-1, n_scores), problems)[1:]
        return [part.reshape(n_points, each, -1) for part in slopes]

    def points(self, outer: np.ndarray, problems: np.ndarray) -> np.ndarray:
        """Return the whole points: these outer coordinates, with the effects at their modes."""
        points = np.zeros((len(outer), self.layout.size + 1))
        for part in self._parts(np.arange(len(outer))):
            with np.errstate(all="ignore"):
                scores = self._modes(outer[part], problems[part]).scores
            points[part] = self.layout.points(outer[part], scores)
        return points[:, :-1]

    def _visit(self, outer: np.ndarray, problem: int) -> _Visit:
        """Return what is known at one point, also if it has no finite value."""
        problems = np.array([0 if self._one_function else problem])
        (value,), (gradient,) = self(outer[None], problems)
        if np.isfinite(value) and (visit := self._nearest(outer, int(problems[0]))) is not None:
            return visit
        with np.errstate(all="ignore"):
            modes = self._modes(outer[None], problems)
        return _Visit(outer, value, gradient, modes.scores[0], modes.curvature, modes.pull[0])

    def surrogate(self, outer: np.ndarray, problem: int = 0) -> Surrogate:
        """Return the quick stand-in that agrees with the function at one outer point."""
        layout, n, visit = self.layout, len(outer), self._visit(outer, problem)
        point = layout.points(outer[None], visit.scores[None])
        around = point + _ONE_SIDED_STEP * layout.padded(np.eye(n + 1, n, -1))
        with np.errstate(all="ignore"):
            slopes = self._joint.likelihood(around, np.full(n + 1, problem))[1]
            changes = np.nan_to_num(half_difference(slopes, _ONE_SIDED_STEP).T, posinf=0, neginf=0)
        self._pull_slopes, hessian = -changes[:, layout.effects], changes[:, layout.outer]
        model = visit.curvature, visit.pull, self._pull_slopes, (hessian + hessian.T) / 2
        return Surrogate(layout, outer.copy(), visit.value, visit.gradient, *model)

    def given(self, outer: np.ndarray, problem: int = 0) -> Conditional:
        """Return the distribution of the effects at one outer point."""
        layout, surrogate = self.layout, self.surrogate(outer, problem)
        around = surrogate.points(half_stencil(outer, _ONE_SIDED_STEP))
        slopes = half_difference(around, _ONE_SIDED_STEP)
        slopes[layout.outer] = np.eye(len(outer))
        columns = layout.root(outer[None], surrogate.curvature).columns()[0].T
        columns = layout.points(np.tile(outer, (len(columns), 1)), columns)
        columns[:, layout.outer] = 0
        in_blocks, in_border = np.split(columns[:, :-1].T, [layout.blocks.shape[1]], axis=1)
        return Conditional(around[0], slopes, in_blocks, in_border, surrogate)

    def approach(self, start: np.ndarray) -> tuple[np.ndarray, int]:
        """Return a point near a minimum, and the steps taken, each to the minimum of a `surrogate`.

        It stops at the minimum, or when the steps gain too little, as towards a boundary.
        """
        objective, point, zero = self.objective(), start, np.zeros(1, int)
        for n_steps in range(_MOST_APPROACHES):
            surrogate = self.surrogate(point)
            steepness = np.abs(surrogate.gradient).max()
            if not steepness > objective.precision * min(1.0, objective.size):
                break
            quick = replace(surrogate.objective(objective), precision=objective.precision / 30)
            (trial,) = solve(quick, point[None], _MOST_QUICK_STEPS, pull=False).minima.points
            trial = point + (trial - point) / max(1, np.abs(trial - point).max() / _FURTHEST)
            (value,), (gradient,) = self(trial[None], zero)
            if not value < surrogate.value + objective.error:
                break
            point = trial
            if n_steps and np.abs(gradient).max() > steepness / 5:
                break
        return point, n_steps + 1
