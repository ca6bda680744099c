"""From the integrated model's parameters to its flows."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import optimize

from ecocapture.hmm.autodiff import Traced
from ecocapture.hmm.operations import at_interval_start
from ecocapture.likelihood.extension import data
from ecocapture.model.declaration import Values
from ecocapture.population.field_table import FieldTable, over_time
from ecocapture.population.flows import Flows
from ecocapture.population.life_cycle import LifeCycle
from ecocapture.population.sources import by_stage

Rates = Mapping[tuple[str, int], Any]


@dataclass(frozen=True)
class Dynamics:
    """``added`` and ``sighted`` are ``(stage, interval)``; the latter are divided by ``p``."""

    cycle: LifeCycle
    female_share: float
    nest_days: float | None
    immigrant_stage: int
    added: np.ndarray
    sighted: np.ndarray

    def rates(self, values: Values) -> dict[tuple[str, int], Traced]:
        """Each by interval. With nests, ``f`` here is the young for each attempt."""
        found = {("phi", s): phi for s, phi in by_stage(values["phi"], self.cycle.stages).items()}
        for stage, f in values["f"].items():
            success = values["S"] ** self.nest_days if self.nest_days else 1
            found["f", stage] = at_interval_start(f * success)
        return found

    def build(self, rates: Rates) -> Flows:
        phi = {stage: cell for (name, stage), cell in rates.items() if name == "phi"}
        f = {
            stage: cell * self.female_share for (name, stage), cell in rates.items() if name == "f"
        }
        return self.cycle._flows(phi, f)

    def __call__(self, values: Values) -> Flows:
        arrivals, known = {}, {}
        if "immigration" in values:
            arrivals[self.immigrant_stage - 1] = values["immigration"]
        for k, stage in enumerate(self.cycle.stages):
            if self.added[k].any():
                known[k] = data(over_time(self.added[k]))
            if self.sighted[k].any():
                p = values["count_p"] if "count_p" in values else values["p"]
                chance = at_interval_start(by_stage(p, self.cycle.stages)[stage])
                known[k] = 1 / chance * data(over_time(self.sighted[k])) + known.get(k, 0)
        return replace(self.build(self.rates(values)), arrivals=arrivals, known=known)

    def steady_starts(self, f: float | None) -> tuple[float, float]:
        """A ``phi`` and an ``f`` that hold the numbers level, so that no first path explodes."""

        def excess(phi: float, f: float) -> float:
            rates = {("phi", stage): phi for stage in self.cycle.stages}
            rates |= {("f", stage): f for stage in self.cycle.breeders}
            matrix = np.zeros((self.cycle.n_stages,) * 2)
            for pair, cell in self.build(rates).matrix.items():
                matrix[pair] = cell
            return abs(np.abs(np.linalg.eigvals(matrix)).max() - 1)

        if f is None:
            found = optimize.minimize_scalar(lambda x: excess(0.7, np.exp(x)), bounds=(-5, 10))
            return 0.7, float(np.exp(found.x))
        return float(optimize.minimize_scalar(excess, bounds=(0.02, 0.98), args=(f,)).x), f


def by_interval(table: Any, name: str, years: np.ndarray, stages: list[int]) -> np.ndarray:
    """``(stage, interval)`` totals of a table with ``time``, ``stage`` and ``count``."""
    totals = np.zeros((len(stages), len(years) - 1))
    if table is not None:
        rows = FieldTable(table, name)
        where = rows.position("stage", stages), rows.position("time", years[:-1])
        np.add.at(totals, where, rows.freq * rows.numbers("count"))
    return totals
