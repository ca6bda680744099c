"""The two ways of writing stages in histories, each of which may leave some stages unknown.

Either each capture's code is the stage, or U if the animal was not classified. Or codes are 0 and
1, and a column "stage" gives the stage at first capture, or NaN. If the column has gaps, only a
first capture can be classified, so the model gives later captures a code of their own.
"""

from dataclasses import replace

import numpy as np
import pandas as pd

from ecocapture.capture.codes import DEAD_IN_STAGES, SEEN, SEEN_AGAIN, UNCLASSIFIED, UNSEEN
from ecocapture.histories.core import Histories

RULES = (
    "Codes are stages, which rise by one on each occasion up to n_stages, from one of the "
    'entry_stages. Histories of 0 and 1 need a column "stage" for the first capture. '
    "U, or NaN in that column, is an unknown stage: a fit allows it if its own data had one, or "
    "if stage_recorded is given. "
)


def highest_stage(histories: Histories) -> int:
    """Return the highest stage in the codes or the column "stage", or 0 if there is none."""
    coded = [int(code) for code in histories.alphabet if code.isdecimal()]
    if "stage" in histories.covariates.columns:
        coded.append(int(_first_stages(histories, np.iinfo(np.int32).max).max(initial=0)))
    return max(coded)


def staged_by_column(histories: Histories) -> bool:
    """Return whether the stages come from the column "stage", and not from the codes."""
    if SEEN_AGAIN in histories.alphabet:
        return True
    coded = any(code.isdecimal() and int(code) > 1 for code in histories.alphabet)
    return "stage" in histories.covariates.columns and not coded


def lacks_stages(histories: Histories) -> bool:
    """Return whether the stage is unknown at some captures."""
    if {UNCLASSIFIED, UNCLASSIFIED.lower()} & set(histories.alphabet):
        return True
    return staged_by_column(histories) and bool(histories.covariates["stage"].isna().any())


def with_stage_codes(histories: Histories) -> Histories:
    """Return histories in a model's alphabet, with the column "stage" moved into their codes."""
    alphabet, first_only = histories.alphabet, SEEN_AGAIN in histories.alphabet
    if "stage" not in histories.covariates.columns:
        if first_only:
            raise ValueError(
                'X has no column "stage", but the model was fitted to histories of 0 and 1 with '
                "one. Add the stage at first capture, with NaN where unknown."
            )
        return histories
    n_stages = sum(code.isdecimal() for code in alphabet) - 1
    position = np.array([alphabet.index(str(stage)) for stage in range(n_stages + 1)])
    coded = np.array([int(code) if code.isdecimal() else 0 for code in (*alphabet, UNSEEN)])
    coded = coded[histories.codes]
    first = _first_stages(histories, n_stages)
    known, has_stage_codes = first > 0, (coded > 1).any(axis=1)
    since = np.arange(histories.n_occasions) - histories.first[:, None]
    staged = np.where(coded > 0, np.minimum(first[:, None] + since, n_stages), 0)
    recoded = known & (coded != staged).any(axis=1)
    histories.refuse(
        recoded & has_stage_codes,
        lambda row: f"has stage {first[row]} at first capture, which its codes contradict",
        RULES.strip(),
    )
    if first_only:
        unreadable = has_stage_codes
    else:
        # Without a stage in the column, a 1 is stage 1 only if all the other rows code stages.
        ones_are_stages = has_stage_codes.any() and not recoded.any()
        unreadable = (coded == 1).any(axis=1) & ~has_stage_codes & (not ones_are_stages)
    histories.refuse(
        unreadable & ~known,
        'has no value (NaN) in the column "stage"',
        "Write all the histories in one way, as those of the fit if there is one. " + RULES.strip(),
    )
    codes = np.where(known[:, None] & (coded > 0), position[staged], histories.codes)
    rows = np.arange(len(codes))
    opening = codes[rows, histories.first]
    if first_only:
        codes[histories.seen & ~histories.has(DEAD_IN_STAGES)] = alphabet.index(SEEN_AGAIN)
        opening = alphabet.index(UNCLASSIFIED)
    codes[rows, histories.first] = np.where(known, position[first], opening)
    return replace(histories, codes=codes.astype(histories.codes.dtype))


def with_stage_column(histories: Histories) -> Histories:
    """Undo `with_stage_codes` for histories in which only a first capture can be classified."""
    if SEEN_AGAIN not in histories.alphabet:
        return histories
    stages = np.array([int(code) if code.isdecimal() else np.nan for code in histories.alphabet])
    covariates = histories.covariates.assign(stage=stages[histories.code_at(histories.first)])
    kept = [code for code in histories.alphabet if code in (UNSEEN, SEEN, DEAD_IN_STAGES)]
    captures = {code: SEEN for code in histories.alphabet if code not in kept}
    return replace(histories.recode(kept, captures, ""), covariates=covariates)


def _first_stages(histories: Histories, highest: float) -> np.ndarray:
    """Return the checked column "stage", with 0 where it is NaN."""
    given = histories.covariates["stage"]
    stages = pd.to_numeric(given.astype(object), errors="coerce").to_numpy(float)
    valid = (stages >= 1) & (stages <= highest) & (stages == np.round(stages))
    histories.refuse(
        ~valid & given.notna().to_numpy(),
        lambda row: f'has stage "{given.iloc[row]}"',
        "Give the stage at first capture, as a whole number from 1 to n_stages, or NaN if unknown.",
    )
    return np.where(valid, stages, 0).astype(int)
