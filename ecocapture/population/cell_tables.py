"""Differentiable look-ups, by which each row of a table finds a yearly parameter's value."""

from collections.abc import Iterable
from functools import partial

import numpy as np

from ecocapture.hmm.autodiff import Traced, sum_like
from ecocapture.hmm.backend import Array


def stack_cells(cells: Iterable[Traced]) -> Traced:
    """Return ``(year, point, 1)`` cells as one ``(cell, point, year)`` table."""
    parts = list(cells)
    xp = parts[0].xp
    shape = np.broadcast_shapes(*(part.value.shape for part in parts))
    columns = [xp.broadcast_to(part.value, shape) for part in parts]
    table = xp.permute_dims(xp.concat(columns, axis=2), (2, 1, 0))

    def pullback(k: int, g: Array) -> Array:
        return sum_like(xp, xp.permute_dims(g[k : k + 1, ...], (2, 1, 0)), parts[k].value.shape)

    return parts[0].derive(table, *((part, partial(pullback, k)) for k, part in enumerate(parts)))


def in_own_year(table: Traced, when: Traced) -> Traced:
    """Return a stacked table in each row's year, as ``(cell, point, row)``.

    ``when`` is the ``(year, 1, row)`` indicator of that year. A table that is the same in all years
    is returned as it is.
    """
    if table.value.shape[2] == 1:
        return table
    indicator = when.value[:, 0, :]
    return table.derive(table.value @ indicator, (table, lambda g: g @ indicator.T))
