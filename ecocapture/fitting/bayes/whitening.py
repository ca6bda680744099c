"""Whiten random effects by their normal approximation given the SDs, so that NUTS sees no funnel.

Levels with much data mix badly as standard normal scores (non-centred), and levels with little mix
badly as they are (centred). Under a quadratic model of the data, the effects given the SDs are
normal. The sampler draws the standard normal numbers behind that distribution, which are then
nearly independent of the SDs. This is a change of variables, so the posterior stays exact.

The effects come one *set* at a time: one effect of one term, at all its levels. Given the earlier
sets, the prior of a set has one variance for all levels. So the eigenvectors of the data's
information make it independent at every SD, and nothing is factorised while sampling.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import linalg

from ecocapture.fitting.bayes.effects import Effects
from ecocapture.hmm.backend import Array
from ecocapture.inference.nuts import Potential

# No direction is taken to have a standard deviation of over two logits.
_LEAST_CURVATURE = 0.25


@dataclass(frozen=True)
class EffectSet:
    """What the data say about one set, given the earlier ones, with all else integrated out.

    With ``u`` the effects along the ``axes``, the log-likelihood is about
    ``(pull + earlier @ coupling) @ u - information @ u**2 / 2``.

    Attributes
    ----------
    axes, information, pull, coupling
        ``(level, axis)``, ``(axis,)``, ``(axis,)`` and ``(earlier effect, axis)``.
    """

    axes: np.ndarray
    information: np.ndarray
    pull: np.ndarray
    coupling: np.ndarray


@dataclass(frozen=True)
class Whitening:
    """The map from the sampler's draws to samples of a `Target`. By default it changes nothing.

    Attributes
    ----------
    sets
        For each of the ``terms``, its sets in order.
    slopes
        How the fixed effects follow the random ones, as ``(random effect, fixed effect)``.
    """

    terms: Sequence[Effects] = ()
    sets: Sequence[Sequence[EffectSet]] = ()
    slopes: np.ndarray = field(default_factory=lambda: np.zeros((0, 0)))

    def samples(self, xp: Any, draws: Array) -> tuple[Array, Array]:
        """Return the samples that ``(draw, size)`` draws stand for, and the log-Jacobians."""
        if not self.terms:
            return draws, 0.0
        effects, log_jacobian, by_term = draws[:, :0], 0.0, []
        for term, sets in zip(self.terms, self.sets, strict=True):
            factor, scores = term.factor(xp, draws), list[Array]()
            for k, (part, positions) in enumerate(zip(sets, term.placed.positions, strict=True)):
                sd, pull, mean = factor[:, k, k, None], part.pull + effects @ part.coupling, 0.0
                if k and term.placed.term.correlated:
                    mean = sum(factor[:, k, j, None] * scores[j] for j in range(k))
                    pull = pull - part.information * (mean @ part.axes)
                precision = 1 + sd**2 * part.information
                noise = draws[:, positions[0] : positions[-1] + 1]
                scores.append((sd * pull / precision + noise / xp.sqrt(precision)) @ part.axes.T)
                log_jacobian = log_jacobian - xp.sum(xp.log(precision), axis=1) / 2
                effects = xp.concat([effects, mean + sd * scores[k]], axis=1)
            by_term.append([draws[:, term.hyperparameters], *scores])
        shifts, pieces, end = effects @ self.slopes, [], 0
        for term, its_pieces in zip(self.terms, by_term, strict=True):
            n_fixed = term.placed.start - end
            pieces += [draws[:, end : term.placed.start] + shifts[:, :n_fixed], *its_pieces]
            shifts, end = shifts[:, n_fixed:], term.scores.stop
        return xp.concat([*pieces, draws[:, end:] + shifts], axis=1), log_jacobian

    def log_density(
        self, of_samples: Callable[[np.ndarray], np.ndarray]
    ) -> Callable[[np.ndarray], np.ndarray]:
        """Return the log-density of the draws, given that of the samples."""

        def of_draws(draws: np.ndarray) -> np.ndarray:
            with np.errstate(all="ignore"):
                samples, log_jacobian = self.samples(np, draws)
                return of_samples(samples) + log_jacobian

        return of_draws if self.terms else of_samples

    def potential(self, xp: Any, of_sample: Potential) -> Potential:
        """Return the sampler's potential of one draw, given that of one sample."""

        def of_draw(draw: Array, data: Any) -> Array:
            samples, log_jacobian = self.samples(xp, draw[None])
            return of_sample(samples[0], data) - log_jacobian[0]

        return of_draw if self.terms else of_sample


def covariance_root(hessian: np.ndarray) -> np.ndarray:
    """Return a root of a Hessian's inverse, with a curvature that is low or negative mended."""
    curvature, axes = np.linalg.eigh((hessian + hessian.T) / 2)
    return axes / np.sqrt(np.maximum(np.abs(curvature), _LEAST_CURVATURE))


def whiten(
    terms: Sequence[Effects],
    fixed: np.ndarray,
    point: np.ndarray,
    gradient: np.ndarray,
    hessian: np.ndarray,
) -> tuple[Whitening, np.ndarray, np.ndarray]:
    """Return the whitening, and the mean and a root of the covariance of the draws at ``fixed``.

    ``point`` is a fit, with its effects at their mode. ``gradient`` and ``hessian`` are those of
    the negative log-density there, without the normal distribution of the effects.
    """
    random = np.concatenate([term.placed.positions.ravel() for term in terms])
    order, n = np.append(random, fixed), len(random)
    sds = [np.linalg.norm(term.placed.factor(point[None])[0], axis=1) for term in terms]
    widths = [term.placed.positions.shape[1] for term in terms]
    # In units of the fitted SDs, the effects' own distribution adds 1 to the curvature.
    units = np.concatenate([*map(np.repeat, sds, widths), np.ones(len(fixed))])
    is_random = np.arange(len(order)) < n
    scaled = units[:, None] * hessian[np.ix_(order, order)] * units + np.diag(1.0 * is_random)
    root = units[:, None] * covariance_root(scaled)
    covariance = root @ root.T
    mean = point[order] - covariance[:, :n] @ (gradient[random] + point[random] / units[:n] ** 2)
    lower = linalg.qr(root.T, mode="r")[0].T

    def given_earlier(start: int, stop: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the intercepts, slopes and covariance root of a regression on what is before."""
        before, across = lower[:start, :start], lower[start:stop, :start]
        slopes = linalg.solve_triangular(before.T, across.T) if start else across.T
        return mean[start:stop] - mean[:start] @ slopes, slopes, lower[start:stop, start:stop]

    sets, start = [list[EffectSet]() for _ in terms], 0
    for its_sets, its_sds, width in zip(sets, sds, widths, strict=True):
        for sd in its_sds:
            intercepts, slopes, spread = given_earlier(start, start + width)
            variances, axes = np.linalg.eigh(spread @ spread.T)
            information = np.abs(1 / variances - 1 / sd**2)
            to_pull = axes * (information + 1 / sd**2)
            its_sets.append(EffectSet(axes, information, intercepts @ to_pull, slopes @ to_pull))
            start += width
    intercepts, slopes, spread = given_earlier(n, len(order))
    return Whitening(terms, sets, slopes), intercepts, spread
