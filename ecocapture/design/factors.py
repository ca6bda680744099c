"""The factors of a formula, which turn the values of variables into model matrix columns."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ecocapture.design.column_types import holds_dates, plain
from ecocapture.design.expressions import Code
from ecocapture.design.grid import Grid
from ecocapture.design.limits import MOST_COEFFICIENTS, check_levels, check_numbers, check_size
from ecocapture.runtime.threads import ignored_warnings


class Factor(ABC):
    """One factor of a formula, such as ``sex`` or ``scale(mass)``.

    It has two codings. The full one has a column for each level. The reduced one has contrasts, for
    use beside an intercept. For a numeric factor they are the same.

    Attributes
    ----------
    columns
        The column names of the full coding (key False) and of the reduced one (key True).
    categories
        The levels that the fit saw, for each categorical variable.
    makes_labels
        Whether it treats its variables as labels, whatever their type.
    origin
        What is subtracted from its variables before it is evaluated; see `centre_polynomials`.
    """

    makes_labels = False
    # Whether the reduced coding has NaN for an unknown category, as the full one does.
    marks_unseen = False

    def __init__(self, expression: str, variables: list[str]) -> None:
        self.expression, self.variables = expression, variables
        self.categorical = False
        self.origin: Mapping[str, float] = {}
        self.categories: dict[str, list[Any]] = {}
        self.columns: dict[bool, list[str]] = {False: [expression], True: [expression]}

    @property
    def spans_intercept(self) -> bool:
        return len(self.columns[True]) < len(self.columns[False])

    @abstractmethod
    def learn(self, grid: Grid, table: pd.DataFrame, mask: np.ndarray) -> None:
        """Learn levels and transforms from ``table``, the distinct values inside ``mask``."""

    @abstractmethod
    def _matrix(self, table: pd.DataFrame, reduced: bool) -> np.ndarray:
        """Return the ``(row, column)`` matrix for ``table``; NaN in a row that cannot be coded."""

    def columns_at(
        self, table: pd.DataFrame, origin: Mapping[str, float], reduced: bool
    ) -> np.ndarray:
        """Return the columns for each row of ``table``, with variables measured from ``origin``."""
        moved = {name: table[name] - at for name, at in origin.items() if name in table.columns}
        return self._matrix(table.assign(**moved) if moved else table, reduced)

    def encode(
        self, grid: Grid, table: pd.DataFrame, position: np.ndarray, reduced: bool
    ) -> np.ndarray:
        """Return the ``(row + 1, column)`` matrix for ``table``, or refuse a row with no code.

        ``position`` gives each entry's row of ``table``. The last row is zeros, for position -1.
        """
        check_numbers(grid.name, len(table) * len(self.columns[False]))
        matrix = self.columns_at(table, self.origin, reduced)
        checked = matrix
        if reduced and self.categorical and not (self.marks_unseen and matrix.size):
            checked = self._matrix(table, False)
        bad = ~np.isfinite(checked).all(axis=1)
        if bad.any():
            grid.refuse_entries(bad, table, position, *self._explain(grid.name, table[bad]))
            matrix = np.where(bad[:, None], 0.0, matrix)
        return np.concatenate([matrix, np.zeros((1, matrix.shape[1]))])

    def _explain(self, parameter: str, bad: pd.DataFrame) -> tuple[str, str]:
        """Return the two parts of the error message for rows that cannot be coded."""
        new = [name for name, known in self.categories.items() if not bad[name].isin(known).all()]
        if self.categorical and not (self.categories or self.makes_labels):
            return (
                f"which falls in no level of {self.expression} that the fit of {parameter} has",
                "Make the levels cover it, as with -Inf and Inf among the breaks of cut().",
            )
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

    marks_unseen = True

    def _is_categorical(self, grid: Grid) -> bool:
        variable = grid.variable(self.expression)
        if holds_dates(variable.levels):
            _refuse_dates(self.expression, grid.name)
        return variable.categorical

    def learn(self, grid: Grid, table: pd.DataFrame, mask: np.ndarray) -> None:
        name, self.categorical = self.expression, self._is_categorical(grid)
        if self.categorical:
            check_levels(f'"{name}", which {grid.name} uses as a category,', len(table))
            self.levels = pd.Index(table[name])
            self.categories = {name: (levels := self.levels.tolist())}
            self.columns = {
                False: [f"{name}[{level}]" for level in levels],
                True: [f"{name}[T.{level}]" for level in levels[1:]],
            }

    def _matrix(self, table: pd.DataFrame, reduced: bool) -> np.ndarray:
        values = table[self.expression]
        if not self.categorical:
            return pd.to_numeric(values, errors="coerce").to_numpy(float)[:, None]
        return _indicators(self.levels.get_indexer(values), len(self.levels))[:, int(reduced) :]


class Expression(Factor):
    """Code such as ``C(site)`` or ``scale(weight)``. Formulaic turns its value into columns."""

    def __init__(self, expression: str, code: Code) -> None:
        super().__init__(expression, code.variables)
        self.code, self.makes_labels = code, code.makes_labels
        # Formulaic's record of each coding; empty if the value is one column of numbers.
        self._specs: dict[bool, Any] = {}

    def learn(self, grid: Grid, table: pd.DataFrame, mask: np.ndarray) -> None:
        """Learn the categories, the code's statistics, and formulaic's two codings of it."""
        self.categories = {
            name: table[name].drop_duplicates().tolist()
            if len(self.variables) == 1
            else grid.variable(name).levels.tolist()
            for name in self.variables
            if grid.variable(name).categorical and table[name].dtype.kind not in "bMm"
        }

        def count(names: list[str]) -> tuple[pd.DataFrame, np.ndarray]:
            distinct, counts = grid.count(names, mask)
            return self._with_categories(distinct), counts

        self.code.learn(self._with_categories(table), count)
        value = self._value(table)
        if isinstance(value, pd.Series) and not hasattr(value, "__wrapped__"):
            if value.dtype.kind in "biuf":
                return
            if holds_dates(value):
                _refuse_dates(self.expression, grid.name)
        if np.ndim(value) == 1:
            n_levels = pd.Series(getattr(value, "__wrapped__", value)).nunique()
            check_levels(f'"{self.expression}" in the formula of {grid.name}', n_levels)
            check_numbers(grid.name, len(table) * n_levels)
        for reduced in (False, True):
            self._specs[reduced] = self._coded(self._formula(reduced), value, table).model_spec
        self.categorical = bool(self._specs[False].factor_contrasts)
        self.columns = {r: list(spec.column_names[int(r) :]) for r, spec in self._specs.items()}

    def _formula(self, reduced: bool) -> Any:
        """Return a formulaic formula of this factor alone, with an intercept if ``reduced``."""
        from formulaic import SimpleFormula
        from formulaic.parser.types import Factor as Part
        from formulaic.parser.types import Term

        intercept = [Term([Part("1", eval_method="literal")])] if reduced else []
        return SimpleFormula([*intercept, Term([Part(self.expression, eval_method="lookup")])])

    def _with_categories(self, table: pd.DataFrame) -> pd.DataFrame:
        """Return ``table`` with the learned levels as the dtype of each categorical variable."""
        frame = table.reset_index(drop=True)
        for name in self.categories.keys() & frame.columns:
            levels = self.categories[name]
            codes = pd.Index(levels).get_indexer(frame[name])
            frame[name] = pd.Categorical.from_codes(codes, levels, ordered=True)
        return frame

    def _value(self, table: pd.DataFrame) -> Any:
        """Return a Series, or something that formulaic codes as several columns."""
        value = self.code.evaluate(self._with_categories(table))
        # Formulaic's own values wrap an array or a dict, with the way to code it.
        if hasattr(value, "__wrapped__") or isinstance(value, dict) or np.ndim(value) > 1:
            return value
        column = pd.Series(value if np.ndim(value) else [value] * len(table))
        if isinstance(column.dtype, pd.CategoricalDtype):
            return column.cat.remove_unused_categories()
        return column if column.dtype.kind in "biuf" else plain(column)

    def _coded(self, spec: Any, value: Any, table: pd.DataFrame) -> Any:
        """Return formulaic's model matrix for ``value``, given a formula or a learned spec."""
        rows, context = pd.DataFrame(index=range(len(table))), {self.expression: value}
        try:
            # Unseen levels are found in the result, where their rows are known.
            with ignored_warnings():
                return spec.get_model_matrix(rows, context, output="numpy", na_action="ignore")
        except Exception as error:
            raise ValueError(f'"{self.expression}" could not be evaluated: {error}') from error

    def _matrix(self, table: pd.DataFrame, reduced: bool) -> np.ndarray:
        value = self._value(table)
        if self._specs:
            coded = self._coded(self._specs[reduced], value, table)
            matrix = np.array(coded, float)[:, int(reduced) :]
        else:
            matrix = np.array(pd.to_numeric(value, errors="coerce"), float)[:, None]
        if self.categorical and not reduced:
            matrix[~matrix.any(axis=1)] = np.nan
        for name, levels in self.categories.items():
            matrix[~table[name].isin(levels).to_numpy()] = np.nan
        return matrix


class Index(Factor):
    """An index matrix: one column for each number in it."""

    makes_labels = True

    def __init__(self, numbers: pd.Series) -> None:
        super().__init__("index", list(numbers.index.names))
        self._numbers = numbers

    def learn(self, grid: Grid, table: pd.DataFrame, mask: np.ndarray) -> None:
        self._used = pd.Index(np.unique(look_up(self._numbers, table))).dropna()
        cure = "Give more of its cells the same number."
        check_size(f"The index of {grid.name}", len(self._used), "numbers", MOST_COEFFICIENTS, cure)
        names = [f"index[{number:g}]" for number in self._used]
        self.columns = {False: names, True: names}

    def _matrix(self, table: pd.DataFrame, reduced: bool) -> np.ndarray:
        return _indicators(self._used.get_indexer(look_up(self._numbers, table)), len(self._used))

    def _explain(self, parameter: str, bad: pd.DataFrame) -> tuple[str, str]:
        return (
            f"for which the index of {parameter} has no number",
            "Give that cell a number, or a fixed value.",
        )


def look_up(values: pd.Series, table: pd.DataFrame) -> np.ndarray:
    """Return the entry of ``values`` for each row of ``table``, or NaN if there is none.

    The index of ``values`` has a level for each variable that it depends on.
    """
    position = values.index.get_indexer(pd.MultiIndex.from_frame(table[values.index.names]))
    return np.append(values.to_numpy(float), np.nan)[position]


def _refuse_dates(expression: str, parameter: str) -> None:
    raise ValueError(
        f'{parameter} uses "{expression}", which holds dates or durations. Make it a number in '
        "the unit that you want, as in I(date.dt.dayofyear) or I(duration.dt.days); or use "
        "C(date) for a coefficient for each value."
    )


def _indicators(which: np.ndarray, n_columns: int) -> np.ndarray:
    """Return the dummy columns for these level numbers, with a row of NaN for -1."""
    matrix = (which[:, None] == np.arange(n_columns)).astype(float)
    matrix[which < 0] = np.nan
    return matrix
