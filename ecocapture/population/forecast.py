"""The result of a forecast."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ecocapture.inference.intervals import normal_quantile
from ecocapture.quantities.functions import cross


@dataclass(frozen=True, repr=False)
class Forecast:
    """The result of the ``forecast`` of `IntegratedPopulation` or `StateSpaceCounts`.

    Attributes
    ----------
    times : ndarray
        The last fitted year, and those that follow.
    numbers : dict of ndarray
        By scenario, ``(run, time, stage)``. With two sexes, the last axis has each sex's stages.
    notes : tuple of str
        What the future years borrow from the fitted ones. They are printed under the table.
    """

    times: np.ndarray
    numbers: Mapping[str, np.ndarray]
    notes: tuple[str, ...] = ()

    def __repr__(self) -> str:
        return "\n".join([repr(self.table()), *self.notes])

    def _labels(self) -> pd.DataFrame:
        return cross(
            pd.DataFrame({"scenario": list(self.numbers)}), pd.DataFrame({"time": self.times})
        )

    def table(self, level: float = 0.95) -> pd.DataFrame:
        """Return the total's ``mean``, ``median``, ``lower`` and ``upper`` by scenario and year."""
        normal_quantile(level)
        totals = np.hstack([runs.sum(axis=2) for runs in self.numbers.values()])
        median, lower, upper = np.quantile(totals, [0.5, 0.5 - level / 2, 0.5 + level / 2], axis=0)
        return self._labels().assign(mean=totals.mean(0), median=median, lower=lower, upper=upper)

    def _chance(self, happened: list[np.ndarray]) -> pd.DataFrame:
        chance = np.hstack(happened).mean(axis=0)
        error = np.sqrt(chance * (1 - chance) / len(happened[0]))
        return self._labels().assign(probability=chance, monte_carlo_se=error)

    def goal(self, total: float) -> pd.DataFrame:
        """Return the probability of at least ``total`` animals in each year."""
        return self._chance([runs.sum(axis=2) >= total for runs in self.numbers.values()])

    def quasi_extinction(self, threshold: float) -> pd.DataFrame:
        """Return the probability of having fallen below ``threshold`` by each year."""
        lowest = (np.minimum.accumulate(runs.sum(axis=2), 1) for runs in self.numbers.values())
        return self._chance([low < threshold for low in lowest])
