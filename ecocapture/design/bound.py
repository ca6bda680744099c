"""Compute a parameter's real values from its coordinates, on one block of rows."""

import operator
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np

from ecocapture.design.effect_part import EffectPart
from ecocapture.design.hidden_totals import HIDDEN, POWERS, TotalsPart
from ecocapture.design.kinds import Multinomial, Probability
from ecocapture.design.links import Link
from ecocapture.design.predictor import Part, squeeze
from ecocapture.hmm.autodiff import Traced, where
from ecocapture.hmm.backend import Array, Backend
from ecocapture.hmm.operations import join_columns, linear, split_columns, sum_over_time

# A term of a predictor that one unit of a coordinate moves this far needs care with rounding.
_HUGE_TERM = 100.0
# The exponential of a larger predictor would overflow.
_LARGEST_PREDICTOR = 700.0


@dataclass(frozen=True)
class BoundCell:
    """The predictor, fixed values and masks of one cell of a parameter, on one block.

    Each array is ``(time, 1, row)``, or None if applying it would change nothing.

    Attributes
    ----------
    parts
        The linear predictor of the fixed effects; empty if the cell has none.
    fixed, free
        The fixed values (0 where free), and 1 where the value is not fixed.
    active
        0 on a reference entry, whose predictor is 0.
    needed
        Where the value matters.
    effects
        The random effects that are added to the predictor.
    """

    parts: list[Part]
    fixed: Array | None
    free: Array | None
    active: Array | None
    needed: Array
    effects: Sequence[EffectPart] = ()

    @property
    def has_predictor(self) -> bool:
        return bool(self.parts or self.effects)

    @property
    def estimated(self) -> np.ndarray:
        """The mask of the entries whose predictor matters. The arrays must be NumPy's."""
        masks = [mask > 0 for mask in (self.free, self.active) if mask is not None]
        return reduce(np.logical_and, masks, self.needed)

    @classmethod
    def build(
        cls,
        parts: list[Part],
        effects: Sequence[EffectPart],
        fixed: np.ndarray,
        reference: np.ndarray,
        needed: np.ndarray,
    ) -> "BoundCell":
        """Return a cell from ``(time, row)`` arrays. ``fixed`` is NaN where the value is free."""
        free = np.isnan(fixed)

        def shaped(array: np.ndarray) -> np.ndarray:
            return squeeze(array)[:, None].astype(float)

        return cls(
            parts,
            None if free.all() else shaped(np.nan_to_num(fixed)),
            None if free.all() else shaped(free),
            shaped(~reference) if reference.any() else None,
            squeeze(needed)[:, None],
            effects,
        )


@dataclass(frozen=True)
class BoundParameter:
    """A parameter's predictors and values on one block, as functions of its coordinates.

    Attributes
    ----------
    combine
        Makes the predictor from the values of its slots; see `Form.combine`.
    intervals
        The intervals' lengths, as ``(interval, 1, 1)``, or None if they change nothing.
    ones
        Ones for all the block's times, as ``(time, 1, 1)``.
    n_random
        How many of the coordinates, at the front, belong to random terms.
    totals, n_own
        The part of any hidden totals, and the number of the parameter's own coordinates. Any
        beyond those are the totals'. Without them, the totals are at their reference.
    may_overflow
        Whether a covariate is so far out that its predictor could overflow the inverse link.
    """

    kind: Probability
    link: Link
    combine: Callable[[dict[str, Traced]], Traced]
    cells: list[BoundCell]
    intervals: Array | None
    ones: Array
    n_random: int = 0
    totals: TotalsPart | None = None
    n_own: int = 0
    may_overflow: bool = False

    def rebased(self, matrix: np.ndarray) -> "BoundParameter":
        """Return a copy that takes coordinates, where ``coefficients = matrix @ coordinates``."""
        cells, may_overflow = [], False
        for cell in self.cells:
            parts = []
            for part in cell.parts if matrix.shape[1] else ():
                if part.loading is not None:
                    n_columns, *shape = part.loading.shape
                    loading = matrix.T @ part.loading.reshape(n_columns, -1)
                    part = Part(loading.reshape(-1, *shape), part.features, part.slot)
                if part.largest_term > _HUGE_TERM:
                    part, may_overflow = part.orthogonalised(), True
                parts.append(part)
            cells.append(replace(cell, parts=parts))
        return replace(
            self, cells=cells, n_own=self.n_random + matrix.shape[1], may_overflow=may_overflow
        )

    def on(self, backend: Backend) -> "BoundParameter":
        """Return a copy whose arrays are on the backend's device."""

        def send(array: np.ndarray | None) -> Array:
            return None if array is None else backend.asarray(array)

        cells = [
            BoundCell(
                [Part(send(part.loading), send(part.features), part.slot) for part in cell.parts],
                send(cell.fixed),
                send(cell.free),
                send(cell.active),
                send(cell.needed),
                [effect.on(backend) for effect in cell.effects],
            )
            for cell in self.cells
        ]
        totals, intervals = self.totals and self.totals.on(backend), send(self.intervals)
        return replace(self, cells=cells, intervals=intervals, ones=send(self.ones), totals=totals)

    def coordinates(self, inputs: Mapping[str, Traced], name: str) -> Traced:
        """Return the coordinates that the parameter ``name`` takes, given each design's own."""
        return inputs[name] if self.totals is None else join_columns(inputs[name], inputs[HIDDEN])

    def slots(self, coordinates: Traced) -> list[dict[str, Traced]]:
        """Return, for each cell, the value of each linear predictor and variable in its form."""
        by_cell: list[dict[str, Traced]] = []
        changes: Mapping[str, Traced] = {}
        if coordinates.value.shape[1] > self.n_own:
            coordinates, of_totals = split_columns(coordinates, self.n_own)
            changes = self.totals.changes(of_totals) if self.totals else {}
        random = coordinates
        if self.n_random:
            random, coordinates = split_columns(coordinates, self.n_random)
        for cell in self.cells:
            slots: dict[str, Traced] = {}
            by_cell.append(slots)
            if cell.effects:
                slots[""] = reduce(operator.add, (effect(random) for effect in cell.effects))
            for part in cell.parts:
                if part.loading is None:
                    term = Traced(coordinates.xp, part.features)
                else:
                    term = linear(coordinates, part.loading, part.features)
                slot = part.slot
                if slot in POWERS:
                    slot, term = "", term * changes.get(slot, 0.0)
                slots[slot] = slots[slot] + term if slot in slots else term
        return by_cell

    def predictors(self, coordinates: Traced) -> list[Traced]:
        """Return each cell's value on the link scale, in the shapes of `values`."""
        xp, predictors = coordinates.xp, []
        for cell, slots in zip(self.cells, self.slots(coordinates), strict=True):
            eta = self.combine(slots) if slots else Traced(xp, 0 * self.ones[:1, ...])
            predictors.append(eta if cell.active is None else eta * Traced(xp, cell.active))
        return predictors

    def values(self, coordinates: Traced) -> list[Traced]:
        """Return each cell's real value, which for a survival rate is per unit time.

        ``coordinates`` is ``(batch, coordinate)``, and each result is ``(time, batch, row)``.
        """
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
        xp, shifted = predictors[0].xp, list(predictors)
        for members in self.kind.sets if isinstance(self.kind, Multinomial) else ():
            free = ((predictors[k].value, self.cells[k].free) for k in members)
            largest = reduce(xp.maximum, (v if f is None else v * f for v, f in free))
            if "time" in self.kind.shared_axes:
                largest = xp.max(largest, axis=0, keepdims=True)
            for k in members:
                shifted[k] = predictors[k] - Traced(xp, largest)
        return [
            where(xp.abs(eta.value) < _LARGEST_PREDICTOR, eta, Traced(xp, limit))
            for eta in shifted
            for limit in [xp.sign(eta.value) * _LARGEST_PREDICTOR]
        ]

    def per_interval(self, values: list[Traced]) -> list[Traced]:
        """Convert rates per unit time to rates per interval, by raising them to its length."""
        if self.intervals is None:
            return values
        return [value ** Traced(value.xp, self.intervals) for value in values]

    def _normalise(self, odds: list[Traced], members: list[int]) -> None:
        """Turn the odds of one set of cells into probabilities, in place (multinomial logit).

        The free cells share what the fixed values leave, in proportion to their odds.
        """
        xp = odds[0].xp

        def sum_over_set(terms: list[Traced]) -> Traced:
            total = sum(terms[1:], terms[0])
            over_time = "time" in self.kind.shared_axes
            return sum_over_time(total * Traced(xp, self.ones)) if over_time else total

        total = sum_over_set([odds[k] for k in members])
        fixed = [self.cells[k].fixed for k in members if self.cells[k].fixed is not None]
        left: Traced | float = 1.0
        if fixed:
            taken = sum_over_set([Traced(xp, value) for value in fixed]).value
            left = Traced(xp, xp.where(taken < 1, 1 - taken, 0.0))
            total = total + Traced(xp, xp.astype(total.value == 0, xp.float64))
        share = left / total
        for k in members:
            odds[k] = odds[k] * share
