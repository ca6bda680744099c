"""Read long tables, which have one row per capture or survey, and collect their conflicts."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from ecocapture.histories.containers import as_frame
from ecocapture.histories.labels import column_of, tidied, tidy_labels
from ecocapture.histories.messages import refuse_rows
from ecocapture.preprocessing.dates import parse_dates, share_of_dates
from ecocapture.preprocessing.spellings import one_spelling

_MOST_LISTED = 20
# Excel's day numbers for 1927 to 2064, and the numbers such as 20210430 that spell a date.
_SERIALS, _SPELLED = (10_000, 60_000), (18_000_101, 21_001_231)


@dataclass
class Records:
    """A long table whose rows, the records, are grouped by animal or site.

    Attributes
    ----------
    owner, ids
        A record's owner is its animal or site. ``owner`` has each record's position in ``ids``,
        which lists the owners in the order in which they first appear.
    problems
        The conflicts found so far: the owners, and a description for each.
    """

    table: pd.DataFrame
    match_case: bool
    owner: np.ndarray = field(init=False)
    ids: pd.Index = field(init=False)
    problems: list[tuple[np.ndarray, list[str]]] = field(default_factory=list)

    @classmethod
    def read(cls, X: Any, name: str, argument: str, match_case: bool) -> "Records":
        """Group the rows of X by the ids in the column ``name``."""
        if isinstance(X, str) or not len(table := as_frame(X, "The table")):
            raise ValueError("Give a table with at least one row. To read a file, use read_table.")
        records = cls(table, match_case)
        written = column_of(table, name, argument)
        if pd.api.types.is_string_dtype(written.dtype):
            which, labels = tidy_labels(written)
            # One spreadsheet column can hold the same id as a number and as text.
            labels = labels.map(str, "ignore") if labels.dtype == object else labels
            position, records.ids = pd.factorize(labels)
            records.owner = position[which]
        else:
            records.owner, records.ids = pd.factorize(written)
        records.refuse(records.owner < 0, written, "Fill it in, or remove the row.")
        if not match_case and pd.api.types.is_string_dtype(records.ids.dtype):
            _warn_of_case(records.ids.tolist())
        return records

    def refuse(self, bad: Any, values: pd.Series, cure: str) -> None:
        """Raise a ValueError that lists the ``bad`` records, if any, and quotes the first value."""
        if len(rows := np.flatnonzero(bad)):
            value = values.iloc[rows[0]]
            problem = f"has no {values.name}" if pd.isna(value) else f'has {values.name} "{value}"'
            refuse_rows(self.table.index[rows], None, problem, cure)

    def column(self, name: str, argument: str) -> pd.Series:
        """Return a column with its text trimmed. Errors name the option ``argument``."""
        return tidied(column_of(self.table, name, argument))

    def required(self, name: str, argument: str) -> pd.Series:
        """Return a column, and refuse missing values in it."""
        values = self.column(name, argument)
        self.refuse(values.isna(), values, "Fill it in, or remove the row.")
        return values

    def labels(self, name: str, argument: str) -> pd.Series:
        """Return a column with one spelling for each label, unless ``match_case`` is set."""
        values = self.column(name, argument)
        if self.match_case:
            return values
        values, notes = one_spelling(values, f'"{name}"')
        for note in notes:
            warnings.warn(note[0].upper() + note[1:], stacklevel=5)
        return values

    def moments(self, name: str, argument: str, day_first: bool | None) -> pd.Series:
        """Return the time of each record: as dates if possible, or else as numbers or labels."""
        values = column_of(self.table, name, argument)
        if values.dtype.kind == "M" or (values.dtype.kind == "O" and share_of_dates(values) > 0):
            return self._dates(values, day_first)
        values = self.required(name, argument)
        if isinstance(values.dtype, pd.CategoricalDtype):
            values = values.astype(values.cat.categories.dtype)
        if values.dtype.kind == "O" and _is_number(str(values.iloc[0])):
            numbers = pd.to_numeric(values, errors="coerce")
            values = numbers if numbers.notna().all() else values
        if values.dtype.kind in "iuf":
            self.refuse(~np.isfinite(values.to_numpy(float)), values, "Correct it.")
            if _SERIALS[0] <= values.min() and values.max() <= _SERIALS[1]:
                days = pd.to_datetime(values // 1, unit="D", origin="1899-12-30")
                warnings.warn(
                    f'"{name}" was read as Excel\'s day numbers, starting {days.min():%Y-%m-%d}. '
                    "If that is wrong, convert the column first.",
                    stacklevel=5,
                )
                values = days
            elif _SPELLED[0] <= values.min() and values.max() <= _SPELLED[1]:
                values = values.astype(np.int64).astype(str)
            else:
                return values
            return self._dates(values, day_first)
        return self.labels(name, argument)

    def _dates(self, values: pd.Series, day_first: bool | None) -> pd.Series:
        """Parse a column of dates, and refuse missing ones."""
        index = self.table.index
        dates = parse_dates(values, day_first, lambda k: f'row {index[k]} of "{values.name}"')
        self.refuse(dates.isna(), dates, "Fill it in, or remove the row.")
        return dates

    def note_conflict(self, rows: np.ndarray, problem: Any) -> None:
        """Note a conflict in ``rows``, once for each owner.

        ``problem`` is its description, or a function that describes it from a record's position.
        """
        rows = rows[np.unique(self.owner[rows], return_index=True)[1]]
        if len(rows):
            texts = [problem if isinstance(problem, str) else problem(k) for k in rows]
            self.problems.append((self.owner[rows], texts))

    def first_values(self, values: pd.Series, order: np.ndarray, check: bool = True) -> pd.Series:
        """Return each owner's first known value, taking the records in ``order``.

        With ``check``, a record that has another value is noted as a conflict.
        """
        which, distinct = pd.factorize(values)
        known = order[which[order] >= 0][::-1]
        first = np.full(len(self.ids), -1)
        first[self.owner[known]] = which[known]
        if check:
            self.note_conflict(
                np.flatnonzero((which >= 0) & (which != first[self.owner])),
                lambda k: (
                    f'{values.name} "{distinct[first[self.owner[k]]]}" and "{distinct[which[k]]}"'
                ),
            )
        return pd.Series(distinct.array.take(first, allow_fill=True))

    def pivot(self, values: pd.Series, slot: np.ndarray, names: Sequence[str]) -> pd.DataFrame:
        """Return an ``(owner, slot)`` table of mean values, or of first labels.

        ``slot`` is each record's position in ``names``, or -1 to leave the record out.
        """
        inside = slot >= 0
        cells = values[inside].groupby((self.owner * len(names) + slot)[inside])
        numeric = values.dtype.kind in "iuf"
        summary = cells.mean() if numeric else cells.first().astype(object)
        wide = np.full(len(self.ids) * len(names), np.nan, float if numeric else object)
        wide[summary.index] = summary.to_numpy(wide.dtype, na_value=np.nan)
        return pd.DataFrame(wide.reshape(len(self.ids), -1), columns=list(names)).infer_objects()

    def conflicts(self, name: str) -> pd.DataFrame:
        """Return the conflicts noted so far as a table, with the ids in the column ``name``."""
        owners = np.concatenate([np.zeros(0, int), *(owners for owners, _ in self.problems)])
        texts = np.array([text for _, texts in self.problems for text in texts], object)
        order = np.argsort(owners, kind="stable")
        return pd.DataFrame({name: self.ids[owners[order]], "conflict": texts[order]})

    def refuse_conflicts(self, name: str, cure: str) -> None:
        """Raise a ValueError that lists the conflicts, if there are any."""
        if len(table := self.conflicts(name)):
            listed = "".join(f"\n  {name} {a}: {b}" for a, b in table[:_MOST_LISTED].to_numpy())
            if len(table) > _MOST_LISTED:
                listed += "\n  ...; the method conflicts lists them all"
            raise ValueError(f"The records of {table[name].nunique():,} conflict:{listed}\n{cure}")


def _warn_of_case(ids: list[str]) -> None:
    """Warn of ids that differ only in case."""
    if len(set(map(str.upper, ids))) < len(ids):
        alike = pd.Index(ids)[pd.Index(ids).str.upper().duplicated(keep=False)]
        warnings.warn(
            f"Some ids differ only in case, such as {sorted(alike, key=str.upper)[:6]}, and were "
            "kept apart. Correct them, or pass match_case=True.",
            stacklevel=6,
        )


def _is_number(text: str) -> bool:
    return text.lstrip("-").replace(".", "", 1).isdecimal()


def side_by_side(*parts: pd.DataFrame) -> pd.DataFrame:
    """Join the columns of several tables, and refuse a name that occurs twice."""
    table = pd.concat(parts, axis=1)
    if table.columns.has_duplicates:
        twice = table.columns[table.columns.duplicated()][0]
        raise ValueError(
            f'The result would have two columns "{twice}". Rename one, or list it once.'
        )
    return table
