"""The table of observed and expected counts of histories."""

from typing import Any

import numpy as np
import pandas as pd

from ecocapture.histories.core import distinct_rows
from ecocapture.likelihood.histories.cell_counts import CellCounts
from ecocapture.likelihood.histories.samples import HistorySamples
from ecocapture.model_selection.fits import fitted_to


def expected_counts(estimator: Any, X: Any = None) -> pd.DataFrame:
    """Return how often each history was observed, and how often the fit expects it.

    Any random effects are at their shrunk estimates.

    Parameters
    ----------
    estimator : estimator
        Fitted, or else it is fitted to X.
    X : DataFrame, optional
        By default, the data of the fit.

    Returns
    -------
    DataFrame
        The groups; ``stratum``, which numbers the sets of animals with one group, first release
        and pattern of missing surveys; ``ch``; ``lost`` (on capture), if any were; ``observed``;
        ``expected``; and the Pearson ``residual``. In each stratum, a last row "others" holds
        the histories that were never observed. Patterns of surveys share a stratum where animals
        were lost or found dead before theirs was known.

    References
    ----------
    MacKenzie, D. I. and Bailey, L. L. (2004). Assessing the fit of site-occupancy models.
    Journal of Agricultural, Biological, and Environmental Statistics 9, 300-318.

    Examples
    --------
    >>> from ecocapture import CormackJollySeber
    >>> X = pd.DataFrame({"ch": ["111", "110", "100"], "freq": [20, 30, 50]})
    >>> expected_counts(CormackJollySeber(phi=0.8, p=0.5), X).round(1)
       stratum      ch  observed  expected  residual
    0        1     100      50.0      44.0       0.9
    1        1     110      30.0      24.0       1.2
    2        1     111      20.0      16.0       1.0
    3        1  others       0.0      16.0      -4.0
    """
    fit = fitted_to(estimator, X).fit_
    histories = fit.history.rows.observed
    counts = CellCounts(HistorySamples.of(fit.history.structure, histories))
    expected = counts.expected(fit.point[None])
    # Strata are shown as one if they share animals that left before their surveys were known.
    shared = ~np.isclose(counts.trials, counts.sizes[counts.stratum])
    joined = np.isin(counts.cohort, counts.cohort[shared])
    strata, stratum = distinct_rows([counts.cohort, np.where(joined, -1, counts.stratum)])
    sizes = np.bincount(stratum, histories.weight)
    rest = sizes - np.bincount(stratum[counts.cells], expected)
    some = np.flatnonzero(rest > 1e-9 * sizes)
    shown, nothing = np.append(counts.cells, strata[some]), np.zeros(len(some))
    order = np.lexsort([key[strata] for key in (fit.history.rows.start, fit.history.rows.group)])
    table = histories.covariates[fit.structure.groups].iloc[shown].reset_index(drop=True)
    table["stratum"] = np.argsort(order)[stratum[shown]] + 1
    table["ch"] = [*histories.text(counts.cells), *["others"] * len(some)]
    if histories.lost.any():
        table["lost"] = np.append(histories.lost[counts.cells], nothing > 0)
    table["observed"] = np.append(counts.observed, nothing)
    table["expected"] = np.append(expected, rest[some])
    table["residual"] = (table["observed"] - table["expected"]) / np.sqrt(table["expected"])
    by_row = np.lexsort([table["ch"].to_numpy(str), table["observed"] == 0, table["stratum"]])
    return table.iloc[by_row].reset_index(drop=True)
