"""New tables like an integrated model's, from exact Poisson and binomial draws."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ecocapture.hmm.backend import Backend
from ecocapture.likelihood.extension import BoundExtension
from ecocapture.likelihood.histories.simulation import HistorySimulator, round_at_random
from ecocapture.model.history_design import HistoryDesign
from ecocapture.model.unique_histories import UniqueHistories
from ecocapture.population.assembly import Assembly
from ecocapture.population.field_table import FieldTable
from ecocapture.population.flows import on_host
from ecocapture.population.nest_survival import Nests
from ecocapture.replicates.scenario import as_x


def simulate_tables(
    assembly: Assembly, structure: HistoryDesign, rows: UniqueHistories, point: np.ndarray, rng: Any
) -> tuple[dict[str, Any], np.ndarray | None]:
    """The tables, and the true ``(stage, year)`` numbers if there are counts."""
    values = BoundExtension(structure, assembly.extension, Backend()).values(point[None])
    found, years, numbers = dict(assembly.tables), assembly.years, None

    def yearly(cell: Any, n: int = len(years)) -> np.ndarray:
        return on_host(cell, n, 1)[:, 0]

    if assembly.histories is not None:
        found["X"] = as_x(HistorySimulator.like(structure, rows, point).draw(rng)[0], structure)
    if "productivity" in found:
        table = FieldTable(found["productivity"], "productivity")
        where = table.position("stage", list(values["f"])), table.position("time", years)
        mean = np.array([yearly(f) for f in values["f"].values()])[where]
        each = table.repeated("broods")
        young = rng.poisson((mean * table.numbers("broods", default=1))[each])
        broods = table.frame.iloc[each].drop(columns="freq", errors="ignore").assign(young=young)
        found["productivity"] = broods.reset_index(drop=True) if "freq" in table else broods
    if "nests" in found:
        nests = Nests.read(found["nests"])
        daily = yearly(values["S"])[nests.table.position("time", years)]
        found["nests"] = _daily_visits(nests, daily, int(assembly.dynamics.nest_days or 0), rng)
    if (process := assembly.process) is not None:
        flows = process.flows(values)
        means, variances = process.start(values, flows)
        first = rng.normal([yearly(x)[0] for x in means], [yearly(x)[0] ** 0.5 for x in variances])
        path = [round_at_random(np.maximum(first, 0)[:, None], rng)]
        by_year = flows.map(partial(yearly, n=len(years) - 1))
        for t in range(len(years) - 1):
            path.append(by_year.map(partial(np.take, indices=t)).draw(path[-1], rng))
        errors, numbers = {k: yearly(v) for k, v in process.errors(values).items()}, np.hstack(path)
        drawn = process.counts.draw(numbers, errors, rng)
        for name, column, series in zip(
            ("counts", "classified"), ("count", "young"), drawn, strict=True
        ):
            if name in found:
                table = FieldTable(found[name], name)
                new = pd.Series(series[table.position("time", years)], table.frame.index)
                found[name] = table.frame.assign(**{column: new.where(table.frame[column].notna())})
    return found, numbers


def _daily_visits(nests: Nests, daily: np.ndarray, n_days: int, rng: Any) -> pd.DataFrame:
    """The table does not say when a nest would have been visited, so each is followed daily."""
    each = nests.table.repeated("nests")
    lived = np.minimum(rng.geometric(np.maximum(1 - daily[each], 1e-12)) - 1, n_days)
    table = nests.table.frame.iloc[each].drop(columns="freq", errors="ignore")
    alive, failed = nests.found[each] + lived, 1 * (lived < n_days)
    return table.assign(last_alive=alive, last_checked=alive + failed, failed=failed)
