"""The tables ``N``, ``B`` and ``N_super``, and those that a model derives from them."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from ecocapture.design.kinds import Probability
from ecocapture.inference.intervals import Quantity
from ecocapture.model.history_design import HistoryDesign
from ecocapture.model.unique_histories import UniqueHistories
from ecocapture.quantities.actual import NEAR_COUNT, actual_count
from ecocapture.quantities.functions import cross
from ecocapture.quantities.known_animals import known_present

# What is tallied: the animals present, those just entered, and those new to their level.
TALLIES = ("N", "B", "arrivals")
PRESENT, ENTERED, ARRIVED = range(len(TALLIES))


@dataclass(frozen=True)
class Counting:
    """How a model counts its animals.

    Attributes
    ----------
    levels
        For each living state, the level under which it is shown. States of one level are added.
    derived
        Further tables. The model's method ``_name`` computes each from any of ``N``, ``B`` and
        ``arrivals``, which map a level to a ``(point, group, occasion)`` array.
    ever_in
        Tables that count the animals which were ever in one of some states, each with its states.
        No animal may enter them twice, or move between their levels.
    """

    levels: Mapping[Any, Any]
    derived: Mapping[str, Probability] = field(default_factory=dict)
    ever_in: Mapping[str, Sequence[Any]] = field(default_factory=dict)


class AbundanceTables:
    """Turns tallies of animals into named tables, with their labels, limits and statuses.

    Tallies are ``(point, group, tally, level, occasion)``. ``axis`` names the column that shows
    the levels, or a column for each part of levels that are tuples; without it they are added.
    """

    def __init__(
        self,
        counting: Counting,
        axis: str | tuple[str, ...] | None,
        structure: HistoryDesign,
        rows: UniqueHistories,
        closed: bool,
    ) -> None:
        self.counting, self.axis, self.closed = counting, axis, closed
        self.structure, self.rows = structure, rows
        self.levels = list(dict.fromkeys(counting.levels.values()))
        self.level_of = {
            structure.declaration.states.index(state): self.levels.index(level)
            for state, level in counting.levels.items()
        }
        n_groups, self.n_occasions = len(rows.group_labels), len(structure.occasions)
        self.shape = (n_groups, len(TALLIES), len(self.levels), self.n_occasions)
        self.known = known_present(structure.declaration, rows, self.level_of)

    def _tables(self, tallies: np.ndarray) -> Iterator[tuple[str, np.ndarray, float]]:
        """Yield each table's name, ``(point, group, [level], [occasion])`` values and maximum."""
        present, entered = tallies[:, :, PRESENT], tallies[:, :, ENTERED]
        if not self.axis:
            present, entered = present.sum(axis=2), entered.sum(axis=2)
        if self.closed:
            yield "N", present[..., 0], np.inf
        else:
            yield "N", present, np.inf
            yield "B", entered, np.inf
            yield "N_super", tallies[:, :, ENTERED].sum(axis=(2, 3)), np.inf
        by_level = {
            name: dict(zip(self.levels, np.moveaxis(tallies[:, :, k], 2, 0), strict=True))
            for k, name in enumerate(TALLIES)
        }
        for name, kind in self.counting.derived.items():
            table = self.structure.declaration.hooks(f"_{name}", by_level)
            if isinstance(table, dict):
                table = np.stack(list(table.values()), 2)
            yield name, table, kind.bounds[1]

    def _with_totals(self, tallies: np.ndarray) -> Iterator[tuple[str, np.ndarray, float]]:
        """Yield the tables by group, and then those for all groups together."""
        yield from self._tables(tallies)
        for name, table, highest in self._tables(tallies.sum(axis=1, keepdims=True)):
            if name in ("N", "B") and self.axis:
                table = table.sum(axis=2)
            yield f"{name}_total", table, highest

    def labels(self) -> dict[str, pd.DataFrame]:
        """Return the label columns of each table, with the totals last."""
        if isinstance(self.axis, tuple):
            axes = [pd.DataFrame(self.levels, columns=list(self.axis))]
        else:
            axes = [pd.DataFrame({self.axis: self.levels})]
        if not self.closed:
            axes.append(pd.DataFrame({"time": self.structure.occasions.times}))
        labels = {}
        for name, table, _ in self._with_totals(np.ones((1, *self.shape))):
            groups = [] if name.endswith("_total") else [self.rows.group_labels]
            labels[name] = cross(*groups, *axes[len(axes) + 2 - table.ndim :])
        for name in self.counting.ever_in:
            labels |= {name: labels["N_super"], f"{name}_total": cross()}
        return dict(sorted(labels.items(), key=lambda item: item[0].endswith("_total")))

    def _least(self) -> Iterator[tuple[str, np.ndarray]]:
        """Yield the numbers known to be present or entering, by the rows of their tables."""
        by_group = self.known[:, :-1] if self.axis else self.known[:, -1]
        for suffix, present in {"": by_group, "_total": self.known[:, -1].sum(axis=0)}.items():
            if self.closed:
                yield f"N{suffix}", present[..., 0].ravel()
            else:
                yield f"N{suffix}", present.ravel()
                # Only on the first occasion must everyone present have just entered.
                yield f"B{suffix}", np.where(np.arange(self.n_occasions) == 0, present, 0).ravel()

    def quantities(self, tallies: np.ndarray) -> dict[str, Quantity]:
        """Return each table's values, with the limits that the data put on them."""
        seen = self.rows.group_weight
        floors = {"N_super": seen, "N_super_total": seen.sum()}
        if self.closed:
            floors = {"N": 0.0 if self.axis else seen, "N_total": seen.sum()}
        tables = {
            name: actual_count(table, floors.get(name, 0.0), highest)
            for name, table, highest in self._with_totals(tallies)
        }
        for name, least in self._least():
            later = np.arange(len(least)) % self.n_occasions > 0
            tables[name] = replace(tables[name], least=least, expected=later & name.startswith("B"))
        for name in self.counting.derived:
            tables |= {key: replace(tables[key], expected=True) for key in (name, f"{name}_total")}
        for name, floor in floors.items():
            tables[name] = replace(tables[name], in_design=bool(np.any(floor)))
        # Where nobody can have been missed, the total is so near its floor that it never moves.
        if any(d.kind.detection and d.n_coordinates for d in self.structure.designs.values()):
            for name, floor in floors.items():
                status = np.where(tables[name].values[0] - floor < NEAR_COUNT**2, "boundary", "")
                tables[name] = replace(tables[name], status=status)
        return dict(tables)
