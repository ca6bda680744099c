"""Express a parameter's priors as a log density of its coordinates.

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
from ecocapture.design.random_coordinates import RandomCoordinates
from ecocapture.histories.messages import suggest
from ecocapture.hmm.autodiff import Traced

RANDOM_SD = "sd"
_POSITIVE_SD, _COORDINATE_SD = 1.5, 2.5
_RANK_TOLERANCE = 1e-8


def _matmul(x: Traced, matrix: np.ndarray) -> Traced:
    return x.derive(x.value @ matrix, (x, lambda g: g @ matrix.T))


@dataclass(frozen=True)
class Term:
    """One prior, applied to each element of ``link.inverse(rows @ coordinates - offset)``.

    Attributes
    ----------
    rows
        The linear predictors that it applies to, as ``(row, coordinate)``.
    power
        The power to which each row's density is raised.
    cuts
        Whether the prior has hard limits that the fit must enforce.
    """

    prior: Prior
    rows: np.ndarray
    power: np.ndarray
    link: Link = LINKS["identity"]
    offset: np.ndarray | float = 0.0
    cuts: bool = False

    def log_density(self, x: Traced, jacobian: bool) -> Traced:
        """Return the ``(batch, 1)`` log density of ``(batch, coordinate)`` coordinates.

        ``jacobian`` adds the log-Jacobian of the link, which sampling needs and a penalty does not.
        """
        eta = _matmul(x, self.rows.T) - Traced(np, np.asarray(self.offset))
        density = log_density(self.prior, self.link.inverse(eta))
        if jacobian:
            density = density + self.link.log_slope(eta)
        return _matmul(density, self.power[:, None])

    def room(self, x: Traced) -> list[Traced]:
        """Return the ``(batch, row)`` distance to each hard limit; negative is outside."""
        return margins(self.prior, self.link.inverse(_matmul(x, self.rows.T))) if self.cuts else []


@dataclass(frozen=True)
class DirichletTerm:
    """A Dirichlet prior on multinomial probabilities, with the same methods as `Term`.

    ``members`` is ``(row, set)``, with 1 for the rows of each set of probabilities that sum to 1.
    """

    concentration: np.ndarray
    rows: np.ndarray
    power: np.ndarray
    members: np.ndarray

    def log_density(self, x: Traced, jacobian: bool) -> Traced:
        eta = _matmul(x, self.rows.T)
        exponent = self.concentration if jacobian else self.concentration - 1
        counts = (self.power * exponent)[:, None]
        totals = _matmul(eta.apply("exp"), self.members).apply("log")
        return _matmul(eta, counts) - _matmul(totals, self.members.T @ counts)

    def room(self, x: Traced) -> list[Traced]:
        return []


@dataclass(frozen=True)
class SpreadTerm:
    """A prior on the SDs of a random term, as a penalty, with the same methods as `Term`.

    ``weights`` is ``(coordinate, effect)``. It gives the variances from the squared coordinates.
    """

    prior: Prior
    weights: np.ndarray
    cuts: bool

    @classmethod
    def of(cls, prior: Prior, placed: RandomCoordinates) -> "SpreadTerm":
        return cls(prior, np.diag(placed.units**2)[placed.cells[0]], has_hard_limits(prior))

    def _sds(self, x: Traced) -> Traced:
        # The square root has no derivative at 0.
        return (_matmul(x * x, self.weights) + 1e-200) ** 0.5

    def log_density(self, x: Traced, jacobian: bool) -> Traced:
        return _matmul(log_density(self.prior, self._sds(x)), np.ones((self.weights.shape[1], 1)))

    def room(self, x: Traced) -> list[Traced]:
        return margins(self.prior, self._sds(x)) if self.cuts else []


def prior_terms(
    design: ParameterDesign, grid: Grid, table: pd.DataFrame, with_defaults: bool
) -> tuple[list[Term | DirichletTerm], np.ndarray]:
    """Return the terms of a parameter's log prior, and the rows that the user's priors cover.

    ``table`` lists values that span the design, as from `ParameterDesign.spanning_rows`. With
    ``with_defaults``, whatever the user's priors leave out gets a default prior. The covered rows
    are ``(row, coordinate)``. All of this is in the coordinates of the fixed effects alone.
    """
    n, name = design.basis.matrix.shape[1], design.name
    if design.link.name == "sin" and n:
        raise ValueError(f'{name} has link="sin", which repeats itself. Priors need another link.')
    table, rows, sets = _value_rows(design, grid, table)
    stated: list[tuple[Prior, np.ndarray, np.ndarray | None]] = []
    taken, of_effects = np.zeros(len(table), bool), effect_priors(design)
    for key, prior in design.priors.items():
        if (key == RANDOM_SD and design.form.random) or key in of_effects:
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

    univariate = [entry for entry in stated if not isinstance(entry[0], Dirichlet)]
    rows_by_prior = [its_rows for _, its_rows, _ in univariate]
    covered = np.concatenate([np.zeros((0, n)), *rows_by_prior])
    powers = np.split(_leverage(covered), np.cumsum([len(each) for each in rows_by_prior]))
    terms: list[Term | DirichletTerm] = [
        _term(prior, its_rows, power, design)
        for (prior, its_rows, _), power in zip(univariate, powers[:-1], strict=True)
    ]
    power = _leverage(rows @ _complement(covered))
    if sets is not None:
        concentration = np.ones(len(table))
        for prior, _, cells in stated:
            if isinstance(prior, Dirichlet):
                concentration[cells] = _concentrations(prior, len(concentration[cells]), name)
        reference = ~rows.any(axis=1)
        power[reference] = np.minimum(sets @ (power @ sets), 1)[reference]
        if with_defaults or len(univariate) < len(stated):
            terms.append(DirichletTerm(concentration, rows, power, sets))
    elif with_defaults and power.any():
        terms.append(_term(_default_prior(design), rows[power > 0], power[power > 0], design))
    if with_defaults:
        rest = _complement(np.concatenate([covered, rows])).T
        centre = rest @ design.start(1.0)[design.n_random :]
        terms.append(Term(Normal(0, _COORDINATE_SD), rest, np.ones(len(rest)), offset=centre))
    return terms, np.concatenate([covered, rows[taken]])


def effect_priors(design: ParameterDesign) -> dict[str, tuple[int, Term]]:
    """Return the priors that name one level's random effect, each with that effect's position."""
    found = {}
    for placed in design.random if design.priors.keys() - {None, RANDOM_SD} else ():
        units = np.repeat(placed.units, placed.term.n_levels)
        each = placed.term.coefficient_names(), placed.positions[:, :-1].ravel().tolist(), units
        for key, position, unit in zip(*each, strict=True):
            if key in design.priors:
                prior = _on_link(design.priors[key], design.name, key)
                found[key] = position, _term(prior, np.array([[unit]]), np.ones(1), design)
    return found


def _value_rows(
    design: ParameterDesign, grid: Grid, table: pd.DataFrame
) -> tuple[pd.DataFrame, np.ndarray, np.ndarray | None]:
    """Return the values that are not fixed, their linear predictors, and their multinomial sets.

    The predictors are ``(value, coordinate)``, without random effects. The sets are
    ``(value, set)`` indicators, or None if the parameter is not multinomial.
    """
    n, kind = design.basis.matrix.shape[1], design.kind
    if design.form.curve is not None or not n:
        return table[:0], np.zeros((0, n)), None
    points = PointGrid(design.name, kind, grid.occasions, table)
    (bound,) = design.bind(points, [Window(np.arange(len(table)))], extended=True)
    n_axes = len(design.basis.extended.T)
    axes = np.eye(n_axes, design.n_random + n_axes, design.n_random)
    rows = points.pick_batch([c.value for c in bound.predictors(Traced(np, axes))], len(axes)).T
    kept = np.isnan(points.pick(design.fixed(points)))
    if not isinstance(kind, Multinomial):
        kept &= np.abs(rows[:, n:]).max(axis=1, initial=0) < _RANK_TOLERANCE
        return table[kept], rows[kept, :n], None
    varying = [*kind.shared_axes, *(grid.occasions.names if "time" in kind.shared_axes else ())]
    others = table[kept].drop(columns=varying, errors="ignore").assign(_=0)
    number = others.groupby(list(others.columns), observed=True).ngroup().to_numpy()
    return table[kept], rows[kept, :n], np.eye(number.max() + 1)[number]


def _coefficient_row(design: ParameterDesign, term: str) -> np.ndarray:
    """Return the ``(1, coordinate)`` row that gives the coefficient named ``term``."""
    columns: Sequence[str] = design.form.columns
    if term not in columns:
        raise ValueError(
            f'The prior of {design.name} names "{term}", which is not a condition, nor one of its '
            f"coefficients {columns[:12]}.{suggest(term, columns)}"
        )
    return design.form.stated(design.basis.matrix)[[columns.index(term)]]


def _on_link(prior: Prior, name: str, term: str) -> Prior:
    """Return a prior for a coefficient, and refuse one that cannot be on the link scale."""
    if not hasattr(prior, "on"):
        raise ValueError(
            f'"{term}" of {name} can be any number, so {prior} does not suit it. Use Normal, '
            "StudentT or Uniform."
        )
    return replace(prior, **dict[str, Any](on="link"))


def _check_suits(prior: Prior, design: ParameterDesign) -> None:
    """Refuse a prior that does not suit the parameter's kind or cover its range."""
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
    """Return the `Term` for a prior. Equal rows are merged, and their powers added."""
    rows, which = np.unique(rows, axis=0, return_inverse=True)
    term = Term(prior, rows, np.bincount(which, power), cuts=has_hard_limits(prior))
    if scale_of(prior) == "link":
        return term
    limits = design.kind.bounds
    cuts = any(margin < 0 for limit in limits for margin in margins(prior, limit))
    return replace(term, link=design.link, cuts=cuts)


def _default_prior(design: ParameterDesign) -> Prior:
    """Return a uniform prior for a bounded parameter, or else a normal on the link scale."""
    if np.isfinite(design.kind.bounds).all():
        return Uniform(*design.kind.bounds)
    return Normal(float(design.link.forward(np.array(design.kind.start))), _POSITIVE_SD)


def _concentrations(prior: Dirichlet, n_cells: int, name: str) -> np.ndarray:
    """Return a Dirichlet's concentration for each of ``n_cells`` cells."""
    values = np.asarray(prior.concentration, float)
    if values.ndim and n_cells % len(values):
        raise ValueError(
            f"{prior} has {len(values)} numbers for {n_cells} cells of {name} that are not fixed. "
            "Give one number, or one for each."
        )
    return np.resize(values, n_cells)


def _leverage(rows: np.ndarray) -> np.ndarray:
    """Return each row's leverage, which is its diagonal element of the hat matrix."""
    if not rows.size:
        return np.zeros(len(rows))
    left, singular_values, _ = np.linalg.svd(rows, full_matrices=False)
    leverage = (left[:, singular_values > _RANK_TOLERANCE] ** 2).sum(axis=1)
    return np.where(leverage > _RANK_TOLERANCE, leverage, 0)


def _complement(rows: np.ndarray) -> np.ndarray:
    """Return the null space of the rows, as ``(coordinate, direction)``."""
    if not rows.size:
        return np.eye(rows.shape[1])
    return linalg.null_space(np.linalg.qr(rows, mode="r"), rcond=_RANK_TOLERANCE)
