"""An integrated model's nests, whose daily survival depends on the year and the nest's age."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from ecocapture.hmm.autodiff import Traced
from ecocapture.hmm.operations import sum_over_time
from ecocapture.likelihood.tables.data import by_row, on_host
from ecocapture.model.declaration import Values
from ecocapture.population.cell_tables import in_own_year, stack_cells
from ecocapture.population.nests import Fates, Nests


@dataclass(frozen=True)
class NestsByYear(Nests):
    """Nests for which ``S`` is one yearly rate, or a dict with one for each age from 1.

    Attributes
    ----------
    year, age
        Each row's position among the years, and its age when found.
    nest_days
        The days that a nest must survive.
    oldest
        If survival varies with age, the greatest age at which a nest is at risk; otherwise 0.
    """

    year: np.ndarray
    age: np.ndarray
    nest_days: int
    oldest: int

    @property
    def width(self) -> int:
        return len(self.year) if self.oldest else 1

    def arrays(self) -> Mapping[str, np.ndarray]:
        years = np.arange(self.rows.end[0] + 1)[:, None, None]
        first_day = by_row(self.fates.found - self.age + 1)
        return {**super().arrays(), "when": years == self.year, "first day": first_day}

    def _log_daily(self, values: Values) -> Traced:
        """Return each nest's log daily survival, as ``(age, point, row)``."""
        cells = values["S"].values() if _is_by_age(values) else [values["S"]]
        return in_own_year(stack_cells(cells).apply("log"), values["when"])

    def _log_survival(self, values: Values, start: Traced, stop: Traced) -> Traced:
        log_daily = self._log_daily(values)
        if not _is_by_age(values):
            return log_daily * (stop - start)
        xp, n_ages = start.xp, len(values["S"])
        begun, ended = (day.value - values["first day"].value for day in (start, stop))
        ages = xp.reshape(xp.cumulative_sum(xp.ones_like(log_daily.value[:, 0, 0])), (-1, 1, 1))
        # A simulated nest may outlast the oldest real one, and then keeps that age's rate.
        until = xp.where((ages < n_ages) & (ages < ended), ages, ended)
        since = xp.maximum(ages - 1, begun)
        return sum_over_time(log_daily * Traced(xp, xp.maximum(until, since) - since))

    def identified(self, values: Values) -> Sequence[Traced]:
        return self._spans(values) if _is_by_age(values) else [self._log_daily(values)]

    def unit_logliks(self, values: Values) -> dict[str, np.ndarray]:
        if _is_by_age(values):
            oldest = len(values["S"])
            cure = f"That takes the nest past age {oldest}, the oldest in the fit."
            self.table.refuse(last_ages(self.fates, self.age) > oldest, "last_checked", cure)
        return super().unit_logliks(values)

    def _cohorts(self) -> list[np.ndarray]:
        return [self.year, self.fates.found]

    def _most_days(self) -> Any:
        return self.oldest - self.age + 1 if self.oldest else super()._most_days()

    def _days_lived(self, values: Values, n: int, rng: np.random.Generator) -> np.ndarray:
        if not _is_by_age(values):
            daily = on_host(values["S"], self.rows.end[0] + 1, n)[self.year].T
            return rng.geometric(np.maximum(1 - daily, 1e-12)) - 1
        log_daily = self._log_daily(values).value
        at_risk = np.arange(1, len(log_daily) + 1)[:, None, None] >= self.age
        hazard = -np.where(at_risk, log_daily, 0).cumsum(axis=0)
        return (at_risk & (hazard < rng.standard_exponential((n, len(self.age))))).sum(axis=0)

    def for_drawing(self) -> Self:
        each = self.table.repeated("nests")
        nests = replace(self._repeated(each), year=self.year[each], age=self.age[each])
        # Simulated nests keep the label of the row that they came from.
        nests.table.frame.index = self.table.frame.index[each]
        return nests

    def simulate(self, values: Values, rng: np.random.Generator) -> dict[str, pd.DataFrame]:
        """Return new fates for nests that are visited daily.

        The visits last until the age of ``nest_days`` is over or, if survival does not vary with
        age, for that many days.
        """
        planned = np.maximum(self.nest_days - self.age + 1, 0) if self.oldest else self.nest_days
        fates = Fates.visited(self.fates.found, planned, self._days_lived(values, 1, rng), 1)
        return replace(self, fates=fates).tables()


def last_ages(fates: Fates, age: np.ndarray) -> np.ndarray:
    """Return the last age at which each nest of the first sample is at risk."""
    return age + fates.end[0] - fates.found - 1


def _is_by_age(values: Values) -> bool:
    return isinstance(values["S"], Mapping)
