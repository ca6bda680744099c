"""Cutting rows into blocks, and finding the states that a row cannot be in."""

from collections.abc import Collection, Mapping

import numpy as np

# Below this many rows a block costs more in calls than it saves in skipped occasions.
_SMALLEST_BLOCK = 2000
_MOST_NUMBERS_PER_ARRAY = 1 << 20
# Data with this many rows get vectors long enough to share among threads.
_MANY_ROWS, _FOR_THREADS = 30_000, 65_536


def block_length(vector_length: int, n_occasions: int, n_rows: int) -> int:
    """How many rows times batch members to run at once, so that working memory is bounded."""
    wanted = max(vector_length, _FOR_THREADS) if n_rows >= _MANY_ROWS else vector_length
    return max(1, min(wanted, max(wanted, _MOST_NUMBERS_PER_ARRAY) // n_occasions))


def plan_blocks(stratum: np.ndarray, most_rows: int) -> list[np.ndarray]:
    """Row numbers for each block. Large strata get blocks of their own; small ones share."""
    order = np.argsort(stratum, kind="stable")
    edges = [0]
    for edge in np.flatnonzero(np.diff(stratum[order])) + 1:
        if edge - edges[-1] >= _SMALLEST_BLOCK:
            edges.append(int(edge))
    runs = np.split(order, edges[1:])
    return [b for run in runs if len(run) for b in np.array_split(run, -(-len(run) // most_rows))]


def reachable(
    starts: Mapping[int, np.ndarray],
    moves: Collection[tuple[int, int]],
    emits: np.ndarray,
    so_far: bool = False,
) -> np.ndarray:
    """Whether some path through each ``(state, occasion, row)`` fits the whole history.

    With ``so_far``, it need only fit the history up to that occasion.

    ``starts`` says on which occasions and rows a path may begin in each state, and ``emits``
    where each state could give the event observed. Over hundreds of occasions a state that
    leads nowhere can outweigh the true one by more than a float can hold, even with scaling;
    zeroing its evidence prevents that and changes no likelihood.
    """
    n_states, n_occasions, _ = emits.shape
    matrix = np.zeros((n_states, n_states))
    matrix[tuple(np.array(list(moves)).T)] = 1
    alive = np.zeros(emits.shape, bool)
    for state, mask in starts.items():
        alive[state] = mask
    alive[:, 0] &= emits[:, 0]
    for t in range(1, n_occasions):
        alive[:, t] = (alive[:, t] | (matrix.T @ alive[:, t - 1] > 0)) & emits[:, t]
    for t in reversed(range(0 if so_far else n_occasions - 1)):
        alive[:, t] &= matrix @ alive[:, t + 1] > 0
    return alive
