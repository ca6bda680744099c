"""From columns of text, indexed by line, to numbers, dates and labels."""

import re
from collections.abc import Collection, Mapping

import numpy as np
import pandas as pd

from ecocapture.histories.labels import is_missing, tidied
from ecocapture.io import numbers
from ecocapture.io.reading import Reading
from ecocapture.preprocessing.dates import parse_dates, share_of_dates
from ecocapture.preprocessing.spellings import one_spelling

_IDENTIFIES = re.compile(
    r"(?i)(.*[\s_.-])?(id|ring|band|tag|pit|animal|individual)([\s_.-]?(id|no|nr|number))?"
)
_UNREADABLE = re.compile(r"\(\d[\d.,]*\)|\d[\d.,]*-|#(DIV/0!|VALUE!|REF!|NUM!|NAME\?|#+)")
_EXACT_DIGITS = 18


class _Column:
    def __init__(self, name: str, cells: pd.Series) -> None:
        self.name, self.cells = name, cells
        self.which, distinct = pd.factorize(cells.to_numpy(object))
        self.distinct = [unwrapped(text) for text in distinct]
        self.known = {k: text for k, text in enumerate(self.distinct) if not is_missing(text)}
        some = list(self.known.values())[:: 1 + len(self.known) // 200]
        has_numbers = not some or any(map(numbers.is_number, some))
        self.readings = (
            {k: numbers.readings(t) for k, t in self.known.items()} if has_numbers else {}
        )
        self.is_numeric = has_numbers and all(self.readings.values())

    def place(self, k: int) -> str:
        line = self.cells.index[np.argmax(self.which == k)]
        return f'line {line} has "{self.distinct[k][:60]}" in "{self.name}"'

    @property
    def holds_labels(self) -> bool:
        """Whether reading its numbers as numbers would change what they say."""
        texts = self.known.values()
        if self.name == "freq":
            return False
        if any(re.match(r"0\d", t) or (t.isdigit() and len(t) > _EXACT_DIGITS) for t in texts):
            return True
        return bool(_IDENTIFIES.fullmatch(self.name)) and not all(map(str.isdigit, texts))

    def numbers(self, in_file: set[str], separator: str, reading: Reading) -> pd.Series:
        mark = reading.decimal or self._decimal_mark(in_file, separator, reading)
        plain: list[str | None] = [None] * len(self.distinct)
        for k, options in self.readings.items():
            if reading.decimal and mark not in options:
                raise ValueError(f'{self.place(k)}, which is no number with decimal="{mark}".')
            plain[k] = options.get(mark) or next(iter(options.values()))
        # float() rounds correctly, where pandas' own parser can be off in the last digit.
        whole = all(text and re.fullmatch(r"[+-]?\d{1,18}", text) for text in plain)
        values = [(int if whole else float)(text or "nan") for text in plain]
        return pd.Series(np.array(values)[self.which], self.cells.index)

    def _decimal_mark(self, in_file: set[str], separator: str, reading: Reading) -> str:
        """For numbers such as 1,234: as the column's others show, or else the file's."""
        doubtful = [k for k, options in self.readings.items() if numbers.is_ambiguous(options)]
        if len(own := numbers.marks_shown(self.readings.values())) == 1 or not doubtful:
            return next(iter(own), ".")
        written = {mark for k in doubtful for mark in ".," if mark in self.known[k]}
        among_whole = len(doubtful) < len(self.known)
        question = (
            f"{self.place(doubtful[0])}, whose mark could be decimal or stand for thousands. Pass "
            'decimal="." or decimal=",".'
        )
        if not own and written == {"."} and "," not in in_file:
            reading.notes += [f"{question} It was read as decimal."] * (
                among_whole and (self.name == "freq" or (separator == ";" and not in_file))
            )
            return "."
        if not own and written == {","} and len(in_file) == 1 and (among_whole or "," in in_file):
            return next(iter(in_file))
        if not own and written == {","} and not in_file and separator == ";" and not among_whole:
            return ","
        raise ValueError(question)

    def labels(self, reading: Reading) -> pd.Series:
        values = tidied(pd.Series(np.array(self.distinct, object)[self.which], self.cells.index))
        if _IDENTIFIES.fullmatch(self.name):
            return values
        words = [k for k, options in self.readings.items() if not options]
        if words and all(_UNREADABLE.fullmatch(self.known[k]) for k in words):
            raise ValueError(f"{self.place(words[0])}. Write numbers like -1234.5, or NA.")
        if words and len(self.known) >= 4 * len(words) and not self.holds_labels:
            reading.notes.append(
                f"{self.place(words[0])}, among numbers, so the column was read as labels. If it "
                "is a measurement, correct that value."
            )
        if not reading.match_case:
            values, notes = one_spelling(values, f'"{self.name}"')
            reading.notes += notes
        return values


def unwrapped(text: str) -> str:
    """Without what keeps a spreadsheet from taking it for a number: ``="0110"`` or ``'0110``."""
    if text[:1] in "='" and (match := re.fullmatch(r'="([^"]*)"|\'([\w.-]+)\'?', text)):
        return match[1] if match[2] is None else match[2] if match[2][0].isdigit() else text
    return text


def typed(
    columns: Mapping[str, pd.Series],
    separator: str,
    reading: Reading,
    as_text: Collection[str] = (),
    with_dates: bool = False,
) -> dict[str, pd.Series]:
    """Numbers where every cell is one or is missing, and labels otherwise."""
    found = {
        name: _dates(name, cells, reading)
        for name, cells in columns.items()
        if with_dates and name not in as_text and _holds_dates(cells)
    }
    read = [_Column(name, cells) for name, cells in columns.items() if name not in found]
    numeric = [c for c in read if c.is_numeric and c.name not in as_text and not c.holds_labels]
    in_file = numbers.marks_shown(options for c in numeric for options in c.readings.values())
    for column in read:
        if column in numeric:
            found[column.name] = column.numbers(in_file, separator, reading)
        elif column.name in as_text:
            found[column.name] = tidied(column.cells.map(unwrapped))
        else:
            found[column.name] = column.labels(reading)
    return {name: found[name] for name in columns}


def _holds_dates(cells: pd.Series) -> bool:
    """Numbers such as 20210430 are left for whoever knows that the column is a date."""
    return share_of_dates(cells) == 1 and not any(map(str.isdigit, cells.iloc[:200]))


def _dates(name: str, cells: pd.Series, reading: Reading) -> pd.Series:
    return parse_dates(cells, reading.day_first, lambda k: f'line {cells.index[k]} of "{name}"')
