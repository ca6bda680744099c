"""Prior distributions. Their log densities leave out constants."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, fields
from numbers import Real
from typing import Any, ClassVar

import numpy as np


@dataclass(frozen=True, repr=False)
class Prior:
    """The base class of the prior distributions.

    Where a prior has the field ``on``, it is "real" for a prior on the parameter itself, or "link"
    for one on its linear predictor. Other modules use priors through this module's functions.
    """

    _positive: ClassVar[Sequence[str]] = ()
    # Whether it has hard limits of its own, which a fit must enforce.
    _cuts: ClassVar[bool] = False
    _support: ClassVar[tuple[float, float]] = (-math.inf, math.inf)

    def __post_init__(self) -> None:
        """Refuse an unknown scale, and any argument that is not a number in its range."""
        for field in fields(self):
            name, value = field.name, getattr(self, field.name)
            if name == "on" and value not in ("real", "link"):
                raise ValueError(f'on={value!r} is not "real" or "link".')
            lowest = 0 if name in self._positive else -math.inf
            if name != "on" and not all(
                isinstance(x, Real) and lowest < float(x) < math.inf for x in np.ravel(value)
            ):
                kind = "positive" if name in self._positive else "finite"
                raise ValueError(
                    f"{type(self).__name__} has {name}={value!r}. Give a {kind} number."
                )

    def __repr__(self) -> str:
        shown = [repr(getattr(self, f.name)) for f in fields(self) if f.name != "on"]
        shown += [
            f"on={self._on!r}" for f in fields(self) if f.name == "on" and f.default != self._on
        ]
        return f"{type(self).__name__}({', '.join(shown)})"

    @property
    def _on(self) -> str:
        return getattr(self, "on", "real")

    def _log_density(self, x: Any) -> Any:
        """Return the log density, up to a constant; see `log_density`."""
        return 0.0 * x

    def _room(self, x: Any) -> list[Any]:
        """Return the distances to the hard limits; see `margins`."""
        return []


@dataclass(frozen=True, repr=False)
class Beta(Prior):
    """A beta prior on a probability.

    Parameters
    ----------
    a, b : float
        As informative as ``a`` successes and ``b`` failures.

    Examples
    --------
    >>> Beta(10, 10)
    Beta(10, 10)
    """

    a: float
    b: float

    _positive = ("a", "b")
    _support = (0.0, 1.0)

    def _log_density(self, x: Any) -> Any:
        return (self.a - 1.0) * np.log(x) + (self.b - 1.0) * np.log1p(-x)


@dataclass(frozen=True, repr=False)
class Uniform(Prior):
    """A flat prior between two limits.

    Parameters
    ----------
    low, high : float, default 0 and 1
    on : {"real", "link"}, default "real"

    Examples
    --------
    >>> Uniform(-5, 5, on="link")
    Uniform(-5, 5, on='link')
    """

    low: float = 0
    high: float = 1
    _: KW_ONLY
    on: str = "real"

    _cuts = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.low >= self.high:
            raise ValueError(f"{self} is empty. Give the lower limit first.")

    def _room(self, x: Any) -> list[Any]:
        return [x - self.low, self.high - x]


@dataclass(frozen=True, repr=False)
class Normal(Prior):
    """A normal prior. On the real scale it is cut off at the parameter's limits.

    Parameters
    ----------
    mean, sd : float, default 0 and 1
    on : {"link", "real"}, default "link"

    Examples
    --------
    >>> Normal(0.8, 0.05, on="real")
    Normal(0.8, 0.05, on='real')
    """

    mean: float = 0
    sd: float = 1
    _: KW_ONLY
    on: str = "link"

    _positive = ("sd",)

    def _log_density(self, x: Any) -> Any:
        z = (x - self.mean) / self.sd
        return -0.5 * z * z


@dataclass(frozen=True, repr=False)
class StudentT(Prior):
    """A prior with heavier tails than the normal.

    Parameters
    ----------
    df : float
    centre, scale : float, default 0 and 1
    on : {"link", "real"}, default "link"

    Examples
    --------
    >>> StudentT(3, 0, 2.5)
    StudentT(3, 0, 2.5)
    """

    df: float
    centre: float = 0
    scale: float = 1
    _: KW_ONLY
    on: str = "link"

    _positive = ("df", "scale")

    def _log_density(self, x: Any) -> Any:
        z = (x - self.centre) / self.scale
        return -(self.df + 1) / 2 * np.log1p(z * z / self.df)


@dataclass(frozen=True, repr=False)
class Gamma(Prior):
    """A gamma prior on a positive parameter.

    Parameters
    ----------
    shape, rate : float
        The mean is ``shape / rate``.

    Examples
    --------
    >>> Gamma(2, 0.5)
    Gamma(2, 0.5)
    """

    shape: float
    rate: float

    _positive = ("shape", "rate")
    _support = (0.0, math.inf)

    def _log_density(self, x: Any) -> Any:
        return (self.shape - 1.0) * np.log(x) - self.rate * x


@dataclass(frozen=True, repr=False)
class HalfNormal(Prior):
    """The positive half of a normal about 0, as for a standard deviation.

    Parameters
    ----------
    scale : float, default 1

    Examples
    --------
    >>> HalfNormal(0.5)
    HalfNormal(0.5)
    """

    scale: float = 1

    _positive = ("scale",)
    _support = (0.0, math.inf)

    def _log_density(self, x: Any) -> Any:
        return -0.5 * x * x / self.scale**2


@dataclass(frozen=True, repr=False)
class Dirichlet(Prior):
    """A prior on probabilities that sum to 1.

    Parameters
    ----------
    concentration : float or list of float, default 1
        For all the cells that are not fixed, or for each in the order of ``estimates_``.

    Examples
    --------
    >>> Dirichlet([4, 1, 1])
    Dirichlet([4, 1, 1])
    """

    concentration: float | Sequence[float] = 1

    _positive = ("concentration",)


def log_density(prior: Prior, x: Any) -> Any:
    """Return the log density, up to a constant, at each element of an array or traced array."""
    return prior._log_density(x)


def margins(prior: Prior, x: Any) -> list[Any]:
    """Return the distance from ``x`` to each hard limit of the prior; negative is outside."""
    return prior._room(x)


def scale_of(prior: Prior) -> str:
    """Return "real" for a prior on the parameter, or "link" for one on its linear predictor."""
    return prior._on


def support_of(prior: Prior) -> tuple[float, float]:
    """Return the interval on which the formula of the log density is defined."""
    return prior._support


def has_hard_limits(prior: object) -> bool:
    """Return whether ``prior`` is a prior with limits that a fit must enforce, as Uniform is."""
    return isinstance(prior, Prior) and prior._cuts


def read_priors(stated: Any, parameter: str) -> dict[str | None, Prior]:
    """Return a `Param`'s priors by condition or coefficient. The key None means every value."""
    if stated is None:
        return {}
    priors = dict(stated) if isinstance(stated, Mapping) else {None: stated}
    for prior in priors.values():
        if not isinstance(prior, Prior):
            raise ValueError(
                f"The prior of {parameter} is {prior!r}. Give one of ecocapture's, such as "
                'Beta(2, 2), or a dict like {"time == 1": Beta(2, 2)}.'
            )
    return priors
