"""Data simulated from a posterior, against the data observed."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any

import numpy as np
import pandas as pd

from ecocapture.base.estimator import generator
from ecocapture.fitting.fit import Fit
from ecocapture.histories.core import Histories
from ecocapture.histories.messages import check_count
from ecocapture.likelihood.histories.samples import HistorySamples
from ecocapture.likelihood.histories.simulation import HistorySimulator
from ecocapture.model.unique_histories import UniqueHistories
from ecocapture.model_selection.fits import posterior_fit
from ecocapture.model_selection.goodness_of_fit.cells import (
    CellCounts,
    check_statistic,
    informative_rows,
)
from ecocapture.model_selection.running import run
from ecocapture.replicates.scenario import as_x

_DRAWS_PER_PIECE = 25
Statistic = str | Callable[[pd.DataFrame], float]


@dataclass(frozen=True, repr=False)
class PredictiveCheck:
    """The result of `posterior_predictive_check`.

    Attributes
    ----------
    observed, replicates : ndarray
        For each draw, the statistic of the data and that of data simulated from the draw.
    """

    observed: np.ndarray
    replicates: np.ndarray

    @property
    def p_value(self) -> float:
        """The share of draws in which the replicate's is the larger; ties count a half."""
        return float(np.mean(1 + np.sign(self.replicates - self.observed)) / 2)

    def __repr__(self) -> str:
        return f"Bayesian p_value {self.p_value:.3f} ({len(self.replicates)} replicates)"


def posterior_predictive_check(
    estimator: Any,
    X: Any = None,
    *,
    statistic: Statistic = "freeman_tukey",
    n_replicates: int = 500,
    n_jobs: int | None = None,
    random_state: Any = None,
    progress: bool = True,
) -> PredictiveCheck:
    """Compare the data with data simulated from the posterior. A p-value near 0 or 1 is a misfit.

    Parameters
    ----------
    estimator : estimator
        With ``method="nuts"``. If it is not fitted, it is fitted to X.
    X : DataFrame, optional
        By default, the data of the fit.
    statistic : {"freeman_tukey", "fletcher", "pearson", "deviance"} or callable
        A discrepancy over the counts of histories, or any function of an X with one animal a row.
    n_replicates : int, default 500
        At most one for each draw.
    n_jobs, random_state, progress
        As in `bootstrap_gof`.

    Returns
    -------
    PredictiveCheck

    References
    ----------
    Brooks, S. P., Catchpole, E. A. and Morgan, B. J. T. (2000). Bayesian animal survival
    estimation. Statistical Science 15, 357-376.

    Examples
    --------
    >>> from ecocapture import KnownFate
    >>> model = KnownFate(method="nuts").fit(["1010"] * 60 + ["1011"] * 15 + ["1100"] * 25)
    >>> posterior_predictive_check(model, n_replicates=50, random_state=0).p_value > 0.05
    True
    """
    if not callable(statistic):
        check_statistic(statistic)
    fit = posterior_fit(estimator, X)
    if not callable(statistic):
        fit = replace(fit, rows=informative_rows(fit))
    compare = partial(_statistics, statistic)
    return PredictiveCheck(
        *_over_draws(fit, compare, n_replicates, n_jobs, random_state, progress).T
    )


def predictive_loss(fit: Fit, n_replicates: int = 500) -> pd.Series:
    """Squared error plus variance (Gelfand and Ghosh 1998), of the counts of `_count_pairs`."""
    seed = fit.structure.model.random_state
    found = _over_draws(fit, _simulated_pairs, n_replicates, None, seed, False)
    error = ((found.mean(axis=0) - _count_pairs(fit, fit.rows.observed)) ** 2).sum()
    penalty = found.var(axis=0, ddof=1).sum()
    return pd.Series({"PPL": error + penalty, "PPL_penalty": penalty})


def _over_draws(
    fit: Fit,
    function: Callable[[Fit, np.ndarray, list[Histories]], np.ndarray],
    n_replicates: int,
    n_jobs: int | None,
    random_state: Any,
    progress: bool,
) -> np.ndarray:
    points = fit.points(check_count("n_replicates", n_replicates))
    parts = np.array_split(points, -(-len(points) // _DRAWS_PER_PIECE))
    seeds, slim = (
        generator(random_state).integers(2**63, size=len(parts)),
        replace(fit, posterior=None),
    )
    tasks = [
        (len(part), partial(_simulate, slim, function, part, seed))
        for part, seed in zip(parts, seeds, strict=True)
    ]
    return np.concatenate(run(tasks, "replicate", n_jobs, progress))


def _simulate(fit: Fit, function: Callable[..., np.ndarray], points: np.ndarray, seed: int) -> Any:
    rng = np.random.default_rng(seed)
    drawn = [HistorySimulator.like(fit.structure, fit.rows, point).draw(rng)[0] for point in points]
    return function(fit, points, drawn)


def _statistics(
    statistic: Statistic, fit: Fit, points: np.ndarray, drawn: list[Histories]
) -> np.ndarray:
    structure, observed = fit.structure, fit.rows.observed
    if callable(statistic):
        each = observed.take(np.repeat(np.arange(len(observed)), observed.weight.astype(int)))
        own = statistic(as_x(each, structure))
        return np.array(
            [[own, statistic(as_x(histories, structure))] for histories in drawn], float
        )
    first, *others = [observed] * len(drawn) + [h.collapse(structure.columns) for h in drawn]
    counts = CellCounts(reduce(HistorySamples.then, others, HistorySamples.of(structure, first)))
    return counts.statistic(statistic, counts.expected(np.tile(points, (2, 1)))).reshape(2, -1).T


def _simulated_pairs(fit: Fit, points: np.ndarray, drawn: list[Histories]) -> np.ndarray:
    return np.array([_count_pairs(fit, histories) for histories in drawn])


def _count_pairs(fit: Fit, histories: Histories) -> np.ndarray:
    """By group and occasion, how often each code is followed by each, but for 0 by 0."""
    labels, n_codes = fit.rows.group_labels, len(histories.alphabet) + 1
    group = np.zeros(len(histories), int)
    if groups := fit.structure.groups:
        rows = UniqueHistories(fit.rows.observed.append(histories), group, groups)
        group = rows.group[fit.rows.n_observed :]
    codes, t = histories.codes, np.arange(histories.n_occasions - 1)
    counts = np.zeros((len(labels) + 1, len(t), n_codes, n_codes))
    np.add.at(counts, (group[:, None], t, codes[:, :-1], codes[:, 1:]), histories.weight[:, None])
    counts[..., 0, 0] = 0
    return counts[..., :-1, :-1].ravel()
