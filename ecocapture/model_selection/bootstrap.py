"""The parametric bootstrap test of fit."""

import warnings
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from ecocapture.base.fitting import Fit
from ecocapture.base.refits import Refits
from ecocapture.base.samples import Samples
from ecocapture.base.simulation import Source
from ecocapture.histories.messages import check_count
from ecocapture.model_selection.cells import CellCounts, check_statistic, informative_rows
from ecocapture.model_selection.fits import converged_fit
from ecocapture.model_selection.running import pieces, run

_TOLERATED_FAILURES = 0.05
# Statistics this close are equal, to the precision of the refits.
TIE = 1e-4


@dataclass(frozen=True, repr=False)
class BootstrapGOF:
    """The result of `bootstrap_gof`.

    Attributes
    ----------
    statistic : str
    observed : float
        Its value for the data.
    replicates : ndarray
        Its values for the simulated data sets whose refit succeeded.
    n_failed : int
        The refits that did not converge, or whose data lacked a group.
    """

    statistic: str
    observed: float
    replicates: np.ndarray
    n_failed: int

    @property
    def c_hat(self) -> float:
        """The observed statistic over the replicates' mean; NaN for a saturated model."""
        mean = float(self.replicates.mean())
        return self.observed / mean if mean > TIE else np.nan

    @property
    def p_value(self) -> float:
        """The share of data sets, the observed one among them, that fit at least as badly."""
        as_bad = np.count_nonzero(self.replicates >= self.observed - TIE)
        return float((1 + as_bad) / (1 + len(self.replicates)))

    def __repr__(self) -> str:
        caution = (
            "\nThe replicates spread widely, as they do when counts are sparse. The p_value holds, "
            "but fletcher_c_hat is a steadier c_hat."
        )
        return (
            f"{self.statistic} {self.observed:.2f}, c_hat {self.c_hat:.3f}, p_value "
            f"{self.p_value:.3g} ({len(self.replicates)} replicates, {self.n_failed} failed)"
        ) + caution * bool(self.replicates.std() > 0.75 * self.replicates.mean())


def bootstrap_gof(
    estimator: Any,
    X: Any = None,
    *,
    n_replicates: int = 1000,
    statistic: str = "pearson",
    n_jobs: int | None = None,
    random_state: Any = None,
    progress: bool = True,
) -> BootstrapGOF:
    """Test a model's fit against data simulated from it, and estimate overdispersion.

    Each replicate has the observed releases, missing surveys and covariates, and is refitted.

    Parameters
    ----------
    estimator : estimator
        Fitted, or else it is fitted to X.
    X : DataFrame, optional
        By default, the data of the fit.
    n_replicates : int, default 1000
    statistic : {"pearson", "deviance", "freeman_tukey"}, default "pearson"
        Each is taken over the counts of `expected_counts`.
    n_jobs : int, optional
        The number of joblib workers. The result does not depend on it.
    random_state : int or numpy.random.Generator, optional
    progress : bool, default True
        Whether work that lasts over 2 seconds shows a progress bar.

    Returns
    -------
    BootstrapGOF
        With ``c_hat``, ``p_value``, ``observed``, ``replicates`` and ``n_failed``.

    References
    ----------
    MacKenzie, D. I. and Bailey, L. L. (2004). Assessing the fit of site-occupancy models.
    Journal of Agricultural, Biological, and Environmental Statistics 9, 300-318.

    Examples
    --------
    >>> from ecocapture import CormackJollySeber
    >>> X = CormackJollySeber(phi=0.8, p=0.5).simulate(n=500, n_occasions=5, random_state=0)
    >>> bootstrap_gof(CormackJollySeber(), X, n_replicates=200, random_state=0).p_value > 0.05
    True
    """
    check_statistic(statistic)
    check_count("n_replicates", n_replicates)
    fit = converged_fit(estimator, X)
    source = Source.like(fit.structure, informative_rows(fit), fit.point)
    tasks = [
        (n, partial(simulated_statistics, fit, source, statistic, n, rng))
        for n, rng in pieces(source, n_replicates, random_state)
    ]
    found = np.concatenate(run(tasks, "replicate", n_jobs, progress))
    n_failed = count_failures(np.isnan(found))
    observed = observed_statistic(fit, statistic)
    return BootstrapGOF(statistic, observed, found[~np.isnan(found)], n_failed)


def observed_statistic(fit: Fit, statistic: str) -> float:
    counts = CellCounts(Samples.of(fit.structure, informative_rows(fit).observed))
    return float(counts.statistic(statistic, counts.expected(fit.point[None]))[0])


def simulated_statistics(
    fit: Fit,
    source: Source,
    statistic: str,
    n: int,
    rng: np.random.Generator,
    dispersion: float = 1.0,
) -> np.ndarray:
    """NaN where the refit failed."""
    refits = Refits(fit, Samples.draw(source, n, rng, dispersion))
    counts = CellCounts(refits.samples)
    found = counts.statistic(statistic, counts.expected(refits.points, refits.stack))[:n]
    return np.where(refits.succeeded & np.isfinite(found), found, np.nan)


def count_failures(failed: np.ndarray) -> int:
    cure = "The data may be too sparse for this model: simplify it, or raise max_iter."
    if failed.all():
        raise ValueError(f"All {len(failed)} refits failed. {cure}")
    if failed.mean() > _TOLERATED_FAILURES:
        warnings.warn(
            f"{failed.sum()} of {len(failed)} refits failed and were left out, which may bias the "
            f"result. {cure}",
            ConvergenceWarning,
            stacklevel=3,
        )
    return int(failed.sum())
