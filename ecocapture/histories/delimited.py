"""CSV files with a header."""

import csv
import io
import re

import numpy as np
import pandas as pd

from ecocapture.histories.inp import NUMBER

_MISSING = ("", "NA", "NaN", "nan", "N/A", "n/a", "#N/A")
# Decimal commas, thousands separators, and other ways of writing a minus or a digit.
_ODD_NUMBER = re.compile(r"[-+\u2212\uff0d(]?\d+([,. '\uff0e]\d+)*[-)]?")


def parse_delimited(text: str) -> tuple[pd.DataFrame, np.ndarray]:
    """The table, and the line that each of its rows came from."""
    first_line = text.lstrip().partition("\n")[0]
    reader = csv.reader(io.StringIO(text), delimiter=max(",;\t", key=first_line.count))
    rows, lines = [], []
    try:
        for row in reader:
            if any(cells := [cell.strip() for cell in row]):
                rows.append(cells)
                lines.append(reader.line_num)
    except csv.Error as error:
        raise ValueError(f"line {reader.line_num} cannot be read as CSV: {error}.") from None
    if len(rows) < 2:
        raise ValueError("the file needs a header and at least one row of data.")
    header = rows[0]
    for row, line in zip(rows, lines, strict=True):
        if len(row) != len(header):
            raise ValueError(
                f"line {line} has {len(row)} fields but the header on line {lines[0]} has "
                f"{len(header)}. The header must come first, and each row must fill every column."
            )
    columns = {}
    for k, (name, column) in enumerate(zip(header, zip(*rows[1:], strict=True), strict=True)):
        if name in columns:
            raise ValueError(f'the header names two columns "{name}". Rename or remove one.')
        if name or any(column):
            columns[name or f"column {k + 1}"] = _typed(
                name, pd.Series(column), np.array(lines[1:])
            )
    return pd.DataFrame(columns), np.array(lines[1:])


def _typed(name: str, cells: pd.Series, lines: np.ndarray) -> pd.Series:
    """Numbers where every cell is one, and text otherwise. Histories are always text."""
    if name == "ch":
        return cells
    if re.fullmatch(r"y[._]?\d+([._]\d+)?", name) and (blank := (cells == "").to_numpy()).any():
        raise ValueError(
            f'line {lines[blank][0]} has a blank in "{name}", which could mean not seen or not '
            "surveyed. Write 0 or NA."
        )
    missing = cells.isin([*_MISSING, ".", "-"])
    known = cells[~missing]
    plain = known.map(lambda cell: cell.isascii() and bool(NUMBER.fullmatch(cell))).astype(bool)
    if plain.all() and not known.str.match(r"0\d").any():
        return pd.to_numeric(cells.mask(missing))
    if len(odd := known[~plain]) and all(map(_ODD_NUMBER.fullmatch, odd)):
        raise ValueError(
            f'line {lines[odd.index[0]]} has "{odd.iloc[0]}" in "{name}". Write numbers like '
            "-1234.5, with a decimal point and no thousands separator."
        )
    return cells.mask(cells.isin(_MISSING))
