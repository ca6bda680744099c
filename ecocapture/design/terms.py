"""Read a formula as terms. Formulaic expands the operators between the factors."""

import math
from collections.abc import Collection, Sequence
from functools import lru_cache
from typing import Any

from ecocapture.design.limits import MOST_COEFFICIENTS, check_size
from ecocapture.design.syntax import tidy_spelling
from ecocapture.design.tokens import Token, match_name, tokenize

# Formulaic expands (a + b + c)^n through every ordered choice of n terms.
_MOST_PRODUCTS = 200_000


def read_terms(
    text: str, known: Collection[str]
) -> tuple[list[tuple[str, ...]], dict[str, str | None]]:
    """Return the terms as tuples of factor names, and each factor's code; None for a bare name."""
    factors: dict[str, str | None] = {}
    outline = _outline(text, tokenize(text), known, factors)
    names = list(factors)
    terms = [tuple(names[k] for k in term) for term in _expand(outline)]
    return terms, {name: factors[name] for term in terms for name in term}


def _outline(
    text: str, tokens: Sequence[Token], known: Collection[str], factors: dict[str, str | None]
) -> str:
    """Return the formula with its factors written as x0, x1, ..., and add those to ``factors``."""
    pieces, k = [], 0
    while k < len(tokens):
        first, k = tokens[k], k + 1
        if first.kind in ("(", "["):
            pieces.append(first.kind + _outline(text, first.inner, known, factors) + first.text[-1])
            continue
        if first.kind not in ("name", "quoted", "{") or first.text == ".":
            pieces.append(first.text)
            continue
        while first.kind != "{" and k < len(tokens) and _continues_factor(tokens[k]):
            k += 1
        if first.text == "c" and tokens[k - 1].kind == "(":
            raise ValueError("Put a condition inside I(...), as in I(time %in% c(1, 2)).")
        code: str | None = text[first.start : tokens[k - 1].end]
        if first.kind != "{" and code == first.text:
            name, code = match_name(first.text.strip("`"), known) or first.text.strip("`"), None
        else:
            code = first.text[1:-1] if first.kind == "{" else str(code)
            name = tidy_spelling(code, known)
        factors[name] = code
        pieces.append(f"x{list(factors).index(name)}")
    return " ".join(pieces)


def _continues_factor(token: Token) -> bool:
    return token.kind in ("(", "[") or (token.kind == "name" and token.text.startswith("."))


@lru_cache(maxsize=256)
def _expand(outline: str) -> tuple[tuple[int, ...], ...]:
    """Return the numbers of the factors in each term."""
    import formulaic

    _count_terms(tokenize(outline))
    if "~" in outline and outline.split("~")[0].strip():
        raise ValueError("Nothing goes to the left of the ~.")
    try:
        parsed: Any = formulaic.Formula(outline)
    except Exception as error:
        # Its message would quote the outline, which the user has not seen.
        raise SyntaxError(
            "Its terms are not joined by +, -, *, : or ^. Put arithmetic and comparisons inside "
            "I(...), and a name with spaces inside backticks."
        ) from error
    if not isinstance(parsed, formulaic.SimpleFormula):
        parsed = parsed.root
    if not isinstance(parsed, formulaic.SimpleFormula):
        raise ValueError('"|" belongs inside a random term, as in (1 | time).')
    terms = []
    for term in parsed:
        kept = [f for f in term.factors if f.eval_method.value != "literal"]
        if any(f.expr != "1" for f in term.factors if f not in kept):
            raise ValueError("Put arithmetic inside I(...).")
        terms.append(tuple(int(f.expr[1:]) for f in kept))
    return tuple(terms)


def _count_terms(tokens: Sequence[Token]) -> float:
    """Return a bound on the number of terms, and refuse a formula that has too many to expand."""
    cure = "Use fewer interactions."
    if len(parts := _split(tokens, ("+", "-", "~", "|"))) > 1:
        n = sum(map(_count_terms, parts))
    elif len(parts := _split(tokens, ("*",))) > 1:
        n = math.prod(_count_terms(part) + 1 for part in parts) - 1
    elif len(parts := _split(tokens, ("/", "%in%"))) > 1:
        n = sum(map(_count_terms, parts))
    elif len(parts := _split(tokens, (":",))) > 1:
        n = math.prod(map(_count_terms, parts))
    elif len(parts := _split(tokens, ("^", "**"))) > 1:
        n = _count_terms(parts[0])
        for digits in ("".join(token.text for token in part).strip("( )") for part in parts[1:]):
            power = int(digits) if digits.isdecimal() else 1
            products = max(n ** min(power, 64), power)
            check_size("A power of terms", products, "products", _MOST_PRODUCTS, cure)
            n = sum(math.comb(int(n), k + 1) for k in range(min(power, int(n))))
    else:
        n = sum(_count_terms(token.inner) if token.inner else 1 for token in tokens)
    check_size("It", n, "terms", MOST_COEFFICIENTS, cure)
    return n


def _split(tokens: Sequence[Token], operators: tuple[str, ...]) -> list[list[Token]]:
    """Split the tokens at each of these operators."""
    parts: list[list[Token]] = [[]]
    for token in tokens:
        if token.text in operators:
            parts.append([])
        else:
            parts[-1].append(token)
    return parts
