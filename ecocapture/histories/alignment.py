"""Match the pandas index of an argument to the rows of X, or to the study's times."""

import warnings
from typing import Any

import numpy as np
import pandas as pd

# Whole numbers in this range are taken for years, and not for row numbers left by a filter.
_YEARS = (1500, 2500)


def is_default(index: pd.Index) -> bool:
    """Return whether an index is 0, 1, 2 and so on, which says nothing but the order."""
    return index.equals(pd.RangeIndex(len(index)))


def align_to_rows(values: pd.Series, labels: pd.Index, name: str) -> pd.Series:
    """Return ``values`` in the order of X's ``labels``, of which there are as many."""
    index = values.index
    if index.equals(labels):
        return values
    same_labels = index.is_unique and labels.is_unique and labels.isin(index).all()
    if is_default(index):
        if same_labels:
            warnings.warn(
                f"{name} is read in order, but X has the same index in another order. To match "
                f"them by index, pass {name}.loc[X.index]; or else pass {name}.to_numpy().",
                stacklevel=2,
            )
        return values
    if not same_labels:
        raise ValueError(
            f"The index of {name}, {_listed(index)}, does not match that of X, {_listed(labels)}. "
            f"Give both the same index, or pass {name}.to_numpy() to match them in order."
        )
    return values.loc[labels]


def align_to_times(
    table: Any, times: np.ndarray, name: str, *, stated: bool, surveys: np.ndarray | None = None
) -> Any:
    """Return the rows of a DataFrame or Series in the order of ``times``, if its index has times.

    ``stated`` is whether the user gave the times, which are otherwise 1, 2 and so on. Only then
    may the index cover other times too. With ``surveys``, the number at each time, there may be
    a row for each survey. An index of row numbers or of words leaves the rows as they are.
    """
    index = table.index
    if is_default(index):
        return table
    by_survey = surveys is not None and len(times) != len(table) == surveys.sum()
    keys = _as_times(index)
    if keys is None:
        return table
    for wanted in _survey_labels(times, surveys) if by_survey else [pd.Index(times)]:
        if (rows := _matching_rows(keys, wanted, stated and not by_survey)) is not None:
            return table.iloc[rows]
    disjoint = not keys.get_level_values(0).isin(times).any()
    in_order = index.is_monotonic_increasing
    if _may_be_row_numbers(index) and ((in_order and disjoint) or is_default(index.sort_values())):
        return table
    dated = isinstance(index, pd.DatetimeIndex | pd.PeriodIndex)
    mismatch = f"{name} has the index {_listed(index)}, but the times are {_listed(times)}"
    cure = "Give the same values in the index and in times=, or use reset_index(drop=True)"
    if in_order and disjoint and (dated or np.array_equal(times, np.arange(1, len(times) + 1))):
        # The model has no times of this kind, so order is the only thing to go by.
        warnings.warn(f"{mismatch}, so its rows are read in order. {cure}.", stacklevel=2)
        return table
    raise ValueError(f"{mismatch}. {cure} to have the rows read in order.")


def _as_times(index: pd.Index) -> pd.Index | None:
    """Return an index as numbers, with years for dates; None if it holds words."""
    if isinstance(index, pd.MultiIndex):
        levels = [_as_times(index.get_level_values(k)) for k in range(index.nlevels)]
        return None if all(level is None for level in levels) else index
    if index.inferred_type in ("datetime64", "datetime", "date", "period"):
        dates = index if isinstance(index, pd.PeriodIndex) else pd.DatetimeIndex(index)
        return pd.Index(dates.year)
    numbers = pd.to_numeric(index.astype(object), errors="coerce")
    return None if numbers.isna().all() else numbers


def _survey_labels(times: np.ndarray, surveys: Any) -> list[pd.Index]:
    """Return the ways to label surveys: by season, by number, or by season and number in it."""
    seasons = np.repeat(times, surveys)
    within = np.concatenate([np.arange(1, n + 1) for n in surveys])
    numbers = pd.RangeIndex(1, len(seasons) + 1)
    return [pd.Index(seasons), numbers, pd.MultiIndex.from_arrays([seasons, within])]


def _matching_rows(keys: pd.Index, wanted: pd.Index, allow_others: bool) -> np.ndarray | None:
    """Return the position in ``keys`` of each ``wanted`` label, or None if they do not match."""
    if keys.nlevels != wanted.nlevels or (len(keys) != len(wanted) and not allow_others):
        return None
    if keys.nlevels == 1:
        # Times that were computed in two ways can differ by a rounding error.
        keys, wanted = (pd.Index(np.round(x.to_numpy(float), 9)) for x in (keys, wanted))
    if not wanted.is_unique:
        rows = np.argsort(keys, kind="stable")
        return rows if keys[rows].equals(wanted) else None
    if not keys.is_unique:
        return None
    rows = keys.get_indexer(wanted)
    return rows if (rows >= 0).all() else None


def _may_be_row_numbers(index: pd.Index) -> bool:
    """Return whether an index is unnamed whole numbers that do not look like years."""
    if index.name is not None or index.dtype.kind not in "iu":
        return False
    return not _YEARS[0] <= index.min() <= index.max() <= _YEARS[1]


def _listed(values: Any) -> str:
    """Return the first few values as text, for a message."""
    return "[" + ", ".join(map(str, values[:6].tolist())) + (", ...]" if len(values) > 6 else "]")
