"""Tables derived from the parameters, such as survival over several stages."""

import inspect
from collections.abc import Callable, Mapping
from functools import reduce

import numpy as np
import pandas as pd

from ecocapture.design.grid import PointGrid, slot_labels
from ecocapture.design.parameter import ParameterDesign
from ecocapture.design.predictor import Window
from ecocapture.hmm.autodiff import Traced, value_of
from ecocapture.inference.intervals import Quantity
from ecocapture.model.declaration import by_cell
from ecocapture.model.inputs import OCCASIONS_LEFT, occasions_left
from ecocapture.model.model_design import Function, ModelDesign


def cross(*tables: pd.DataFrame) -> pd.DataFrame:
    """Return every combination of the tables' rows; with no tables, one row without columns."""
    tables = tuple(table.reset_index(drop=True) for table in tables if table.shape[1])
    if not tables:
        return pd.DataFrame(index=[0])
    return reduce(lambda a, b: a.merge(b, how="cross"), tables)


class FunctionAt:
    """A `Function` for each row of ``profiles``, which holds covariates that are fixed over time.

    Its result is labelled by time if it varies over time, counting from the first occasion.
    """

    def __init__(
        self,
        function: Function,
        structure: ModelDesign,
        profiles: pd.DataFrame,
        positions: Mapping[str, np.ndarray],
    ) -> None:
        self.function, self.structure, self.n_rows = function, structure, len(profiles)
        self.parameters = {}
        for name in function.uses:
            design = structure.designs[structure.ties[name]]
            grid = PointGrid(design.name, design.kind, structure.occasions, profiles, True)
            (bound,) = design.bind(grid, [Window(np.arange(self.n_rows))], extended=True)
            self.parameters[name] = bound, positions[design.name]
        width = max(columns.max(initial=0) for _, columns in self.parameters.values()) + 1
        with np.errstate(all="ignore"):
            keys, values = self._evaluate(np.zeros((1, width)))
        times = slot_labels(function.kind, structure.occasions)
        if function.kind.over == "recaptures":
            times = times[1:]
        inner = cross(pd.DataFrame(keys, columns=list(function.kind.axes)))
        if values.shape[3] > 1:
            inner = cross(inner, times.iloc[: values.shape[3], :2])
        repeated = profiles.take(np.repeat(np.arange(self.n_rows), len(inner)))
        self.labels = repeated.assign(
            **{c: np.tile(inner[c].to_numpy(), self.n_rows) for c in inner}
        )

    def _evaluate(self, points: np.ndarray) -> tuple[list[object], np.ndarray]:
        """Return the cells' labels, and their values as ``(point, profile, cell, time)``."""
        left = occasions_left(self.structure.occasions)[:, None]
        given = {OCCASIONS_LEFT: Traced(np, left)}
        for name, (bound, columns) in self.parameters.items():
            values = bound.values(Traced(np, points[:, columns]))
            values = values if self.function.kind.per_unit_time else bound.per_interval(values)
            given[name] = by_cell(bound.kind, values)
        result = self.function.compute(given)
        cells = result if isinstance(result, dict) else {(): result}
        ones = np.ones((1, len(points), self.n_rows))
        stacked = np.stack(np.broadcast_arrays(*(value_of(c) * ones for c in cells.values())))
        if self.function.kind.over == "recaptures" and stacked.shape[1] > 1:
            stacked = stacked[:, 1:]
        return list(cells), stacked.transpose(2, 3, 0, 1)

    def __call__(self, points: np.ndarray) -> Quantity:
        values = self._evaluate(points)[1].reshape(len(points), -1)
        return Quantity(values, *self.function.kind.bounds)


def fitted_profiles(
    function: Function, structure: ModelDesign, labels: Mapping[str, pd.DataFrame]
) -> pd.DataFrame:
    """Return each combination of the covariates of the parameters that a function uses."""
    profiles = cross()
    for name in function.uses:
        axes = structure.kinds[name].axes
        known = [*axes, *structure.occasions.names, *profiles.columns]
        profiles = cross(
            profiles, labels[name].drop(columns=known, errors="ignore").drop_duplicates()
        )
    return profiles


class CurveReport:
    """A function of a curve's coefficients, at each combination of their variables."""

    def __init__(
        self,
        function: Callable[..., np.ndarray],
        design: ParameterDesign,
        structure: ModelDesign,
        table: pd.DataFrame,
        positions: np.ndarray,
    ) -> None:
        self.function, self.positions = function, positions
        self.uses = list(inspect.signature(function).parameters)
        variables = {v for name in self.uses for v in design.form.formulas[name].variables}
        grid = PointGrid(design.name, design.kind, structure.occasions, table)
        table = table[np.isnan(grid.pick(design.fixed(grid))) & ~grid.pick(grid.reference)]
        columns = [column for column in table.columns if column in variables]
        table = table.drop_duplicates(columns) if columns else table[:1]
        self.labels = table[columns].reset_index(drop=True)
        self.grid = PointGrid(design.name, design.kind, structure.occasions, table)
        (self.bound,) = design.bind(self.grid, [Window(np.arange(len(table)))], extended=True)

    def __call__(self, points: np.ndarray) -> Quantity:
        cells = self.bound.slots(Traced(np, points[:, self.positions]))
        picked = {
            name: self.grid.pick_batch(
                [value_of(cell.get(name, 0.0)) for cell in cells], len(points)
            )
            for name in self.uses
        }
        return Quantity(self.function(**picked))
