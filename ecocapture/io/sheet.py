"""Hold a file's rows of text cells, and find the header among them."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import zip_longest

import numpy as np
import pandas as pd

from ecocapture.histories.labels import trimmed
from ecocapture.io.numbers import is_number
from ecocapture.preprocessing.dates import is_date

_MOST_TITLE_ROWS = 100
_TOTAL = re.compile(r"(grand )?totals?:?|sum(me)?:?", re.IGNORECASE)


@dataclass(frozen=True)
class Sheet:
    """The rows of a file or worksheet that are not empty, and the line number of each.

    Attributes
    ----------
    separator
        A space stands for any run of spaces and tabs. It is empty in a workbook.
    comments
        By line, the text between ``/*`` and ``*/``.
    """

    rows: list[list[str]]
    lines: list[int]
    separator: str
    comments: Mapping[int, str] = field(default_factory=dict)

    def cells(self, k: int) -> list[str]:
        """Return the trimmed cells of row ``k``."""
        return [trimmed(cell) for cell in self.rows[k]]

    def filled(self, k: int) -> list[str]:
        """Return the cells of row ``k`` that are not empty."""
        return [cell for cell in self.cells(k) if cell]

    @cached_property
    def width(self) -> int:
        """The usual number of filled cells in a row."""
        middle = min(len(self.rows) // 2, _MOST_TITLE_ROWS)
        counts = [len(self.filled(k)) for k in range(middle, min(len(self.rows), middle + 200))]
        return int(np.bincount(counts).argmax())

    def first(self, wanted: Callable[[list[str]], bool]) -> int | None:
        """Return the first row near the top whose filled cells satisfy ``wanted``, or None."""
        top = range(min(len(self.rows), _MOST_TITLE_ROWS))
        return next((k for k in top if wanted(self.filled(k))), None)

    def header(self, known: Callable[[list[str]], bool] | None = None) -> int | None:
        """Return the position of the header, below any titles, or None if there is none.

        It is the first row that ``known`` accepts. Without ``known``, it is the fullest row of
        words above the data.
        """

        def is_wide(cells: list[str]) -> bool:
            narrow = len(cells) < max(self.width - 1, min(self.width, 2))
            return not (narrow or (self.separator == " " and len(cells) > self.width))

        if known is not None:
            return self.first(lambda cells: (is_wide(cells) or cells[0] == "ch") and known(cells))
        data = self.first(lambda cells: is_wide(cells) and not _all_words(cells))
        if data is None:
            return self.first(is_wide)
        # Of several rows of words, one with the same name twice gives units or is a title.
        above = [k for k in range(data) if is_wide(self.filled(k))]
        above = [k for k in above if len({*self.filled(k)}) == len(self.filled(k))] or above
        return max(above[::-1], key=lambda k: len(self.filled(k)), default=None)

    def below(self, header: int) -> tuple[list[str], "Sheet"]:
        """Return the names in the row ``header``, and the sheet of the rows under it."""
        names = self.cells(header)
        rest = replace(self, rows=self.rows[header + 1 :], lines=self.lines[header + 1 :])
        if not rest.rows:
            raise ValueError("the file needs a header and at least one row of data.")
        # R writes no name above its row names.
        if self.separator and all(len(row) == len(names) + 1 for row in rest.rows):
            numbered = [row[0] for row in rest.rows] == [str(k + 1) for k in range(len(rest.rows))]
            names = ["", *names] if numbered else names
        return names, rest

    def columns(self, names: Sequence[str]) -> list[tuple[str, pd.Series]]:
        """Return each column that has a name or a value, as trimmed text indexed by line."""
        needed = max((k + 1 for k, name in enumerate(names) if name), default=0)
        for row, line in zip(self.rows, self.lines, strict=True) if self.separator else ():
            too_long = len(row) > len(names) and any(map(trimmed, row[len(names) :]))
            if len(row) < needed or too_long:
                raise ValueError(
                    f"line {line} has {len(row)} fields, but there are {needed} columns. Give each "
                    "row a field for every column, and put quotes around a value that holds the "
                    "separator."
                )
        if len(self.rows) > 1 and _TOTAL.fullmatch(self.filled(-1)[0]):
            raise ValueError(f"line {self.lines[-1]} is a row of totals, and not data. Remove it.")
        columns, index = [], pd.Index(self.lines)
        by_column = zip_longest(*self.rows, [""] * len(names), fillvalue="")
        for k, (name, cells) in enumerate(zip_longest(names, by_column, fillvalue="")):
            is_ascii = "".join(cells).isascii()
            values = list(map(str.strip if is_ascii else trimmed, cells[:-1]))
            if name or any(values):
                columns.append((name or f"column {k + 1}", pd.Series(values, index, object)))
        return columns


def _all_words(cells: list[str]) -> bool:
    """Return whether no cell is a number or a date."""
    return not any(is_number(cell) or is_date(cell) for cell in cells)


def by_name(columns: Sequence[tuple[str, pd.Series]]) -> dict[str, pd.Series]:
    """Return (name, column) pairs as a dict, and refuse a name that occurs twice."""
    named: dict[str, pd.Series] = {}
    for name, cells in columns:
        if named.setdefault(name, cells) is not cells:
            raise ValueError(f'the header names two columns "{name}". Rename or remove one.')
    return named
