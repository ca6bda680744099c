"""Link functions."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from ecocapture.hmm.autodiff import Node, Traced


@dataclass(frozen=True)
class Link:
    """A map from a parameter to its linear predictor, and back.

    Attributes
    ----------
    forward, inverse
        The link function, on NumPy arrays, and its inverse, on traced arrays.
    log_slope
        The log of the inverse's derivative, up to a constant. It is the log-Jacobian that a prior
        on the real scale needs.
    span
        The values that the inverse can reach.
    monotone
        Whether an interval on the link scale maps to one on the real scale.
    unit
        A step on this scale that does about as much as one logit.
    """

    name: str
    forward: Callable[[np.ndarray], np.ndarray]
    inverse: Callable[[Traced], Traced]
    log_slope: Callable[[Traced], Traced] = lambda x: 0.0 * x
    span: tuple[float, float] = (0.0, 1.0)
    monotone: bool = True
    unit: float = 1.0

    def __reduce__(self) -> tuple[Callable[[str], "Link"], tuple[str]]:
        return link_named, (self.name,)

    def to_real(self, predictor: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the inverse link and its derivative, at each element of a NumPy array."""
        traced = Traced(np, predictor, Node([]))
        with np.errstate(all="ignore"):
            real = self.inverse(traced)
            real.backward(np.ones_like(predictor))
        return real.value, traced.gradient


def _expit(x: Traced) -> Traced:
    y = 1.0 / (1.0 + x.xp.exp(-x.value))
    return x.derive(y, (x, lambda g: (1.0 - y) * y * g))


def _log_expit_slope(x: Traced) -> Traced:
    return -x - 2 * (-x).apply("exp").apply("log1p")


def _normal_cdf(x: Traced) -> Traced:
    """Return the standard normal distribution function, good to 1e-15.

    The array API has no erf, so this uses a series from the midpoint rule.
    """
    xp, z = x.xp, x.xp.abs(x.value) / math.sqrt(2)
    nodes = [(0.5 * (n + 0.5)) ** 2 for n in range(12)]
    bell = xp.exp(-z * z)
    series = sum(math.exp(-node) / (node + z * z) for node in nodes)
    pole = xp.where(z < 2 * math.pi, 1 / (1 + xp.exp(4 * math.pi * z)), 0.0)
    tail = xp.where(bell > 0, z * bell * series / (2 * math.pi), 0.0) + pole
    value = xp.where(x.value < 0, tail, 1 - tail)
    return x.derive(value, (x, lambda g: g * bell / math.sqrt(2 * math.pi)))


_LINKS = [
    Link("logit", special.logit, _expit, _log_expit_slope),
    Link("log", np.log, lambda x: x.apply("exp"), lambda x: x, span=(0.0, math.inf), unit=0.5),
    Link("identity", np.asarray, lambda x: x, span=(-math.inf, math.inf), unit=0.1),
    Link(
        "sin",
        lambda p: np.arcsin(2 * p - 1),
        lambda x: (x.apply("sin") + 1) / 2,
        monotone=False,
        unit=0.25,
    ),
    Link("probit", special.ndtri, _normal_cdf, lambda x: -0.5 * x * x, unit=0.5),
    Link(
        "cloglog",
        lambda p: np.log(-np.log1p(-p)),
        lambda x: -(-x.apply("exp")).apply("expm1"),
        lambda x: x - x.apply("exp"),
        unit=0.5,
    ),
    Link(
        "loglog",
        lambda p: -np.log(-np.log(p)),
        lambda x: (-(-x).apply("exp")).apply("exp"),
        lambda x: -x - (-x).apply("exp"),
        unit=0.5,
    ),
    # The inverse gives odds against the reference cell, which the multinomial then normalises.
    Link("mlogit", np.log, lambda x: x.apply("exp"), monotone=False),
]
LINKS = {link.name: link for link in _LINKS}


def link_named(name: str) -> Link:
    return LINKS[name]
