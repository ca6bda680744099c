"""Fitting by maximum likelihood."""

from dataclasses import replace

import numpy as np
from scipy import linalg

from ecocapture.design.basis import rescale_basis
from ecocapture.fitting.bayes.penalty import Penalty
from ecocapture.fitting.boundaries import examine_flat_directions
from ecocapture.fitting.fit import Facts, Fit
from ecocapture.fitting.identifiability import redundancy, unsupported_directions
from ecocapture.fitting.mixtures import examine_classes, local_optima
from ecocapture.hmm.autodiff import Traced
from ecocapture.hmm.backend import Backend
from ecocapture.inference.objective import Objective
from ecocapture.inference.optimum import SAME_OPTIMUM, find_optimum
from ecocapture.inference.starts import scatter, search
from ecocapture.likelihood.total import BoundLikelihood, Likelihood

# A probability this near 0 or 1 has stopped responding to its predictor.
_SATURATED = 1e-6
# One round is needed for each order of magnitude among the huge values of a covariate.
_MOST_RESCALINGS, _STEPS_TO_RESCALE = 4, 60


def fit_model(
    likelihood: Likelihood,
    facts: Facts,
    backend: Backend,
    rng: np.random.Generator,
    learn: bool = True,
) -> Fit:
    """Find the best optimum, and work out which values the data determine; see `prepare`."""
    structure, options = likelihood.structure, likelihood.structure.options
    bound, objective, generic_point, rank_rng = prepare(likelihood, backend, learn)
    penalty = Penalty(likelihood, whole=False)
    objective = penalty.apply(objective)

    def fitted(max_iter: int) -> Fit:
        """Optimise from every start, and run the rank test if it is needed."""
        optimum = search(objective, options.n_starts, max_iter, rng, local_optima(likelihood))
        none = np.zeros((len(generic_point), 0))
        fit = Fit(likelihood, facts, optimum, generic_point, none, penalty, backend=backend)
        return with_redundancy(fit, bound, rank_rng)

    # On an outlier's scale the search would crawl, so it first goes just far enough to rescale.
    has_outlier = any(design.basis.has_outlier for design in structure.designs.values())
    max_iter = min(options.max_iter, _STEPS_TO_RESCALE) if has_outlier else options.max_iter
    first = fit = fitted(max_iter)
    for _ in range(_MOST_RESCALINGS):
        if (rescaled := _refit_rescaled(fit, bound)) is None:
            break
        fit, bound, objective = rescaled
    if has_outlier and fit is first and not fit.optimum.starts.converged.all():
        fit = fitted(options.max_iter)
    return examine_classes(examine_flat_directions(fit, objective))


def with_redundancy(fit: Fit, bound: BoundLikelihood, rng: np.random.Generator) -> Fit:
    """Return the fit with the directions that the data cannot determine, if it may have any."""
    terms, point, optimum = fit.likelihood.terms, fit.generic_point, fit.optimum
    if len(point) and (any(term.hides_ridges for term in terms) or not optimum.is_regular):
        fit = replace(fit, redundant=redundancy(bound, point, rng, fit.penalty))
    unsupported = unsupported_directions(bound, optimum, point, fit.redundant, fit.penalty)
    if unsupported is None:
        return fit
    warnings = tuple(filter(None, (term.weakness() for term in terms)))
    return replace(fit, unsupported=unsupported, warnings=warnings)


def prepare(
    likelihood: Likelihood, backend: Backend, learn: bool = True
) -> tuple[BoundLikelihood, Objective, np.ndarray, np.random.Generator]:
    """Check the data and, with ``learn``, fix the designs' columns from them.

    Returns the bound likelihood, its objective, and a random point and generator for the rank test.
    """
    bound = likelihood.bind(backend, learn)
    objective = bound.objective()
    # A fixed seed, since the number of parameters must not depend on random_state.
    rng = np.random.default_rng(0)
    generic_point = scatter(objective, 1, 0.4, rng)[0]
    for term in bound.terms:
        term.check(np.array([objective.centre, generic_point]))
    return bound, objective, generic_point, rng


def _refit_rescaled(
    fit: Fit, likelihood: BoundLikelihood
) -> tuple[Fit, BoundLikelihood, Objective] | None:
    """Continue a fit in better coordinates, where a huge covariate value made a slope look flat.

    Returns None, and leaves the designs as they were, if that gains nothing.
    """
    structure, optimum = fit.structure, fit.optimum
    if optimum.converged and optimum.is_regular:
        return None
    bases = {name: design.basis for name, design in structure.designs.items()}
    to_new = _rescale_designs(likelihood, fit.point)
    if to_new is None:
        return None
    likelihood = fit.likelihood.bind(likelihood.backend)
    penalty = Penalty(fit.likelihood, whole=False)
    objective, ends = penalty.apply(likelihood.objective()), optimum.starts.points @ to_new.T
    # Begin a little downhill, clear of the cliff where the huge value's probability turns over.
    slopes = np.nan_to_num(objective.function(ends, np.arange(len(ends)))[1])
    starts = ends - 0.05 * slopes / np.abs(slopes).max(axis=1, keepdims=True, initial=1e-300)
    refit = find_optimum(objective, starts, structure.options.max_iter, pull=False)
    moved = np.abs(refit.point - to_new @ fit.point).max() > 1e-3
    if not (moved and refit.converged and refit.value < optimum.value + SAME_OPTIMUM):
        for name, basis in bases.items():
            structure.designs[name].basis = basis
        return None
    fit = replace(
        fit,
        optimum=replace(refit, n_iter=optimum.n_iter + refit.n_iter),
        generic_point=to_new @ fit.generic_point,
        redundant=np.linalg.qr(to_new @ fit.redundant)[0],
        unsupported=None if fit.unsupported is None else np.linalg.qr(to_new @ fit.unsupported)[0],
        penalty=penalty,
    )
    return fit, likelihood, objective


def _rescale_designs(likelihood: BoundLikelihood, point: np.ndarray) -> np.ndarray | None:
    """Scale each design to its entries that are not saturated; return the map to new points."""
    structure, maps, changed = likelihood.structure, [], False
    for name, design in structure.designs.items():
        coordinates, cells = Traced(np, point[None, structure.slices[name]]), []
        lowest, highest = design.kind.bounds
        terms = likelihood.on_host.terms if design.form.curve is None else ()
        for bound in (bound for term in terms for bound in term.bound_parameters(name)):
            with np.errstate(all="ignore"):
                values = bound.per_interval(bound.values(coordinates))
            for cell, value in zip(bound.cells, values, strict=True):
                responds = np.minimum(value.value - lowest, highest - value.value) > _SATURATED
                if cell.parts:
                    cells.append((cell.parts, (cell.estimated & responds)[:, 0]))
        to_new = np.eye(design.n_coordinates)
        if rescaled := rescale_basis(design.basis, cells, design.unit):
            design.basis, to_new = rescaled
            changed = True
        maps.append(to_new)
    return linalg.block_diag(*maps, np.eye(len(point[structure.own]))) if changed else None
