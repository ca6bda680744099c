"""The state projection: numbers in each state, carried forward by a model's transition cells.

Abundance, the robust design's recruitment and the occupancy shares are all sums over the moves
of `expected_moves`. The other functions here help to take such sums over blocks of rows.
"""

from collections.abc import Callable, Iterator

import numpy as np

from ecocapture.hmm.autodiff import Operand, value_of
from ecocapture.likelihood.histories.block import Block
from ecocapture.likelihood.histories.likelihood import HistoryLikelihood
from ecocapture.model.declaration import Cells
from ecocapture.model.unique_histories import UniqueHistories

# The occasion of arrival, the state before (None at the start), the state after, and how many.
Move = tuple[int, int | None, int, np.ndarray]
# The numbers in each state. A state that nobody can have reached yet is absent.
Counts = dict[int, np.ndarray]


def expected_moves(
    cells: Cells,
    sizes: np.ndarray,
    n_occasions: int,
    adjust: Callable[[Counts, int], Counts] | None = None,
) -> Iterator[Move]:
    """Yield the expected number that makes each move between states, occasion by occasion.

    This is the matrix projection n(t + 1) = n(t) A(t), taken over the non-zero cells. It ignores
    the histories; `ecocapture.hmm.path_counts.draw_moves` draws such moves given them.

    Parameters
    ----------
    cells
        The initial and transition cells, each ``(time, point, row)``.
    sizes
        ``(point, row)``: the numbers that the initial cells share out among the states.
    adjust
        Given the counts on an occasion and its index, returns those that start the next interval.
    """
    counts = {state: sizes * at_time(cell, 0) for (state, _), cell in cells.initial.items()}
    for state, number in counts.items():
        yield 0, None, state, number
    for t in range(n_occasions - 1):
        before = counts if adjust is None else adjust(counts, t)
        counts = {}
        for (source, target), cell in cells.transition.items():
            if source in before:
                moving = before[source] * at_time(cell, t)
                counts[target] = counts[target] + moving if target in counts else moving
                yield t + 1, source, target, moving


def at_time(cell: Operand, t: int) -> np.ndarray | float:
    """Return a cell's value at time ``t``, whether or not it varies over time."""
    value = value_of(cell)
    return value if isinstance(value, int | float) else value[t if len(value) > 1 else 0]


def block_batches(likelihood: HistoryLikelihood, n_points: int) -> Iterator[tuple[Block, slice]]:
    """Yield each block of rows with each slice of the points that it can take at once."""
    for block in likelihood.blocks:
        for batch in likelihood.batches(block, n_points):
            yield block, batch


def group_membership(rows: UniqueHistories, which: np.ndarray | slice = slice(None)) -> np.ndarray:
    """Return a ``(row, group)`` matrix of 0 and 1. A product with it sums rows by group."""
    return (rows.group[which, None] == np.arange(len(rows.group_labels))).astype(float)


def at_unique_points(
    function: Callable[[np.ndarray], np.ndarray], points: np.ndarray
) -> np.ndarray:
    """Return ``function(points)``, evaluating each distinct point only once.

    Points repeat because a step along a noise coordinate leaves the coefficients as they are.
    """
    unique, position = np.unique(points, axis=0, return_inverse=True)
    return function(unique)[position]
