"""Simulate a hidden Markov model animal by animal. NumPy only.

The order in which the random numbers are used decides what a seed gives, so it must not change.
"""

import numpy as np

from ecocapture.hmm.dynamics import CellArrays, Dynamics

_UNIFORMS_AT_ONCE = 1 << 22


def sample_animals(dynamics: Dynamics, row: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Draw the hidden states and events of some animals, and return the events.

    ``row`` gives each animal's row, in order of their starts. The result is ``(animal, occasion)``,
    and is 0 before an animal starts. The dynamics must have a batch of one.
    """
    n_occasions = len(dynamics.recorded)
    sizes = np.bincount(dynamics.start[row], minlength=n_occasions)
    needed = 2 * sizes * np.arange(n_occasions, 0, -1)
    # Whole cohorts go together, as many as the memory for their random numbers allows.
    part = ((np.cumsum(needed) - needed) // _UNIFORMS_AT_ONCE)[dynamics.start[row]]
    parts = np.split(row, np.flatnonzero(np.diff(part)) + 1)
    return np.hstack([_sample_cohorts(dynamics, some, rng) for some in parts]).T


def _sample_cohorts(dynamics: Dynamics, row: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Return the ``(occasion, animal)`` events of whole cohorts, all stepped together."""
    n_occasions, start = len(dynamics.recorded), dynamics.start[row]
    sizes = np.bincount(start, minlength=n_occasions)
    started = np.cumsum(sizes)
    # Each cohort in turn has (occasion, animal) uniform numbers for its states, then its events.
    each = sizes * np.arange(n_occasions, 0, -1)
    uniforms = rng.random(2 * each.sum())
    for_state = (2 * (np.cumsum(each) - each) - (started - sizes))[start] + np.arange(len(row))
    for_event, stride = for_state + each[start], sizes[start]

    def draw(
        cells: CellArrays, t: int, given: np.ndarray, setting: np.ndarray, position: np.ndarray
    ) -> np.ndarray:
        now = dynamics.at(cells, t)
        return _inverse_transform(now, dynamics.n_states, given, setting, uniforms.take(position))

    options = {(0, k): cell for k, cell in enumerate(dynamics.initial.values())}
    chosen = draw(options, 0, np.zeros_like(row), row, for_state)
    state, event = np.array(list(dynamics.initial)).T.take(chosen, axis=1)
    if dynamics.opening is not None:
        event = draw(dynamics.opening, 0, state, row, for_event)
    events, setting = np.zeros((n_occasions, len(row)), np.int16), row.copy()
    events[start, np.arange(len(row))] = np.where(dynamics.recorded[start, row], event, -1)
    for t in range(start.min(initial=n_occasions) + 1, n_occasions):
        live = slice(started[t - 1])
        for_state[live] += stride[live]
        for_event[live] += stride[live]
        setting[live] = dynamics.next_setting(setting[live], events[t - 1, live], t - 1)
        state[live] = draw(dynamics.transition, t - 1, state[live], setting[live], for_state[live])
        events[t, live] = draw(dynamics.events, t, state[live], setting[live], for_event[live])
        if not dynamics.recorded[t].all():
            events[t, live][~dynamics.recorded[t, row[live]]] = -1
    return events


def _inverse_transform(
    cells: CellArrays, n_states: int, given: np.ndarray, setting: np.ndarray, uniform: np.ndarray
) -> np.ndarray:
    """Draw a column from row ``given`` of a sparse matrix, whose cells may vary by ``setting``."""
    options: list[list[int]] = [[] for _ in range(n_states)]
    place = {column: k for k, column in enumerate(dict.fromkeys(column for _, column in cells))}
    for state, column in sorted(cells, key=lambda key: place[key[1]]):
        options[state].append(column)
    n_options, n_settings = max(map(len, options)), max(map(len, cells.values()))
    columns = np.zeros((n_states, n_options), int)
    cumulative = np.zeros((n_options, n_states, n_settings))
    for state, its_columns in enumerate(options):
        for k, column in enumerate(its_columns):
            columns[state, k], cumulative[k, state] = column, cells[state, column]
    for k in range(1, n_options):
        cumulative[k] += cumulative[k - 1]
    entry = given if n_settings == 1 else given * n_settings + setting
    # Scaled by the total as summed here, so that rounding can never pick an empty cell.
    target, chosen = uniform * cumulative[-1].take(entry), given * n_options
    for below in cumulative[:-1]:
        chosen += below.take(entry) <= target
    return columns.take(chosen)
