"""Values that are fixed and not estimated."""

from collections.abc import Collection
from dataclasses import dataclass
from numbers import Real
from typing import Protocol

import numpy as np
import pandas as pd

from ecocapture.design.factors import look_up
from ecocapture.design.grid import Grid
from ecocapture.design.kinds import Multinomial
from ecocapture.design.variables import names_in

_ROUNDING = 1e-9


class Rule(Protocol):
    @property
    def variables(self) -> list[str]: ...

    def values(self, table: pd.DataFrame) -> np.ndarray:
        """The fixed value for each row of ``table``; NaN where the rule does not hold."""


@dataclass(frozen=True)
class Condition:
    text: str
    value: float
    variables: list[str]

    @classmethod
    def parse(cls, text: str, value: object, parameter: str, known: Collection[str]) -> "Condition":
        if not isinstance(value, Real) or np.isnan(float(value)):
            raise ValueError(f"{parameter} is fixed at {value!r} where {text}; give a number.")
        try:
            return cls(text, float(value), names_in(text, known))
        except (SyntaxError, TypeError) as error:
            raise ValueError(
                f"The condition {text!r} on {parameter} cannot be read. Write it like "
                '"time == 3" or "sex == \'F\' and time in (2, 4)".'
            ) from error

    def values(self, table: pd.DataFrame) -> np.ndarray:
        try:
            holds = np.asarray(table.eval(self.text, engine="python"))
        except Exception as error:
            raise ValueError(f"The condition {self.text!r} failed: {error}") from error
        if holds.dtype != bool:
            raise ValueError(f'The condition {self.text!r} is not true or false; use "==" or "in".')
        return np.where(np.broadcast_to(holds, len(table)), self.value, np.nan)


def rows_where(condition: str, table: pd.DataFrame, name: str) -> np.ndarray:
    """Which rows of the table ``name`` a user's condition chooses. It must choose some."""
    chosen = Condition(condition, 1.0, []).values(table) == 1
    if not chosen.any():
        raise ValueError(f"where={condition!r} holds for no row of {name}. Correct it.")
    return chosen


@dataclass(frozen=True)
class Stated:
    """A value for each combination of some variables."""

    stated: pd.Series

    @property
    def variables(self) -> list[str]:
        return list(self.stated.index.names)

    def values(self, table: pd.DataFrame) -> np.ndarray:
        return look_up(self.stated, table)


def fixed_values(
    grid: Grid, rules: list[Rule], otherwise: float | None, check: bool = False
) -> np.ndarray:
    """The fixed value of each entry of the grid, NaN where it is free.

    ``otherwise`` fixes every entry but a multinomial's reference. With ``check``, a condition
    that holds nowhere is an error.
    """
    fixed = np.full((1, 1, 1), np.nan)
    for rule in rules:
        table, position = grid.combinations(rule.variables, grid.exists)
        found = rule.values(table)
        if check and isinstance(rule, Condition) and np.isnan(found).all():
            present = {name: table[name].drop_duplicates().tolist()[:12] for name in table}
            raise ValueError(
                f"The condition {rule.text!r} holds nowhere for {grid.name}, which has "
                f"{present}. Correct or remove it."
            )
        here = np.append(found, np.nan)[position]
        if (np.abs(here - fixed) > 0).any():
            raise ValueError(
                f"Two conditions fix the same value of {grid.name} differently. Reword them so "
                "that they do not overlap."
            )
        fixed = np.where(np.isnan(here), fixed, here)
    if otherwise is not None:
        fixed = np.where(np.isnan(fixed) & ~grid.reference, otherwise, fixed)
    lowest, highest = grid.kind.bounds
    if len(outside := fixed[(fixed < lowest) | (fixed > highest)]):
        raise ValueError(
            f"{grid.name} is fixed at {outside[0]:g}; give a value from {lowest:g} to {highest:g}."
        )
    return _check_sums(grid, grid.kind, fixed) if isinstance(grid.kind, Multinomial) else fixed


def _check_sums(grid: Grid, kind: Multinomial, fixed: np.ndarray) -> np.ndarray:
    """Refuse sums that cannot be 1. Where a whole set is fixed at 0, its reference takes all."""
    fixed = np.array(np.broadcast_arrays(fixed, grid.reference)[0])
    reference = np.broadcast_to(grid.reference, fixed.shape)
    axes = (0, 1) if "time" in kind.shared_axes else (0,)
    for members in kind.sets:
        total = np.nansum(fixed[members], axis=axes, keepdims=True)
        closed = ~np.isnan(fixed[members]).any(axis=axes, keepdims=True)
        fixed[members] = np.where(closed & (total == 0) & reference[members], 1, fixed[members])
        wrong = (total > 1 + _ROUNDING) | (closed & (total > 0) & (total < 1 - _ROUNDING))
        if wrong.any():
            raise ValueError(
                f"The fixed values of {grid.name} sum to {total[wrong][0]:g} over "
                f"{' and '.join(kind.shared_axes)}, where the sum must be 1. Change them, or "
                "leave one free to take the remainder."
            )
    return fixed
