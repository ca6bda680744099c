"""Fitting a model with random effects, by the maximum of its marginal likelihood."""

from copy import copy
from dataclasses import replace

import numpy as np

from ecocapture.design.random_coordinates import RandomCoordinates
from ecocapture.fitting.bayes.penalty import Penalty
from ecocapture.fitting.boundaries import examine_flat_directions
from ecocapture.fitting.fit import Facts, Fit
from ecocapture.fitting.maximum_likelihood import fit_model, prepare, with_redundancy
from ecocapture.fitting.mixtures import examine_classes, local_optima
from ecocapture.fitting.random_checks import check_random_terms, doubts
from ecocapture.fitting.shrunk import Shrunk
from ecocapture.hmm.backend import Backend
from ecocapture.inference.constraints import solve
from ecocapture.inference.joint import Layout
from ecocapture.inference.laplace import Marginal
from ecocapture.inference.objective import Objective
from ecocapture.inference.optimizer import CONTENDING, Minima
from ecocapture.inference.optimum import Optimum, find_optimum
from ecocapture.inference.starts import search
from ecocapture.likelihood.effect_layout import effect_layout
from ecocapture.likelihood.total import Likelihood

# The most optima of the model without random effects from which the search goes on.
_MOST_STARTS = 4
# The stiffness of the spring that draws a start in from a boundary, per squared logit.
_SPRING = 0.05
# The least curvature that the first step assumes.
_LEAST_CURVATURE = 0.05
# A spread below this, in coordinates, is set to 0 if that costs less than the second number.
_SMALL_SPREAD, _NO_COST = 0.02, 1e-6
_TINY_SPREAD = 1e-5


def fit_marginal(
    likelihood: Likelihood, facts: Facts, backend: Backend, rng: np.random.Generator
) -> Fit:
    """Find the best optimum, the shrunk effects, and which values the data determine."""
    bound, conditional, generic_point, rank_rng = prepare(likelihood, backend)
    check_random_terms(likelihood)
    first = None
    has_outlier = any(design.basis.has_outlier for design in likelihood.structure.designs.values())
    if has_outlier and likelihood.structure.hidden is None:
        first = _rescaled_for_outliers(likelihood, facts, backend, rng)
        bound, conditional, generic_point, rank_rng = prepare(likelihood, backend, learn=False)
    terms, penalty = likelihood.structure.random, Penalty(likelihood, whole=False)
    marginal = Marginal(penalty.apply(conditional), effect_layout(likelihood, len(generic_point)))
    layout, objective = marginal.layout, marginal.objective()

    def at(optimum: Optimum) -> tuple[Optimum, Shrunk]:
        point = without_tiny_spreads(objective, layout, terms, optimum.point[None])[0]
        return replace(optimum, point=point), Shrunk(terms, layout, marginal.given(point))

    optimum, shrunk = at(marginal_optimum(likelihood, marginal, rng, first))
    none = np.zeros((len(generic_point), 0))
    fit = Fit(
        likelihood, facts, optimum, generic_point, none, penalty, backend=backend, shrunk=shrunk
    )
    fit = examine_flat_directions(with_redundancy(fit, bound, rank_rng), objective)
    if fit.optimum.point is not optimum.point:
        optimum, shrunk = at(fit.optimum)
        fit = replace(fit, optimum=optimum, shrunk=shrunk)
    fit = examine_classes(fit).changed(doubts=tuple(doubts(likelihood, shrunk)))
    margins = marginal.conditional.margins
    if margins is None or margins(fit.point[None])[0].min() > -1e-6:
        return fit
    message = (
        "With the random effects added, some values lie beyond their limits, where the likelihood "
        'has no meaning. Use a link that keeps them inside, or method="nuts", which keeps to the '
        "limits."
    )
    optimum = replace(fit.optimum, converged=False)
    return fit.changed(optimum=optimum, warnings=(*fit.warnings, message))


def _rescaled_for_outliers(
    likelihood: Likelihood, facts: Facts, backend: Backend, rng: np.random.Generator
) -> Optimum:
    """Return the optimum without random effects, and give the designs the coordinates of that fit.

    It rescales them where one huge value of a covariate would hide the slope.
    """
    structure, plain = likelihood.structure, copy(likelihood.structure)
    plain.designs = {name: copy(design) for name, design in structure.designs.items()}
    for design in plain.designs.values():
        design.form, design.priors = copy(design.form), {}
        design.form.random = []
    terms = [replace(term, structure=plain) for term in likelihood.terms]  # type: ignore[type-var]
    fit = fit_model(Likelihood(plain, terms), facts, backend, rng, learn=False)
    for name, design in structure.designs.items():
        design.basis = plain.designs[name].basis
    return fit.optimum


def marginal_optimum(
    likelihood: Likelihood,
    marginal: Marginal,
    rng: np.random.Generator,
    first: Optimum | None = None,
) -> Optimum:
    """Return the best optimum that those of the model without random effects lead to.

    That model is far quicker to fit, so it is the one that gets the many starts, unless its
    optimum is given as ``first``.
    """
    options, layout, objective = likelihood.structure.options, marginal.layout, marginal.objective()
    fixed = likelihood.structure.fixed_effects(layout.size)
    plain = replace(marginal.without_effects(fixed), precision=1e-5)
    first = first or search(
        plain, options.n_starts, options.max_iter, rng, local_optima(likelihood)
    )
    ends, order = first.starts, np.argsort(first.starts.values, kind="stable")
    # Each start gets the rank of the optimum that it reached.
    rank = np.empty(len(order), int)
    with np.errstate(invalid="ignore"):
        is_new = ~(np.diff(ends.values[order], prepend=-np.inf) < CONTENDING)
    rank[order] = np.cumsum(is_new) - 1
    chosen = order[is_new & np.isfinite(ends.values[order])][:_MOST_STARTS]
    points = np.vstack([first.point, ends.points[chosen[1:]]])
    if not first.is_regular or len(points) > 1:
        points = solve(_with_spring(plain), points, options.max_iter, pull=False).minima.points
    starts = np.tile(objective.centre, (len(points), 1))
    starts[:, np.searchsorted(layout.outer, fixed)] = points
    starts, n_steps = map(np.array, zip(*map(marginal.approach, starts), strict=True))
    quick = marginal.surrogate(starts[0]).objective(objective)
    hessian = np.nan_to_num(quick.hessians(starts[:1], np.zeros(1, int))[0], posinf=0, neginf=0)
    curvature, axes = np.linalg.eigh((hessian + hessian.T) / 2)
    root = axes / np.sqrt(np.maximum(np.abs(curvature), _LEAST_CURVATURE))
    guided = replace(objective, nearby=(root, root[:, :0]))
    optimum = find_optimum(guided, starts, options.max_iter, pull=False)
    # A start that was not continued has its likelihood at standard deviations of 0.
    last, went_on = optimum.starts, rank < len(starts)
    rank = np.minimum(rank, len(starts) - 1)
    values = np.where(went_on, last.values[rank], ends.values)
    converged = np.where(went_on, last.converged[rank], ends.converged)
    n_iter = ends.n_iter + went_on * (last.n_iter + n_steps)[rank]
    every = Minima(last.points[rank], values, converged, n_iter)
    return replace(optimum, n_iter=optimum.n_iter + int(n_steps[0]), starts=every)


def _with_spring(objective: Objective) -> Objective:
    """Return the objective with a weak pull to its centre."""
    stiffness = _SPRING * min(1.0, objective.size)

    def function(points: np.ndarray, problems: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values, gradients = objective.function(points, problems)
        offsets = points - objective.centre
        return values + stiffness * np.vecdot(offsets, offsets) / 2, gradients + stiffness * offsets

    return replace(objective, function=function, precision=1e-3)


def without_tiny_spreads(
    objective: Objective,
    layout: Layout,
    terms: list[RandomCoordinates],
    points: np.ndarray,
    problems: np.ndarray | None = None,
) -> np.ndarray:
    """Return outer points in which what has all but reached a boundary lies exactly on it.

    A row of a Cholesky factor is 0 for an SD of 0, and its last cell is for a correlation of 1.
    """
    points = points.copy()
    problems = np.zeros(len(points), int) if problems is None else problems
    for placed in terms:
        spread = np.searchsorted(layout.outer, np.arange(layout.size)[placed.spread])
        for row in (spread[placed.cells[0] == k] for k in range(len(placed.units))):
            for cells in (row, row[-1:]):
                sizes = np.linalg.norm(points[:, cells], axis=1)
                points[np.ix_(sizes < _TINY_SPREAD, cells)] = 0
                if len(which := np.flatnonzero((sizes >= _TINY_SPREAD) & (sizes < _SMALL_SPREAD))):
                    before = objective.function(points[which], problems[which])[0]
                    trial = points[which]
                    trial[:, cells] = 0
                    is_free = objective.function(trial, problems[which])[0] < before + _NO_COST
                    points[which[is_free]] = trial[is_free]
    return points
