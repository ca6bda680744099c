"""Split rows into blocks, and find the states that each row's history allows."""

from collections.abc import Collection, Mapping

import numpy as np

from ecocapture.hmm.backend import Backend

# Below this many rows a block costs more in calls than it saves in skipped occasions.
_SMALLEST_BLOCK = 2000
_MOST_NUMBERS_PER_ARRAY = 1 << 20
# Data with this many rows get vectors long enough to share among threads.
_MANY_ROWS, _THREADED_LENGTH = 30_000, 65_536
# A gradient holds up to about 40 bytes for each cell, occasion and row, so this is about 4 GB.
_MOST_NUMBERS_ON_A_DEVICE = 100_000_000


def block_length(backend: Backend, n_rows: int, n_occasions: int, n_cells: int) -> int:
    """Return the most rows times batch members to run at once, which bounds working memory.

    ``n_cells`` is the number of non-zero cells in the transition and event matrices.
    """
    if backend.is_device:
        return max(1, _MOST_NUMBERS_ON_A_DEVICE // (n_occasions * n_cells))
    wanted = backend.vector_length
    if n_rows >= _MANY_ROWS:
        wanted = max(wanted, _THREADED_LENGTH)
    return max(1, min(wanted, max(wanted, _MOST_NUMBERS_PER_ARRAY) // n_occasions))


def plan_blocks(backend: Backend, stratum: np.ndarray, most_rows: int) -> list[np.ndarray]:
    """Return the row numbers of each block, given each row's stratum as a ``(row,)`` array.

    On a CPU, large strata get blocks of their own, and small ones share a block. On a device each
    operation has a fixed cost, so all strata share as few blocks as ``most_rows`` allows.
    """
    order = np.argsort(stratum, kind="stable")
    edges = [0]
    for edge in () if backend.is_device else np.flatnonzero(np.diff(stratum[order])) + 1:
        if edge - edges[-1] >= _SMALLEST_BLOCK:
            edges.append(int(edge))
    runs = np.split(order, edges[1:])
    return [b for run in runs if len(run) for b in np.array_split(run, -(-len(run) // most_rows))]


def even_batches(n_points: int, most_points: int) -> list[slice]:
    """Split the points into as few slices of nearly equal size as ``most_points`` allows."""
    n_batches = -(-n_points // max(1, most_points))
    size = -(-n_points // n_batches)
    return [slice(k, min(k + size, n_points)) for k in range(0, n_points, size)]


def reachable(
    starts: Mapping[int, np.ndarray],
    moves: Collection[tuple[int, int]],
    emits: np.ndarray,
    so_far: bool = False,
) -> np.ndarray:
    """Return a ``(state, occasion, row)`` mask of the states that each history allows.

    A state is allowed if some path through it could give the whole history. This is the
    forward-backward algorithm on booleans. Over hundreds of occasions, a state that later data rule
    out can outweigh the true one by more than a float can hold, even with scaling. Setting its
    evidence to zero prevents that, and does not change the likelihood.

    Parameters
    ----------
    starts
        For each state, an ``(occasion, row)`` mask of where a path may begin in it.
    moves
        The ``(from, to)`` transitions that are possible.
    emits
        A ``(state, occasion, row)`` mask of where the state could give the observed event.
    so_far
        Whether a path need only give the history up to the occasion in question.
    """
    n_states, n_occasions, _ = emits.shape
    can_move = np.zeros((n_states, n_states))
    can_move[tuple(np.array(list(moves)).T)] = 1
    allowed = np.zeros(emits.shape, bool)
    for state, mask in starts.items():
        allowed[state] = mask
    allowed[:, 0] &= emits[:, 0]
    for t in range(1, n_occasions):
        allowed[:, t] = (allowed[:, t] | (can_move.T @ allowed[:, t - 1] > 0)) & emits[:, t]
    if not so_far:
        for t in reversed(range(n_occasions - 1)):
            allowed[:, t] &= can_move @ allowed[:, t + 1] > 0
    return allowed
