"""The base classes of an occupancy model's initial, transition and detection parts."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

from sklearn.base import BaseEstimator

from ecocapture.design.kinds import Over, Probability
from ecocapture.hmm.autodiff import Operand, Traced
from ecocapture.model.declaration import Declarative, Declared

Kinds = Mapping[str, Probability]


@dataclass(frozen=True)
class Layout:
    """The states and events that the parts must agree on.

    ``initial_over`` is when the initial shares apply: at the start, or in each season.
    """

    n_states: int
    n_events: int
    two_species: bool
    initial_over: Over

    @property
    def states(self) -> range:
        return range(self.n_states)


class Part(Declarative, BaseEstimator):
    """A part declares parameters, and turns them into the non-zero cells of one matrix.

    Its methods ``_cells`` and ``_limits`` receive the parameters that their arguments name.
    """

    # The number of states, if the part decides it.
    _n_states: ClassVar[int | None] = None
    # Whether the states are those of two species: neither, A, B and both.
    _two_species: ClassVar[bool] = False
    # Whether its matrix is worth a table beside those of its parameters.
    _shows_matrix: ClassVar[bool] = True

    def _declare(self, layout: Layout) -> Kinds:
        """Return the part's parameters."""
        raise TypeError(f"{type(self).__name__} must define the method _declare.")

    def _derived(self, layout: Layout) -> Kinds:
        """Return further tables. The method ``_name`` computes each from the part's cells."""
        return {}

    def _limits(self) -> Mapping[str, Sequence[Traced]]:
        """Return, for each parameter whose range depends on others, what must not go negative."""
        return {}


class Initial(Part):
    """A part for the first season's states. Its ``_cells`` are ``{state: share}``."""


class Transition(Part):
    """A part for change between seasons. Its ``_cells`` are ``{(state, tostate): chance}``."""


class Detection(Part):
    """A part for what a survey records. Its ``_cells`` are ``{(state, event): chance}``."""


def in_turn(chances: Mapping[Any, Operand], last: Any, total: Operand = 1) -> Declared:
    """Share out ``total`` by stick-breaking, and return each outcome's share.

    Each outcome in turn takes its chance of what is left, and ``last`` takes the rest.
    """
    shares: Declared = {}
    for outcome, chance in chances.items():
        shares[outcome] = total * chance
        total = total * (1 - chance)
    return shares | {last: total}
