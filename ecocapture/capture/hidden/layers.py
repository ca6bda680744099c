"""A model's cells, repeated over the levels of its hidden traits."""

import itertools
import math
from collections.abc import Hashable, Iterator, Sequence
from typing import Any

from ecocapture.capture.codes import SEEN
from ecocapture.capture.hidden.trait import Trait
from ecocapture.histories.limits import check_hidden_states
from ecocapture.model.declaration import Declared, Hooks, Values
from ecocapture.model.inputs import MARKED

DEAD = ("newly dead", "dead")
Levels = tuple[Hashable, ...]


def first_code(recorded: Sequence[Hashable | None]) -> str:
    """The event for a first capture at which these levels were recorded."""
    if all(level is None for level in recorded):
        return SEEN
    return ":".join([SEEN, *("?" if level is None else str(level) for level in recorded)])


class LayeredHooks(Hooks):
    """A living state becomes ``(state, *levels)``. The dead need no levels, and keep none."""

    def __init__(self, model: Any, traits: Sequence[Trait]) -> None:
        super().__init__(model)
        self.traits = traits
        check_hidden_states(math.prod(trait._n_levels for trait in traits))

    def __call__(self, method: str, values: Values) -> Any:
        layer = {
            "_entry": self._entry,
            "_release": self._release,
            "_transition": self._transition,
            "_events": self._events,
        }.get(method)
        if layer is None:
            return super().__call__(method, values)
        cells: Declared = {}
        for levels, share, own in self._branches(values):
            cells |= layer(super().__call__(method, own), levels, share, values)
        return cells

    def _branches(self, values: Values) -> list[tuple[Levels, Any, Values]]:
        found: list[tuple[Levels, Any, Values]] = [((), 1, values)]
        for trait in self.traits:
            found = [
                ((*levels, level), None if share is None or part is None else share * part, inner)
                for levels, share, own in found
                for level, (part, inner) in trait._branches(own).items()
            ]
        return found

    def _entry(self, cells: Declared, levels: Levels, share: Any, values: Values) -> Declared:
        return {} if share is None else {(s, *levels): v * share for s, v in cells.items()}

    def _release(self, cells: Declared, levels: Levels, share: Any, values: Values) -> Declared:
        return {
            ((state, *levels), code): cell * share * chance
            for (state, _), cell in cells.items()
            for code, chance in self._first_codes(levels, values)
        }

    def _transition(self, cells: Declared, levels: Levels, share: Any, values: Values) -> Declared:
        later = tuple(trait._next(level) for trait, level in zip(self.traits, levels, strict=True))
        return {(_label(a, levels), _label(b, later)): cell for (a, b), cell in cells.items()}

    def _events(self, cells: Declared, levels: Levels, share: Any, values: Values) -> Declared:
        found: Declared = {}
        for (state, event), cell in cells.items():
            found[label := _label(state, levels), event] = cell
            # Where the chain starts before first capture, that is the one which finds it unmarked.
            if event == SEEN and MARKED in values and any(t._observed for t in self.traits):
                marked = values[MARKED]
                for code, chance in self._first_codes(levels, values):
                    first = (1 - marked) * chance
                    found[label, code] = cell * (first + marked if code == SEEN else first)
        return found

    def _first_codes(self, levels: Levels, values: Values) -> Iterator[tuple[str, Any]]:
        outcomes = []
        for trait, level in zip(self.traits, levels, strict=True):
            if trait._observed:
                recorded = values[f"{trait._axis}_recorded"][level]
                outcomes.append([(None, 1 - recorded), (level, recorded)])
        for outcome in itertools.product(*outcomes):
            yield first_code([level for level, _ in outcome]), math.prod(c for _, c in outcome)


def _label(state: Hashable, levels: Levels) -> Hashable:
    return state if state in DEAD else (state, *levels)
