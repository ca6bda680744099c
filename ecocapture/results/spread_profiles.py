"""Profile-likelihood confidence intervals for the SDs and correlations of random effects.

Each is held at a value while all else is fitted again. That stays accurate at an SD of 0 and at a
correlation of 1, where a penalty on the value would have no gradient to follow.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial

import numpy as np
from scipy import optimize

from ecocapture.design.random_coordinates import RandomCoordinates
from ecocapture.fitting.fit import Fit
from ecocapture.inference.constraints import solve
from ecocapture.inference.objective import Objective, difference, stencil
from ecocapture.quantities.random_tables import CORRELATION, SD

# Takes ``(point, effect, effect)`` Cholesky factors and a value. Sets that value in place.
_Hold = Callable[[np.ndarray, float], None]
# An SD, in coordinates, beyond which a limit counts as infinite.
_LARGEST_SD = 16.0
_MAX_ITER, _PRECISION, _TOLERANCE = 40, 1e-3, 1e-4


def is_spread(fit: Fit, name: str) -> bool:
    """Return whether a table holds the SDs or the correlations of shrunk effects."""
    terms = fit.shrunk.terms if fit.shrunk else ()
    return any(name in (placed.parameter + SD, placed.parameter + CORRELATION) for placed in terms)


def spread_limits(fit: Fit, name: str, rows: np.ndarray, z: float) -> np.ndarray:
    """Return the ``(2, row)`` limits at which twice the objective has risen by ``z**2``."""
    objective, searches = fit.objective(), []
    for placed in fit.structure.random:
        profile = partial(_Profile, fit, objective, placed, z)
        if name == placed.parameter + SD:
            searches += [
                partial(_sd_limits, profile, fit, placed, k) for k in range(len(placed.units))
            ]
        elif name == placed.parameter + CORRELATION:
            searches += [
                partial(_correlation_limits, profile, fit, placed, p) for p in placed.pairs
            ]
    return np.array([searches[row]() for row in rows]).T


class _Profile:
    """The root of the likelihood-ratio statistic less ``z``, as a function of one held value."""

    def __init__(
        self, fit: Fit, objective: Objective, placed: RandomCoordinates, z: float, hold: _Hold
    ) -> None:
        self._objective, self._placed, self._z, self._hold = objective, placed, z, hold
        self._optimum, self._point = fit.optimum, fit.optimum.point
        self._spread = np.searchsorted(fit.searched, np.arange(len(fit.point))[placed.spread])
        self.excess = cache(self._excess)

    def _held(self, spreads: np.ndarray, value: float) -> np.ndarray:
        """Return ``(..., coordinate)`` spreads with the value set."""
        k, cells = len(self._placed.units), self._placed.cells
        factor = np.zeros((spreads[..., 0].size, k, k))
        factor[:, *cells] = spreads.reshape(len(factor), -1)
        self._hold(factor, value)
        return factor[:, *cells].reshape(spreads.shape)

    def _excess(self, value: float) -> float:
        spread = self._spread

        def function(points: np.ndarray, problems: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            free, held = points[:, spread], points.copy()
            held[:, spread] = self._held(free, value)
            values, gradients = self._objective.function(held, problems)
            # Holding a value makes one direction idle. A spring gives it a curvature.
            gap, slopes = held[:, spread] - free, difference(self._held(stencil(free), value))
            gradients[:, spread] = ((gradients[:, spread] + gap)[:, None] @ slopes)[:, 0] - gap
            return values + np.vecdot(gap, gap) / 2, gradients

        start, root = self._point.copy(), self._optimum.root.copy()
        start[spread] = self._held(start[spread], value)
        if len(spread) == 1:
            root[spread] = 0
        nearby = root, self._optimum.flat
        objective = replace(self._objective, function=function, precision=_PRECISION, nearby=nearby)
        minima = solve(objective, start[None], _MAX_ITER, pull=False).minima
        rise = min(float(np.nan_to_num(minima.values[0], nan=np.inf)) - self._optimum.value, 1e4)
        # At an SD of 0 the term's other coordinates may drift, so that is no point to go on from.
        if value and rise < self._z**2:
            self._point = minima.points[0]
        return float(np.sqrt(2 * max(rise, 0)) - self._z)

    def limit(self, estimate: float, end: float) -> float:
        """Return where the excess is 0 between an estimate and ``end``, or else ``end``."""
        if estimate == end or self.excess(end) <= 0:
            return end
        return float(
            optimize.brentq(
                lambda x: -self._z if x == estimate else self.excess(x),
                estimate,
                end,
                xtol=_TOLERANCE,
            )
        )


def _sd_limits(
    profile_of: Callable[[_Hold], _Profile], fit: Fit, placed: RandomCoordinates, k: int
) -> tuple[float, float]:
    def hold(factor: np.ndarray, value: float) -> None:
        factor[:, k] = value * _direction(factor[:, k], k)

    estimate = float(np.linalg.norm(placed.factor(fit.point[None])[0, k]))
    lower, profile = profile_of(hold).limit(estimate, 0.0), profile_of(hold)
    end = max(2 * estimate, 0.4)
    while end < _LARGEST_SD and profile.excess(end) <= 0:
        end *= 2
    upper = profile.limit(estimate, end) if end < _LARGEST_SD else np.inf
    return lower * placed.units[k], upper * placed.units[k]


def _correlation_limits(
    profile_of: Callable[[_Hold], _Profile],
    fit: Fit,
    placed: RandomCoordinates,
    pair: tuple[int, int],
) -> tuple[float, float]:
    first, second = pair

    def hold(factor: np.ndarray, value: float) -> None:
        row, along = factor[:, second], _direction(factor[:, first], first)
        across = _direction(row - np.vecdot(row, along)[:, None] * along, second)
        size = np.linalg.norm(row, axis=1, keepdims=True)
        factor[:, second] = size * (value * along + np.sqrt(1 - value**2) * across)

    estimate = float(placed.correlations(fit.point[None])[0, placed.pairs.index(pair)])
    if np.isnan(estimate):
        return -1.0, 1.0
    return profile_of(hold).limit(estimate, -1.0), profile_of(hold).limit(estimate, 1.0)


def _direction(rows: np.ndarray, axis: int) -> np.ndarray:
    """Return each row at unit length, or an axis for a row of zeros."""
    size = np.linalg.norm(rows, axis=1, keepdims=True)
    return np.where(size > 1e-12, rows / np.maximum(size, 1e-12), np.eye(rows.shape[1])[axis])
