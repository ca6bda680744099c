"""Searching from several starts."""

from dataclasses import fields, replace
from enum import Enum

import numpy as np

from ecocapture.inference.constraints import solve
from ecocapture.inference.objective import Objective
from ecocapture.inference.optimizer import Minima
from ecocapture.inference.optimum import SAME_OPTIMUM, Optimum, find_optimum

_SPREAD = 2.5
_FEW, _MANY = 8, 32
_SMALL_MODEL = 15
# Starts run until the gradient is this small, and are finished if they are this near the best.
_ROUGH_GRADIENT, _CONTENDING = 1e-3, 0.05
# A point that has run this far along the flat directions is on its way to a boundary.
_RUN_AWAY = 4.0


class LocalOptima(Enum):
    """How prone a model is to local optima, which sets the starts of ``n_starts="auto"``."""

    RARE = "one living state: more starts only if the first ends on a boundary, or fails"
    COMMON = "several living states: also if it ends on a ridge, or if starts cost little"
    USUAL = "a mixture: always several"


def scatter(
    objective: Objective, n_points: int, spread: float, rng: np.random.Generator
) -> np.ndarray:
    """Random points about the centre, drawn in towards it until they are valid."""
    offsets = rng.uniform(-spread, spread, (n_points, len(objective.centre)))
    for _ in range(20 if objective.margins else 0):
        assert objective.margins is not None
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
    rough = replace(objective, precision=_ROUGH_GRADIENT)

    def explore(n_random: int, *others: np.ndarray) -> Minima:
        starts = np.vstack([*others, scatter(objective, n_random, _SPREAD, rng)])
        return solve(rough, starts, max_iter).minima

    if n_starts != "auto":
        return _finish(objective, explore(int(n_starts) - 1, centre), max_iter)
    cheap = objective.batch_cost * _MANY < 1 and centre.size <= _SMALL_MODEL
    if cheap and local_optima is not LocalOptima.RARE:
        return _finish(objective, explore(_MANY - 1, centre), max_iter)
    optimum = find_optimum(objective, centre, max_iter)
    if not _needs_more_starts(optimum, objective.centre, local_optima):
        return optimum
    found = _together(optimum.starts, explore(_FEW - 1))
    if not np.ptp(found.values) < _CONTENDING:
        found = _together(found, explore(_MANY - _FEW))
    return _finish(objective, found, max_iter)


def _needs_more_starts(optimum: Optimum, centre: np.ndarray, local_optima: LocalOptima) -> bool:
    """Outside mixtures, local optima nearly all lie on boundaries."""
    if local_optima is LocalOptima.USUAL or not optimum.converged:
        return True
    if local_optima is LocalOptima.COMMON:
        return bool(optimum.flat.size or optimum.is_weak)
    return bool(np.linalg.norm((optimum.point - centre) @ optimum.flat) > _RUN_AWAY)


def _together(first: Minima, second: Minima) -> Minima:
    names = (part.name for part in fields(Minima))
    return Minima(*(np.concatenate([getattr(first, n), getattr(second, n)]) for n in names))


def _finish(objective: Objective, found: Minima, max_iter: int) -> Optimum:
    """Take the starts that may be the best to full precision."""
    values = np.where(np.isfinite(found.values), found.values, np.inf)
    close = np.flatnonzero(values <= values.min() + _CONTENDING)
    optimum = find_optimum(objective, found.points[close], max_iter, pull=False)
    finished = optimum.starts
    winner = close[np.argmax(finished.values <= optimum.value + SAME_OPTIMUM)]
    n_iter = optimum.n_iter + int(found.n_iter[winner])
    found.points[close], found.values[close] = finished.points, finished.values
    found.converged[close] = finished.converged
    found.n_iter[close] += finished.n_iter
    return replace(optimum, n_iter=n_iter, starts=found)
