"""Text whose cells are separated by commas, semicolons, tabs or spaces."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import groupby, islice

from ecocapture.histories.labels import trimmed
from ecocapture.io.comments import without_comments
from ecocapture.io.sheet import Sheet

_SEPARATORS = "\t;,|"
_SAMPLED_LINES = 300
_NO_SEPARATOR = "\0"


def split_text(text: str) -> Sheet:
    comments: dict[int, str] = {}
    if re.search(r"^[ \t]{0,80}/\*|\*/[ \t]{0,80}$", text, re.MULTILINE) and '"/*' not in text:
        text, comments = without_comments(text)
    if stated := re.match(r'"?sep=(.)"?[,;\t]{0,999}\n', text):
        text, separator = text[stated.end() - 1 :], stated[1]
    else:
        separator = _find_separator(text)
    reader, rows, lines, start = _reader(io.StringIO(text), separator), [], [], 1
    try:
        for row in reader:
            if trimmed("".join(row)):
                rows.append(row)
                lines.append(start)
            start = reader.line_num + 1
    except csv.Error as error:
        raise ValueError(
            f"line {start} cannot be read as CSV: {error}. Check its quotes."
        ) from None
    for row, line in zip(rows[-1:], lines[-1:], strict=True):
        if row[-1].count("\n") > 1 and not text.rstrip().endswith('"'):
            raise ValueError(
                f'a quote that opens on line {line} is not closed. Add ", or remove it.'
            )
    if not rows:
        raise ValueError("the file has no data.")
    return Sheet(rows, lines, separator, comments)


def _reader(lines: Iterable[str], separator: str) -> "csv._reader":  # type: ignore[name-defined]
    if separator == " ":
        lines = (re.sub(r"[\t\xa0]", " ", line).strip() + "\n" for line in lines)
    return csv.reader(lines, delimiter=separator, skipinitialspace=True)


def _split(sample: list[str], separator: str) -> Iterator[list[str]]:
    try:
        yield from (row for row in _reader(sample, separator) if trimmed("".join(row)))
    except csv.Error:
        return


def _regularity(sample: list[str], separator: str) -> tuple[int, int]:
    """The longest run of rows with the usual number of cells, and that number; or zeros."""
    rows = list(_split(sample, separator))
    later = rows[len(rows) // 2 :]
    if not later or sum(sum(map(bool, map(trimmed, row))) > 1 for row in later) < len(later) / 2:
        return 0, 0
    usual = Counter(len(row) for row in later if len(row) > 1).most_common(1)[0][0]
    return max(len([*run]) for n, run in groupby(map(len, rows)) if n == usual), usual


def _find_separator(text: str) -> str:
    sample = list(islice((line for line in io.StringIO(text) if line.strip()), _SAMPLED_LINES))
    found = {separator: _regularity(sample, separator) for separator in _SEPARATORS}
    best = max(found, key=lambda separator: found[separator][0])
    (run, width), (spaced_run, spaced_width) = found[best], _regularity(sample, " ")
    later = [re.sub(r'"[^"]*"', "x", line.strip()) for line in sample[len(sample) // 2 :]]
    # Spaces also occur within cells, so they count only where nothing else could separate.
    # A comma between digits may be decimal, and a tab may be one space among others.
    others = any(re.search(r"[;|]|(?<!\d),|,(?!\d)", line) for line in later)
    others |= best == "\t" and width != spaced_width and all("\t" in line for line in later)
    if spaced_run and not (others and run) and spaced_run + (best == ",") > run:
        return " "
    # A single column may still have empty ones beside it.
    beside = (s for s in _SEPARATORS if all(s in line for line in sample[len(sample) // 2 :]))
    return best if run else next(beside, _NO_SEPARATOR)
