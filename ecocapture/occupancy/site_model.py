"""The base of the occupancy estimators: three parts, joined."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY
from functools import partial
from typing import Any

import numpy as np

from ecocapture.base.estimator import MultieventModel
from ecocapture.design.kinds import Probability
from ecocapture.design.occasions import count_columns, parse_surveys
from ecocapture.histories.core import Histories
from ecocapture.histories.limits import MOST_CODES, check_limit
from ecocapture.hmm.autodiff import Traced
from ecocapture.hmm.operations import at_interval_end
from ecocapture.model.declaration import Declared, Hooks, Values
from ecocapture.model.history_design import HistoryDesign
from ecocapture.model.unique_histories import UniqueHistories
from ecocapture.occupancy.parts import Layout, Part
from ecocapture.occupancy.sites import Sites
from ecocapture.quantities.functions import Function
from ecocapture.quantities.state_shares import StateShares

_MATRIX_AXES = {
    "initial": ["state"],
    "transition": ["state", "tostate"],
    "detection": ["state", "event"],
}


class SiteModel(MultieventModel):
    """A subclass gives `_parts`. `_declare` then keeps those in use, on the fit's own copy."""

    _: KW_ONLY
    protocol: str = "permanent"

    _rules = "Codes are whole numbers, from 0 for no detection, that the detection part has."

    def _parts(self, has_transitions: bool) -> dict[str, Part]:
        """By role: "initial", "detection" and, if there are transitions, "transition"."""
        raise TypeError(f"{type(self).__name__} must define the method _parts.")

    def _stated(self, name: str) -> Any:
        return getattr(self, name, None)

    def _scheme(self) -> Sites:
        if self.protocol not in ("permanent", "temporary"):
            raise ValueError(f'protocol={self.protocol!r} is not "permanent" or "temporary".')
        return Sites(self.protocol == "temporary")

    def _surveys(self, histories: Histories) -> np.ndarray:
        return parse_surveys(self._stated("surveys"), histories.n_occasions, histories.surveys)

    def _count_columns(self, n_times: int | None) -> int | None:
        return count_columns(self._stated("surveys"), n_times)

    def _declare(self, histories: Histories) -> Mapping[str, Probability]:
        temporary = self.protocol == "temporary"
        parts = self._parts(len(self._surveys(histories)) > 1 and not temporary)
        n_events = 1 + max(int(code) for code in histories.alphabet if code.isdecimal())
        n_states = self._count_states(parts, n_events)
        cure = "Check n_states and the highest code. AbundanceClasses turns counts into classes."
        check_limit(max(n_states, n_events), MOST_CODES, "states or codes", cure)
        two_species = any(part._two_species for part in parts.values())
        over = "seasons" if temporary else "start"
        self._layout = Layout(n_states, max(n_events, n_states), two_species, over)  # type: ignore[arg-type]
        self._hooks = {role: Hooks(part) for role, part in parts.items()}
        self._declared = {role: part._declare(self._layout) for role, part in parts.items()}
        return {name: kind for kinds in self._declared.values() for name, kind in kinds.items()}

    def _count_states(self, parts: Mapping[str, Part], n_events: int) -> int:
        counts = {type(part).__name__: part._n_states for part in parts.values() if part._n_states}
        if (stated := self._stated("n_states")) is not None:
            counts["n_states"] = stated
        if len(set(counts.values())) > 1:
            raise ValueError(f"The parts disagree on the number of states: {counts}. Change one.")
        n_states = next(iter(counts.values()), n_events)
        if not isinstance(n_states, int | np.integer) or n_states < 2:
            raise ValueError(
                f"There are {n_states!r} states. Set n_states to a whole number from 2."
            )
        return int(n_states)

    def _setting(self, name: str) -> Any:
        (role,) = (role for role, kinds in self._declared.items() if name in kinds)
        return getattr(self._hooks[role].model, name)

    def _initial(self, **values: Any) -> Declared:
        return self._hooks["initial"]("_cells", values)

    def _transition(self, **values: Any) -> Declared:
        states = self._layout.states
        if "transition" in self._hooks:
            return self._hooks["transition"]("_cells", values)
        if self.protocol == "permanent":
            return {(state, state): 1 for state in states}
        # Each season's sites are a new sample, so the state before says nothing.
        anew = {to: at_interval_end(share) for to, share in self._initial(**values).items()}  # type: ignore[arg-type]
        return {(state, to): share for state in states for to, share in anew.items()}

    def _events(self, **values: Any) -> Declared:
        return self._hooks["detection"]("_cells", values)

    def _limits(self, **values: Any) -> Mapping[str, Sequence[Traced]]:
        limits = (hooks("_limits", values) for hooks in self._hooks.values())
        return {name: cells for found in limits for name, cells in found.items()}

    def _functions(self, hooks: Hooks) -> Mapping[str, Function]:
        functions = {}
        for role, kinds in self._declared.items():
            part, cells = self._hooks[role].model, partial(self._hooks[role], "_cells")
            if part._shows_matrix:
                over, axes = next(iter(kinds.values())).over, dict.fromkeys(_MATRIX_AXES[role], ())
                functions[role] = Function(Probability(over=over, axes=axes), list(kinds), cells)
            for name, kind in part._derived(self._layout).items():
                compute = partial(_of_cells, getattr(part, f"_{name}"), cells)
                functions[name] = Function(kind, list(kinds), compute)
        return functions

    def _state_name(self, state: Any) -> Any:
        return state

    def _population_tables(
        self, structure: HistoryDesign, rows: UniqueHistories, point: np.ndarray
    ) -> StateShares:
        states = np.array(structure.declaration.states)
        summaries = {"occupancy": states > 0}
        if self._layout.two_species:
            summaries |= {"occupancy_a": states % 2, "occupancy_b": states // 2}
        elif len(states) > 2:
            summaries["mean_class"] = states
        scores = {name: values.astype(float) for name, values in summaries.items()}
        in_sample = self._scheme().in_sample(rows.histories, structure.occasions)
        return StateShares(structure, rows, point, scores, in_sample)

    def _in_summary(self, name: str) -> bool:
        plain = name.removesuffix("_total")
        lengthy = plain.endswith(("_change", "_smoothed")) or plain in ("transition", "detection")
        return not (lengthy or (plain == "share" and self._layout.n_states == 2))


def _of_cells(method: Any, cells: Any, values: Values) -> Any:
    return method(cells(values))
