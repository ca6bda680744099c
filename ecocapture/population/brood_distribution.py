"""The distribution of the young in a brood: Poisson, log-normal, zero-inflated or truncated."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from ecocapture.hmm.autodiff import Traced
from ecocapture.hmm.operations import sum_over_time
from ecocapture.likelihood.tables.data import by_row
from ecocapture.model.declaration import Values

# Gauss-Hermite quadrature over a standard normal.
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(40)
_WEIGHTS /= _WEIGHTS.sum()


@dataclass(frozen=True)
class BroodDistribution:
    """A Poisson number of young, whose mean may vary between broods.

    Attributes
    ----------
    f, sd
        The median of that mean, and the standard deviation of its log.
    zero
        The chance that a brood fails outright.
    truncated
        Whether it is given that a brood has young.
    """

    f: Traced
    sd: Traced | None = None
    zero: Traced | None = None
    truncated: bool = False

    @staticmethod
    def arrays(young: np.ndarray, censored: np.ndarray) -> dict[str, np.ndarray]:
        """Return the constants that `log_probability` needs, for ``(sample, row)`` broods."""
        arrays = {
            "young": by_row(young),
            "log young!": by_row(special.gammaln(young + 1)),
            "empty": by_row(young == 0),
        }
        if censored.any():
            # The time axis holds each number k that a censored brood is known to exceed.
            k = np.arange(young[censored].max())[:, None, None]
            arrays |= {"k": k, "log k!": special.gammaln(k + 1), "exact": by_row(~censored)}
            arrays["exceeds k"] = censored & (k < young)
        return arrays

    def _nodes(self, sd: Traced) -> Iterator[tuple[Traced, float]]:
        """Yield the Poisson means over which the log-normal is averaged, with their weights."""
        for node, weight in zip(_NODES.tolist(), _WEIGHTS.tolist(), strict=True):
            yield self.f * (sd * node).apply("exp"), weight

    def _any_young(self) -> Traced:
        """Return the chance that the Poisson number is not 0."""
        if self.sd is None:
            return -(-self.f).apply("expm1")
        first, *others = ((-mean).apply("expm1") * weight for mean, weight in self._nodes(self.sd))
        return -sum(others, first)

    def log_probability(self, values: Values) -> Traced:
        """Return the log-probability of each row's number or, if it is censored, of no fewer."""
        if self.sd is None:
            loglik = _poisson(self.f, values)
        else:
            nodes = self._nodes(self.sd)
            first, *others = (_poisson(mean, values).apply("exp") * w for mean, w in nodes)
            loglik = sum(others, first).apply("log")
        if self.zero is not None:
            zero, empty = self.zero, values["empty"]
            loglik = loglik + (-zero).apply("log1p")
            loglik = loglik + (zero * empty * (-loglik * empty).apply("exp")).apply("log1p")
        return loglik - self._any_young().apply("log") if self.truncated else loglik

    def _factorial_moment(self, order: int) -> Traced:
        """Return the mean of Y for order 1, and that of Y (Y - 1) for order 2."""
        moment = self.f if order == 1 else self.f**order
        if self.sd is not None:
            moment = moment * (self.sd * self.sd * (order**2 / 2)).apply("exp")
        if self.zero is not None:
            moment = moment * (1 - self.zero)
        return moment / self._any_young() if self.truncated else moment

    def mean(self) -> Traced:
        """Return the mean number of young."""
        return self._factorial_moment(1)

    def variance(self) -> Traced:
        """Return the variance of the number of young."""
        mean = self.mean()
        return self._factorial_moment(2) + mean - mean * mean

    def draw(self, shape: tuple[int, int], rng: np.random.Generator) -> np.ndarray:
        """Return ``(sample, row)`` numbers of young, none of them censored. Runs on the host."""
        rates: list[Any] = [0.0 if x is None else x.value[0] for x in (self.f, self.sd, self.zero)]
        median, sd, zero = rates
        young, wanted = np.zeros(shape, int), np.ones(shape, bool)
        while wanted.any():
            drawn = rng.poisson(median * np.exp(sd * rng.standard_normal(shape)))
            young[wanted] = np.where(rng.random(shape) >= zero, drawn, 0)[wanted]
            wanted = (young == 0) & self.truncated
        return young


def _poisson(mean: Traced, values: Values) -> Traced:
    """Return `BroodDistribution.log_probability` for a plain Poisson distribution."""
    log_mean = mean.apply("log")
    exact = log_mean * values["young"] - mean - values["log young!"]
    if "k" not in values:
        return exact
    each = (log_mean * values["k"] - mean - values["log k!"]).apply("exp")
    fewer = sum_over_time(each * values["exceeds k"])
    return exact * values["exact"] + (1 + 1e-15 - fewer).apply("log")
