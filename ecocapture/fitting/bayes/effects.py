"""A random term as the sampler's density has it: scores, log SDs and partial correlations."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ecocapture.design import priors
from ecocapture.design.priors import HalfNormal, Prior, Uniform
from ecocapture.design.random_coordinates import RandomCoordinates
from ecocapture.hmm.autodiff import Traced
from ecocapture.hmm.backend import Array

_LKJ_SHAPE = 2.0


@dataclass(frozen=True)
class Effects:
    """One random-effect term, in the non-centred parameterisation.

    In place of the effects, a sample holds their standard normal ``scores``. In place of the
    spread it holds the ``hyperparameters``: the logs of the standard deviations, in coordinates,
    and then the inverse tanh of the partial correlations.
    """

    placed: RandomCoordinates
    prior: Prior | None

    @property
    def scores(self) -> slice:
        return self.placed.effects

    @property
    def hyperparameters(self) -> slice:
        return self.placed.spread

    @property
    def units(self) -> np.ndarray:
        return self.placed.units

    @property
    def limits(self) -> np.ndarray:
        """The least and the greatest value that the prior allows, as ``(2, hyperparameter)``."""
        prior, at = self.prior or HalfNormal(1), self.hyperparameters
        ends = (prior.low, prior.high) if isinstance(prior, Uniform) else priors.support_of(prior)
        limits = np.outer([-np.inf, np.inf], np.ones(at.stop - at.start))
        with np.errstate(divide="ignore"):
            limits[:, : len(self.units)] = np.log(np.maximum(ends, 0)[:, None] / self.units)
        return limits

    def factor(self, xp: Any, samples: Array) -> Array:
        """Return the ``(sample, effect, effect)`` Cholesky factors of the effects' covariance."""
        k, hyper = len(self.units), samples[:, self.hyperparameters]
        partial, zero = xp.tanh(hyper[:, k:]), 0 * hyper[:, 0]
        rows = []
        for i in range(k):
            remaining, row = zero + 1, []
            for j in range(i):
                correlation = (
                    partial[:, i * (i - 1) // 2 + j] if self.placed.term.correlated else zero
                )
                row.append(correlation * remaining)
                remaining = remaining * xp.sqrt(1 - correlation * correlation)
            rows.append(xp.stack([*row, remaining, *[zero] * (k - 1 - i)], axis=1))
        return xp.exp(hyper[:, :k, None]) * xp.stack(rows, axis=1)

    def hyperparameters_at(self, points: np.ndarray) -> np.ndarray:
        """Return the hyperparameters that give the spreads of ``(point, coordinate)`` points."""
        factor = self.placed.factor(points)
        factor = factor * np.where(np.diagonal(factor, axis1=1, axis2=2) < 0, -1, 1)[:, None]
        remaining = np.sqrt(np.cumsum(factor[..., ::-1] ** 2, axis=2))[..., ::-1]
        below = np.tril_indices(len(self.units) if self.placed.term.correlated else 0, -1)
        partial = factor[:, *below] / remaining[:, *below]
        return np.hstack([np.log(remaining[..., 0]), np.arctanh(partial)])

    def values(self, xp: Any, samples: Array) -> Array:
        """Return the term's spread and then its effects, as ``(sample, coordinate)``."""
        factor = self.factor(xp, samples)
        scores = xp.reshape(samples[:, self.scores], (len(samples), len(self.units), -1))
        effects = xp.reshape(factor @ scores, (len(samples), -1))
        return xp.concat([factor[:, *self.placed.cells], effects], axis=1)

    def log_density(self, xp: Any, samples: Array) -> Array:
        """Return each sample's log prior of the scores, standard deviations and correlations."""
        hyper = samples[:, self.hyperparameters]
        density = self.log_hyperprior(xp, hyper)
        for margin in priors.margins(self.prior, self._sds(xp, hyper)) if self.prior else ():
            density = xp.where(xp.all(margin.value >= 0, axis=1), density, -xp.inf)
        return density - xp.sum(samples[:, self.scores] ** 2, axis=1) / 2

    def log_hyperprior(self, xp: Any, hyper: Array) -> Array:
        """Return the log prior of ``(sample, hyperparameter)`` values, without its hard limits."""
        k, prior = len(self.units), self.prior or HalfNormal(1)
        of_sds = priors.log_density(prior, self._sds(xp, hyper)).value
        density = xp.sum(of_sds + hyper[:, :k], axis=1)
        if self.placed.term.correlated:
            # LKJ: the partial correlations are independent betas (Lewandowski et al. 2009).
            shapes = [_LKJ_SHAPE + (k - 2 - j) / 2 for i in range(k) for j in range(i)]
            density = density + xp.log1p(-(xp.tanh(hyper[:, k:]) ** 2)) @ np.array(shapes)
        return density

    def _sds(self, xp: Any, hyper: Array) -> Traced:
        """Return the SDs in their prior's units: the link's, or coordinates for the default."""
        sds = xp.exp(hyper[:, : len(self.units)])
        return Traced(xp, sds * (1.0 if self.prior is None else self.units))
