"""Search for the global optimum from several starting points (multi-start optimisation)."""

from dataclasses import fields, replace
from enum import Enum

import numpy as np

from ecocapture.inference.constraints import solve
from ecocapture.inference.objective import Objective
from ecocapture.inference.optimizer import CONTENDING, ROUGH_GRADIENT, SAME_OPTIMUM, Minima
from ecocapture.inference.optimum import Optimum, best_of, find_optimum

_SPREAD = 2.5
_FEW, _MANY = 8, 32
_SMALL_MODEL = 15
# Minus the log-likelihood grows with both the animals and their occasions. Under this much for
# each coefficient the data are sparse, and local optima lie in the interior as well.
_SPARSE = 40
# A point that has run this far along the flat directions is on its way to a boundary.
_RUN_AWAY = 4.0


class LocalOptima(Enum):
    """How prone a model is to local optima, which sets the starts of ``n_starts="auto"``."""

    RARE = "one living state: more starts only if the first ends on a boundary, or fails"
    COMMON = "several living states: also on a ridge, on sparse data, or if starts cost little"
    USUAL = "a mixture: always several"


def scatter(
    objective: Objective, n_points: int, spread: float, rng: np.random.Generator
) -> np.ndarray:
    """Return ``(point, coordinate)`` points drawn uniformly within ``spread`` of the centre.

    A point that breaks a constraint is moved halfway to the centre, up to 20 times.
    """
    offsets = rng.uniform(-spread, spread, (n_points, len(objective.centre)))
    if objective.margins is None:
        return objective.centre + offsets
    for _ in range(20):
        outside = (objective.margins(objective.centre + offsets)[0] <= 0).any(axis=1)
        offsets[outside] /= 2
        if not outside.any():
            break
    return objective.centre + offsets


def search(
    objective: Objective,
    n_starts: int | str,
    max_iter: int,
    rng: np.random.Generator,
    local_optima: LocalOptima = LocalOptima.COMMON,
) -> Optimum:
    """Return the best optimum from the centre and random starts."""
    centre = objective.centre[None]
    if n_starts == 1 or not centre.size:
        return find_optimum(objective, centre, max_iter)
    # Under constraints the starts cannot be compared on the way, so all stop early.
    rough = replace(objective, precision=ROUGH_GRADIENT) if objective.margins else objective

    def explore(n_random: int, *others: np.ndarray, to_beat: float = np.inf) -> Minima:
        """Minimise from random starts and any ``others``, for as long as each may be the best."""
        starts = np.vstack([*others, scatter(objective, n_random, _SPREAD, rng)])
        return solve(rough, starts, max_iter, to_beat=to_beat).minima

    if n_starts != "auto":
        return _finish(objective, explore(int(n_starts) - 1, centre), max_iter)
    cheap = objective.batch_cost * _MANY < 1 and centre.size <= _SMALL_MODEL
    if cheap and local_optima is not LocalOptima.RARE:
        return _finish(objective, explore(_MANY - 1, centre), max_iter)
    first = find_optimum(objective, centre, max_iter)
    if not _needs_more_starts(first, objective.centre, local_optima):
        return first
    minima = Minima(
        *map(np.array, ([first.point], [first.value], [first.converged], [first.n_iter]))
    )
    minima = _concatenate(minima, explore(_FEW - 1, to_beat=_lowest(minima)))
    n_worse = np.count_nonzero(~(minima.values < np.nanmin(minima.values) + CONTENDING))
    # Where local optima are rare, one stray start is no sign of a better one.
    if n_worse > (1 if local_optima is LocalOptima.RARE else 0):
        minima = _concatenate(minima, explore(_MANY - _FEW, to_beat=_lowest(minima)))
    if first.converged and not objective.margins and best_of(minima) == 0:
        return replace(first, starts=minima)
    return _finish(objective, minima, max_iter)


def _lowest(minima: Minima) -> float:
    """Return the lowest value among the starts that converged."""
    return float(minima.values[minima.converged].min(initial=np.inf))


def _needs_more_starts(optimum: Optimum, centre: np.ndarray, local_optima: LocalOptima) -> bool:
    """Return whether the first optimum could be a local one.

    Except in mixture models, nearly all local optima lie on boundaries.
    """
    if local_optima is LocalOptima.USUAL or not optimum.converged:
        return True
    if local_optima is LocalOptima.COMMON:
        is_sparse = optimum.value < _SPARSE * len(optimum.point)
        return bool(optimum.flat.size or optimum.is_weak or is_sparse)
    return bool(np.linalg.norm((optimum.point - centre) @ optimum.flat) > _RUN_AWAY)


def _concatenate(first: Minima, second: Minima) -> Minima:
    names = (part.name for part in fields(Minima))
    return Minima(*(np.concatenate([getattr(first, n), getattr(second, n)]) for n in names))


def _finish(objective: Objective, rough: Minima, max_iter: int) -> Optimum:
    """Refine the rough minima that may be the best to full precision, and return the best."""
    values = np.where(np.isfinite(rough.values), rough.values, np.inf)
    close = np.flatnonzero(values <= values.min() + CONTENDING)
    if not objective.margins:
        # These starts have already gone as far as it takes to tell them apart.
        close = np.array([best_of(rough)])
    optimum = find_optimum(objective, rough.points[close], max_iter, pull=False)
    finished = optimum.starts
    winner = close[np.argmax(finished.values <= optimum.value + SAME_OPTIMUM)]
    n_iter = optimum.n_iter + int(rough.n_iter[winner])
    rough.points[close], rough.values[close] = finished.points, finished.values
    rough.converged[close] = finished.converged
    rough.n_iter[close] += finished.n_iter
    return replace(optimum, n_iter=n_iter, starts=rough)
