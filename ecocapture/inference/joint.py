"""The joint density of the data and normal random effects, and its mode in the effects.

Effects are written as u = F z, where F is a Cholesky factor of their covariance and the scores z
are standard normal. The density is then smooth in F even where a variance is zero.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ecocapture.inference.arrow import Arrow, InverseRoot, directions, from_products
from ecocapture.inference.objective import STEP, Function

_MOST_STEPS = 100
# Twice the decrease that is left at a mode: its square root is the error, in standard errors.
_AT_MODE = 1e-14
# The most logits that one step may move an effect along one axis.
_RADIUS = 1.5
# With so few directions, a Hessian costs about as much as a step does.
_FEW_DIRECTIONS = 4
_ONE_SIDED_STEP = 1e-6


@dataclass(frozen=True)
class Layout:
    """Where the random effects and their spreads lie in a point, and which effects share data.

    The position ``size`` stands for a zero. It pads the blocks to one length.

    Attributes
    ----------
    size
        The length of a point.
    outer
        The positions of all that is not an effect: the fixed effects and the spreads.
    blocks, border
        The positions of the effects, as ``(block, place)`` and ``(place,)``. No two blocks share
        any data.
    factors
        For each term, the ``(effect, effect)`` positions of F, and the ``(effect, level)``
        positions of the effects. An effect of the border that is in no term is its own score.
    """

    size: int
    outer: np.ndarray
    blocks: np.ndarray
    border: np.ndarray
    factors: Sequence[tuple[np.ndarray, np.ndarray]]

    @cached_property
    def effects(self) -> np.ndarray:
        """The position of each entry of an `Arrow`'s vector."""
        return np.append(self.blocks, self.border)

    @cached_property
    def entries(self) -> np.ndarray:
        """The entry of each position that is an effect's."""
        entries = np.zeros(self.size + 1, int)
        entries[self.effects] = np.arange(len(self.effects))
        return entries

    @cached_property
    def directions(self) -> np.ndarray:
        """The ``(entry, direction)`` axes whose products with the Hessian give all of it."""
        return directions(len(self.blocks), self.blocks.shape[1], len(self.border))

    @cached_property
    def factor_cells(self) -> tuple[np.ndarray, np.ndarray]:
        """The positions of the cells of F, for each block and for the border."""
        (m, k), s = self.blocks.shape, len(self.border)
        entry = self.entries
        blocks, border = np.full((m * k, k), self.size), np.full((s, s), self.size)
        for cells, positions in self.factors:
            for (i, j), cell in np.ndenumerate(cells):
                rows, columns = entry[positions[i]], entry[positions[j]]
                if rows[0] < m * k:
                    blocks[rows, columns % k] = cell
                else:
                    border[rows - m * k, columns - m * k] = cell
        return blocks.reshape(m, k, k), border

    def padded(self, outer: np.ndarray, effects: np.ndarray | float = 0.0) -> np.ndarray:
        """Return points that have these outer coordinates and effects, and then the zero."""
        points = np.zeros((len(outer), self.size + 1))
        points[:, self.outer], points[:, self.effects] = outer, effects
        points[:, -1] = 0
        return points

    def times_factor(
        self, points: np.ndarray, vectors: np.ndarray, transposed: bool = False
    ) -> np.ndarray:
        """Return padded ``vectors``, with their effects multiplied by the F of padded points."""
        result = vectors.copy()
        for cells, positions in self.factors:
            factor = points[:, cells]
            result[:, positions] = (factor.mT if transposed else factor) @ vectors[:, positions]
        return result

    def points(self, outer: np.ndarray, scores: np.ndarray) -> np.ndarray:
        """Return the padded points that have the effects of these scores."""
        with_scores = self.padded(outer, scores)
        return self.times_factor(with_scores, with_scores)

    def spread_slopes(self, slopes: np.ndarray, scores: np.ndarray) -> np.ndarray:
        """Return the outer gradient that F takes from these ``slopes`` in the effects."""
        none = np.zeros((len(slopes), len(self.outer)))
        slopes, scores, gradients = (self.padded(none, x) for x in (slopes, scores, 0.0))
        for cells, positions in self.factors:
            gradients[:, cells] = slopes[:, positions] @ scores[:, positions].mT
        return gradients[:, self.outer]

    def root(self, outer: np.ndarray, curvature: Arrow, smooth: bool = False) -> InverseRoot:
        """Return a root of the scores' covariance given the data, which is the inverse Hessian."""
        points, (blocks, border) = self.padded(outer), self.factor_cells
        unscaled = np.diag(np.diagonal(border) == self.size)
        return curvature.scaled(points[:, blocks], points[:, border] + unscaled).inverse_root(
            smooth
        )

    def quadratic_mode(self, outer: np.ndarray, root: InverseRoot, pull: np.ndarray) -> np.ndarray:
        """Return the scores at the mode under a quadratic model of the data; see `Modes`."""
        points = self.padded(outer, np.nan_to_num(pull))
        return root.solve(self.times_factor(points, points, transposed=True)[:, self.effects])


@dataclass
class Modes:
    """The state of the search for a mode, at each of a batch of outer points.

    Attributes
    ----------
    values
        Minus the log of the joint density; infinite where no mode was found.
    outer_slopes, slopes
        Its gradient in the outer coordinates, and in the scores.
    curvature
        The Hessian of minus the log-likelihood in the effects themselves.
    pull
        That Hessian times the effects, less the gradient: with it, a quadratic model of the data.
    """

    outer: np.ndarray
    scores: np.ndarray
    values: np.ndarray
    outer_slopes: np.ndarray
    slopes: np.ndarray
    curvature: Arrow
    pull: np.ndarray


class Joint:
    """Minus the log of the joint density, given minus the log-likelihood as a `Function`."""

    def __init__(self, function: Function, layout: Layout) -> None:
        self.function, self.layout = function, layout

    def likelihood(self, points: np.ndarray, problems: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the function at padded points, with a padded gradient."""
        values, gradients = self.function(points[:, :-1], problems)
        return values, np.concatenate([gradients, np.zeros((len(points), 1))], axis=1)

    def __call__(
        self, outer: np.ndarray, scores: np.ndarray, problems: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the values, and their gradients in the outer coordinates and in the scores."""
        layout = self.layout
        with_scores = layout.padded(outer, scores)
        values, slopes = self.likelihood(layout.times_factor(with_scores, with_scores), problems)
        gradients = layout.times_factor(with_scores, slopes, transposed=True)
        of_outer = slopes[:, layout.outer] + layout.spread_slopes(slopes[:, layout.effects], scores)
        values = values + np.vecdot(scores, scores) / 2
        return values, of_outer, gradients[:, layout.effects] + scores

    def quadratic_model(
        self, outer: np.ndarray, scores: np.ndarray, problems: np.ndarray
    ) -> tuple[Arrow, np.ndarray]:
        """Return the ``curvature`` and ``pull`` of `Modes`, by differences of the gradient."""
        layout, points = self.layout, self.layout.points(outer, scores)
        n = layout.directions.shape[1]
        axes = layout.padded(np.zeros((n, len(layout.outer))), layout.directions.T)
        # Many levels add up the error of a one-sided difference.
        is_central = n <= _FEW_DIRECTIONS or len(layout.blocks) > 50 * n
        steps = (
            [STEP * axes, -STEP * axes] if is_central else [_ONE_SIDED_STEP * axes, 0 * axes[:1]]
        )
        around = points[:, None] + np.concatenate(steps)
        each = around.shape[1]
        slopes = self.likelihood(around.reshape(-1, layout.size + 1), np.repeat(problems, each))[1]
        slopes = slopes[:, layout.effects].reshape(len(points), each, -1)
        ahead, behind = slopes[:, :n], slopes[:, n:]
        products = (ahead - behind).mT / (2 * STEP if is_central else _ONE_SIDED_STEP)
        curvature = from_products(products, *layout.blocks.shape)
        slope = (ahead[:, 0] + behind[:, 0]) / 2 if is_central else behind[:, 0]
        return curvature, curvature.times(points[:, layout.effects]) - slope

    def modes(
        self, outer: np.ndarray, problems: np.ndarray, nearby: tuple[Arrow, np.ndarray] | None
    ) -> Modes:
        """Return the modes, by Newton's method from the quadratic models of ``nearby`` points.

        A Hessian is kept for as long as it gives quick progress.
        """
        layout, zero = self.layout, np.zeros((len(outer), len(self.layout.effects)))
        curvature, pull = nearby or self.quadratic_model(outer, zero, problems)
        root, points = layout.root(outer, curvature), layout.padded(outer)
        scores = layout.quadratic_mode(outer, root, pull) if nearby else zero
        modes = Modes(outer, scores, *self(outer, scores, problems), curvature, pull)
        if (lost := ~np.isfinite(modes.values)).any():
            scores[lost] = 0
            at_zero = self(outer[lost], scores[lost], problems[lost])
            modes.values[lost], modes.outer_slopes[lost], modes.slopes[lost] = at_zero
        spreads = [np.abs(points[:, cells]).max(axis=(1, 2)) for cells, _ in layout.factors]
        has_unscaled = (np.diagonal(layout.factor_cells[1]) == layout.size).any()
        spreads.append(np.full(len(outer), 1.0 if has_unscaled else 1e-3))
        found = self._descend(modes, problems, root, _RADIUS / np.max(spreads, axis=0))
        modes.values[~found] = np.inf
        modes.curvature, modes.pull = self.quadratic_model(outer, modes.scores, problems)
        return modes

    def _descend(
        self, modes: Modes, problems: np.ndarray, root: InverseRoot, radius: np.ndarray
    ) -> np.ndarray:
        """Move the scores to their modes, in place, and return which of them arrived."""
        length, before = np.ones(len(radius)), np.full(len(radius), np.inf)
        too_slow = 1e-3 if self.layout.directions.shape[1] <= _FEW_DIRECTIONS else 0.05
        for _ in range(_MOST_STEPS):
            whitened = root.transposed_times(modes.slopes[..., None])[..., 0]
            left = np.vecdot(whitened, whitened)
            going = (left > _AT_MODE) & np.isfinite(modes.values) & (length > 1e-4)
            if not len(which := np.flatnonzero(going)):
                break
            # A first refusal renews the Hessian. After more, it is the step that is too long.
            if len(stale := np.flatnonzero(going & (left > too_slow * before) & (length >= 0.5))):
                outer = modes.outer[stale]
                fresh = self.quadratic_model(outer, modes.scores[stale], problems[stale])[0]
                root[stale] = self.layout.root(outer, fresh)
                whitened = root.transposed_times(modes.slopes[..., None])[..., 0]
            before = np.vecdot(whitened, whitened)
            # Each axis has its own limit, so that one difficult level delays no other.
            limit = radius[:, None] * np.sqrt(np.clip(np.abs(root.eigenvalues), 1e-6, None))
            step = root.times(np.clip(whitened, -limit, limit)[..., None])[..., 0]
            trial = (modes.scores - length[:, None] * step)[which]
            values, outer_slopes, slopes = self(modes.outer[which], trial, problems[which])
            old = modes.values[which]
            better = (values <= old + 1e-12 * (np.abs(old) + 1)) & np.isfinite(slopes).all(axis=1)
            moved = which[better]
            modes.scores[moved], modes.values[moved] = trial[better], values[better]
            modes.outer_slopes[moved], modes.slopes[moved] = outer_slopes[better], slopes[better]
            length[which] = np.where(better, 1, length[which] / 2)
        return left < 1e6 * _AT_MODE
