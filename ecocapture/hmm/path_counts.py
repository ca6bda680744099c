"""Hidden paths drawn for whole counts of animals at once, given their histories. Host only."""

from collections.abc import Iterator

import numpy as np

from ecocapture.hmm.backend import Array
from ecocapture.hmm.chain import Chain


def draw_moves(
    chain: Chain, counts: np.ndarray, rng: np.random.Generator
) -> Iterator[tuple[int, int | None, int, np.ndarray]]:
    """``(occasion, from, to, how many)``; ``from`` is None on the first occasion.

    ``counts`` is ``(batch, row)``, and all rows start together. Animals with one history and
    one state are alike, so they are shared among the next states in one multinomial draw.
    """
    assert chain.waiting is None

    def at(cell: np.ndarray | float, t: int) -> np.ndarray | float:
        return cell if isinstance(cell, int | float) else cell[min(t, len(cell) - 1)]

    targets: dict[int, list[int]] = {}
    for source, target in chain.transition:
        targets.setdefault(source, []).append(target)
    # Each state's chance of what is seen from then on, up to a factor for each row.
    ahead: list[Array] = [1.0] * chain.n_states
    options = []
    for t in reversed(range(chain.n_intervals)):
        gain = [future * at(cell, t) for future, cell in zip(ahead, chain.evidence, strict=True)]
        odds = {
            i: {j: gain[j] * at(chain.transition[i, j], t) for j in js} for i, js in targets.items()
        }
        totals = [sum(odds[state].values()) for state in range(chain.n_states)]
        scale = 1 / sum(totals)
        ahead = [total * scale for total in totals]
        options.append(odds)

    starts = {state: at(mass, 0) * ahead[state] for state, mass in chain.initial.items()}
    present = dict(_share(counts, starts, rng))
    yield from ((0, None, state, n) for state, n in present.items())
    for t, odds in enumerate(reversed(options), 1):
        before, present = present, {}
        for source, total in before.items():
            for target, n in _share(total, odds[source], rng):
                present[target] = present.get(target, 0) + n
                yield t, source, target, n


def _share(
    counts: np.ndarray, odds: dict[int, np.ndarray], rng: np.random.Generator
) -> Iterator[tuple[int, np.ndarray]]:
    if not len(rows := np.flatnonzero(counts.any(axis=0))):
        return
    *others, last = odds
    if others:
        weights = np.array([np.broadcast_to(o, counts.shape)[:, rows] for o in odds.values()])
        chances = weights / np.cumsum(weights[::-1], axis=0)[::-1]
    for k, state in enumerate(others):
        drawn = np.zeros_like(counts)
        drawn[:, rows] = rng.binomial(counts[:, rows], np.fmin(chances[k], 1))
        counts = counts - drawn
        yield state, drawn
    yield last, counts
