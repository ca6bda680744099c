"""Integrate normal random effects out of a likelihood, by the Laplace approximation.

Minus the log of the marginal likelihood is that of the joint density at its mode, plus half the
log-determinant of its Hessian H in the scores (Skaug and Fournier 2006). The gradient of that
determinant needs third derivatives only along the columns of a root of the inverse of H. They are
second differences of the exact gradient, and one direction serves all the blocks at once.
"""

from collections import defaultdict, deque
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ecocapture.inference.arrow import Arrow
from ecocapture.inference.joint import Joint, Layout, Modes
from ecocapture.inference.objective import Objective, half_difference

# The step of a second difference, in standard errors of the effects.
_SECOND_STEP = 3e-3
_ONE_SIDED_STEP = 1e-6
# The most numbers in the points of one call.
_MOST_NUMBERS = 1_000_000
_REMEMBERED = 12


class _Visit(NamedTuple):
    """An outer point, its value and gradient, and the quadratic model of the data at its mode."""

    outer: np.ndarray
    value: float
    gradient: np.ndarray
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
    information
        For each coordinate, the curvature that the data alone give it, if it is an effect.
    curvature, pull, pull_slopes
        The quadratic model of `Modes`, and the ``(outer coordinate, entry)`` slopes of its pull.
    """

    point: np.ndarray
    slopes: np.ndarray
    in_blocks: np.ndarray
    in_border: np.ndarray
    information: np.ndarray
    curvature: Arrow
    pull: np.ndarray
    pull_slopes: np.ndarray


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
            precision=1e-5 + 1e-9 * inner.size,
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
        nearby = Arrow.joined([visit.curvature for visit in near]), np.array([v.pull for v in near])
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
            model = modes.curvature[[k]], modes.pull[k].copy()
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

    def given(self, outer: np.ndarray, problem: int = 0) -> Conditional:
        """Return the distribution of the effects at one outer point."""
        layout, joint, n = self.layout, self._joint, len(outer)
        with np.errstate(all="ignore"):
            modes = self._modes(outer[None], np.array([problem]))
            root = layout.root(modes.outer, modes.curvature)
            point = layout.points(modes.outer, modes.scores)
            around = point + _ONE_SIDED_STEP * layout.padded(np.eye(n + 1, n, -1))
            slopes = joint.likelihood(around, np.full(n + 1, problem))[1][:, layout.effects]
            pull_slopes = np.nan_to_num(slopes[0] - slopes[1:]) / _ONE_SIDED_STEP
            moved, pulls = around[:, layout.outer], modes.pull + (slopes[0] - slopes)
            scores = layout.quadratic_mode(moved, layout.root(moved, modes.curvature), pulls)
        moves = half_difference(layout.points(moved, scores), _ONE_SIDED_STEP).T
        moves[:, layout.outer] = np.eye(n)
        columns = root.columns()[0].T
        columns = layout.points(np.tile(outer, (len(columns), 1)), columns)
        columns[:, layout.outer] = 0
        blocks, border = modes.curvature.blocks[0], modes.curvature.border[0]
        diagonal = np.append(np.diagonal(blocks, axis1=1, axis2=2), np.diagonal(border))
        information = layout.padded(np.zeros((1, n)), diagonal)
        in_blocks, in_border = np.split(columns[:, :-1].T, [layout.blocks.shape[1]], axis=1)
        slopes = np.nan_to_num(moves[:, :-1].T)
        return Conditional(
            point[0, :-1],
            slopes,
            in_blocks,
            in_border,
            information[0, :-1],
            modes.curvature,
            modes.pull,
            pull_slopes,
        )

    def rough_hessian(self, outer: np.ndarray) -> np.ndarray:
        """Return an estimate of the Hessian that costs a gradient for each outer coordinate.

        It is the average information (Gilmour et al. 1995), in which a spread acts as the slope of
        a covariate that is made of the scores.
        """
        layout, joint, n = self.layout, self._joint, len(outer)
        with np.errstate(all="ignore"):
            modes = self._modes(outer[None], np.zeros(1, int))
            point, scores = layout.points(modes.outer, modes.scores), np.repeat(modes.scores, n, 0)
            axes = layout.padded(np.eye(n))
            axes += np.sqrt(2) * layout.times_factor(axes, layout.padded(0 * np.eye(n), scores))
            around = np.concatenate([point, point + _ONE_SIDED_STEP * axes])
            slopes = joint.likelihood(around, np.zeros(n + 1, int))[1]
            changes = (slopes[1:] - slopes[0]) / _ONE_SIDED_STEP
            of_scores = layout.times_factor(point, changes, transposed=True)[:, layout.effects]
            whitened = layout.root(modes.outer, modes.curvature).transposed_times(
                of_scores.T[None]
            )[0]
        hessian = np.nan_to_num(axes @ changes.T - whitened.T @ whitened, posinf=0, neginf=0)
        return (hessian + hessian.T) / 2
