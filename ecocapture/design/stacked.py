"""Compute all the cells of a parameter at once, as one stack."""

from dataclasses import dataclass

import numpy as np

from ecocapture.design.bound import BoundParameter
from ecocapture.design.kinds import Multinomial
from ecocapture.design.predictor import Part
from ecocapture.hmm.autodiff import Traced
from ecocapture.hmm.backend import Array, Backend
from ecocapture.hmm.operations import linear
from ecocapture.hmm.stacks import Gather, concatenate, reshaped, sum_in_sets

# Fewer cells than this are as quick one by one.
_FEWEST_CELLS = 3


@dataclass(frozen=True)
class _StackedPart:
    """A `Part` of every cell. The loading is ``(coordinate, occasion, cell, feature)``."""

    loading: Array
    features: Array | None

    def __call__(self, coordinates: Traced) -> Traced:
        """Return the ``(occasion, batch, cell, row)`` predictor."""
        xp, (n_coordinates, n_times, n_cells, n_features) = coordinates.xp, self.loading.shape
        flat = xp.reshape(self.loading, (n_coordinates, n_times, n_cells * n_features))
        slopes = reshaped(linear(coordinates, flat, None), (n_times, -1, n_cells, n_features))
        if self.features is None:
            return slopes
        features, shape = self.features[:, None, :, :], slopes.value.shape

        def pullback(g: Array) -> Array:
            g = g @ xp.matrix_transpose(features)
            return g if g.shape == shape else xp.sum(g, axis=0, keepdims=True)

        return slopes.derive(slopes.value @ features, (slopes, pullback))


class StackedParameter:
    """A `BoundParameter` on the host, rearranged to give its values per interval as one stack."""

    def __init__(self, bound: BoundParameter, backend: Backend) -> None:
        def constant(array: np.ndarray | None) -> Traced | None:
            return None if array is None else Traced(backend.xp, backend.asarray(array))

        self._inverse, self._parts = bound.link.inverse, []
        for k, part in enumerate(_example_parts(bound)):
            blank = np.zeros_like(part.loading[:, :1])
            loadings = (cell.parts[k].loading if cell.parts else blank for cell in bound.cells)
            loading = backend.asarray(np.stack(np.broadcast_arrays(*loadings), axis=2))
            features = None if part.features is None else backend.asarray(part.features)
            self._parts.append(_StackedPart(loading, features))
        fixed = _stack([cell.fixed for cell in bound.cells], 0.0)
        self._fixed = constant(fixed)
        self._free = constant(_stack([cell.free for cell in bound.cells], 1.0))
        # A cell without parts has no loading, so it needs no mask to make its predictor 0.
        self._active = constant(_stack([c.active if c.parts else None for c in bound.cells], 1.0))
        self._intervals = constant(None if bound.intervals is None else bound.intervals[..., None])
        kind = bound.kind
        self._sets = _Sets(kind, fixed, backend) if isinstance(kind, Multinomial) else None

    @staticmethod
    def suits(bound: BoundParameter) -> bool:
        """Return whether a parameter has many cells, all linear in the same features."""
        example = _example_parts(bound)
        if (
            len(bound.cells) < _FEWEST_CELLS
            or bound.may_overflow
            or bound.n_random
            or "time" in bound.kind.shared_axes
        ):
            return False
        # Only curves and the hidden totals have slots with names.
        if not example or any(part.slot or part.loading is None for part in example):
            return False
        return all(
            len(cell.parts) == len(example) and all(map(_same_features, cell.parts, example))
            for cell in bound.cells
            if cell.parts
        )

    def values(self, coordinates: Traced) -> Traced:
        """Return the ``(time, batch, cell, row)`` values, from ``(batch, coordinate)`` points."""
        first, *others = (part(coordinates) for part in self._parts)
        eta = sum(others, first)
        values = self._inverse(eta if self._active is None else eta * self._active)
        if self._free is not None:
            values = values * self._free
        if self._sets is not None:
            values = self._sets.normalised(values)
        if self._fixed is not None:
            values = values + self._fixed
        return values if self._intervals is None else values**self._intervals


class _Sets:
    """The sets of a multinomial's cells. The free ones share what the ``fixed`` values leave."""

    def __init__(self, kind: Multinomial, fixed: np.ndarray | None, backend: Backend) -> None:
        n_cells, self._size = len(kind.cells), max(map(len, kind.sets))
        # Short sets are padded with a further cell, which holds zero.
        members = np.full((len(kind.sets), self._size), n_cells)
        owner = np.zeros(n_cells, int)
        for number, cells in enumerate(kind.sets):
            members[number, : len(cells)], owner[cells] = cells, number
        is_padding = members == n_cells
        members[is_padding] += np.arange(is_padding.sum())
        padding = np.zeros((1, 1, is_padding.sum(), 1))
        self._padding = [Traced(backend.xp, backend.asarray(padding))] if padding.size else []
        self._by_set = Gather(members.ravel(), members.size, backend)
        self._to_cells = Gather(owner, len(kind.sets), backend)
        self._left = None
        if fixed is not None:
            taken = np.stack([fixed[:, :, cells].sum(axis=2) for cells in kind.sets], axis=2)
            self._left = Traced(backend.xp, backend.asarray(np.where(taken < 1, 1 - taken, 0.0)))

    def normalised(self, odds: Traced) -> Traced:
        """Turn odds into probabilities (multinomial logit)."""
        xp = odds.xp
        total = sum_in_sets(self._by_set(concatenate([odds, *self._padding])), self._size)
        if self._left is None:
            return odds * self._to_cells(1.0 / total)
        total = total + Traced(xp, xp.astype(total.value == 0, xp.float64))
        return odds * self._to_cells(self._left / total)


def _example_parts(bound: BoundParameter) -> list[Part]:
    return next((cell.parts for cell in bound.cells if cell.parts), [])


def _same_features(a: Part, b: Part) -> bool:
    if a.features is None or b.features is None:
        return a.features is b.features
    return a.slot == b.slot and np.array_equal(a.features, b.features)


def _stack(arrays: list[np.ndarray | None], default: float) -> np.ndarray | None:
    """Stack the cells' ``(time, 1, row)`` arrays, with ``default`` for None. None if all are."""
    if all(array is None for array in arrays):
        return None
    filled = (np.full((1, 1, 1), default) if array is None else array for array in arrays)
    return np.stack(np.broadcast_arrays(*filled), axis=2)
