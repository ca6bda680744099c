"""All that a model of histories may declare, with the defaults."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY
from functools import partial
from typing import Any, ClassVar, Self

import numpy as np
from sklearn.base import clone

from ecocapture.design.kinds import Probability
from ecocapture.design.occasions import Occasions
from ecocapture.histories.core import ONE_CODE_EACH, Histories, Notation
from ecocapture.histories.parsing import parse_histories
from ecocapture.hmm.autodiff import Traced
from ecocapture.model.declaration import Hooks
from ecocapture.model.history_design import HistoryDesign
from ecocapture.model.model_design import Function
from ecocapture.model.options import Options
from ecocapture.model.schemes import SamplingScheme
from ecocapture.model.unique_histories import UniqueHistories


class Blueprint(Options):
    """Shared code asks a model for these, and for nothing else."""

    _: KW_ONLY
    times: Sequence[float] | None = None
    groups: str | Sequence[str] | None = None
    on_missing: str = "raise"

    _parameters: ClassVar[Mapping[str, Probability]] = {}
    # What a user is told of the histories that the model allows.
    _rules: ClassVar[str] = ""
    _notation: ClassVar[Notation] = ONE_CODE_EACH
    # What the cells take from `ecocapture.model.inputs`, beyond what every model is offered.
    _inputs: ClassVar[Sequence[str]] = ()

    @property
    def _columns(self) -> Mapping[str, float]:
        """Columns of X that the cells use, each with its usual value."""
        return {}

    @property
    def _first_values(self) -> Sequence[str]:
        """Built-in variables for which a column of X gives the value at first capture."""
        return ("age",)

    @property
    def _synonyms(self) -> Mapping[str, str]:
        """Codes that are read as other codes."""
        return {}

    @property
    def _uses_marked(self) -> bool:
        """Whether the cells take ``marked``: 1 on the occasions after first capture, else 0."""
        return False

    @property
    def _derived(self) -> Mapping[str, Probability]:
        """Tables computed from the parameters."""
        return {}

    def _parse(self, X: Any, sample_weight: Any = None) -> Histories:
        return self._notation.read(parse_histories(X, sample_weight))

    def _declare(self, histories: Histories) -> Mapping[str, Probability]:
        """The parameters, where they depend on the constructor's arguments or on the data."""
        return self._parameters

    def _prepare(self, histories: Histories, notes: list[str]) -> Histories:
        """Refuse or recode histories, adding to ``notes`` whatever the summary must say of it."""
        return histories

    def _as_recorded(self, histories: Histories) -> Histories:
        """Simulated histories as a user would give them, if `_prepare` changes their form."""
        return histories

    def _make_hooks(self) -> Hooks:
        return Hooks(self)

    def _check_structure(self, structure: HistoryDesign, histories: Histories) -> None:
        """Refuse formulas or occasions that the model cannot use."""

    def _limits(self) -> Mapping[str, Sequence[Traced]]:
        """For each parameter whose range depends on others, the cells that could go negative."""
        return {}

    def _given_first_event(self, histories: Histories) -> np.ndarray | None:
        """The rows whose first event is taken as given, if that differs between rows."""
        return None

    def _first_events(self, declared: Sequence[str]) -> Sequence[str]:
        """The first events that a stated simulation deals out."""
        return declared

    def _state_name(self, state: Any) -> Any:
        """What users see. States with one name are added together."""
        return " ".join(map(str, state)) if isinstance(state, tuple) else str(state)

    def _scheme(self) -> SamplingScheme:
        return SamplingScheme()

    def _sample_size(self, scheme: SamplingScheme, histories: Histories) -> float:
        """The n of AICc."""
        return scheme.sample_size(histories)

    def _occasions(self, histories: Histories) -> Occasions:
        surveys = self._surveys(histories)
        return Occasions.parse(histories.n_occasions, self.times, self.occasion_data, surveys)

    def _surveys(self, histories: Histories) -> np.ndarray | None:
        """The surveys per season, in a model that has seasons."""
        if histories.surveys is not None:
            raise ValueError(
                f"X has columns by season and survey, such as y1_1, but {type(self).__name__} has "
                "no seasons. Name them y1, y2, ..."
            )
        return None

    def _count_columns(self, n_times: int | None) -> int | None:
        """How many columns a stated simulation has, if the constructor's arguments say."""
        return n_times

    def _setting(self, name: str) -> Any:
        return getattr(self, name)

    def _with_settings(self, settings: Mapping[str, Any]) -> Self:
        return clone(self).set_params(**settings)

    def _functions(self, hooks: Hooks) -> Mapping[str, Function]:
        return {
            name: Function(kind, hooks.arguments(f"_{name}"), partial(hooks, f"_{name}"))
            for name, kind in self._derived.items()
        }

    def _population_tables(
        self, structure: HistoryDesign, rows: UniqueHistories, point: np.ndarray
    ) -> Any:
        """Tables that sum or average over the rows."""
        return None

    def _in_summary(self, name: str) -> bool:
        return True

    def _check_options(self) -> None:
        super()._check_options()
        if self.on_missing not in ("raise", "unsurveyed"):
            raise ValueError(f'on_missing={self.on_missing!r} is not "raise" or "unsurveyed".')
