"""The factors of a formula: each turns a few variables' distinct values into columns."""

import warnings
from abc import ABC, abstractmethod
from typing import Any

import numpy as np
import pandas as pd

from ecocapture.design.grid import Grid

# Past this many animals, a transform such as scale() learns from the distinct values alone.
_MOST_VALUES_LEARNED = 5_000_000


class Factor(ABC):
    """One factor, in its full coding and in the coding that leaves out the intercept's share."""

    def __init__(self, expression: str, variables: list[str]) -> None:
        self.expression, self.variables = expression, variables
        self.categorical = False
        self.categories: dict[str, list[Any]] = {}
        self.columns: dict[bool, list[str]] = {False: [expression], True: [expression]}

    @property
    def spans_intercept(self) -> bool:
        return len(self.columns[True]) < len(self.columns[False])

    @abstractmethod
    def learn(self, grid: Grid, table: pd.DataFrame, position: np.ndarray) -> None:
        """Learn levels and transforms from ``table``, the distinct values on the grid."""

    @abstractmethod
    def _matrix(self, table: pd.DataFrame, reduced: bool) -> np.ndarray:
        """The columns; NaN in a row that cannot be coded."""

    def encode(
        self, grid: Grid, table: pd.DataFrame, position: np.ndarray, reduced: bool
    ) -> np.ndarray:
        """The columns for each row of ``table``, then a row of zeros for position -1."""
        matrix = self._matrix(table, reduced)
        checked = self._matrix(table, False) if reduced and self.categorical else matrix
        if (bad := ~np.isfinite(checked).all(axis=1)).any():
            grid.refuse_entries(bad, table, position, *self._complaint(grid.name, table[bad]))
            matrix = np.where(bad[:, None], 0.0, matrix)
        return np.concatenate([matrix, np.zeros((1, matrix.shape[1]))])

    def _complaint(self, parameter: str, bad: pd.DataFrame) -> tuple[str, str]:
        new = [name for name, known in self.categories.items() if not bad[name].isin(known).all()]
        if new or self.categorical:
            known = self.categories[new[0]] if new else self.columns[False]
            return (
                f"a category that the fit of {parameter} did not see",
                f"Use one of {known[:12]}, or fit again on data that include the category.",
            )
        return (
            f"for which {self.expression} is not a finite number",
            f"Correct the value, or change the formula of {parameter}.",
        )


class Column(Factor):
    """A variable used by its bare name."""

    def _is_categorical(self, grid: Grid) -> bool:
        return grid.variable(self.expression).categorical

    def learn(self, grid: Grid, table: pd.DataFrame, position: np.ndarray) -> None:
        name, self.categorical = self.expression, self._is_categorical(grid)
        if self.categorical:
            self.levels = pd.Index(table[name])
            self.categories = {name: self.levels.tolist()}
            self.columns = {
                False: [f"{name}[{level}]" for level in self.levels],
                True: [f"{name}[T.{level}]" for level in self.levels[1:]],
            }

    def _matrix(self, table: pd.DataFrame, reduced: bool) -> np.ndarray:
        values = table[self.expression]
        if not self.categorical:
            return pd.to_numeric(values, errors="coerce").to_numpy(float)[:, None]
        return _indicators(self.levels.get_indexer(values), len(self.levels))[:, int(reduced) :]


class Expression(Factor):
    """Python code such as ``C(site)`` or ``scale(weight)``, which formulaic evaluates."""

    def learn(self, grid: Grid, table: pd.DataFrame, position: np.ndarray) -> None:
        self.categories = {
            name: table[name].drop_duplicates().tolist()
            if len(self.variables) == 1
            else grid.variable(name).levels.tolist()
            for name in self.variables
            if grid.variable(name).categorical and not pd.api.types.is_bool_dtype(table[name])
        }
        self._specs = {False: self._evaluate(self._formula(False), table).model_spec}
        if self._specs[False].transform_state and grid.weight is not None:
            table = self._one_row_per_animal(grid, table, position)
            self._specs[False] = self._evaluate(self._formula(False), table).model_spec
        self._specs[True] = self._evaluate(self._formula(True), table).model_spec
        self.categorical = bool(self._specs[False].factor_contrasts)
        self.columns = {r: list(spec.column_names[int(r) :]) for r, spec in self._specs.items()}

    def _formula(self, reduced: bool) -> Any:
        from formulaic import SimpleFormula
        from formulaic.parser.types import Factor as Part
        from formulaic.parser.types import Term

        intercept = [Term([Part("1", eval_method="literal")])] if reduced else []
        return SimpleFormula([*intercept, Term([Part(self.expression, eval_method="python")])])

    @staticmethod
    def _one_row_per_animal(grid: Grid, table: pd.DataFrame, position: np.ndarray) -> pd.DataFrame:
        """So that a mean or a knot is the same whether or not equal rows were collapsed."""
        assert grid.weight is not None
        if position.shape[2] == 1:
            return table
        weight = np.broadcast_to(grid.weight, position.shape)[position >= 0]
        counts = np.ceil(np.bincount(position[position >= 0], weight) - 1e-9).astype(np.int64)
        if counts.sum() > _MOST_VALUES_LEARNED:
            return table
        return table.take(np.repeat(np.arange(len(table)), np.maximum(counts, 1)))

    def _evaluate(self, spec: Any, table: pd.DataFrame) -> Any:
        frame = table.reset_index(drop=True)
        for name, levels in self.categories.items():
            codes = pd.Index(levels).get_indexer(frame[name])
            frame[name] = pd.Categorical.from_codes(codes, levels, ordered=True)
        try:
            # Unseen levels and invalid values are found in the result, where their rows are known.
            with warnings.catch_warnings(action="ignore"):
                return spec.get_model_matrix(frame, context={}, output="numpy", na_action="ignore")
        except Exception as error:
            raise ValueError(
                f'"{self.expression}" could not be evaluated: {error} Note that time, age and '
                "cohort are categories; for arithmetic use Time and Age."
            ) from error

    def _matrix(self, table: pd.DataFrame, reduced: bool) -> np.ndarray:
        matrix = np.array(self._evaluate(self._specs[reduced], table), float)[:, int(reduced) :]
        if self.categorical and not reduced:
            matrix[~matrix.any(axis=1)] = np.nan
        for name, levels in self.categories.items():
            matrix[~table[name].isin(levels).to_numpy()] = np.nan
        return matrix


class Index(Factor):
    """An index matrix: one column for each number in it."""

    def __init__(self, numbers: pd.Series) -> None:
        super().__init__("index", list(numbers.index.names))
        self._numbers = numbers

    def learn(self, grid: Grid, table: pd.DataFrame, position: np.ndarray) -> None:
        self._used = pd.Index(np.unique(look_up(self._numbers, table))).dropna()
        names = [f"index[{number:g}]" for number in self._used]
        self.columns = {False: names, True: names}

    def _matrix(self, table: pd.DataFrame, reduced: bool) -> np.ndarray:
        return _indicators(self._used.get_indexer(look_up(self._numbers, table)), len(self._used))

    def _complaint(self, parameter: str, bad: pd.DataFrame) -> tuple[str, str]:
        return (
            f"for which the index of {parameter} has no number",
            "Give that cell a number, or a fixed value.",
        )


def look_up(values: pd.Series, table: pd.DataFrame) -> np.ndarray:
    """The entry of ``values``, indexed by variables, for each row of ``table``; NaN if none."""
    found = values.index.get_indexer(pd.MultiIndex.from_frame(table[values.index.names]))
    return np.append(values.to_numpy(float), np.nan)[found]


def _indicators(which: np.ndarray, n_columns: int) -> np.ndarray:
    matrix = (which[:, None] == np.arange(n_columns)).astype(float)
    matrix[which < 0] = np.nan
    return matrix
