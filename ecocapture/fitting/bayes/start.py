"""Find where NUTS starts: a normal approximation to the density that it samples."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ecocapture.design.random_coordinates import STARTING_SD
from ecocapture.fitting.bayes.effects import Effects
from ecocapture.fitting.bayes.target import Target
from ecocapture.fitting.bayes.whitening import Whitening, covariance_root, whiten
from ecocapture.fitting.marginal_likelihood import marginal_optimum
from ecocapture.fitting.mixtures import local_optima
from ecocapture.inference.joint import Layout
from ecocapture.inference.laplace import Marginal
from ecocapture.inference.objective import Objective, difference, stencil
from ecocapture.inference.optimum import Optimum
from ecocapture.inference.starts import search
from ecocapture.inference.surrogate import Surrogate
from ecocapture.likelihood.effect_layout import effect_layout

# The error in the log of an SD, where no fit gives one; and the most that is believed.
_LOG_SD_ERROR, _MOST_LOG_SD_ERROR = 0.4, 1.0
# The SD of the prior that holds the scales of latent values near their start during the search.
_HELD_WITHIN = 0.05
# The gradient that is near enough to 0 for a start.
_PRECISION = 0.5
# How far the search may stray beyond a limit on a log SD, and beyond any other limit.
_BEYOND_LIMIT, _BEYOND_MARGIN = 0.3, 0.01
# A search's record, its whole point, and a root of the covariance of all but the effects.
_Found = tuple[Optimum, np.ndarray, np.ndarray]


@dataclass(frozen=True)
class Start:
    """The sampler's coordinates, and a normal approximation to the density in them.

    Attributes
    ----------
    centre, root
        The mean, and a root of the covariance.
    mode
        The record of the search that found them.
    """

    whitening: Whitening
    centre: np.ndarray
    root: np.ndarray
    mode: Optimum


def find_start(target: Target, with_data: bool, rng: np.random.Generator) -> Start:
    """Return Laplace's approximation to the posterior or, without ``with_data``, to the prior."""
    structure, held = target.structure, np.zeros(target.size, bool)
    for name in structure.latent_scales:
        held[structure.slices[name]] = True
    precision = held / _HELD_WITHIN**2
    objective = target.coordinate_objective(with_data, precision)
    fixed = structure.fixed_effects(target.size)
    fit = _laplace_fit(target, objective, rng) if target.effects else None
    if fit is None:
        # Any random terms keep their starting SDs.
        precision = np.full(target.size, 1 / STARTING_SD**2)
        precision[fixed] = held[fixed] / _HELD_WITHIN**2
        options, plain = structure.options, target.coordinate_objective(with_data, precision)
        n_starts = options.n_starts if with_data else 1
        mode = search(plain, n_starts, options.max_iter, rng, local_optima(target.likelihood))
        fit = mode, mode.point, np.zeros((target.size, 0))
    mode, point, outer_root = fit
    _, (gradient,), (hessian,) = objective.with_hessians(point[None], np.zeros(1, int), exact=True)
    gradient, hessian = np.nan_to_num(gradient), np.nan_to_num(hessian)
    if not target.effects:
        whitening, centre, root = Whitening(), point.copy(), covariance_root(hessian)
    else:
        centre, root = np.zeros(target.size), np.eye(target.size)
        parts = whiten(target.effects, fixed, point, gradient, hessian)
        whitening, centre[fixed], root[np.ix_(fixed, fixed)] = parts
        for term in target.effects:
            at = term.hyperparameters
            centre[at], errors = _hyperparameters(term, point, outer_root)
            root[at, at] = np.diag(errors)
    root[held] *= _LOG_SD_ERROR / _HELD_WITHIN
    return Start(whitening, centre, root, mode)


class _MarginalPosterior(Marginal):
    """A `Marginal` with the prior of the hyperparameters, whose mode has no SD of 0."""

    def __init__(self, conditional: Objective, layout: Layout, terms: Sequence[Effects]) -> None:
        super().__init__(conditional, layout)
        self._terms = terms

    def objective(self) -> Objective:
        return replace(super().objective(), precision=_PRECISION)

    def __call__(self, outer: np.ndarray, problems: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self._with_prior(outer, *super().__call__(outer, problems))

    def surrogate(self, outer: np.ndarray, problem: int = 0) -> Surrogate:
        plain = super().surrogate(outer, problem)
        at_outer = np.array([plain.value]), plain.gradient[None]
        (value,), (gradient,) = self._with_prior(outer[None], *at_outer)
        parts = vars(plain) | {"value": value, "gradient": gradient}
        return _SurrogatePosterior(**parts, plain=plain, with_prior=self._with_prior)

    def _with_prior(
        self, outer: np.ndarray, values: np.ndarray, gradients: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return values and gradients at outer points, less those of the log prior."""
        around = np.hstack([outer[:, None], stencil(outer)])
        points = self.layout.padded(around.reshape(-1, outer.shape[1]))
        with np.errstate(all="ignore"):
            costs = sum(_cost_of_spread(term, points) for term in self._terms)
            costs = np.reshape(costs, (len(outer), -1, 1))
            return values + costs[:, 0, 0], gradients + difference(costs[:, 1:])[:, 0]


@dataclass(frozen=True)
class _SurrogatePosterior(Surrogate):
    """The ``plain`` surrogate with that same prior, so that its steps lead to the same mode."""

    plain: Surrogate
    with_prior: Callable[..., tuple[np.ndarray, np.ndarray]]

    def objective(self, like: Objective) -> Objective:
        quick = self.plain.objective(like)
        return replace(quick, function=lambda x, k: self.with_prior(x, *quick.function(x, k)))


def _cost_of_spread(term: Effects, points: np.ndarray) -> np.ndarray:
    """Return minus the log prior of a term's hyperparameters, with springs for hard limits."""
    hyper = term.hyperparameters_at(points)
    allowed = np.clip(hyper, *term.limits)
    beyond = (hyper - allowed) / _BEYOND_LIMIT
    return np.vecdot(beyond, beyond) / 2 - term.log_hyperprior(np, allowed)


def _laplace_fit(target: Target, objective: Objective, rng: np.random.Generator) -> _Found | None:
    """Return the mode of the posterior with the effects integrated out, or None if that fails."""
    try:
        layout = effect_layout(target.likelihood, target.size)
        marginal = _MarginalPosterior(objective, layout, target.effects)
        mode = marginal_optimum(target.likelihood, marginal, rng)
    except ValueError:
        # There are too many crossed levels, or a matrix is not finite.
        return None
    point = marginal.points(mode.point[None], np.zeros(1, int))[0]
    if not np.isfinite([mode.value, *point]).all():
        return None
    if objective.margins and objective.margins(point[None])[0].min() < -_BEYOND_MARGIN:
        return None
    root = np.zeros((target.size, mode.root.shape[1]))
    root[layout.outer] = mode.root
    return mode, point, root


def _hyperparameters(
    term: Effects, point: np.ndarray, root: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return a term's hyperparameters, inside their limits, and their standard errors."""
    at, (low, high) = term.hyperparameters, term.limits
    around = np.tile(point, (2 * (at.stop - at.start), 1))
    around[:, at] = stencil(point[at])
    errors = np.linalg.norm(difference(term.hyperparameters_at(around)) @ root[at], axis=1)
    errors = np.minimum(np.where(errors > 0, errors, _LOG_SD_ERROR), _MOST_LOG_SD_ERROR)
    errors = np.minimum(errors, (high - low) / 4)
    return np.clip(term.hyperparameters_at(point[None])[0], low + errors, high - errors), errors
