"""The objective function that is minimised, and derivatives by finite differences."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

# Takes (point, coordinate) points and the (point,) number of the problem that each belongs to.
# Returns (point,) values and (point, coordinate) gradients.
Function: TypeAlias = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]
# Takes points. Returns (point, margin) values that must not be negative, and their pullback: the
# function from weights on them to the (point, coordinate) gradient of their weighted sum.
Margins: TypeAlias = Callable[[np.ndarray], tuple[np.ndarray, Callable[[np.ndarray], np.ndarray]]]

# Balances truncation against rounding for a central difference, in units of about one logit.
STEP = 1e-5
_ONE_SIDED_STEP = 1e-7
# The same two steps, for an objective that has an ``error``.
_LONG_STEP, _LONG_ONE_SIDED_STEP = 5e-4, 5e-5


@dataclass(frozen=True)
class Axes:
    """Directions in which the Hessian is nearly diagonal, and how its diagonal varies.

    Attributes
    ----------
    matrix
        The ``(coordinate, axis)`` directions. One unit of each is about one logit.
    groups
        For each axis, a number that it shares with those whose curvature may be like its own.
    weights
        Maps points to ``(point, axis)`` factors, to which the curvatures are about proportional.
        They are 1 in the middle of a range, and fall towards 0 at its limits.
    """

    matrix: np.ndarray
    groups: np.ndarray
    weights: Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True)
class Objective:
    """A negative log-likelihood, in coordinates of which one unit is about one logit.

    Attributes
    ----------
    function
        Returns the values and gradients at a batch of points.
    centre
        The default starting point, far from every boundary.
    size
        The amount of data, which sets the scale of rounding errors.
    curvature
        A guess at the Hessian's diagonal.
    batch_cost
        What one more point adds to the time of a call, as a share of a call with one point.
    margins
        The inequality constraints, if there are any.
    precision
        The gradient that counts as zero.
    error
        The numerical error in a value, if it is more than rounding. The gradient is then taken to
        have about as much, so its differences need longer steps.
    nearby
        The ``root`` and ``flat`` of an optimum whose curvature is like that at the starts.
    axes
        Returns the `Axes`. Finding them takes time, so small problems do not ask.
    """

    function: Function
    centre: np.ndarray
    size: float
    curvature: np.ndarray
    batch_cost: float
    margins: Margins | None = None
    precision: float = 1e-7
    error: float = 0.0
    nearby: tuple[np.ndarray, np.ndarray] | None = None
    axes: Callable[[], Axes] | None = None

    def hessians(self, points: np.ndarray, problems: np.ndarray, exact: bool = True) -> np.ndarray:
        """Return ``(point, n, n)`` Hessians, by finite differences of the exact gradient.

        They are not symmetrised. With ``exact`` the differences are central, and good to about
        1e-10 of the largest entry. Without it they are one-sided, good to 1e-7, and take half
        the time.
        """
        return self.with_hessians(points, problems, exact)[2]

    def with_hessians(
        self, points: np.ndarray, problems: np.ndarray, exact: bool
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the values, the gradients and the `hessians`, from one call of the function."""
        if exact:
            step = _LONG_STEP if self.error else STEP
            around = np.hstack([points[:, None], stencil(points, step)])
        else:
            step = _LONG_ONE_SIDED_STEP if self.error else _ONE_SIDED_STEP
            around = half_stencil(points, step)
        each, n = around.shape[1:]
        values, gradients = self.function(around.reshape(-1, n), np.repeat(problems, each))
        gradients = gradients.reshape(around.shape)
        with np.errstate(invalid="ignore"):
            hessians = (
                difference(gradients[:, 1:], step) if exact else half_difference(gradients, step)
            )
        return values[::each], gradients[:, 0], hessians


def half_stencil(points: np.ndarray, step: float = _ONE_SIDED_STEP) -> np.ndarray:
    """Return the points for forward differences: each point itself, then a step along each axis.

    ``points`` is ``(..., n)``, and the result is ``(..., n + 1, n)``.
    """
    n = points.shape[-1]
    return points[..., None, :] + step * np.eye(n + 1, n, -1)


def half_difference(values: np.ndarray, step: float = _ONE_SIDED_STEP) -> np.ndarray:
    """Return the ``(..., m, n)`` Jacobian from ``(..., n + 1, m)`` values on a `half_stencil`."""
    return ((values[..., 1:, :] - values[..., :1, :]) / step).mT


def stencil(points: np.ndarray, step: float = STEP) -> np.ndarray:
    """Return the points for central differences: a step ahead along each axis, then a step behind.

    ``points`` is ``(..., n)``, and the result is ``(..., 2n, n)``.
    """
    steps = step * np.eye(points.shape[-1])
    return points[..., None, :] + np.concatenate([steps, -steps])


def difference(values: np.ndarray, step: float = STEP) -> np.ndarray:
    """Return the ``(..., m, n)`` Jacobian from ``(..., 2n, m)`` values on a `stencil`."""
    n = values.shape[-2] // 2
    return ((values[..., :n, :] - values[..., n:, :]) / (2 * step)).mT
