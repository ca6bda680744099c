"""A hidden Markov chain with its observations, held as non-zero cells."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import array_api_compat
import numpy as np

from ecocapture.hmm.backend import Array


@dataclass(frozen=True)
class Chain:
    """The cells of a batch of chains over ``n_occasions``, for many rows at once.

    Attributes
    ----------
    initial
        State to the mass that starts in it. It covers the first occasion or, with
        ``waiting``, every occasion, and is then zero except where a row starts.
    transition
        ``(from, to)`` to its probability in each interval: an array, or a plain number.
    evidence
        For each state, the probability of what was observed on each occasion.
    waiting
        1 on the occasions before a row starts, where rows start on different occasions.
    """

    xp: Any
    n_occasions: int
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
        device = None if self.xp is np else array_api_compat.device(self.evidence[0])
        shape = (1, *(max(lengths) for lengths in zip(*shapes, strict=True)))
        return self.xp.zeros(shape, dtype=self.xp.float64, device=device)

    def links(self, end: int) -> list[list[tuple[int, int]]]:
        """For each state, ``(cell number, other state)`` of the cells out of (0) or into (1) it."""
        links: list[list[tuple[int, int]]] = [[] for _ in self.evidence]
        for number, pair in enumerate(self.transition):
            links[pair[end]].append((number, pair[1 - end]))
        return links

    def step_inputs(self) -> list[Array]:
        """What a forward step reads: transitions, evidence, then any late starts and waiting."""
        late = [] if self.waiting is None else [*self.initial.values(), self.waiting]
        return [*self.transition.values(), *(later(cell) for cell in [*self.evidence, *late])]


def first(cell: Array) -> Array:
    """A cell on the first occasion."""
    return cell[:1, ...]


def later(cell: Array) -> Array:
    """A cell on every occasion but the first."""
    return cell if cell.shape[0] == 1 else cell[1:, ...]
