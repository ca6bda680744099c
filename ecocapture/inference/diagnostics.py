"""Summaries of draws, with the rank-normalised R-hat and ESS of Vehtari et al. (2021)."""

import numpy as np
import pandas as pd
from scipy import special, stats

from ecocapture.inference.intervals import normal_quantile


def summarise_draws(draws: np.ndarray, status: pd.Series, level: float = 0.95) -> pd.DataFrame:
    """From ``(chain, draw, row)``. ``status`` says which rows the data leave confounded."""
    normal_quantile(level)
    pooled = draws.reshape(-1, draws.shape[2])
    with np.errstate(all="ignore"):
        mean, sd = pooled.mean(axis=0), pooled.std(axis=0, ddof=1)
        lower, middle, upper = np.quantile(pooled, [0.5 - level / 2, 0.5, 0.5 + level / 2], axis=0)
        constant = np.ptp(pooled, axis=0) <= 1e-12 * np.abs(mean)
        r_hat, ess = np.full((2, len(mean)), np.nan)
        if (varies := ~constant & np.isfinite(sd)).any():
            r_hat[varies], ess[varies] = _mixing(draws[..., varies], middle[varies])
    verdict = np.where((status == "confounded") | ~np.isfinite(mean), "confounded", "estimated")
    return pd.DataFrame(
        {
            "estimate": np.where(constant, pooled[0], mean),
            "se": np.where(constant, 0, sd),
            "lower": lower,
            "upper": upper,
            "status": np.where(constant & (status == "fixed"), "fixed", verdict),
            "r_hat": r_hat,
            "ess": ess,
        }
    )


def _mixing(draws: np.ndarray, median: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    from numpyro.diagnostics import effective_sample_size, gelman_rubin

    half = draws.shape[1] // 2
    halves = np.concatenate([draws[:, :half], draws[:, -half:]])
    bulk, tails = _normal_scores(halves), _normal_scores(np.abs(halves - median))
    size = bulk.shape[0] * bulk.shape[1]
    ess = effective_sample_size(bulk)
    most = size * np.log10(size)
    return np.fmax(gelman_rubin(bulk), gelman_rubin(tails)), np.where(
        ess > 0, np.fmin(ess, most), most
    )


def _normal_scores(draws: np.ndarray) -> np.ndarray:
    ranks = stats.rankdata(draws.reshape(-1, draws.shape[2]), axis=0)
    return special.ndtri((ranks - 3 / 8) / (len(ranks) + 1 / 4)).reshape(draws.shape)
