"""Draws from a posterior."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from ecocapture.fitting.bayes.whitening import Whitening
from ecocapture.inference.intervals import Quantity

DRAWS_AT_ONCE = 250


@dataclass(frozen=True)
class Posterior:
    """The draws of a fit by NUTS. Every array starts with the axes ``(chain, draw)``.

    Attributes
    ----------
    samples
        The draws as the sampler made them; see ``whitening``.
    points
        The same draws as coordinates of the design.
    stats
        The sampler's statistics, such as ``diverging``.
    tables
        The values of every table, with realised numbers for abundance.
    has_limits
        Whether the density has hard limits, at which divergences are harmless.
    whitening
        The map from ``samples`` to those of the `Target`.
    """

    samples: np.ndarray
    points: np.ndarray
    stats: Mapping[str, np.ndarray]
    tables: Mapping[str, np.ndarray]
    has_limits: bool
    whitening: Whitening

    @property
    def pooled(self) -> np.ndarray:
        """The ``(draw, coordinate)`` points of all the chains together."""
        return self.points.reshape(-1, self.points.shape[2])

    def thinned(self, n: int) -> np.ndarray:
        """Return up to ``n`` points, evenly spaced along the chains."""
        pooled = self.pooled
        return pooled[np.linspace(0, len(pooled) - 1, min(n, len(pooled))).astype(int)]


def at_draws(
    quantities: Callable[[np.ndarray], Mapping[str, Quantity]], points: np.ndarray
) -> dict[str, np.ndarray]:
    """Return each quantity as ``(chain, draw, row)``, at ``(chain, draw, coordinate)`` points."""
    pooled = points.reshape(points.shape[0] * points.shape[1], -1)
    with np.errstate(all="ignore"):
        parts = [
            {name: q.values for name, q in quantities(pooled[k : k + DRAWS_AT_ONCE]).items()}
            for k in range(0, len(pooled), DRAWS_AT_ONCE)
        ]
    joined = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    return {name: v.reshape(*points.shape[:2], v.shape[1]) for name, v in joined.items()}
