"""Average a fit over the standard deviations that its likelihood allows.

Maximum likelihood often puts the SD of a hidden process, or of its counts, at or near 0, and the
delta method then takes that for known. Here the SDs go on a grid. At each node the other
coordinates are refitted, and integrated out by Laplace's method. That gives a mixture of normal
distributions, as in an integrated nested Laplace approximation.

Each SD has a half-Cauchy weight. A flat one gives noisy counts a long tail of huge SDs, and so far
wider intervals than they need.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from ecocapture.inference.objective import Objective, half_difference

# Nodes along each SD, by the number of SDs.
_NODES = {1: 9, 2: 7, 3: 5}
_MOST_ROUNDS = 8
# The grid reaches this many standard deviations below and above an SD's mean.
_BELOW, _ABOVE = 3.0, 4.0
# The lightest nodes are dropped, up to this much weight in all.
_DROPPED = 0.01
# The median of the half-Cauchy weight, in units of the SD's usual value.
_MEDIAN = 2.0
_STEP = 1e-6
_BISECTIONS = 20
# A weak pull keeps a refitted coordinate within about 2 logits of its estimate. Where a large SD
# leaves it undetermined, its integral would otherwise have no limit.
_PULL = 0.25


@dataclass(frozen=True)
class Mixture:
    """A mixture of normal distributions of the coordinates.

    Attributes
    ----------
    weights
        Each component's, summing to 1.
    means, roots
        ``(component, coordinate)``, and ``(component, direction, coordinate)`` covariance roots.
    """

    weights: np.ndarray
    means: np.ndarray
    roots: np.ndarray

    def map(self, function: Callable[[np.ndarray], np.ndarray]) -> "Mixture":
        """Return the mixture after a linear function of the last axis, the coordinates."""
        return replace(self, means=function(self.means), roots=function(self.roots))

    def with_directions(self, directions: np.ndarray) -> "Mixture":
        """Return the mixture with a ``(direction, coordinate)`` root added to each component's."""
        added = np.broadcast_to(directions, (len(self.weights), *directions.shape))
        return replace(self, roots=np.concatenate([self.roots, added], axis=1))

    def draw(self, n: int, rng: np.random.Generator) -> np.ndarray:
        """Return ``(draw, coordinate)`` points."""
        component = rng.choice(len(self.weights), n, p=self.weights)
        noise, points = rng.standard_normal((n, self.roots.shape[1])), self.means[component]
        for k, root in enumerate(self.roots):
            points[component == k] += noise[component == k] @ root
        return points

    def stencil(self) -> np.ndarray:
        """Return the points at which `error` needs a function: each mean, and steps from it."""
        return np.concatenate(list(_along(self.means, self.roots)))

    def error(self, estimate: np.ndarray, values: np.ndarray, z: float) -> np.ndarray:
        """Return the errors of which ``z`` each way from a ``(row,)`` estimate make an interval.

        It holds as much of the mixture as ``z`` standard deviations hold of a normal distribution.
        ``values`` are the function's at the `stencil`, and it is linear within each component.
        """
        values = values.reshape(len(self.weights), 1 + self.roots.shape[1], len(estimate))
        sd = np.linalg.norm(half_difference(values, _STEP), axis=2) + 1e-300
        bias = np.abs(values[:, 0] - estimate)
        low, high = np.zeros(len(estimate)), (bias + z * sd).max(axis=0)
        for _ in range(_BISECTIONS):
            reach = (low + high) / 2
            outside = special.ndtr((bias - reach) / sd) + special.ndtr((-bias - reach) / sd)
            is_short = self.weights @ outside > 2 * special.ndtr(-z)
            low, high = np.where(is_short, reach, low), np.where(is_short, high, reach)
        return high / z


def _along(points: np.ndarray, directions: np.ndarray) -> np.ndarray:
    """Return ``(point, 1 + direction, coordinate)``: each point, then a step in each direction."""
    return np.concatenate([points[:, None], points[:, None] + _STEP * directions], axis=1)


def average_over_scales(
    objective: Objective,
    origin: np.ndarray,
    scales: np.ndarray,
    others: np.ndarray,
    ranges: np.ndarray,
    dispersion: float = 1.0,
) -> Mixture | None:
    """Return the mixture over a grid of SDs; None if the likelihood is nowhere finite on it.

    Parameters
    ----------
    origin
        The estimate, but with each SD at its usual value, which counts as 1.
    scales
        The ``(SD, coordinate)`` directions that add 1 to the log of each SD.
    others
        The ``(direction, coordinate)`` orthonormal directions that are refitted.
    ranges
        The ``(2, SD)`` lowest and highest values of the first grid, which is then adapted.
    dispersion
        What the log-likelihood is divided by.
    """
    n_nodes, n_scales = _NODES[len(scales)], len(scales)
    cells = np.indices((n_nodes,) * n_scales).reshape(n_scales, -1).T
    # Where the other coordinates were last found, and at which SDs.
    shifts, visited = np.zeros((1, len(origin))), np.ones((1, n_scales))
    for _ in range(_MOST_ROUNDS):
        width = (ranges[1] - ranges[0]) / n_nodes
        sds = ranges[0] + (cells + 0.5) * width
        nearest = (((sds[:, None] - visited) / width) ** 2).sum(axis=2).argmin(axis=1)
        unshifted = origin + np.log(sds) @ scales
        logs, means, roots, gains = _refit(
            objective, unshifted, shifts[nearest], others, dispersion
        )
        if not (usable := np.isfinite(logs)).any():
            return None
        shares = np.arctan((sds + width / 2) / _MEDIAN) - np.arctan((sds - width / 2) / _MEDIAN)
        weights = special.softmax(logs + np.log(shares).sum(axis=1))
        shifts, visited = (means - unshifted)[usable], sds[usable]
        better = _better_ranges(ranges, sds, weights, width)
        cuts_the_tail = better[1] > ranges[1] + width / 2
        if (cuts_the_tail | (np.abs(better - ranges) > 1.5 * width)).any():
            ranges = better
        elif weights @ gains < 0.5:
            break
    order = np.argsort(weights)
    kept = order[weights[order].cumsum() > _DROPPED]
    return Mixture(weights[kept] / weights[kept].sum(), means[kept], roots[kept])


def _refit(
    objective: Objective,
    unshifted: np.ndarray,
    shifts: np.ndarray,
    others: np.ndarray,
    dispersion: float,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Take one step of Newton's method from each shifted point, along ``others``.

    Returns the log of the integrated likelihood, the new points, the roots of their covariances,
    and the log-likelihood that each step should gain.
    """
    points = unshifted + shifts
    around = _along(points, others)
    flat = around.reshape(-1, points.shape[1])
    with np.errstate(all="ignore"):
        values, gradients = objective.function(flat, np.zeros(len(flat), int))
        values = values[:: around.shape[1]] / dispersion + _PULL * (shifts**2).sum(axis=1) / 2
        slopes = gradients.reshape(around.shape) @ others.T / dispersion
    usable = np.isfinite(values) & np.isfinite(slopes).all(axis=(1, 2))
    slopes[~usable] = 0
    hessians = half_difference(slopes, _STEP)
    curvature, axes = np.linalg.eigh((hessians + hessians.mT) / 2)
    curvature = np.abs(curvature) + _PULL
    roots = axes.mT / np.sqrt(curvature)[..., None]
    scores = np.vecdot(roots, slopes[:, :1] + _PULL * (shifts @ others.T)[:, None])
    steps = -np.vecdot(roots.mT, scores[:, None])
    steps /= np.maximum(np.abs(steps).max(axis=1, keepdims=True, initial=0), 1)
    gains = (scores**2).sum(axis=1) / 2
    # A large gain is only a guess, until a later round has confirmed it.
    logs = np.minimum(gains, 3) - values - np.log(curvature).sum(axis=1) / 2
    return np.where(usable, logs, -np.inf), points + steps @ others, roots @ others, gains


def _better_ranges(
    ranges: np.ndarray, sds: np.ndarray, weights: np.ndarray, width: np.ndarray
) -> np.ndarray:
    """Return ranges that hold nearly all the weight, or reach further if it lies at the top."""
    mean = weights @ sds
    spread = np.sqrt(weights @ (sds - mean) ** 2 + width**2 / 12)
    at_top = weights @ (sds > ranges[1] - width) > 0.15
    highest = np.where(at_top, 2 * ranges[1] - ranges[0], mean + _ABOVE * spread)
    return np.array([np.maximum(mean - _BELOW * spread, 0), highest])
