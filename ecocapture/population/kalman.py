"""The Kalman filter, with the demographic variances matched (Besbeas et al. 2002)."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ecocapture.hmm.autodiff import Traced, value_of
from ecocapture.model.declaration import Values
from ecocapture.population.flows import Flows
from ecocapture.population.process import Process, at, positive
from ecocapture.population.special import normal_density

Matrix = dict[tuple[int, int], Any]


@dataclass(frozen=True)
class _Belief:
    mean: list[Traced]
    covariance: Matrix

    def predict(self, flows: Flows) -> "_Belief":
        stages, matrix = range(flows.n_stages), flows.matrix
        squares = {j: self.mean[j] ** 2 + self.covariance[j, j] for j in flows.spread}
        noise = flows.covariance([positive(x) for x in self.mean], [squares.get(j) for j in stages])
        half = {
            (i, k): sum(cell * self.covariance[i, m] for (m, to), cell in matrix.items() if to == k)
            for i in stages
            for k in stages
        }
        found = {}
        for j, k in noise:
            carried = (cell * half[i, k] for (i, to), cell in matrix.items() if to == j)
            found[j, k] = found[k, j] = sum(carried, noise[j, k])
        return _Belief(flows.mean(self.mean), found)

    def observe(self, residual: Traced, slopes: list[Any], noise: Any) -> tuple["_Belief", Traced]:
        stages = range(len(slopes))
        shared = [sum(slopes[k] * self.covariance[j, k] for k in stages) for j in stages]
        variance = sum((slope * x for slope, x in zip(slopes, shared, strict=True)), noise)
        gains = [x / variance for x in shared]
        found = {}
        for j, k in ((j, k) for j in stages for k in stages if j <= k):
            found[j, k] = found[k, j] = self.covariance[j, k] - gains[j] * shared[k]
        mean = [x + gain * residual for x, gain in zip(self.mean, gains, strict=True)]
        return _Belief(mean, found), normal_density(residual, variance)


@dataclass(frozen=True)
class Kalman(Process):
    """Each observation enters by its mean and variance at the predicted numbers."""

    def _filter(self, values: Values) -> Iterator[tuple[Flows, _Belief, _Belief, list[Traced]]]:
        """By year: the flows into it, the belief before and after its data, and their terms."""
        flows, errors, counts = self.flows(values), self.errors(values), self.counts
        means, variances = self.start(values, flows)
        stages, here = range(self.n_stages), flows
        belief = _Belief(means, {(j, k): variances[j] * (j == k) for j in stages for k in stages})
        if not isinstance(self.initial, Mapping):
            # With no doubt here, an estimated start could match the first count exactly, and the
            # likelihood would grow without limit as the counts' error shrank.
            step = flows.map(partial(at, t=0)).covariance(means, [x * x for x in means])
            belief = _Belief(means, step | {(k, j): cell for (j, k), cell in step.items()})
        for t in range(len(counts.total)):
            if t:
                belief = belief.predict(here := flows.map(partial(at, t=t - 1)))
            predicted, terms = belief, []
            if np.isfinite(counts.total[t]):
                total = sum(belief.mean[1:], belief.mean[0])
                factor, noise = counts.moments(
                    positive(total), {k: at(v, t) for k, v in errors.items()}
                )
                residual = float(counts.total[t]) - total * factor
                belief, term = belief.observe(residual, [factor] * self.n_stages, noise)
                terms.append(term)
            if np.isfinite(counts.young[t]):
                sizes, n = [positive(x) for x in belief.mean], float(counts.classified[t])
                share = sizes[0] / (total := sum(sizes[1:], sizes[0]))
                slopes = [(float(j == 0) - share) * n / total for j in stages]
                residual = float(counts.young[t]) - share * n
                belief, term = belief.observe(residual, slopes, share * (1 - share) * n)
                terms.append(term)
            yield here, predicted, belief, terms

    def loglik(self, values: Values) -> Traced:
        first, *others = (term for *_, terms in self._filter(values) for term in terms)
        return sum(others, first)

    def smoothed(self, values: Values, n_points: int) -> tuple[np.ndarray, np.ndarray]:
        """The Rauch-Tung-Striebel pass."""
        stages = range(self.n_stages)

        def vector(cells: list[Any]) -> np.ndarray:
            return np.column_stack([np.ravel(value_of(x)) * np.ones(n_points) for x in cells])

        def square(cells: Matrix) -> np.ndarray:
            return np.stack([vector([cells.get((j, k), 0) for k in stages]) for j in stages], 1)

        steps = list(self._filter(values))
        means = [vector(belief.mean) for _, _, belief, _ in steps]
        spreads = [square(belief.covariance) for _, _, belief, _ in steps]
        for t in reversed(range(len(steps) - 1)):
            flows, predicted = steps[t + 1][:2]
            expected = square(predicted.covariance)
            gain = spreads[t] @ square(flows.matrix) @ np.linalg.pinv(np.nan_to_num(expected))
            means[t] = means[t] + np.vecdot(gain, (means[t + 1] - vector(predicted.mean))[:, None])
            spreads[t] = spreads[t] + gain @ (spreads[t + 1] - expected) @ gain.mT
        return np.stack(means, 1), np.stack(spreads, 1)
