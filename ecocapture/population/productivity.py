"""An integrated model's broods, whose distribution depends on the mother's stage and the year."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import special

from ecocapture.histories.core import distinct_rows
from ecocapture.hmm.autodiff import Traced
from ecocapture.hmm.operations import sum_over_time
from ecocapture.likelihood.tables.data import by_row, by_time
from ecocapture.model.declaration import Values
from ecocapture.population.broods import BroodTable
from ecocapture.population.cell_tables import in_own_year, stack_cells
from ecocapture.population.fecundity import BROOD_PARAMETERS
from ecocapture.population.field_table import FieldTable

_MERGED = "merged "


@dataclass(frozen=True)
class Productivity(BroodTable):
    """Broods with any `BroodDistribution`.

    The likelihood of plain Poisson broods needs only their totals by stage and year.

    Attributes
    ----------
    stage, year
        Each row's positions among the ``n_stages`` of mothers and the years.
    is_poisson
        Whether the distribution is plain, and no brood is censored.
    """

    table: FieldTable
    stage: np.ndarray
    year: np.ndarray
    n_stages: int
    is_poisson: bool

    source = "productivity"
    uses = tuple(BROOD_PARAMETERS.values())

    @property
    def freq(self) -> np.ndarray:
        return self.table.freq

    @property
    def width(self) -> int:
        return 1 if self.is_poisson else len(self.broods)

    @property
    def _n_years(self) -> int:
        return int(self.rows.end[0]) + 1

    def arrays(self) -> Mapping[str, np.ndarray]:
        """Return each row's constants, and the fewer that the likelihood can do with."""
        stage = np.arange(self.n_stages)[:, None, None] == self.stage
        year = np.arange(self._n_years)[:, None, None] == self.year
        arrays = {**super().arrays(), "stage": stage, "when": year}
        if self.is_poisson:
            return arrays | self._totals()
        if len(self.young) > 1:
            return arrays
        kept, kind = distinct_rows(list(self.observed()[0]))
        merged = {name: x if x.shape[2] == 1 else x[..., kept] for name, x in arrays.items()}
        merged["freq"] = by_row(np.bincount(kind, self.freq))
        return arrays | {_MERGED + name: x for name, x in merged.items()}

    def _constants(self, young: np.ndarray) -> np.ndarray:
        return special.xlogy(young, self.broods) - special.gammaln(young + 1)

    def _totals(self) -> dict[str, np.ndarray]:
        """Return each stage's young and broods by year, and the Poisson likelihood's constant."""
        arrays = {"constant": (self._constants(self.young) @ self.freq)[None, :, None]}
        for name, numbers in (("young", self.young), ("broods", self.broods[None])):
            totals = np.zeros((self.n_stages, self._n_years, len(numbers)))
            np.add.at(totals, (self.stage, self.year), (numbers * self.freq).T)
            arrays |= {f"{name} {k}": by_time(total.T) for k, total in enumerate(totals)}
        return arrays

    def _rates(self, values: Values) -> dict[str, Traced]:
        by_stage = {
            key: in_own_year(stack_cells(values[name].values()), values["when"])
            for key, name in BROOD_PARAMETERS.items()
            if name in values
        }
        return {key: sum_over_time(rate * values["stage"]) for key, rate in by_stage.items()}

    def loglik(self, values: Values) -> Traced:
        if not self.is_poisson:
            merged = {k.removeprefix(_MERGED): values[k] for k in values if k.startswith(_MERGED)}
            return super().loglik({**values, **merged})
        first, *others = (
            f.apply("log") * values[f"young {k}"] - f * values[f"broods {k}"]
            for k, f in enumerate(values["f"].values())
        )
        return sum_over_time(sum(others, first)) + values["constant"]

    def identified(self, values: Values) -> Sequence[Traced]:
        has_broods = np.zeros((self.n_stages, self._n_years, 1, 1))
        has_broods[self.stage[self.broods > 0], self.year[self.broods > 0]] = 1
        return [
            rate.apply("log") * Traced(np, has_broods[k])
            for name in self.uses
            for k, rate in enumerate(values.get(name, {}).values())
        ]

    def unit_logliks(self, values: Values) -> dict[str, np.ndarray]:
        # A row without broods has a mean of 0, whose logarithm gives NaN.
        logliks = super().unit_logliks(values)[self.source]
        return {self.source: np.where(self.broods > 0, logliks, 0.0)}

    def draw(self, values: Values, n: int, rng: np.random.Generator) -> Self:
        if not self.is_poisson:
            return super().draw(values, n, rng)
        young = rng.poisson(self.distribution(values).f.value[0], (n, len(self.broods)))
        return replace(self, young=young, censored=np.zeros(young.shape, bool))

    def observed(self) -> tuple[Sequence[np.ndarray], Any]:
        return [self.young[0], self.broods, self.censored[0], self.stage, self.year], self.freq

    def tables(self) -> dict[str, pd.DataFrame]:
        columns = {"young": self.young[0].astype(int)}
        if "censored" in self.table:
            columns["censored"] = 1 * self.censored[0]
        return {self.source: self.table.frame.assign(**columns)}

    def for_drawing(self) -> Self:
        each = self.table.repeated("broods")
        return replace(
            self,
            table=self.table.one_row_each(each),
            young=self.young[:, each],
            censored=self.censored[:, each],
            broods=self.broods[each],
            stage=self.stage[each],
            year=self.year[each],
        )
