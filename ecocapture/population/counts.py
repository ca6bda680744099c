"""Counts of a population, and their errors."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from ecocapture.design.kinds import Positive, Probability
from ecocapture.histories.messages import check_choice
from ecocapture.hmm.autodiff import Traced
from ecocapture.likelihood.extension import data
from ecocapture.population.field_table import FieldTable, over_time
from ecocapture.population.special import log_gamma, normal_density

ERRORS = {
    "normal": ("count_sd",),
    "lognormal": ("count_sd",),
    "poisson": (),
    "negative_binomial": ("count_dispersion",),
    "binomial": ("count_p",),
    "beta_binomial": ("count_p", "count_dispersion"),
}


def unused_by_error(error: str, names: Sequence[str]) -> dict[str, str]:
    """Return those of the parameters ``names`` that this kind of error lacks, with the reason."""
    return {name: f'with count_error="{error}"' for name in names if name not in ERRORS[error]}


@dataclass(frozen=True)
class Counts:
    """By year, with NaN for none: the ``total``, and the ``young`` among those ``classified``."""

    error: str
    total: np.ndarray
    young: np.ndarray
    classified: np.ndarray

    @classmethod
    def read(
        cls, error: str, years: np.ndarray, counts: FieldTable | None, ages: FieldTable | None
    ) -> "Counts":
        check_choice("count_error", error, ERRORS)
        total, young, classified = np.full((3, len(years)), np.nan)
        if counts is not None:
            least, whole = -np.inf if error == "normal" else 0, "normal" not in error
            values = counts.numbers("count", least, whole, missing=True)
            cure = "A log-normal count is never 0. Use another count_error."
            counts.refuse((values == 0) & (error == "lognormal"), "count", cure)
            total = counts.by_year(values, years)
        if ages is not None:
            some, all_ = ages.numbers("young"), ages.numbers("classified")
            ages.refuse(some > all_, "young", "It cannot be more than the number classified.")
            young, classified = (
                ages.by_year(np.where(all_ > 0, x, np.nan), years) for x in (some, all_)
            )
        return cls(error, total, young, classified)

    @property
    def size(self) -> int:
        return int(np.isfinite(self.total).sum() + np.isfinite(self.young).sum())

    @property
    def first(self) -> float:
        """A guess at the first year's number."""
        seen = self.total[np.isfinite(self.total)]
        return max(seen[0] if len(seen) else 100, 1) / (
            0.7 if "count_p" in ERRORS[self.error] else 1
        )

    def kinds(self) -> dict[str, Probability]:
        steps = np.diff(self.total[np.isfinite(self.total)])
        sd = max(np.abs(steps).mean() if len(steps) else 0, 0.05 * self.first)
        share = Probability if self.error == "beta_binomial" else Positive
        kinds = {
            "count_sd": Positive(over="entries", start=sd if self.error == "normal" else 0.15),
            "count_dispersion": share(over="entries", start=0.02),
            "count_p": Probability(over="entries", start=0.7),
        }
        return {name: kinds[name] for name in ERRORS[self.error]}

    def moments(self, n: Any, at: Mapping[str, Any]) -> tuple[Any, Any]:
        """The mean of a count for each animal, and its variance."""
        if self.error == "normal":
            return 1, at["count_sd"] * at["count_sd"]
        if self.error == "lognormal":
            spread = np.exp(at["count_sd"] * at["count_sd"])
            return spread**0.5, n * n * spread * (spread - 1)
        extra = at.get("count_dispersion", 0)
        if "count_p" in at:
            return (p := at["count_p"]), n * p * (1 - p) * (1 + (n - 1) * extra)
        return 1, n * (1 + n * extra)

    def density(self, n: Traced, at: Mapping[str, Any], whole: bool = False) -> Traced:
        """By year. A number that is not ``whole`` takes the binomials by their moments."""
        y, seen = over_time(np.nan_to_num(self.total, nan=1)), over_time(np.isfinite(self.total))
        factorial = data(special.gammaln(np.abs(y) + 1))
        if self.error == "lognormal":
            found = normal_density(n.apply("log") - data(np.log(y)), at["count_sd"] ** 2)
            found = found - data(np.log(y))
        elif self.error == "poisson":
            found = n.apply("log") * data(y) - n - factorial
        elif self.error == "negative_binomial":
            size = 1 / at["count_dispersion"]
            found = (n / size).apply("log") * data(y) - (n / size).apply("log1p") * (size + data(y))
            found = found + log_gamma(size + data(y)) - log_gamma(size) - factorial
        elif whole and "count_p" in at:
            found = _binomial(n.value, y, at["count_p"], at.get("count_dispersion"))
        else:
            factor, variance = self.moments(n, at)
            found = normal_density(n * factor - data(y), variance)
        return found * data(seen)

    def age_density(self, share: Traced) -> Traced:
        young, classified = (over_time(np.nan_to_num(x)) for x in (self.young, self.classified))
        ways = -np.log1p(classified) - special.betaln(young + 1, classified - young + 1)
        found = share.apply("log") * data(young) + (-share).apply("log1p") * data(
            classified - young
        )
        return found + data(ways)

    def draw(
        self, numbers: np.ndarray, at: Mapping[str, np.ndarray], rng: np.random.Generator
    ) -> Sequence[np.ndarray]:
        """From ``(stage, year)`` numbers: each year's count, and young among those classified."""
        n = numbers.sum(axis=0)
        total: np.ndarray
        if self.error == "normal":
            total = rng.normal(n, at["count_sd"])
        elif self.error == "lognormal":
            total = n * rng.lognormal(0, at["count_sd"])
        elif self.error == "poisson":
            total = rng.poisson(n)
        elif self.error == "negative_binomial":
            total = rng.poisson(n * rng.gamma(1 / at["count_dispersion"], at["count_dispersion"]))
        else:
            p = at["count_p"]
            if self.error == "beta_binomial":
                size = 1 / at["count_dispersion"] - 1
                p = rng.beta(p * size, (1 - p) * size)
            total = rng.binomial(n, p)
        classified = np.nan_to_num(self.classified).astype(int)
        return total, rng.binomial(classified, numbers[0] / np.maximum(n, 1))


def _binomial(n: np.ndarray, y: np.ndarray, p: Traced, dispersion: Traced | None) -> Traced:
    missed = np.maximum(n - y, 0)
    ways = np.where(n + 1e-6 >= y, -np.log1p(n) - special.betaln(y + 1, missed + 1), -1e4)
    if dispersion is None:
        return p.apply("log") * data(y) + (-p).apply("log1p") * data(missed) + data(ways)
    size = 1 / dispersion - 1
    a, b = p * size, (1 - p) * size
    found = (
        log_gamma(a + data(y)) + log_gamma(b + data(missed)) - log_gamma(size + data(y + missed))
    )
    return found - log_gamma(a) - log_gamma(b) + log_gamma(size) + data(ways)
