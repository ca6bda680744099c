"""A random effect's part in a predictor. Its cost does not grow with the number of levels."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ecocapture.design.predictor import Window, column_products, filled, squeeze
from ecocapture.design.random_coordinates import RandomCoordinates
from ecocapture.design.random_effects import EncodedEffect
from ecocapture.hmm.autodiff import Traced
from ecocapture.hmm.backend import Array, Backend, zeros


@dataclass(frozen=True)
class EffectPart:
    """One effect of a random term on one block: each entry's coordinate, times a weight.

    Attributes
    ----------
    index, shape
        The flattened ``(time, row)`` positions of the entries' coordinates, and that shape.
    weight
        ``(time, 1, row)``, or None if it is 1 everywhere.
    order, edges
        The entries sorted by position, and where in that order each position's entries begin.
        The array API has no scatter, so the gradient is a difference of cumulative sums.
    """

    index: Array
    shape: tuple[int, ...]
    weight: Array | None
    order: Array
    edges: Array

    @classmethod
    def of(
        cls, positions: np.ndarray, weight: np.ndarray | None, n_coordinates: int
    ) -> "EffectPart":
        """Return the part for ``(time, row)`` positions among this many coordinates."""
        index = positions.ravel()
        order = np.argsort(index, kind="stable")
        edges = np.searchsorted(index[order], np.arange(n_coordinates + 1))
        return cls(index, positions.shape, weight, order, edges)

    def on(self, backend: Backend) -> "EffectPart":
        """Return a copy whose arrays are on the backend's device."""
        index, order, edges = map(backend.asarray, (self.index, self.order, self.edges))
        weight = None if self.weight is None else backend.asarray(self.weight)
        return EffectPart(index, self.shape, weight, order, edges)

    def __call__(self, coordinates: Traced) -> Traced:
        """Return the ``(time, batch, row)`` part, from the ``(batch, coordinate)`` random ones."""
        xp, n_batch = coordinates.xp, coordinates.value.shape[0]
        picked = xp.reshape(xp.take(coordinates.value, self.index, axis=1), (n_batch, *self.shape))

        def pullback(g: Array) -> Array:
            flat = xp.reshape(xp.permute_dims(g, (1, 0, 2)), (n_batch, -1))
            sums = xp.cumulative_sum(xp.take(flat, self.order, axis=1), axis=1)
            sums = xp.concat([zeros(xp, (n_batch, 1), sums), sums], axis=1)
            at_edges = xp.take(sums, self.edges, axis=1)
            return at_edges[:, 1:] - at_edges[:, :-1]

        part = coordinates.derive(xp.permute_dims(picked, (1, 0, 2)), (coordinates, pullback))
        return part if self.weight is None else part * Traced(xp, self.weight)


def effect_parts(
    placed: RandomCoordinates, encoded: EncodedEffect, window: Window, cell: int, n_random: int
) -> Iterator[EffectPart]:
    """Yield a part for each of a term's effects that one cell of a block uses.

    ``n_random`` is the number of coordinates of all the parameter's random terms.
    """
    factors = [encoded.level, *(factor for term in encoded.terms for factor in term)]
    positions = {factor: filled(window.cut(factor.position, cell)) for factor in factors}
    level = encoded.level.matrix[positions[encoded.level], 0]
    products = (column_products(term, positions) for term in encoded.terms)
    columns = (column for product in products for column in product.swapaxes(0, 1))
    for first, unit, column in zip(placed.positions[:, 0], placed.units, columns, strict=True):
        if column.any():
            weight = squeeze(column * unit)[:, None]
            yield EffectPart.of(first + level, None if (weight == 1).all() else weight, n_random)
