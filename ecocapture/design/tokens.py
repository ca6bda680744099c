"""Split a formula or condition into tokens, and match its names to variables."""

import re
import unicodedata
from collections.abc import Collection
from dataclasses import dataclass
from functools import lru_cache

# Anything but white space and ASCII punctuation, so that names in any script are one token.
_LETTER = r"(?:[A-Za-z0-9_.]|[^\x00-\x7f\s])"
_TOKEN = re.compile(
    r"""(?P<string>[rRuU]?(?:"(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'))"""
    r"|(?P<quoted>`[^`]*`)"
    rf"|(?P<number>(?:[0-9][0-9_]*\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?L?(?!{_LETTER}))"
    rf"|(?P<name>{_LETTER}+)"
    r"|(?P<operator>%in%|%/%|%%|\*\*|//|&&|\|\||[<>=!]=|<<|>>|\S)"
)
_CLOSING = {"(": ")", "[": "]", "{": "}"}


@dataclass(frozen=True)
class Token:
    """A piece of text that begins at ``start``.

    ``kind`` is "name", "quoted" (in backticks), "string", "number" or "operator". For a pair of
    brackets it is the opening bracket, and ``inner`` holds the tokens between them.
    """

    kind: str
    text: str
    start: int
    inner: tuple["Token", ...] = ()

    @property
    def end(self) -> int:
        return self.start + len(self.text)


@lru_cache(maxsize=1024)
def tokenize(text: str) -> tuple[Token, ...]:
    """Return the tokens, nested by brackets. Raises SyntaxError if those do not match."""
    levels: list[list[Token]] = [[]]
    opened: list[int] = []
    for match in _TOKEN.finditer(text):
        piece = match[0]
        if piece in _CLOSING:
            opened.append(match.start())
            levels.append([])
        elif piece in _CLOSING.values():
            if not opened or _CLOSING[text[opened[-1]]] != piece:
                raise SyntaxError(f'A "{piece}" closes nothing.')
            start, inner = opened.pop(), tuple(levels.pop())
            levels[-1].append(Token(text[start], text[start : match.end()], start, inner))
        elif piece in "\"'`":
            raise SyntaxError(f"A {piece} is not closed.")
        else:
            levels[-1].append(Token(str(match.lastgroup), piece, match.start()))
    if opened:
        raise SyntaxError(f'A "{text[opened[-1]]}" is not closed.')
    return tuple(levels[0])


def match_name(name: str, known: Collection[str]) -> str | None:
    """Return the variable that a name stands for, or None.

    Unicode can write one name in several ways, such as with the micro sign or the Greek mu. An
    exact match comes first.
    """
    if name in known:
        return name
    if name.isascii() and all(other.isascii() for other in known):
        return None
    normal = unicodedata.normalize("NFKC", name)
    alike = {other for other in known if unicodedata.normalize("NFKC", other) == normal}
    return alike.pop() if len(alike) == 1 else None
