"""A parameter's grid over encounter histories, which adds missing surveys and trap response."""

from collections.abc import Collection

import numpy as np
import pandas as pd

from ecocapture.design.kinds import Probability
from ecocapture.design.occasions import Occasions
from ecocapture.design.row_grid import RowGrid
from ecocapture.design.variables import Source, Variable
from ecocapture.histories.core import UNSURVEYED, Histories


class HistoryGrid(RowGrid):
    """The grid of some histories. ``start`` is the column in which each one's chain starts."""

    def __init__(
        self,
        name: str,
        kind: Probability,
        occasions: Occasions,
        histories: Histories,
        start: np.ndarray,
        first_values: Collection[str] = ("age",),
    ) -> None:
        super().__init__(name, kind, occasions, histories, start, histories.end, first_values)
        self.histories = histories

    @property
    def surveyed(self) -> np.ndarray:
        return self.histories.codes != UNSURVEYED

    @property
    def cohort(self) -> np.ndarray:
        return self.histories.first if self.occasions.surveys is None else super().cohort

    def column(self, name: str) -> Variable:
        return Variable.of_column(self.histories, name)

    def find(self, name: str) -> Variable:
        if name != "seen_last":
            return super().find(name)
        self.columns_behind(name)
        before = self.histories.seen.T[:-1]
        if self.kind.over != "intervals":
            before = np.concatenate([np.zeros((1, before.shape[1]), bool), before])
        if self.by_survey:
            before = before & (self.occasions.survey > 1)[:, None]
        seen_last = Variable(pd.Index([0, 1]), before[None].astype(np.int8), False, Source.HISTORY)
        return seen_last.only_where(self.needed)
