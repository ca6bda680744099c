"""Random effects such as ``(1 | time)``. Each effect is a coordinate with a normal prior."""

import itertools
import math
import re
from collections.abc import Collection

import numpy as np
import pandas as pd

from ecocapture.design.basis import Basis
from ecocapture.design.factors import Column
from ecocapture.design.formula import Encoded, Formula
from ecocapture.design.grid import Grid
from ecocapture.design.limits import check_coefficients
from ecocapture.design.syntax import Translation
from ecocapture.design.tokens import tokenize
from ecocapture.design.vocabulary import LABELLING


class _Levels(Column):
    """A variable whose values are labels, even if they are numbers."""

    def _is_categorical(self, grid: Grid) -> bool:
        return True


class RandomEffect(Formula):
    """A random term: for each column of a formula, an effect for each level of ``group``.

    Attributes
    ----------
    effects
        The names of the columns of the formula before the bar, such as "Intercept".
    scales
        The largest absolute value in each of those columns. Effects are scaled by it, so that a
        coordinate is the effect's largest contribution to the predictor.
    """

    may_centre = False

    def __init__(self, inner: Formula, group: str, correlated: bool) -> None:
        super().__init__(list(inner.factors.values()), inner.parsed_terms)
        self.group, self.correlated = group, correlated
        self.levels = _Levels(group, [group])
        self.factors[f"|{group}"] = self.levels
        self.effects: list[str] = []
        self.scales = np.zeros(0)

    @property
    def size(self) -> int:
        return len(self.columns)

    def _choose_codings(self, parameter: str) -> None:
        """Code the formula before the bar, and cross each of its columns with the levels."""
        super()._choose_codings(parameter)
        self.effects, levels = self.columns, self.levels.columns[False]
        check_coefficients(parameter, len(self.effects) * len(levels))
        self.terms = [(*term, (f"|{self.group}", False)) for term in self.terms]
        self.columns = [
            level if effect == "Intercept" else f"{effect}:{level}"
            for effect, level in itertools.product(self.effects, levels)
        ]
        self.column_variables = [v | {self.group} for v in self.column_variables for _ in levels]

    def encode(self, grid: Grid, mask: np.ndarray, learn: bool = False) -> list[list[Encoded]]:
        terms = super().encode(grid, mask, learn)
        if learn and terms:
            largest = [[np.abs(f.matrix).max(axis=0) for f in term[:-1]] for term in terms]
            scales = np.array([math.prod(x) for each in largest for x in itertools.product(*each)])
            self.scales = np.where(scales > 0, scales, 1)
        return terms

    def basis(self, unit: float) -> Basis:
        """Return the basis, which is diagonal: each effect has its own coordinate."""
        n = self.size
        steps = unit / np.repeat(self.scales, n // max(len(self.scales), 1))
        return Basis(np.diag(steps), np.zeros((n, 0)), np.zeros(0, int), np.zeros(n), np.ones(n))

    def labels(self) -> tuple[pd.DataFrame, pd.DataFrame]:
        """Return the labels of the tables of its standard deviations and of its correlations."""
        pairs = itertools.combinations(self.effects, 2) if self.correlated else ()
        rows = [(self.group, *pair) for pair in pairs]
        deviations = pd.DataFrame({"group": self.group, "term": self.effects})
        return deviations, pd.DataFrame(rows, columns=["group", "term", "other"])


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
        bars = [inner for inner in token.inner if inner.text in ("|", "||")]
        if token.kind != "(" or not bars or (k and tokens[k - 1].text not in ("~", "+")):
            continue
        inner = text[token.start + 1 : bars[0].start].strip()
        group = _only_variable(text[bars[0].end : token.end - 1], known)
        if group not in known or any(after.text != "+" for after in tokens[k + 1 : k + 2]):
            raise ValueError(
                f"{parameter} has {token.text}, which cannot be used. Add it with +, "
                f'and put one variable after the bar, as in "~ sex + (1 | time)".'
            )
        formula = Formula.parse(f"~ {inner}", parameter, known)
        effects[f"({inner} | {group})"] = RandomEffect(formula, group, bars[0].text == "|")
        rest = rest.replace(token.text, "\0")
    if not effects:
        return text, effects
    rest = re.sub(r"\+\s*\0", "", rest)
    return re.sub(r"\0\s*\+", "", rest).replace("\0", "1"), effects


def _only_variable(text: str, known: Collection[str]) -> str:
    """Return the variable that ``text`` names, alone or as in ``factor(site)``; else ``text``."""
    try:
        code = Translation(text, known)
    except SyntaxError:
        return text.strip()
    alone = code.source in ("_v0", *(f"{function}(_v0)" for function in LABELLING))
    return code.variables["_v0"] if alone else text.strip()
