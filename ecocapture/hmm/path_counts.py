"""Draw hidden paths given the histories, for whole counts of animals at once. NumPy only."""

from collections.abc import Iterator

import numpy as np

from ecocapture.hmm.backend import Array
from ecocapture.hmm.chain import Chain
from ecocapture.hmm.count_sampling import multinomial


def draw_moves(
    chain: Chain, counts: np.ndarray, rng: np.random.Generator
) -> Iterator[tuple[int, int | None, int, np.ndarray]]:
    """Draw how many animals make each transition, by backward filtering and forward sampling.

    This yields ``(occasion, from, to, how many)``, where ``from`` is None on the first occasion.
    ``counts`` and each ``how many`` are ``(batch, row)``, and all rows must start together. Animals
    with the same history and state are exchangeable, so one multinomial draw moves them all.
    """
    assert chain.waiting is None

    def at(cell: np.ndarray | float, t: int) -> np.ndarray | float:
        return cell if isinstance(cell, int | float) else cell[min(t, len(cell) - 1)]

    targets: dict[int, list[int]] = {}
    for source, target in chain.transition:
        targets.setdefault(source, []).append(target)
    # For each state, the probability of the later observations, up to a factor for each row.
    backward: list[Array] = [1.0] * chain.n_states
    weights_by_interval = []
    for t in reversed(range(chain.n_intervals)):
        ahead = [b * at(cell, t) for b, cell in zip(backward, chain.evidence, strict=True)]
        weights = {
            i: {j: ahead[j] * at(chain.transition[i, j], t) for j in js}
            for i, js in targets.items()
        }
        totals = [sum(weights[state].values()) for state in range(chain.n_states)]
        scale = 1 / sum(totals)
        backward = [total * scale for total in totals]
        weights_by_interval.append(weights)

    starts = {state: at(mass, 0) * backward[state] for state, mass in chain.initial.items()}
    present = dict(_draw_multinomial(counts, starts, rng))
    yield from ((0, None, state, n) for state, n in present.items())
    for t, weights in enumerate(reversed(weights_by_interval), 1):
        before, present = present, {}
        for source, total in before.items():
            for target, n in _draw_multinomial(total, weights[source], rng):
                present[target] = present.get(target, 0) + n
                yield t, source, target, n


def _draw_multinomial(
    counts: np.ndarray, weights: dict[int, np.ndarray], rng: np.random.Generator
) -> Iterator[tuple[int, np.ndarray]]:
    """Split ``(batch, row)`` counts among states in proportion to their ``weights``.

    This yields ``(state, counts)``.
    """
    rows = np.flatnonzero(counts.any(axis=0))
    if not len(rows):
        return
    if len(weights) == 1:
        yield next(iter(weights)), counts
        return
    stacked = np.array([np.broadcast_to(w, counts.shape)[:, rows] for w in weights.values()])
    drawn = np.zeros((len(weights), *counts.shape), counts.dtype)
    drawn[..., rows] = multinomial(counts[:, rows], stacked, rng)
    yield from zip(weights, drawn, strict=True)
