"""The posterior density that NUTS samples, on the host and in JAX."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ecocapture.design import priors
from ecocapture.design.limits import check_coefficients
from ecocapture.design.prior_density import RANDOM_SD
from ecocapture.fitting.bayes.effects import Effects
from ecocapture.fitting.bayes.penalty import Penalty
from ecocapture.fitting.bayes.posterior import DRAWS_AT_ONCE
from ecocapture.hmm.backend import Array, Backend
from ecocapture.inference.objective import Objective
from ecocapture.likelihood.term import BoundTerm
from ecocapture.likelihood.total import Likelihood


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

    def coordinate_objective(self, with_data: bool, precision: np.ndarray) -> Objective:
        """Return the negative log-density of the coordinates, but for that of the random terms.

        ``precision`` adds, for each coordinate, a normal prior about its default start.
        """
        parts = self._host_priors + (self.host.terms if with_data else [])

        def function(points: np.ndarray, problems: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            offsets = points - self.objective.centre
            values, gradients = offsets**2 @ precision / 2, offsets * precision
            for part in parts:
                density, slopes = part(points)
                values, gradients = values - density, gradients - slopes
            return values, gradients

        return self.penalty.apply(replace(self.objective, function=function, precision=1e-4))
