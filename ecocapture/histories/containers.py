"""Convert tables and columns from any library to pandas and NumPy."""

import sys
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

# A float holds every whole number up to this, and not all beyond it.
_LARGEST_EXACT = 2**53
# The column in which pyarrow keeps a pandas index that has no name.
_STORED_INDEX = "__index_level_0__"
_PLAIN = (pd.DataFrame, pd.Series, pd.Index, Mapping, list, tuple, range, str, int, float)


def as_pandas(given: Any, name: str) -> Any:
    """Return a table as a DataFrame, and a labelled column as a Series.

    Masked entries of an array become missing values. Anything that pandas and NumPy already read
    correctly is returned as it is. ``name`` is what messages call the argument.
    """
    if sparse.issparse(given):
        raise ValueError(f"{name} is a sparse matrix: pass {name}.toarray().")
    if given is None or (isinstance(given, _PLAIN) and not _is_dataset(given)):
        return given
    if isinstance(given, np.ndarray):
        return _from_structured(given, name) if given.dtype.names else _plain_array(given)
    if _is_dataset(given):
        if len(given.sizes) != 1:
            raise ValueError(
                f"{name} is an xarray Dataset with the dimensions {list(given.sizes)}. Give one "
                "with a single dimension, or a DataFrame."
            )
        return given.to_dataframe()
    if is_data_array(given):
        return given.to_series() if given.ndim == 1 else _from_data_array(given, name)
    return _through_narwhals(given, name)


def as_frame(given: Any, name: str) -> pd.DataFrame:
    """Return a table, a dict of columns or a list of records as a DataFrame."""
    table = as_pandas(given, name)
    if isinstance(table, str):
        raise ValueError(f"{name} is text, and not a table. To read a file, use read_table.")
    if isinstance(table, Mapping):
        table = {key: _dict_column(column, name) for key, column in table.items()}
    if not isinstance(table, pd.DataFrame):
        try:
            table = pd.DataFrame(table)
        except (TypeError, ValueError) as error:
            raise ValueError(
                f"{name} cannot be read as a table ({error}). Give a DataFrame, or a dict of "
                "lists of one length."
            ) from None
    if table.columns.has_duplicates:
        twice = table.columns[table.columns.duplicated()][0]
        raise ValueError(f'{name} has two columns named "{twice}". Rename or remove one.')
    return table


def no_columns(n_rows: int) -> pd.DataFrame:
    """Return a table with rows and no columns."""
    return pd.DataFrame({}, index=pd.RangeIndex(n_rows))


def select_columns(table: pd.DataFrame, names: Sequence[Any]) -> pd.DataFrame:
    """Return some of a table's columns, with the rows numbered from 0.

    Selecting by position takes a third of the time that pandas needs to look up a list of names.
    """
    if not names:
        return no_columns(len(table))
    positions = [table.columns.get_loc(name) for name in names]
    return table.take(positions, axis=1).reset_index(drop=True)


def is_data_array(given: Any) -> bool:
    """Return whether this is an xarray DataArray, without importing xarray."""
    return "xarray" in sys.modules and isinstance(given, sys.modules["xarray"].DataArray)


def _is_dataset(given: Any) -> bool:
    return "xarray" in sys.modules and isinstance(given, sys.modules["xarray"].Dataset)


def _dict_column(column: Any, name: str) -> Any:
    """Convert one column of a dict. It gets no index that the user did not give it."""
    converted = as_pandas(column, name)
    has_own_index = converted is column or (is_data_array(column) and column.indexes)
    return converted.array if isinstance(converted, pd.Series) and not has_own_index else converted


def _plain_array(array: np.ndarray) -> np.ndarray:
    """Return an ordinary array, with text for bytes and missing values for masked entries."""
    values = np.asarray(array)
    if values.dtype.kind == "S":
        values = np.char.decode(values, "utf-8")
    if not np.ma.is_masked(array):
        return values
    mask, kind = np.ma.getmaskarray(array), values.dtype.kind
    if kind in "mM":
        return np.where(mask, np.array("NaT", values.dtype), values)
    exact = kind == "f" or (kind in "iu" and _fits_floats(values[~mask]))
    return np.where(mask, np.nan, values.astype(float if exact else object))


def _fits_floats(whole: np.ndarray) -> bool:
    """Return whether float64 can hold all these integers exactly."""
    return not whole.size or max(int(whole.max()), -int(whole.min())) <= _LARGEST_EXACT


def _from_structured(array: np.ndarray, name: str) -> pd.DataFrame:
    """Return a NumPy structured array as a DataFrame, with a column for each field."""
    columns = {field: _plain_array(array[field]) for field in array.dtype.names or ()}
    for field, column in columns.items():
        if column.ndim != 1 or column.dtype.names:
            raise ValueError(
                f'The field "{field}" of {name} is not one value for each row. Give a structured '
                "array with one dimension and a field for each column."
            )
    return pd.DataFrame(columns)


def _from_data_array(array: Any, name: str) -> Any:
    """Return a table if the second dimension holds the names of columns, or else the values."""
    names = array.indexes.get(array.dims[1]) if array.ndim == 2 else None
    if names is not None and names.inferred_type == "string":
        return array.to_pandas().infer_objects()
    return as_pandas(array.data, name)


def _through_narwhals(given: Any, name: str) -> Any:
    """Convert a polars, pyarrow or similar table or column. Return anything else unchanged."""
    import narwhals.stable.v2 as nw

    # narwhals reads only the chunked kinds of pyarrow's columns and tables.
    if (pyarrow := sys.modules.get("pyarrow")) is not None:
        if isinstance(given, pyarrow.Array):
            given = pyarrow.chunked_array([given])
        elif isinstance(given, pyarrow.RecordBatch | pyarrow.RecordBatchReader):
            given = pyarrow.table(given)
    wrapped = nw.from_native(given, allow_series=True, pass_through=True)
    if isinstance(wrapped, nw.LazyFrame):
        wrapped = wrapped.collect()
    if isinstance(wrapped, nw.Series):
        return _series(wrapped).rename(wrapped.name or None)
    if isinstance(wrapped, nw.DataFrame):
        if wrapped.implementation.is_pandas():
            return wrapped.to_native()
        table = pd.DataFrame({column.name: _series(column) for column in wrapped.iter_columns()})
        return table.set_index(_STORED_INDEX).rename_axis(None) if _STORED_INDEX in table else table
    if hasattr(given, "columns"):
        raise ValueError(
            f"{name} is a {type(given).__name__}, a kind of table that cannot be read. Convert it "
            "to a pandas DataFrame."
        )
    return given


def _series(column: Any) -> pd.Series:
    """Convert a narwhals Series. Its own ``to_pandas`` needs pyarrow, and rounds large ids."""
    import narwhals.stable.v2 as nw

    dtype = column.dtype
    if dtype == nw.Enum:
        return pd.Series(pd.Categorical(column.to_list(), list(dtype.categories)))
    if dtype == nw.Categorical:
        # A polars Categorical has no order of its own, and shares its levels with other columns.
        levels = None if column.implementation.is_polars() else column.cat.get_categories()
        order = None if levels is None else levels.drop_nulls().to_list()
        return pd.Series(pd.Categorical(column.to_list(), order))
    if dtype == nw.Datetime and dtype.time_zone:
        return pd.Series(column.to_numpy()).dt.tz_localize("UTC").dt.tz_convert(dtype.time_zone)
    if dtype.is_float() or dtype in (nw.Date, nw.Datetime, nw.Duration):
        return pd.Series(column.to_numpy())
    if dtype.is_integer() and dtype not in (nw.Int128, nw.UInt128):
        if not column.null_count():
            return pd.Series(column.to_numpy())
        known, missing = column.fill_null(0).to_numpy(), column.is_null().to_numpy()
        if _fits_floats(known):
            return pd.Series(np.where(missing, np.nan, known))
        return pd.Series(pd.arrays.IntegerArray(known.copy(), missing.copy()))
    values = column.to_list()
    if dtype == nw.Decimal:
        number = float if getattr(dtype, "scale", 1) else int
        values = [None if value is None else number(value) for value in values]
    return pd.Series([np.nan if value is None else value for value in values])
