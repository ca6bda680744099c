"""A model's declaration: its states, events and cells, found and checked on trial values."""

import inspect
import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, dataclass_transform

import numpy as np

from ecocapture.design.kinds import Multinomial, Probability
from ecocapture.histories.core import UNSEEN
from ecocapture.histories.limits import MOST_PARAMETER_CELLS, check_hidden_states, check_limit
from ecocapture.hmm.autodiff import Operand, Traced, value_of
from ecocapture.model.inputs import OCCASIONS_LEFT
from ecocapture.model.shared_docs import fill_docstring

Values = Mapping[str, Any]
Declared = dict[Any, Operand]
_TRIAL_OCCASIONS = 5
KEYWORDS = "**"


@dataclass(frozen=True)
class Cells:
    """The non-zero cells of a model, keyed by state and event numbers.

    ``initial`` is keyed by ``(state, event)``; the event is None unless the chain starts with
    a capture.
    """

    initial: dict[tuple[int, int | None], Operand]
    transition: dict[tuple[int, int], Operand]
    events: dict[tuple[int, int], Operand]

    @property
    def n_states(self) -> int:
        return 1 + max(state for state, _ in self.transition)

    def map(self, function: Callable[[Operand], Any]) -> "Cells":
        """Return the cells with a function applied to each."""
        return Cells(
            {key: function(cell) for key, cell in self.initial.items()},
            {key: function(cell) for key, cell in self.transition.items()},
            {key: function(cell) for key, cell in self.events.items()},
        )


@dataclass_transform(eq_default=False)
class Declarative:
    """A base class that turns a subclass's annotated attributes into constructor arguments."""

    def __init_subclass__(cls, **kwargs: Any) -> None:
        doc = cls.__doc__
        dataclass(cls, repr=False, eq=False, match_args=False)
        cls.__doc__ = doc and fill_docstring(doc)
        super().__init_subclass__(**kwargs)


class Hooks:
    """Calls a model's methods with the parameters that their arguments name."""

    def __init__(self, model: Any) -> None:
        self.model = model
        self._arguments: dict[str, list[str]] = {}

    def arguments(self, method: str) -> list[str]:
        """Return the names of a method's arguments, with `KEYWORDS` for ``**kwargs``."""
        if method not in self._arguments:
            if not hasattr(self.model, method):
                raise TypeError(f"{type(self.model).__name__} must define the method {method}.")
            signature = inspect.signature(getattr(self.model, method)).parameters.values()
            self._arguments[method] = [
                KEYWORDS if a.kind is a.VAR_KEYWORD else a.name for a in signature
            ]
        return self._arguments[method]

    def __call__(self, method: str, values: Values) -> Any:
        """Call a method with the ``values`` that it names; with all, if it has ``**kwargs``."""
        given = {name: values[name] for name in self.arguments(method) if name in values}
        if KEYWORDS in self.arguments(method):
            given = dict(values)
        return getattr(self.model, method)(**given)


class Declaration:
    """The states, events and non-zero cells of a model's hidden Markov chain.

    ``compose`` calls the hooks, and returns the initial, transition and event cells by label.

    Attributes
    ----------
    states, alphabet
        The labels of the hidden states, and the event codes, in the order of their numbers.
    inputs
        The columns and optional arrays that the cells take, each with a value for the trial.
    trial
        The cells at arbitrary values of the parameters. They show which cells can be non-zero.
    given_first_event
        Whether the initial cells are conditional on the first event.
    limited
        The parameters whose range depends on others.
    """

    def __init__(
        self,
        model: Any,
        parameters: Mapping[str, Probability],
        compose: Callable[[Hooks, Values], tuple[Declared, Declared, Declared]],
    ) -> None:
        self.hooks, self.parameters, self._compose = model._make_hooks(), dict(parameters), compose
        self.name = type(model).__name__
        self.inputs = {**model._columns, **dict.fromkeys(model._inputs, 1)}
        for name, kind in parameters.items():
            n_cells = math.prod(len(levels) for levels in kind.axes.values())
            what = f"combinations of {' and '.join(kind.axes)} in {name}"
            check_limit(n_cells, MOST_PARAMETER_CELLS, what, "Use fewer states or classes.")
        trial = self._trial_values()
        try:
            initial, transition, events = compose(self.hooks, trial)
        except ValueError as error:
            if "broadcast" not in str(error):
                raise
            raise ValueError(f"{self.name} mixes occasions and intervals. {_TIMING}") from error
        labels = [state for pair in transition for state in pair]
        labels += [state for state, _ in [*initial, *events]]
        self.states: list[Hashable] = list(dict.fromkeys(labels))
        check_hidden_states(len(self.states))
        codes = [str(event) for _, event in [*events, *initial] if event is not None]
        self.alphabet = tuple(dict.fromkeys([UNSEEN, *codes]))
        self._state = {label: k for k, label in enumerate(self.states)}
        self._event = {code: k for k, code in enumerate(self.alphabet)}
        self.trial = self.cells(trial)
        self._check_rows("transition", self.trial.transition, _TRIAL_OCCASIONS - 1)
        self._check_rows("event", self.trial.events, _TRIAL_OCCASIONS)
        self.given_first_event = self._check_initial()
        self.limited = list(self.limits(trial))

    def __getstate__(self) -> dict[str, Any]:
        # Traced values refer to their array module, which does not pickle.
        return {**self.__dict__, "trial": self.trial.map(value_of)}

    def cells(self, values: Values) -> Cells:
        """Return the cells at these values, each a number or a ``(time, point, row)`` array."""
        initial, transition, events = self._compose(self.hooks, values)
        state, event = self._state, self._event
        return Cells(
            {(state[s], None if e is None else event[str(e)]): v for (s, e), v in initial.items()},
            {(state[a], state[b]): value for (a, b), value in transition.items()},
            {(state[s], event[str(e)]): value for (s, e), value in events.items()},
        )

    def limits(self, values: Values) -> dict[str, list[Traced]]:
        """Return, for each parameter whose range depends on others, what must not go negative."""
        return self.hooks("_limits", values)

    def _trial_values(self) -> Values:
        """Return valid, arbitrary values of the parameters and inputs, for a short study."""
        rng, values = np.random.default_rng(0), {}
        for name, kind in self.parameters.items():
            n_times = {"start": 1, "intervals": _TRIAL_OCCASIONS - 1}.get(
                kind.over, _TRIAL_OCCASIONS
            )
            numbers = rng.uniform(0.3, 0.7, (len(kind.cells), n_times, 1, 1))
            if isinstance(kind, Multinomial):
                axes = (0, 1) if "time" in kind.shared_axes else 0
                for members in kind.sets:
                    numbers[members] /= numbers[members].sum(axis=axes, keepdims=True)
            values[name] = by_cell(kind, [Traced(np, cell) for cell in numbers])
        ones = np.ones((1, 1, 1))
        inputs = {name: usual * ones for name, usual in self.inputs.items()}
        inputs[OCCASIONS_LEFT] = np.arange(_TRIAL_OCCASIONS)[::-1, None, None] * ones
        return values | {name: Traced(np, array) for name, array in inputs.items()}

    def _check_rows(
        self, what: str, cells: Mapping[tuple[int, int], Operand], n_times: int
    ) -> None:
        """Refuse a matrix whose cells have the wrong timing, or whose rows do not sum to 1."""
        for (state, _), cell in cells.items():
            if np.size(value_of(cell)) not in (1, n_times):
                raise ValueError(
                    f"{self.name}: a {what} cell of state {self.states[state]!r} has the wrong "
                    f"timing. {_TIMING}"
                )
        for number, label in enumerate(self.states):
            if not _sums_to_one([cell for (s, _), cell in cells.items() if s == number]):
                raise ValueError(
                    f"{self.name}: the {what} probabilities of state {label!r} do not sum to 1. "
                    "Declare every non-zero cell, those of dead states too."
                )

    def _check_initial(self) -> bool:
        """Check the initial cells, and return whether they are conditional on the first event."""
        cells = self.trial.initial
        events = {event for _, event in cells}
        if all(_sums_to_one([v for (_, e), v in cells.items() if e == event]) for event in events):
            return True
        if not _sums_to_one(list(cells.values())):
            raise ValueError(
                f"{self.name}: the initial probabilities do not sum to 1, either in all or for "
                "each first event."
            )
        return False


_TIMING = (
    'Transitions use parameters declared over="intervals", and events those over occasions; '
    "at_interval_end, at_interval_start and from_interval_before convert between the two."
)


def by_cell(kind: Probability, values: Sequence[Traced]) -> Any:
    """Return a parameter's values as hooks receive them: one array, or a dict over its axes."""
    if not kind.axes:
        return values[0]
    keys = [cell[0] for cell in kind.cells] if len(kind.axes) == 1 else kind.cells
    return dict(zip(keys, values, strict=True))


def tied(values: Values, ties: Mapping[str, str]) -> dict[str, Any]:
    """Return the parameters' values under every name that ``ties`` gives them."""
    return {name: values[tie] for name, tie in ties.items() if tie in values}


def _sums_to_one(cells: list[Operand]) -> bool:
    return bool(np.allclose(sum(value_of(cell) for cell in cells), 1, rtol=0, atol=1e-9))
