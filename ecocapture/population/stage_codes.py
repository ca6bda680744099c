"""Each marked animal's stage at first capture, read from its codes or from a column of X."""

import numpy as np
import pandas as pd

from ecocapture.capture.codes import SEEN
from ecocapture.histories.core import Histories

# What stands for a stage that was not recorded.
UNKNOWN = 0
_RULES = (
    "Codes above 1 are stages, which rise by one each year up to the highest. Write U for a "
    "capture whose stage is unknown, and D for an animal found dead."
)


def coded_stages(histories: Histories) -> np.ndarray:
    """Return the ``(row, occasion)`` codes as numbers, with 0 for any that is not a number."""
    numbers = [int(code) if code.isdecimal() else 0 for code in histories.alphabet]
    return np.array([*numbers, 0])[histories.codes]


def is_coded_by_stage(histories: Histories) -> bool:
    """Return whether the codes are stages, and not just 0 and 1."""
    return any(code.isdecimal() and int(code) > 1 for code in histories.alphabet)


def without_stage_codes(histories: Histories) -> Histories:
    """Return the histories with 1 in place of every stage."""
    stages = [code for code in histories.alphabet if code.isdecimal() and int(code) > 0]
    others = [code for code in histories.alphabet if code not in stages]
    return histories.recode([others[0], SEEN, *others[1:]], dict.fromkeys(stages, SEEN), "")


def highest_stage(histories: Histories) -> int:
    """Return the highest stage that the codes or the column "stage" record."""
    column = histories.covariates.get("stage", pd.Series([1]))
    in_column = pd.to_numeric(column.astype(object), errors="coerce").fillna(1).max()
    return int(max(coded_stages(histories).max(), min(in_column, np.iinfo(np.int32).max)))


def first_stages(histories: Histories, highest: int) -> np.ndarray:
    """Return each row's stage at first capture, or `UNKNOWN`. Refuse codes that contradict it.

    A later code never fills in a missing stage. Only survivors have one, so that would bias phi.
    """
    has_column = "stage" in histories.covariates.columns
    first = _column_stages(histories, highest) if has_column else np.full(len(histories), UNKNOWN)
    if not is_coded_by_stage(histories):
        if has_column:
            return first
        if highest > 1:
            raise ValueError(
                'The histories have no column "stage". Add the stage at marking, or write each '
                "capture as the stage seen."
            )
        return np.ones(len(histories), int)
    coded = coded_stages(histories)
    histories.refuse(
        coded.max(axis=1) > highest,
        lambda row: f"has the code {coded[row].max()}, but the highest stage is {highest}",
        f"{_RULES} For more stages, give n_stages.",
    )
    first = np.where(first == UNKNOWN, coded[np.arange(len(coded)), histories.first], first)
    since = np.arange(histories.n_occasions) - histories.first[:, None]
    is_possible = np.zeros(len(histories), bool)
    for stage in range(1, highest + 1):
        agrees = ((coded == 0) | (coded == np.minimum(stage + since, highest))).all(axis=1)
        is_possible |= agrees & np.isin(first, (stage, UNKNOWN))
    also = ', or its column "stage"' * has_column
    histories.refuse(~is_possible, f"has stages that contradict each other{also}", _RULES)
    return first


def _column_stages(histories: Histories, highest: int) -> np.ndarray:
    given, stages = histories.covariates["stage"].astype(object), list(range(1, highest + 1))
    stage = pd.to_numeric(given, errors="coerce")
    histories.refuse(
        ~(stage.isin(stages) | given.isna() | given.isin(["U", "u"])).to_numpy(),
        lambda row: f'has stage "{given.iloc[row]}"',
        f'Give the stage at marking, one of {stages}; or "U" or NaN if it is unknown.',
    )
    return stage.fillna(UNKNOWN).to_numpy(int)
