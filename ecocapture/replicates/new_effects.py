"""Draw the random effects of simulated data sets."""

import warnings
from collections.abc import Iterable, Mapping, Sequence
from copy import copy
from dataclasses import replace
from typing import TypeVar

import numpy as np
import pandas as pd

from ecocapture.design.grid import Grid
from ecocapture.design.random_coordinates import RandomCoordinates, with_new_effects
from ecocapture.fitting.fit import Fit
from ecocapture.fitting.shrunk import Shrunk
from ecocapture.likelihood.tables.data import TableData
from ecocapture.likelihood.tables.term import TableSampler, TableTerm
from ecocapture.likelihood.term import Limits, Sampler, Term
from ecocapture.model.model_design import ModelDesign

Design = TypeVar("Design", bound=ModelDesign)

_DRAWN_AT_ONCE = 100
# The share of draws beyond the limits that gets a warning, and the share that gets an error.
_NOTABLE_SHARE, _HOPELESS_SHARE = 0.05, 0.98
_LEAST_TRIED_IN_VAIN = 500


def draw_effects(
    terms: Sequence[RandomCoordinates],
    point: np.ndarray,
    n: int,
    rng: np.random.Generator,
    limits: Iterable[Limits | None] = (),
) -> np.ndarray:
    """Return ``n`` copies of a point, in each of which these terms have new effects.

    A copy that breaks a model's ``limits`` is drawn again, which truncates the distribution.
    """
    checks = [check for check in limits if check is not None]
    if not (terms and checks):
        return with_new_effects(terms, np.tile(point, (n, 1)), rng)
    kept, n_tried = list[np.ndarray](), 0
    while len(kept) < n:
        tried = with_new_effects(terms, np.tile(point, (_DRAWN_AT_ONCE, 1)), rng)
        kept.extend(tried[np.all([check(tried) for check in checks], axis=0)])
        n_tried += len(tried)
        share = 1 - len(kept) / n_tried
        if share > _HOPELESS_SHARE and n_tried >= _LEAST_TRIED_IN_VAIN:
            raise ValueError(
                f"{_beyond_limits(terms, share)}, so no data can be simulated. Use a link that "
                "keeps the values inside, or state a smaller SD in values=."
            )
    if share > _NOTABLE_SHARE:
        warnings.warn(
            f"{_beyond_limits(terms, share)}. Those were drawn again, so the simulated effects "
            "vary less than their SD says, and their mean may not be 0.",
            stacklevel=2,
        )
    return np.array(kept[:n])


def _beyond_limits(terms: Sequence[RandomCoordinates], share: float) -> str:
    names = " and ".join(dict.fromkeys(placed.parameter for placed in terms))
    return f"{share:.0%} of the draws of the random effects of {names} break the model's limits"


def effects_given_data(
    shrunk: Shrunk, outer: np.ndarray, rng: np.random.Generator, c_hat: float = 1.0
) -> np.ndarray:
    """Return whole points, with the fitted levels' effects drawn given the data and each point."""
    parts = np.array_split(outer, -(-len(outer) // _DRAWN_AT_ONCE))
    errors = (rng.normal(0, np.sqrt(c_hat), (len(p), len(shrunk.layout.effects))) for p in parts)
    return np.concatenate(list(map(shrunk.conditional.surrogate.points, parts, errors)))


def with_all_levels(
    structure: Design, grids: Mapping[str, Grid], point: np.ndarray, rng: np.random.Generator
) -> tuple[Design, np.ndarray]:
    """Return a design and its point, with a drawn effect for each new level on these grids.

    In the fitted design all new levels share one effect, which would make them move together.
    """
    wider = copy(structure)
    wider.designs, parts = dict(structure.designs), []
    for name, span in structure.slices.items():
        design, coordinates = structure.designs[name], point[span]
        if not design.random or name not in grids:
            parts.append(coordinates)
            continue
        terms = []
        for placed in design.random:
            term, grid = copy(placed.term), grids[name]
            grouping = term.grouping = copy(term.grouping)
            levels = grid.combinations(grouping.variables, grid.exists)[0]
            if len(new := levels[grouping.numbers(levels) < 0]):
                grouping.levels = pd.concat([grouping.levels, new], ignore_index=True)
            drawn = replace(placed, term=term).drawn(coordinates[None], rng)
            effects = drawn.reshape(len(placed.units), -1)
            effects[:, : placed.term.n_levels] = coordinates[placed.positions[:, :-1]]
            parts += [coordinates[placed.spread], effects.ravel()]
            terms.append(term)
        parts.append(coordinates[design.n_random :])
        design = wider.designs[name] = copy(design)
        design.form = copy(design.form)
        design.form.random = terms
    return wider, np.concatenate([*parts, point[structure.own]])


def table_to_simulate(
    fit: Fit, term: Term, rng: np.random.Generator
) -> tuple[TableTerm, np.ndarray]:
    """Return a table's term and a point from a fit, with a new effect for each of its levels."""
    assert isinstance(term, TableTerm)
    structure, point = term.structure, fit.point_to_simulate(rng)
    if not structure.random:
        return term, point
    names = {placed.parameter for placed in structure.random}
    grids = {name: structure.table_grid(name, term.data.rows) for name in names}
    structure, point = with_all_levels(structure, grids, point, rng)
    return replace(term, structure=structure), draw_effects(structure.random, point, 1, rng)[0]


def draw_totals(
    samplers: Sequence[Sampler], points: np.ndarray, rng: np.random.Generator
) -> dict[int, TableData]:
    """Draw hidden totals into the points. Return, by position, the samples that come with them."""
    tables = ((k, each) for k, each in enumerate(samplers) if isinstance(each, TableSampler))
    drawn = ((k, sampler.draw_with_totals(points, rng)) for k, sampler in tables)
    return {k: samples for k, samples in drawn if samples is not None}


def simulate_terms(
    terms: Sequence[Term], point: np.ndarray, rng: np.random.Generator
) -> dict[str, pd.DataFrame]:
    """Return one new data set for the terms of a likelihood, which share their new effects."""
    true = point
    if random := terms[0].structure.random:
        true = draw_effects(random, point, 1, rng, [t.sampler(point).limits for t in terms])[0]
    drawn = {}
    if terms[0].structure.hidden is not None:
        true = true.copy()
        drawn = draw_totals([term.sampler(point) for term in terms], true[None], rng)
    each = (
        drawn[k].tables() if k in drawn else term.simulate(true, rng, fitted=point)
        for k, term in enumerate(terms)
    )
    return {source: table for tables in each for source, table in tables.items()}
