"""Dates in their usual spellings."""

import datetime
import re
from collections.abc import Callable, Iterable
from contextlib import suppress

import numpy as np
import pandas as pd

from ecocapture.histories.labels import is_missing, trimmed

_MONTHS = [
    "january",
    "february",
    "march",
    "april",
    "may",
    "june",
    "july",
    "august",
    "september",
    "october",
    "november",
    "december",
]
_YEAR = r"(\d{4}|\d\d)"
_YEAR_FIRST = re.compile(r"(\d{4})[-/.](\d\d?)[-/.](\d\d?)\.?|((?:18|19|20)\d\d)(\d\d)(\d\d)")
_YEAR_LAST = re.compile(rf"(\d\d?)([-/.]) ?(\d\d?)\2 ?{_YEAR}")
_DAY, _NAME, _GAP = r"(\d\d?)(?:st|nd|rd|th)?", r"([a-z]{3,9})", r"[-/., ]{0,2}"
_NAMED = [
    (re.compile(rf"(?:[a-z]{{3,9}},? )?{_DAY}{_GAP}{_NAME}{_GAP}{_YEAR}"), (2, 1, 0)),
    (re.compile(rf"(?:[a-z]{{3,9}},? )?{_NAME}{_GAP}{_DAY}[-/., ]{{1,2}}{_YEAR}"), (2, 0, 1)),
    (re.compile(rf"(\d{{4}}){_GAP}{_NAME}{_GAP}{_DAY}"), (0, 1, 2)),
]
Readings = tuple[datetime.date | None, datetime.date | None]


def _date(year: str, month: str, day: str) -> datetime.date | None:
    named = (k for k, name in enumerate(_MONTHS, 1) if name.startswith(month))
    number, full = int(month) if month.isdecimal() else next(named, 0), int(year)
    if len(year) == 2:
        full += 2000 if full + 2000 <= datetime.date.today().year + 1 else 1900
    with suppress(ValueError):
        return datetime.date(full, number, int(day))
    return None


def _readings(text: str) -> Readings:
    """The date if the day comes before the month, and the date if it comes after."""
    text = text.lower()
    if m := _YEAR_LAST.fullmatch(text):
        day_first = _date(m[4], m[3], m[1])
        return day_first, _date(m[4], m[1], m[3])
    if m := _YEAR_FIRST.fullmatch(text):
        return (found := _date(*filter(None, m.groups()))), found
    for pattern, order in _NAMED:
        if m := pattern.fullmatch(text):
            return (found := _date(*(m[k + 1] for k in order))), found
    return None, None


def _without_clock(texts: Iterable[str]) -> list[str]:
    """The hour is the two characters before the first colon, or a space and one."""
    return [text[: colon - 2] if (colon := text.find(":")) > 7 else text for text in texts]


def _day_of(text: str) -> str:
    return re.sub(r"(?<=\d)[Tt,]$", "", trimmed(text))


def is_date(text: str) -> bool:
    return len(text) < 60 and any(_readings(_day_of(_without_clock([text])[0])))


def share_of_dates(values: pd.Series) -> float:
    """Among a sample of the values that are not missing."""
    some = [trimmed(str(value)) for value in values.iloc[:: 1 + len(values) // 200].dropna()]
    known = [is_date(text) for text in some if not is_missing(text)]
    return sum(known) / max(len(known), 1)


def parse_dates(
    values: pd.Series, day_first: bool | None, place: Callable[[int], str]
) -> pd.Series:
    """Days, without the time of day. ``place`` says where the value at a position stands.

    Day is told from month by any date in ``values`` that allows one order only.
    """
    if pd.api.types.is_datetime64_any_dtype(values):
        return values.dt.tz_localize(None).dt.normalize().astype("datetime64[s]")
    # Cutting the clock first leaves few texts to look at, however many records there are.
    which, written = pd.factorize(
        np.array(_without_clock(map(str, values.to_numpy(object))), object)
    )
    days = [None if is_missing(t) or t in ("None", "NaT") else t for t in map(_day_of, written)]
    day, texts = pd.factorize(np.array(days, object))
    which, readings = day[which], [_readings(text) for text in texts]

    def first(wanted: Callable[[Readings], bool]) -> str | None:
        k = next((k for k, found in enumerate(readings) if wanted(found)), None)
        return None if k is None else f'{place(int(np.argmax(which == k)))} has "{texts[k]}"'

    if said := first(lambda found: not any(found)):
        raise ValueError(f"{said}, which is not a date. Write it like 2021-04-30.")
    needs_day, needs_month = (first(lambda found, k=k: found[1 - k] is None) for k in (0, 1))  # type: ignore[misc]
    if needs_day and needs_month:
        raise ValueError(
            f"{needs_day}, with the day first, but {needs_month}, with the month first. Write "
            "all dates in one order, best like 2021-04-30."
        )
    if day_first is not None and (against := needs_month if day_first else needs_day):
        raise ValueError(f"{against}, which is no date with day_first={day_first}. Correct one.")
    if day_first is None and not (needs_day or needs_month):
        # Where dates are written with dots, the day comes first.
        dotted = all("." in t for t, (a, b) in zip(texts, readings, strict=True) if a != b)
        if not dotted:
            raise ValueError(
                f"{first(lambda found: found[0] != found[1])}, and no date tells whether the day "
                "or the month comes first. Pass day_first=True or day_first=False."
            )
    order = int(bool(needs_month) or day_first is False)
    dates = np.array([*(found[order] for found in readings), None], "datetime64[D]")
    return pd.Series(dates[which].astype("datetime64[s]"), values.index, name=values.name)


def evenly_spaced(times: np.ndarray) -> bool:
    """Up to the differences between the months of a calendar."""
    steps = np.diff(times)
    return len(steps) < 2 or bool(np.ptp(steps) <= 0.12 * steps.mean())
