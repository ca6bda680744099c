"""A state-space model whose hidden numbers are sampled by NUTS, along with the rates."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ecocapture.design import priors
from ecocapture.design.kinds import Multinomial, Positive, Probability
from ecocapture.design.param import Param
from ecocapture.hmm.autodiff import Traced, where
from ecocapture.hmm.operations import at_interval_end, iterate, sum_over_time
from ecocapture.likelihood.tables.data import Moments, on_host
from ecocapture.model.declaration import Values
from ecocapture.population.kalman import Kalman
from ecocapture.population.process import (
    INITIAL,
    INITIAL_SHARE,
    TOTAL,
    Process,
    in_year,
    positive,
    shortfall,
)
from ecocapture.population.special import normal_density

# The standard normal scores behind each year's numbers.
NOISE = "process_noise"


@dataclass(frozen=True)
class Sampled(Process):
    """A process whose numbers are continuous, with the exact mean and covariance of each step.

    The sampler draws the standard normal scores behind the numbers (a non-centred form). Simulated
    counts, and the counts' expected values, are conditional on those numbers.
    """

    @property
    def uses(self) -> Sequence[str]:  # type: ignore[override]
        return [*super().uses, NOISE]

    @property
    def has_limits(self) -> bool:
        return priors.has_hard_limits(self.initial)

    @property
    def _samples_total(self) -> bool:
        """Whether the first year's total and its split are sampled, in place of each stage."""
        return isinstance(self.initial, priors.Prior) and self.n_stages > 1

    @property
    def log_prior(self) -> Callable[[Values], Traced] | None:
        return self._initial_log_prior if self._samples_total else None

    def marginal(self) -> Kalman:
        """Return the same model with the numbers integrated out by the Kalman filter."""
        return self.by_method(Kalman, widens_start=False)

    def parameters(self) -> tuple[dict[str, Probability], dict[str, Any]]:
        """Return the first year's numbers and the process noise as parameters, with settings."""
        kinds, settings = super().parameters()
        axes, bounds = {"stage": range(1, self.n_stages + 1)}, (-np.inf, np.inf)
        if self._samples_total:
            # Counts fix the total far better than its split, so those are what is sampled. This
            # gamma is the Jacobian alone, and `log_prior` adds the prior on each stage.
            total = Positive(over="start", start=self.counts.first)
            kinds = {INITIAL: total, INITIAL_SHARE: Multinomial(over="start", axes=axes)}
            jacobian = Param(prior=priors.Gamma(self.n_stages, 1e-15))
            settings = {INITIAL: jacobian, INITIAL_SHARE: "~ stage"}
        kind = Probability(over="entries", axes=axes, link="identity", start=0, bounds=bounds)
        noise = Param("~ 0 + stage:time", prior=priors.Normal())
        return kinds | {NOISE: kind}, settings | {NOISE: noise}

    def _path(self, values: Values) -> tuple[list[Traced], list[Traced]]:
        """Return each stage's number in every year, and any latent totals' yearly log-density."""
        flows, n = self.growth.flows(values), self.n_stages
        yearly = [*values[NOISE].values(), *([values[TOTAL]] if TOTAL in values else [])]
        start = self.first_covariance(values, flows, widens=False)
        first = _drawn(*start, [in_year(x, 0) for x in yearly])

        def step(state: list[Traced], inputs: list[Any]) -> list[Traced]:
            now, cells = state[:n], iter(inputs[len(yearly) :])
            here = flows.map(lambda _: next(cells))
            covariance = here.covariance([positive(x) for x in now], [x * x for x in now])
            return _drawn(here.mean(now), covariance, inputs[: len(yearly)])

        inputs = [*map(at_interval_end, yearly), *flows.cells]
        path = iterate(step, first, inputs, self.counts.n_years - 1)
        return path[:n], path[n:]

    def numbers(self, values: Values) -> list[Traced]:
        """Return each stage's number in every year."""
        return self._path(values)[0]

    def _total_and_share(self, numbers: list[Traced]) -> tuple[Traced, Traced]:
        """Return each year's total, and the share of the young in it."""
        total, share = sum(numbers[1:], numbers[0]), self.young_share([*map(positive, numbers)])
        return total if self.counts.error == "normal" else positive(total), share

    def loglik(self, values: Values) -> Traced:
        """Return the log-density of the counts given the numbers, and of any latent totals."""
        numbers, of_totals = self._path(values)
        total, share = self._total_and_share(numbers)
        loglik = sum(of_totals, self.counts.density(total, self.errors(values), values))
        if self.counts.aged.any():
            loglik = loglik + self.counts.age_density(share, values)
        return sum_over_time(loglik)

    def _initial_log_prior(self, values: Values) -> Traced:
        """Return the log prior of the first year's numbers, summed over the stages."""
        first, *others = map(self._stage_log_prior, self.residents(values))
        return sum(others, first)

    def _stage_log_prior(self, number: Traced) -> Traced:
        """Return the log-density of one stage's number under the prior in ``initial``."""
        prior = self.initial
        if priors.scale_of(prior) == "real":
            x, density = number, priors.log_density(prior, number)
        else:
            x = number.apply("log")
            density = priors.log_density(prior, x) - x
        for margin in priors.margins(prior, x):
            density = where(margin.value >= 0, density, -np.inf)
        return density

    def unit_logliks(self, values: Values) -> dict[str, np.ndarray]:
        return self.marginal().unit_logliks(values)

    def moments(self, values: Values) -> dict[str, Moments]:
        total, share = self._total_and_share(self.numbers(values))
        factor, variance = self.counts.moments(total, self.errors(values))
        young = share * values["classified"]
        pairs = [
            (values["count"], values["young"]),
            (total * factor, young),
            (variance * values["counted"], young * (1 - share)),
        ]
        n_years = self.counts.n_years
        parts = [self.counts.by_source(*(on_host(x, n_years).T for x in pair)) for pair in pairs]
        return {source: Moments(*(part[source] for part in parts)) for source in parts[0]}

    def numbers_to_count(self, values: Values, n: int, rng: np.random.Generator) -> np.ndarray:
        numbers, n_years = self.numbers(values), self.counts.n_years
        sizes = np.array([on_host(positive(x), n_years, n).T for x in numbers])
        return sizes / sizes.sum(axis=0) * on_host(self._total_and_share(numbers)[0], n_years, n).T

    def smoothed(self, values: Values, n_points: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the numbers at each point. They are part of the point, so have no variance."""
        means = np.concatenate([x.value for x in self.numbers(values)], axis=2).swapaxes(0, 1)
        return means, np.zeros((*means.shape, self.n_stages))


def _drawn(
    means: list[Traced], covariance: Mapping[tuple[int, int], Any], given: Sequence[Traced]
) -> list[Traced]:
    """Return the normal numbers that follow from a standard normal score for each stage.

    If the year's total is ``given`` after the scores, the numbers are conditional on it (by
    Matheron's rule), and its log-density is returned after them.
    """
    stages, has_total = range(len(means)), len(given) > len(means)
    if has_total:
        variance = sum(cell if j == k else 2 * cell for (j, k), cell in covariance.items())
        extra = shortfall(variance)
        covariance = {
            **covariance,
            **{(j, j): covariance[j, j] + extra / len(means) for j in stages},
        }
    root = _cholesky(covariance)
    numbers = [
        sum((given[k] * root[j, k] for k in range(j + 1) if (j, k) in root), mean)
        for j, mean in enumerate(means)
    ]
    if not has_total:
        return numbers
    total, variance = given[-1], variance + extra
    missing = (total - sum(numbers)) / variance
    shared = [sum(covariance[min(j, k), max(j, k)] for k in stages) for j in stages]
    numbers = [x + missing * part for x, part in zip(numbers, shared, strict=True)]
    return [*numbers, normal_density(total - sum(means), variance)]


def _cholesky(covariance: Mapping[tuple[int, int], Any]) -> dict[tuple[int, int], Any]:
    """Return the cells of the lower Cholesky factor, without those that are always 0."""
    root: dict[tuple[int, int], Any] = {}
    for k, j in sorted(covariance):
        shared = [root[j, i] * root[k, i] for i in range(k) if (j, i) in root and (k, i) in root]
        rest = covariance[k, j] - sum(shared) if shared else covariance[k, j]
        if j == k:
            root[j, k] = (rest + 1e-9) ** 0.5
        elif isinstance(rest, Traced):
            root[j, k] = rest / root[k, k]
    return root
