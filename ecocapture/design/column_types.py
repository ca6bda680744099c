"""Read a column of any dtype as 64-bit numbers, booleans, dates or labels."""

from decimal import Decimal
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd

_DATES = ("datetime64", "datetime", "date", "timedelta64", "timedelta", "time")


def factorize(values: Any) -> tuple[np.ndarray, pd.Index]:
    """Return each value's position among the sorted distinct values (-1 if missing), and those.

    A categorical column keeps its own levels, in their order.
    """
    dtype = getattr(values, "dtype", None)
    if isinstance(dtype, np.dtype) and dtype in (np.float64, np.int64):
        return _factorize_numbers(np.asarray(values))
    column = _dense(pd.Series(values))
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.cat.codes.to_numpy(), _plain_levels(column.cat.categories)
    index, levels = pd.factorize(column, sort=True)
    return index, _plain_levels(levels)


def _factorize_numbers(numbers: np.ndarray) -> tuple[np.ndarray, pd.Index]:
    """Return `factorize` of a plain array, by one sort. Hashing first is slower."""
    levels, index = np.unique(numbers, return_inverse=True)
    if len(levels) and np.isnan(levels[-1]):
        levels, index = levels[:-1], np.where(index < len(levels) - 1, index, -1)
    return index, pd.Index(levels, copy=False)


def plain(values: Any) -> pd.Series:
    """Return the values in the dtype that `factorize` gives them, with NaN where missing."""
    index, levels = factorize(values)
    return pd.Series(levels).reindex(index).reset_index(drop=True)


def is_categorical(column: pd.Series) -> bool:
    """Return whether a column holds labels: anything but numbers, or declared categories."""
    if isinstance(column.dtype, np.dtype) and column.dtype.kind != "O":
        return column.dtype.kind not in "iuf"
    if has_categories(column) or any(isinstance(value, str) for value in column.iloc[:1]):
        return True
    return factorize(column)[1].dtype.kind not in "iuf"


def has_categories(column: pd.Series) -> bool:
    """Return whether the dtype is pandas' category or Arrow's dictionary."""
    arrow_type = getattr(column.dtype, "pyarrow_dtype", None)
    return isinstance(column.dtype, pd.CategoricalDtype) or hasattr(arrow_type, "index_type")


def holds_dates(values: Any) -> bool:
    """Return whether the values are dates, times or durations."""
    return pd.api.types.infer_dtype(values) in _DATES


def _dense(column: pd.Series) -> pd.Series:
    """Undo the ways of storing a column that pandas cannot sort, or that round its numbers."""
    if isinstance(column.dtype, pd.SparseDtype):
        column = column.sparse.to_dense()
    if isinstance(column.dtype, pd.ArrowDtype) and has_categories(column):
        labels = column.array.__arrow_array__().to_pandas()
        # Unless it is ordered, a dictionary lists its values as they first appear.
        levels = labels.cat.categories
        return labels if labels.cat.ordered else labels.cat.set_categories(levels.sort_values())
    stored = getattr(column.dtype, "numpy_dtype", column.dtype)
    if stored.kind == "f":
        numbers = column.to_numpy(stored, na_value=np.nan)
        return pd.Series(_widened(numbers) if stored.itemsize < 8 else numbers.astype(float))
    return column.infer_objects()


def _widened(short: np.ndarray) -> np.ndarray:
    """Return short floats as the decimals that they were typed as, so that 0.1 equals 0.1."""
    wide, precision = short.astype(float), np.finfo(short.dtype).precision
    with np.errstate(all="ignore"):
        magnitude = np.floor(np.log10(np.abs(wide)))
        for digits in (precision + 1, precision):
            factor = 10.0 ** np.clip(digits - 1 - magnitude, 0, 22)
            decimal = np.rint(short.astype(float) * factor) / factor
            wide = np.where(decimal.astype(short.dtype) == short, decimal, wide)
    return wide


def _plain_levels(levels: pd.Index) -> pd.Index:
    """Return distinct values as int64, float64 or bool where that loses nothing."""
    dtype = levels.dtype
    if dtype in (np.float64, np.int64, np.bool_) or isinstance(dtype, pd.StringDtype):
        return levels
    if dtype.kind == "f":
        return pd.Index(_dense(pd.Series(levels)).to_numpy())
    values = levels.tolist()
    if all(isinstance(value, bool | np.bool_) for value in values):
        return pd.Index(values, dtype=bool if values else float)
    if all(isinstance(value, Real | Decimal) for value in values) and dtype.kind != "m":
        whole = all(isinstance(value, Integral) and abs(int(value)) < 2**63 for value in values)
        numbers = pd.Index(np.array(values, np.int64 if whole else float))
        # Long identifiers would run together as floats.
        return numbers if numbers.is_unique else levels
    return pd.Index(values) if isinstance(dtype, pd.ArrowDtype) else levels
