"""Finding the columns that hold one occasion each."""

import re
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from ecocapture.histories.labels import is_missing
from ecocapture.histories.limits import check_size
from ecocapture.histories.runs import run_columns
from ecocapture.io.reading import Reading
from ecocapture.preprocessing.dates import evenly_spaced, is_date, parse_dates

_NUMBERED = re.compile(r"([^\d]*?)[\s._-]?(\d{1,6})(?:[._](\d{1,4}))?")
_YEAR = re.compile(r"[xX]?((?:18|19|20)\d\d)(?:\.0)?")


def names_occasions(names: Sequence[str]) -> bool:
    """Whether a row could be a header with years, dates or a run of names in it."""
    years = [int(m[1]) for name in names if (m := _YEAR.fullmatch(name))]
    if len(years) > 1 and (np.diff(years) > 0).all() and years[-1] - years[0] < 20 * len(years):
        return not any(
            re.fullmatch(r"[\d.]+", name) and not _YEAR.fullmatch(name) for name in names
        )
    if sum(map(is_date, names)) > 1:
        return not any(name.isdigit() and not is_date(name) for name in names)
    plain = [name for name in names if name.isdigit()]
    if plain and (len(plain) == len(names) or plain != [str(k + 1) for k in range(len(plain))]):
        return False
    return any(len(run) > 1 for run in _runs(names).values())


def _runs(names: Sequence[str]) -> dict[str, dict[str, str]]:
    """By stem, each numbered name with its number or numbers."""
    runs: dict[str, dict[str, str]] = {}
    for name in names:
        if m := _NUMBERED.fullmatch(name):
            number = "_".join(str(int(part)) for part in m.groups()[1:] if part)
            runs.setdefault(m[1].casefold(), {})[name] = number
    return runs


def _counts_up(run: Mapping[str, str]) -> bool:
    numbers = {int(number.partition("_")[0]) for number in run.values()}
    return max(numbers) - min(numbers) == len(numbers) - 1


def _holds_codes(cells: Sequence[pd.Series]) -> bool:
    found = {code for column in cells for code in column.unique()}
    simple = r"(?i)\w|\d[.,]0+|true|false|yes|no"
    unseen = found & {"0", "", "0.0", "FALSE", "False", "no", "No"}
    return bool(unseen) and all(is_missing(code) or re.fullmatch(simple, code) for code in found)


def find_occasions(columns: Mapping[str, pd.Series], reading: Reading) -> dict[str, str | None]:
    """For each name of a run ``y1 ...``, the column that it takes; None for a year without one."""
    names, runs = list(columns), _runs(list(columns))
    if reading.history is not None:
        return _as_run(runs.get(reading.history.casefold(), {}))
    if plain := run_columns(names, "y"):
        return {name: name for name in plain}
    if len(runs.get("y", ())) > 1:
        return _as_run(runs["y"])
    if len(dates := [name for name in names if is_date(name.lstrip("X"))]) > 1:
        return _of_dates(dates, reading)
    if len(years := {int(m[1]): name for name in names if (m := _YEAR.fullmatch(name))}) > 1:
        return _of_years(years, reading)
    coded = {
        stem: run
        for stem, run in runs.items()
        if len(run) > 1 and _counts_up(run) and _holds_codes([columns[name] for name in run])
    }
    if len(coded) > 1:
        raise ValueError(
            f"the runs of columns {list(coded)} could each be the histories. Name one, as in "
            f'history="{next(iter(coded))}".'
        )
    return _as_run(next(iter(coded.values()), {}))


def _as_run(run: Mapping[str, str]) -> dict[str, str | None]:
    found: dict[str, str | None] = {f"y{number}": name for name, number in run.items()}
    if len(found) < len(run):
        raise ValueError(f"two of the columns {list(run)[:12]} have one number. Rename one.")
    return found


def _of_years(years: Mapping[int, str], reading: Reading) -> dict[str, str | None]:
    span = range(min(years), max(years) + 1)
    if gaps := [year for year in span if year not in years]:
        reading.notes.append(
            f"there is no column for {gaps[:12]}, so each such year was added as not surveyed. "
            "Survival is then per year."
        )
    return {f"y{year}": years.get(year) for year in span}


def _of_dates(names: list[str], reading: Reading) -> dict[str, str | None]:
    check_size(1, len(names))
    written = pd.Series([name.lstrip("X") for name in names], names)
    dates = parse_dates(written, reading.day_first, lambda k: "the header").sort_values()
    days = (dates - dates.iloc[0]).dt.days.to_numpy()
    if not (steps := np.diff(days)).all():
        raise ValueError(
            f'two columns are for the day "{dates.index[steps.argmin()]}". Merge them.'
        )
    if not evenly_spaced(days):
        reading.notes.append(
            "the dates in the header are unevenly spaced. For survival, give the model their "
            f"times; in days, times={days.tolist()}."
        )
    return {f"y{k}": name for k, name in enumerate(dates.index, 1)}
