"""Data beside the histories, with their own parameters and terms in the likelihood."""

from collections.abc import Callable, Mapping, Sequence
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np

from ecocapture.design.grid import HISTORY_NAMES
from ecocapture.design.history_grid import HistoryGrid
from ecocapture.design.kinds import Probability
from ecocapture.design.occasions import Occasions
from ecocapture.design.predictor import Window
from ecocapture.histories.core import Histories
from ecocapture.histories.messages import suggest
from ecocapture.hmm.autodiff import Node, Traced, unwind
from ecocapture.hmm.backend import Array, Backend, to_host, zeros
from ecocapture.model.declaration import Values

if TYPE_CHECKING:
    from ecocapture.model.history_design import HistoryDesign

# A parameter of this name holds hidden values with a standard normal prior, and is not reported.
LATENT = "process_noise"
_RUNNING: "ContextVar[BoundExtension | None]" = ContextVar("running", default=None)


def data(values: Any) -> Traced:
    """A host array as a constant. Keep it on an operator's right: the left names the library."""
    array, running = np.asarray(values, float), _RUNNING.get()
    return Traced(np, array) if running is None else running.constant(array)


class Term(Protocol):
    """One source of data. Arrays are ``(time, batch, row)``, as in the kernel."""

    def loglik(self, values: Values) -> Traced:
        """Its parts, which are summed over time and rows."""

    def determined(self, values: Values) -> Sequence[Traced]:
        """What these data would pin down if there were enough of them, on a scale of about 1."""

    def observed(self) -> tuple[Sequence[np.ndarray], Any]:
        """The columns of what it models, and each row's count: all that comparable fits share."""


@dataclass(frozen=True)
class RowVariables:
    """The variables that the rows of a source of data have, beside their own columns.

    Attributes
    ----------
    rows
        What messages call the rows, such as "the nests".
    built_in
        Which of "time", "cohort", "age" and "seen_last" they have. "time" stands for ``Time`` and
        ``occasion_data`` too, and "age" for ``Age``.
    cure
        What a user can do about a variable that they lack.
    """

    rows: str
    built_in: Sequence[str] = ("time",)
    cure: str = "Remove it."


class SourceGrid(HistoryGrid):
    """The grid of a source's rows. It refuses the variables that they do not have."""

    def __init__(
        self,
        name: str,
        kind: Probability,
        occasions: Occasions,
        rows: Histories,
        variables: RowVariables,
    ) -> None:
        super().__init__(name, kind, occasions, rows, rows.first)
        self.row_variables = variables

    def columns_behind(self, name: str) -> list[str]:
        has, columns = self.row_variables, self.histories.covariates.columns
        built_in = [*self.occasions.names] * ("time" in has.built_in)
        built_in += [n for n in HISTORY_NAMES if n.lower() in has.built_in]
        own = [n for n in self.known if n not in self.built_in and n not in self.occasions.names]
        usable = [*self.kind.axes, *built_in, *own]
        if name not in usable and name not in columns:
            near = "" if name in self.built_in else suggest(name, usable)
            raise ValueError(
                f'{self.name} uses "{name}", which {has.rows} lack.{near} '
                f"{has.cure} {self.name} can use: {', '.join(usable[:25]) or 'no variable'}."
            )
        return super().columns_behind(name)


@dataclass(frozen=True)
class Extension:
    """``parameters`` and ``settings`` are its own; it may use the model's too.

    Attributes
    ----------
    rows
        For each parameter that it uses, the rows on which it is wanted. Unless the parameter is
        ``borrowed``, its design is learned there.
    variables
        For each of those parameters, what its rows know. Any other variable is refused.
    size
        The number of observations.
    starts
        Other starting values for the model's parameters.
    has_limits
        Whether a term is -inf beyond a hard limit.
    tables
        From the structure and the fitted point to a `Derived`, in place of the model's.
    spreads
        Parameters that scale the hidden values. Their joint mode with those says nothing of the
        posterior, so a sampler starts them near their own start.
    needs_host
        Whether a term uses what the array API lacks.
    """

    parameters: Mapping[str, Probability]
    settings: Mapping[str, Any]
    rows: Mapping[str, Histories]
    variables: Mapping[str, RowVariables]
    terms: Sequence[Term]
    size: float
    description: str
    likelihood: str
    borrowed: Sequence[str] = ()
    starts: Mapping[str, float] = field(default_factory=dict)
    has_limits: bool = False
    tables: Callable[["HistoryDesign", np.ndarray], Any] | None = None
    spreads: Sequence[str] = ()
    needs_host: bool = False

    def on_device(self, structure: "HistoryDesign", backend: Backend | None) -> "BoundExtension":
        """JAX stays out, since uncompiled it takes far longer than the host."""
        if backend is None or backend.is_jax or self.needs_host:
            backend = Backend()
        return BoundExtension(structure, self, backend)

    def grid(self, name: str, structure: "HistoryDesign") -> HistoryGrid:
        rows, kind = self.rows[name], structure.declaration.parameters[name]
        return SourceGrid(name, kind, structure.occasions, rows, self.variables[name])

    def learn(self, structure: "HistoryDesign") -> list[str]:
        """The names of the designs that it taught."""
        names = [name for name in self.rows if name not in self.borrowed]
        for name in names:
            design = structure.designs[name]
            design.learn(self.grid(name, structure), [Window(np.arange(len(self.rows[name])))])
            if design.can_leave_bounds:
                raise ValueError(
                    f'link="{design.link.name}" lets {name} leave its range. Use another.'
                )
        return names


class BoundExtension:
    def __init__(self, structure: "HistoryDesign", extension: Extension, backend: Backend) -> None:
        self.structure, self.terms, self.xp = structure, extension.terms, backend.xp
        self.backend, self._sent = backend, dict[tuple[Any, bytes], Array]()
        self._slices, self.parameters = structure.slices, {}
        for name, rows in extension.rows.items():
            grid, windows = extension.grid(name, structure), [Window(np.arange(len(rows)))]
            self.parameters[name] = structure.designs[name].bind(grid, windows)[0].on(backend)

    def _values(self, inputs: Mapping[str, Traced]) -> Values:
        by_cell = self.structure.declaration.by_cell
        return {name: by_cell(name, b.values(inputs[name])) for name, b in self.parameters.items()}

    def values(self, points: Array) -> Values:
        return self._values({n: Traced(self.xp, points[:, s]) for n, s in self._slices.items()})

    def loglik(self, points: Array) -> Array:
        """Without a tape, for a library that has its own derivatives."""
        values = self.values(points)
        return sum(self.xp.sum(term.loglik(values).value, axis=(0, 2)) for term in self.terms)

    def constant(self, array: np.ndarray) -> Traced:
        """Each is sent to the device once, however often the terms ask for it."""
        if self.xp is np:
            return Traced(np, array)
        if (key := (array.shape, array.tobytes())) not in self._sent:
            self._sent[key] = self.backend.asarray(array)
        return Traced(self.xp, self._sent[key])

    def __call__(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The log-likelihood and its gradient, from and to the host."""
        token = _RUNNING.set(self)
        try:
            with self.backend.scope():
                found = to_host(self._with_gradient(self.backend.asarray(points)))
        finally:
            _RUNNING.reset(token)
        gradient = np.zeros_like(points)
        gradient[:, : found.shape[1] - 1] = found[:, 1:]
        return found[:, 0], gradient

    def _with_gradient(self, points: Array) -> Array:
        xp, tape = self.xp, list[Node]()
        inputs = {name: Traced(xp, points[:, s], Node(tape)) for name, s in self._slices.items()}
        values, total = self._values(inputs), zeros(xp, (points.shape[0],), points)
        for part in (term.loglik(values) for term in self.terms):
            total = total + xp.sum(part.value, axis=(0, 2))
            if part.node:
                part.node.seed(xp.ones_like(part.value))
        unwind(tape)
        return xp.concat([total[:, None], *(x.gradient for x in inputs.values())], axis=1)

    def determined(self, points: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            values = self.values(points)
            found = [x.value for term in self.terms for x in term.determined(values)]
        each = (np.moveaxis(x * np.ones((len(points), 1)), 1, 0) for x in found)
        return np.hstack([np.zeros((len(points), 1)), *(x.reshape(len(points), -1) for x in each)])
