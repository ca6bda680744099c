"""A density's normalising constant from its draws, by bridge sampling (Meng and Wong 1996)."""

from collections.abc import Callable

import numpy as np
from scipy import optimize, special, stats


def log_constant(
    log_density: Callable[[np.ndarray], np.ndarray], draws: np.ndarray, rng: np.random.Generator
) -> tuple[float, float]:
    """From ``(chain, draw, coordinate)`` draws; and its Monte Carlo error, from four parts.

    Each chain's first half fits the normal proposal, and its second half is bridged to it.
    """
    half, n = draws.shape[1] // 2, draws.shape[2]
    fitting, own = draws[:, :half].reshape(-1, n), draws[:, half:].reshape(-1, n)
    normal = stats.multivariate_normal(fitting.mean(axis=0), np.cov(fitting.T))
    proposed = normal.rvs(len(own), random_state=rng).reshape(-1, n)
    ratios = np.array([log_density(x) - normal.logpdf(x) for x in (own, proposed)])
    ratios[np.isnan(ratios)] = -np.inf
    parts = [_bridge(*part) for part in np.array_split(ratios, 4, axis=1)]
    return _bridge(*ratios), float(np.std(parts, ddof=1) / 2)


def _bridge(own: np.ndarray, proposed: np.ndarray) -> float:
    def imbalance(constant: float) -> float:
        return float(special.expit(proposed - constant).sum() - special.expit(constant - own).sum())

    return float(optimize.brentq(imbalance, own.min() - 100, own.max() + 100))
