"""Profile likelihood confidence intervals for any function of the coordinates."""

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
    """Return the lower and upper profile likelihood limits of each target, as ``(2, target)``.

    A limit is the value at which twice the objective has risen by ``z**2``. It is infinite if the
    objective never rises so far, and NaN if the search fails.

    A quadratic penalty pulls the target towards an anchor value. The minimum of the penalised
    objective lies exactly on the profile, so only the anchor has to be found: first by bracketing,
    and then by root finding. All the limits are searched for in one batch.

    Parameters
    ----------
    point
        The maximum likelihood estimate, as ``(coordinate,)``.
    targets
        Maps ``(point, coordinate)`` points to ``(point, target)`` values on a scale without limits.
    scales
        A guess at each target's standard error.
    saturating
        Whether the targets are logits or logs, so that a very large value is at its limit.
    """
    n_targets = len(scales)
    target_of, side = np.tile(np.arange(n_targets), 2), np.repeat([-1.0, 1.0], n_targets)
    scale, estimate = scales[target_of], targets(point[None])[0][target_of]
    origin = np.clip(estimate, -_FAR, None) if saturating else estimate
    best = objective.function(point[None], np.zeros(1, int))[0][0]
    # Start just off the optimum, where the gradient through a sin link can be zero.
    points = np.tile(point + 1e-3 * (objective.centre - point), (len(target_of), 1))
    unconverged = np.zeros(len(target_of), bool)

    def excess(distance: np.ndarray, ends: np.ndarray) -> np.ndarray:
        """Return the root of the likelihood ratio statistic less ``z``, for these anchors."""
        ends = ends.astype(int)
        anchor, weight = origin[ends] + side[ends] * distance, 25 / scale[ends] ** 2

        def function(x: np.ndarray, problems: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            """Return the objective with the penalty towards the anchors, and its gradient."""
            values, gradients = objective.function(x, np.zeros(len(x), int))
            around = np.concatenate([x[:, None], stencil(x)], axis=1)
            with np.errstate(all="ignore"):
                all_targets = targets(around.reshape(-1, x.shape[1])).reshape(len(x), -1, n_targets)
                target = all_targets[np.arange(len(x)), :, target_of[ends[problems]]]
                gap = target[:, 0] - anchor[problems]
                penalty_slope = weight[problems] * gap
                slope = difference(target[:, 1:, None])[:, 0]
                return values + penalty_slope * gap / 2, gradients + penalty_slope[:, None] * slope

        # The penalty's gradient is a finite difference, so it is known to fewer digits.
        penalised = replace(objective, function=function, batch_cost=0.5, precision=1e-4, axes=None)
        minima = solve(penalised, points[ends], _MAX_ITER).minima
        points[ends], unconverged[ends] = minima.points, ~minima.converged
        rise = objective.function(minima.points, np.zeros(len(ends), int))[0] - best
        return np.sqrt(2 * np.maximum(rise, 0)) - z

    if saturating:
        reach = np.where(side > 0, np.maximum(origin, 0) + _FAR - origin, origin + _FAR)
    else:
        reach = 50 * scale
    inside, outside = np.zeros(len(target_of)), np.full(len(target_of), np.inf)
    stride = 1.2 * z * scale
    while len(ends := np.flatnonzero(np.isinf(outside) & (inside < reach))):
        distance = np.minimum(inside[ends] + stride[ends], reach[ends])
        beyond = excess(distance, ends) > 0
        outside[ends[beyond]], inside[ends[~beyond]] = distance[beyond], distance[~beyond]
        stride = np.minimum(2 * stride, np.maximum(3, 3 * scale))

    limits = side * np.inf
    ends = np.flatnonzero(np.isfinite(outside))
    if len(ends):
        root = elementwise.find_root(
            excess,
            (inside[ends], outside[ends]),
            args=(ends,),
            tolerances={"fatol": 1e-5},
            maxiter=30,
        )
        missed = ~(np.abs(excess(np.where(np.isnan(root.x), inside[ends], root.x), ends)) < 1e-3)
        limits[ends] = targets(points[ends])[np.arange(len(ends)), target_of[ends]]
        limits[ends[missed | unconverged[ends]]] = np.nan
    if np.isnan(limits).any():
        warnings.warn(
            f"{np.isnan(limits).sum()} ends of the profile intervals were not found and are NaN. "
            "The likelihood may have several optima: fit with more n_starts, or a simpler model.",
            ConvergenceWarning,
            stacklevel=4,
        )
    return limits.reshape(2, n_targets)
