"""A population's hidden numbers and its counts, as a term of the likelihood."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ecocapture.design.kinds import Multinomial, Positive, Probability
from ecocapture.design.param import Param
from ecocapture.design.priors import Beta, Dirichlet, Gamma, Normal, Prior
from ecocapture.hmm.autodiff import Traced, where
from ecocapture.hmm.operations import (
    at_interval_end,
    iterate,
    on_first_occasion,
    on_occasion,
    sum_over_time,
)
from ecocapture.likelihood.extension import LATENT
from ecocapture.model.declaration import Values
from ecocapture.population.counts import ERRORS, Counts
from ecocapture.population.flows import Flows, stable_shares

INITIAL, SPLIT = "N_initial", "initial_share"


@dataclass(frozen=True)
class Process:
    """A subclass sums or samples the hidden numbers in its own way.

    Attributes
    ----------
    flows
        From the parameters' values to the cells of every interval.
    initial
        As the estimators take it.
    """

    flows: Callable[[Values], Flows]
    n_stages: int
    counts: Counts
    initial: Any

    def declare(self) -> tuple[dict[str, Probability], dict[str, Any]]:
        """The parameters that it adds, with their settings."""
        first, stages = self.counts.first, {"stage": range(1, self.n_stages + 1)}
        if self.initial is None:
            return {INITIAL: Positive(over="start", start=first)}, {INITIAL: "~ 1"}
        if isinstance(self.initial, Prior):
            if isinstance(self.initial, Beta | Dirichlet):
                raise ValueError(f"{self.initial} does not suit numbers. Use Uniform or Gamma.")
            kind = Positive(over="start", start=first / self.n_stages, axes=stages)
            return {INITIAL: kind}, {INITIAL: Param("~ 0 + stage", prior=self.initial)}
        self._stated()
        return {}, {}

    def _stated(self) -> np.ndarray:
        try:
            stated = np.array([np.ravel(self.initial[key]) for key in ("mean", "variance")], float)
        except (KeyError, TypeError, ValueError, IndexError):
            stated = np.zeros((2, 0))
        if stated.shape[1] != self.n_stages or not (stated >= 0).all():
            raise ValueError(
                f'initial={self.initial!r} cannot be used. Give a prior, or {{"mean": [...], '
                f'"variance": [...]}} with {self.n_stages} number(s) each, none negative.'
            )
        return stated

    def residents(self, values: Values) -> list[Traced]:
        """The first year's numbers that a prior applies to."""
        if SPLIT in values:
            return [values[INITIAL] * share for share in values[SPLIT].values()]
        return list(values[INITIAL].values())

    def start(self, values: Values, flows: Flows) -> tuple[list[Traced], list[Any]]:
        """Each stage's mean and variance in the first year."""
        if isinstance(self.initial, Prior):
            arriving = [at(flows.arrivals.get(k, 0.0), 0) for k in range(self.n_stages)]
            return [a + b for a, b in zip(self.residents(values), arriving, strict=True)], arriving
        if self.initial is None:
            shares = stable_shares(flows.map(lambda cell: at(cell, 0)))
            return [values[INITIAL] * share for share in shares], [0.0] * self.n_stages
        means, variances = self._stated().tolist()
        zero = 0.0 * on_first_occasion(next(c for c in flows.cells if isinstance(c, Traced)))
        return [zero + mean for mean in means], variances

    def errors(self, values: Values) -> dict[str, Traced]:
        """The count's parameters. Without one of its own, its chance is that of capture."""
        found = {}
        for name in ERRORS[self.counts.error]:
            value = values[name] if name in values else values["p"]
            found[name] = next(iter(value.values())) if isinstance(value, Mapping) else value
        return found

    def loglik(self, values: Values) -> Traced:
        raise TypeError(f"{type(self).__name__} must define the method loglik.")

    def smoothed(self, values: Values, n_points: int) -> tuple[np.ndarray, np.ndarray]:
        """Given the counts: means as ``(point, year, stage)``, and their covariances."""
        raise TypeError(f"{type(self).__name__} must define the method smoothed.")

    def determined(self, values: Values) -> Sequence[Traced]:
        """The moments of each count, along the path that the rates expect.

        Demographic variances are left out: they separate the rates too faintly to count.
        """
        flows, errors, counts, found = self.flows(values), self.errors(values), self.counts, []
        numbers = self.start(values, flows)[0]
        for t in range(len(counts.total)):
            total = sum(numbers[1:], numbers[0])
            if np.isfinite(counts.total[t]):
                factor, variance = counts.moments(total, {k: at(v, t) for k, v in errors.items()})
                found += [(x * x + 1e-12).apply("log") for x in (total * factor, variance)]
            if np.isfinite(counts.young[t]):
                found.append(numbers[0] / total)
            if t < len(counts.total) - 1:
                numbers = flows.map(partial(at, t=t)).mean(numbers)
        return found + list(flows.spread.values())

    def observed(self) -> tuple[Sequence[np.ndarray], Any]:
        series = self.counts.total, self.counts.young, self.counts.classified
        return [np.arange(len(series[0])), *np.nan_to_num(series, nan=-np.inf)], 1


def at(cell: Any, t: int) -> Any:
    return on_occasion(cell, t) if isinstance(cell, Traced) else cell


def positive(x: Traced) -> Traced:
    """Smoothly kept above 0, for use in a variance or a logarithm. At 5 it adds 1%."""
    return (x + (x * x + 1) ** 0.5) / 2


@dataclass(frozen=True)
class Sampled(Process):
    """The numbers are continuous, with the exact means and covariances of each step."""

    def declare(self) -> tuple[dict[str, Probability], dict[str, Any]]:
        kinds, settings = super().declare()
        axes, bounds = {"stage": range(1, self.n_stages + 1)}, (-np.inf, np.inf)
        if isinstance(self.initial, Prior) and self.n_stages > 1:
            # Counts fix the total far better than its split, so those are what is sampled. This
            # gamma is the Jacobian alone, and `_initial_density` adds the prior on each stage.
            total = Positive(over="start", start=self.counts.first)
            kinds = {INITIAL: total, SPLIT: Multinomial(over="start", axes=axes)}
            settings = {INITIAL: Param(prior=Gamma(self.n_stages, 1e-15)), SPLIT: "~ stage"}
        kind = Probability(over="entries", axes=axes, link="identity", start=0, bounds=bounds)
        noise = Param("~ 0 + stage:time", prior=Normal())
        return kinds | {LATENT: kind}, settings | {LATENT: noise}

    def numbers(self, values: Values) -> list[Traced]:
        flows, noise = self.flows(values), list(values[LATENT].values())
        means, variances = self.start(values, flows)
        first = [at(z, 0) * v**0.5 + m for z, m, v in zip(noise, means, variances, strict=True)]

        def step(now: list[Traced], inputs: list[Any]) -> list[Traced]:
            scores, cells = inputs[: len(now)], iter(inputs[len(now) :])
            here = flows.map(lambda _: next(cells))
            root = _cholesky(here.covariance([positive(x) for x in now], [x * x for x in now]))
            return [
                sum((scores[k] * root[j, k] for k in range(j + 1) if (j, k) in root), mean)
                for j, mean in enumerate(here.mean(now))
            ]

        return iterate(
            step, first, [*map(at_interval_end, noise), *flows.cells], len(self.counts.total) - 1
        )

    def loglik(self, values: Values) -> Traced:
        numbers = self.numbers(values)
        total = sum(numbers[1:], numbers[0])
        found = self.counts.density(
            total if self.counts.error == "normal" else positive(total), self.errors(values)
        )
        if np.isfinite(self.counts.young).any():
            sizes = [positive(x) for x in numbers]
            found = found + self.counts.age_density(sizes[0] / sum(sizes[1:], sizes[0]))
        found = sum_over_time(found)
        for first in self.residents(values) if SPLIT in values else ():
            found = found + self._initial_density(first)
        return found

    def _initial_density(self, number: Traced) -> Traced:
        prior, logs = self.initial, number.apply("log")
        x = number if prior._on == "real" else logs
        density = prior._log_density(x) - (0 if prior._on == "real" else logs)
        for room in prior._room(x):
            density = where(room.value >= 0, density, -np.inf)
        return density

    def smoothed(self, values: Values, n_points: int) -> tuple[np.ndarray, np.ndarray]:
        means = np.concatenate([x.value for x in self.numbers(values)], axis=2).swapaxes(0, 1)
        return means, np.zeros((*means.shape, self.n_stages))


def _cholesky(covariance: Mapping[tuple[int, int], Any]) -> dict[tuple[int, int], Any]:
    """The lower factor's cells, without those that are always 0."""
    root: dict[tuple[int, int], Any] = {}
    for k, j in sorted(covariance):
        shared = [root[j, i] * root[k, i] for i in range(k) if (j, i) in root and (k, i) in root]
        rest = covariance[k, j] - sum(shared) if shared else covariance[k, j]
        if j == k:
            root[j, k] = (rest + 1e-9) ** 0.5
        elif isinstance(rest, Traced):
            root[j, k] = rest / root[k, k]
    return root
