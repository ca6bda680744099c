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
from ecocapture.inference.intervals import covariance_root

# The most that the total variance is multiplied by.
_LARGEST_FACTOR = 10.0
# The precision, per squared logit, of a level's own estimate where it has no data.
_LEAST_PRECISION = 1e-8


def effective_levels(shrunk: Shrunk, placed: RandomCoordinates) -> tuple[np.ndarray, np.ndarray]:
    """Return, for each effect, how many equal levels its own are worth; and their covariance.

    That is the covariance of the levels' own estimates, from the effects and from sampling.
    """
    (factor,), k = placed.factor(shrunk.conditional.point[None]), len(placed.units)
    counts, total = np.zeros(k), np.zeros((k, k))
    for together in [np.arange(k)] if placed.term.correlated else np.arange(k)[:, None]:
        cells, identity = np.ix_(together, together), np.eye(len(together))
        root = covariance_root(shrunk.information(placed)[:, together[:, None], together])
        spread = root.mT @ factor[cells]
        precision = root @ np.linalg.solve(identity + spread @ spread.mT, root.mT)
        precision += _LEAST_PRECISION * identity
        # A level informs a variance by the square of its precision.
        weights = np.trace(np.linalg.solve(precision.mean(0), precision), axis1=1, axis2=2) ** 2
        counts[together] = weights.sum() ** 2 / (weights**2).sum()
        total[cells] = np.linalg.inv(np.average(precision, axis=0, weights=weights))
    return counts, total


def widening(shrunk: Shrunk, outer_root: np.ndarray) -> np.ndarray:
    """Return a ``(coordinate, column)`` root of the covariance that intervals add."""
    layout, given = shrunk.layout, shrunk.conditional
    # The added covariance's Cholesky factors, in the places of the spreads.
    added, in_terms = np.zeros((1, layout.size + 1)), np.zeros(layout.size + 1, bool)
    columns = [np.zeros((0, layout.size + 1))]
    for placed in shrunk.terms:
        n, total = effective_levels(shrunk, placed)
        df = np.maximum(n - 1, 1)
        ratio = (special.stdtrit(df, 0.975) / special.ndtri(0.975)) ** 2 * (df + 1) / df
        factor = np.sqrt(np.minimum(ratio, _LARGEST_FACTOR) - 1) * np.linalg.cholesky(total)
        in_terms[placed.effects] = True
        added[0, placed.spread] = factor[placed.cells]
        columns.append(np.zeros((len(n), layout.size + 1)))
        columns[-1][:, placed.positions[:, -1]] = factor.T
    # Where the blocks are many, their SD is well known.
    first = layout.blocks.size if shrunk.levels else 0
    if n_axes := len(layout.effects) - first:
        axes = np.eye(n_axes, len(layout.effects), first) * in_terms[layout.effects]
        extra = layout.points(np.repeat(added[:, layout.outer], n_axes, 0), axes)[:, layout.effects]
        outer = np.tile(given.point[layout.outer], (n_axes, 1))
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
    return np.concatenate(columns)[:, :-1].T
