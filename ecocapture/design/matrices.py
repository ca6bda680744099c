"""Arrays that users give over a parameter's axes: index matrices and fixed values."""

import itertools
import reprlib
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from ecocapture.design.grid import EVERYWHERE, Grid, slot_labels
from ecocapture.design.limits import MOST_CELLS, check_size
from ecocapture.histories.alignment import is_default
from ecocapture.histories.containers import as_pandas

_BRIEF = reprlib.Repr()
_BRIEF.maxlist = _BRIEF.maxtuple = 30
_BRIEF.maxother = 1000


def label_matrix(matrix: Any, what: str, grid: Grid, groups: Sequence[str]) -> pd.Series:
    """Return a user's array as a Series, indexed by the variables that it runs over.

    The array's axes are the ``groups`` if it has enough axes, then the parameter's own, then time.
    A triangular list of lists is cohort by time. None becomes NaN. ``what`` names the array in
    messages.
    """
    cure = "Leave out the axes along which it does not vary, or use a formula."
    check_size(f"The {what} of {grid.name}", _count_cells(matrix), "cells", MOST_CELLS, cure)
    slots = slot_labels(grid.kind, grid.occasions)[grid.exists.ravel()]
    times = slots["time"].drop_duplicates().tolist()
    if _is_triangular(matrix, len(times)):
        cohorts = grid.occasions.times.tolist()
        keys = [(cohorts[c], time) for c in range(len(times)) for time in times[c:]]
        labels = pd.MultiIndex.from_tuples(keys, names=["cohort", "time"])
        return pd.Series([value for row in matrix for value in row], labels, float)

    axes: dict[str, list[Any]] = {name: list(levels) for name, levels in grid.kind.axes.items()}
    if isinstance(matrix, pd.Series) and not is_default(matrix.index):
        along = next(iter(axes.values()), times)
        if len(matrix) == len(along) and matrix.index.isin(along).all():
            matrix = matrix.reindex(along)
    try:
        array = np.array(as_pandas(matrix, what) if np.ma.isMA(matrix) else matrix, float)
    except (TypeError, ValueError):
        array = np.zeros(0)
    if 0 < array.ndim <= len(axes):
        axes = dict(list(axes.items())[: array.ndim])
    else:
        axes["time"] = times
        if grid.by_survey and array.shape[-1:] == (len(slots),):
            axes["time"] = list(slots.itertuples(index=False, name=None))
    if array.ndim == len(axes) + len(groups):
        levels = {g: grid.combinations([g], EVERYWHERE)[0][g].tolist() for g in groups}
        axes = levels | axes
    if grid.kind.shared_axes == ("time",) and array.shape[-1:] == (len(times) - 1,):
        axes["time"] = times[1:]
    elif any(grid.kind.skips) and array.shape[-1:] == (grid.n_times,):
        axes["time"] = slot_labels(grid.kind, grid.occasions)["time"].tolist()
    shape = tuple(len(levels) for levels in axes.values())
    if array.ndim != len(shape) or any(
        n not in (1, m) for n, m in zip(array.shape, shape, strict=True)
    ):
        wanted = " by ".join(f"{name} {_BRIEF.repr(levels)}" for name, levels in axes.items())
        raise ValueError(
            f"The {what} of {grid.name} must be numbers in the shape {shape}, for {wanted}; it is "
            f"{_BRIEF.repr(matrix)}. For one row per group, name the grouping column in groups=."
        )
    varying = {name: v for (name, v), n in zip(axes.items(), array.shape, strict=True) if n > 1}
    varying = varying or dict([list(axes.items())[-1]])
    frame = pd.DataFrame(itertools.product(*varying.values()), columns=list(varying))
    if "time" in varying and isinstance(varying["time"][0], tuple):
        frame[["time", "survey"]] = frame["time"].tolist()
    labels = pd.MultiIndex.from_frame(frame)
    return pd.Series(np.broadcast_to(array.ravel(), len(labels)), labels)


def _count_cells(matrix: Any) -> int:
    """Return the number of elements in an array or nested list, without converting it."""
    if not isinstance(matrix, list | tuple):
        return int(getattr(matrix, "size", 1))
    if not matrix or not isinstance(matrix[0], list | tuple | np.ndarray):
        return len(matrix)
    return sum(map(_count_cells, matrix))


def _is_triangular(matrix: Any, n_times: int) -> bool:
    """Return whether it is a list of rows with lengths ``n_times``, ``n_times - 1``, ..., 1."""
    if not isinstance(matrix, list | tuple) or n_times < 2:
        return False
    lengths = [len(row) if isinstance(row, list | tuple | np.ndarray) else 0 for row in matrix]
    return lengths == list(range(n_times, 0, -1))
