"""A table of field data, checked column by column."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ecocapture.histories.core import Histories
from ecocapture.histories.messages import refuse_rows, suggest


class FieldTable:
    """``aliases`` are other names that columns may have."""

    def __init__(self, table: Any, name: str, aliases: Mapping[str, str] | None = None) -> None:
        self.name, frame = name, pd.DataFrame(table)
        aliases = {"year": "time", **(aliases or {})}
        self.frame = frame.rename(columns={a: b for a, b in aliases.items() if b not in frame})
        if not len(frame):
            raise ValueError(f"{name} has no rows. Give at least one, or leave it out.")

    def __contains__(self, column: str) -> bool:
        return column in self.frame.columns

    def __len__(self) -> int:
        return len(self.frame)

    def refuse(self, bad: np.ndarray, column: str, cure: str) -> None:
        if len(rows := np.flatnonzero(bad)):
            problem = f'of {self.name} has {column} "{self.frame[column].iloc[rows[0]]}"'
            refuse_rows(self.frame.index[rows], None, problem, cure)

    def numbers(
        self,
        column: str,
        least: float = 0,
        whole: bool = True,
        missing: bool = False,
        default: float | None = None,
    ) -> np.ndarray:
        if column not in self:
            if default is not None:
                return np.full(len(self), float(default))
            raise ValueError(
                f'{self.name} has no column "{column}", only {list(self.frame.columns[:12])}.'
                f"{suggest(column, self.frame.columns)} Add or rename it."
            )
        given = self.frame[column]
        values = pd.to_numeric(given.astype(object), errors="coerce").to_numpy(float)
        good = np.isfinite(values) & (values >= least) & ((values == np.rint(values)) | (not whole))
        cure = f"Give a {'whole ' * whole}number" + f" from {least:g}" * (least > -np.inf)
        self.refuse(~good & ~(given.isna().to_numpy() & missing), column, f"{cure}.")
        return values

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
