"""Several data sets of one design, held as one table."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ecocapture.histories.core import Histories, distinct_rows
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
