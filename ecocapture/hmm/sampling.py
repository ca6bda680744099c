"""Drawing states and events from a chain's cells."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from ecocapture.hmm.backend import Array
from ecocapture.hmm.chain import first, later
from ecocapture.hmm.scan import join, scan

Cells = Mapping[tuple[int, int], Array]


@dataclass(frozen=True)
class Dynamics:
    """``(from, to)`` cells over intervals and ``(state, event)`` cells over occasions."""

    transition: Cells
    events: Cells


def draw(xp: Any, cells: Cells, given: Array, uniform: Array) -> Array:
    """Draw a column of the matrix ``cells`` from the row ``given``, by inversion."""
    weights: dict[int, Array] = {}
    for (row, column), cell in cells.items():
        weights[column] = weights.get(column, 0.0) + xp.astype(given == row, xp.float64) * cell
    # Scaled by the total as summed here, so that rounding can never pick an empty cell.
    target = uniform * sum(weights.values())
    drawn, below = xp.zeros_like(target), xp.zeros_like(target)
    for column, weight in weights.items():
        drawn = xp.where((target >= below) & (weight > 0), float(column), drawn)
        below = below + weight
    return drawn


def sample(
    xp: Any,
    state: Array,
    event: Array,
    regimes: Sequence[Dynamics],
    recorded: Array,
    uniforms: tuple[Array, Array],
    remembers: Array = 1.0,
) -> tuple[Array, Array]:
    """Continue chains from their first ``state`` and ``event``; return all states and events.

    There is one regime, or three: for when all events so far were 0, when only earlier ones
    were not, and when the last was not. An event is 0 where ``recorded`` is false.
    ``uniforms`` are two arrays with one number per interval and row. ``remembers`` is 0 in the
    intervals after which the events so far no longer count.
    """
    moves, events = list(regimes[0].transition), list(regimes[0].events)
    n_cells = len(moves) + len(events)
    inputs = [*uniforms, later(recorded), remembers]
    for regime in regimes:
        inputs += [regime.transition[key] for key in moves]
        inputs += [_after_first(regime.events[key]) for key in events]

    def step(carry: list[Array], values: Sequence[Array]) -> tuple[list[Array], list[Array]]:
        for_state, for_event, is_recorded, counts, *cells = values
        last = xp.astype(carry[1] != 0, xp.float64) * counts
        ever = xp.maximum(carry[2] * counts, last)
        if len(regimes) > 1:
            shares = list(enumerate((1 - ever, ever - last, last)))
            cells = [sum(s * cells[r * n_cells + k] for r, s in shares) for k in range(n_cells)]
        state = draw(xp, dict(zip(moves, cells, strict=False)), carry[0], for_state)
        event = draw(xp, dict(zip(events, cells[len(moves) :], strict=True)), state, for_event)
        drawn = [state, xp.where(is_recorded, event, 0.0)]
        return [*drawn, ever], drawn

    carry = [state, xp.where(first(recorded), event, 0.0)]
    n_steps = uniforms[0].shape[0]
    rest = (
        scan(xp, step, [*carry, 0 * state], inputs, n_steps, 0 * state)[1] if n_steps else [[], []]
    )
    states, codes = (xp.astype(join(xp, a, b), xp.int64) for a, b in zip(carry, rest, strict=True))
    return states, codes


def _after_first(cell: Array) -> Array:
    return cell if isinstance(cell, int | float) else later(cell)
