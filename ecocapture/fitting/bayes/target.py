"""The posterior density that NUTS samples, on the host and in JAX."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ecocapture.design import priors
from ecocapture.design.limits import check_coefficients
from ecocapture.design.prior_density import RANDOM_SD
from ecocapture.design.priors import HalfNormal, Prior
from ecocapture.design.random_coordinates import RandomCoordinates
from ecocapture.fitting.bayes.penalty import Penalty
from ecocapture.fitting.bayes.posterior import DRAWS_AT_ONCE
from ecocapture.hmm.autodiff import Traced
from ecocapture.hmm.backend import Array, Backend
from ecocapture.inference.objective import Objective
from ecocapture.likelihood.term import BoundTerm
from ecocapture.likelihood.total import Likelihood

_LKJ_SHAPE = 2.0
# The SD of random effects, in coordinates, while the mode is sought; and the error in its log.
_STARTING_SD, _STARTING_LOG_SD_ERROR = 0.5, 0.4
# The SD of the prior that holds the scales of latent values near their start during that search.
_HELD_WITHIN = 0.05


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

    def spread(self, xp: Any, samples: Array) -> tuple[Array, Array]:
        """Return the ``(sample, effect)`` SDs, and the Cholesky factors of the correlations."""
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
        return xp.exp(hyper[:, :k]), xp.stack(rows, axis=1)

    def values(self, xp: Any, samples: Array) -> Array:
        """Return the term's spread and then its effects, as ``(sample, coordinate)``."""
        sd, correlation = self.spread(xp, samples)
        factor = sd[:, :, None] * correlation
        scores = xp.reshape(samples[:, self.scores], (len(samples), len(self.units), -1))
        effects = xp.reshape(factor @ scores, (len(samples), -1))
        return xp.concat([factor[:, *self.placed.cells], effects], axis=1)

    def log_density(self, xp: Any, samples: Array) -> Array:
        """Return each sample's log prior of the scores, standard deviations and correlations."""
        k, hyper = len(self.units), samples[:, self.hyperparameters]
        sd = Traced(xp, xp.exp(hyper[:, :k]) * (1.0 if self.prior is None else self.units))
        prior = self.prior or HalfNormal(1)
        density = priors.log_density(prior, sd).value + hyper[:, :k]
        for margin in priors.margins(prior, sd):
            density = xp.where(margin.value >= 0, density, -xp.inf)
        density = xp.sum(density, axis=1)
        if self.placed.term.correlated:
            # LKJ: the partial correlations are independent betas (Lewandowski et al. 2009).
            shapes = [_LKJ_SHAPE + (k - 2 - j) / 2 for i in range(k) for j in range(i)]
            density = density + xp.log1p(-(xp.tanh(hyper[:, k:]) ** 2)) @ np.array(shapes)
        return density - xp.sum(samples[:, self.scores] ** 2, axis=1) / 2


class Target:
    """The density to sample: the posterior or, without ``with_data``, the prior.

    A sample holds the ``size`` coordinates, but with those of random terms as in `Effects`.
    """

    def __init__(self, likelihood: Likelihood, penalty: Penalty) -> None:
        self.likelihood, self.structure, self.penalty = likelihood, likelihood.structure, penalty
        designs, self.size = self.structure.designs, self.structure.own.start
        for name, design in designs.items():
            check_coefficients(name, design.n_coordinates)
        self.effects = [
            Effects(placed, designs[placed.parameter].priors.get(RANDOM_SD))
            for placed in self.structure.random
        ]
        self.host = likelihood.bind()
        self.objective = self.host.objective()
        self._host_priors = self._term_priors(Backend())

    def _term_priors(self, backend: Backend) -> list[BoundTerm]:
        """Return the parts of the prior that the terms hold. See `Term.bind_prior`."""
        bound = (term.bind_prior(backend) for term in self.likelihood.terms)
        return [prior for prior in bound if prior is not None]

    @property
    def has_limits(self) -> bool:
        """Whether the density drops to 0 at a limit, which the sampler counts as a divergence."""
        cuts = any(priors.has_hard_limits(effect.prior) for effect in self.effects)
        cuts |= any(term.has_limits for term in self.likelihood.terms)
        return bool(self.objective.margins or self.penalty.cuts or cuts)

    def points(self, xp: Any, samples: Array) -> Array:
        """Return the ``(sample, coordinate)`` points that some samples stand for."""
        pieces, end = [], 0
        for effect in self.effects:
            pieces += [samples[:, end : effect.placed.start], effect.values(xp, samples)]
            end = effect.scores.stop
        return xp.concat([*pieces, samples[:, end:]], axis=1)

    def _parameter_prior(self, xp: Any, samples: Array, terms: Sequence[BoundTerm]) -> Array:
        """Return the parameters' own log prior. It is -inf outside its limits and the terms'."""
        points = self.points(xp, samples)
        density = self.penalty.log_density(xp, points)
        density = sum((effect.log_density(xp, samples) for effect in self.effects), density)
        margins = [margin[None] for margin in self.penalty.margins(xp, points)]
        margins += [margin for term in terms for margin in term.margin_values(points)]
        for margin in margins:
            density = xp.where(xp.all(margin >= 0, axis=(0, 2)), density, -xp.inf)
        return density

    def log_density(self, samples: np.ndarray, with_data: bool = True) -> np.ndarray:
        """Return each sample's log-density, up to a constant. Runs on the host."""
        with np.errstate(all="ignore"):
            parts = np.array_split(samples, -(-len(samples) // DRAWS_AT_ONCE))
            density = np.concatenate([self._parameter_prior(np, x, self.host.terms) for x in parts])
            points = self.points(np, samples)
            density = sum((prior(points)[0] for prior in self._host_priors), density)
            return density + self.host(points)[0] if with_data else density

    def potential(self, with_data: bool) -> tuple[Callable[[Array, Any], Array], Any]:
        """Return the negative log-density in JAX, and its data, for `ecocapture.inference.nuts`."""
        backend = Backend.named("jax")
        terms = [term.bind(backend) for term in self.likelihood.terms]
        summed = self._term_priors(backend) + (terms if with_data else [])
        parts = [part.for_jax() for part in summed]
        functions = [function for function, _ in parts]

        def potential(sample: Array, data: Any) -> Array:
            density = self._parameter_prior(backend.xp, sample[None], terms)[0]
            points = self.points(backend.xp, sample[None])
            for function, arrays in zip(functions, data, strict=True):
                density = density + function(points, arrays)
            return -density

        return potential, [arrays for _, arrays in parts]

    @property
    def _held(self) -> np.ndarray:
        """The coordinates that are held near their start while the mode is sought."""
        held = np.zeros(self.size, bool)
        for name in self.structure.latent_scales:
            held[self.structure.slices[name]] = True
        return np.flatnonzero(held)

    def mode_objective(self, with_data: bool) -> Objective:
        """Return the negative log-density of the coordinates, at a guessed SD of random effects."""
        precision = np.zeros(self.size)
        precision[self._held] = 1 / _HELD_WITHIN**2
        for effect in self.effects:
            precision[effect.scores] = precision[effect.hyperparameters] = 1 / _STARTING_SD**2
        parts = self._host_priors + (self.host.terms if with_data else [])

        def function(points: np.ndarray, problems: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            offsets = points - self.objective.centre
            values, gradients = offsets**2 @ precision / 2, offsets * precision
            for part in parts:
                density, slopes = part(points)
                values, gradients = values - density, gradients - slopes
            return values, gradients

        return self.penalty.apply(replace(self.objective, function=function, precision=1e-4))

    def approximation(
        self, objective: Objective, mode: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the mean and a root of the covariance of a normal approximation to the samples.

        It is Laplace's approximation at the ``mode`` of `mode_objective`.
        """
        hessian = np.nan_to_num(objective.hessians(mode[None], np.zeros(1, int))[0])
        curvature, axes = np.linalg.eigh((hessian + hessian.T) / 2)
        centre, root = mode.copy(), axes / np.sqrt(np.maximum(np.abs(curvature), 0.25))
        root[self._held] *= _STARTING_LOG_SD_ERROR / _HELD_WITHIN
        for effect in self.effects:
            root[effect.scores] /= _STARTING_SD
            centre[effect.scores] /= _STARTING_SD
            root[effect.hyperparameters] *= _STARTING_LOG_SD_ERROR / _STARTING_SD
            centre[effect.hyperparameters] = 0
            centre[effect.hyperparameters][: len(effect.units)] = np.log(_STARTING_SD)
        return centre, root
