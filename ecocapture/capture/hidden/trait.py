"""What every hidden trait declares."""

from collections.abc import Hashable, Mapping, Sequence
from numbers import Integral
from typing import Any, ClassVar, Self

import numpy as np
from sklearn.base import BaseEstimator

from ecocapture.design.kinds import Over, Probability
from ecocapture.histories.core import Histories
from ecocapture.histories.limits import check_argument
from ecocapture.hmm.autodiff import Operand
from ecocapture.model.declaration import Declarative, Values
from ecocapture.model.history_design import HistoryDesign

RATES = ("phi", "p", "c")
# For each level: the share of animals that start in it (None for none), and its own values.
Branches = Mapping[Hashable, tuple["Operand | None", Values]]


class Trait(Declarative, BaseEstimator):
    """A trait splits each living state into levels.

    With an ``_axis``, formulas can use the level by that name. With ``_observed`` too, a column
    of that name gives it at first capture, for the animals in which it was recorded.
    """

    _numeric: ClassVar[bool] = False
    # Whether abundance is shown by level.
    _counted: ClassVar[bool] = False

    @property
    def _axis(self) -> str | None:
        return None

    @property
    def _observed(self) -> bool:
        return False

    @property
    def _levels(self) -> Sequence[Hashable]:
        return ()

    @property
    def _n_levels(self) -> int:
        return len(self._levels)

    @property
    def _arguments(self) -> Mapping[str, str]:
        """For each of its parameters, the constructor's argument that states it."""
        return {}

    def _resolved(self, histories: Histories, over: Over) -> Self:
        """Checked, and with whatever the data decide."""
        return self

    def _declare(self, over: Over) -> Mapping[str, Probability]:
        """``over`` is when an animal's level is settled: at entry, or at first release."""
        return {}

    def _shares(self, values: Values) -> Mapping[Hashable, Operand]:
        return {}

    def _branches(self, values: Values) -> Branches:
        shares, rates = self._shares(values), [rate for rate in RATES if rate in values]
        return {
            level: (shares.get(level), {**values, **{r: _at(values[r], level) for r in rates}})
            for level in self._levels
        }

    def _next(self, level: Any) -> Hashable:
        return level

    def _read(self, histories: Histories) -> np.ndarray:
        """Each row's position among the levels at first capture; -1 where it was not recorded."""
        given = histories.covariates[self._axis]
        known = {level: k for k, level in enumerate(self._levels)}
        position = given.astype(object).map(known).fillna(-1).to_numpy(int)
        histories.refuse(
            (position < 0) & given.notna().to_numpy(),
            lambda row: f'has {self._axis} "{given.iloc[row]}"',
            f"Give one of {list(self._levels)}, or NaN if unknown; or widen {type(self).__name__}.",
        )
        return position

    def _check(self, structure: HistoryDesign, histories: Histories) -> None:
        """Refuse a model that the trait does not suit."""


def _at(cells: Mapping[Any, Any], level: Hashable) -> Any:
    """The cells at one level of their first axis."""
    if level in cells:
        return cells[level]
    return {k[1] if len(k) == 2 else k[1:]: cell for k, cell in cells.items() if k[0] == level}


def check_whole(trait: Trait, name: str, least: int) -> None:
    if not isinstance(value := getattr(trait, name), Integral) or int(value) < least:
        raise ValueError(
            f"{type(trait).__name__} has {name}={value!r}. Give a whole number from {least}."
        )
    check_argument(name, value)
