"""Profile-likelihood intervals for any function of the coordinates, all ends in one batch."""

import warnings
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.optimize import elementwise
from sklearn.exceptions import ConvergenceWarning

from ecocapture.inference.constraints import solve
from ecocapture.inference.objective import Objective, difference, stencil

# Beyond this, on a logit or log scale, a value is at its limit for all purposes.
_FAR = 18.0
_MAX_ITER = 200


def profile_limits(
    objective: Objective,
    point: np.ndarray,
    targets: Callable[[np.ndarray], np.ndarray],
    scales: np.ndarray,
    z: float,
    saturating: bool,
) -> np.ndarray:
    """``(2, target)`` values at which twice the objective has risen by ``z**2``; inf if never.

    ``targets`` maps points to values without limits, and ``scales`` guesses their standard
    errors. ``saturating`` says that they are logits or logs, whose range is known.

    A spring pulls the target towards an anchor. Wherever the two settle is exactly on the
    profile, so only the anchor needs to be searched for.
    """
    n_targets = len(scales)
    which, side = np.tile(np.arange(n_targets), 2), np.repeat([-1.0, 1.0], n_targets)
    scale, estimate = scales[which], targets(point[None])[0][which]
    origin = np.clip(estimate, -_FAR, None) if saturating else estimate
    best = objective.function(point[None], np.zeros(1, int))[0][0]
    # Not quite the optimum, where a sin link has no slope to follow.
    points = np.tile(point + 1e-3 * (objective.centre - point), (len(which), 1))
    unsettled = np.zeros(len(which), bool)

    def excess(distance: np.ndarray, ends: np.ndarray) -> np.ndarray:
        ends = ends.astype(int)
        anchor, stiffness = origin[ends] + side[ends] * distance, 25 / scale[ends] ** 2

        def function(x: np.ndarray, problems: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            values, gradients = objective.function(x, np.zeros(len(x), int))
            around = np.concatenate([x[:, None], stencil(x)], axis=1)
            with np.errstate(all="ignore"):
                found = targets(around.reshape(-1, x.shape[1])).reshape(len(x), -1, n_targets)
                own = found[np.arange(len(x)), :, which[ends[problems]]]
                stretch = own[:, 0] - anchor[problems]
                force = stiffness[problems] * stretch
                slope = difference(own[:, 1:, None])[:, 0]
                return values + force * stretch / 2, gradients + force[:, None] * slope

        # The spring's slope is a difference, so its gradient is known to fewer digits.
        sprung = replace(objective, function=function, batch_cost=0.5, precision=1e-4)
        minima = solve(sprung, points[ends], _MAX_ITER).minima
        points[ends], unsettled[ends] = minima.points, ~minima.converged
        rise = objective.function(minima.points, np.zeros(len(ends), int))[0] - best
        return np.sqrt(2 * np.maximum(rise, 0)) - z

    if saturating:
        reach = np.where(side > 0, np.maximum(origin, 0) + _FAR - origin, origin + _FAR)
    else:
        reach = 50 * scale
    inside, outside = np.zeros(len(which)), np.full(len(which), np.inf)
    stride = 1.2 * z * scale
    while len(ends := np.flatnonzero(np.isinf(outside) & (inside < reach))):
        distance = np.minimum(inside[ends] + stride[ends], reach[ends])
        beyond = excess(distance, ends) > 0
        outside[ends[beyond]], inside[ends[~beyond]] = distance[beyond], distance[~beyond]
        stride = np.minimum(2 * stride, np.maximum(3, 3 * scale))

    limits = side * np.inf
    if len(ends := np.flatnonzero(np.isfinite(outside))):
        root = elementwise.find_root(
            excess,
            (inside[ends], outside[ends]),
            args=(ends,),
            tolerances={"fatol": 1e-5},
            maxiter=30,
        )
        missed = ~(np.abs(excess(np.where(np.isnan(root.x), inside[ends], root.x), ends)) < 1e-3)
        limits[ends] = targets(points[ends])[np.arange(len(ends)), which[ends]]
        limits[ends[missed | unsettled[ends]]] = np.nan
    if np.isnan(limits).any():
        warnings.warn(
            f"{np.isnan(limits).sum()} ends of the profile intervals were not found and are NaN. "
            "The likelihood may have several optima: fit with more n_starts, or a simpler model.",
            ConvergenceWarning,
            stacklevel=4,
        )
    return limits.reshape(2, n_targets)
