"""The Kalman filter, with the demographic variances matched (Besbeas et al. 2002)."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np

from ecocapture.hmm.autodiff import Traced, value_of
from ecocapture.hmm.operations import sum_over_time
from ecocapture.likelihood.tables.data import Moments
from ecocapture.model.declaration import Values
from ecocapture.population.flows import Flows
from ecocapture.population.process import (
    TOTAL,
    Process,
    in_year,
    positive,
    shortfall,
    without_totals,
)
from ecocapture.population.special import normal_density

Matrix = dict[tuple[int, int], Any]


class _Prediction(NamedTuple):
    """An observation, with its mean and variance given all those before it."""

    observed: Traced
    mean: Traced
    variance: Traced

    @property
    def loglik(self) -> Traced:
        return normal_density(self.observed - self.mean, self.variance)


@dataclass(frozen=True)
class _State:
    """A normal distribution of the numbers in each stage."""

    mean: list[Traced]
    covariance: Matrix

    def predict(self, flows: Flows) -> "_State":
        """Return the distribution a year later."""
        stages, matrix = range(flows.n_stages), flows.matrix
        squares = {j: self.mean[j] ** 2 + self.covariance[j, j] for j in flows.spread}
        noise = flows.covariance([positive(x) for x in self.mean], [squares.get(j) for j in stages])
        half = {
            (i, k): sum(cell * self.covariance[i, m] for (m, to), cell in matrix.items() if to == k)
            for i in stages
            for k in stages
        }
        covariance = {}
        for j, k in noise:
            carried = (cell * half[i, k] for (i, to), cell in matrix.items() if to == j)
            covariance[j, k] = covariance[k, j] = sum(carried, noise[j, k])
        return _State(flows.mean(self.mean), covariance)

    def update(
        self, observed: Traced, expected: Traced, slopes: list[Any], noise: Any
    ) -> tuple["_State", _Prediction]:
        """Return the distribution given an observation that is linear in the numbers."""
        stages = range(len(slopes))
        shared = [sum(slopes[k] * self.covariance[j, k] for k in stages) for j in stages]
        variance = sum((slope * x for slope, x in zip(slopes, shared, strict=True)), noise)
        gains, residual = [x / variance for x in shared], observed - expected
        covariance = {}
        for j, k in ((j, k) for j in stages for k in stages if j <= k):
            covariance[j, k] = covariance[k, j] = self.covariance[j, k] - gains[j] * shared[k]
        mean = [x + gain * residual for x, gain in zip(self.mean, gains, strict=True)]
        return _State(mean, covariance), _Prediction(observed, expected, variance)


class _Year(NamedTuple):
    """The flows into a year, its numbers before and after its data, and those data by column."""

    flows: Flows
    predicted: _State
    filtered: _State
    predictions: dict[str, _Prediction]


@dataclass(frozen=True)
class Kalman(Process):
    """Each observation enters by its mean and variance at the predicted numbers."""

    # False where the filter stands in for a sampler, whose first numbers are drawn themselves.
    widens_start: bool = field(default=True, kw_only=True)

    def _first_state(self, values: Values, flows: Flows) -> _State:
        means, step = self.first_covariance(values, flows, self.widens_start)
        return _State(means, step | {(k, j): cell for (j, k), cell in step.items()})

    def _filter(self, values: Values) -> Iterator[_Year]:
        flows, errors, counts = self.growth.flows(values), self.errors(values), self.counts
        state, arriving = self._first_state(values, flows), flows
        for t in range(counts.n_years):
            if t:
                arriving = flows.map(partial(in_year, t=t - 1))
                state = state.predict(arriving)
            if TOTAL in values:
                extra = shortfall(sum(state.covariance.values())) / self.n_stages
                lifted = {(j, j): state.covariance[j, j] + extra for j in range(self.n_stages)}
                state = _State(state.mean, state.covariance | lifted)
            predicted, predictions = state, {}
            if TOTAL in values:
                total = sum(state.mean[1:], state.mean[0])
                state, predictions[TOTAL] = state.update(
                    in_year(values[TOTAL], t), total, [1] * self.n_stages, 0 * total
                )
            elif counts.counted[t]:
                total = sum(state.mean[1:], state.mean[0])
                now = {name: in_year(error, t) for name, error in errors.items()}
                factor, noise = counts.moments(positive(total), now)
                state, predictions["count"] = state.update(
                    in_year(values["count"], t), total * factor, [factor] * self.n_stages, noise
                )
            if counts.aged[t]:
                sizes, n = [positive(x) for x in state.mean], float(counts.classified[t])
                total = sum(sizes[1:], sizes[0])
                share, young = self.young_share(sizes), self.growth.young
                slopes = [(float(j in young) - share) * n / total for j in range(self.n_stages)]
                state, predictions["young"] = state.update(
                    in_year(values["young"], t), share * n, slopes, share * (1 - share) * n
                )
            yield _Year(arriving, predicted, state, predictions)

    def loglik(self, values: Values) -> Traced:
        first, *others = (p.loglik for y in self._filter(values) for p in y.predictions.values())
        if TOTAL in values:
            total = values[TOTAL] if self.counts.error == "normal" else positive(values[TOTAL])
            others.append(sum_over_time(self.counts.density(total, self.errors(values), values)))
        return sum(others, first)

    def _by_source(
        self, years: list[_Year], part: Callable[[_Prediction], Traced]
    ) -> dict[str, np.ndarray]:
        """Return a part of the predictions as ``(point, row)`` arrays, with 0 for no data."""
        columns = []
        for name in ("count", "young"):
            each = (y.predictions.get(name) for y in years)
            cells = (np.ravel(part(found).value if found else 0.0) for found in each)
            columns.append(np.column_stack(np.broadcast_arrays(*cells)))
        return self.counts.by_source(*columns)

    def unit_logliks(self, values: Values) -> dict[str, np.ndarray]:
        return self._by_source(list(self._filter(without_totals(values))), lambda x: x.loglik)

    def moments(self, values: Values) -> dict[str, Moments]:
        """Each count's mean and variance, given the counts before it."""
        years = list(self._filter(without_totals(values)))
        parts = [self._by_source(years, itemgetter(k)) for k in range(3)]
        return {source: Moments(*(part[source] for part in parts)) for source in parts[0]}

    def smoothed(self, values: Values, n_points: int) -> tuple[np.ndarray, np.ndarray]:
        """By the Rauch-Tung-Striebel smoother."""
        stages = range(self.n_stages)

        def vector(cells: list[Any]) -> np.ndarray:
            return np.column_stack([np.ravel(value_of(x)) * np.ones(n_points) for x in cells])

        def square(cells: Matrix) -> np.ndarray:
            return np.stack([vector([cells.get((j, k), 0) for k in stages]) for j in stages], 1)

        years = list(self._filter(values))
        means = [vector(year.filtered.mean) for year in years]
        spreads = [square(year.filtered.covariance) for year in years]
        for t in reversed(range(len(years) - 1)):
            flows, predicted = years[t + 1].flows, years[t + 1].predicted
            expected = square(predicted.covariance)
            gain = spreads[t] @ square(flows.matrix) @ np.linalg.pinv(np.nan_to_num(expected))
            means[t] = means[t] + np.vecdot(gain, (means[t + 1] - vector(predicted.mean))[:, None])
            spreads[t] = spreads[t] + gain @ (spreads[t + 1] - expected) @ gain.mT
        return np.stack(means, 1), np.stack(spreads, 1)
