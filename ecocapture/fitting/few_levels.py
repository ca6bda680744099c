"""Widen confidence intervals where an SD of random effects rests on few levels.

Such an SD is uncertain, and by maximum likelihood too small on average. A regression of n equally
informative normal levels on q coefficients needs t intervals on n - q degrees of freedom. Here the
variance of the effects is raised until the normal interval is as wide as that, and the added
variance is followed through the fit to every estimate (compare Morris 1983).
"""

from collections.abc import Sequence
from typing import NamedTuple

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


class _Consequences(NamedTuple):
    """What added random effects do to the fit, with a row for each of their scores."""

    # The errors that they cause in every coordinate.
    errors: np.ndarray
    # The data's information on them if the fixed effects were known, and the part that those take.
    information: np.ndarray
    taken: np.ndarray


def _first_followed(shrunk: Shrunk) -> int:
    """Return the first effect that is followed. Where blocks are many, their SD is well known."""
    return shrunk.layout.blocks.size if shrunk.levels else 0


def _follow(shrunk: Shrunk, factors: Sequence[np.ndarray], outer_root: np.ndarray) -> _Consequences:
    """Follow through the fit further effects, whose covariances have these Cholesky factors."""
    layout, given, first = shrunk.layout, shrunk.conditional, _first_followed(shrunk)
    added, in_terms = np.zeros((1, layout.size + 1)), np.zeros(layout.size + 1, bool)
    for placed, factor in zip(shrunk.terms, factors, strict=True):
        in_terms[placed.effects] = True
        added[0, placed.spread] = factor[placed.cells]
    if not (n_axes := len(layout.effects) - first):
        return _Consequences(added[:0], np.zeros((0, 0)), np.zeros((0, 0)))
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
    information = given.surrogate.curvature.times(missed) @ extra.T
    return _Consequences(errors, (information + information.T) / 2, misled @ misled.T)


def _n_coefficients(shrunk: Shrunk, placed: RandomCoordinates, trial: _Consequences) -> np.ndarray:
    """Return how many fixed coefficients each effect's levels pay for: their leverages' sum."""
    rows = shrunk.layout.entries[placed.positions[:, :-1]] - _first_followed(shrunk)
    if rows.min() < 0:
        return np.ones(len(rows))
    cells = np.ix_(rows.ravel(), rows.ravel())
    hat = np.linalg.pinv(trial.information[cells], 1e-8, hermitian=True) @ trial.taken[cells]
    sums = np.diag(hat).reshape(rows.shape).sum(axis=1)
    # Correlated effects share theirs, or the origin of a slope would matter.
    return np.maximum(np.full_like(sums, sums.mean()) if placed.term.correlated else sums, 1)


def widening(shrunk: Shrunk, outer_root: np.ndarray) -> np.ndarray:
    """Return a ``(coordinate, column)`` root of the covariance that intervals add."""
    levels = [effective_levels(shrunk, placed) for placed in shrunk.terms]
    trial = _follow(shrunk, [np.linalg.cholesky(total) for _, total in levels], outer_root)
    factors, columns = [], []
    for placed, (n, total) in zip(shrunk.terms, levels, strict=True):
        q = _n_coefficients(shrunk, placed, trial)
        df = np.maximum(n - q, 1)
        ratio = (special.stdtrit(df, 0.975) / special.ndtri(0.975)) ** 2 * (df + q) / df
        factors.append(np.sqrt(np.minimum(ratio, _LARGEST_FACTOR) - 1) * np.linalg.cholesky(total))
        columns.append(np.zeros((len(n), shrunk.layout.size + 1)))
        columns[-1][:, placed.positions[:, -1]] = factors[-1].T
    added = _follow(shrunk, factors, outer_root)
    # The data limit the added effects, but for what the fixed effects can take up.
    values, axes = np.linalg.eigh(added.information - added.taken)
    columns.append((axes / np.sqrt(1 + np.maximum(values, 0))).T @ added.errors)
    return np.concatenate(columns)[:, :-1].T
