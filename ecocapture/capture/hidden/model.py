"""The base of the models that take hidden traits."""

import itertools
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import KW_ONLY, replace
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import clone

from ecocapture.base.estimator import MultieventModel
from ecocapture.capture.codes import SEEN
from ecocapture.capture.hidden.layers import LayeredHooks, first_code
from ecocapture.capture.hidden.trait import RATES, Trait
from ecocapture.design.kinds import Over, Probability
from ecocapture.histories.core import Histories
from ecocapture.model.declaration import Hooks
from ecocapture.model.history_design import HistoryDesign


class TraitModel(MultieventModel):
    """A trait that is recorded at first capture moves from its column of X into that event."""

    _: KW_ONLY
    hidden: Trait | Sequence[Trait] | None = None

    @property
    def _traits(self) -> list[Trait]:
        """Those with an axis come first, since the others act on a single value of the rate."""
        traits: Any = [] if self.hidden is None else self.hidden
        traits = traits if isinstance(traits, list | tuple) else [traits]
        if not all(isinstance(trait, Trait) for trait in traits):
            raise ValueError(
                f"hidden={self.hidden!r} is not a trait, such as Mixture(2), or a list."
            )
        return sorted(traits, key=lambda trait: trait._axis is None)

    @property
    def _recorded(self) -> list[Trait]:
        return [trait for trait in self._traits if trait._observed]

    @property
    def _first_values(self) -> Sequence[str]:
        return ["age", *(str(trait._axis) for trait in self._recorded)]

    def _make_hooks(self) -> Hooks:
        return LayeredHooks(self, self._traits) if self._traits else Hooks(self)

    def _declare(self, histories: Histories) -> Mapping[str, Probability]:
        """It also settles what the data decide. Only a structure's private copy gets here."""
        parameters, at_capture = dict(self._parameters), self._scheme().starts_at_capture
        if not self._traits:
            return parameters
        over: Over = "releases" if at_capture else "entries"
        self.hidden = traits = [trait._resolved(histories, over) for trait in self._traits]
        names = [name for t in traits for name in (t._axis, *t._arguments) if name]
        if len(set(names)) < len(names):
            raise ValueError(f"hidden has two traits that define one of {names}. Remove one.")
        axes = {trait._axis: trait._levels for trait in traits if trait._axis}
        numeric = tuple(str(trait._axis) for trait in traits if trait._numeric)
        for rate in parameters.keys() & RATES:
            parameters[rate] = replace(parameters[rate], axes=axes, numeric_axes=numeric)
        for trait in traits:
            parameters |= trait._declare(over)
            if trait._observed:
                parameters[f"{trait._axis}_recorded"] = Probability(
                    over="releases" if at_capture else "occasions",
                    axes={str(trait._axis): trait._levels},
                    numeric_axes=numeric,
                )
        return parameters

    def _check_structure(self, structure: HistoryDesign, histories: Histories) -> None:
        for trait in self._traits:
            trait._check(structure, histories)

    def _setting(self, name: str) -> Any:
        owners = [trait for trait in self._traits if name in trait._arguments]
        return getattr(owners[0], owners[0]._arguments[name]) if owners else getattr(self, name)

    def _with_settings(self, settings: Mapping[str, Any]) -> Self:
        model, rest = clone(self), dict(settings)
        for trait in model._traits:
            trait.set_params(**{a: rest.pop(n) for n, a in trait._arguments.items() if n in rest})
        return model.set_params(**rest)

    def _state_name(self, state: Any) -> Any:
        if not isinstance(state, tuple):
            return str(state)
        named = zip(self._traits, state[1:], strict=True)
        return ", ".join([state[0], *(f"{t._axis} {level}" for t, level in named if t._axis)])

    @property
    def _state_axis(self) -> str | None:
        return next((trait._axis for trait in self._traits if trait._counted), None)

    def _state_level(self, state: Any) -> Any:
        counted = [k for k, trait in enumerate(self._traits, 1) if trait._counted]
        return state[counted[0]] if counted else "alive"

    def _outcomes(self) -> list[tuple[Hashable | None, ...]]:
        return list(itertools.product(*([None, *trait._levels] for trait in self._recorded)))

    def _prepare(self, histories: Histories, notes: list[str]) -> Histories:
        if not (traits := self._recorded):
            return histories
        for trait in traits:
            if trait._axis not in histories.covariates.columns:
                raise ValueError(
                    f'X has no column "{trait._axis}". Add it, with NaN where unknown.'
                )
        shape = [len(trait._levels) + 1 for trait in traits]
        outcome = np.ravel_multi_index([trait._read(histories) + 1 for trait in traits], shape)
        events = np.array([histories.alphabet.index(first_code(o)) for o in self._outcomes()])
        codes = histories.codes.astype(np.int16)
        codes[np.arange(len(codes)), histories.first] = events[outcome]
        return replace(histories, codes=codes)

    def _as_recorded(self, histories: Histories) -> Histories:
        if not (traits := self._recorded):
            return histories
        columns = [trait._axis for trait in traits]
        known = pd.DataFrame(self._outcomes(), map(first_code, self._outcomes()), columns)
        first = np.array(histories.alphabet)[histories.code_at(histories.first)]
        covariates = histories.covariates.drop(columns=columns, errors="ignore")
        covariates = covariates.join(known.loc[first].reset_index(drop=True))
        plain = [code for code in histories.alphabet if code == SEEN or code not in known.index]
        histories = histories.recode(plain, dict.fromkeys(known.index, SEEN), "")
        return replace(histories, covariates=covariates)
