"""A hidden Markov model to simulate from, for several rows and sets of values. NumPy only."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

CellArrays: TypeAlias = Mapping[tuple[int, int], np.ndarray]
NEVER_SEEN, SEEN_EARLIER, SEEN_LAST = range(3)


@dataclass(frozen=True)
class Dynamics:
    """The cells of a chain whose rows start at different times, and may miss some occasions.

    Each cell is ``(time, regime, batch, row)``, with length 1 where it is constant. There is one
    regime, or three if the past matters: `NEVER_SEEN`, `SEEN_EARLIER` and `SEEN_LAST`. An animal's
    *kind* is ``batch * n_rows + row``, and its *setting* is ``regime * n_kinds + kind``.

    Attributes
    ----------
    initial
        ``(state, event)`` weights at each row's own start. The events are all 0 and mean nothing
        if there is an ``opening``.
    opening
        The ``(state, event)`` cells at each row's own start; None if ``initial`` holds the events.
    transition, events
        The ``(from, to)`` cells by interval, and the ``(state, event)`` cells by occasion.
    start
        The occasion on which each row starts.
    recorded
        An ``(occasion, row)`` mask of where there is a survey. Elsewhere the event is -1.
    remembers
        For each interval, whether the sightings before it still count after it.
    """

    n_states: int
    n_regimes: int
    n_batch: int
    initial: CellArrays
    opening: CellArrays | None
    transition: CellArrays
    events: CellArrays
    start: np.ndarray
    recorded: np.ndarray
    remembers: np.ndarray

    @property
    def n_rows(self) -> int:
        return len(self.start)

    @property
    def n_kinds(self) -> int:
        return self.n_batch * self.n_rows

    def at(self, cells: CellArrays, t: int) -> CellArrays:
        """Return cells at one time, each with a value for every setting, or one for them all."""
        shape = self.n_regimes, self.n_batch, self.n_rows
        now = {key: cell[t if len(cell) > 1 else 0] for key, cell in cells.items()}
        return {
            key: (cell if cell.size == 1 else np.broadcast_to(cell, shape)).ravel()
            for key, cell in now.items()
        }

    def next_setting(self, setting: np.ndarray, event: np.ndarray, interval: int) -> np.ndarray:
        """Return the settings for an interval and the occasion after it, from the last events."""
        if self.n_regimes == 1:
            return setting
        regime, kind = np.divmod(setting, self.n_kinds)
        regime = np.where(event > 0, SEEN_LAST, np.minimum(regime, SEEN_EARLIER))
        return regime * self.n_kinds + kind if self.remembers[interval] else kind
