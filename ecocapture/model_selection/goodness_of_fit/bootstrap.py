"""The parametric bootstrap test of fit."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from ecocapture.fitting.fit import Fit
from ecocapture.histories.messages import check_count
from ecocapture.likelihood.histories.samples import HistorySamples
from ecocapture.likelihood.histories.simulation import HistorySimulator
from ecocapture.model_selection.fits import converged_fit
from ecocapture.model_selection.goodness_of_fit.cells import (
    CellCounts,
    check_statistic,
    informative_rows,
)
from ecocapture.model_selection.running import pieces, run
from ecocapture.replicates.refits import Refits

_TOLERATED_FAILURES = 0.05
# Statistics this close are equal, to the precision of the refits.
TIE = 1e-4
# Fletcher's correction also hides misfit that makes rare histories, so these join it in the test.
_TESTED_WITH_FLETCHER = ["pearson", "deviance"]
# The classical ratios need all but this share of the histories to be expected at least once.
_TOLERATED_SPARSE = 0.2
# Fletcher's statistic varies by less than this where nearly every history is unique.
_NARROW = 0.01


@dataclass(frozen=True, repr=False)
class BootstrapGOF:
    """The result of `bootstrap_gof`.

    Attributes
    ----------
    statistic : str
    observed : float
        Its value for the data. Fletcher's lacks the constant factor for degrees of freedom that
        `fletcher_c_hat` has, since the replicates take its place.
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
        return (
            f"{self.statistic} {self.observed:.2f}, c_hat {self.c_hat:.3f}, p_value "
            f"{self.p_value:.3g} ({len(self.replicates)} replicates, {self.n_failed} failed)"
        )


@dataclass(frozen=True, repr=False)
class FletcherGOF(BootstrapGOF):
    """A result whose c-hat is Fletcher's, and whose test draws on other statistics too.

    ``others`` has a row for each of those: its observed value, then the replicates'.
    """

    others: np.ndarray

    @property
    def p_value(self) -> float:
        """The share of data sets whose most extreme rank, in any statistic, is at least as bad."""
        tested = [np.append(self.observed, self.replicates), *self.others]
        by_statistic = [len(x) - np.searchsorted(np.sort(x), x - TIE) for x in tested]
        # Each data set's ranks, most extreme first. The later ones only break ties.
        ranks = np.sort(by_statistic, axis=0).T.tolist()
        return sum(own <= ranks[0] for own in ranks) / len(ranks)

    def __repr__(self) -> str:
        if not (abs(np.quantile(self.replicates, [0.25, 0.75]) - 1) < _NARROW).all():
            return super().__repr__()
        return (
            f"{super().__repr__()}\nMost histories are unique, so c_hat stays near 1 unless "
            "animals or sites share whole histories. Judge the fit by p_value."
        )


def bootstrap_gof(
    estimator: Any,
    X: Any = None,
    *,
    n_replicates: int = 1000,
    statistic: str = "fletcher",
    n_jobs: int | None = None,
    random_state: Any = None,
    progress: bool = True,
) -> BootstrapGOF:
    """Test a model's fit against data simulated from it, and estimate overdispersion.

    Each replicate has the observed releases, missing surveys, covariates and rates of loss on
    capture, and is refitted.

    Parameters
    ----------
    estimator : estimator
        Fitted, or else it is fitted to X.
    X : DataFrame, optional
        By default, the data of the fit.
    n_replicates : int, default 1000
    statistic : {"fletcher", "pearson", "deviance", "freeman_tukey"}, default "fletcher"
        Each compares the counts of histories with those expected. Fletcher's is Pearson's with a
        correction for sparse counts. That steadies ``c_hat`` but costs power, so its ``p_value``
        draws on Pearson's statistic and the deviance too. The others give a poor ``c_hat`` if
        counts are sparse, and warn of it; their ``p_value`` still holds.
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
    Fletcher, D. J. (2012). Estimating overdispersion when fitting a generalized linear model to
    sparse data. Biometrika 99, 230-237.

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
    source = HistorySimulator.like(fit.structure, informative_rows(fit), fit.point)
    names = [statistic, *(_TESTED_WITH_FLETCHER if statistic == "fletcher" else [])]
    tasks = [
        (n, partial(simulated_statistics, fit, source, names, n, rng))
        for n, rng in pieces(source, n_replicates, random_state)
    ]
    found = np.hstack(run(tasks, "replicate", n_jobs, progress))
    failed = np.isnan(found[0])
    n_failed = count_failures(failed)
    counts, expected = observed_counts(fit)
    if statistic != "fletcher" and (share := counts.sparse_share(expected)[0]) > _TOLERATED_SPARSE:
        warnings.warn(
            f'The counts are too sparse for c_hat from statistic="{statistic}": about {share:.0%} '
            "of the possible histories are expected less than once. The p_value holds. For c_hat, "
            'use statistic="fletcher".',
            stacklevel=2,
        )
    values = np.hstack([[counts.statistic(name, expected) for name in names], found[:, ~failed]])
    result = statistic, float(values[0, 0]), values[0, 1:], n_failed
    return FletcherGOF(*result, values[1:]) if statistic == "fletcher" else BootstrapGOF(*result)


def observed_counts(fit: Fit) -> tuple[CellCounts, np.ndarray]:
    """Return the counts of histories that a fit is checked on, and their expected values."""
    counts = CellCounts(HistorySamples.of(fit.structure, informative_rows(fit).observed))
    return counts, counts.expected(fit.point[None])


def observed_statistic(fit: Fit, statistic: str) -> float:
    counts, expected = observed_counts(fit)
    return float(counts.statistic(statistic, expected)[0])


def simulated_statistics(
    fit: Fit,
    source: HistorySimulator,
    names: Sequence[str],
    n: int,
    rng: np.random.Generator,
    dispersion: float = 1.0,
) -> np.ndarray:
    """Return ``(statistic, replicate)`` values, which are NaN where the refit failed."""
    refits = Refits(fit, HistorySamples.draw(source, n, rng, dispersion))
    counts = CellCounts(refits.samples)
    expected = counts.expected(refits.points, refits.stack)
    found = np.array([counts.statistic(name, expected)[:n] for name in names])
    return np.where(refits.succeeded & np.isfinite(found).all(axis=0), found, np.nan)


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
