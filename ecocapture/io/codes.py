"""The event codes of a file: in one column of histories, or in a column for each occasion."""

import re
from collections.abc import Callable, Iterable, Mapping

import numpy as np
import pandas as pd

from ecocapture.histories.labels import is_missing
from ecocapture.histories.limits import check_size
from ecocapture.io.reading import Reading
from ecocapture.io.values import unwrapped
from ecocapture.preprocessing.spellings import case_note

_WORDS = {"true": "1", "yes": "1", "false": "0", "no": "0"}
_SCIENTIFIC = re.compile(r"\d([.,]\d+)?[eE]\+\d+|\d[.,]\d+[eE]\d{2}")


def looks_like_history(text: str) -> bool:
    text = unwrapped(text)
    return len(text) > 1 and bool(re.fullmatch(r"[\d.-]+|[A-Za-z\d.-]*0[A-Za-z\d.-]*|[A-Z]+", text))


def packed(cells: pd.Series, reading: Reading) -> pd.Series:
    """A column of whole histories, after what a spreadsheet may have done to it."""
    which, distinct = pd.factorize(cells.to_numpy(object))
    texts, n = [unwrapped(text) for text in distinct], reading.n_occasions
    texts = [t.replace(" ", "") if re.fullmatch(r"(\S )+\S", t) else t for t in texts]

    def refuse(bad: Callable[[str], object], problem: str) -> None:
        if (k := next((k for k, text in enumerate(texts) if bad(text)), None)) is not None:
            line = cells.index[np.argmax(which == k)]
            raise ValueError(f'line {line} has the history "{texts[k][:60]}"{problem}')

    uneven = len({len(text) for text in texts if text}) > 1
    refuse(
        lambda text: _SCIENTIFIC.fullmatch(text) and (uneven or "+" in text),
        ", which a spreadsheet wrote in scientific notation, so digits may be lost. Go back to "
        "the original, format the column as text, and save it again.",
    )
    refuse(
        lambda text: re.search(r"[^\w.*?+#-]", text) and re.search(r"\d[,\s']\d", text),
        ", which a spreadsheet formatted as a number. Format the column as text, and save it.",
    )
    if len(texts) > 1 and all(re.fullmatch(r"(0|[1-9]\d*)\.0", text) for text in texts):
        refuse(
            lambda text: n is None,
            ', and every other ends in ".0" too, as numbers do. Pass their true length as '
            "n_occasions=.",
        )
        texts = [text[:-2] for text in texts] if uneven or len(texts[0]) != n else texts
    if n is None and all(re.fullmatch(r"[1-9]\d{0,2}(\.\d{3}){2,}", text) for text in texts):
        reading.notes.append(
            f'in histories such as "{texts[0]}", the dots were read as not surveyed. If a '
            "spreadsheet put them there to mark thousands, remove them; if not, pass n_occasions=."
        )
    longest = max(map(len, texts))
    check_size(len(cells), n or longest)
    if n is not None:
        refuse(lambda text: len(text) > n, f", which is longer than n_occasions={n}. Correct one.")
        # Only what a spreadsheet could take for a number can have lost its zeros.
        texts = [t.zfill(n) if re.fullmatch(r"0|[1-9]\d*", t) else t for t in texts]
        refuse(
            lambda text: 0 < len(text) < n, f", which is shorter than n_occasions={n}. Correct it."
        )
    elif uneven and all(re.fullmatch(r"0?|[1-9]\d*", text) for text in texts):
        refuse(
            lambda text: 0 < len(text) < longest,
            f", where others have {longest} occasions and none starts with 0. A spreadsheet may "
            f"have turned them into numbers and dropped their leading zeros: if so, pass "
            f"n_occasions={longest}, or the true number, to restore them.",
        )
    codes = set("".join(texts))
    check_size(1, 1, len(codes))
    same = str.maketrans(_upper_where_both(codes, reading))
    return pd.Series(pd.Series([t.translate(same) for t in texts]).array.take(which), cells.index)


def by_occasion(columns: Mapping[str, pd.Series], reading: Reading) -> dict[str, pd.Series]:
    """Numbers if every code is one, and text otherwise. NaN is not surveyed."""
    names, index = list(columns), next(iter(columns.values())).index
    check_size(len(index), len(names))
    cells = np.array([column.to_numpy(object) for column in columns.values()])
    which, distinct = pd.factorize(cells.ravel())
    which = which.reshape(cells.shape)
    codes = [_WORDS.get(text.lower()) or re.sub(r"(?<=\d)[.,]0+$", "", text) for text in distinct]
    if "" in codes:
        column, row = np.argwhere(codes.index("") == which.T)[0][::-1]
        place = f'line {index[row]} has a blank in "{names[column]}"'
        codes[codes.index("")] = _blank_as(set(codes), place, reading)
    events = {code for code in codes if not is_missing(code)}
    numeric = all(re.fullmatch(r"[0-9]{1,9}", code) for code in events)
    # Counts may take any number of values: they become classes before they are states.
    check_size(1, 1, 0 if numeric else len(events))
    same = _upper_where_both(events, reading)
    known = [np.nan if code not in events else same.get(code, code) for code in codes]
    table = np.array(known, float if numeric else object)
    found = {name: pd.Series(table[k], index) for name, k in zip(names, which, strict=True)}
    return {n: c.astype(np.int64) if numeric and c.notna().all() else c for n, c in found.items()}


def _blank_as(codes: set[str], place: str, reading: Reading) -> str:
    if reading.blanks is None:
        choice = 'blanks="unseen" or blanks="unsurveyed"'
        if "0" not in codes or any(code and is_missing(code) for code in codes):
            raise ValueError(
                f"{place}, which could mean not seen or not surveyed. Pass {choice}; or write 0 "
                "or NA in each."
            )
        reading.notes.append(
            f"{place}, which could mean not seen or not surveyed. Since the file writes 0 for not "
            f"seen, blanks were read as not surveyed. Pass {choice} to say which."
        )
    return "0" if reading.blanks == "unseen" else "."


def _upper_where_both(codes: Iterable[str], reading: Reading) -> dict[str, str]:
    spellings: dict[str, str] = {}
    meant = {code: spellings.setdefault(code.casefold(), code) for code in sorted(codes)}
    changed = {code: to for code, to in meant.items() if code != to and not reading.match_case}
    reading.notes += [case_note(changed, "the histories")] * bool(changed)
    return changed
