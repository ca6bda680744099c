"""Estimate a density's normalising constant by bridge sampling (Meng and Wong 1996)."""

from collections.abc import Callable

import numpy as np
from scipy import optimize, stats
from scipy.special import expit


def log_constant(
    log_density: Callable[[np.ndarray], np.ndarray], draws: np.ndarray, rng: np.random.Generator
) -> tuple[float, float]:
    """Return the log of the normalising constant, and its Monte Carlo standard error.

    ``draws`` is ``(chain, draw, coordinate)``. A normal proposal is fitted to the first half of
    each chain, and the second half is used in the estimate. The error comes from repeating the
    estimate on four parts of the draws.
    """
    half, n = draws.shape[1] // 2, draws.shape[2]
    fitting, held_out = draws[:, :half].reshape(-1, n), draws[:, half:].reshape(-1, n)
    proposal = stats.multivariate_normal(fitting.mean(axis=0), np.cov(fitting.T))
    proposed = proposal.rvs(len(held_out), random_state=rng).reshape(-1, n)
    log_ratios = np.array([log_density(x) - proposal.logpdf(x) for x in (held_out, proposed)])
    log_ratios[np.isnan(log_ratios)] = -np.inf
    parts = [_bridge(*part) for part in np.array_split(log_ratios, 4, axis=1)]
    return _bridge(*log_ratios), float(np.std(parts, ddof=1) / 2)


def _bridge(drawn: np.ndarray, proposed: np.ndarray) -> float:
    """Solve for the log constant, given log(density / proposal) at the draws from each."""

    def imbalance(constant: float) -> float:
        return float(expit(proposed - constant).sum() - expit(constant - drawn).sum())

    return float(optimize.brentq(imbalance, drawn.min() - 100, drawn.max() + 100))
