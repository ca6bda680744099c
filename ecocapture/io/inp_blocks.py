"""The blocks that an ``.inp`` file can have in place of histories."""

import re
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from ecocapture.histories.limits import check_size
from ecocapture.histories.live_dead import from_recovery_matrix

BLOCK = re.compile(
    r"(recovery\s+matrix|nest\s+survival|known\s+fate)(?:\s+group\s*=?\s*(\d{1,6}))?", re.IGNORECASE
)
NEST_COLUMNS = ("FirstFound", "LastPresent", "LastChecked", "Fate", "Freq")
# Each record's line, and its numbers.
Records = Sequence[tuple[int, Sequence[float]]]


def recovery_block(records: Records) -> pd.DataFrame:
    """A row of recoveries for each release, and then the numbers released."""
    check_size(len(records) * len(records[0][1]), 2 * len(records[0][1]))
    try:
        table = from_recovery_matrix([row for _, row in records[:-1]], records[-1][1])
    except ValueError as error:
        raise ValueError(f"in the recovery matrix from line {records[0][0]}: {error}") from None
    return table.set_axis([records[0][0]] * len(table))


def known_fate_block(records: Records) -> pd.DataFrame:
    """The animals at risk in each period, and the deaths. Each is a history of that period."""
    check_size(len(records), 2 * len(records))
    rows, lines = [], []
    for t, (line, numbers) in enumerate(records):
        if len(numbers) != 2 or not 0 <= numbers[1] <= numbers[0]:
            raise ValueError(
                f"the record on line {line} must be the number at risk, and then the deaths among "
                "them. Correct it."
            )
        for fate, n in (("10", numbers[0] - numbers[1]), ("11", numbers[1])):
            rows += [("00" * t + fate + "00" * (len(records) - t - 1), n)] * bool(n)
            lines += [line] * bool(n)
    return pd.DataFrame(rows, lines, ["ch", "freq"])


def are_nests(rows: Sequence[Sequence[str]]) -> bool:
    """Whether rows without a header all start with three days in order, a fate and a count."""
    days = [row[: len(NEST_COLUMNS)] for row in rows]
    if not all(
        len(row) == 5 and all(re.fullmatch(r"0|[1-9]\d{0,3}", x) for x in row) for row in days
    ):
        return False
    found, alive, checked, fate, _ = np.array(days, int).T
    return bool(
        ((found > 0) & (found <= alive) & (alive <= checked) & (fate < 2)).all()
        and checked.max() > 1
    )


def nest_table(columns: Mapping[str, pd.Series]) -> pd.DataFrame:
    """Refuse days out of order here, where the lines are known."""
    table = pd.DataFrame(columns)
    if all(name in table and table[name].dtype.kind in "if" for name in NEST_COLUMNS[:4]):
        found, alive, checked, fate = (table[name] for name in NEST_COLUMNS[:4])
        bad = (
            (found > alive)
            | (alive > checked)
            | ~fate.isin([0, 1])
            | ((fate == 1) & (alive == checked))
        )
        if bad.any():
            raise ValueError(
                f"the nest on line {bad.idxmax()} must have the day found, the last day alive and "
                "the last day checked in that order, and then a fate of 0 or 1. If it failed, the "
                "last two days must differ. Correct it."
            )
    return table
