"""Read a file's event codes, from one column of histories or from a column for each occasion."""

import re
from collections.abc import Callable, Iterable, Mapping

import numpy as np
import pandas as pd

from ecocapture.histories.labels import is_missing
from ecocapture.histories.limits import check_size
from ecocapture.io.options import ReadOptions
from ecocapture.io.values import unquoted
from ecocapture.preprocessing.spellings import case_note

_WORDS = {"true": "1", "yes": "1", "false": "0", "no": "0"}
_SCIENTIFIC = re.compile(r"\d([.,]\d+)?[eE]\+\d+|\d[.,]\d+[eE]\d{2}")


def looks_like_history(text: str) -> bool:
    """Return whether a cell could be a whole encounter history."""
    text = unquoted(text)
    return len(text) > 1 and bool(re.fullmatch(r"[\d.-]+|[A-Za-z\d.-]*0[A-Za-z\d.-]*|[A-Z]+", text))


def read_history_column(cells: pd.Series, options: ReadOptions) -> pd.Series:
    """Return a column of whole histories, and repair or refuse what a spreadsheet damaged."""
    which, distinct = pd.factorize(cells.to_numpy(object))
    n = options.n_occasions
    texts = [unquoted(text) for text in distinct]
    texts = [t.replace(" ", "") if re.fullmatch(r"(\S )+\S", t) else t for t in texts]

    def refuse(bad: Callable[[str], object], problem: str) -> None:
        for k, text in enumerate(texts):
            if bad(text):
                line = cells.index[np.argmax(which == k)]
                raise ValueError(f'line {line} has the history "{text[:60]}"{problem}')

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
        options.notes.append(
            f'in histories such as "{texts[0]}", the dots were read as not surveyed. If a '
            "spreadsheet put them there to mark thousands, remove them; if not, pass n_occasions=."
        )
    longest = max(map(len, texts))
    check_size(len(cells), n or longest)
    if n is not None:
        refuse(lambda text: len(text) > n, f", which is longer than n_occasions={n}. Correct one.")
        # Only what a spreadsheet could take for a number can have lost its zeros.
        texts = [t.zfill(n) if re.fullmatch(r"0|[1-9]\d*", t) else t for t in texts]
        refuse(lambda t: 0 < len(t) < n, f", which is shorter than n_occasions={n}. Correct it.")
    elif uneven and all(re.fullmatch(r"0?|[1-9]\d*", text) for text in texts):
        refuse(
            lambda text: 0 < len(text) < longest,
            f", where others have {longest} occasions and none starts with 0. A spreadsheet may "
            f"have turned them into numbers and dropped their leading zeros: if so, pass "
            f"n_occasions={longest}, or the true number, to restore them.",
        )
    codes = set("".join(texts))
    check_size(1, 1, len(codes))
    case = str.maketrans(_merge_case(codes, options))
    return pd.Series(pd.Series([t.translate(case) for t in texts]).array.take(which), cells.index)


def read_occasions(columns: Mapping[str, pd.Series], options: ReadOptions) -> dict[str, pd.Series]:
    """Return one column of codes for each occasion, with NaN for not surveyed.

    The codes are numbers if all of them can be, and text otherwise.
    """
    names = list(columns)
    index = columns[names[0]].index
    check_size(len(index), len(names))
    cells = np.array([column.to_numpy(object) for column in columns.values()])
    which, distinct = pd.factorize(cells.ravel())
    which = which.reshape(cells.shape)
    codes = [_WORDS.get(text.lower()) or re.sub(r"(?<=\d)[.,]0+$", "", text) for text in distinct]
    if "" in codes:
        column, row = np.argwhere(codes.index("") == which.T)[0][::-1]
        place = f'line {index[row]} has a blank in "{names[column]}"'
        codes[codes.index("")] = _blank_as(set(codes), place, options)
    events = {code for code in codes if not is_missing(code)}
    numeric = all(re.fullmatch(r"[0-9]{1,9}", code) for code in events)
    # Counts may take any number of values: they become classes before they are states.
    check_size(1, 1, 0 if numeric else len(events))
    case = _merge_case(events, options)
    known = [np.nan if code not in events else case.get(code, code) for code in codes]
    table = np.array(known, float if numeric else object)
    read = {name: pd.Series(table[k], index) for name, k in zip(names, which, strict=True)}
    return {n: c.astype(np.int64) if numeric and c.notna().all() else c for n, c in read.items()}


def _blank_as(codes: set[str], place: str, options: ReadOptions) -> str:
    """Return the code that a blank cell stands for. Warn or raise if the user has not said."""
    if options.blanks is None:
        choice = 'blanks="unseen" or blanks="unsurveyed"'
        if "0" not in codes or any(code and is_missing(code) for code in codes):
            raise ValueError(
                f"{place}, which could mean not seen or not surveyed. Pass {choice}; or write 0 "
                "or NA in each."
            )
        options.notes.append(
            f"{place}, which could mean not seen or not surveyed. Since the file writes 0 for not "
            f"seen, blanks were read as not surveyed. Pass {choice} to say which."
        )
    return "0" if options.blanks == "unseen" else "."


def _merge_case(codes: Iterable[str], options: ReadOptions) -> dict[str, str]:
    """Map each code that occurs in both cases to its upper case, unless ``match_case`` is set."""
    spellings: dict[str, str] = {}
    spelling = {code: spellings.setdefault(code.casefold(), code) for code in sorted(codes)}
    changed = {code: to for code, to in spelling.items() if code != to and not options.match_case}
    if changed:
        options.notes.append(case_note(changed, "the histories"))
    return changed
