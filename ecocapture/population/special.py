"""Special functions of traced values, for the densities of counts."""

import math
from typing import Any

import numpy as np

from ecocapture.hmm.autodiff import Traced

_SHIFT = 8


def log_rising(x: Traced, n: Traced) -> Traced:
    """Return log Γ(x + n) - log Γ(x), to 1e-9. The array API has no gamma function.

    It uses Stirling's series, after 8 steps of the recurrence. The two are subtracted term by
    term, since x is huge where a dispersion is near 0, and their difference would lose its digits.
    """
    ratio, z = 1 + n / x, x + float(_SHIFT)
    for k in range(1, _SHIFT):
        ratio = ratio * (1 + n / (x + float(k)))
    leading = (z - 0.5) * (n / z).apply("log1p") + n * ((z + n).apply("log") - 1)
    return leading + (_stirling_tail(z + n) - _stirling_tail(z)) - ratio.apply("log")


def _stirling_tail(z: Traced) -> Traced:
    return (1 / 12 - (1 / 360 - 1 / 1260 / (z * z)) / (z * z)) / z


def normal_density(residual: Traced, variance: Any) -> Traced:
    """Return the normal log-density of a residual."""
    return -0.5 * (residual * residual / variance + np.log(variance * math.tau))
