"""Counts of a population, and their errors."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import special

from ecocapture.design.kinds import Positive, Probability
from ecocapture.histories.messages import check_choice
from ecocapture.hmm.autodiff import Traced
from ecocapture.hmm.backend import Array
from ecocapture.likelihood.tables.data import by_time
from ecocapture.model.declaration import Values
from ecocapture.population.field_table import FieldTable
from ecocapture.population.special import log_rising, normal_density

# The parameters of each kind of error.
ERRORS = {
    "normal": ("count_sd",),
    "lognormal": ("count_sd",),
    "poisson": (),
    "negative_binomial": ("count_dispersion",),
    "binomial": ("count_p",),
    "beta_binomial": ("count_p", "count_dispersion"),
}
USUAL_COUNT_P = 0.7


def unused_by_error(error: str, names: Sequence[str]) -> dict[str, str]:
    """Return those of the parameters ``names`` that this kind of error lacks, with the reason."""
    return {name: f'with count_error="{error}"' for name in names if name not in ERRORS[error]}


@dataclass(frozen=True)
class Counts:
    """Yearly totals, and the young among the animals classified by age.

    Attributes
    ----------
    given
        For the column "count" and for "young": its table, and the position of each row's year.
    total, young
        Each ``(sample, year)``. They matter only in the years that are `counted` and `aged`.
    counted, classified
        By year: whether there was a count, and the number classified.
    numbers
        For samples that were drawn, the ``(stage, sample, year)`` true numbers.
    """

    error: str
    given: Mapping[str, tuple[FieldTable, np.ndarray]]
    total: np.ndarray
    young: np.ndarray
    counted: np.ndarray
    classified: np.ndarray
    numbers: np.ndarray | None = None

    @classmethod
    def read(
        cls, error: str, years: np.ndarray, counts: FieldTable | None, ages: FieldTable | None
    ) -> Self:
        check_choice("count_error", error, ERRORS)
        total, young, classified = np.full((3, len(years)), np.nan)
        given = {}
        if counts is not None:
            least, whole = -np.inf if error == "normal" else 0, "normal" not in error
            values = counts.numbers("count", least, whole, missing=True)
            if error == "lognormal":
                cure = "A log-normal count is never 0. Use another count_error."
                counts.refuse(values == 0, "count", cure)
            # Normal errors can make a count negative, but hardly ever a whole number too.
            if len(codes := values[(values < 0) & (values % 1 == 0)]):
                warnings.warn(
                    f"{counts.name} has a count of {codes[0]:g}, which is used as it is. If that "
                    "is a code for a missing count, leave the cell empty.",
                    stacklevel=2,
                )
            total = counts.by_year(values, years)
            given["count"] = counts, counts.position("time", years)
        if ages is not None:
            n_young, n_classified = ages.numbers("young"), ages.numbers("classified")
            cure = "It cannot be more than the number classified."
            ages.refuse(n_young > n_classified, "young", cure)
            young, classified = ages.by_year(n_young, years), ages.by_year(n_classified, years)
            given["young"] = ages, ages.position("time", years)
        young, classified = np.nan_to_num([young, classified])
        return cls(error, given, total[None], young[None], np.isfinite(total), classified)

    @property
    def n_years(self) -> int:
        return len(self.counted)

    @property
    def aged(self) -> np.ndarray:
        """For each year, whether any animals were classified."""
        return self.classified > 0

    @property
    def size(self) -> int:
        return int(self.counted.sum() + self.aged.sum())

    @property
    def first(self) -> float:
        """A guess at the first year's number."""
        seen = self.total[0, self.counted]
        guess = max(seen[0] if len(seen) else 100, 1)
        return guess / USUAL_COUNT_P if "count_p" in ERRORS[self.error] else guess

    def kinds(self) -> dict[str, Probability]:
        """Return the parameters of the error."""
        steps = np.diff(self.total[0, self.counted])
        sd = max(np.abs(steps).mean() if len(steps) else 0, 0.05 * self.first)
        share = Probability if self.error == "beta_binomial" else Positive
        kinds = {
            "count_sd": Positive(over="entries", start=sd if self.error == "normal" else 0.15),
            "count_dispersion": share(over="entries", start=0.02),
            "count_p": Probability(over="entries", start=USUAL_COUNT_P),
        }
        return {name: kinds[name] for name in ERRORS[self.error]}

    def arrays(self) -> dict[str, np.ndarray]:
        """Return the constants that the densities need. A year without a count has a 1."""
        count, young, n = np.where(self.counted, self.total, 1), self.young, self.classified
        series = {
            "count": count,
            "log count!": special.gammaln(np.abs(count) + 1),
            "counted": self.counted,
            "young": young,
            "classified": n,
            "log ways": -np.log1p(n) - special.betaln(young + 1, n - young + 1),
        }
        return {name: by_time(values) for name, values in series.items()}

    def by_source(self, of_count: Any, of_young: Any) -> dict[str, np.ndarray]:
        """Return ``(..., year)`` arrays for the two columns as ``(..., row)`` arrays by table."""
        series = {"count": of_count, "young": of_young}
        return {table.name: series[column][..., at] for column, (table, at) in self.given.items()}

    def tables(self) -> dict[str, pd.DataFrame]:
        """Return the first sample's tables. Drawn counts have the true total, ``N``."""
        tables = {}
        for column, (table, year) in self.given.items():
            series = self.total if column == "count" else self.young
            values = pd.Series(series[0, year], table.frame.index)
            frame = table.frame.assign(**{column: values.where(table.frame[column].notna())})
            if column == "count" and self.numbers is not None:
                frame = frame.assign(N=self.numbers[:, 0, year].sum(axis=0))
            tables[table.name] = frame
        return tables

    def moments(self, n: Any, errors: Mapping[str, Any]) -> tuple[Any, Any]:
        """Return the mean of a count for each of ``n`` animals, and the count's variance."""
        if self.error == "normal":
            return 1, errors["count_sd"] * errors["count_sd"]
        if self.error == "lognormal":
            spread = np.exp(errors["count_sd"] * errors["count_sd"])
            return spread**0.5, n * n * spread * (spread - 1)
        extra = errors.get("count_dispersion", 0)
        if "count_p" in errors:
            p = errors["count_p"]
            return p, n * p * (1 - p) * (1 + (n - 1) * extra)
        return 1, n * (1 + n * extra)

    def density(
        self, n: Traced, errors: Mapping[str, Any], values: Values, whole: bool = False
    ) -> Traced:
        """Return each count's log-density. Unless ``n`` is ``whole``, a binomial is made normal."""
        y, log_factorial = values["count"], values["log count!"]
        if self.error == "lognormal":
            log_y = y.apply("log")
            density = normal_density(n.apply("log") - log_y, errors["count_sd"] ** 2) - log_y
        elif self.error == "poisson":
            density = n.apply("log") * y - n - log_factorial
        elif self.error == "negative_binomial":
            size = 1 / errors["count_dispersion"]
            density = (n / size).apply("log") * y - (n / size).apply("log1p") * (size + y)
            density = density + log_rising(size, y) - log_factorial
        elif whole and "count_p" in errors:
            density = _binomial(n.value, values, errors["count_p"], errors.get("count_dispersion"))
        else:
            factor, variance = self.moments(n, errors)
            density = normal_density(n * factor - y, variance)
        return density * values["counted"]

    def age_density(self, share: Traced, values: Values) -> Traced:
        """Return the binomial log-probability of each year's young."""
        young, older = values["young"], values["classified"] - values["young"]
        return share.apply("log") * young + (-share).apply("log1p") * older + values["log ways"]

    def draw(
        self,
        numbers: np.ndarray,
        young_classes: Sequence[int],
        errors: Mapping[str, np.ndarray],
        rng: np.random.Generator,
    ) -> Self:
        """Return new counts of ``(stage, sample, year)`` numbers."""
        n = numbers.sum(axis=0)
        total: np.ndarray
        if self.error == "normal":
            total = rng.normal(n, errors["count_sd"])
        elif self.error == "lognormal":
            total = n * rng.lognormal(0, errors["count_sd"])
        elif self.error == "poisson":
            total = rng.poisson(n)
        elif self.error == "negative_binomial":
            dispersion = errors["count_dispersion"]
            total = rng.poisson(n * rng.gamma(1 / dispersion, dispersion))
        else:
            p = errors["count_p"]
            if self.error == "beta_binomial":
                size = 1 / errors["count_dispersion"] - 1
                p = rng.beta(p * size, (1 - p) * size)
            total = rng.binomial(np.rint(n).astype(int), p)
        share = numbers[list(young_classes)].sum(axis=0) / np.where(n != 0, n, 1)
        young = rng.binomial(self.classified.astype(int), share)
        return replace(self, total=total, young=young, numbers=numbers)

    def sample(self, k: int) -> Self:
        """Return one of the samples."""
        numbers = None if self.numbers is None else self.numbers[:, [k]]
        return replace(self, total=self.total[[k]], young=self.young[[k]], numbers=numbers)


def _binomial(n: Array, values: Values, p: Traced, dispersion: Traced | None) -> Traced:
    """Return the binomial or beta-binomial log-probability of each count among 0, 1, 2, ..."""
    xp, y, log_factorials = p.xp, values["count"], values["log totals!"].value
    missed = Traced(xp, xp.where(n > y.value, n - y.value, 0.0))
    index = xp.reshape(xp.astype(missed.value, xp.int64), (-1,))
    of_missed = xp.reshape(xp.take(log_factorials[0, 0, :], index, axis=0), missed.value.shape)
    log_ways = log_factorials - values["log count!"].value - of_missed
    ways = Traced(xp, xp.where(n + 1e-6 >= y.value, log_ways, -1e4))
    if dispersion is None:
        return p.apply("log") * y + (-p).apply("log1p") * missed + ways
    size = 1 / dispersion - 1
    a, b = p * size, (1 - p) * size
    return log_rising(a, y) + log_rising(b, missed) - log_rising(size, y + missed) + ways
