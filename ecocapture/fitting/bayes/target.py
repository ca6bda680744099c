"""The posterior density in JAX, over the coordinates and the random effects' own parameters."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ecocapture.design import priors
from ecocapture.design.prior_density import RANDOM_SD
from ecocapture.design.priors import HalfNormal, Prior
from ecocapture.design.random_effects import RandomEffect
from ecocapture.fitting.bayes.penalty import Penalty
from ecocapture.hmm.autodiff import Traced
from ecocapture.hmm.backend import Array, Backend
from ecocapture.inference.objective import Objective
from ecocapture.likelihood.term import BoundTerm
from ecocapture.likelihood.total import Likelihood
from ecocapture.model.model_design import ModelDesign

_LKJ_SHAPE = 2.0
# The size of random effects, in coordinates, while a start is sought; and the doubt in its log.
_STARTING_SD, _STARTING_DOUBT = 0.5, 0.4
_HELD_WITHIN = 0.05


@dataclass(frozen=True)
class Effects:
    """One random term, not centred: a sample holds standard normal scores at ``where``.

    At ``own`` it holds the logs of the standard deviations, in coordinates, then the inverse
    tanh of the partial correlations. ``units`` turn the former to the link scale.
    """

    parameter: str
    term: RandomEffect
    where: slice
    own: slice
    units: np.ndarray
    prior: Prior | None

    def spread(self, xp: Any, samples: Array) -> tuple[Array, Array]:
        """The standard deviations, and the Cholesky factor of the correlations."""
        k, own = len(self.units), samples[:, self.own]
        partial, zero = xp.tanh(own[:, k:]), 0 * own[:, 0]
        rows = []
        for i in range(k):
            left, row = zero + 1, []
            for j in range(i):
                share = partial[:, i * (i - 1) // 2 + j] if self.term.correlated else zero
                row.append(share * left)
                left = left * xp.sqrt(1 - share * share)
            rows.append(xp.stack([*row, left, *[zero] * (k - 1 - i)], axis=1))
        return xp.exp(own[:, :k]), xp.stack(rows, axis=1)

    def values(self, xp: Any, samples: Array) -> Array:
        sd, factor = self.spread(xp, samples)
        scores = xp.reshape(samples[:, self.where], (len(samples), len(self.units), -1))
        return xp.reshape(sd[:, :, None] * (factor @ scores), (len(samples), -1))

    def log_density(self, xp: Any, samples: Array) -> Array:
        k, own = len(self.units), samples[:, self.own]
        sd = Traced(xp, xp.exp(own[:, :k]) * (1.0 if self.prior is None else self.units))
        prior = self.prior or HalfNormal(1)
        density = priors.log_density(prior, sd).value + own[:, :k]
        for room in priors.margins(prior, sd):
            density = xp.where(room.value >= 0, density, -xp.inf)
        # LKJ: the partial correlations of column j are independent betas (Lewandowski et al. 2009).
        shapes = [_LKJ_SHAPE + (k - 2 - j) / 2 for i in range(k) for j in range(i)]
        lkj = xp.log1p(-(xp.tanh(own[:, k:]) ** 2)) @ np.array(shapes * self.term.correlated)
        return xp.sum(density, axis=1) + lkj - xp.sum(samples[:, self.where] ** 2, axis=1) / 2


def _effects(structure: ModelDesign) -> Iterator[Effects]:
    end = structure.own.start
    for name, design in structure.designs.items():
        part, terms = structure.slices[name], design.form.random
        stop = part.stop - sum(term.size for term in terms)
        for term in terms:
            if k := len(term.effects):
                where = slice(stop, stop := stop + term.size)
                own = slice(end, end := end + k + term.correlated * k * (k - 1) // 2)
                prior = design.priors.get(RANDOM_SD)
                yield Effects(name, term, where, own, design.unit / term.scales, prior)


class Target:
    """A sample is the coordinates, with scores in place of random effects, and then their own."""

    def __init__(self, likelihood: Likelihood, penalty: Penalty) -> None:
        self.likelihood, self.structure, self.penalty = likelihood, likelihood.structure, penalty
        self.effects, self.n = list(_effects(self.structure)), self.structure.own.start
        self.size = self.effects[-1].own.stop if self.effects else self.n
        self.host = likelihood.bind()
        self.objective = self.host.objective()

    @property
    def has_limits(self) -> bool:
        """Whether the density drops to 0 at a limit, which the sampler counts as a divergence."""
        cuts = any(priors.has_hard_limits(effect.prior) for effect in self.effects)
        cuts |= any(term.has_limits for term in self.likelihood.terms)
        return bool(self.objective.margins or self.penalty.cuts or cuts)

    def points(self, xp: Any, samples: Array) -> Array:
        pieces, end = [], 0
        for effect in self.effects:
            pieces += [samples[:, end : effect.where.start], effect.values(xp, samples)]
            end = effect.where.stop
        return xp.concat([*pieces, samples[:, end : self.n]], axis=1)

    def log_prior(self, xp: Any, samples: Array, terms: Sequence[BoundTerm] = ()) -> Array:
        """Return the log prior, which is -inf outside the limits that ``terms`` find on ``xp``."""
        points = self.points(xp, samples)
        density = self.penalty.log_density(xp, points)
        density = sum((effect.log_density(xp, samples) for effect in self.effects), density)
        rooms = [room[None] for room in self.penalty.room(xp, points)]
        rooms += [room for term in terms or self.host.terms for room in term.margin_values(points)]
        for room in rooms:
            density = xp.where(xp.all(room >= 0, axis=(0, 2)), density, -xp.inf)
        return density

    def log_density(self, samples: np.ndarray, with_data: bool = True) -> np.ndarray:
        """On the host."""
        with np.errstate(all="ignore"):
            parts = np.array_split(samples, -(-len(samples) // 250))
            density = np.concatenate([self.log_prior(np, part) for part in parts])
            return density + self.host(self.points(np, samples))[0] if with_data else density

    def potential(self, with_data: bool) -> tuple[Callable[[Array, Any], Array], Any]:
        """Return the negative log posterior and its data, for `ecocapture.inference.nuts`."""
        backend = Backend.named("jax")
        terms = [term.bind(backend) for term in self.likelihood.terms]
        logliks, arrays = zip(*(term.for_jax() for term in terms), strict=True)

        def potential(sample: Array, data: Any) -> Array:
            density = self.log_prior(backend.xp, sample[None], terms)[0]
            points = self.points(backend.xp, sample[None])
            for loglik, own in zip(logliks, data, strict=True) if with_data else ():
                density = density + loglik(points, own)
            return -density

        return potential, arrays

    @property
    def _held(self) -> np.ndarray:
        """The coordinates that are held near their start while the mode is sought."""
        held = np.zeros(self.n, bool)
        for name in self.structure.latent_scales:
            held[self.structure.slices[name]] = True
        return np.flatnonzero(held)

    def at_start(self, with_data: bool) -> Objective:
        """The posterior of the coordinates, with the random effects' spread held at a guess."""
        random = np.zeros(self.n)
        random[self._held] = 1 / _HELD_WITHIN**2
        for effect in self.effects:
            random[effect.where] = 1 / _STARTING_SD**2

        def function(points: np.ndarray, problems: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            values, gradients = np.zeros(len(points)), np.zeros_like(points)
            if with_data:
                values, gradients = self.objective.function(points, problems)
            offsets = points - self.objective.centre
            return values + offsets**2 @ random / 2, gradients + offsets * random

        return self.penalty.apply(replace(self.objective, function=function, precision=1e-4))

    def approximation(
        self, objective: Objective, mode: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """A centre and a root of the covariance for the samples, from the mode of `at_start`."""
        hessian = np.nan_to_num(objective.hessians(mode[None], np.zeros(1, int))[0])
        curvature, axes = np.linalg.eigh((hessian + hessian.T) / 2)
        root, centre = np.eye(self.size) * _STARTING_DOUBT, np.pad(mode, (0, self.size - self.n))
        root[: self.n, : self.n] = axes / np.sqrt(np.maximum(np.abs(curvature), 0.25))
        root[self._held] *= _STARTING_DOUBT / _HELD_WITHIN
        for effect in self.effects:
            root[effect.where] /= _STARTING_SD
            centre[effect.where] /= _STARTING_SD
            centre[effect.own][: len(effect.units)] = np.log(_STARTING_SD)
        return centre, root

    def spreads(self, samples: np.ndarray) -> dict[str, tuple[pd.DataFrame, np.ndarray]]:
        """The labels and draws of tables such as ``phi_random_sd`` and ``phi_random_corr``."""
        found: dict[str, list[tuple[pd.DataFrame, np.ndarray]]] = {}
        for effect in self.effects:
            (sd, factor), labels = effect.spread(np, samples), effect.term.labels()
            stem = f"{effect.parameter}_random"
            found.setdefault(f"{stem}_sd", []).append((labels[0], sd * effect.units))
            if len(labels[1]):
                pairs = (factor @ factor.mT)[:, *np.triu_indices(len(effect.units), 1)]
                found.setdefault(f"{stem}_corr", []).append((labels[1], pairs))
        return {
            name: (
                pd.concat([p[0] for p in parts], ignore_index=True),
                np.hstack([p[1] for p in parts]),
            )
            for name, parts in found.items()
        }
