"""The forward algorithm over every total up to a limit (Besbeas and Morgan 2019)."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import fft, special

from ecocapture.histories.limits import MOST_BY_ARGUMENT, check_limit
from ecocapture.hmm.autodiff import Node, Traced, sum_like, value_of
from ecocapture.hmm.operations import sum_over_rows
from ecocapture.model.declaration import Values
from ecocapture.population.flows import Flows
from ecocapture.population.kalman import Kalman
from ecocapture.population.process import in_year

# The transform leaves rounding errors of about this size, of either sign, in every probability.
_ROUNDING = 1e-15
_constant = partial(Traced, np)


@dataclass(frozen=True)
class Exact(Kalman):
    """An exact likelihood whose hidden state is the total, from 0 to ``most``.

    The first total is Poisson. Goodness of fit compares each count with the Kalman filter's
    prediction of it.
    """

    most: int = 0

    needs_host = True

    @property
    def width(self) -> int:
        # A step keeps a matrix over the totals. Allowing for a tenth of it holds a batch to 200 MB.
        return max(self.most**2 // 10, 1)

    def draw(self, values: Values, n: int, rng: np.random.Generator) -> Self:
        """Return new samples, with a higher limit if their populations need it."""
        drawn = super().draw(values, n, rng)
        assert drawn.counts.numbers is not None
        most = max(self.most, int(1.25 * drawn.counts.numbers.sum(axis=0).max()) + 30)
        check_most(most)
        return replace(drawn, most=most)

    def simulate(self, values: Values, rng: np.random.Generator) -> dict[str, pd.DataFrame]:
        return self.by_method(Kalman).simulate(values, rng)

    def expected(self, values: Values) -> Any:
        """Expected counts are not whole, so the Kalman filter takes them."""
        return self.by_method(Kalman).expected(values)

    def by_stage(self, flows: Flows) -> list[list[Any]]:
        """Return each stage's chance of surviving, and its mean number of young."""
        return [
            [sum(c for (i, _), c in cells.items() if i == stage) for stage in range(self.n_stages)]
            for cells in (flows.moves, flows.births)
        ]

    def _forward(self, values: Values, marks: list[Traced] | None = None) -> Iterator[Traced]:
        """Yield each year's log-likelihood, given the years before.

        ``marks`` multiply each year's evidence, so that their gradients are the posteriors.
        """
        flows, totals = self.growth.flows(values), np.arange(self.most + 1.0)[None, None]
        survival, births = (rates[0] for rates in self.by_stage(flows))
        logs = self.counts.density(_constant(totals + 1e-9), self.errors(values), values, True)
        offset = _constant(logs.value.max(axis=2, keepdims=True))
        evidence = (logs - offset).apply("exp")
        mean = sum(self.start(values, flows)[0])
        log_factorials = _constant(special.gammaln(totals + 1))
        chances = np.exp(np.log(mean) * _constant(totals) - mean - log_factorials)
        for t in range(self.counts.n_years):
            if t:
                rates = (survival, births, sum(flows.arrivals.values()))
                added = np.ravel(value_of(in_year(sum(flows.known.values()), t - 1)))[0]
                chances = _step(chances, [in_year(rate, t - 1) for rate in rates], round(added))
            joint = (chances + _ROUNDING) * in_year(evidence, t) * (marks[t] if marks else 1)
            total = sum_over_rows(joint)
            chances = joint / total
            yield total.apply("log") + in_year(offset, t)

    def loglik(self, values: Values, marks: list[Traced] | None = None) -> Traced:
        first, *others = self._forward(values, marks)
        return sum(others, first)

    def unit_logliks(self, values: Values) -> dict[str, np.ndarray]:
        years = np.broadcast_arrays(*(year.value.ravel() for year in self._forward(values)))
        return self.counts.by_source(np.column_stack(years), None)

    def posteriors(self, values: Values, n_points: int) -> np.ndarray:
        """Return the ``(point, year, total)`` probabilities, given all the counts."""
        tape, shape = list[Node](), (1, n_points, self.most + 1)
        marks = [Traced(np, np.ones(shape), Node(tape)) for _ in range(self.counts.n_years)]
        self.loglik(values, marks).backward(np.ones((1, n_points, 1)))
        return np.concatenate([mark.gradient for mark in marks]).swapaxes(0, 1)

    def smoothed(self, values: Values, n_points: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the means and variances of the total alone, as one stage."""
        chances, totals = self.posteriors(values, n_points), np.arange(self.most + 1.0)
        mean = chances @ totals
        return mean[..., None], (chances @ totals**2 - mean**2)[..., None, None]


def check_most(most: int) -> None:
    """Refuse a limit on the total that would take too long to sum over."""
    cure = 'Lower max_total or, for a population this large, use process="normal".'
    check_limit(most, MOST_BY_ARGUMENT["max_total"], "totals to sum over", cure)


def _step(chances: Traced, rates: list[Any], added: int) -> Traced:
    """Return next year's ``(1, point, total)`` probabilities, from this year's.

    The total is binomial survivors plus Poisson young and immigrants. Its generating function is
    taken at the roots of unity. There are twice as many as totals, so that what would pass the
    limit is lost and does not wrap around.
    """
    n = chances.value.shape[2]
    length, totals = fft.next_fast_len(2 * n + abs(added), real=True), np.arange(n)
    z = np.exp(-2j * np.pi * np.arange(length // 2 + 1) / length)
    survival, births, arrivals = (np.atleast_3d(value_of(rate))[0] for rate in rates)
    young = np.exp(births * (z - 1))
    each, outside = (1 + survival * (z - 1)) * young, np.exp(arrivals * (z - 1)) * z**added
    powers = np.ones((len(each), n, len(z)), complex)
    np.cumprod(np.broadcast_to(each[:, None], powers[:, 1:].shape), axis=1, out=powers[:, 1:])
    before = chances.value[0][:, None]

    def back(spectrum: np.ndarray) -> np.ndarray:
        return fft.irfft(spectrum * outside, length)[None, :, :n]

    whole = (before @ powers)[:, 0]
    slope = ((before * totals)[..., 1:] @ powers[:, :-1])[:, 0] * (z - 1)

    def to_rate(spectrum: np.ndarray, rate: Any) -> Any:
        change = back(spectrum)
        return lambda g: sum_like(np, g * change, np.shape(value_of(rate)))

    def to_chances(g: np.ndarray) -> np.ndarray:
        twice = np.where((np.arange(len(z)) == 0) | (2 * np.arange(len(z)) == length), 1, 2)
        weights = fft.rfft(g[0], length).conj() * outside * twice / length
        return sum_like(
            np, (powers @ weights[..., None]).real.transpose(2, 0, 1), chances.value.shape
        )

    spectra = slope * young, slope * each, whole * (z - 1)
    rules = [(rate, to_rate(spectrum, rate)) for rate, spectrum in zip(rates, spectra, strict=True)]
    return chances.derive(np.maximum(back(whole), 0), (chances, to_chances), *rules)
