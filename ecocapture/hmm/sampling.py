"""Simulate states and events from a hidden Markov model."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from ecocapture.hmm.backend import Array
from ecocapture.hmm.chain import first, later
from ecocapture.hmm.scan import join, scan

Cells = Mapping[tuple[int, int], Array]


@dataclass(frozen=True)
class Dynamics:
    """The ``(from, to)`` transition cells by interval, and ``(state, event)`` cells by occasion."""

    transition: Cells
    events: Cells


def draw(xp: Any, cells: Cells, given: Array, uniform: Array) -> Array:
    """Draw a column number from row ``given`` of the matrix ``cells``, by inverse transform.

    ``given`` and ``uniform`` hold a row number and a uniform random number for each draw.
    """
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
    """Simulate chains onward, and return their states and events as ``(occasion, batch, row)``.

    Parameters
    ----------
    state, event
        Their values on the first occasion, as ``(1, batch, row)``.
    regimes
        One set of cells, or three where the past affects them: for animals that were never
        seen, were seen but not on the last occasion, and were seen on the last occasion.
    recorded
        An ``(occasion, batch, row)`` mask. The event is 0, for unseen, where it is false.
    uniforms
        Two ``(interval, batch, row)`` arrays of uniform numbers, for the states and the events.
    remembers
        0 in the intervals after which earlier sightings are forgotten, else 1.
    """
    moves, events = list(regimes[0].transition), list(regimes[0].events)
    n_cells = len(moves) + len(events)
    inputs = [*uniforms, later(recorded), remembers]
    for regime in regimes:
        inputs += [regime.transition[key] for key in moves]
        inputs += [later(regime.events[key]) for key in events]

    def step(carry: list[Array], values: Sequence[Array]) -> tuple[list[Array], list[Array]]:
        """Draw one interval. The carry is the state, the event and whether it was ever seen."""
        for_state, for_event, is_recorded, remembered, *cells = values
        seen_last = xp.astype(carry[1] != 0, xp.float64) * remembered
        seen_ever = xp.maximum(carry[2] * remembered, seen_last)
        if len(regimes) > 1:
            shares = list(enumerate((1 - seen_ever, seen_ever - seen_last, seen_last)))
            cells = [sum(s * cells[r * n_cells + k] for r, s in shares) for k in range(n_cells)]
        state = draw(xp, dict(zip(moves, cells, strict=False)), carry[0], for_state)
        event = draw(xp, dict(zip(events, cells[len(moves) :], strict=True)), state, for_event)
        drawn = [state, xp.where(is_recorded, event, 0.0)]
        return [*drawn, seen_ever], drawn

    carry = [state, xp.where(first(recorded), event, 0.0)]
    n_steps = uniforms[0].shape[0]
    zeros = 0 * state
    rest = scan(xp, step, [*carry, zeros], inputs, n_steps, zeros)[1] if n_steps else [[], []]
    states, codes = (xp.astype(join(xp, a, b), xp.int64) for a, b in zip(carry, rest, strict=True))
    return states, codes
