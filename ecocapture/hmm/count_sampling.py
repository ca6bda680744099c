"""Simulate a hidden Markov model as counts of histories. NumPy only.

Animals of one kind with the same history so far form a group. The forward algorithm gives the
group's chance of each next event, and one multinomial draw splits it. No hidden state is drawn, so
groups never need merging, and the cost is that of one forward pass over the distinct histories.
"""

from itertools import accumulate
from typing import NamedTuple

import numpy as np

from ecocapture.hmm.dynamics import CellArrays, Dynamics


class _Groups(NamedTuple):
    """Groups of animals, along the last axis of each array.

    Attributes
    ----------
    parent
        The group of the occasion before from which each came; or -1 if it has just started.
    origin
        The group that it came from at the very start.
    filtered
        The ``(state, group)`` probabilities of the hidden states, given the history so far.
    """

    parent: np.ndarray
    origin: np.ndarray
    setting: np.ndarray
    event: np.ndarray
    size: np.ndarray
    filtered: np.ndarray


def sample_counts(
    dynamics: Dynamics, kind: np.ndarray, count: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Split groups of animals, each of one ``kind`` and a positive ``count``, among histories.

    Returns the ``(history, occasion)`` events, which are 0 before the start; the number of animals
    that have each history; and the group that they came from. A group's histories are distinct.
    """
    n_occasions = len(dynamics.recorded)
    entering = _first_occasion(dynamics, kind, count, rng)
    start = dynamics.start[entering.setting % dynamics.n_rows]
    order = np.argsort(start, kind="stable")
    cohorts = np.split(order, np.searchsorted(start[order], np.arange(1, n_occasions)))
    groups, trail = _take(entering, order[:0]), []
    for t, cohort in enumerate(cohorts):
        if len(groups.size):
            groups = _next_occasion(dynamics, groups, t, rng)
        if len(cohort):
            both = zip(groups, _take(entering, cohort), strict=True)
            groups = _Groups(*(np.concatenate(pair, axis=-1) for pair in both))
        trail.append((groups.parent.astype(np.int32), groups.event))
    events = np.zeros((n_occasions, len(groups.size)), np.int16)
    ancestor = np.arange(len(groups.size))
    for t, (parent, event) in reversed(list(enumerate(trail))):
        # An ancestor of -1 picks the added last entry, which stands for "not started".
        events[t] = np.append(event, np.int16(0)).take(ancestor)
        ancestor = np.append(parent, -1).take(ancestor)
    return events.T, groups.size, groups.origin


def _take(groups: _Groups, which: np.ndarray) -> _Groups:
    return _Groups(*(array.take(which, axis=-1) for array in groups))


def _for_groups(cells: CellArrays, setting: np.ndarray) -> CellArrays:
    """Return one time's cells with a value for each group, or one for them all."""
    return {key: cell if len(cell) == 1 else cell.take(setting) for key, cell in cells.items()}


def _first_occasion(
    dynamics: Dynamics, kind: np.ndarray, count: np.ndarray, rng: np.random.Generator
) -> _Groups:
    """Split the groups by the event at their own start."""
    joint = _for_groups(dynamics.at(dynamics.initial, 0), kind)
    if dynamics.opening is not None:
        events = _for_groups(dynamics.at(dynamics.opening, 0), kind)
        joint = {(s, e): joint[s, 0] * cell for (s, e), cell in events.items() if (s, 0) in joint}
    joint = {key: np.broadcast_to(chance, len(kind)) for key, chance in joint.items()}
    row = kind % dynamics.n_rows
    joint = _as_recorded(joint, dynamics.recorded[dynamics.start[row], row])
    origin, *drawn = _split_by_event(joint, dynamics.n_states, count, rng)
    return _Groups(np.full(len(origin), -1), origin, kind[origin], *drawn)


def _next_occasion(
    dynamics: Dynamics, groups: _Groups, t: int, rng: np.random.Generator
) -> _Groups:
    """Move the groups on to occasion ``t``, and split them by its event."""
    setting = dynamics.next_setting(groups.setting, groups.event, t - 1)
    predicted = np.zeros_like(groups.filtered)
    for (i, j), cell in _for_groups(dynamics.at(dynamics.transition, t - 1), setting).items():
        predicted[j] += groups.filtered[i] * cell
    events = _for_groups(dynamics.at(dynamics.events, t), setting)
    joint: CellArrays = {(s, e): predicted[s] * cell for (s, e), cell in events.items()}
    if not dynamics.recorded[t].all():
        recorded = np.tile(dynamics.recorded[t], dynamics.n_regimes * dynamics.n_batch)
        joint = _as_recorded(joint, recorded.take(setting))
    parent, *drawn = _split_by_event(joint, dynamics.n_states, groups.size, rng)
    return _Groups(parent, groups.origin.take(parent), setting.take(parent), *drawn)


def _as_recorded(joint: CellArrays, recorded: np.ndarray) -> CellArrays:
    """Return ``(state, event)`` chances in which every event is -1 where it is not recorded."""
    if recorded.all():
        return joint
    pooled: dict[tuple[int, int], np.ndarray] = {}
    for (state, event), chance in joint.items():
        kept = pooled[state, event] = chance * recorded
        pooled[state, -1] = pooled.get((state, -1), 0) + (chance - kept)
    return pooled


def _split_by_event(
    joint: CellArrays, n_states: int, count: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Split groups by their next event, given their chances of each ``(state, event)``.

    Returns the parent, event, count and filtered probabilities of each new group.
    """
    place = {event: k for k, event in enumerate(dict.fromkeys(event for _, event in joint))}
    chances = np.zeros((len(place), len(count)))
    for (_, event), chance in joint.items():
        chances[place[event]] += chance
    parent, outcome, count = split_groups(count, chances, rng)
    has = [outcome == k for k in range(len(place))]
    filtered = np.zeros((n_states, len(parent)))
    for (state, event), chance in joint.items():
        filtered[state] += chance.take(parent) * has[place[event]]
    filtered /= filtered.sum(axis=0)
    return parent, np.array(list(place), np.int16).take(outcome), count, filtered


def split_groups(
    count: np.ndarray, chances: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Split groups, each with a positive count, in proportion to ``(outcome, group)`` chances.

    Returns the group, outcome and count of every part that is not empty.
    """
    # One animal of each group is drawn by inverse transform, which is far quicker than a binomial
    # draw. In long studies most groups have no others.
    cumulative = list(accumulate(chances))
    target, first = rng.random(len(count)) * cumulative[-1], np.zeros(len(count), int)
    for below in cumulative[:-1]:
        first += below <= target
    larger = np.flatnonzero(count > 1)
    others = multinomial(count[larger] - 1, chances.take(larger, axis=1), rng)
    with_first, count = (first[larger], np.arange(len(larger))), np.ones_like(count)
    count[larger] += others[with_first]
    others[with_first] = 0
    outcome, group = np.nonzero(others)
    return (
        np.append(np.arange(len(count)), larger[group]),
        np.append(first, outcome),
        np.append(count, others[outcome, group]),
    )


def multinomial(count: np.ndarray, weights: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Split counts in proportion to ``(outcome, ...)`` weights, and return them in that shape.

    Each outcome is a binomial draw from the animals that remain. NumPy's own multinomial gives
    whatever rounding leaves to the last outcome, even if that is impossible.
    """
    remaining = list(accumulate(weights[::-1]))[::-1]
    drawn = np.empty(weights.shape, np.int64)
    for k in range(len(weights) - 1):
        with np.errstate(invalid="ignore"):
            drawn[k] = rng.binomial(count, np.fmin(weights[k] / remaining[k], 1))
        count = count - drawn[k]
    drawn[-1] = count
    return drawn
