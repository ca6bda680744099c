"""The tables of a population: its numbers by year, and what its matrix implies."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ecocapture.fitting.fit import Fit
from ecocapture.hmm.autodiff import Node, Traced, value_of
from ecocapture.hmm.backend import Backend
from ecocapture.inference.intervals import Quantity
from ecocapture.likelihood.tables.bound import TableValues
from ecocapture.likelihood.tables.data import on_host
from ecocapture.likelihood.tables.term import TableTerm
from ecocapture.likelihood.total import Likelihood
from ecocapture.model.declaration import Values
from ecocapture.population.dynamics import Dynamics
from ecocapture.population.process import Process
from ecocapture.population.realised_growth import RealisedGrowth
from ecocapture.quantities.actual import Actual
from ecocapture.quantities.functions import cross


class Trajectory:
    """The numbers by year, if there are counts, and the tables of the ``matrix``, if there is one.

    It is a `Derived`, whose noise is the uncertainty that is left in the numbers for known rates.
    """

    # The tables whose years share their noise, so that two years have no joint standard error.
    smoothed = ("N", "N_total", "realised_growth")

    def __init__(self, matrix: Dynamics | None, likelihood: Likelihood, point: np.ndarray) -> None:
        structure = likelihood.structure
        self.matrix = matrix
        self.times = structure.occasions.times
        tables = [term.data for term in likelihood.terms if isinstance(term, TableTerm)]
        self.process = process = next((data for data in tables if isinstance(data, Process)), None)
        if process is None:
            names = list(structure.table_rows)
            self.values = TableValues(structure, structure.table_rows["f"], names, {}, Backend())
        else:
            self.values = TableTerm(structure, process).bind(Backend()).values
        self.at_estimates = self.values(point[None])
        # For each year, the principal axes of the stages' covariance given the counts.
        self.axes = np.zeros((0, 0, 0))
        if process is not None:
            with np.errstate(all="ignore"):
                covariance = process.smoothed(self.at_estimates, 1)[1][0]
            self.axes = np.linalg.eigh(np.nan_to_num(covariance))[1]
        self.n_noise = self.axes.shape[2]
        self.growth = None
        if process is not None and matrix is not None:
            self.growth = RealisedGrowth(process, matrix, self.values)

    def labels(self) -> dict[str, pd.DataFrame]:
        """Return the columns that label each table's rows."""
        times = pd.DataFrame({"time": self.times})
        labels = {}
        if self.process is not None:
            labels = {"N": times, "N_total": times}
            if self.matrix is not None and self.n_noise > 1:
                labels["N"] = cross(self.matrix.classes.table(), times)
        if self.matrix is not None:
            rates = self.matrix.rates(self.at_estimates)
            stages = self.matrix.classes.table()
            by_rate = self.matrix.rate_labels(list(rates))
            labels |= {"growth_rate": cross(), "stable_stage": stages}
            labels |= {"sensitivity": by_rate, "elasticity": by_rate}
        if self.growth is not None:
            labels["realised_growth"] = times[:-1]
        return labels

    def further_tables(self, fit: Fit, estimates: Mapping[str, pd.DataFrame]) -> dict[str, Any]:
        """Return the contributions to the variance of the realised growth."""
        if self.growth is None or not self.growth.has_contributions:
            return {}
        needed = (estimates[name]["status"] for name in ("realised_growth", "sensitivity"))
        is_confounded = any((status == "confounded").any() for status in needed)
        return {"growth_contribution": self.growth.contributions(fit, is_confounded)}

    def quantities(self, points: np.ndarray, noise: np.ndarray) -> dict[str, Quantity]:
        """Return every table at each point, with ``(point, stage)`` standard normal noise."""
        values = self.values(points)
        tables = self._asymptotic(values, len(points)) if self.matrix else {}
        if self.process is None:
            return tables
        means, covariances = self.process.smoothed(values, len(points))
        if self.growth is not None:
            tables["realised_growth"] = self.growth.quantity(means, points, noise[:, 0])
        errors, noisy = np.zeros(means.shape), noise.any(axis=1)
        if noisy.any():
            # The symmetric root of each point's own covariance, which is continuous in the point.
            variances, axes = np.linalg.eigh(np.nan_to_num(covariances[noisy]))
            roots = axes * np.sqrt(np.maximum(variances, 0))[..., None, :] @ axes.mT
            errors[noisy] = np.vecdot(roots @ self.axes, noise[noisy, None, None])
        return self._number_tables(means + errors) | tables

    def realised(self, points: np.ndarray, rng: np.random.Generator) -> dict[str, Quantity]:
        """Return a simulated sample's true numbers or, for real data, a draw of them."""
        true_numbers = None if self.process is None else self.process.counts.numbers
        if true_numbers is None:
            return self.quantities(points, rng.standard_normal((len(points), self.n_noise)))
        numbers = np.tile(true_numbers[:, 0].T, (len(points), 1, 1))
        tables = self._number_tables(numbers)
        if self.growth is not None:
            tables["realised_growth"] = self.growth.quantity(numbers, points, np.zeros(len(points)))
        return tables

    def _number_tables(self, numbers: np.ndarray) -> dict[str, Quantity]:
        """Return ``N`` and ``N_total`` from ``(point, year, stage)`` numbers."""
        total = numbers.sum(axis=2)
        by_stage = numbers.mT.reshape(len(numbers), -1) if self.n_noise > 1 else total
        assert self.process is not None
        # Chicks prove a number of adults, which bounds the total, and the adults' class if alone.
        least, adults = self.process.counts.least_adults[0, :, 0], self.process.growth.adults
        is_bound = [self.n_noise == 1 or [*adults] == [k] for k in range(self.n_noise)]
        return {
            "N": Actual(by_stage, 0.0, least=np.outer(is_bound, least).ravel()),
            "N_total": Actual(total, 0.0, least=least),
        }

    def _asymptotic(self, values: Values, n: int) -> dict[str, Quantity]:
        """Return the matrix's tables at the mean rates, without immigration or management."""
        assert self.matrix is not None
        tape, n_intervals = list[Node](), len(self.times) - 1
        rates = {
            key: Traced(np, on_host(cell, n_intervals, n).mean(axis=0), Node(tape))
            for key, cell in self.matrix.rates(values).items()
        }
        flows = self.matrix.matrix_flows(rates)
        cells, matrix = flows.matrix, np.zeros((n, flows.n_stages, flows.n_stages))
        for (source, target), cell in cells.items():
            matrix[:, target, source] = np.nan_to_num(value_of(cell))
        (growth, stable), (_, reproductive_value) = _dominant(matrix), _dominant(matrix.mT)
        weighted: Any = sum(
            cell * Traced(np, reproductive_value[:, j] * stable[:, i])
            for (i, j), cell in cells.items()
        )
        weighted.backward(1 / np.vecdot(reproductive_value, stable))
        slopes = np.column_stack([rate.gradient for rate in rates.values()])
        sizes = np.column_stack([rate.value for rate in rates.values()])
        return {
            "growth_rate": Quantity(growth[:, None], 0.0),
            "stable_stage": Quantity(stable, 0.0, 1.0),
            "sensitivity": Quantity(slopes),
            "elasticity": Quantity(slopes * sizes / growth[:, None]),
        }


def _dominant(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each matrix's dominant eigenvalue, and its eigenvector scaled to sum to 1."""
    values, vectors = np.linalg.eig(matrix)
    largest, each = values.real.argmax(axis=1), np.arange(len(matrix))
    vector = vectors[each, :, largest].real
    return values[each, largest].real, vector / vector.sum(axis=1, keepdims=True)
