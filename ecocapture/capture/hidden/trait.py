"""The base class of hidden traits (individual heterogeneity), with the hooks they override."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from numbers import Integral
from typing import Any, ClassVar, Self

from sklearn.base import BaseEstimator

from ecocapture.design.kinds import Over, Probability
from ecocapture.histories.core import Histories
from ecocapture.histories.limits import check_argument
from ecocapture.hmm.autodiff import Operand
from ecocapture.model.declaration import Declarative, Values
from ecocapture.model.history_design import HistoryDesign

RATES = ("phi", "p", "c")
# For each level: the share of animals that start in it (None if none do; a dict if it differs by
# the stage of entry), and the values of the parameters for the animals in it.
Branches = Mapping[Hashable, tuple["Operand | None", Values]]


class Trait(Declarative, BaseEstimator):
    """A trait splits each living state into levels.

    With an ``_axis``, formulas can use the level by that name. With ``_observed`` too, a column
    of that name gives it at first capture, for the animals in which it was recorded.
    """

    # Whether formulas treat the level as a number. Otherwise it is a category.
    _numeric: ClassVar[bool] = False

    @property
    def _axis(self) -> str | None:
        """The name by which formulas can use the level, if they can."""
        return None

    @property
    def _observed(self) -> bool:
        """Whether a column of X gives the level at first capture, for some animals."""
        return False

    @property
    def _levels(self) -> Sequence[Hashable]:
        """The labels of the levels."""
        return ()

    @property
    def _arguments(self) -> Mapping[str, str]:
        """For each of the trait's parameters, the constructor argument that holds its formula."""
        return {}

    def _resolved(self, histories: Histories, over: Over) -> Self:
        """Check the arguments, and return the trait with any defaults taken from the data."""
        return self

    def _declare(self, over: Over) -> Mapping[str, Probability]:
        """Return the trait's parameters. ``over`` says when an animal gets its level."""
        return {}

    def _declare_by_stage(
        self, stages: Sequence[Hashable], entering: Sequence[Hashable]
    ) -> Mapping[str, Probability]:
        """Return the trait's parameters in a model whose rates have the axis ``stage``.

        ``entering`` are the stages in which animals enter.
        """
        raise ValueError(
            f"MultistateJS cannot take {type(self).__name__}: its stages already count the time "
            "that passes. Raise n_stages, or use JollySeber."
        )

    def _shares(self, values: Values) -> Mapping[Hashable, Operand]:
        """Return the share of new animals that start in each level."""
        return {}

    def _branches(self, values: Values) -> Branches:
        """Return each level's share of new animals, and the parameter values within it."""
        shares = self._shares(values)
        rates = [rate for rate in RATES if rate in values]
        return {
            level: (
                _share_of(shares, level),
                {**values, **{r: _at_level(values[r], level) for r in rates}},
            )
            for level in self._levels
        }

    def _next(self, level: Any) -> Hashable:
        """Return the level that an animal has on the next occasion."""
        return level

    def _check(self, structure: HistoryDesign, histories: Histories) -> None:
        """Refuse a model that the trait does not suit."""


def _share_of(shares: Mapping[Any, Operand], level: Hashable) -> Any:
    """Return a level's share: None if it has none, and a dict if shares are keyed by stage too."""
    if level in shares:
        return shares[level]
    by_stage = {
        k[0]: share for k, share in shares.items() if isinstance(k, tuple) and k[1] == level
    }
    return by_stage or None


def with_stage_axis(
    parameters: Mapping[str, Probability], stages: Sequence[Hashable]
) -> dict[str, Probability]:
    """Return the parameters with ``stage`` as their first axis."""
    return {n: replace(kind, axes={"stage": stages, **kind.axes}) for n, kind in parameters.items()}


def _at_level(cells: Mapping[Any, Any], level: Hashable) -> Any:
    """Return a parameter's cells at one level of its first axis."""
    if level in cells:
        return cells[level]
    return {k[1] if len(k) == 2 else k[1:]: cell for k, cell in cells.items() if k[0] == level}


def check_whole(trait: Trait, name: str, least: int) -> None:
    """Refuse an argument that is not a whole number from ``least``, or is too large."""
    value = getattr(trait, name)
    if not isinstance(value, Integral) or int(value) < least:
        raise ValueError(
            f"{type(trait).__name__} has {name}={value!r}. Give a whole number from {least}."
        )
    check_argument(name, value)
