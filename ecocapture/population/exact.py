"""The forward algorithm over every total up to a limit (Besbeas and Morgan 2019)."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import fft, special

from ecocapture.histories.limits import MOST_BY_ARGUMENT, check_limit
from ecocapture.hmm.autodiff import Traced
from ecocapture.hmm.backend import Array
from ecocapture.hmm.operations import at_interval_end, on_first_occasion
from ecocapture.hmm.stacks import reshaped
from ecocapture.hmm.wide import WideChain
from ecocapture.model.declaration import Values
from ecocapture.population.flows import Flows
from ecocapture.population.kalman import Kalman
from ecocapture.population.process import TOTAL, without_totals
from ecocapture.population.special import normal_density
from ecocapture.population.yearly_change import ROUNDING, YearlyChange


@dataclass(frozen=True)
class Exact(Kalman):
    """An exact likelihood whose hidden state is the total, from 0 to ``most``.

    The first total is Poisson. Goodness of fit compares each count with the Kalman filter's
    prediction of it. A latent total, being continuous, is the whole one plus a standard normal.
    """

    most: int = 0

    @property
    def width(self) -> int:
        # The filter and the counts' density keep about this many arrays over the totals.
        return 10 * (self.most + 1)

    @property
    def _n_roots(self) -> int:
        """The length of the transform.

        It is twice the totals, so that what would pass the limit is lost and does not wrap around.
        """
        added = sum(np.abs(series).max() for series in self.growth.arrays().values())
        return fft.next_fast_len(2 * (self.most + 1) + round(added), real=True)

    def arrays(self) -> Mapping[str, np.ndarray]:
        totals, n_roots = np.arange(self.most + 1.0), self._n_roots
        constants = {
            "totals": totals,
            "log totals!": special.gammaln(totals + 1),
            "angles": -2 * np.pi * np.arange(n_roots // 2 + 1) / n_roots,
        }
        return {**super().arrays(), **{name: x[None, None] for name, x in constants.items()}}

    def draw_counts(self, numbers: np.ndarray, values: Values, rng: np.random.Generator) -> Self:
        """Return new samples, with a higher limit if their populations need it."""
        most = max(self.most, int(1.25 * numbers.sum(axis=0).max()) + 30)
        check_most(most)
        return replace(super().draw_counts(numbers, values, rng), most=most)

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

    def _chain(self, values: Values) -> tuple[WideChain, Array]:
        """Return the chain over the totals, and the log of what was divided out of each count."""
        flows, totals = self.growth.flows(values), values["totals"]
        xp, n_years = totals.xp, self.counts.n_years
        logs = self.counts.density(totals + 1e-9, self.errors(values), values, True)
        if TOTAL in values:
            logs = logs + normal_density(values[TOTAL] - totals, 1.0)
        offset = xp.max(logs.value, axis=2, keepdims=True)
        evidence = _as_states((logs - Traced(xp, offset)).apply("exp"))
        mean = sum(self.start(values, flows)[0])
        first = np.exp(np.log(mean) * totals - mean - values["log totals!"]) + ROUNDING
        survival, births = (rates[0] for rates in self.by_stage(flows))
        rates = survival, births, sum(flows.arrivals.values()), sum(flows.known.values())
        zero = Traced(xp, totals.value[:, :, :1])
        step = YearlyChange(xp, values["angles"].value, self.most + 1, self._n_roots)
        initial = _as_states(first) * on_first_occasion(evidence)
        inputs = [_as_states(zero + rate) for rate in rates]
        return WideChain(n_years - 1, initial, step, inputs, at_interval_end(evidence)), offset

    def loglik(self, values: Values) -> Traced:
        chain, offset = self._chain(values)
        xp = chain.initial.xp
        return chain.loglik() + Traced(xp, xp.sum(offset, axis=0, keepdims=True))

    def unit_logliks(self, values: Values) -> dict[str, np.ndarray]:
        chain, offset = self._chain(without_totals(values))
        return self.counts.by_source((chain.logliks_by_occasion() + offset)[..., 0].T, None)

    def posteriors(self, values: Values, n_points: int) -> np.ndarray:
        """Return the ``(point, year, total)`` probabilities, given all the counts."""
        chances = self._chain(values)[0].smooth()[..., 0].swapaxes(0, 1)
        return np.broadcast_to(chances, (n_points, *chances.shape[1:]))

    def smoothed(self, values: Values, n_points: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the means and variances of the total alone, as one stage."""
        chances, totals = self.posteriors(values, n_points), np.arange(self.most + 1.0)
        mean = chances @ totals
        return mean[..., None], (chances @ totals**2 - mean**2)[..., None, None]


def check_most(most: int) -> None:
    """Refuse a limit on the total that would take too long to sum over."""
    cure = 'Lower max_total or, for a population this large, use process="normal".'
    check_limit(most, MOST_BY_ARGUMENT["max_total"], "totals to sum over", cure)


def _as_states(x: Traced) -> Traced:
    """Turn a ``(time, point, total)`` value into the kernel's shape, with a single row."""
    return reshaped(x, (*x.value.shape, 1))
