"""A formula as terms, each a product of factors. The full model matrix is never formed."""

import itertools
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd

from ecocapture.design.factors import Column, Expression, Factor, Index
from ecocapture.design.grid import Grid
from ecocapture.design.variables import names_in

Term = tuple[str, ...]
# Each factor of a term, and whether it is in its reduced coding.
CodedTerm = tuple[tuple[str, bool], ...]


@dataclass(frozen=True, eq=False)
class Encoded:
    """A factor on a grid: ``matrix[position]`` are its columns at each entry."""

    matrix: np.ndarray
    position: np.ndarray


class Formula:
    def __init__(self, factors: Sequence[Factor], terms: list[Term]) -> None:
        self.factors = {factor.expression: factor for factor in factors}
        self._terms = terms
        self.terms: list[CodedTerm] = []
        self.columns: list[str] = []
        self.column_variables: list[set[str]] = []

    @classmethod
    def parse(cls, text: str, parameter: str, known: Collection[str]) -> "Formula":
        try:
            parsed = _parse(text)
        except Exception as error:
            raise ValueError(
                f"{parameter}={text!r} is not a formula that can be used: "
                f'{str(error).splitlines()[0]} Write it like "~ sex + time".'
            ) from error
        factors = [
            Column(expression, [expression])
            if is_name
            else Expression(expression, names_in(expression, known))
            for expression, is_name in dict(itertools.chain(*parsed)).items()
        ]
        return cls(factors, [tuple(expression for expression, _ in term) for term in parsed])

    @classmethod
    def of_index(cls, numbers: pd.Series) -> "Formula":
        return cls([Index(numbers)], [("index",)])

    @property
    def variables(self) -> list[str]:
        names = (name for factor in self.factors.values() for name in factor.variables)
        return list(dict.fromkeys(names))

    def encode(self, grid: Grid, mask: np.ndarray, learn: bool = False) -> list[list[Encoded]]:
        """Each term's factors on the entries of ``grid`` inside ``mask``."""
        tables = {
            expression: grid.combinations(factor.variables, mask)
            for expression, factor in self.factors.items()
        }
        if learn:
            if not mask.any():
                return []
            for expression, factor in self.factors.items():
                if not len(tables[expression][0]):
                    raise ValueError(
                        f'No history says how {grid.name} varies with "{expression}". '
                        "Fix the parameter, or give it a simpler formula."
                    )
                factor.learn(grid, *tables[expression])
            self._choose_codings()
        encoded = {}
        for expression, reduced in dict.fromkeys(itertools.chain(*self.terms)):
            factor, (table, position) = self.factors[expression], tables[expression]
            matrix = np.zeros((1, len(factor.columns[reduced])))
            if len(table):
                matrix = factor.encode(grid, table, position, reduced)
            encoded[expression, reduced] = Encoded(matrix, position)
        return [[encoded[coded] for coded in term] for term in self.terms]

    def _choose_codings(self) -> None:
        expressions = list(self.factors)
        numbered = tuple(tuple(map(expressions.index, term)) for term in self._terms)
        spanning = tuple(factor.spans_intercept for factor in self.factors.values())
        for coded in _full_rank_terms(numbered, spanning):
            term = tuple((expressions[k], reduced) for k, reduced in coded)
            parts = [self.factors[expression].columns[reduced] for expression, reduced in term]
            if names := [":".join(part) or "Intercept" for part in itertools.product(*parts)]:
                variables = {name for e, _ in term for name in self.factors[e].variables}
                self.terms.append(term)
                self.columns += names
                self.column_variables += [variables] * len(names)


@lru_cache(maxsize=256)
def _parse(text: str) -> tuple[tuple[tuple[str, bool], ...], ...]:
    """For each term, each factor's expression and whether it is a bare name."""
    import formulaic

    parsed: Any = formulaic.Formula(text)
    if not isinstance(parsed, formulaic.SimpleFormula):
        if "~" in text and text.split("~")[0].strip():
            raise ValueError("Nothing goes to the left of the ~.")
        parsed = parsed.root
    if not isinstance(parsed, formulaic.SimpleFormula):
        raise ValueError('"|" belongs inside a random term, as in (1 | time).')
    terms = []
    for term in parsed:
        kept = [f for f in term.factors if f.eval_method.value != "literal"]
        if any(f.expr != "1" for f in term.factors if f not in kept):
            raise ValueError("Put arithmetic inside I(...).")
        terms.append(tuple((f.expr, f.eval_method.value == "lookup") for f in kept))
    return tuple(terms)


@lru_cache(maxsize=256)
def _full_rank_terms(
    terms: tuple[tuple[int, ...], ...], spanning: tuple[bool, ...]
) -> tuple[tuple[tuple[int, bool], ...], ...]:
    """Ask formulaic, on two rows of stand-ins, which coding each factor takes in each term."""
    from formulaic import SimpleFormula
    from formulaic.parser.types import Factor as Part
    from formulaic.parser.types import Term as Product

    stand_ins = {
        f"x{k}": pd.Categorical(["a", "b"]) if spans else [0.0, 1.0]
        for k, spans in enumerate(spanning)
    }
    one = [Part("1", eval_method="literal")]
    formula = SimpleFormula(
        [Product([Part(f"x{k}", eval_method="lookup") for k in term] or one) for term in terms]
    )
    matrix: Any = formula.get_model_matrix(pd.DataFrame(stand_ins, index=[0, 1]), output="numpy")
    return tuple(
        tuple((int(part.factor.expr[1:]), part.reduced) for part in scoped.factors)
        for structure in matrix.model_spec.structure
        for scoped in structure.scoped_terms
    )
