"""Where the spreads and the effects of a random term lie among the coordinates."""

import itertools
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ecocapture.design.random_effects import RandomEffect

# The standard deviation, in coordinates, from which a search starts.
STARTING_SD = 0.5


@dataclass(frozen=True)
class RandomCoordinates:
    """The coordinates of one random term: its spread, and then its effects.

    The spread is the lower triangle, row by row, of a Cholesky factor of the effects' covariance;
    for independent effects, its diagonal. Signs are free, so an SD of 0 is an ordinary point. No
    term of the likelihood depends on the spread.

    The effects are ``(effect, level)``. After the fitted levels comes one for any new level.

    Attributes
    ----------
    units
        For each effect, what one unit of its coordinates is on the link scale.
    """

    parameter: str
    term: RandomEffect
    units: np.ndarray
    start: int

    @property
    def cells(self) -> tuple[np.ndarray, np.ndarray]:
        """The row and column of the Cholesky factor that each coordinate of the spread fills."""
        k = len(self.units)
        rows, columns = np.tril_indices(k) if self.term.correlated else np.diag_indices(k)
        return rows, columns

    @property
    def spread(self) -> slice:
        k = len(self.units)
        return slice(self.start, self.start + (k * (k + 1) // 2 if self.term.correlated else k))

    @property
    def effects(self) -> slice:
        first = self.spread.stop
        return slice(first, first + len(self.units) * (self.term.n_levels + 1))

    @property
    def positions(self) -> np.ndarray:
        """The ``(effect, level)`` positions of the effects. The last level is the new one."""
        return np.arange(self.effects.start, self.effects.stop).reshape(len(self.units), -1)

    @property
    def pairs(self) -> list[tuple[int, int]]:
        """The pairs of effects that have a correlation."""
        n = len(self.units) if self.term.correlated else 0
        return list(itertools.combinations(range(n), 2))

    def shifted(self, offset: int) -> "RandomCoordinates":
        """Return the same term, in a point that has ``offset`` coordinates before these."""
        return replace(self, start=self.start + offset)

    def factor(self, points: np.ndarray) -> np.ndarray:
        """Return the ``(point, effect, effect)`` Cholesky factors, in coordinates."""
        factor = np.zeros((len(points), len(self.units), len(self.units)))
        factor[:, *self.cells] = points[:, self.spread]
        return factor

    def sds(self, points: np.ndarray) -> np.ndarray:
        """Return the ``(point, effect)`` standard deviations, on the link scale."""
        return np.linalg.norm(self.factor(points), axis=2) * self.units

    def correlations(self, points: np.ndarray) -> np.ndarray:
        """Return the ``(point, pair)`` correlations; NaN where an SD is 0."""
        factor, (first, second) = self.factor(points), np.reshape(self.pairs, (-1, 2)).T
        with np.errstate(invalid="ignore"):
            rows = factor / np.linalg.norm(factor, axis=2, keepdims=True)
        return np.clip(np.vecdot(rows[:, first], rows[:, second]), -1, 1)

    def drawn(self, points: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Return ``(point, coordinate)`` new effects, from each point's own spread."""
        scores = rng.standard_normal((len(points), *self.positions.shape))
        return (self.factor(points) @ scores).reshape(len(points), -1)

    def sd_labels(self) -> pd.DataFrame:
        return pd.DataFrame({"group": self.term.grouping.expression, "term": self.term.effects})

    def correlation_labels(self) -> pd.DataFrame:
        group, names = self.term.grouping.expression, self.term.effects
        rows = [(group, names[i], names[j]) for i, j in self.pairs]
        return pd.DataFrame(rows, columns=["group", "term", "other"])

    def effect_labels(self) -> pd.DataFrame:
        """Return the labels of the effects of the fitted levels. A level is given as text."""
        first, *others = (column.astype(str) for _, column in self.term.grouping.levels.items())
        levels = first.str.cat(others, sep=":") if others else first
        sds = self.sd_labels()
        repeated = sds.take(np.repeat(np.arange(len(sds)), len(levels))).reset_index(drop=True)
        return repeated.assign(level=np.tile(levels.to_numpy(), len(sds)))


def lay_out(parameter: str, terms: Iterable[RandomEffect], unit: float) -> list[RandomCoordinates]:
    """Return the coordinates of the terms that have learned any effects, one after another."""
    placed: list[RandomCoordinates] = []
    for term in terms:
        if term.effects:
            start = placed[-1].effects.stop if placed else 0
            placed.append(RandomCoordinates(parameter, term, unit / term.scales, start))
    return placed


def with_new_effects(
    terms: Iterable[RandomCoordinates], points: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Return a copy of ``(point, coordinate)`` points, in which every effect is drawn anew."""
    points = np.array(points)
    for term in terms:
        points[:, term.effects] = term.drawn(points, rng)
    return points
