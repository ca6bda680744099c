"""From the integrated model's broods and nests to their terms and parameters."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ecocapture.design.kinds import Probability
from ecocapture.design.table_grid import RowVariables, TableRows
from ecocapture.likelihood.tables.data import TableData
from ecocapture.population.broods import Productivity
from ecocapture.population.field_table import FieldTable
from ecocapture.population.integrated_options import IntegratedOptions
from ecocapture.population.life_cycle import LifeCycle
from ecocapture.population.nests import DAILY_START, MARK_NAMES, Fates, NestsByYear

BREEDING_SOURCES = ("productivity", "nests")
_NESTS = RowVariables("the nests of an integrated model", cure="Remove it, or use NestSurvival.")


@dataclass(frozen=True)
class Breeding:
    """The data on breeding, by their description, and the parameters that they add to ``f``.

    Attributes
    ----------
    success, young_per_attempt
        Starting values: the chance that a nest succeeds, and the young that the broods suggest.
    """

    sources: Mapping[str, TableData]
    kinds: Mapping[str, Probability]
    rows: dict[str, TableRows]
    success: float
    young_per_attempt: float | None


def breeding_of(
    ipm: IntegratedOptions,
    tables: Mapping[str, Any],
    read: Mapping[str, FieldTable],
    years: np.ndarray,
    rows: TableRows,
    cycle: LifeCycle,
) -> Breeding:
    """Read the broods and the nests."""
    sources: dict[str, TableData] = {}
    success, young_per_attempt = DAILY_START ** (ipm.nest_days or 0), None
    if "productivity" in read:
        broods = Productivity.read(read["productivity"], rows, years, cycle.breeders)
        sources[f"{broods.size:,.0f} broods"] = broods
        young_per_attempt = (broods.table.freq @ broods.young[0] + 0.5) / max(broods.size, 1)
        young_per_attempt *= success
    if "nests" in tables:
        table = FieldTable(tables["nests"], "nests", MARK_NAMES)
        fates, year = Fates.read(table), table.position("time", years)
        nests = NestsByYear(rows, "nests", table, fates, year, int(ipm.nest_days or 0))
        sources[f"{nests.size:,.0f} nests"] = nests
    kinds = {"S": Probability(over="entries", start=DAILY_START)} if ipm.nest_days else {}
    return Breeding(
        sources, kinds, {"S": TableRows.yearly(_NESTS, len(years))}, success, young_per_attempt
    )


def unused_by_breeding(ipm: IntegratedOptions, tables: Mapping[str, Any]) -> dict[str, str]:
    """Return the arguments that these data leave without a use, each with the reason."""
    return {} if ipm.nest_days else {"S": "without nest_days"}
