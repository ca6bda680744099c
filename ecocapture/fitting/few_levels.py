"""Widen confidence intervals where an SD of random effects rests on few levels.

Such an SD is uncertain, and by maximum likelihood too small on average. The mean of n equally
informative normal levels needs a t interval on n - 1 degrees of freedom. Here the variance of the
effects is raised until the normal interval is as wide as that, and the added variance is followed
through the fit to every estimate (compare Morris 1983).
"""

import numpy as np
from scipy import special

from ecocapture.design.random_coordinates import RandomCoordinates
from ecocapture.fitting.shrunk import Shrunk

# The most that the total variance is multiplied by, and the most added, in squared logits.
_LARGEST_FACTOR, _MOST_ADDED = 10.0, 4.0


def effective_levels(shrunk: Shrunk, placed: RandomCoordinates) -> tuple[np.ndarray, np.ndarray]:
    """Return, for each effect, how many equal levels its own are worth, and their total variance.

    That is the variance of the levels' own estimates: the effects', and their sampling variance.
    """
    given = shrunk.conditional
    variances = (placed.sds(given.point[None])[0] / placed.units)[:, None] ** 2
    totals = variances + 1 / np.maximum(given.information[placed.positions], 1e-12)
    weights = totals**-2
    n_levels = weights.sum(axis=1) ** 2 / (weights**2).sum(axis=1)
    return n_levels, np.average(totals, axis=1, weights=weights)


def widening(shrunk: Shrunk, outer_root: np.ndarray) -> np.ndarray:
    """Return a ``(coordinate, column)`` root of the covariance that intervals add."""
    layout, given = shrunk.layout, shrunk.conditional
    added = np.zeros(layout.size + 1)
    for placed in shrunk.terms:
        n, total = effective_levels(shrunk, placed)
        df = np.maximum(n - 1, 1)
        factor = (special.stdtrit(df, 0.975) / special.ndtri(0.975)) ** 2 * (df + 1) / df
        variance = (np.minimum(factor, _LARGEST_FACTOR) - 1) * total
        added[placed.positions] = np.sqrt(np.minimum(variance, _MOST_ADDED))[:, None]
    # Where the blocks are many, their SD is well known.
    first = layout.blocks.size if shrunk.levels else 0
    extra = np.eye(len(layout.effects) - first, len(layout.effects), first) * added[layout.effects]
    columns = [np.zeros((0, layout.size + 1))]
    if len(extra):
        outer = np.tile(given.point[layout.outer], (len(extra), 1))
        root = layout.root(outer[:1], given.surrogate.curvature)
        scores = layout.quadratic_mode(outer, root, given.surrogate.curvature.times(extra))
        # What the shrunk effects miss is an error in them, and misleads the fixed effects.
        missed = extra - layout.points(outer, scores)[:, layout.effects]
        misled = missed @ given.surrogate.pull_slopes.T @ outer_root
        errors = layout.padded(0 * outer, missed)
        errors[:, :-1] += misled @ (given.slopes @ outer_root).T
        # The data limit the added effects, but for what the fixed effects can take up.
        information = given.surrogate.curvature.times(missed) @ extra.T - misled @ misled.T
        values, axes = np.linalg.eigh((information + information.T) / 2)
        columns.append((axes / np.sqrt(1 + np.maximum(values, 0))).T @ errors)
    new = np.concatenate([placed.positions[:, -1] for placed in shrunk.terms])
    columns.append((new[:, None] == np.arange(layout.size + 1)) * added)
    return np.concatenate(columns)[:, :-1].T
