"""Simulation of many data sets as counts of histories, whatever the number of animals."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce

import numpy as np

from ecocapture.histories.core import Histories, distinct_rows, pack
from ecocapture.hmm.count_sampling import sample_counts
from ecocapture.likelihood.histories.dynamics import depends_on_past, dynamics_by_block
from ecocapture.likelihood.histories.samples import HistorySamples
from ecocapture.likelihood.histories.simulation import (
    HistorySimulator,
    check_population,
    loss_group,
    observed_losses,
    populations,
    round_at_random,
    with_missing_surveys,
)
from ecocapture.model.history_design import HistoryDesign
from ecocapture.model.losses import LossPattern
from ecocapture.model.unique_histories import UniqueHistories

# This bounds the working memory, which holds a probability for each state of each history.
_HISTORIES_AT_ONCE = 30_000
# Samples that cannot have more rows than this are too small to be worth measuring.
_FEW_ROWS = 500


@dataclass(frozen=True)
class CountSimulator:
    """Draws samples from the same distribution as `HistorySimulator`, with equal rows collapsed.

    Attributes
    ----------
    points
        The ``(point, coordinate)`` true values.
    kinds
        A row for each distinct start, first event, set of surveys and covariates.
    numbers
        The ``(point, kind)`` numbers of animals. A fraction is rounded at random in each sample.
    losses, keeps_cohorts
        As in `HistorySimulator`.
    """

    structure: HistoryDesign
    points: np.ndarray
    kinds: Histories
    numbers: np.ndarray
    losses: LossPattern | None
    keeps_cohorts: bool

    @classmethod
    def of(cls, source: HistorySimulator) -> "CountSimulator":
        """Return a simulator of the same population and true values."""
        kinds, numbers = _merged([source.population])
        rules = source.losses, source.keeps_cohorts
        return cls(source.structure, source.point[None], kinds, numbers, *rules)

    @classmethod
    def like(
        cls, structure: HistoryDesign, rows: UniqueHistories, points: np.ndarray
    ) -> "CountSimulator":
        """Return a simulator of the same study at each of several points."""
        kinds, numbers = _merged(populations(structure, rows, points))
        numbers = np.broadcast_to(numbers, (len(points), len(kinds)))
        return cls(structure, points, kinds, numbers, observed_losses(structure, rows), True)

    def at(self, points: np.ndarray) -> "CountSimulator":
        """Return a simulator of this one population at each of several other points."""
        numbers = np.broadcast_to(self.numbers, (len(points), len(self.kinds)))
        return replace(self, points=points, numbers=numbers)

    @cached_property
    def _most_histories(self) -> np.ndarray:
        """For each kind, a limit on the number of distinct histories that one sample can have."""
        scheme, kinds = self.structure.scheme, self.kinds
        drawn = np.arange(kinds.n_occasions) >= scheme.start(kinds)[:, None]
        n_drawn = (drawn & (kinds.codes >= 0)).sum(axis=1) - self.structure.given_first_event(kinds)
        with np.errstate(over="ignore"):
            possible = float(len(self.structure.declaration.alphabet)) ** n_drawn
        return np.minimum(self.numbers.max(axis=0), possible)

    @cached_property
    def n_rows(self) -> float:
        """About how many rows each sample adds to a batch of refits.

        A trial sample shows it. Its seed is fixed, so that the user's random stream is untouched.
        """
        most = float(self._most_histories.sum())
        # Where the past matters, a batch holds every sample's histories for each of its samples.
        if most <= max(_FEW_ROWS, len(self.kinds)) or depends_on_past(self.structure):
            return most
        return max(len(self.draw(1, np.random.default_rng(0))[0]), len(self.kinds))

    @cached_property
    def _profile(self) -> np.ndarray:
        """For each kind, a number that identifies its covariate values."""
        covariates = (self.kinds.covariates[name] for name in self.kinds.covariates)
        return distinct_rows([np.zeros(len(self.kinds), int), *covariates])[1]

    def draw(self, n: int, rng: np.random.Generator, dispersion: float = 1.0) -> HistorySamples:
        """Simulate ``n`` samples from each point in turn.

        For overdispersion, animals move in clusters that multiply each variance by ``dispersion``.
        """
        check_population(self.numbers.sum(axis=1).max())
        sizes, shares = _clusters(dispersion)
        shape = len(self.points), n, len(sizes), len(self.kinds)
        expected = self.numbers[:, None, None] * (shares / sizes)[:, None]
        codes, count, origin = self._split(
            round_at_random(np.broadcast_to(expected, shape), rng), rng
        )
        scheme, kind = self.structure.scheme, origin % len(self.kinds)
        drawn = replace(self.kinds.take(kind), codes=codes, weight=count.astype(float))
        kept = drawn.ever_seen | scheme.keeps_unseen
        if self.keeps_cohorts:
            kept &= scheme.start(drawn) == scheme.start(self.kinds)[kind]
        order = np.flatnonzero(kept)[np.argsort(origin[kept], kind="stable")]
        drawn, origin = drawn.take(order), origin[order]
        if self.losses is not None:
            group = loss_group(self.structure, self.kinds)[origin % len(self.kinds)]
            drawn, row = self.losses.draw_counts(drawn, group, rng)
            origin = origin[row]
        owner, size, kind = np.unravel_index(origin, (len(self.points) * n, *shape[2:]))
        # Losses, cluster sizes and first events that are drawn anew can all give equal rows.
        examples, row = distinct_rows([owner, self._profile[kind], *pack(drawn.codes), drawn.lost])
        weight = np.bincount(row, drawn.weight * sizes[size], len(examples))
        histories = replace(drawn.take(examples), weight=weight)
        return HistorySamples(self.structure, histories, owner[examples], len(self.points) * n)

    def _split(
        self, counts: np.ndarray, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Split ``(point, sample, cluster size, kind)`` counts among histories.

        Returns each history's codes, its count, and its flat position in ``counts``.
        """
        positions = np.arange(counts.size).reshape(counts.shape)
        found = [(self.kinds.codes[:0], np.zeros(0, int), np.zeros(0, int))]
        for window, part, dynamics in dynamics_by_block(self.structure, self.kinds, self.points):
            point, _, _, row = filled = np.nonzero(counts[part][..., window.rows])
            position = positions[part][..., window.rows][filled]
            piece = np.cumsum(np.ceil(self._most_histories[window.rows[row]])) // _HISTORIES_AT_ONCE
            for some in np.split(np.arange(len(row)), np.flatnonzero(np.diff(piece)) + 1):
                kind = point[some] * dynamics.n_rows + row[some]
                events, count, group = sample_counts(
                    dynamics, kind, counts.take(position[some]), rng
                )
                codes = self.kinds.codes[window.rows[row[some[group]]]]
                codes[:, window.start :] = with_missing_surveys(events, codes[:, window.start :])
                found.append((codes, count, position[some[group]]))
        codes, count, origin = map(np.concatenate, zip(*found, strict=True))
        return codes, count, origin


def _merged(each: Sequence[Histories]) -> tuple[Histories, np.ndarray]:
    """Return the distinct rows of some populations, and their ``(population, row)`` numbers."""
    rows = reduce(Histories.append, each)
    covariates = (rows.covariates[name] for name in rows.covariates)
    examples, kind = distinct_rows([*pack(rows.codes), *covariates])
    owner = np.repeat(np.arange(len(each)), [len(population) for population in each])
    numbers = np.bincount(owner * len(examples) + kind, rows.weight, len(each) * len(examples))
    return rows.take(examples), numbers.reshape(len(each), -1)


def _clusters(dispersion: float) -> tuple[np.ndarray, np.ndarray]:
    """Return cluster sizes, and the share of animals in each, for a mean size of ``dispersion``."""
    small, larger = divmod(dispersion, 1)
    if not larger:
        return np.array([small]), np.ones(1)
    return np.array([small, small + 1]), np.array([1 - larger, larger])
