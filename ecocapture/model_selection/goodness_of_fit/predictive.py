"""Posterior predictive checks, and posterior predictive loss."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ecocapture.fitting.fit import Fit
from ecocapture.histories.messages import check_choice, check_count
from ecocapture.hmm.backend import Backend
from ecocapture.likelihood.term import Batch, Term
from ecocapture.model.options import generator
from ecocapture.model_selection.fits import informative, posterior_fit
from ecocapture.model_selection.goodness_of_fit.bootstrap import STATISTICS, observed_statistics
from ecocapture.model_selection.running import run

_DRAWS_PER_PIECE = 25
Statistic = str | Callable[[Any], float]


@dataclass(frozen=True, repr=False)
class PredictiveCheck:
    """The result of `posterior_predictive_check`.

    Attributes
    ----------
    observed, replicates : ndarray
        For each draw, the statistic of the data and that of data simulated from the draw.
    sources : dict
        For a named statistic, the same result for each source of data on its own.
    """

    observed: np.ndarray
    replicates: np.ndarray
    sources: Mapping[str, "PredictiveCheck"] = field(default_factory=dict, kw_only=True)

    @property
    def by_source(self) -> pd.DataFrame:
        """The ``p_value`` of each source of data: "X", "counts" and so on."""
        p_values = {name: check.p_value for name, check in self.sources.items()}
        return pd.Series(p_values, dtype=float).rename_axis("source").to_frame("p_value")

    @property
    def p_value(self) -> float:
        """The Bayesian p-value: how often the replicate's statistic is larger. Ties count half."""
        return float(np.mean(1 + np.sign(self.replicates - self.observed)) / 2)

    def __repr__(self) -> str:
        text = f"Bayesian p_value {self.p_value:.3f} ({len(self.replicates)} replicates)"
        return f"{text}\n{self.by_source.round(3)}" if len(self.sources) > 1 else text


def posterior_predictive_check(
    estimator: Any,
    X: Any = None,
    *,
    statistic: Statistic = "freeman_tukey",
    n_replicates: int = 500,
    n_jobs: int | None = None,
    random_state: Any = None,
    progress: bool = True,
    **tables: Any,
) -> PredictiveCheck:
    """Compare the data with data simulated from the posterior. A p-value near 0 or 1 is a misfit.

    Parameters
    ----------
    estimator : estimator
        With ``method="nuts"``. If it is not fitted, it is fitted to X.
    X : DataFrame, optional
        By default, the data of the fit.
    statistic : {"freeman_tukey", "fletcher", "pearson", "deviance"} or callable
        A discrepancy as in `bootstrap_gof`, summed over the sources; but counts are compared with
        each draw's own numbers of animals. Or any function of an X with one animal, nest or brood
        a row. For an integrated model of several tables, it receives a dict of them.
    n_replicates : int, default 500
        At most one for each draw.
    n_jobs, random_state, progress
        As in `bootstrap_gof`.
    **tables : DataFrame
        For an `IntegratedPopulation`, the other tables that go with X.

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
        check_choice("statistic", statistic, STATISTICS)
    fit = posterior_fit(estimator, X, **tables)
    over_draws = partial(
        _over_draws, n_replicates=n_replicates, n_jobs=n_jobs, seed=random_state, progress=progress
    )
    if callable(statistic):
        replicates = over_draws(fit, partial(_user_statistic, statistic))
        observed = statistic(_as_given(fit.likelihood.terms))
        return PredictiveCheck(np.full(len(replicates), float(observed)), replicates)
    pairs = over_draws(informative(fit), partial(_discrepancies, statistic))
    names = [source for term in fit.likelihood.terms for source in term.unit_weights()]
    sources = {name: PredictiveCheck(*pairs[:, k].T) for k, name in enumerate(names)}
    return PredictiveCheck(*pairs.sum(axis=1).T, sources=sources)


def predictive_loss(fit: Fit, n_replicates: int = 500) -> pd.Series:
    """Return the squared error plus the variance of the predictions (Gelfand and Ghosh 1998)."""
    seed = fit.structure.options.random_state
    simulated = _over_draws(fit, _observations, n_replicates, None, seed, False)
    batches = [term.batch(term.repeated(1), Backend()) for term in fit.likelihood.terms]
    error = ((simulated.mean(axis=0) - _observations(fit, fit.point, batches)) ** 2).sum()
    penalty = simulated.var(axis=0, ddof=1).sum()
    return pd.Series({"PPL": error + penalty, "PPL_penalty": penalty})


def _over_draws(
    fit: Fit,
    function: Callable[[Fit, np.ndarray, Sequence[Batch]], np.ndarray],
    n_replicates: int,
    n_jobs: int | None,
    seed: Any,
    progress: bool,
) -> np.ndarray:
    """Simulate a data set from each of some draws, and stack what ``function`` makes of them."""
    points = fit.points(check_count("n_replicates", n_replicates))
    parts = np.array_split(points, -(-len(points) // _DRAWS_PER_PIECE))
    seeds = generator(seed).integers(2**63, size=len(parts))
    without_draws = fit.changed(posterior=None)
    tasks = [
        (len(part), partial(_simulate, without_draws, function, part, part_seed))
        for part, part_seed in zip(parts, seeds, strict=True)
    ]
    return np.concatenate(run(tasks, "replicate", n_jobs, progress))


def _simulate(fit: Fit, function: Callable[..., np.ndarray], points: np.ndarray, seed: int) -> Any:
    """Simulate one data set from each point, and return what ``function`` makes of them."""
    rng = np.random.default_rng(seed)
    batches = [term.batch(term.draw_each(points, rng), Backend()) for term in fit.likelihood.terms]
    return function(fit, points, batches)


def _discrepancies(name: str, fit: Fit, points: np.ndarray, batches: Sequence[Batch]) -> np.ndarray:
    """Return ``(draw, source, 2)`` values: for the data, and for the replicate."""
    observed = list(observed_statistics(fit, [name], points).values())
    simulated = [x for batch in batches for x in batch.statistics([name], points).values()]
    return np.concatenate([observed, simulated], axis=1).transpose(2, 0, 1)


def _user_statistic(
    statistic: Callable[[Any], float], fit: Fit, points: np.ndarray, batches: Sequence[Batch]
) -> np.ndarray:
    """Return the user's statistic of each replicate."""
    each = ([batch.term(k) for batch in batches] for k in range(len(points)))
    return np.array([statistic(_as_given(terms)) for terms in each], float)


def _as_given(terms: Sequence[Term]) -> Any:
    """Return X with a row for each unit or, for a model of several tables, a dict of them."""
    tables = {name: table for term in terms for name, table in term.tables().items()}
    return tables["X"] if list(tables) == ["X"] else tables


def _observations(fit: Fit, points: np.ndarray, batches: Sequence[Batch]) -> np.ndarray:
    """Return the ``(sample, count)`` numbers that the loss compares, for all sources together."""
    return np.hstack([batch.observations() for batch in batches])
