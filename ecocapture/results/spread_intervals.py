"""The confidence intervals in the tables of random effects' SDs and correlations."""

from collections.abc import Mapping

import numpy as np
from scipy import special

from ecocapture.fitting.few_levels import effective_levels
from ecocapture.fitting.fit import Fit
from ecocapture.inference.intervals import normal_quantile
from ecocapture.quantities.random_tables import SD
from ecocapture.results.spread_profiles import spread_limits


def spread_intervals(
    fit: Fit, name: str, table: Mapping[str, np.ndarray], level: float = 0.95
) -> dict[str, np.ndarray]:
    """Return the ``lower`` and ``upper`` that replace a table's Wald intervals.

    On its boundary a spread has no standard error, and takes a profile interval.
    """
    limits = np.array([table["lower"], table["upper"]])
    if fit.shrunk is not None and name.endswith(SD):
        terms = (placed for placed in fit.shrunk.terms if name == placed.parameter + SD)
        n_levels = np.concatenate([effective_levels(fit.shrunk, placed)[0] for placed in terms])
        limits = _sd_limits(table["estimate"], table["se"], n_levels, level)
    if fit.optimum.converged and len(rows := np.flatnonzero(table["status"] == "boundary")):
        z = normal_quantile(level) * np.sqrt(fit.c_hat)
        limits[:, rows] = spread_limits(fit, name, rows, z)
    return {"lower": limits[0], "upper": limits[1]}


def _sd_limits(sd: np.ndarray, se: np.ndarray, n_levels: np.ndarray, level: float) -> np.ndarray:
    """Return the ``(2, row)`` limits of some SDs, by the chi-squared distribution.

    The levels' own estimates vary by the SD and by their sampling error together. That total
    variance is about a multiple of a chi-squared variable, less one degree of freedom for the mean
    (Burnham and White 2002). Its size follows from the standard error.
    """
    with np.errstate(all="ignore"):
        error = 2 * sd * se
        total = np.maximum(error * np.sqrt(n_levels / 2), sd**2)
        n = np.maximum(2 * (total / error) ** 2, 2)
        quantiles = special.chdtri(n - 1, np.array([[(1 - level) / 2], [(1 + level) / 2]]))
        return np.sqrt(np.maximum(sd**2 + total * (n / quantiles - 1), 0))
