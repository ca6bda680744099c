"""The likelihood of a table of brood sizes."""

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from ecocapture.design.table_grid import TableRows
from ecocapture.histories.core import distinct_rows
from ecocapture.histories.limits import MOST_CENSORED_YOUNG, check_rows
from ecocapture.hmm.autodiff import Traced
from ecocapture.hmm.operations import sum_over_time
from ecocapture.likelihood.tables.data import Moments, TableData, by_row
from ecocapture.model.declaration import Values
from ecocapture.population.brood_distribution import BroodDistribution
from ecocapture.population.field_table import FieldTable


def check_zero(zero: Any, truncated: bool, prefix: str = "") -> None:
    """Refuse extra zeros in broods that are truncated. ``prefix`` is as in `read_broods`."""
    if truncated and zero is not None:
        raise ValueError(
            f"Without the empty broods, {prefix}zero cannot be estimated. Leave it out."
        )


def read_broods(
    table: FieldTable, sd: Any, zero: Any, truncated: bool, prefix: str = "", least_broods: int = 1
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return each row's young and broods, and whether it is censored.

    ``sd``, ``zero`` and ``truncated`` are the estimator's arguments, whose names have ``prefix``.
    """
    young, broods = table.numbers("young"), table.numbers("broods", least_broods, default=1)
    censored = table.numbers("censored", default=0) > 0
    if truncated:
        table.refuse(young == 0, "young", f"Remove it, or use {prefix}truncated=False.")
    table.refuse(censored & (young == 0), "young", "At least 0 says nothing: remove the row.")
    cure = f"The limit for a censored brood is {MOST_CENSORED_YOUNG:,}."
    table.refuse(censored & (young > MOST_CENSORED_YOUNG), "young", cure)
    if sd is not None or zero is not None or truncated:
        table.refuse(broods > 1, "broods", "Totals suit the plain Poisson only.")
    return young, broods, censored


@dataclass(frozen=True)
class BroodTable(TableData):
    """Numbers of young with a `BroodDistribution`. A subclass says how its parameters vary.

    Attributes
    ----------
    young, censored
        Each ``(sample, row)``. A censored row had at least that many young.
    broods
        How many broods each row is the total of.
    """

    rows: TableRows
    young: np.ndarray
    censored: np.ndarray
    broods: np.ndarray
    truncated: bool

    source: ClassVar[str]

    @property
    @abstractmethod
    def freq(self) -> np.ndarray:
        """How many rows each stands for."""

    @abstractmethod
    def _rates(self, values: Values) -> dict[str, Traced]:
        """Return ``f``, and any ``sd`` and ``zero``, on each row."""

    @property
    def size(self) -> float:
        return float(self.freq @ self.broods)

    def arrays(self) -> Mapping[str, np.ndarray]:
        arrays = BroodDistribution.arrays(self.young, self.censored)
        return arrays | {"broods": by_row(self.broods), "freq": by_row(self.freq)}

    def distribution(self, values: Values) -> BroodDistribution:
        """Return the distribution of each row's number of young."""
        rates = self._rates(values)
        rates["f"] = rates["f"] * values["broods"]
        return BroodDistribution(**rates, truncated=self.truncated)

    def loglik(self, values: Values) -> Traced:
        return self.distribution(values).log_probability(values) * values["freq"]

    def identified(self, values: Values) -> Sequence[Traced]:
        return [rate.apply("log") for rate in self._rates(values).values()]

    def unit_logliks(self, values: Values) -> dict[str, np.ndarray]:
        return {self.source: self.distribution(values).log_probability(values).value[0]}

    def unit_weights(self) -> dict[str, np.ndarray]:
        return {self.source: self.freq}

    def moments(self, values: Values) -> dict[str, Moments]:
        distribution = self.distribution(values)
        parts = values["young"], distribution.mean(), distribution.variance()
        young, mean, variance = (part.value[0] for part in parts)
        return {self.source: Moments.of_counts(young, mean, variance, self.freq)}

    def draw(self, values: Values, n: int, rng: np.random.Generator) -> Self:
        """Return new samples, censored like the data.

        A censored row keeps its limit. If no other row reaches the lowest limit, it applies to all.
        """
        young, censored = self.young[0], self.censored[0]
        lowest = young[censored].min(initial=np.inf)
        limit = np.where(censored, young, lowest if (young[~censored] < lowest).all() else np.inf)
        drawn = self.distribution(values).draw((n, len(young)), rng)
        return replace(self, young=np.minimum(drawn, limit), censored=drawn >= limit)

    def sample(self, k: int) -> Self:
        return replace(self, young=self.young[[k]], censored=self.censored[[k]])


@dataclass(frozen=True)
class Broods(BroodTable):
    """Broods whose parameters may use any of their columns. ``times`` is None if they lack one."""

    n_times: int
    times: np.ndarray | None

    source = "X"
    uses = ("f", "sd", "zero")

    @property
    def freq(self) -> np.ndarray:
        return self.rows.weight

    def arrays(self) -> Mapping[str, np.ndarray]:
        when = np.arange(self.n_times)[:, None, None] == self.rows.start
        return {**super().arrays(), "when": when}

    def _rates(self, values: Values) -> dict[str, Traced]:
        return {n: sum_over_time(values[n] * values["when"]) for n in self.uses if n in values}

    def observed(self) -> tuple[Sequence[np.ndarray], Any]:
        return [self.young[0], self.broods, self.censored[0]], self.freq

    def tables(self) -> dict[str, pd.DataFrame]:
        columns = {"young": self.young[0], "broods": self.broods, "censored": 1 * self.censored[0]}
        if self.times is not None:
            columns["time"] = self.times[self.rows.start]
        return {"X": self.rows.covariates.assign(**columns, freq=self.rows.weight)}

    def _take(self, kept: np.ndarray, weight: np.ndarray, unmerged: TableRows | None) -> Self:
        return replace(
            self,
            rows=replace(self.rows.take(kept, weight), unmerged=unmerged),
            young=self.young[:, kept],
            censored=self.censored[:, kept],
            broods=self.broods[kept],
        )

    def for_drawing(self) -> Self:
        check_rows(self.rows.weight.sum(), "broods", self.n_times)
        each = np.repeat(np.arange(len(self.rows)), self.rows.weight.astype(int))
        return self._take(each, np.ones(len(each)), None)

    def merged(self, columns: Sequence[str]) -> Self:
        keys = [self.young[0], self.broods, self.censored[0], self.rows.start]
        kept, kind = distinct_rows([*keys, *(self.rows.covariates[name] for name in columns)])
        return self._take(kept, np.bincount(kind, self.rows.weight), self.rows)
