"""Find axes along which one probability changes at a time, for the optimiser.

A design's coordinates are orthogonal on the data, so each moves many values of a parameter. But the
information differs from value to value, and vanishes as a probability p nears a limit: on the logit
scale it is about n p (1 - p). Along axes that move single values the Hessian is nearly diagonal,
and p (1 - p) says how that diagonal changes during a fit.
"""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from scipy import linalg

from ecocapture.design.grid import PointGrid
from ecocapture.design.occasions import Occasions
from ecocapture.design.parameter import ParameterDesign
from ecocapture.design.predictor import Window
from ecocapture.design.row_grid import RowGrid
from ecocapture.hmm.autodiff import Traced
from ecocapture.inference.objective import Axes
from ecocapture.model.model_design import ModelDesign
from ecocapture.runtime.sharing import shared

# A parameter keeps its own coordinates if its values times its coordinates number more than this.
_LARGEST_TABLE = 2_000_000
_LEAST_WEIGHT = 1e-14


def local_axes(structure: ModelDesign, grids: Mapping[str, RowGrid], n_coordinates: int) -> Axes:
    """Return the axes of a model. Where a parameter is no probability, they are its coordinates."""
    matrix, groups = np.eye(n_coordinates), np.zeros(n_coordinates, int)
    parameters: list[tuple[slice, _ParameterAxes]] = []
    for number, (name, design) in enumerate(structure.designs.items(), 1):
        part = structure.slices[name]
        groups[part] = number
        saturates = design.link.monotone and design.link.span == design.kind.bounds == (0, 1)
        if not (saturates and design.n_coordinates and design.form.curve is None) or design.random:
            continue
        table = shared(design.labels, grids[name])
        if 0 < len(table) * design.n_coordinates <= _LARGEST_TABLE:
            axes = _ParameterAxes(design, structure.occasions, table)
            matrix[part, part] = axes.matrix
            parameters.append((part, axes))

    def weights(points: np.ndarray) -> np.ndarray:
        result = np.ones_like(points)
        for part, axes in parameters:
            result[:, part] = axes.weights(points[:, part])
        return np.fmax(result, _LEAST_WEIGHT)

    return Axes(matrix, groups, weights)


class _ParameterAxes:
    """The axes of one parameter, from the rows of its result table.

    A pivoted QR decomposition picks independent rows. Each axis moves one of those by a logit, and
    none of the others. Any further axes, such as the slope of a covariate that the table holds at
    its mean, move no row at all.
    """

    def __init__(self, design: ParameterDesign, occasions: Occasions, table: pd.DataFrame) -> None:
        n = design.n_coordinates
        self._grid = shared(PointGrid, design.name, design.kind, occasions, table)
        (self._bound,) = design.bind(self._grid, [Window(np.arange(len(table)))])
        free = np.isnan(self._grid.pick(design.fixed(self._grid)))
        slopes = self._pick(self._bound.predictors(Traced(np, np.eye(n))), n)
        slopes = np.where(free & np.isfinite(slopes), slopes, 0) / design.unit
        directions, triangle, order = linalg.qr(slopes, pivoting=True)
        rank = np.count_nonzero(np.abs(np.diag(triangle)) > 1e-6)
        self.matrix = np.linalg.inv(np.hstack([slopes[:, order[:rank]], directions[:, rank:]])).T
        squares = (slopes.T @ self.matrix) ** 2
        # An axis that moves no row of the table may bear on any of them.
        squares[:, rank:] = 1
        self._shares = squares / squares.sum(axis=0)

    def _pick(self, cells: list[Traced], n_points: int) -> np.ndarray:
        return self._grid.pick_batch([cell.value for cell in cells], n_points)

    def weights(self, coordinates: np.ndarray) -> np.ndarray:
        """Return, as ``(point, axis)``, the mean of 4 p (1 - p) over the values that each moves."""
        with np.errstate(all="ignore"):
            p = self._pick(self._bound.values(Traced(np, coordinates)), len(coordinates))
            return 4 * p * (1 - p) @ self._shares
