"""What the histories alone say about abundance: who was present, and who was removed."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ecocapture.histories.core import distinct_rows
from ecocapture.likelihood.histories.masks import possible_states
from ecocapture.model.declaration import Cells, Declaration
from ecocapture.model.unique_histories import UniqueHistories
from ecocapture.quantities.projection import Counts, at_time

_ROWS_AT_ONCE = 8192


@dataclass(frozen=True)
class Removals:
    """Animals lost on capture with one ``event``, each of which was in one of ``states``.

    ``counts`` is ``(occasion, unit)``, where a unit is a never-seen row and the animals like it.
    """

    states: list[int]
    event: int
    counts: np.ndarray


def find_removals(declaration: Declaration, rows: UniqueHistories) -> Iterator[Removals]:
    """Yield the losses on capture, grouped by their last event and their possible states."""
    histories = rows.histories
    assert rows.unit is not None
    lost = np.flatnonzero(histories.lost)
    if not len(lost):
        return
    when = histories.last[lost]
    possible = possible_states(declaration.trial, rows, lost, False)[:, when, np.arange(len(lost))]
    event = histories.codes[lost, when]
    examples, kind = distinct_rows([event, *possible])
    for k, example in enumerate(examples):
        counts = np.zeros((histories.n_occasions, len(rows) - rows.n_observed))
        alike = lost[kind == k]
        np.add.at(counts, (histories.last[alike], rows.unit[alike]), histories.weight[alike])
        yield Removals(np.flatnonzero(possible[:, example]).tolist(), event[example], counts)


def after_removals(
    removals: Sequence[Removals], cells: Cells, units: np.ndarray, counts: Counts, t: int
) -> Counts:
    """Return ``counts`` less the animals of ``units`` that were removed on occasion ``t``.

    Animals of uncertain state are shared among the states as such captures are expected to be.
    """
    left = dict(counts)
    for removal in removals:
        removed = removal.counts[t, units]
        if not removed.any():
            continue
        captures = [np.ones(1) for _ in removal.states]
        if len(removal.states) > 1:
            captures = [
                at_time(cells.events[s, removal.event], t) * np.maximum(counts[s], 1e-9)
                for s in removal.states
            ]
        total = sum(captures)
        for state, expected in zip(removal.states, captures, strict=True):
            left[state] = left[state] - np.where(removed > 0, removed * (expected / total), 0)
    return left


def known_present(
    declaration: Declaration, rows: UniqueHistories, level_of: Mapping[int, int]
) -> np.ndarray:
    """Count the animals that their histories prove present: the minimum number known alive.

    ``level_of`` maps each living state to its level. The result is ``(group, level, occasion)``,
    with one more level at the end for the animals known to be in any living state.
    """
    histories = rows.histories
    level = np.array([level_of.get(k, -1) for k in range(len(declaration.states))])
    other_states = [*(level != k for k in range(level.max() + 1)), level < 0]
    known = np.zeros((len(rows.group_labels), len(other_states), histories.n_occasions))
    for start in range(0, rows.n_observed, _ROWS_AT_ONCE):
        which = np.arange(start, min(start + _ROWS_AT_ONCE, rows.n_observed))
        possible = possible_states(declaration.trial, rows, which, False)
        in_study = np.arange(histories.n_occasions)[:, None] <= histories.end[which]
        certain = np.array([~possible[other].any(axis=0) & in_study for other in other_states])
        counts = np.moveaxis(certain * histories.weight[which], 2, 0)
        for group in np.unique(rows.group[which]):
            known[group] += counts[rows.group[which] == group].sum(axis=0)
    return known
