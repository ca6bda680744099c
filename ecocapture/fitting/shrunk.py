"""The random effects of a fit by maximum likelihood: their shrunk values and their uncertainty."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special, stats

from ecocapture.design.grid import Grid
from ecocapture.design.random_coordinates import RandomCoordinates
from ecocapture.inference.joint import Layout
from ecocapture.inference.laplace import Conditional
from ecocapture.quantities.level_errors import LevelErrors

# With more effects in blocks than this, they share the columns of their covariance's root.
_MOST_COLUMNS = 64
_N_NEW_EFFECTS = 128


@dataclass(frozen=True)
class Shrunk:
    """The effects given the data, at the optimum of the marginal likelihood.

    That optimum has only the outer coordinates of the ``layout``: the fixed effects and spreads.
    """

    terms: Sequence[RandomCoordinates]
    layout: Layout
    conditional: Conditional

    def padded(self, outer: np.ndarray, effects: np.ndarray | float = 0.0) -> np.ndarray:
        """Return ``(..., coordinate)`` vectors that have these outer coordinates and effects."""
        whole = np.zeros((*outer.shape[:-1], self.layout.size)) + effects
        whole[..., self.layout.outer] = outer
        return whole

    def information(self, placed: RandomCoordinates) -> np.ndarray:
        """Return the ``(level, effect, effect)`` curvature that the data alone give each level."""
        entries = self.layout.entries[placed.positions[:, :-1].T]
        return self.conditional.surrogate.curvature.among(entries)

    @cached_property
    def _block(self) -> np.ndarray:
        """The block of each coordinate, or -1."""
        block = np.full(self.layout.size + 1, -1)
        block[self.layout.blocks] = np.arange(len(self.layout.blocks))[:, None]
        return block[:-1]

    @cached_property
    def levels(self) -> LevelErrors | None:
        """The errors of the effects in blocks, if they are too many to be in `root`."""
        if self.layout.blocks.size <= _MOST_COLUMNS:
            return None
        given = self.conditional
        return LevelErrors(given.point, given.in_blocks.T, self._block, self.terms)

    def root(self, outer_root: np.ndarray) -> np.ndarray:
        """Return a root of the covariance of the whole point, given that of the outer coordinates.

        The effects have their own error, and that which the outer coordinates pass on to them
        (Kass and Steffey 1989). A new level has the variance of the effects.
        """
        given = self.conditional
        columns = [given.slopes @ outer_root, given.in_border]
        if self.levels is None:
            blocks = range(len(self.layout.blocks))
            columns += [given.in_blocks * (self._block == block)[:, None] for block in blocks]
        for placed in self.terms:
            new = np.zeros((self.layout.size, len(placed.units)))
            new[placed.positions[:, -1]] = placed.factor(given.point[None])[0]
            columns.append(new)
        return np.hstack(columns)

    def over_new_levels(self, grids: Mapping[str, Grid]) -> np.ndarray:
        """Return points of equal weight that cover the effects of any levels that the fit lacks."""
        point = self.conditional.point
        new = [p for p in self.terms if p.term.grouping.has_new_levels(grids[p.parameter])]
        if not new:
            return point[None]
        # The middles of equal cells, which a Sobol sequence visits once each on every axis.
        cube = stats.qmc.Sobol(sum(len(p.units) for p in new), scramble=False).random(
            _N_NEW_EFFECTS
        )
        scores = special.ndtri(cube + 0.5 / _N_NEW_EFFECTS)
        scores /= scores.std(axis=0)
        points, end = np.tile(point, (_N_NEW_EFFECTS, 1)), 0
        for placed in new:
            start, end = end, end + len(placed.units)
            points[:, placed.positions[:, -1]] = (
                scores[:, start:end] @ placed.factor(point[None])[0].T
            )
        return points
