"""Random effects such as ``(1 | time)``: how they are written, and their levels."""

import itertools
import math
import re
from collections.abc import Callable, Collection, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from ecocapture.design.factors import Factor
from ecocapture.design.formula import Encoded, Formula
from ecocapture.design.grid import Grid
from ecocapture.design.limits import check_coefficients
from ecocapture.design.syntax import Translation
from ecocapture.design.tokens import Token, tokenize
from ecocapture.design.vocabulary import LABELLING


class Grouping(Factor):
    """The variables after the bar. Their values are labels, even if they are numbers.

    Its one column is the level's number. Every level that the fit did not see has the next number.
    """

    def __init__(self, variables: list[str]) -> None:
        super().__init__(":".join(variables), variables)
        self.categorical = True
        self.levels = pd.DataFrame(columns=variables)

    def learn(self, grid: Grid, table: pd.DataFrame, mask: np.ndarray) -> None:
        self.levels = table

    def numbers(self, table: pd.DataFrame) -> np.ndarray:
        """Return the number of each row's level, or -1 if the fit did not see it."""
        known, asked = (pd.MultiIndex.from_frame(t[self.variables]) for t in (self.levels, table))
        return known.get_indexer(asked)

    def has_new_levels(self, grid: Grid) -> bool:
        """Return whether a grid needs a level that the fit did not see."""
        return bool((self.numbers(grid.combinations(self.variables, grid.needed)[0]) < 0).any())

    def _matrix(self, table: pd.DataFrame, reduced: bool) -> np.ndarray:
        numbers = self.numbers(table)
        return np.where(numbers < 0, len(self.levels), numbers)[:, None].astype(float)


class EncodedEffect(NamedTuple):
    """A random term on a grid: the terms before the bar, and each entry's level."""

    terms: list[list[Encoded]]
    level: Encoded


class RandomEffect:
    """A random term: for each column of ``formula``, an effect for each level of ``grouping``.

    Attributes
    ----------
    scales
        The largest absolute value in each column. Effects are scaled by it, so that a coordinate
        is the effect's largest contribution to the predictor.
    typical
        The usual size of the values in each column that are not 0, as a share of its scale.
    """

    def __init__(self, text: str, formula: Formula, groups: list[str], correlated: bool) -> None:
        self.text, self.formula, self.correlated = text, formula, correlated
        self.grouping = Grouping(groups)
        # Centring a column would change what its effects are.
        formula.may_centre = False
        self.scales = self.typical = np.zeros(0)

    @property
    def effects(self) -> list[str]:
        """The names of the columns before the bar, such as "Intercept"."""
        return self.formula.columns

    @property
    def n_levels(self) -> int:
        return len(self.grouping.levels)

    def encode(self, grid: Grid, mask: np.ndarray, learn: bool) -> EncodedEffect:
        """Return the term on the entries inside ``mask``; see `Formula.encode`."""
        grouping, terms = self.grouping, self.formula.encode(grid, mask, learn)
        table, position = grid.combinations(grouping.variables, mask)
        if learn and terms:
            n_effects = len(self.effects)
            check_coefficients(grid.name, n_effects * (n_effects + 1) // 2 * self.correlated)
            grouping.learn(grid, table, mask)
            scales = _by_column(terms, lambda x: np.abs(x).max(axis=0))
            self.scales = np.where(scales > 0, scales, 1)
            squares = _by_column(terms, lambda x: (x**2).sum(0) / np.maximum((x != 0).sum(0), 1))
            self.typical = np.where(scales > 0, np.sqrt(squares), 1) / self.scales
        numbers = grouping.encode(grid, table, position, False) if len(table) else np.zeros((1, 1))
        return EncodedEffect(terms, Encoded(numbers.astype(int), position))

    def coefficient_names(self) -> list[str]:
        """Return a name for each effect, such as "(1 | time):time[3]", with the levels inmost."""
        columns = self.grouping.levels.to_dict("list").items()
        named = zip(*([f"{name}[{v}]" for v in values] for name, values in columns), strict=True)
        return [
            f"{self.text}:{level}" if effect == "Intercept" else f"{self.text}:{effect}:{level}"
            for effect, level in itertools.product(self.effects, map(":".join, named))
        ]


def _by_column(
    terms: list[list[Encoded]], measure: Callable[[np.ndarray], np.ndarray]
) -> np.ndarray:
    """Return, for each column of some terms, the product of a measure of its factors' columns."""
    each = ([measure(factor.matrix) for factor in term] for term in terms)
    return np.array([math.prod(x) for by_factor in each for x in itertools.product(*by_factor)])


def split_random(
    text: str, parameter: str, known: Collection[str]
) -> tuple[str, dict[str, RandomEffect]]:
    """Return the formula without its random terms, and those terms keyed by their text."""
    effects: dict[str, RandomEffect] = {}
    try:
        tokens, rest = tokenize(text), text
    except SyntaxError:
        # Reading it as a formula gives the message.
        return text, effects
    for k, token in enumerate(tokens):
        bar = next((j for j, inner in enumerate(token.inner) if inner.text in ("|", "||")), None)
        if token.kind != "(" or bar is None or (k and tokens[k - 1].text not in ("~", "+")):
            continue
        inner = text[token.start + 1 : token.inner[bar].start].strip()
        groupings = _groupings(text, token.inner[bar + 1 :], known)
        is_added = all(after.text == "+" for after in tokens[k + 1 : k + 2])
        if not (is_added and all(name in known for name in groupings[-1])):
            raise ValueError(
                f"{parameter} has {token.text}, which cannot be used. Add it with +, and put one "
                'variable after the bar, as in "~ sex + (1 | time)", or several as in site:time '
                "or region/site. Each must be built in, or a column of the data."
            )
        for groups in groupings:
            name = f"({inner} | {':'.join(groups)})"
            formula = Formula.parse(f"~ {inner}", parameter, known)
            effects[name] = RandomEffect(name, formula, groups, token.inner[bar].text == "|")
        rest = rest.replace(token.text, "\0")
    if not effects:
        return text, effects
    rest = re.sub(r"\+\s*\0", "", rest)
    return re.sub(r"\0\s*\+", "", rest).replace("\0", "1"), effects


def _groupings(text: str, tokens: Sequence[Token], known: Collection[str]) -> list[list[str]]:
    """Return the variables of each grouping after a bar: ``a/b`` stands for ``a`` and ``a:b``."""
    groupings, names, run = [], list[str](), list[Token]()
    for token in (*tokens, None):
        if token is not None and token.text not in (":", "/"):
            run.append(token)
            continue
        names.append(_only_variable(text[run[0].start : run[-1].end], known) if run else "")
        run = []
        if token is None or token.text == "/":
            groupings.append(list(dict.fromkeys(names)))
    return groupings


def _only_variable(text: str, known: Collection[str]) -> str:
    """Return the variable that ``text`` names, alone or as in ``factor(site)``; else ``text``."""
    try:
        code = Translation(text, known)
    except SyntaxError:
        return text.strip()
    alone = code.source in ("_v0", *(f"{function}(_v0)" for function in LABELLING))
    return code.variables["_v0"] if alone else text.strip()
