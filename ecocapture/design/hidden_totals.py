"""``N_total`` in a formula: a population's hidden number, which is part of the point.

Each year's total has a coordinate, which measures it from a reference. A formula is first evaluated
at the reference totals, which stand in the occasions' data. To that it adds the change from there,
which is exact for any column that is a sum of multiples of N, log N and N squared.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from ecocapture.design.effect_part import EffectPart
from ecocapture.design.factors import Factor
from ecocapture.design.formula import Encoded, Formula
from ecocapture.design.grid import Grid
from ecocapture.design.predictor import Part, Window, build_parts, filled
from ecocapture.hmm.autodiff import Traced
from ecocapture.hmm.backend import Array, Backend

# The variable, and the design whose coordinates hold it.
TOTAL, HIDDEN = "N_total", "hidden_totals"
# One unit of a total's coordinate, as a share of its reference. The scale is linear, where the
# Laplace approximation is best, but bends to stay positive below about this second share.
_UNIT, _BEND = 0.2, 0.05
# The slot of each function of the total, and its power; 0 stands for the log.
POWERS = {"times log N": 0, "times N": 1, "times N squared": 2}
# The totals at which a formula's columns are tried, as shares of the mean reference.
_NODES = np.array([0.3, 0.6, 1.0, 1.4, 2.0, 3.0])
# A population that has died out counts as this many, so that its log is finite.
_LEAST_TOTAL = 0.5


def ratio_at(coordinates: Any) -> Any:
    """Return the totals over their references, for an array or a traced one. It is 1 at 0."""
    line = coordinates * _UNIT + (1 - _BEND**2)
    return (line + (line * line + 4 * _BEND**2) ** 0.5) / 2


def log_slope(totals: Traced, ratio: Traced) -> Traced:
    """Return the log of the totals' derivatives in their coordinates."""
    return (totals * ratio * _UNIT / (ratio * ratio + _BEND**2)).apply("log")


@dataclass(frozen=True)
class HiddenTotals:
    """Where a point holds the yearly totals, and the ``reference`` that they are measured from."""

    positions: slice
    reference: np.ndarray

    def totals(self, points: np.ndarray) -> np.ndarray:
        """Return the ``(point, year)`` totals."""
        return self.reference * ratio_at(points[:, self.positions])

    def with_totals(self, points: np.ndarray, totals: np.ndarray) -> np.ndarray:
        """Return a copy of some points that has these ``(point, year)`` totals."""
        points = np.array(points)
        ratio = np.maximum(totals, _LEAST_TOTAL) / self.reference
        points[:, self.positions] = (ratio - _BEND**2 / ratio - 1 + _BEND**2) / _UNIT
        return points


@dataclass(frozen=True)
class TotalsPart:
    """Each entry's total on one block, as a function of the totals' coordinates.

    ``relative`` is the ``(time, 1, row)`` reference, as a share of the mean one.
    """

    year: EffectPart
    relative: Array

    @classmethod
    def on_window(cls, grid: Grid, window: Window) -> "TotalsPart":
        time, reference = grid.variable("time"), grid.occasions.data[TOTAL].to_numpy()
        years = np.append(pd.Index(grid.occasions.times).get_indexer(time.levels), 0)
        year = np.maximum(years[filled(window.cut(time.index))], 0)
        relative = (reference / reference.mean())[year][:, None]
        return cls(EffectPart.of(year, None, len(reference)), relative)

    def on(self, backend: Backend) -> "TotalsPart":
        """Return a copy whose arrays are on the backend's device."""
        return TotalsPart(self.year.on(backend), backend.asarray(self.relative))

    def changes(self, coordinates: Traced) -> Mapping[str, Traced]:
        """Return, by slot, how far each function of the total is from its reference."""
        ratio = ratio_at(self.year(coordinates))
        relative = Traced(ratio.xp, self.relative)
        return {
            slot: (ratio**power - 1) * relative**power if power else ratio.apply("log")
            for slot, power in POWERS.items()
        }


def total_terms(
    formula: Formula, terms: list[list[Encoded]], grid: Grid, mask: np.ndarray
) -> dict[str, list[list[Encoded]]]:
    """Return, for each function of the total that a formula uses, the terms that multiply it."""
    nothing = Encoded(np.zeros((1, 1)), np.zeros((1, 1, 1), int))
    by_slot: dict[str, list[list[Encoded]]] = {slot: [] for slot in POWERS}
    used = set()
    for coded, term in zip(formula.terms, terms, strict=True):
        found = [k for k, (name, _) in enumerate(coded) if TOTAL in formula.factors[name].variables]
        if len(found) > 1:
            _refuse(grid, ":".join(name for name, _ in coded))
        for slot in POWERS:
            by_slot[slot].append([*term, nothing])
        for k in found:
            name, reduced = coded[k]
            for slot, matrix in _multiples(formula.factors[name], reduced, grid, mask).items():
                by_slot[slot][-1] = [*term[:k], replace(term[k], matrix=matrix), *term[k + 1 :]]
                used.add(slot)
    return {slot: by_slot[slot] for slot in POWERS if slot in used}


def total_parts(
    by_slot: Mapping[str, list[list[Encoded]]], window: Window, cell: int
) -> list[Part]:
    """Return one cell's parts for these `total_terms`."""
    each = ((slot, build_parts(terms, window, cell)) for slot, terms in by_slot.items())
    return [replace(part, slot=slot) for slot, parts in each for part in parts]


def _multiples(
    factor: Factor, reduced: bool, grid: Grid, mask: np.ndarray
) -> dict[str, np.ndarray]:
    """Return, by slot, the multiple of that function in a factor's columns, as in `Encoded`."""
    table, usual = grid.combinations(factor.variables, mask)[0], grid.occasions.data[TOTAL].mean()
    if not len(table):
        return {}
    if factor.categorical:
        _refuse(grid, factor.expression)
    tried = (table.assign(**{TOTAL: usual * node}) for node in _NODES)
    try:
        columns = np.array([factor.columns_at(each, factor.origin, reduced) for each in tried])
    except ValueError:
        _refuse(grid, factor.expression)
    functions = np.column_stack(
        [*(_NODES**p if p else np.log(_NODES) for p in POWERS.values()), _NODES**0]
    )
    flat = np.nan_to_num(columns.reshape(len(_NODES), -1), nan=np.inf, posinf=1e100, neginf=-1e100)
    multiples, size = np.linalg.lstsq(functions, flat)[0], np.ptp(flat, axis=0)
    if not (np.abs(functions @ multiples - flat) <= 1e-8 * size + 1e-13 * np.abs(flat)).all():
        _refuse(grid, factor.expression)
    multiples[np.abs(multiples) <= 1e-8 * size] = 0
    matrices = multiples[:-1].reshape(len(POWERS), *columns.shape[1:])
    pairs = zip(POWERS, np.pad(matrices, ((0, 0), (0, 1), (0, 0))), strict=True)
    return {slot: matrix for slot, matrix in pairs if matrix.any()}


def _refuse(grid: Grid, expression: str) -> NoReturn:
    raise ValueError(
        f'{grid.name} has "{expression}", which cannot follow the hidden total. Use {TOTAL}, '
        f"log({TOTAL}) or I({TOTAL}**2): shifted, scaled or crossed with other variables."
    )
