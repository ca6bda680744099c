"""Draws from a posterior."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ecocapture.inference.intervals import Quantity

DRAWS_AT_ONCE = 250


@dataclass(frozen=True)
class Posterior:
    """Every array starts with ``(chain, draw)``.

    Attributes
    ----------
    samples
        In the sampler's own space; see `Target`.
    points
        The coordinates.
    tables
        The values of every table, with realised numbers for abundance.
    extra_labels
        The labels of the tables that the report does not have.
    """

    samples: np.ndarray
    points: np.ndarray
    stats: Mapping[str, np.ndarray]
    tables: Mapping[str, np.ndarray]
    extra_labels: Mapping[str, pd.DataFrame]
    has_limits: bool

    @property
    def pooled(self) -> np.ndarray:
        return self.points.reshape(-1, self.points.shape[2])

    def thinned(self, n: int) -> np.ndarray:
        """Up to ``n`` points, evenly spaced along the chains."""
        pooled = self.pooled
        return pooled[np.linspace(0, len(pooled) - 1, min(n, len(pooled))).astype(int)]


def at_draws(
    quantities: Callable[[np.ndarray], Mapping[str, Quantity]], points: np.ndarray
) -> dict[str, np.ndarray]:
    """From ``(chain, draw, coordinate)`` points to each quantity's ``(chain, draw, row)``."""
    pooled = points.reshape(points.shape[0] * points.shape[1], -1)
    with np.errstate(all="ignore"):
        parts = [
            {name: q.values for name, q in quantities(pooled[k : k + DRAWS_AT_ONCE]).items()}
            for k in range(0, len(pooled), DRAWS_AT_ONCE)
        ]
    joined = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    return {name: v.reshape(*points.shape[:2], v.shape[1]) for name, v in joined.items()}
