"""Replay recorded arithmetic on stacks: all the operations that have one form are done as one."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ecocapture.hmm.autodiff import Traced
from ecocapture.hmm.backend import Backend
from ecocapture.hmm.recording import CELL, MEMBER, NUMBER, Deferred, Kind, operate
from ecocapture.hmm.stacks import Gather, concatenate, split, sum_in_sets

# Where a program finds an operand: a number, a constant stack, or (group, pick). A pick of None is
# the whole group.
_Place = float | Traced | tuple[int, int | None]


@dataclass
class _Group:
    """The values of one form, which are computed as one stack.

    ``picks`` are the lists of its members that later steps take, which one ``gather`` serves.
    """

    kind: Kind
    size: int
    leaves: list[int] = field(default_factory=list)
    operands: list[_Place] = field(default_factory=list)
    n_terms: int = 0
    picks: list[list[int]] = field(default_factory=list)
    gather: Gather | None = None


class Program:
    """Computes lists of recorded values, each as one stack, from new values of the leaves.

    Attributes
    ----------
    numbers_per_row
        How many numbers it computes for each row, among the values that differ between rows.
    n_steps
        The number of operations on stacks.
    """

    def __init__(self, outputs: Sequence[Sequence[Deferred]], backend: Backend, xp: Any) -> None:
        self._backend, self._xp = backend, xp
        self._groups: dict[int, _Group] = {}
        self._position: dict[int, int] = {}
        by_form = _needed([x for output in outputs for x in output])
        for form, values in sorted(by_form.items()):
            if values[0].kind != NUMBER:
                self._groups[form] = self._group(values)
        self._outputs = [self._output(output) for output in outputs]
        for group in self._groups.values():
            if group.picks:
                group.gather = Gather(np.concatenate(group.picks), group.size, backend)
        every = (x for values in by_form.values() for x in values)
        self.numbers_per_row = sum(x.extent[0] for x in every if x.varies_by_row)
        self.n_steps = len(outputs) + sum(1 + len(g.picks) for g in self._groups.values())
        self._position.clear()

    def _group(self, values: list[Deferred]) -> _Group:
        example = values[0]
        if example.kind == MEMBER:
            self._position |= {id(x): x.source[1] for x in values}
            leaf = example.source[0]
            return _Group(MEMBER, example.recording.leaves[leaf].value.shape[2], [leaf])
        self._position |= {id(x): k for k, x in enumerate(values)}
        group = _Group(example.kind, len(values))
        if example.kind == CELL:
            group.leaves = [x.source[0] for x in values]
        elif len(example.operands) > 2:
            group.n_terms = len(example.operands)
            group.operands = [self._place([term for x in values for term in x.operands])]
        else:
            for operands in zip(*(x.operands for x in values), strict=True):
                # One value that serves all is broadcast.
                is_shared = all(x is operands[0] for x in operands)
                group.operands.append(self._place(operands[:1] if is_shared else operands, True))
        return group

    def _place(self, values: Sequence[Deferred], may_be_number: bool = False) -> _Place:
        """Return where to find a stack of these values, which have one form."""
        if values[0].kind == NUMBER:
            if may_be_number and len(values) == 1:
                return values[0].source
            numbers = np.array([x.source for x in values]).reshape(1, 1, -1, 1)
            return Traced(self._xp, self._backend.asarray(numbers))
        form, positions = values[0].form, [self._position[id(x)] for x in values]
        group = self._groups[form]
        if positions == list(range(group.size)):
            return form, None
        if positions not in group.picks:
            group.picks.append(positions)
        return form, group.picks.index(positions)

    def _output(self, values: Sequence[Deferred]) -> tuple[list[_Place], Gather]:
        """Return where to find an output's values, form by form, and how to put them in order."""
        slots = defaultdict(list)
        for slot, x in enumerate(values):
            slots[x.form].append(slot)
        places = [self._place([values[k] for k in some]) for some in slots.values()]
        order = np.argsort(np.concatenate(list(slots.values())))
        return places, Gather(order, len(values), self._backend)

    def __call__(self, leaves: Sequence[Traced]) -> list[Traced]:
        """Return the outputs, each as an ``(occasion, batch, member, row)`` stack."""
        stacks: dict[tuple[int, int | None], Traced] = {}

        def find(place: _Place) -> Any:
            return stacks[place] if isinstance(place, tuple) else place

        for form, group in self._groups.items():
            if group.leaves:
                stack = concatenate([leaves[k] for k in group.leaves])
            elif group.n_terms:
                stack = sum_in_sets(find(group.operands[0]), group.n_terms)
            else:
                stack = operate(group.kind, [find(place) for place in group.operands])
            stacks[form, None] = stack
            if group.gather:
                picks = split(group.gather(stack), [len(pick) for pick in group.picks])
                stacks |= {(form, k): pick for k, pick in enumerate(picks)}
        return [order(concatenate(list(map(find, places)))) for places, order in self._outputs]


def _needed(outputs: Sequence[Deferred]) -> dict[int, list[Deferred]]:
    """Return, by form, the values that the outputs depend on, and the outputs themselves."""
    found = {id(x): x for x in outputs}
    pending = list(found.values())
    for x in pending:
        for operand in x.operands:
            if id(operand) not in found:
                found[id(operand)] = operand
                pending.append(operand)
    by_form = defaultdict(list)
    for x in pending:
        by_form[x.form].append(x)
    return by_form
