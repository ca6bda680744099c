"""A check of occupancy dynamics that needs no refits."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ecocapture.fitting.fit import Fit
from ecocapture.histories.messages import check_count
from ecocapture.inference.intervals import normal_quantile
from ecocapture.likelihood.histories.samples import HistorySamples
from ecocapture.likelihood.term import Sampler
from ecocapture.model_selection.fits import converged_fit
from ecocapture.model_selection.running import pieces, run
from ecocapture.quantities.functions import cross
from ecocapture.replicates.new_effects import effects_given_data
from ecocapture.replicates.simulator import Simulator


@dataclass(frozen=True, repr=False)
class SeasonalMaxima:
    """The result of `seasonal_maxima`.

    Attributes
    ----------
    table : DataFrame
        For each ``time``, ``totime``, ``state`` and ``tostate``, the sites ``observed`` to make
        that change; the replicates' mean (``expected``), ``lower`` and ``upper``; and a two-sided
        ``p_value``.
    replicates : ndarray of shape (n_replicates, len(table))
    """

    table: pd.DataFrame
    replicates: np.ndarray

    def __repr__(self) -> str:
        return repr(self.table)


def seasonal_maxima(
    estimator: Any,
    X: Any = None,
    *,
    lag: int = 1,
    level: float = 0.95,
    n_replicates: int = 1000,
    n_jobs: int | None = None,
    random_state: Any = None,
    progress: bool = True,
) -> SeasonalMaxima:
    """Compare the changes in each site's highest code of a season with those simulated from a fit.

    The data are used twice, so the p-values are conservative. They show where a model fails.
    Any random effects are those of these seasons and sites, drawn with their uncertainty.

    Parameters
    ----------
    estimator : estimator
        An occupancy model with several seasons. If it is not fitted, it is fitted to X.
    X : DataFrame, optional
        By default, the data of the fit.
    lag : int, default 1
        How many seasons apart the two maxima are. A site counts if it was surveyed in both.
    level : float, default 0.95
    n_replicates, n_jobs, random_state, progress
        As in `bootstrap_gof`.

    Returns
    -------
    SeasonalMaxima

    References
    ----------
    Challenger, W. (2010). Modeling uncertainty and heterogeneity in mark-recapture and occupancy
    experiments. PhD thesis, Simon Fraser University, section 8.3.

    Examples
    --------
    >>> from ecocapture import Occupancy
    >>> truth = {"psi": 0.6, "p": 0.5, "gamma": 0.2, "epsilon": 0.3}
    >>> X = Occupancy(surveys=[3, 3]).simulate(n=300, values=truth, random_state=0)
    >>> seasonal_maxima(Occupancy(surveys=3), X, n_replicates=100).replicates.shape
    (100, 4)
    """
    normal_quantile(level)
    check_count("n_replicates", n_replicates)
    fit = converged_fit(estimator, X)
    occasions, histories = fit.structure.occasions, fit.history.rows.observed
    if occasions.surveys is None or len(occasions) <= check_count("lag", lag):
        raise ValueError(
            f"This check needs an occupancy model with more than {lag} season(s). Use "
            "expected_counts or m_array."
        )
    sampler = fit.history.sampler(fit.point)
    tasks = [
        (n, partial(_simulated_changes, fit, sampler, lag, n, rng))
        for n, rng in pieces(
            Simulator(fit.likelihood, fit.point, [sampler]), n_replicates, random_state
        )
    ]
    replicates = np.concatenate(run(tasks, "replicate", n_jobs, progress))
    observed = _count_changes(HistorySamples.of(fit.history.structure, histories), lag)[0]
    times = pd.DataFrame({"time": occasions.times[:-lag], "totime": occasions.times[lag:]})
    table = cross(times, *(pd.DataFrame({c: histories.alphabet}) for c in ("state", "tostate")))
    table["observed"], table["expected"] = observed, replicates.mean(axis=0)
    table["lower"], table["upper"] = np.quantile(replicates, [0.5 - level / 2, 0.5 + level / 2], 0)
    tail = np.minimum((replicates <= observed).sum(axis=0), (replicates >= observed).sum(axis=0))
    table["p_value"] = np.minimum(2 * (1 + tail) / (1 + n_replicates), 1)
    return SeasonalMaxima(table, replicates)


def _simulated_changes(
    fit: Fit, sampler: Sampler, lag: int, n: int, rng: np.random.Generator
) -> np.ndarray:
    if fit.shrunk is None:
        return _count_changes(sampler.draw(n, rng), lag)
    # New effects would hide any one season's misfit, and shrunk ones vary too little.
    points = effects_given_data(fit.shrunk, np.tile(fit.optimum.point, (n, 1)), rng)
    return _count_changes(sampler.draw_each(points, rng), lag)


def _count_changes(samples: HistorySamples, lag: int) -> np.ndarray:
    histories, season = samples.histories, samples.structure.occasions.season
    maxima = np.maximum.reduceat(histories.codes, np.flatnonzero(np.diff(season, prepend=-1)), 1)
    row, t = np.nonzero((maxima[:, :-lag] >= 0) & (maxima[:, lag:] >= 0))
    counts = np.zeros((samples.n, maxima.shape[1] - lag, *[len(histories.alphabet)] * 2))
    where = (samples.owner[row], t, maxima[row, t], maxima[row, t + lag])
    np.add.at(counts, where, histories.weight[row])
    return counts.reshape(samples.n, -1)
