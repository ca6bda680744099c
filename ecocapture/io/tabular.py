"""From a sheet to X: a history column, a column for each occasion, a survey log, or nests."""

from collections.abc import Mapping
from dataclasses import replace

import pandas as pd

from ecocapture.histories.labels import find_column, name_key
from ecocapture.io import esurge
from ecocapture.io.codes import by_occasion, looks_like_history, packed
from ecocapture.io.comments import ids_of, with_ids
from ecocapture.io.inp_blocks import NEST_COLUMNS, are_nests, nest_table
from ecocapture.io.numbers import is_number
from ecocapture.io.occasion_columns import find_occasions, names_occasions
from ecocapture.io.reading import Reading
from ecocapture.io.sheet import Sheet, by_name
from ecocapture.io.survey_log import read_survey_log
from ecocapture.io.values import typed

_HISTORY = ("ch", "history", "eh", "capturehistory", "encounterhistory", "detectionhistory")
_FREQ, _PERHAPS_FREQ = ("freq", "frequency"), ("n", "count", "number", "total", "animals")
_NEST_DAYS = {"firstfound", "lastpresent", "lastchecked", "found", "lastalive"}


def read_sheet(sheet: Sheet, reading: Reading) -> pd.DataFrame:
    """The table, indexed by line."""
    if reading.groups is not None:
        raise ValueError(
            "groups= and covariates= describe .inp files, whose records end in semicolons. This "
            "file reads as a table: leave them out."
        )
    header = _header(sheet, reading)
    if header is None:
        names, sheet = _without_header(sheet, reading)
    elif reading.covariates is not None:
        raise ValueError("the file has a header, which names its columns. Leave covariates= out.")
    else:
        names, sheet = sheet.below(header)
    columns = sheet.columns(names)
    if esurge.is_header(names):
        table = esurge.read_columns(columns, sheet.separator, reading)
    else:
        table = _read_columns(by_name(columns), sheet.separator, reading)
    row_for_row = len(sheet.lines) == len(table)
    return with_ids(table, ids_of(sheet.comments, sheet.lines)) if row_for_row else table


def is_nest_table(table: pd.DataFrame) -> bool:
    return len(_NEST_DAYS & set(map(name_key, table.columns))) == 3 and "ch" not in table


def _header(sheet: Sheet, reading: Reading) -> int | None:
    stated = (name_key(reading.history),) if reading.history else ()

    def names_histories(cells: list[str]) -> bool:
        return esurge.is_header(cells) or any(name_key(c) in _HISTORY + stated for c in cells)

    found = [sheet.header(names_histories), sheet.header(names_occasions)]
    found = [k for k in found if k is not None and not _is_data(sheet, k - 1)] or [sheet.header()]
    header = found[0]
    return None if header is None or _is_data(sheet, header) or _is_title(sheet, header) else header


def _is_data(sheet: Sheet, k: int) -> bool:
    """Whether a row starts with a history like that of the last row."""
    first, last = sheet.filled(k)[0], sheet.filled(-1)[0]
    alike = len(first) == len(last) and looks_like_history(last)
    named = name_key(first) in _HISTORY or names_occasions(sheet.filled(k))
    return k >= 0 and alike and looks_like_history(first) and not named


def _is_title(sheet: Sheet, k: int) -> bool:
    """Above a lone column of histories, anything but one word."""
    return (
        sheet.width == 1
        and " " in sheet.filled(k)[0]
        and name_key(sheet.filled(k)[0]) not in _HISTORY
    )


def _without_header(sheet: Sheet, reading: Reading) -> tuple[list[str], Sheet]:
    """RMark's text: a history, and then the columns that ``covariates`` names."""
    start = sheet.first(lambda cells: looks_like_history(cells[0]) or is_number(cells[0])) or 0
    sheet = replace(sheet, rows=sheet.rows[start:], lines=sheet.lines[start:])
    first, names = sheet.filled(0), reading.names
    if are_nests([sheet.filled(k) for k in range(min(len(sheet.rows), 1000))]):
        leading = list(NEST_COLUMNS)
    elif looks_like_history(first[0]) or (reading.n_occasions and len(first[0]) > 1):
        leading = ["ch"]
    elif reading.n_occasions and len(first) >= reading.n_occasions:
        leading = [f"y{t + 1}" for t in range(reading.n_occasions)]
    else:
        raise ValueError(
            f"line {sheet.lines[0]} is not a header, and does not start with a history. Add a "
            'header with "ch" or y1, y2, ...; or pass n_occasions= if each of the first columns is '
            "an occasion."
        )
    others = first[len(leading) :]
    if reading.covariates is None and not any(map(is_number, others)):
        names = [f"column{k}" for k in range(len(leading) + 1, len(first) + 1)]
    if len(names) != len(others):
        raise ValueError(
            f"the file has no header, and line {sheet.lines[0]} ends in {len(others)} values that "
            'could be counts or covariates. Name them all, as in covariates=["freq", "mass"]. In '
            "a MARK .inp file, each record must end in a semicolon."
        )
    offset = sheet.cells(0).index(first[0])
    return [*[""] * offset, *leading, *names], sheet


def _read_columns(columns: dict[str, pd.Series], separator: str, reading: Reading) -> pd.DataFrame:
    history = _one_of(columns, [name_key(reading.history)] if reading.history else _HISTORY, "ch")
    occasions = {} if history else find_occasions(columns, reading)
    if not (history or occasions):
        if reading.history:
            raise ValueError(
                f"history={reading.history!r} is none of {list(columns)[:12]}, nor a run."
            )
        if is_nest_table(pd.DataFrame(columns=list(columns))):
            return nest_table(typed(columns, separator, reading, with_dates=True))
        return read_survey_log(columns, separator, reading)
    if history:
        codes = {"ch": packed(columns[history], reading)}
    else:
        unsurveyed = pd.Series(index=next(iter(columns.values())).index, dtype=float)
        present = {new: columns[old] for new, old in occasions.items() if old}
        found = by_occasion(present, reading)
        codes = {new: found.get(new, unsurveyed) for new in occasions}
        if reading.n_occasions not in (None, len(codes)):
            raise ValueError(
                f"n_occasions={reading.n_occasions}, but {len(codes)} columns are occasions."
            )
    used = [history] if history else [old for old in occasions.values() if old]
    renamed = _plain_names([name for name in columns if name not in used], used[0])
    if freq := _one_of({name: columns[name] for name in renamed}, _FREQ, "freq"):
        renamed[freq] = "freq"
    others = by_name([(new, columns[old]) for old, new in renamed.items()])
    if clash := others.keys() & codes.keys():
        raise ValueError(f'the header has "{clash.pop()}" beside the histories. Rename it.')
    values = typed(others, separator, reading)
    _note_counts(values, reading)
    before = [
        renamed[name] for name in list(columns)[: list(columns).index(used[0])] if name in renamed
    ]
    return pd.DataFrame({name: values[name] for name in before} | codes | values)


def _one_of(
    columns: Mapping[str, pd.Series], keys: tuple[str, ...] | list[str], usual: str
) -> str | None:
    if usual in columns and usual in keys:
        return usual
    return next(filter(None, (find_column(columns, key) for key in keys)), None)


def _plain_names(names: list[str], history: str) -> dict[str, str]:
    """If the histories' own name is in capitals or starts with one, the others lose them too."""
    if history == history.lower():
        return {name: name for name in names}
    lowered = {n: n.lower() if n in (n.upper(), n.capitalize(), n.title()) else n for n in names}
    return lowered if len({*lowered.values()}) == len(names) else {name: name for name in names}


def _note_counts(values: Mapping[str, pd.Series], reading: Reading) -> None:
    for name, column in values.items() if "freq" not in values else ():
        if (
            name_key(name) in _PERHAPS_FREQ
            and column.dtype.kind == "i"
            and column.duplicated().any()
        ):
            reading.notes.append(
                f'each row counts as one animal, and "{name}" as a covariate. If it is the number '
                'of animals with that history, rename it "freq".'
            )
