"""Numbers with a decimal point or comma, and with or without their thousands marked."""

import re
import unicodedata
from collections.abc import Iterable

_PLAIN = r"[+-]?(?:\d+(?:\.\d*)?|\.\d+)(?:[eE][+-]?\d{1,3})?"
_GROUPED = r"[+-]?[1-9]\d{0,2}([, '])\d{3}(?:\1\d{3})*(?:\.\d*)?"
_NUMBER = re.compile(f"{_PLAIN}|{_GROUPED}", re.ASCII)
_SWAPPED, _UNGROUPED = str.maketrans(".,", ",."), str.maketrans("", "", ", '")
_SIGNS = str.maketrans("\u2212\u2013\u2019", "--'")

# By decimal mark, the number that a text would be, written plainly.
Readings = dict[str, str]


def readings(text: str) -> Readings:
    if not text.isascii():
        text = unicodedata.normalize("NFKC", text).translate(_SIGNS)
    elif text.isdigit():
        return {".": text, ",": text}
    spelled = {".": text, ",": text.translate(_SWAPPED)}
    return {k: s.translate(_UNGROUPED) for k, s in spelled.items() if _NUMBER.fullmatch(s)}


def is_number(text: str) -> bool:
    return bool(readings(text))


def marks_shown(found: Iterable[Readings]) -> set[str]:
    """The decimal marks of those numbers that can be read in one way only."""
    return {mark for options in found if len(options) == 1 for mark in options}


def is_ambiguous(options: Readings) -> bool:
    return len(options) == 2 and options["."] != options[","]
