"""Several data sets of one design, held as one table."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ecocapture.histories.core import Histories, distinct_rows, pack
from ecocapture.likelihood.histories.simulation import HistorySimulator
from ecocapture.model.history_design import HistoryDesign
from ecocapture.model.schemes import unsurveyed
from ecocapture.model.unique_histories import UniqueHistories


@dataclass(frozen=True)
class HistorySamples:
    """``n`` data sets of histories. ``owner`` gives each row's sample, in rising order."""

    structure: HistoryDesign
    histories: Histories
    owner: np.ndarray
    n: int

    @classmethod
    def of(cls, structure: HistoryDesign, histories: Histories) -> "HistorySamples":
        """Return one data set as the only sample."""
        return cls(structure, histories, np.zeros(len(histories), int), 1)

    @classmethod
    def draw(
        cls, source: HistorySimulator, n: int, rng: np.random.Generator, dispersion: float = 1.0
    ) -> "HistorySamples":
        """Simulate ``n`` samples, with equal histories collapsed.

        For overdispersion, animals move in clusters that multiply each variance by ``dispersion``.
        """
        population = source.population
        covariates = (population.covariates[name] for name in population.covariates)
        kinds, kind = distinct_rows([*pack(population.codes), *covariates])
        sizes, shares = _clusters(dispersion)
        counts = np.outer(shares / sizes, np.bincount(kind, population.weight)).ravel()
        many = source.take(np.tile(kinds, n * len(sizes)), np.tile(counts, n))
        drawn, origin = many.draw(rng)
        examples, cell = distinct_rows([origin, *pack(drawn.codes), drawn.lost])
        owner, size = np.divmod(origin[examples] // len(kinds), len(sizes))
        histories = replace(drawn.take(examples), weight=np.bincount(cell) * sizes[size])
        return cls(source.structure, histories, owner, n)

    def __getitem__(self, sample: int) -> Histories:
        return self.histories.take(np.arange(*np.searchsorted(self.owner, [sample, sample + 1])))

    def then(self, histories: Histories) -> "HistorySamples":
        """Return these samples followed by one more."""
        owner = np.append(self.owner, np.full(len(histories), self.n))
        return HistorySamples(self.structure, self.histories.append(histories), owner, self.n + 1)

    def rows(self, sample: int) -> UniqueHistories:
        """Return one sample's rows for the kernel."""
        return self.structure.scheme.rows(self[sample], self.structure.groups)

    @cached_property
    def together(self) -> UniqueHistories:
        """The rows of all the samples as one set."""
        start = self.structure.scheme.start(self.histories)
        return UniqueHistories(self.histories, start, self.structure.groups)

    @cached_property
    def missing(self) -> np.ndarray:
        """The ``(row, occasion)`` mask of missing surveys."""
        return unsurveyed(self.histories, self.together.group)

    @cached_property
    def profile(self) -> np.ndarray:
        """For each row, a number that identifies its covariate values."""
        covariates = (self.histories.covariates[name] for name in self.structure.columns)
        return distinct_rows([np.zeros(len(self.owner), int), *covariates])[1]


def _clusters(dispersion: float) -> tuple[np.ndarray, np.ndarray]:
    """Return cluster sizes, and the share of animals in each, for a mean size of ``dispersion``."""
    small, larger = divmod(dispersion, 1)
    if not larger:
        return np.array([small]), np.ones(1)
    return np.array([small, small + 1]), np.array([1 - larger, larger])
