"""The likelihood-ratio test of two nested models."""

import numpy as np
import pandas as pd
from scipy import stats

from ecocapture.inference.optimizer import SAME_OPTIMUM
from ecocapture.model_selection.fits import Model


def likelihood_ratio_test(
    reduced: tuple[str, Model], general: tuple[str, Model], c_hat: float
) -> pd.Series:
    """Return the statistic, degrees of freedom and p-value of two models, each with its name."""
    (small_name, small), (large_name, large) = reduced, general
    if small.fit_.penalty.terms or large.fit_.penalty.terms:
        raise ValueError('This test needs fits by method="ml" without priors.')
    gain, df = large.loglik_ - small.loglik_, large.n_params_ - small.n_params_
    n_variances = _count_variances(large) - _count_variances(small)
    if df < 1 or gain < -SAME_OPTIMUM:
        raise ValueError(
            f'"{small_name}" is not nested in "{large_name}", which would then have more '
            "parameters and no lower a likelihood. Give the simpler model first, or raise "
            "n_starts."
        )
    if not 0 <= n_variances <= df:
        raise ValueError(
            f'"{small_name}" is not nested in "{large_name}": one has a random effect where the '
            "other has fixed ones. Test each against the model with neither."
        )
    statistic = 2 * max(gain, 0) / c_hat
    # Each added variance is estimated as 0 half the time, and then adds no degree of freedom.
    at_zero = np.arange(n_variances + 1)
    tails = np.where(
        at_zero < df, stats.chi2.sf(statistic, np.maximum(df - at_zero, 1)), gain < 1e-6
    )
    p_value = stats.binom.pmf(at_zero, n_variances, 0.5) @ tails
    return pd.Series({"statistic": statistic, "df": df, "p_value": p_value})


def _count_variances(model: Model) -> int:
    return sum(len(placed.units) for placed in model.fit_.structure.random)
