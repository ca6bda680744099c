"""A table of field data, checked column by column."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ecocapture.histories.core import Histories
from ecocapture.histories.labels import find_column, tidied
from ecocapture.histories.messages import refuse_rows, suggest

_DATA: tuple[str, ...] = ("count", "young", "broods", "censored", "classified", "freq")
_DATA += ("found", "last_alive", "last_checked", "failed")
# Under another spelling these can be covariates, as "Year" often is.
_LABELS = ("time", "stage", "age")


class FieldTable:
    """``aliases`` are other names that columns may have. Case and spaces in a name do not count."""

    def __init__(self, table: Any, name: str, aliases: Mapping[str, str] | None = None) -> None:
        if isinstance(table, str):
            raise ValueError(f"{name} is text, and not a table. To read a file, use read_table.")
        self.name, frame = name, pd.DataFrame(table)
        aliases = {"year": "time", **(aliases or {})}
        frame = frame.rename(columns={a: b for a, b in aliases.items() if b not in frame})
        found = {
            usual: column
            for spelling, usual in (aliases | {n: n for n in _DATA + _LABELS}).items()
            if usual not in frame and (column := find_column(frame.columns, spelling)) is not None
        }
        respelled = found.keys() & _DATA
        self._spelled = {} if respelled else found
        self.frame = frame.rename(columns={c: usual for usual, c in found.items() if respelled})
        if not len(frame):
            raise ValueError(f"{name} has no rows. Give at least one, or leave it out.")

    def __contains__(self, column: str) -> bool:
        return column in self.frame.columns

    def __len__(self) -> int:
        return len(self.frame)

    def _column(self, name: str) -> pd.Series:
        return self.frame[self._spelled.get(name, name)]

    def refuse(self, bad: np.ndarray, column: str, cure: str) -> None:
        if len(rows := np.flatnonzero(bad)):
            problem = f'of {self.name} has {column} "{self._column(column).iloc[rows[0]]}"'
            refuse_rows(self.frame.index[rows], None, problem, cure)

    def numbers(
        self,
        column: str,
        least: float = 0,
        whole: bool = True,
        missing: bool = False,
        default: float | None = None,
    ) -> np.ndarray:
        if column not in self and default is not None:
            return np.full(len(self), float(default))
        if column not in self and column not in self._spelled:
            raise ValueError(
                f'{self.name} has no column "{column}", only {list(self.frame.columns[:12])}.'
                f"{suggest(column, self.frame.columns)} Add or rename it."
            )
        given = tidied(self._column(column))
        values = pd.to_numeric(given.astype(object), errors="coerce").to_numpy(float)
        good = np.isfinite(values) & (values >= least) & ((values == np.rint(values)) | (not whole))
        cure = f"Give a {'whole ' * whole}number" + f" from {least:g}" * (least > -np.inf)
        self.refuse(~good & ~(given.isna().to_numpy() & missing), column, f"{cure}.")
        return values

    def days(self, columns: Sequence[str]) -> list[np.ndarray]:
        """Day numbers. Dates count from 1 January of the year in the row's first column."""
        if not all(name in self and self.frame[name].dtype.kind == "M" for name in columns):
            return [self.numbers(name, 1).astype(int) for name in columns]
        for name in columns:
            self.refuse(self.frame[name].isna().to_numpy(), name, "Give a date.")
        dates = [self.frame[name].to_numpy("datetime64[D]") for name in columns]
        return [(days - dates[0].astype("datetime64[Y]")).astype(int) + 1 for days in dates]

    def position(self, column: str, levels: Sequence[Any] | np.ndarray) -> np.ndarray:
        """Each row's place among ``levels``. With a single level, the column may be left out."""
        found = pd.Index(levels).get_indexer(
            self.numbers(column, -np.inf, default=levels[0] if len(levels) == 1 else None)
        )
        self.refuse(found < 0, column, f"Give one of {np.asarray(levels).tolist()}.")
        return found

    def by_year(self, values: np.ndarray, years: np.ndarray) -> np.ndarray:
        """NaN in a year without a row."""
        position, found = self.position("time", years), np.full(len(years), np.nan)
        self.refuse(pd.Index(position).duplicated(), "time", "Give each time once.")
        found[position] = values
        return found

    def span(self) -> np.ndarray:
        """Every time from the first to the last."""
        times = self.numbers("time", -np.inf).astype(int)
        return np.arange(times.min(), times.max() + 1)

    def as_rows(self, seen: np.ndarray, used: Sequence[str]) -> Histories:
        """For a design: each row spans its first to last ``seen``, with the other columns."""
        covariates = self.frame.drop(columns=list(used), errors="ignore").reset_index(drop=True)
        n, codes = len(self), seen.astype(np.int8)
        return Histories(
            codes, ("0", "1"), np.ones(n), np.ones(n, bool), covariates, self.frame.index
        )


def whole_span(n_times: int) -> Histories:
    """One row without covariates that is present throughout."""
    codes, index = np.eye(1, n_times, dtype=np.int8), pd.RangeIndex(1)
    return Histories(
        codes, ("0", "1"), np.ones(1), np.zeros(1, bool), pd.DataFrame(index=index), index
    )


def over_time(values: np.ndarray) -> np.ndarray:
    """A series as a ``(time, batch, row)`` array."""
    return np.asarray(values, float).reshape(-1, 1, 1)
