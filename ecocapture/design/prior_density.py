"""A parameter's prior, as a density on its coordinates.

A prior applies to rows: values of the parameter, or its coefficients. Where the formula gives
each row a coefficient of its own, the rows are independent and have exactly that prior. Where
rows share coefficients, each density is raised to the power of the row's leverage. These sum to
the number of coefficients, so the prior is as strong as one statement for each, in any units.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg

from ecocapture.design.grid import Grid, PointGrid
from ecocapture.design.kinds import Multinomial
from ecocapture.design.links import LINKS, Link
from ecocapture.design.parameter import ParameterDesign
from ecocapture.design.predictor import Window
from ecocapture.design.priors import (
    Dirichlet,
    Normal,
    Prior,
    Uniform,
    has_hard_limits,
    log_density,
    margins,
    scale_of,
    support_of,
)
from ecocapture.histories.messages import suggest
from ecocapture.hmm.autodiff import Traced

RANDOM_SD = "sd"
_POSITIVE_SD, _COORDINATE_SD = 1.5, 2.5
_RANK_TOLERANCE = 1e-8


def _times(x: Traced, matrix: np.ndarray) -> Traced:
    return x.derive(x.value @ matrix, (x, lambda g: g @ matrix.T))


@dataclass(frozen=True)
class Term:
    """``prior`` on ``link.inverse(rows @ coordinates - offset)``, with a power for each row."""

    prior: Prior
    rows: np.ndarray
    power: np.ndarray
    link: Link = LINKS["identity"]
    offset: np.ndarray | float = 0.0
    cuts: bool = False

    def log_density(self, x: Traced, jacobian: bool) -> Traced:
        eta = _times(x, self.rows.T) - Traced(np, np.asarray(self.offset))
        density = log_density(self.prior, self.link.inverse(eta))
        if jacobian:
            density = density + self.link.log_slope(eta)
        return _times(density, self.power[:, None])

    def room(self, x: Traced) -> list[Traced]:
        return margins(self.prior, self.link.inverse(_times(x, self.rows.T))) if self.cuts else []


@dataclass(frozen=True)
class DirichletTerm:
    """``members`` is ``(row, set)``: the rows whose shares sum to 1."""

    concentration: np.ndarray
    rows: np.ndarray
    power: np.ndarray
    members: np.ndarray

    def log_density(self, x: Traced, jacobian: bool) -> Traced:
        eta = _times(x, self.rows.T)
        counts = (self.power * (self.concentration - (not jacobian)))[:, None]
        totals = _times(eta.apply("exp"), self.members).apply("log")
        return _times(eta, counts) - _times(totals, self.members.T @ counts)

    def room(self, x: Traced) -> list[Traced]:
        return []


def prior_terms(
    design: ParameterDesign, grid: Grid, table: pd.DataFrame, with_defaults: bool
) -> tuple[list[Term | DirichletTerm], np.ndarray]:
    """The terms, and the rows of those that the user stated. ``table`` spans the design."""
    n, name = design.n_coordinates, design.name
    if design.link.name == "sin" and n:
        raise ValueError(f'{name} has link="sin", which repeats itself. Priors need another link.')
    table, rows, sets = _value_rows(design, grid, table)
    stated: list[tuple[Prior, np.ndarray, np.ndarray | None]] = []
    taken = np.zeros(len(table), bool)
    for key, prior in design.priors.items():
        if key == RANDOM_SD and design.form.random:
            continue
        if key is not None and key not in design.prior_conditions:
            stated.append((_on_link(prior, name, key), _coefficient_row(design, key), None))
            continue
        chosen = np.ones_like(taken) if key is None else design.prior_conditions[key].holds(table)
        if not rows[chosen].any() and not (isinstance(prior, Dirichlet) and chosen.any()):
            cure = "Name a coefficient." if design.form.curve else "Correct or remove it."
            raise ValueError(f"The prior {prior} on {name} covers no estimated value. {cure}")
        if (chosen & taken).any():
            raise ValueError(f"Two priors cover the same value of {name}. Reword their conditions.")
        _check_suits(prior, design)
        taken |= chosen
        stated.append((prior, rows[chosen], chosen))

    plain = [entry for entry in stated if not isinstance(entry[0], Dirichlet)]
    covered = np.concatenate([np.zeros((0, n)), *(own for _, own, _ in plain)])
    powers = np.split(_leverage(covered), np.cumsum([len(own) for _, own, _ in plain]))
    terms: list[Term | DirichletTerm] = [
        _term(prior, own, power, design)
        for (prior, own, _), power in zip(plain, powers[:-1], strict=True)
    ]
    power = _leverage(rows @ _complement(covered))
    if sets is not None:
        concentration = np.ones(len(table))
        for prior, _, cells in stated:
            if isinstance(prior, Dirichlet):
                concentration[cells] = _spread(prior, len(concentration[cells]), name)
        reference = ~rows.any(axis=1)
        power[reference] = np.minimum(sets @ (power @ sets), 1)[reference]
        if with_defaults or len(plain) < len(stated):
            terms.append(DirichletTerm(concentration, rows, power, sets))
    elif with_defaults and power.any():
        terms.append(_term(_default(design), rows[power > 0], power[power > 0], design))
    if with_defaults:
        n_fixed = n - sum(effect.size for effect in design.form.random)
        rest = _complement(np.concatenate([covered, rows, np.eye(n)[n_fixed:]])).T
        centre = rest @ design.start(1.0)
        terms.append(Term(Normal(0, _COORDINATE_SD), rest, np.ones(len(rest)), offset=centre))
    return terms, np.concatenate([covered, rows[taken]])


def _value_rows(
    design: ParameterDesign, grid: Grid, table: pd.DataFrame
) -> tuple[pd.DataFrame, np.ndarray, np.ndarray | None]:
    """The values that are not fixed, their predictors without random effects, and their sets."""
    n, kind = design.n_coordinates, design.kind
    if design.form.curve is not None or not n:
        return table[:0], np.zeros((0, n)), None
    points = PointGrid(design.name, kind, grid.occasions, table)
    (bound,) = design.bind(points, [Window(np.arange(len(table)))], extended=True)
    axes = np.eye(len(design.basis.extended.T))
    rows = points.pick_batch([c.value for c in bound.predictors(Traced(np, axes))], len(axes)).T
    rows[:, n - sum(effect.size for effect in design.form.random) : n] = 0
    kept = np.isnan(points.pick(design.fixed(points)))
    if not isinstance(kind, Multinomial):
        kept &= np.abs(rows[:, n:]).max(axis=1, initial=0) < _RANK_TOLERANCE
        return table[kept], rows[kept, :n], None
    varying = [*kind.shared_axes, *(grid.occasions.names if "time" in kind.shared_axes else ())]
    others = table[kept].drop(columns=varying, errors="ignore").assign(_=0)
    number = others.groupby(list(others.columns), observed=True).ngroup().to_numpy()
    return table[kept], rows[kept, :n], np.eye(number.max() + 1)[number]


def _coefficient_row(design: ParameterDesign, term: str) -> np.ndarray:
    columns: Sequence[str] = design.form.columns
    if term not in columns:
        raise ValueError(
            f'The prior of {design.name} names "{term}", which is not a condition, nor one of its '
            f"coefficients {columns[:12]}.{suggest(term, columns)}"
        )
    return design.form.stated(design.basis.matrix)[[columns.index(term)]]


def _on_link(prior: Prior, name: str, term: str) -> Prior:
    if not hasattr(prior, "on"):
        raise ValueError(
            f'"{term}" of {name} can be any number, so {prior} does not suit it. Use Normal, '
            "StudentT or Uniform."
        )
    return replace(prior, **dict[str, Any](on="link"))


def _check_suits(prior: Prior, design: ParameterDesign) -> None:
    (lowest, highest), multinomial = design.kind.bounds, isinstance(design.kind, Multinomial)
    if scale_of(prior) == "real" and isinstance(prior, Dirichlet) != multinomial:
        cure = "Dirichlet, or a Normal on the link scale" if multinomial else "Beta"
        raise ValueError(f"{prior} does not suit {design.name}. Use {cure}.")
    low, high = support_of(prior)
    if lowest < low or highest > high:
        raise ValueError(
            f"{design.name} ranges from {lowest:g} to {highest:g}, which {prior} does not cover. "
            "Use another prior, such as Uniform or Normal."
        )


def _term(prior: Prior, rows: np.ndarray, power: np.ndarray, design: ParameterDesign) -> Term:
    rows, which = np.unique(rows, axis=0, return_inverse=True)
    term = Term(prior, rows, np.bincount(which, power), cuts=has_hard_limits(prior))
    if scale_of(prior) == "link":
        return term
    limits = design.kind.bounds
    cuts = any(margin < 0 for limit in limits for margin in margins(prior, limit))
    return replace(term, link=design.link, cuts=cuts)


def _default(design: ParameterDesign) -> Prior:
    if np.isfinite(design.kind.bounds).all():
        return Uniform(*design.kind.bounds)
    return Normal(float(design.link.forward(np.array(design.kind.start))), _POSITIVE_SD)


def _spread(prior: Dirichlet, n_cells: int, name: str) -> np.ndarray:
    values = np.asarray(prior.concentration, float)
    if values.ndim and n_cells % len(values):
        raise ValueError(
            f"{prior} has {len(values)} numbers for {n_cells} cells of {name} that are not fixed. "
            "Give one number, or one for each."
        )
    return np.resize(values, n_cells)


def _leverage(rows: np.ndarray) -> np.ndarray:
    if not rows.size:
        return np.zeros(len(rows))
    left, sizes, _ = np.linalg.svd(rows, full_matrices=False)
    found = (left[:, sizes > _RANK_TOLERANCE] ** 2).sum(axis=1)
    return np.where(found > _RANK_TOLERANCE, found, 0)


def _complement(rows: np.ndarray) -> np.ndarray:
    """The directions that change none of the rows."""
    if not rows.size:
        return np.eye(rows.shape[1])
    return linalg.null_space(np.linalg.qr(rows, mode="r"), rcond=_RANK_TOLERANCE)
