"""A model's cells, repeated over the levels of its hidden traits."""

import itertools
import math
from collections.abc import Hashable, Iterator, Sequence
from typing import Any

from ecocapture.capture.codes import SEEN, SEEN_AGAIN, UNSEEN
from ecocapture.capture.deaths import dead_name
from ecocapture.capture.hidden.trait import Trait
from ecocapture.histories.limits import check_hidden_states
from ecocapture.model.declaration import Declared, Hooks, Values
from ecocapture.model.inputs import MARKED

Levels = tuple[Hashable, ...]


def first_code(recorded: Sequence[Hashable | None], event: Hashable = SEEN) -> str:
    """Return the code for a first capture with this ``event``, and these levels recorded."""
    if all(level is None for level in recorded):
        return str(event)
    return ":".join([str(event), *("?" if level is None else str(level) for level in recorded)])


class LayeredHooks(Hooks):
    """Calls a model's cell methods once for each combination of its traits' levels.

    A living state becomes ``(state, *levels)``. The dead states have no levels.
    """

    def __init__(self, model: Any, traits: Sequence[Trait]) -> None:
        super().__init__(model)
        self.traits = traits
        check_hidden_states(math.prod(len(trait._levels) for trait in traits))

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
        for levels, share, level_values in self._combinations(values):
            cells |= layer(super().__call__(method, level_values), levels, share, values)
        return cells

    def _combinations(self, values: Values) -> list[tuple[Levels, Any, Values]]:
        """Return each combination of levels, with its share of new animals and its values."""
        combinations: list[tuple[Levels, Any, Values]] = [((), 1, values)]
        for trait in self.traits:
            combinations = [
                ((*levels, level), _product(share, part), inner)
                for levels, share, outer in combinations
                for level, (part, inner) in trait._branches(outer).items()
            ]
        return combinations

    def _entry(self, cells: Declared, levels: Levels, share: Any, values: Values) -> Declared:
        if share is None:
            return {}
        return {(state, *levels): cell * _of(share, state) for state, cell in cells.items()}

    def _release(self, cells: Declared, levels: Levels, share: Any, values: Values) -> Declared:
        return {
            ((state, *levels), code): cell * share * chance
            for (state, event), cell in cells.items()
            for code, chance in self._first_codes(levels, values, event)
        }

    def _transition(self, cells: Declared, levels: Levels, share: Any, values: Values) -> Declared:
        later = tuple(trait._next(level) for trait, level in zip(self.traits, levels, strict=True))
        return {(_label(a, levels), _label(b, later)): cell for (a, b), cell in cells.items()}

    def _events(self, cells: Declared, levels: Levels, share: Any, values: Values) -> Declared:
        events: Declared = {}
        for (state, event), cell in cells.items():
            label = _label(state, levels)
            can_be_first = event not in (UNSEEN, SEEN_AGAIN) and not dead_name(state)
            # A Jolly-Seber chain starts before first capture, which is that of an unmarked animal.
            if can_be_first and MARKED in values and any(t._observed for t in self.traits):
                marked = values[MARKED]
                for code, chance in self._first_codes(levels, values, event):
                    first = (1 - marked) * chance
                    events[label, code] = cell * (first + marked if code == str(event) else first)
            else:
                events[label, event] = cell
        return events

    def _first_codes(
        self, levels: Levels, values: Values, event: Hashable
    ) -> Iterator[tuple[str, Any]]:
        """Yield each code that such an animal can get at first capture, with its chance."""
        outcomes = []
        for trait, level in zip(self.traits, levels, strict=True):
            if trait._observed:
                recorded = values[f"{trait._axis}_recorded"][level]
                outcomes.append([(None, 1 - recorded), (level, recorded)])
        for outcome in itertools.product(*outcomes):
            code = first_code([level for level, _ in outcome], event)
            yield code, math.prod(chance for _, chance in outcome)


def _product(share: Any, part: Any) -> Any:
    """Multiply two shares of new animals. Each may be None, or differ by the state of entry."""
    if share is None or part is None:
        return None
    states = next((x for x in (share, part) if isinstance(x, dict)), None)
    return share * part if states is None else {s: _of(share, s) * _of(part, s) for s in states}


def _of(share: Any, state: Hashable) -> Any:
    return share[state] if isinstance(share, dict) else share


def _label(state: Hashable, levels: Levels) -> Hashable:
    return state if dead_name(state) else (state, *levels)
