"""Centre the variables of polynomials that are far from zero, to keep them well conditioned.

``year + I(year^2) + I(year^3)`` has the same column space whatever the origin of ``year``. But far
from zero its columns differ only in their last digits, or in none that a float can hold. So where
a formula does not depend on the origin, its factors are evaluated about the variable's centre, and
only the reported coefficients are mapped back.
"""

from collections.abc import Mapping, Sequence
from functools import reduce

import numpy as np
import pandas as pd
from scipy import linalg

from ecocapture.design.factors import Factor

# Values are far from zero if they are this many times their own range away from it.
_FAR = 10.0
_MOST_COLUMNS, _ROWS_PER_COLUMN = 400, 20

CodedTerms = Sequence[Sequence[tuple[str, bool]]]


def centre_polynomials(
    factors: Mapping[str, Factor], terms: CodedTerms, tables: Mapping[str, pd.DataFrame]
) -> np.ndarray | None:
    """Give the factors an ``origin`` where that helps and changes no fit.

    ``tables`` holds the distinct values of each factor's variables. Returns the matrix that turns
    coefficients of the centred columns into those of the stated ones; None if nothing moved.
    """
    numeric = {
        name: table
        for name, table in tables.items()
        if table.shape[1] and not (factors[name].categorical or factors[name].categories)
    }
    numeric = {n: t for n, t in numeric.items() if all(d.kind in "iuf" for d in t.dtypes)}
    values = {name: table[name].to_numpy(float) for table in numeric.values() for name in table}
    linear = all(list(table) == [name] for name, table in numeric.items()) and all(
        sum(name in numeric for name, _ in term) < 2 for term in terms
    )
    if linear:
        return None
    origin: dict[str, float] = {}
    to_stated = None
    for variable in (name for name in values if _is_far(values[name])):
        # The centre is one of the variable's values, so that whole numbers stay whole.
        trial = origin | {variable: float(np.sort(values[variable])[len(values[variable]) // 2])}
        moved = {n for n, table in numeric.items() if _shrinks(factors[n], table, trial)}
        mapping = _map_back(factors, terms, tables, values, trial, moved) if moved else None
        if mapping is not None:
            origin, to_stated = trial, mapping
            for name in numeric:
                factors[name].origin = trial if name in moved else {}
    return to_stated


def _is_far(values: np.ndarray) -> bool:
    """Return whether any column is far from zero."""
    spread = np.ptp(values, axis=0)
    return bool(np.any((spread > 0) & (np.abs(values).min(axis=0) > _FAR * spread)))


def _shrinks(factor: Factor, table: pd.DataFrame, origin: Mapping[str, float]) -> bool:
    """Return whether this origin brings a factor much nearer to zero."""
    if not origin.keys() & {*table}:
        return False
    stated, centred = (_columns(factor, table, at, False) for at in ({}, origin))
    return bool(np.abs(centred).max() < np.abs(stated).max() / _FAR)


def _columns(
    factor: Factor, table: pd.DataFrame, origin: Mapping[str, float], reduced: bool
) -> np.ndarray:
    """Return a factor's columns, or NaN where it cannot be evaluated."""
    try:
        with np.errstate(all="ignore"):
            return factor.columns_at(table, origin, reduced)
    except ValueError:
        return np.full((len(table), len(factor.columns[reduced])), np.nan)


def _map_back(
    factors: Mapping[str, Factor],
    terms: CodedTerms,
    tables: Mapping[str, pd.DataFrame],
    values: Mapping[str, np.ndarray],
    origin: Mapping[str, float],
    moved: set[str],
) -> np.ndarray | None:
    """Return the centred columns as combinations of the stated ones; None if they are not.

    The two are compared on made-up rows, whose variables run from 0 to twice their centre. There
    both are well conditioned, and an identity between polynomials that holds there holds anywhere.
    """
    widths = ([len(factors[name].columns[reduced]) for name, reduced in term] for term in terms)
    n_columns = int(sum(map(np.prod, widths)))
    if n_columns > _MOST_COLUMNS:
        return None
    rng, n_rows = np.random.default_rng(0), _ROWS_PER_COLUMN * n_columns
    made_up = pd.DataFrame({name: rng.choice(values[name], n_rows) for name in values})
    made_up = made_up.assign(**{x: at * rng.uniform(0, 2, n_rows) for x, at in origin.items()})
    rows = {}
    for name, table in tables.items():
        # A factor that cannot be evaluated on those rows, such as a spline, is taken as unrelated.
        usable = {*table} <= values.keys() and not factors[name].categorical
        if usable and np.isfinite(_columns(factors[name], made_up[list(table)], {}, False)).all():
            rows[name] = made_up[list(table)]
        else:
            rows[name] = table.iloc[rng.integers(len(table), size=n_rows)]

    def model_matrix(at: Mapping[str, float]) -> np.ndarray:
        each = (
            [_columns(factors[n], rows[n], at if n in moved else {}, r).T for n, r in term]
            for term in terms
        )
        return np.vstack([reduce(linalg.khatri_rao, c, np.ones((1, n_rows))) for c in each]).T

    stated, centred = model_matrix({}), model_matrix(origin)
    sizes = np.linalg.norm([stated, centred], axis=1)
    if not (np.isfinite(sizes) & (sizes > 0)).all():
        return None
    weights, residuals, rank, _ = np.linalg.lstsq(stated / sizes[0], centred / sizes[1], 1e-7)
    if rank < n_columns or residuals.max() > 1e-20:
        return None
    return np.where(np.abs(weights) > 1e-9, weights, 0) * sizes[1] / sizes[0][:, None]
