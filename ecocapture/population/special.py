"""Special functions of traced values, for the densities of counts."""

import math
from typing import Any

import numpy as np

from ecocapture.hmm.autodiff import Traced

_SHIFT = 8


def log_gamma(x: Traced) -> Traced:
    """Return the log of the gamma function, to 1e-9, which the array API lacks.

    It uses Stirling's series, after 8 steps of the recurrence.
    """
    rising, z = x, x + float(_SHIFT)
    for k in range(1, _SHIFT):
        rising = rising * (x + float(k))
    series = (1 / 12 - (1 / 360 - 1 / 1260 / (z * z)) / (z * z)) / z
    return (z - 0.5) * z.apply("log") - z + series - rising.apply("log") + math.log(math.tau) / 2


def normal_density(residual: Traced, variance: Any) -> Traced:
    """Return the normal log-density of a residual."""
    return -0.5 * (residual * residual / variance + np.log(variance * math.tau))
