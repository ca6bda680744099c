"""A variable that a formula or condition can use, held as levels and positions."""

from dataclasses import dataclass
from enum import IntEnum
from typing import Any

import numpy as np
import pandas as pd

from ecocapture.design.column_types import factorize, has_categories
from ecocapture.histories.core import Histories
from ecocapture.hmm.segments import renumber

MOST_VALUES_LISTED = 10


class Source(IntEnum):
    """Where a variable comes from, in the order that tables show and sort them."""

    INDIVIDUAL = 0
    AXIS = 1
    COHORT = 2
    OCCASION = 3
    TIME = 4
    SURVEY = 5
    HISTORY = 6


@dataclass(frozen=True)
class Variable:
    """A variable over a grid, whose value at each entry is ``levels[index]``.

    ``index`` is ``(cell, time, row)``, with length 1 where it is constant, and -1 where the value
    is missing.
    """

    levels: pd.Index
    index: np.ndarray
    categorical: bool
    source: Source

    @classmethod
    def of(
        cls, values: Any, shape: tuple[int, ...], source: Source, categorical: bool | None = None
    ) -> "Variable":
        """Return a variable from flat values. By default, all but numbers are categorical."""
        series = values if isinstance(values, pd.Series) else pd.Series(values)
        index, levels = factorize(series)
        if categorical is None:
            categorical = has_categories(series) or levels.dtype.kind not in "iuf"
        return cls(levels, index.astype(np.int32).reshape(shape), categorical, source)

    @classmethod
    def of_column(cls, histories: Histories, name: str) -> "Variable":
        """Return a column of X as a variable. It is coded once for each set of histories."""
        if name not in histories.variables:
            column = histories.covariates[name]
            histories.variables[name] = cls.of(column, (1, 1, -1), Source.INDIVIDUAL)
        return histories.variables[name]

    def only_where(self, mask: np.ndarray) -> "Variable":
        """Return a copy that is missing outside ``mask``."""
        index = np.where(any_like(mask, self.index.shape), self.index, -1)
        return Variable(self.levels, index, self.categorical, self.source)


def any_like(mask: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Reduce a mask along the axes on which ``shape`` has length 1."""
    axes = tuple(k for k, length in enumerate(shape) if length == 1 and mask.shape[k] != 1)
    return np.any(mask, axis=axes, keepdims=True) if axes else mask


def combine(variables: dict[str, Variable], mask: np.ndarray) -> tuple[pd.DataFrame, np.ndarray]:
    """Return the distinct combinations of values inside ``mask``, and each entry's row in them.

    The table is sorted. The positions are ``(cell, time, row)``, with -1 for an entry that is
    outside the mask or has a missing value.
    """
    indices = [variable.index for variable in variables.values()]
    shape = np.broadcast_shapes((1, 1, 1), *(index.shape for index in indices))
    valid = np.broadcast_to(any_like(mask, shape), shape)
    for index in indices:
        valid = valid & (index >= 0)
    columns = [np.broadcast_to(index, shape)[valid] for index in indices]
    key, n_keys = np.zeros(valid.sum(), np.int64), int(valid.any())
    for column, variable in zip(columns, variables.values(), strict=True):
        key, distinct = renumber(key * len(variable.levels) + column)
        n_keys = len(distinct)
    example = np.zeros(n_keys, np.int64)
    example[key] = np.arange(len(key))
    position = np.full(shape, -1, np.int32)
    position[valid] = key
    table = {
        name: variable.levels.take(column[example])
        for (name, variable), column in zip(variables.items(), columns, strict=True)
    }
    return pd.DataFrame(table, index=pd.RangeIndex(n_keys), copy=False), position
