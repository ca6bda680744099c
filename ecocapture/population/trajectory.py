"""The tables of a population: its numbers by year, and what its matrix implies."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from ecocapture.hmm.autodiff import Node, Traced, value_of
from ecocapture.hmm.backend import Backend
from ecocapture.inference.intervals import Quantity, covariance_root
from ecocapture.likelihood.extension import BoundExtension
from ecocapture.model.declaration import Values
from ecocapture.model.history_design import HistoryDesign
from ecocapture.population.flows import Flows, on_host
from ecocapture.population.process import Process
from ecocapture.quantities.functions import cross

Rates = Callable[[Values], Mapping[tuple[str, int], Traced]]
Build = Callable[[Mapping[tuple[str, int], Any]], Flows]


class Trajectory:
    """A `Derived`. The doubt that is left in the numbers for known rates is its noise.

    ``rates`` picks the vital rates from the parameters, and ``build`` makes their flows.
    """

    def __init__(
        self,
        process: Process | None,
        matrix: tuple[Rates, Build] | None,
        structure: HistoryDesign,
        point: np.ndarray,
    ) -> None:
        assert structure.extension is not None
        self.process, self.matrix, self.times = process, matrix, structure.occasions.times
        self.bound = BoundExtension(structure, structure.extension, Backend())
        self.example, self.root = self.bound.values(point[None]), np.zeros((0, 0, 0))
        if process is not None:
            with np.errstate(all="ignore"):
                self.root = covariance_root(process.smoothed(self.example, 1)[1][0])
        # No table joins two years, so the years can share their noise.
        self.n_noise = self.root.shape[2]

    def labels(self) -> dict[str, pd.DataFrame]:
        times, labels = pd.DataFrame({"time": self.times}), {}
        if self.process is not None:
            stages = pd.DataFrame({"stage": range(1, self.n_noise + 1)})
            labels = {"N": cross(stages, times) if self.n_noise > 1 else times, "N_total": times}
        if self.matrix is not None:
            rates = self.matrix[0](self.example)
            stages = pd.DataFrame({"stage": range(1, self.matrix[1](rates).n_stages + 1)})
            by_rate = pd.DataFrame(list(rates), columns=["rate", "stage"])
            labels |= {"growth_rate": cross(), "stable_stage": stages}
            labels |= {"sensitivity": by_rate, "elasticity": by_rate}
        return labels

    def quantities(self, points: np.ndarray, noise: np.ndarray) -> dict[str, Quantity]:
        values, found = self.bound.values(points), {}
        if self.process is not None:
            numbers = self.process.smoothed(values, len(points))[0]
            numbers = numbers + np.einsum("tsk,pk->pts", self.root, noise)
            found["N"] = Quantity(numbers.mT.reshape(len(points), -1), 0.0)
            found["N_total"] = Quantity(numbers.sum(axis=2), 0.0)
        return found | (self._asymptotic(values, len(points)) if self.matrix else {})

    def realised(self, points: np.ndarray, rng: np.random.Generator) -> dict[str, Quantity]:
        return self.quantities(points, np.zeros((len(points), self.n_noise)))

    def _asymptotic(self, values: Values, n: int) -> dict[str, Quantity]:
        """At each rate's mean over the intervals, without immigration or management."""
        assert self.matrix is not None
        tape, n_intervals = list[Node](), len(self.times) - 1
        rates = {
            key: Traced(np, on_host(cell, n_intervals, n).mean(axis=0), Node(tape))
            for key, cell in self.matrix[0](values).items()
        }
        flows = self.matrix[1](rates)
        cells, matrix = flows.matrix, np.zeros((n, flows.n_stages, flows.n_stages))
        for (source, target), cell in cells.items():
            matrix[:, target, source] = np.nan_to_num(value_of(cell))
        (growth, stable), (_, worth) = _dominant(matrix), _dominant(matrix.mT)
        weighted: Any = sum(
            cell * Traced(np, worth[:, j] * stable[:, i]) for (i, j), cell in cells.items()
        )
        weighted.backward(1 / np.vecdot(worth, stable))
        slopes = np.column_stack([rate.gradient for rate in rates.values()])
        sizes = np.column_stack([rate.value for rate in rates.values()])
        return {
            "growth_rate": Quantity(growth[:, None], 0.0),
            "stable_stage": Quantity(stable, 0.0, 1.0),
            "sensitivity": Quantity(slopes),
            "elasticity": Quantity(slopes * sizes / growth[:, None]),
        }


def _dominant(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    values, vectors = np.linalg.eig(matrix)
    largest, each = values.real.argmax(axis=1), np.arange(len(matrix))
    vector = vectors[each, :, largest].real
    return values[each, largest].real, vector / vector.sum(axis=1, keepdims=True)
