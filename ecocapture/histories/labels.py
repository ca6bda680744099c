"""Names and labels as people type them: in any case, with stray spaces."""

import re
import unicodedata
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from ecocapture.histories.messages import suggest

_INVISIBLE = dict.fromkeys(map(ord, "\u200b\u200e\u200f\u2060\ufeff\x1a"))
_MISSING = {"", "na", "n/a", "n.a.", "nan", "#n/a", "<na>", "null", ".", "-", "\u2013", "\u2014"}


def trimmed(text: str) -> str:
    if text.isascii():
        return text.strip(" \t\n\r\x0b\x0c\x1a")
    return unicodedata.normalize("NFC", text.translate(_INVISIBLE)).strip()


def is_missing(text: str) -> bool:
    return text.lower() in _MISSING


def as_names(names: str | Iterable[str] | None) -> list[str]:
    return [names] if isinstance(names, str) else [] if names is None else list(names)


def name_key(name: object) -> str:
    """What is left of a column's name without case, spaces and punctuation."""
    return re.sub(r"[\s_.-]+", "", trimmed(str(name))).casefold()


def find_column(columns: Iterable[Any], name: Any) -> Any:
    """The column of that name, or else the only one that is spelled like it; or None."""
    columns = list(columns)
    alike = [column for column in columns if name_key(column) == name_key(name)]
    return name if name in columns else alike[0] if len(alike) == 1 else None


def column_of(table: pd.DataFrame, name: Any, argument: str) -> pd.Series:
    if (found := find_column(table.columns, name)) is None:
        raise ValueError(
            f'The table has no column "{name}", only {list(table.columns[:12])}.'
            f"{suggest(name, table.columns)} Give the column's name in {argument}=."
        )
    return table[found]


def tidy_labels(values: pd.Series) -> tuple[np.ndarray, pd.Series]:
    """Each value's position among the distinct ones, and those as `tidied` gives them."""
    which, distinct = pd.factorize(values.to_numpy(object))
    found = [trimmed(value) if isinstance(value, str) else value for value in distinct.tolist()]
    # Beside a plus, a minus is a label.
    missing = _MISSING - {"-"} if "+" in found else _MISSING
    found = [np.nan if isinstance(v, str) and v.lower() in missing else v for v in found]
    return which, pd.Series([*found, np.nan])


def tidied(values: pd.Series) -> pd.Series:
    """Text without stray spaces, and with NaN for each way of writing a missing value."""
    if not pd.api.types.is_string_dtype(values.dtype):
        return values
    which, distinct = tidy_labels(values)
    return pd.Series(distinct.array.take(which), values.index, name=values.name)
