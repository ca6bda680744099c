"""What is minimised, and its second derivatives."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

# (points, the problem that each belongs to) -> (values, gradients)
Function: TypeAlias = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]
# points -> (values that must not be negative, the map from weights on them to a gradient)
Margins: TypeAlias = Callable[[np.ndarray], tuple[np.ndarray, Callable[[np.ndarray], np.ndarray]]]

# Balances truncation against rounding for a central difference, in units of about one logit.
STEP = 1e-5
_ONE_SIDED_STEP = 1e-7


@dataclass(frozen=True)
class Objective:
    """A negative log-likelihood, in coordinates of which one unit is about one logit.

    Attributes
    ----------
    centre
        A moderate point, far from every boundary.
    size
        The amount of data, which sets the scale of rounding errors.
    curvature
        A guess at the Hessian's diagonal.
    batch_cost
        What one more point adds to the time of a call, as a share of a call with one point.
    precision
        The gradient that counts as zero.
    nearby
        The ``root`` and ``flat`` of an optimum whose curvature is like that at the starts.
    """

    function: Function
    centre: np.ndarray
    size: float
    curvature: np.ndarray
    batch_cost: float
    margins: Margins | None = None
    precision: float = 1e-7
    nearby: tuple[np.ndarray, np.ndarray] | None = None

    def hessians(self, points: np.ndarray, problems: np.ndarray, exact: bool = True) -> np.ndarray:
        """Differences of the exact gradient, with every column in one batch. Not symmetrised.

        Central differences are good to about 1e-10 of the largest entry; without ``exact``,
        one-sided ones to 1e-7, in half the time.
        """
        n_points, n = points.shape
        around = stencil(points) if exact else half_stencil(points)
        gradients = self.function(around.reshape(-1, n), np.repeat(problems, around.shape[1]))[1]
        with np.errstate(invalid="ignore"):
            return (difference if exact else half_difference)(gradients.reshape(n_points, -1, n))


def half_stencil(points: np.ndarray) -> np.ndarray:
    """For ``(..., n)`` points, the ``(..., n + 1, n)`` points: each itself, then a step ahead."""
    n = points.shape[-1]
    return points[..., None, :] + _ONE_SIDED_STEP * np.eye(n + 1, n, -1)


def half_difference(values: np.ndarray) -> np.ndarray:
    """From ``(..., n + 1, m)`` values on a half stencil, the ``(..., m, n)`` Jacobian."""
    return ((values[..., 1:, :] - values[..., :1, :]) / _ONE_SIDED_STEP).mT


def stencil(points: np.ndarray) -> np.ndarray:
    """For ``(..., n)`` points, the ``(..., 2n, n)`` points a step ahead and behind."""
    steps = STEP * np.eye(points.shape[-1])
    return points[..., None, :] + np.concatenate([steps, -steps])


def difference(values: np.ndarray) -> np.ndarray:
    """From ``(..., 2n, m)`` values on a stencil, the ``(..., m, n)`` Jacobian."""
    n = values.shape[-2] // 2
    return ((values[..., :n, :] - values[..., n:, :]) / (2 * STEP)).mT
