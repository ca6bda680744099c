"""A block's observations, arranged so that a model's cells turn them into a chain."""

from dataclasses import dataclass

import numpy as np

from ecocapture.base.declaration import Cells, Declaration
from ecocapture.base.rows import Rows
from ecocapture.design.predictor import Window, squeeze
from ecocapture.histories.core import UNSURVEYED
from ecocapture.hmm.autodiff import Traced
from ecocapture.hmm.backend import Array, Backend
from ecocapture.hmm.blocks import reachable
from ecocapture.hmm.operations import TracedChain, on_first_occasion

# Histories longer than this have their dead ends cut out; see `reachable`.
_LONG = 60
# Added to the evidence of never-seen rows, whose probability is exactly 0 if p is 1. It keeps
# their logarithm finite, and is far too small to change 1 - P(never seen) in any digit.
_NEVER_QUITE_ZERO = 1e-150


def informative_codes(rows: Rows, which: np.ndarray, starts_at_capture: bool) -> np.ndarray:
    """``(occasion, row)`` codes, `UNSURVEYED` wherever the event cells have nothing to explain."""
    histories = rows.histories
    t = np.arange(histories.n_occasions)[:, None]
    inside = (t >= rows.start[which] + starts_at_capture) & (t <= histories.end[which])
    return np.where(inside, histories.codes[which].T, UNSURVEYED)


def possible_states(
    declaration: Declaration, rows: Rows, which: np.ndarray, starts_at_capture: bool
) -> np.ndarray:
    """``(state, occasion, row)``: the states that each history allows, whatever the parameters."""
    trial, codes = declaration.trial, informative_codes(rows, which, starts_at_capture)
    emits = np.tile(codes == UNSURVEYED, (len(declaration.states), 1, 1))
    for state, event in trial.events:
        emits[state] |= codes == event
    begins = np.arange(len(codes))[:, None] == rows.start[which]
    first_event = rows.histories.codes[which, rows.start[which]]
    starts: dict[int, np.ndarray] = {}
    for state, code in trial.initial:
        allowed = begins if code is None else begins & (first_event == code)
        starts[state] = starts.get(state, False) | allowed
    return reachable(starts, trial.transition, emits)


@dataclass(frozen=True)
class Evidence:
    """Masks, each ``(occasion, 1, row)``.

    Attributes
    ----------
    observed
        For each event cell that depends on parameters, where its event was observed.
    settled
        For each state, the evidence that does not: from constant cells and missing surveys.
    released
        For each first event, where a row starts with it.
    """

    backend: Backend
    n_occasions: int
    observed: dict[tuple[int, int], Array]
    settled: list[Array | None]
    released: dict[int | None, Array]
    waiting: Array | None

    @classmethod
    def build(
        cls,
        declaration: Declaration,
        rows: Rows,
        window: Window,
        starts_at_capture: bool,
        backend: Backend,
    ) -> "Evidence":
        which, trial = window.rows, declaration.trial
        codes = informative_codes(rows, which, starts_at_capture)[window.start :]

        def send(mask: np.ndarray) -> Array:
            return backend.asarray(squeeze(mask)[:, None])

        allowed: np.ndarray | None = None
        if len(codes) > _LONG:
            allowed = possible_states(declaration, rows, which, starts_at_capture)[
                :, window.start :
            ]
        by_event = {event: send(codes == event) for event in {e for _, e in trial.events}}
        observed: dict[tuple[int, int], Array] = {}
        settled = [codes == UNSURVEYED] * len(declaration.states)
        for (state, event), cell in trial.events.items():
            if isinstance(cell, int | float):
                settled[state] = settled[state] + (codes == event) * (True if cell == 1 else cell)
            elif allowed is None:
                observed[state, event] = by_event[event]
            else:
                observed[state, event] = send((codes == event) & allowed[state])
        if allowed is not None:
            settled = [mask * allowed[state] for state, mask in enumerate(settled)]
        if (never_seen := rows.never_seen[which]).any():
            settled = [mask + _NEVER_QUITE_ZERO * never_seen for mask in settled]
        traced = {state for state, _ in observed}

        t, start = np.arange(window.start, window.start + len(codes))[:, None], rows.start[which]
        late = (start > window.start).any()
        begins, first_event = t[: None if late else 1] == start, rows.histories.codes[which, start]
        return cls(
            backend,
            len(codes),
            observed,
            [send(m) if m.any() or s not in traced else None for s, m in enumerate(settled)],
            {
                e: send(begins if e is None else begins & (first_event == e))
                for _, e in trial.initial
            },
            send(t < start) if late else None,
        )

    def chain(self, cells: Cells) -> TracedChain:
        xp, converted = self.backend.xp, {}

        def numbers(mask: Array) -> Traced:
            # Masks are stored as bytes, and widened only while their block is being worked on.
            if id(mask) not in converted:
                converted[id(mask)] = Traced(xp, xp.astype(mask, xp.float64, copy=False))
            return converted[id(mask)]

        terms: list[list[Traced]] = [[] for _ in self.settled]
        for (state, event), mask in self.observed.items():
            terms[state].append(numbers(mask) * cells.events[state, event])
        for state, mask in enumerate(self.settled):
            if mask is not None:
                terms[state].append(numbers(mask))
        initial: dict[int, Traced] = {}
        for (state, code), cell in cells.initial.items():
            if self.waiting is None and isinstance(cell, Traced):
                cell = on_first_occasion(cell)
            mass = numbers(self.released[code]) * cell
            initial[state] = initial[state] + mass if state in initial else mass
        evidence = [sum(found[1:], found[0]) for found in terms]
        waiting = None if self.waiting is None else numbers(self.waiting).value
        return TracedChain(self.n_occasions, initial, cells.transition, evidence, waiting)
