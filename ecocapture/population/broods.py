"""The likelihoods of brood sizes: on their own, and as an integrated model's productivity."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import special

from ecocapture.design.table_grid import TableRows
from ecocapture.histories.core import distinct_rows
from ecocapture.histories.limits import check_rows
from ecocapture.hmm.autodiff import Traced
from ecocapture.hmm.operations import sum_over_time
from ecocapture.likelihood.tables.data import Moments, TableData, by_row, by_time, on_host
from ecocapture.model.declaration import Values
from ecocapture.population.field_table import FieldTable

# Gauss-Hermite quadrature over a standard normal.
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(40)
_WEIGHTS /= _WEIGHTS.sum()


@dataclass(frozen=True)
class Broods(TableData):
    """Numbers of young: Poisson, with a log-normal mean, extra zeros or truncation if asked for.

    Attributes
    ----------
    young, censored
        Each ``(sample, row)``. A censored row had at least that many young.
    broods
        How many broods each row is the total of.
    """

    rows: TableRows
    n_times: int
    young: np.ndarray
    censored: np.ndarray
    broods: np.ndarray
    truncated: bool
    times: np.ndarray | None

    uses = ("f", "sd", "zero")

    @property
    def size(self) -> float:
        return float(self.rows.weight @ self.broods)

    def arrays(self) -> Mapping[str, np.ndarray]:
        arrays = {
            "when": np.arange(self.n_times)[:, None, None] == self.rows.start,
            "young": by_row(self.young),
            "log young!": by_row(special.gammaln(self.young + 1)),
            "empty": by_row(self.young == 0),
            "broods": by_row(self.broods),
            "freq": by_row(self.rows.weight),
        }
        if self.censored.any():
            # The time axis holds each number k that a censored brood is known to exceed.
            k = np.arange(self.young[self.censored].max())[:, None, None]
            arrays |= {"k": k, "log k!": special.gammaln(k + 1), "exact": by_row(~self.censored)}
            arrays["exceeds k"] = self.censored & (k < self.young)
        return arrays

    def _rates(self, values: Values) -> dict[str, Traced]:
        """Return each parameter in each row's year."""
        return {n: sum_over_time(values[n] * values["when"]) for n in self.uses if n in values}

    def _poisson(self, mean: Traced, values: Values) -> Traced:
        """Return the log-probability of each row's number or, if it is censored, of no fewer."""
        log_mean = mean.apply("log")
        exact = log_mean * values["young"] - mean - values["log young!"]
        if "k" not in values:
            return exact
        each = (log_mean * values["k"] - mean - values["log k!"]).apply("exp")
        fewer = sum_over_time(each * values["exceeds k"])
        return exact * values["exact"] + (1 + 1e-15 - fewer).apply("log")

    def _row_logliks(self, values: Values) -> Traced:
        rates = self._rates(values)
        mean = rates["f"] * values["broods"]
        if "sd" in rates:
            chance, any_young = 0.0 * mean, 0.0 * mean
            for node, weight in zip(_NODES.tolist(), _WEIGHTS.tolist(), strict=True):
                node_mean = mean * (rates["sd"] * node).apply("exp")
                chance = chance + self._poisson(node_mean, values).apply("exp") * weight
                any_young = any_young - (-node_mean).apply("expm1") * weight
            loglik = chance.apply("log")
        else:
            loglik, any_young = self._poisson(mean, values), -(-mean).apply("expm1")
        if "zero" in rates:
            zero, empty = rates["zero"], values["empty"]
            loglik = loglik + (-zero).apply("log1p")
            loglik = loglik + (zero * empty * (-loglik * empty).apply("exp")).apply("log1p")
        return loglik - any_young.apply("log") if self.truncated else loglik

    def loglik(self, values: Values) -> Traced:
        return self._row_logliks(values) * values["freq"]

    def identified(self, values: Values) -> Sequence[Traced]:
        return [rate.apply("log") for rate in self._rates(values).values()]

    def unit_logliks(self, values: Values) -> dict[str, np.ndarray]:
        return {"X": self._row_logliks(values).value[0]}

    def unit_weights(self) -> dict[str, np.ndarray]:
        return {"X": self.rows.weight}

    def _host_rates(self, values: Values) -> tuple[Any, Any, Any]:
        """Return the ``(point, row)`` median number, its log's SD, and the chance of failure."""
        rates = {name: rate.value[0] for name, rate in self._rates(values).items()}
        return rates["f"] * self.broods, rates.get("sd", 0.0), rates.get("zero", 0.0)

    def moments(self, values: Values) -> dict[str, Moments]:
        median, sd, zero = self._host_rates(values)
        scale = 1 - zero
        if self.truncated:
            means = (median * np.exp(sd * node) for node in _NODES)
            scale = 1 / sum(-w * np.expm1(-m) for w, m in zip(_WEIGHTS, means, strict=True))
        mean = scale * median * np.exp(sd**2 / 2)
        variance = mean + scale * median**2 * np.exp(2 * sd**2) - mean**2
        young = values["young"].value[0]
        return {"X": Moments.of_counts(young, mean, variance, self.rows.weight)}

    def observed(self) -> tuple[Sequence[np.ndarray], Any]:
        return [self.young[0], self.broods, self.censored[0]], self.rows.weight

    def _uncensored(self, values: Values, n: int, rng: np.random.Generator) -> np.ndarray:
        """Return ``(sample, row)`` new numbers of young."""
        median, sd, zero = self._host_rates(values)
        shape = n, len(self.rows)
        young, wanted = np.zeros(shape, int), np.ones(shape, bool)
        while wanted.any():
            drawn = rng.poisson(median * np.exp(sd * rng.standard_normal(shape)))
            young[wanted] = np.where(rng.random(shape) >= zero, drawn, 0)[wanted]
            wanted = (young == 0) & self.truncated
        return young

    def draw(self, values: Values, n: int, rng: np.random.Generator) -> Self:
        """Return new samples, censored like the data.

        A censored row keeps its limit. If no other row reaches the lowest limit, it applies to all.
        """
        young, censored = self.young[0], self.censored[0]
        lowest = young[censored].min(initial=np.inf)
        limit = np.where(censored, young, lowest if (young[~censored] < lowest).all() else np.inf)
        drawn = self._uncensored(values, n, rng)
        return replace(self, young=np.minimum(drawn, limit), censored=drawn >= limit)

    def sample(self, k: int) -> Self:
        return replace(self, young=self.young[[k]], censored=self.censored[[k]])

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


@dataclass(frozen=True)
class Productivity(TableData):
    """Poisson numbers of young, whose mean depends only on the mother's stage and the year.

    Attributes
    ----------
    young
        ``(sample, row)``.
    stage, year
        Each row's positions among the ``n_stages`` of mothers and the years.
    """

    rows: TableRows
    table: FieldTable
    young: np.ndarray
    broods: np.ndarray
    stage: np.ndarray
    year: np.ndarray
    n_stages: int

    uses = ("f",)

    @classmethod
    def read(
        cls, table: FieldTable, rows: TableRows, years: np.ndarray, mothers: Sequence[int]
    ) -> Self:
        young, broods = table.numbers("young"), table.numbers("broods", default=1)
        cure = "There are young, so give their broods."
        table.refuse((broods == 0) & (young > 0), "broods", cure)
        if "censored" in table:
            cure = "The integrated model takes only whole broods. BroodSize takes censored ones."
            table.refuse(table.numbers("censored") > 0, "censored", cure)
        stage, year = table.position("stage", mothers), table.position("time", years)
        return cls(rows, table, young[None], broods, stage, year, len(mothers))

    @property
    def size(self) -> float:
        return float(self.table.freq @ self.broods)

    @property
    def _n_years(self) -> int:
        return int(self.rows.end[0]) + 1

    def _constants(self, young: np.ndarray) -> np.ndarray:
        return special.xlogy(young, self.broods) - special.gammaln(young + 1)

    def arrays(self) -> Mapping[str, np.ndarray]:
        """Return the rows' young, and the totals by stage and year, which the likelihood uses."""
        freq = self.table.freq
        arrays = {"young": by_row(self.young)}
        arrays["constant"] = (self._constants(self.young) @ freq)[None, :, None]
        for name, numbers in (("young", self.young), ("broods", self.broods[None])):
            totals = np.zeros((self.n_stages, self._n_years, len(numbers)))
            np.add.at(totals, (self.stage, self.year), (numbers * freq).T)
            arrays |= {f"{name} {k}": by_time(total.T) for k, total in enumerate(totals)}
        return arrays

    def loglik(self, values: Values) -> Traced:
        first, *others = (
            f.apply("log") * values[f"young {k}"] - f * values[f"broods {k}"]
            for k, f in enumerate(values["f"].values())
        )
        return sum_over_time(sum(others, first)) + values["constant"]

    def identified(self, values: Values) -> Sequence[Traced]:
        return [
            f.apply("log") * Traced(np, 1.0 * (values[f"broods {k}"].value > 0))
            for k, f in enumerate(values["f"].values())
        ]

    def _rates(self, values: Values) -> np.ndarray:
        """Return the ``(point, row)`` mean number of young in a brood."""
        by_stage = np.broadcast_arrays(*(on_host(f, self._n_years) for f in values["f"].values()))
        return np.array(by_stage)[self.stage, self.year].T

    def unit_logliks(self, values: Values) -> dict[str, np.ndarray]:
        young, rate = values["young"].value[0], self._rates(values)
        logliks = special.xlogy(young, rate) - rate * self.broods + self._constants(young)
        return {self.table.name: logliks}

    def unit_weights(self) -> dict[str, np.ndarray]:
        return {self.table.name: self.table.freq}

    def moments(self, values: Values) -> dict[str, Moments]:
        young, mean = values["young"].value[0], self._rates(values) * self.broods
        return {self.table.name: Moments.of_counts(young, mean, mean, self.table.freq)}

    def observed(self) -> tuple[Sequence[np.ndarray], Any]:
        return [self.young[0], self.broods, self.stage, self.year], self.table.freq

    def draw(self, values: Values, n: int, rng: np.random.Generator) -> Self:
        mean = self._rates(values) * self.broods
        return replace(self, young=rng.poisson(mean, (n, len(self.broods))))

    def sample(self, k: int) -> Self:
        return replace(self, young=self.young[[k]])

    def tables(self) -> dict[str, pd.DataFrame]:
        return {self.table.name: self.table.frame.assign(young=self.young[0])}

    def for_drawing(self) -> Self:
        each = self.table.repeated("broods")
        return replace(
            self,
            table=self.table.one_row_each(each),
            young=self.young[:, each],
            broods=self.broods[each],
            stage=self.stage[each],
            year=self.year[each],
        )
