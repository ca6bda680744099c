"""The rates of a future year: a fitted year's, with stated covariates and factors."""

from collections.abc import Mapping
from copy import copy
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ecocapture.design.bound import BoundParameter
from ecocapture.design.grid import tidy
from ecocapture.design.hidden_totals import TOTAL
from ecocapture.design.occasions import Occasions
from ecocapture.design.predictor import Window
from ecocapture.design.random_coordinates import RandomCoordinates
from ecocapture.design.table_grid import TableGrid
from ecocapture.design.variables import Variable
from ecocapture.fitting.fit import Fit
from ecocapture.hmm.autodiff import Traced
from ecocapture.inference.intervals import Quantity
from ecocapture.likelihood.effect_layout import levels_on
from ecocapture.likelihood.tables.bound import TableValues
from ecocapture.likelihood.tables.data import on_host
from ecocapture.model.declaration import Values
from ecocapture.population.dynamics import RateKey
from ecocapture.population.flows import Flows
from ecocapture.population.process import Process
from ecocapture.population.scenario import TREND
from ecocapture.population.trajectory import Trajectory

# The parameters that move a population.
_PROJECTED = (
    "phi", "f", "S", "brood_sd", "brood_zero", "immigration", "process_sd", "growth", "growth_sd"
)  # fmt: skip
# The most numbers in one array over years, runs and the animals that a rate is averaged over.
_MOST_CELLS = 1_000_000


class _StatedGrid(TableGrid):
    """A grid over the fitted years, in all of which some covariates take ``stated`` values."""

    stated: Mapping[str, Any]

    def find(self, name: str) -> Variable:
        fitted = super().find(name)
        if name not in self.stated:
            return fitted
        value = self.stated[name]
        if fitted.categorical:
            return replace(fitted, index=np.full_like(fitted.index, fitted.levels.get_loc(value)))
        return replace(fitted, levels=pd.Index([value]), index=np.zeros_like(fitted.index))


class FutureRates:
    """Evaluates the flows of a fitted population under other conditions.

    Attributes
    ----------
    names
        The parameters that the projection needs.
    fitted_covariates
        ``occasion_data`` and ``Time``, indexed by year.
    variables
        The variables of the years, ``time`` among them, that those parameters' fixed effects use.
    """

    def __init__(self, fit: Fit) -> None:
        trajectory = fit.estimands.derived
        assert isinstance(trajectory, Trajectory)
        assert trajectory.process is not None
        self.fit, self.trajectory, self.dynamics = fit, trajectory, trajectory.matrix
        self.process: Process = trajectory.process
        self.n_intervals = len(trajectory.times) - 1
        self.names = [name for name in trajectory.values.parameters if name in _PROJECTED]
        occasions, designs = fit.structure.occasions, fit.structure.designs
        self.fitted_covariates = yearly_covariates(occasions)
        if fit.structure.hidden is not None:
            self.fitted_covariates = self.fitted_covariates.drop(columns=TOTAL)
        used = {variable for name in self.names for variable in designs[name].fixed_variables}
        self.variables = [name for name in ("time", *self.fitted_covariates) if name in used]

    def _bound(self, name: str, stated: Mapping[str, Any], extended: bool) -> BoundParameter:
        structure = self.fit.structure
        rows = structure.rows_for(name, self.process.rows)
        grid = _StatedGrid(name, structure.kinds[name], structure.occasions, rows)
        grid.stated = stated
        return structure.designs[name].bind(grid, [Window(np.arange(len(rows)))], extended)[0]

    def _using(self, stated: Mapping[str, Any]) -> list[str]:
        designs = self.fit.structure.designs
        return [name for name in self.names if stated.keys() & designs[name].fixed_variables]

    def given(self, stated: Mapping[str, Any]) -> TableValues:
        """Return the function from points to values, if every year had these covariates."""
        values, latent = copy(self.trajectory.values), self.fit.structure.latent
        values.parameters = {k: v for k, v in values.parameters.items() if k not in latent}
        values.parameters |= {
            name: self._bound(name, stated, False) for name in self._using(stated)
        }
        return values

    def vital_rates(self, values: Values) -> dict[RateKey, Traced]:
        """Return the rates that a scenario can multiply, over the fitted intervals."""
        if self.dynamics is None:
            return {(name,): values[name] for name in self.names}
        rates: dict[RateKey, Traced] = {**self.dynamics.rates(values)}
        if "immigration" in values:
            rates["immigration", self.dynamics.immigrant_stage] = values["immigration"]
        return rates

    @property
    def classes(self) -> list[Any]:
        """The labels of the classes of the population."""
        return [1] if self.dynamics is None else self.dynamics.classes.labels

    def flows(self, values: Values, factors: Mapping[RateKey, float]) -> Flows:
        """Return the flows of each fitted interval, without any known additions or removals."""
        rates = self.vital_rates(values)
        for key, factor in factors.items():
            most = 1 if key[0] == "phi" else np.inf
            rates[key] = Traced(np, np.minimum(rates[key].value * factor, most))
        return replace(self.flows_at(values, rates), known={})

    def flows_at(self, values: Values, rates: Mapping[RateKey, Traced]) -> Flows:
        """Return the flows of these values, but with other `vital_rates`."""
        unstaged = {key[0]: rate for key, rate in rates.items() if key[0] not in ("phi", "f")}
        flows = self.process.growth.flows({**values, **unstaged})
        if self.dynamics is None:
            return flows
        matrix = self.dynamics.matrix_flows(rates)
        return replace(flows, moves=matrix.moves, births=matrix.births)

    def by_interval(
        self, points: np.ndarray, stated: Mapping[str, Any], factors: Mapping[RateKey, float]
    ) -> Flows:
        """Return the `flows` at these points, with ``(interval, point)`` arrays as their cells."""
        given, parts = self.given(stated), []
        at_once = max(1, _MOST_CELLS // (self.n_intervals * max(given.n_animals, 1)))
        for part in np.array_split(points, -(-len(points) // at_once)):
            flows = self.flows(given(part), factors)
            parts.append([on_host(cell, self.n_intervals, len(part)) for cell in flows.cells])
        cells = map(np.hstack, zip(*parts, strict=True))
        return flows.map(lambda _: next(cells))

    def are_determined(self, stated: Mapping[str, Any], factors: Mapping[RateKey, float]) -> bool:
        """Return whether the data determine the flows. They may, though not each rate in them."""

        def quantities(points: np.ndarray) -> dict[str, Quantity]:
            flows = self.by_interval(points[:, : len(self.fit.point)], stated, factors)
            means = [*flows.matrix.values(), *flows.moves.values(), *flows.arrivals.values()]
            return {"flows": Quantity(np.vstack(means).T, 0.0)}

        return not (self.fit.tabulate(quantities)["flows"]["status"] == "confounded").any()

    def unseen(self, stated: Mapping[str, Any]) -> list[str]:
        """Return the rates in which the data do not separate these covariates from other terms."""
        names = []
        for name in self._using(stated):
            if n_unseen := len(self.fit.structure.designs[name].basis.aliased):
                parts = (
                    part for cell in self._bound(name, stated, True).cells for part in cell.parts
                )
                loadings = (np.abs(part.loading) for part in parts if part.loading is not None)
                if any(x[-n_unseen:, : self.n_intervals].max() > 1e-7 * x.max() for x in loadings):
                    names.append(name)
        return names

    def year_effects(self) -> list[RandomCoordinates]:
        """Return the random terms in which every level belongs to one year.

        Other levels, such as stages, last into the future, and keep their estimated effects.
        """
        structure, terms = self.fit.structure, []
        for placed in (placed for placed in structure.random if placed.parameter in self.names):
            levels = levels_on(placed, structure.table_grid(placed.parameter, self.process.rows))
            _, year, _ = np.nonzero(levels >= 0)
            n_years = pd.Series(year).groupby(levels[levels >= 0]).nunique()
            if levels.shape[1] > 1 and (n_years == 1).all():
                terms.append(placed)
        return terms


def yearly_covariates(occasions: Occasions) -> pd.DataFrame:
    """Return ``occasion_data`` and ``Time``, indexed by year."""
    table = occasions.data.assign(**{TREND: tidy(occasions.times - occasions.times[0])})
    return table.set_axis(occasions.times)
