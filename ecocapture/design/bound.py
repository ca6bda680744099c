"""A parameter bound to one block of rows: from coordinates to real values."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np

from ecocapture.design.kinds import Multinomial, Probability
from ecocapture.design.links import Link
from ecocapture.design.predictor import Part, squeeze
from ecocapture.hmm.autodiff import Traced, where
from ecocapture.hmm.backend import Array, Backend
from ecocapture.hmm.operations import linear, sum_over_time

# A term of a predictor that one unit of a coordinate moves this far needs care with rounding.
_HUGE_TERM = 100.0
# The exponential of a larger predictor would overflow.
_LARGEST_PREDICTOR = 700.0


@dataclass(frozen=True)
class BoundCell:
    """One cell's arrays, each ``(time, 1, row)``, or None where it would change nothing.

    Attributes
    ----------
    parts
        The linear predictor; empty if the cell has none.
    fixed, free
        The fixed values (0 where free), and 1 where the value is not fixed.
    active
        0 on a reference entry, whose predictor is 0.
    needed
        Where the value matters.
    """

    parts: list[Part]
    fixed: Array | None
    free: Array | None
    active: Array | None
    needed: Array

    @property
    def estimated(self) -> np.ndarray:
        """Where the predictor matters. On the host only."""
        masks = [mask > 0 for mask in (self.free, self.active) if mask is not None]
        return reduce(np.logical_and, masks, self.needed)

    @classmethod
    def build(
        cls, parts: list[Part], fixed: np.ndarray, reference: np.ndarray, needed: np.ndarray
    ) -> "BoundCell":
        """From ``(time, row)`` arrays."""
        free = np.isnan(fixed)

        def shaped(array: np.ndarray) -> np.ndarray:
            return squeeze(array)[:, None].astype(float)

        return cls(
            parts,
            None if free.all() else shaped(np.nan_to_num(fixed)),
            None if free.all() else shaped(free),
            shaped(~reference) if reference.any() else None,
            squeeze(needed)[:, None],
        )


@dataclass(frozen=True)
class BoundParameter:
    """A parameter's predictors and values on one block, as functions of its coordinates.

    Attributes
    ----------
    intervals
        Their lengths, unless all are 1.
    ones
        An array that spans the block's occasions.
    may_overflow
        Whether a covariate is so far out that its predictor could overflow the inverse link.
    """

    kind: Probability
    link: Link
    combine: Callable[[dict[str, Traced]], Traced]
    cells: list[BoundCell]
    intervals: Array | None
    ones: Array
    may_overflow: bool = False

    def rebased(self, matrix: np.ndarray) -> "BoundParameter":
        """Return the same in coordinates, where ``coefficients = matrix @ coordinates``."""
        cells, may_overflow = [], False
        for cell in self.cells:
            parts = []
            for part in cell.parts if matrix.shape[1] else ():
                if part.loading is not None:
                    part = replace(part, loading=np.tensordot(matrix.T, part.loading, 1))
                if part.largest_term > _HUGE_TERM:
                    part, may_overflow = part.orthogonalised(), True
                parts.append(part)
            cells.append(replace(cell, parts=parts))
        return replace(self, cells=cells, may_overflow=may_overflow)

    def on(self, backend: Backend) -> "BoundParameter":
        """A copy on the device."""

        def send(array: np.ndarray | None) -> Array:
            return None if array is None else backend.asarray(array)

        cells = [
            BoundCell(
                [Part(send(part.loading), send(part.features), part.slot) for part in cell.parts],
                *map(send, (cell.fixed, cell.free, cell.active, cell.needed)),
            )
            for cell in self.cells
        ]
        return replace(self, cells=cells, intervals=send(self.intervals), ones=send(self.ones))

    def slots(self, coordinates: Traced) -> list[dict[str, Traced]]:
        """For each cell, the value of each linear predictor and variable in its form."""
        found: list[dict[str, Traced]] = []
        for cell in self.cells:
            slots: dict[str, Traced] = {}
            found.append(slots)
            for part in cell.parts:
                if part.loading is None:
                    term = Traced(coordinates.xp, part.features)
                else:
                    term = linear(coordinates, part.loading, part.features)
                slots[part.slot] = slots[part.slot] + term if part.slot in slots else term
        return found

    def predictors(self, coordinates: Traced) -> list[Traced]:
        """Each cell's value on the link scale."""
        xp, found = coordinates.xp, []
        for cell, slots in zip(self.cells, self.slots(coordinates), strict=True):
            eta = self.combine(slots) if slots else Traced(xp, 0 * self.ones[:1, ...])
            found.append(eta if cell.active is None else eta * Traced(xp, cell.active))
        return found

    def values(self, coordinates: Traced) -> list[Traced]:
        """Each cell's real value; per unit time for a survival rate."""
        xp, predictors = coordinates.xp, self.predictors(coordinates)
        if self.may_overflow:
            predictors = self._within_range(predictors)
        values = [self.link.inverse(eta) for eta in predictors]
        values = [
            value if cell.free is None else value * Traced(xp, cell.free)
            for value, cell in zip(values, self.cells, strict=True)
        ]
        if isinstance(self.kind, Multinomial):
            for members in self.kind.sets:
                self._normalise(values, members)
        return [
            value if cell.fixed is None else value + Traced(xp, cell.fixed)
            for value, cell in zip(values, self.cells, strict=True)
        ]

    def _within_range(self, predictors: list[Traced]) -> list[Traced]:
        """Return predictors that give the same values, to rounding, and cannot overflow."""
        xp, found = predictors[0].xp, list(predictors)
        for members in self.kind.sets if isinstance(self.kind, Multinomial) else ():
            free = ((predictors[k].value, self.cells[k].free) for k in members)
            top = reduce(xp.maximum, (v if f is None else v * f for v, f in free))
            if "time" in self.kind.shared_axes:
                top = xp.max(top, axis=0, keepdims=True)
            for k in members:
                found[k] = predictors[k] - Traced(xp, top)
        return [
            where(xp.abs(eta.value) < _LARGEST_PREDICTOR, eta, Traced(xp, limit))
            for eta in found
            for limit in [xp.sign(eta.value) * _LARGEST_PREDICTOR]
        ]

    def per_interval(self, values: list[Traced]) -> list[Traced]:
        if self.intervals is None:
            return values
        return [value ** Traced(value.xp, self.intervals) for value in values]

    def _normalise(self, odds: list[Traced], members: list[int]) -> None:
        """Share what the fixed values leave among the free cells, in proportion to their odds."""
        xp = odds[0].xp
        over_time: Callable[[Traced], Traced] = (
            (lambda x: sum_over_time(x * Traced(xp, self.ones)))
            if "time" in self.kind.shared_axes
            else (lambda x: x)
        )
        total = over_time(sum((odds[k] for k in members[1:]), odds[members[0]]))
        fixed = [
            Traced(xp, self.cells[k].fixed) for k in members if self.cells[k].fixed is not None
        ]
        left: Traced | float = 1.0
        if fixed:
            taken = over_time(sum(fixed[1:], fixed[0])).value
            left = Traced(xp, xp.where(taken < 1, 1 - taken, 0.0))
            total = total + Traced(xp, xp.astype(total.value == 0, xp.float64))
        share = left / total
        for k in members:
            odds[k] = odds[k] * share
