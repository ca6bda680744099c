"""A hidden Markov chain with its observations, held as non-zero cells."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

from ecocapture.hmm.backend import Array, zeros


@dataclass(frozen=True)
class Chain:
    """A batch of hidden Markov models for many rows, as the non-zero cells of their matrices.

    Every array is ``(occasion or interval, batch, row)``, with length 1 where it is constant.

    Attributes
    ----------
    initial
        For each state, the joint probability of starting in it and of the first observation.
        It covers the first occasion. With ``waiting`` it covers every occasion, and is zero
        except where a row starts.
    transition
        For each ``(from, to)`` pair, its probability in each interval: an array or a number.
    evidence
        For each state, the probability of what was observed at the end of each interval (the
        emission probability).
    waiting
        1 on the occasions before a row starts, else 0. None if all rows start together.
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

    @property
    def late_states(self) -> list[int]:
        """The states in which a row can start after the first occasion."""
        return [] if self.waiting is None else list(self.initial)

    @cached_property
    def zeros(self) -> Array:
        """Zeros of shape ``(1, batch, row)``."""
        cells = [*self.initial.values(), *self.transition.values(), *self.evidence]
        shapes = {cell.shape[1:] for cell in cells if not isinstance(cell, int | float)}
        shape = (1, *map(max, zip(*shapes, strict=True)))
        return zeros(self.xp, shape, self.evidence[0])

    def links(self, end: int) -> list[list[tuple[int | None, int]]]:
        """List the transitions out of each state (``end=0``) or into it (``end=1``).

        Each is ``(cell number, other state)``. The number is None if the cell is the integer 1, so
        that the multiplication can be skipped.
        """
        links: list[list[tuple[int | None, int]]] = [[] for _ in self.evidence]
        for number, (pair, cell) in enumerate(self.transition.items()):
            certain = isinstance(cell, int) and cell == 1
            links[pair[end]].append((None if certain else number, pair[1 - end]))
        return links

    def step_inputs(self) -> list[Array]:
        """Return the inputs of a forward step: transitions, evidence, late starts and waiting."""
        late = [] if self.waiting is None else [*self.initial.values(), self.waiting]
        return [*self.transition.values(), *self.evidence, *map(later, late)]


def first(cell: Array) -> Array:
    """Return a cell on the first occasion, as ``(1, batch, row)``."""
    return cell[:1, ...]


def later(cell: Array | float) -> Array:
    """Return a cell on every occasion but the first. A constant cell is returned as it is."""
    return cell if isinstance(cell, int | float) or cell.shape[0] == 1 else cell[1:, ...]
