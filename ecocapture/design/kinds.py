"""The kinds of parameter that a model can declare, such as a probability or a survival rate."""

import itertools
import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Literal

Over = Literal["occasions", "recaptures", "releases", "intervals", "entries", "start", "seasons"]
Cell = tuple[Hashable, ...]


@dataclass(frozen=True, kw_only=True)
class Probability:
    """Declares a probability.

    Parameters
    ----------
    over : {"occasions", "recaptures", "releases", "intervals", "entries"}, default "occasions"
        When it applies: on every occasion surveyed, on those after an animal's first capture,
        at its first capture, between one occasion and the next, or to each occasion's entrants.
        For sites, also "start" (the first season) or "seasons" (each one surveyed).
    axes : dict, optional
        The model's own axes and their levels, such as ``{"state": ["A", "B"]}``. With axes the
        model receives a dict, keyed by level (or by a tuple of levels).
    link : str, default "logit"
        The link used unless the user states another.
    start : float, default 0.5
        The value from which fitting starts.
    detection : bool, default False
        Whether it is a chance of detection, and so 0 on an occasion that was not surveyed.
    bounds : tuple, default (0, 1)
        The values it can take.
    possible : callable, optional
        Given a cell's levels, whether the cell exists.
    default : str, optional
        The formula to use when the user's setting is None.
    numeric_axes : tuple of str, optional
        The axes whose levels formulas take as numbers, and not as categories.
    labelled_by_end : bool, default False
        Whether an interval takes the label, and the covariates, of the occasion that ends it.
    skips : tuple of int, default (0, 0)
        How many of its first and last times have no value.
    throughout : bool, default False
        Whether an animal's history depends on it at all times, even after the animal's removal.
    class_axis : str, optional
        The axis, if any, whose levels are the unseen classes of a mixture. Default fits then use
        several starts, and warn if the classes end up equal.

    Examples
    --------
    >>> Probability(over="recaptures", axes={"state": "AB"}).cells
    [('A',), ('B',)]
    """

    over: Over = "occasions"
    axes: Mapping[str, Sequence[Hashable]] = field(default_factory=dict)
    link: str = "logit"
    start: float = 0.5
    detection: bool = False
    bounds: tuple[float, float] = (0.0, 1.0)
    possible: Callable[..., bool] | None = None
    default: str | None = None
    numeric_axes: tuple[str, ...] = ()
    labelled_by_end: bool = False
    skips: tuple[int, int] = (0, 0)
    throughout: bool = False
    class_axis: str | None = None

    per_unit_time = False
    # Whether a model receives it raised to the length of each interval.
    compounds = False

    def start_for(self, interval: float) -> float:
        """Return the starting value per unit time, given that ``start`` is for a whole interval."""
        return self.start ** (1 / interval) if self.compounds else self.start

    @cached_property
    def cells(self) -> list[Cell]:
        """The combinations of the axes' levels that have a value."""
        cells = itertools.product(*self.axes.values())
        return [cell for cell in cells if self.possible is None or self.possible(*cell)]

    @property
    def shared_axes(self) -> tuple[str, ...]:
        """The axes along which values sum to 1."""
        return ()


@dataclass(frozen=True, kw_only=True)
class Survival(Probability):
    """Declares a survival rate per unit time; the model receives it per interval.

    Takes the arguments of `Probability`.

    Examples
    --------
    >>> Survival().over
    'intervals'
    """

    over: Over = "intervals"
    start: float = 0.7

    per_unit_time = compounds = True


@dataclass(frozen=True, kw_only=True)
class Correlation(Probability):
    """Declares a correlation. Its true limits depend on other parameters: see ``_limits``."""

    link: str = "identity"
    start: float = 0.1
    bounds: tuple[float, float] = (-1.0, 1.0)


@dataclass(frozen=True, kw_only=True)
class Positive(Probability):
    """Declares a count, a rate or a ratio.

    Takes the arguments of `Probability`.

    Examples
    --------
    >>> Positive().bounds
    (0.0, inf)
    """

    link: str = "log"
    bounds: tuple[float, float] = (0.0, math.inf)


@dataclass(frozen=True, kw_only=True)
class Growth(Positive):
    """Declares a factor per unit time; the model receives it per interval."""

    over: Over = "intervals"

    per_unit_time = compounds = True


@dataclass(frozen=True, kw_only=True)
class Rate(Positive):
    """Declares a number per animal and unit time, which the model receives as it is."""

    over: Over = "intervals"

    per_unit_time = True

    def start_for(self, interval: float) -> float:
        return self.start / interval


@dataclass(frozen=True, kw_only=True)
class Multinomial(Probability):
    """Declares probabilities that sum to 1 along the last of their ``axes``.

    Takes the arguments of `Probability`; ``start`` is each cell's odds against the reference.

    Parameters
    ----------
    stay : bool, default False
        Whether the reference cell, which takes the remainder, is the one whose last two
        levels are equal. Otherwise it is the first.

    Examples
    --------
    >>> psi = Multinomial(over="intervals", axes={"state": "AB", "tostate": "AB"}, stay=True)
    >>> [psi.cells[k] for k in psi.references]
    [('A', 'A'), ('B', 'B')]
    """

    link: str = "mlogit"
    stay: bool = False

    @property
    def shared_axes(self) -> tuple[str, ...]:
        return (list(self.axes)[-1],)

    @cached_property
    def sets(self) -> list[list[int]]:
        """The numbers of the cells that sum to 1 together."""
        others = [k for k, axis in enumerate(self.axes) if axis not in self.shared_axes]
        sets: dict[Cell, list[int]] = {}
        for number, cell in enumerate(self.cells):
            sets.setdefault(tuple(cell[k] for k in others), []).append(number)
        return list(sets.values())

    @cached_property
    def references(self) -> list[int]:
        """The number of each set's reference cell."""
        stays = {k for k, cell in enumerate(self.cells) if self.stay and cell[-1] == cell[-2]}
        return [next((k for k in members if k in stays), members[0]) for members in self.sets]


@dataclass(frozen=True, kw_only=True)
class Entry(Multinomial):
    """Declares entry probabilities, which sum to 1 over all occasions and ``axes``.

    The reference is the first cell on the first occasion.

    Examples
    --------
    >>> Entry(axes={"stage": [1, 3]}).shared_axes
    ('stage', 'time')
    """

    over: Over = "entries"

    @property
    def shared_axes(self) -> tuple[str, ...]:
        return (*self.axes, "time")
