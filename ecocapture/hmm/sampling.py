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
    after_zero: Dynamics,
    after_other: Dynamics,
    recorded: Array,
    uniforms: tuple[Array, Array],
) -> tuple[Array, Array]:
    """Continue chains from their first ``state`` and ``event``; return all states and events.

    Each step follows ``after_zero`` if the last event was 0 and ``after_other`` if not.
    An event is 0 where ``recorded`` is false. ``uniforms`` are two arrays with one number
    per interval and row.
    """
    regimes = [after_zero] if after_other is after_zero else [after_zero, after_other]
    moves, events = list(after_zero.transition), list(after_zero.events)
    inputs = [*uniforms, later(recorded)]
    for regime in regimes:
        inputs += [regime.transition[key] for key in moves]
        inputs += [_after_first(regime.events[key]) for key in events]

    def step(carry: list[Array], values: Sequence[Array]) -> tuple[list[Array], list[Array]]:
        for_state, for_event, is_recorded, *cells = values
        if len(regimes) == 2:
            zero, half = xp.astype(carry[1] == 0, xp.float64), len(cells) // 2
            cells = [zero * a + (1 - zero) * b for a, b in zip(cells, cells[half:], strict=False)]
        state = draw(xp, dict(zip(moves, cells, strict=False)), carry[0], for_state)
        event = draw(xp, dict(zip(events, cells[len(moves) :], strict=True)), state, for_event)
        drawn = [state, xp.where(is_recorded, event, 0.0)]
        return drawn, drawn

    carry = [state, xp.where(first(recorded), event, 0.0)]
    n_steps = uniforms[0].shape[0]
    rest = scan(xp, step, carry, inputs, n_steps, 0 * state)[1] if n_steps else [[], []]
    states, codes = (xp.astype(join(xp, a, b), xp.int64) for a, b in zip(carry, rest, strict=True))
    return states, codes


def _after_first(cell: Array) -> Array:
    return cell if isinstance(cell, int | float) else later(cell)
