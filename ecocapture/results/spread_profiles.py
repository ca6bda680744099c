"""Profile-likelihood confidence intervals for the SDs and correlations of random effects.

Each is held at a value while all else is fitted again. That stays accurate at an SD of 0 and at a
correlation of 1, where a penalty on the value would have no gradient to follow.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache, partial

import numpy as np
from scipy import optimize

from ecocapture.design.random_coordinates import RandomCoordinates
from ecocapture.fitting.fit import Fit
from ecocapture.inference.constraints import solve
from ecocapture.inference.laplace import Marginal
from ecocapture.inference.objective import Objective, difference, stencil
from ecocapture.quantities.random_tables import CORRELATION, SD

# Takes ``(point, effect, effect)`` Cholesky factors and a value. Sets that value in place.
_Hold = Callable[[np.ndarray, float], None]
# How far above an SD, in coordinates, its upper limit is sought. Beyond, it counts as infinite.
_STRIDES = np.array([0.4, 1.0, 2.5, 6.0, 15.0])
_MAX_ITER, _PRECISION, _NUDGE = 25, 3e-3, 0.01
# A limit that a new surrogate moves by this share is then right to about a hundredth of that.
_MOST_SURROGATES, _SETTLED = 5, 0.05


def is_spread(fit: Fit, name: str) -> bool:
    """Return whether a table holds the SDs or the correlations of shrunk effects."""
    terms = fit.shrunk.terms if fit.shrunk else ()
    return any(name in (placed.parameter + SD, placed.parameter + CORRELATION) for placed in terms)


def spread_limits(fit: Fit, name: str, rows: np.ndarray, z: float) -> np.ndarray:
    """Return the ``(2, row)`` limits at which twice the objective has risen by ``z**2``."""
    marginal, searches = fit.marginal(), []
    for placed in fit.structure.random:
        profile = partial(_Profile, fit, marginal, placed, z)
        if name == placed.parameter + SD:
            each = range(len(placed.units))
            searches += [partial(_sd_limits, profile, fit, placed, k) for k in each]
        elif name == placed.parameter + CORRELATION:
            searches += [
                partial(_correlation_limits, profile, fit, placed, p) for p in placed.pairs
            ]
    return np.array([searches[row]() for row in rows]).T


class _Profile:
    """The profile of the one value that ``hold`` sets."""

    def __init__(
        self, fit: Fit, marginal: Marginal, placed: RandomCoordinates, z: float, hold: _Hold
    ) -> None:
        assert fit.shrunk is not None
        self._marginal, self._placed, self._z, self._hold = marginal, placed, z, hold
        self._optimum, self._surrogate = fit.optimum, fit.shrunk.conditional.surrogate
        self._spread = np.searchsorted(fit.searched, np.arange(len(fit.point))[placed.spread])

    def limit(self, estimate: float, ends: Sequence[float]) -> float:
        """Return the limit between an estimate and the last of ``ends``, which are tried in turn.

        It is found on a surrogate, which is then made again at that limit, until it stays put. If
        it does not, the likelihood itself is searched.
        """
        if estimate == ends[-1]:
            return estimate
        exact, surrogate, before = self._marginal.objective(), self._surrogate, np.inf
        for _ in range(_MOST_SURROGATES):
            limit, point = self._limit_on(
                surrogate.objective(exact), surrogate.outer, estimate, ends
            )
            if abs(limit - before) <= _SETTLED * abs(limit - estimate):
                return limit
            surrogate, before = self._marginal.surrogate(point), limit
            if not np.isfinite(surrogate.value):
                break
        return self._limit_on(exact, self._optimum.point, estimate, ends)[0]

    def _limit_on(
        self, objective: Objective, start: np.ndarray, estimate: float, ends: Sequence[float]
    ) -> tuple[float, np.ndarray]:
        """Return the limit under one objective, and the best point that has that value."""

        @cache
        def best_at(value: float) -> tuple[float, np.ndarray]:
            return self._best_at(objective, start, value)

        def excess(value: float) -> float:
            rise = 0.0 if value == estimate else best_at(value)[0] - self._optimum.value
            return float(np.sqrt(2 * np.clip(rise, 0, 1e4)) - self._z)

        beyond = next((end for end in ends if excess(end) > 0), None)
        limit = ends[-1] if beyond is None else optimize.brentq(excess, estimate, beyond, xtol=1e-4)
        return limit, best_at(limit)[1]

    def _held(self, spreads: np.ndarray, value: float) -> np.ndarray:
        """Return ``(..., coordinate)`` spreads with the value set."""
        k, cells = len(self._placed.units), self._placed.cells
        factor = np.zeros((spreads[..., 0].size, k, k))
        factor[:, *cells] = spreads.reshape(len(factor), -1)
        self._hold(factor, value)
        return factor[:, *cells].reshape(spreads.shape)

    def _best_at(
        self, objective: Objective, start: np.ndarray, value: float
    ) -> tuple[float, np.ndarray]:
        """Return the lowest objective with the value held, and its point."""
        spread = self._spread

        def held(points: np.ndarray) -> np.ndarray:
            points = points.copy()
            points[:, spread] = self._held(points[:, spread], value)
            return points

        def function(points: np.ndarray, problems: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            moved, slopes = held(points), difference(self._held(stencil(points[:, spread]), value))
            values, gradients = objective.function(moved, problems)
            # Holding a value makes one direction idle. A spring gives it a curvature.
            gap = (moved - points)[:, spread]
            gradients[:, spread] = ((gradients[:, spread] + gap)[:, None] @ slopes)[:, 0] - gap
            return values + np.vecdot(gap, gap) / 2, gradients

        # A spread of exactly 0 has no gradient, so it could never take over from the held one.
        start = np.where(start == 0, _NUDGE, start)
        search = replace(objective, function=function, precision=_PRECISION)
        minima = solve(search, held(start[None]), _MAX_ITER, pull=False).minima
        return float(np.nan_to_num(minima.values[0], nan=np.inf)), held(minima.points)[0]


def _sd_limits(
    profile_of: Callable[[_Hold], _Profile], fit: Fit, placed: RandomCoordinates, k: int
) -> tuple[float, float]:
    def hold(factor: np.ndarray, value: float) -> None:
        factor[:, k] = value * _direction(factor[:, k], k)

    estimate = float(np.linalg.norm(placed.factor(fit.point[None])[0, k]))
    profile, ends = profile_of(hold), (estimate + _STRIDES).tolist()
    lower, upper = profile.limit(estimate, [0.0]), profile.limit(estimate, ends)
    return lower * placed.units[k], np.inf if upper == ends[-1] else upper * placed.units[k]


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
    profile = profile_of(hold)
    return profile.limit(estimate, [-1.0]), profile.limit(estimate, [1.0])


def _direction(rows: np.ndarray, axis: int) -> np.ndarray:
    """Return each row at unit length, or an axis for a row of zeros."""
    size = np.linalg.norm(rows, axis=1, keepdims=True)
    return np.where(size > 1e-12, rows / np.maximum(size, 1e-12), np.eye(rows.shape[1])[axis])
