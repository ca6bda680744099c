"""Refuse random effects that the likelihood cannot estimate, and warn where Laplace is poor."""

import itertools
from collections.abc import Iterator

import numpy as np

from ecocapture.design.parameter import ParameterDesign
from ecocapture.design.random_coordinates import RandomCoordinates
from ecocapture.design.row_grid import RowGrid
from ecocapture.fitting.shrunk import Shrunk
from ecocapture.inference.linear_algebra import triangle_of
from ecocapture.likelihood.effect_layout import levels_on
from ecocapture.likelihood.histories.term import HistoryTerm
from ecocapture.likelihood.total import Likelihood
from ecocapture.quantities.estimands import ParameterAt

# The information on a logit in one binary observation, at most; and the fewest that Laplace needs.
_ONE_OBSERVATION, _FEWEST_OBSERVATIONS = 0.25, 5
# A level with less information than this has no data, or lies on a boundary.
_NO_INFORMATION = 1e-4
# The share of a column that earlier ones must leave unexplained. Below it, rounding error wins.
_LEAST_OWN_PART = 0.025


def check_random_terms(likelihood: Likelihood) -> None:
    """Refuse a term with one level, or with effects that other effects could stand in for."""
    grids = likelihood.grids()
    for name, design in likelihood.structure.designs.items():
        grid = grids[name]
        levels = [levels_on(placed, grid) for placed in design.random]
        for placed in design.random:
            _check_levels(placed, design, grid)
            _check_not_spanned(placed, design, grid)
            _check_columns(placed, design, grid)
        for (a, ours), (b, theirs) in itertools.combinations(
            zip(design.random, levels, strict=True), 2
        ):
            shared = [effect for effect in a.term.effects if effect in b.term.effects]
            if shared and _are_same_grouping(ours, theirs):
                raise ValueError(
                    f"{name} has {a.term.text} and {b.term.text}, which have the same levels in "
                    f'these data, so their variances of "{shared[0]}" cannot be told apart. '
                    "Keep that effect in one of them."
                )


def _check_levels(placed: RandomCoordinates, design: ParameterDesign, grid: RowGrid) -> None:
    grouping = placed.term.grouping
    estimated = np.isnan(design.fixed(grid)) & ~grid.reference & grid.needed
    used, _ = grid.combinations(grouping.variables, estimated)
    if len(used) < 2:
        found = f'only one level of "{grouping.expression}"' if len(used) else "none of its levels"
        level = f" ({':'.join(map(str, used.iloc[0]))})" if len(used) else ""
        raise ValueError(
            f"{design.name} has {placed.term.text}, but the data estimate {design.name} at {found}"
            f"{level}. A variance needs several levels, and is poorly known with fewer than about "
            "five. Remove the term."
        )


def _check_not_spanned(placed: RandomCoordinates, design: ParameterDesign, grid: RowGrid) -> None:
    """Refuse effects that the fixed effects could replace, whatever their values."""
    n_fixed, n_effects = design.basis.extended.shape[1], len(placed.units)
    if n_fixed < placed.term.n_levels / 2:
        return
    points = np.eye(n_fixed + n_effects, design.n_random + n_fixed, design.n_random)
    rng = np.random.default_rng(0)
    for k, positions in enumerate(placed.positions):
        points[n_fixed + k, positions] = rng.standard_normal(len(positions))
    predictors = _predictors(design, grid, points)
    fixed, random = predictors[:n_fixed].T, predictors[n_fixed:].T
    left = np.linalg.norm(random - fixed @ np.linalg.lstsq(fixed, random)[0], axis=0)
    spanned = left < 1e-8 * np.linalg.norm(random, axis=0)
    if spanned.any():
        effect, group = placed.term.effects[spanned.argmax()], placed.term.grouping.expression
        raise ValueError(
            f"{design.name} has {placed.term.text}, but its fixed terms already give every level "
            f'of "{group}" its own "{effect}", so no variation is left for the random effect. '
            "Remove the fixed term, or the random one."
        )


def _check_columns(placed: RandomCoordinates, design: ParameterDesign, grid: RowGrid) -> None:
    """Refuse effects whose columns nearly repeat each other, as a slope far from 0 does."""
    if len(placed.units) < 2:
        return
    points = np.zeros((len(placed.units), design.n_random + design.basis.extended.shape[1]))
    np.put_along_axis(points, placed.positions, 1, axis=1)
    columns = _predictors(design, grid, points)
    sizes = np.linalg.norm(columns, axis=1)
    # A column that is always 0 has no effect, and is left to be marked as confounded.
    used = np.flatnonzero(sizes)
    left = np.abs(np.diag(triangle_of((columns[used] / sizes[used, None]).T)))
    if (left < _LEAST_OWN_PART).any():
        effect = placed.term.effects[used[(left < _LEAST_OWN_PART).argmax()]]
        raise ValueError(
            f'{design.name} has {placed.term.text}, in which "{effect}" is so nearly a multiple of '
            "the effects before it that their variances cannot be computed. If it is far from 0, "
            "centre it, as in (1 + center(x) | site). Otherwise leave it out."
        )


def _predictors(design: ParameterDesign, grid: RowGrid, points: np.ndarray) -> np.ndarray:
    """Return the ``(point, row)`` predictors on rows that span the design."""
    return ParameterAt(design, grid.occasions, design.spanning_rows(grid)).predictors(points)


def _are_same_grouping(ours: np.ndarray, theirs: np.ndarray) -> bool:
    """Return whether two arrays of level numbers divide the entries in the same way."""
    ours, theirs = (x[(ours >= 0) & (theirs >= 0)] for x in np.broadcast_arrays(ours, theirs))
    pairs = ours * (theirs.max(initial=0) + 1) + theirs
    return len({len(np.unique(numbers)) for numbers in (ours, theirs, pairs)}) == 1


def doubts(likelihood: Likelihood, shrunk: Shrunk) -> Iterator[str]:
    """Yield a warning for each random term whose estimates may be biased."""
    first = likelihood.terms[0]
    counts_unseen = isinstance(first, HistoryTerm) and first.rows.unit is not None
    for placed in shrunk.terms:
        term, name = placed.term, placed.parameter
        information = np.diagonal(shrunk.information(placed), axis1=1, axis2=2)
        information = (information / term.typical**2).max(axis=1)
        information = information[np.abs(information) > _NO_INFORMATION]
        n_observations = np.median(information) / _ONE_OBSERVATION if len(information) else np.inf
        if n_observations < _FEWEST_OBSERVATIONS:
            yield (
                f"{name} has {term.text}, but a typical level has only as much information as "
                f"{max(n_observations, 0):.1f} yes-or-no observations. With fewer than "
                f"{_FEWEST_OBSERVATIONS} the Laplace approximation is poor, and the SD and AIC are "
                'biased. Pool the levels, or use method="nuts". For differences between animals, '
                "hidden=LogitNormalHeterogeneity() integrates by quadrature."
            )
        if counts_unseen and term.n_levels > first.size / 2:
            yield (
                f"{name} has {term.text}, with about a level for each animal. The effects then "
                "describe only the animals that were caught, so abundance is too low. Use "
                "hidden=LogitNormalHeterogeneity(), which allows for those never seen."
            )
