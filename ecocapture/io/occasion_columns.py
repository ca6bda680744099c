"""Find the columns of a table that hold one occasion each."""

import re
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from ecocapture.histories.labels import is_missing
from ecocapture.histories.limits import check_size
from ecocapture.histories.runs import run_columns
from ecocapture.io.options import ReadOptions
from ecocapture.preprocessing.dates import evenly_spaced, is_date, parse_dates

_NUMBERED = re.compile(r"([^\d]*?)[\s._-]?(\d{1,6})(?:[._](\d{1,4}))?")
_YEAR = re.compile(r"[xX]?((?:18|19|20)\d\d)(?:\.0)?")


def names_occasions(names: Sequence[str]) -> bool:
    """Return whether a row could be a header that has years, dates or numbered names."""
    years = [int(m[1]) for name in names if (m := _YEAR.fullmatch(name))]
    if len(years) > 1 and (np.diff(years) > 0).all() and years[-1] - years[0] < 20 * len(years):
        return all(_YEAR.fullmatch(name) for name in names if re.fullmatch(r"[\d.]+", name))
    if sum(map(is_date, names)) > 1:
        return not any(name.isdigit() and not is_date(name) for name in names)
    plain = [name for name in names if name.isdigit()]
    if plain and (len(plain) == len(names) or plain != [str(k + 1) for k in range(len(plain))]):
        return False
    return any(len(run) > 1 for run in _runs(names).values())


def _runs(names: Sequence[str]) -> dict[str, dict[str, str]]:
    """Return the numbered names by stem, each with its number, such as "3" or "1_2"."""
    runs: dict[str, dict[str, str]] = {}
    for name in names:
        if m := _NUMBERED.fullmatch(name):
            number = "_".join(str(int(part)) for part in m.groups()[1:] if part)
            runs.setdefault(m[1].casefold(), {})[name] = number
    return runs


def _counts_up(run: Mapping[str, str]) -> bool:
    """Return whether a run's numbers have no gaps."""
    numbers = {int(number.partition("_")[0]) for number in run.values()}
    return max(numbers) - min(numbers) == len(numbers) - 1


def _holds_codes(cells: Sequence[pd.Series]) -> bool:
    """Return whether columns hold only simple event codes, including one for not seen."""
    codes = {code for column in cells for code in column.unique()}
    simple = r"(?i)\w|\d[.,]0+|true|false|yes|no"
    unseen = codes & {"0", "", "0.0", "FALSE", "False", "no", "No"}
    return bool(unseen) and all(is_missing(code) or re.fullmatch(simple, code) for code in codes)


def find_occasions(columns: Mapping[str, pd.Series], options: ReadOptions) -> dict[str, str | None]:
    """Return the file's column for each of ``y1 ...``, or None for a year that has none."""
    names, runs = list(columns), _runs(list(columns))
    if options.history is not None:
        return _as_run(runs.get(options.history.casefold(), {}))
    if plain := run_columns(names, "y"):
        return {name: name for name in plain}
    if len(runs.get("y", ())) > 1:
        return _as_run(runs["y"])
    dates = [name for name in names if is_date(name.lstrip("X"))]
    if len(dates) > 1:
        return _of_dates(dates, options)
    years = {int(m[1]): name for name in names if (m := _YEAR.fullmatch(name))}
    if len(years) > 1:
        return _of_years(years, options)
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
    """Map ``y1 ...`` to the columns of a numbered run."""
    columns: dict[str, str | None] = {f"y{number}": name for name, number in run.items()}
    if len(columns) < len(run):
        raise ValueError(f"two of the columns {list(run)[:12]} have one number. Rename one.")
    return columns


def _of_years(years: Mapping[int, str], options: ReadOptions) -> dict[str, str | None]:
    """Map ``y<year>`` to the columns named by years, and note the years that are missing."""
    span = range(min(years), max(years) + 1)
    if gaps := [year for year in span if year not in years]:
        options.notes.append(
            f"there is no column for {gaps[:12]}, so each such year was added as not surveyed. "
            "Survival is then per year."
        )
    return {f"y{year}": years.get(year) for year in span}


def _of_dates(names: list[str], options: ReadOptions) -> dict[str, str | None]:
    """Map ``y1 ...`` to the columns named by dates, in order, and note uneven spacing."""
    check_size(1, len(names))
    written = pd.Series([name.lstrip("X") for name in names], names)
    dates = parse_dates(written, options.day_first, lambda k: "the header").sort_values()
    days = (dates - dates.iloc[0]).dt.days.to_numpy()
    if not np.diff(days).all():
        repeated = dates.index[np.diff(days).argmin()]
        raise ValueError(f'two columns are for the day "{repeated}". Merge them.')
    if not evenly_spaced(days):
        options.notes.append(
            "the dates in the header are unevenly spaced. For survival, give the model their "
            f"times; in days, times={days.tolist()}."
        )
    return {f"y{k}": name for k, name in enumerate(dates.index, 1)}
