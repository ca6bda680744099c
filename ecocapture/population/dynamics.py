"""How an integrated model's vital rates move its population from one year to the next."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize

from ecocapture.hmm.autodiff import Traced
from ecocapture.hmm.operations import at_interval_start
from ecocapture.likelihood.histories.simulation import round_at_random
from ecocapture.likelihood.tables.data import by_time, on_host
from ecocapture.model.declaration import Values
from ecocapture.population.classes import Classes, Label
from ecocapture.population.fecundity import Fecundity
from ecocapture.population.field_table import FieldTable
from ecocapture.population.flows import Flows
from ecocapture.population.life_cycle import LifeCycle, flows_of, two_sex_flows
from ecocapture.population.process import Process

# A rate's name and stage, and then its sex if it has one.
RateKey = tuple[Any, ...]
Rates = Mapping[RateKey, Any]


@dataclass(frozen=True)
class Dynamics:
    """A stage matrix, with immigrants, releases and harvest. It is a `Growth`.

    Attributes
    ----------
    added, sighted
        ``(class, interval)`` animals that join. Those sighted are divided by the chance of that.
    """

    cycle: LifeCycle
    classes: Classes
    female_share: float
    fecundity: Fecundity
    immigrant_stage: int
    added: np.ndarray
    sighted: np.ndarray

    @property
    def n_stages(self) -> int:
        """The number of classes: the stages, times the sexes if there are two."""
        return len(self.classes.labels)

    @property
    def young(self) -> Sequence[int]:
        """The classes that the table ``classified`` counts as young, numbered from 0."""
        return self.classes.in_stages([1])

    @property
    def adults(self) -> Sequence[int]:
        """The classes of breeding age, numbered from 0."""
        return self.classes.in_stages(self.cycle.breeders)

    def arrays(self) -> dict[str, np.ndarray]:
        tables = {"added": self.added, "sighted": self.sighted}
        each = ((name, k, x) for name, table in tables.items() for k, x in enumerate(table))
        return {f"{name} {k}": by_time(series) for name, k, series in each if series.any()}

    def rates(self, values: Values) -> dict[RateKey, Traced]:
        """Return ``phi`` and ``f`` by stage and interval. With nests, ``f`` is for each attempt."""
        rates = self._keyed(by_class(values["phi"], self.classes.labels))
        young = self.fecundity.young_per_attempt(values)
        return rates | {("f", s): at_interval_start(f) for s, f in young.items()}

    def rate_labels(self, keys: Sequence[RateKey]) -> pd.DataFrame:
        """Return the columns that label these rates. With two sexes, ``f`` is the females'."""
        columns = ["rate", *self.classes.axes]
        rows = [(*key, *self.classes.sexes)[: len(columns)] for key in keys]
        return pd.DataFrame(rows, columns=columns)

    def _keyed(self, phi: Mapping[Label, Any]) -> dict[RateKey, Any]:
        return {("phi", *self.classes.describe(k).values()): phi[k] for k in self.classes.labels}

    def matrix_flows(self, rates: Rates) -> Flows:
        """Return the flows of the stage matrix alone."""
        f = {key[1]: cell for key, cell in rates.items() if key[0] == "f"}
        daughters = {stage: cell * self.female_share for stage, cell in f.items()}
        stages, sexes = self.cycle.stages, self.classes.sexes
        if not sexes:
            return flows_of(self.cycle, {s: rates["phi", s] for s in stages}, daughters)
        phi = [{stage: rates["phi", stage, sex] for stage in stages} for sex in sexes]
        sons = {stage: cell * (1 - self.female_share) for stage, cell in f.items()}
        return two_sex_flows(self.cycle, phi, [daughters, sons])

    def flows(self, values: Values) -> Flows:
        arrivals, known = {}, {}
        if "immigration" in values:
            joined = self.classes.in_stages([self.immigrant_stage])
            arrivals = dict.fromkeys(joined, values["immigration"] / len(joined))
        for k, label in enumerate(self.classes.labels):
            if f"added {k}" in values:
                known[k] = values[f"added {k}"]
            if f"sighted {k}" in values:
                p = values["count_p"] if "count_p" in values else values["p"]
                chance = at_interval_start(by_class(p, [label])[label])
                known[k] = values[f"sighted {k}"] / chance + known.get(k, 0)
        flows = self.matrix_flows(self.rates(values))
        return replace(flows, arrivals=arrivals, known=known, process_sd=values.get("process_sd"))

    def paths(self, process: Process, values: Values, n: int, rng: Any) -> np.ndarray:
        """Return ``(stage, sample, year)`` whole numbers, by exact Poisson and binomial draws."""
        n_steps = process.counts.n_years - 1
        path = [round_at_random(np.maximum(process.draw_start(values, n, rng), 0), rng)]
        flows = self.flows(values).map(partial(on_host, n_times=n_steps, n_points=n))
        for t in range(n_steps):
            path.append(flows.map(partial(np.take, indices=t, axis=0)).draw(path[-1], rng))
        return np.stack(path, axis=2)

    def steady_starts(self, f: float | None) -> tuple[float, float]:
        """Return a ``phi`` and an ``f`` that hold the numbers level, as starting values."""

        def excess(phi: float, f: float) -> float:
            rates = self._keyed(dict.fromkeys(self.classes.labels, phi))
            rates |= {("f", stage): f for stage in self.cycle.breeders}
            matrix = np.zeros((self.n_stages,) * 2)
            for pair, cell in self.matrix_flows(rates).matrix.items():
                matrix[pair] = cell
            return abs(np.abs(np.linalg.eigvals(matrix)).max() - 1)

        if f is None:
            best = optimize.minimize_scalar(lambda x: excess(0.7, np.exp(x)), bounds=(-5, 10))
            return 0.7, float(np.exp(best.x))
        return float(optimize.minimize_scalar(excess, bounds=(0.02, 0.98), args=(f,)).x), f


def by_class(value: Any, labels: Sequence[Label]) -> Mapping[Label, Traced]:
    """Return a rate by class, where a capture model may have one for all."""
    return value if isinstance(value, Mapping) else dict.fromkeys(labels, value)


def by_interval(table: Any, name: str, years: np.ndarray, classes: Classes) -> np.ndarray:
    """Return the ``(class, interval)`` totals of a table with ``time``, a class and ``count``."""
    totals = np.zeros((len(classes.labels), len(years) - 1))
    if table is not None:
        rows = FieldTable(table, name)
        where = classes.positions(rows), rows.position("time", years[:-1])
        np.add.at(totals, where, rows.freq * rows.numbers("count"))
    return totals
