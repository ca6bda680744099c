"""Turn a bootstrap replicate's error in predicting its own values into values for the real study.

This is for what differs between replicates: actual numbers, and whatever rests on random effects.
"""

import numpy as np

from ecocapture.inference.intervals import Quantity
from ecocapture.quantities.actual import Actual, interval_limits


def with_error(fitted: Quantity, error: np.ndarray) -> np.ndarray:
    """Return plausible actual numbers, given a replicate's errors on the natural scale."""
    return np.clip(fitted.values[0] + _sign(fitted) * error, *interval_limits(fitted))


def with_scaled_error(
    fitted: Quantity, estimate: Quantity, true: Quantity, stretch: float
) -> np.ndarray:
    """Return plausible values, given a replicate's estimates and its true values.

    New effects can put a replicate's values far from the fit's, so the error is taken on a scale
    on which its size depends little on them. ``stretch`` multiplies it.
    """
    if not isinstance(fitted, Actual):
        error = estimate.unbounded()[0] - true.unbounded()[0]
        return fitted.bounded(fitted.unbounded()[0] - stretch * error)
    # Unlike the log and the logit, these scales allow a count or a share of 0.
    is_share = np.isfinite(fitted.highest)
    centre, estimated, actual = (
        np.where(is_share, np.arcsin(np.sqrt(np.clip(x / fitted.highest, 0, 1))), np.log1p(x))
        for x in (np.maximum(each.values[0], 0) for each in (fitted, estimate, true))
    )
    moved = centre + _sign(fitted) * stretch * (estimated - actual)
    shares = fitted.highest * np.sin(np.clip(moved, 0, np.pi / 2)) ** 2
    return np.clip(np.where(is_share, shares, np.expm1(moved)), *interval_limits(fitted))


def _sign(fitted: Quantity) -> np.ndarray:
    # The sign matters only for skew. That of a share comes from the sites' hidden states, which
    # enter the error negated. That of a count comes from its estimate, as in any percentile method.
    return np.where(np.isfinite(fitted.highest), -1, 1)
