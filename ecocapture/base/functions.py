"""Tables that a model derives from its parameters, such as survival over several stages."""

from collections.abc import Mapping
from functools import reduce

import numpy as np
import pandas as pd

from ecocapture.base.structure import Structure
from ecocapture.design.grid import PointGrid
from ecocapture.design.kinds import Probability
from ecocapture.design.predictor import Window
from ecocapture.hmm.autodiff import Traced
from ecocapture.inference.intervals import Quantity


def cross(*tables: pd.DataFrame) -> pd.DataFrame:
    """Every combination of the tables' rows; one row without columns if there are none."""
    tables = tuple(table.reset_index(drop=True) for table in tables if table.shape[1])
    if not tables:
        return pd.DataFrame(index=[0])
    return reduce(lambda a, b: a.merge(b, how="cross"), tables)


class ParameterFunction:
    """The model's method ``_name``, at each combination of the covariates in its arguments' tables.

    Its result is labelled by time if it varies over time, counting from the first occasion.
    """

    def __init__(
        self,
        name: str,
        kind: Probability,
        structure: Structure,
        labels: Mapping[str, pd.DataFrame],
        positions: Mapping[str, np.ndarray],
        n_coordinates: int,
    ) -> None:
        self.method, self.kind, self.structure = f"_{name}", kind, structure
        arguments = structure.declaration.hooks.arguments(self.method)
        designs = {
            a: structure.designs[structure.ties[a]] for a in arguments if a in structure.ties
        }
        occasions, profiles = structure.occasions, cross()
        for argument, design in designs.items():
            known = [*design.kind.axes, "time", "Time", *occasions.data.columns, *profiles.columns]
            new = labels[argument].drop(columns=known, errors="ignore")
            profiles = cross(profiles, new.drop_duplicates())
        self.n_rows, self.parameters = len(profiles), {}
        for argument, design in designs.items():
            grid = PointGrid(design.name, design.kind, occasions, profiles, spans_time=True)
            (bound,) = design.bind(grid, [Window(np.arange(self.n_rows))], extended=True)
            self.parameters[argument] = bound, positions[design.name]

        with np.errstate(all="ignore"):
            keys, values = self._evaluate(np.zeros((1, n_coordinates)))
        times = occasions.times[kind.over == "recaptures" :][: values.shape[3]]
        self.labels = cross(
            profiles,
            pd.DataFrame(keys, columns=list(kind.axes)),
            pd.DataFrame({"time": times} if values.shape[3] > 1 else {}),
        )

    def _evaluate(self, points: np.ndarray) -> tuple[list[object], np.ndarray]:
        """The cells' labels, and their values as ``(point, profile, cell, time)``."""
        declaration = self.structure.declaration
        values = {
            name: declaration.by_cell(
                name, bound.per_interval(bound.values(Traced(np, points[:, own])))
            )
            for name, (bound, own) in self.parameters.items()
        }
        found = declaration.hooks(self.method, values)
        cells = found if isinstance(found, dict) else {(): found}
        whole = np.ones((1, len(points), self.n_rows))
        stacked = np.stack(np.broadcast_arrays(*(cell.value * whole for cell in cells.values())))
        if self.kind.over == "recaptures" and stacked.shape[1] > 1:
            stacked = stacked[:, 1:]
        return list(cells), stacked.transpose(2, 3, 0, 1)

    def __call__(self, points: np.ndarray) -> Quantity:
        return Quantity(self._evaluate(points)[1].reshape(len(points), -1), *self.kind.bounds)
