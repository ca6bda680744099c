"""A hidden Markov chain with its observations, held as non-zero cells."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

from ecocapture.hmm.backend import Array, zeros


@dataclass(frozen=True)
class Chain:
    """The cells of a batch of chains, for many rows at once.

    Attributes
    ----------
    initial
        State to the probability of starting in it with what was then observed. It covers the
        first occasion or, with ``waiting``, every occasion, and is zero but where a row starts.
    transition
        ``(from, to)`` to its probability in each interval: an array, or a plain number.
    evidence
        For each state, the probability of what was observed at the end of each interval.
    waiting
        1 on the occasions before a row starts, where rows start on different occasions.
    """

    xp: Any
    n_intervals: int
    initial: dict[int, Array]
    transition: dict[tuple[int, int], Array]
    evidence: list[Array]
    waiting: Array | None = None

    @property
    def n_states(self) -> int:
        return len(self.evidence)

    @cached_property
    def zeros(self) -> Array:
        """Zeros for one occasion, the whole batch and all rows."""
        cells = [*self.initial.values(), *self.transition.values(), *self.evidence]
        shapes = {cell.shape[1:] for cell in cells if not isinstance(cell, int | float)}
        shape = (1, *map(max, zip(*shapes, strict=True)))
        return zeros(self.xp, shape, self.evidence[0])

    def links(self, end: int) -> list[list[tuple[int | None, int]]]:
        """For each state, ``(cell number, other state)`` of the cells out of (0) or into (1) it.

        The number is None for a cell that is the integer 1, and so needs no multiplying by.
        """
        links: list[list[tuple[int | None, int]]] = [[] for _ in self.evidence]
        for number, (pair, cell) in enumerate(self.transition.items()):
            certain = isinstance(cell, int) and cell == 1
            links[pair[end]].append((None if certain else number, pair[1 - end]))
        return links

    def step_inputs(self) -> list[Array]:
        """What a forward step reads: transitions, evidence, then any late starts and waiting."""
        late = [] if self.waiting is None else [*self.initial.values(), self.waiting]
        return [*self.transition.values(), *self.evidence, *map(later, late)]


def first(cell: Array) -> Array:
    """A cell on the first occasion."""
    return cell[:1, ...]


def later(cell: Array) -> Array:
    """A cell on every occasion but the first."""
    return cell if cell.shape[0] == 1 else cell[1:, ...]
