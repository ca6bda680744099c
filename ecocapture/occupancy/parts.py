"""What the parts of an occupancy model have in common."""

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
    """What the parts must agree on. ``initial_over`` is when the initial shares apply."""

    n_states: int
    n_events: int
    two_species: bool
    initial_over: Over

    @property
    def states(self) -> range:
        return range(self.n_states)


class Part(Declarative, BaseEstimator):
    """A part declares parameters, and turns them into the non-zero cells of one matrix.

    Its methods receive the parameters that their arguments name, and ``layout`` if they ask.
    """

    # The number of states, if the part decides it.
    _n_states: ClassVar[int | None] = None
    _two_species: ClassVar[bool] = False
    # Whether its matrix is worth a table beside those of its parameters.
    _shows_matrix: ClassVar[bool] = True

    def _declare(self, layout: Layout) -> Kinds:
        raise TypeError(f"{type(self).__name__} must define the method _declare.")

    def _derived(self, layout: Layout) -> Kinds:
        """Tables computed by methods ``_name``."""
        return {}

    def _limits(self) -> Mapping[str, Sequence[Traced]]:
        return {}


class Initial(Part):
    """Its ``_cells`` are ``{state: share}``."""


class Transition(Part):
    """Its ``_cells`` are ``{(state, tostate): probability}``."""


class Detection(Part):
    """Its ``_cells`` are ``{(state, event): probability}``."""


def in_turn(chances: Mapping[Any, Operand], last: Any, total: Operand = 1) -> Declared:
    """Share out ``total``: each outcome takes its chance of what is left, and ``last`` the rest."""
    shares: Declared = {}
    for outcome, chance in chances.items():
        shares[outcome], total = total * chance, total * (1 - chance)
    return shares | {last: total}
