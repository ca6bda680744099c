"""Convert columns of text, indexed by line, to numbers, dates and labels."""

import re
from collections.abc import Collection, Mapping

import numpy as np
import pandas as pd

from ecocapture.histories.labels import is_missing, tidied
from ecocapture.io import numbers
from ecocapture.io.options import ReadOptions
from ecocapture.preprocessing.dates import parse_dates, share_of_dates
from ecocapture.preprocessing.spellings import one_spelling

_IDENTIFIES = re.compile(
    r"(?i)(.*[\s_.-])?(id|ring|band|tag|pit|animal|individual)([\s_.-]?(id|no|nr|number))?"
)
_UNREADABLE = re.compile(r"\(\d[\d.,]*\)|\d[\d.,]*-|#(DIV/0!|VALUE!|REF!|NUM!|NAME\?|#+)")
_EXACT_DIGITS = 18


class _Column:
    """A column of text, whose distinct values are each parsed once.

    ``which`` gives each cell's position in ``distinct``. By that position, ``known`` has the values
    that are not missing, and ``readings`` the numbers that they could be.
    """

    def __init__(self, name: str, cells: pd.Series) -> None:
        self.name, self.cells = name, cells
        self.which, distinct = pd.factorize(cells.to_numpy(object))
        self.distinct = [unquoted(text) for text in distinct]
        self.known = {k: text for k, text in enumerate(self.distinct) if not is_missing(text)}
        some = list(self.known.values())[:: 1 + len(self.known) // 200]
        has_numbers = not some or any(map(numbers.is_number, some))
        self.readings = {k: numbers.readings(t) for k, t in self.known.items() if has_numbers}
        self.is_numeric = has_numbers and all(self.readings.values())

    def place(self, k: int) -> str:
        """Return where distinct value ``k`` first occurs, for a message."""
        line = self.cells.index[np.argmax(self.which == k)]
        return f'line {line} has "{self.distinct[k][:60]}" in "{self.name}"'

    @property
    def holds_labels(self) -> bool:
        """Whether its numbers are really labels, such as ids with leading zeros."""
        texts = self.known.values()
        if self.name == "freq":
            return False
        if any(re.match(r"0\d", t) or (t.isdigit() and len(t) > _EXACT_DIGITS) for t in texts):
            return True
        return bool(_IDENTIFIES.fullmatch(self.name)) and not all(map(str.isdigit, texts))

    def numbers(self, in_file: set[str], separator: str, options: ReadOptions) -> pd.Series:
        """Return the column as numbers. ``in_file`` has the decimal marks that the file uses."""
        mark = options.decimal or self._decimal_mark(in_file, separator, options)
        plain: list[str | None] = [None] * len(self.distinct)
        for k, forms in self.readings.items():
            if options.decimal and mark not in forms:
                raise ValueError(f'{self.place(k)}, which is no number with decimal="{mark}".')
            plain[k] = forms.get(mark) or next(iter(forms.values()))
        # float() rounds correctly, where pandas' own parser can be off in the last digit.
        whole = all(text and re.fullmatch(r"[+-]?\d{1,18}", text) for text in plain)
        values = [(int if whole else float)(text or "nan") for text in plain]
        return pd.Series(np.array(values)[self.which], self.cells.index)

    def _decimal_mark(self, in_file: set[str], separator: str, options: ReadOptions) -> str:
        """Infer the decimal mark from the column's other numbers, or else from the file's."""
        doubtful = [k for k, forms in self.readings.items() if numbers.is_ambiguous(forms)]
        in_column = numbers.marks_shown(self.readings.values())
        if len(in_column) == 1 or not doubtful:
            return next(iter(in_column), ".")
        written = {mark for k in doubtful for mark in ".," if mark in self.known[k]}
        among_whole = len(doubtful) < len(self.known)
        question = (
            f"{self.place(doubtful[0])}, whose mark could be decimal or stand for thousands. Pass "
            'decimal="." or decimal=",".'
        )
        if not in_column and written == {"."} and "," not in in_file:
            if among_whole and (self.name == "freq" or (separator == ";" and not in_file)):
                options.notes.append(f"{question} It was read as decimal.")
            return "."
        only_commas = not in_column and written == {","}
        if only_commas and len(in_file) == 1 and (among_whole or "," in in_file):
            return next(iter(in_file))
        if only_commas and not in_file and separator == ";" and not among_whole:
            return ","
        raise ValueError(question)

    def labels(self, options: ReadOptions) -> pd.Series:
        """Return the column as labels, and note or refuse what may be a mistyped number."""
        values = tidied(pd.Series(np.array(self.distinct, object)[self.which], self.cells.index))
        if _IDENTIFIES.fullmatch(self.name):
            return values
        words = [k for k, forms in self.readings.items() if not forms]
        if words and all(_UNREADABLE.fullmatch(self.known[k]) for k in words):
            raise ValueError(f"{self.place(words[0])}. Write numbers like -1234.5, or NA.")
        if words and len(self.known) >= 4 * len(words) and not self.holds_labels:
            options.notes.append(
                f"{self.place(words[0])}, among numbers, so the column was read as labels. If it "
                "is a measurement, correct that value."
            )
        if not options.match_case:
            values, notes = one_spelling(values, f'"{self.name}"')
            options.notes += notes
        return values


def unquoted(text: str) -> str:
    """Remove what makes a spreadsheet treat digits as text: ``="0110"`` or ``'0110``."""
    if text[:1] in "='" and (match := re.fullmatch(r'="([^"]*)"|\'([\w.-]+)\'?', text)):
        if match[2] is None:
            return match[1]
        return match[2] if match[2][0].isdigit() else text
    return text


def convert_text(
    columns: Mapping[str, pd.Series],
    separator: str,
    options: ReadOptions,
    as_text: Collection[str] = (),
    with_dates: bool = False,
) -> dict[str, pd.Series]:
    """Convert each column to numbers if all its known cells are numbers, or else to labels.

    Columns in ``as_text`` stay text. With ``with_dates``, columns of dates become dates.
    """
    converted = {
        name: _dates(name, cells, options)
        for name, cells in columns.items()
        if with_dates and name not in as_text and _holds_dates(cells)
    }
    undated = [_Column(name, cells) for name, cells in columns.items() if name not in converted]
    numeric = [c for c in undated if c.is_numeric and c.name not in as_text and not c.holds_labels]
    in_file = numbers.marks_shown(forms for c in numeric for forms in c.readings.values())
    for column in undated:
        if column in numeric:
            converted[column.name] = column.numbers(in_file, separator, options)
        elif column.name in as_text:
            converted[column.name] = tidied(column.cells.map(unquoted))
        else:
            converted[column.name] = column.labels(options)
    return {name: converted[name] for name in columns}


def _holds_dates(cells: pd.Series) -> bool:
    """Return whether a column is all dates. Bare numbers such as 20210430 do not count."""
    return share_of_dates(cells) == 1 and not any(map(str.isdigit, cells.iloc[:200]))


def _dates(name: str, cells: pd.Series, options: ReadOptions) -> pd.Series:
    """Parse a column of dates, with errors that name the line."""
    return parse_dates(cells, options.day_first, lambda k: f'line {cells.index[k]} of "{name}"')
