"""From what a user passes to the fit that is checked."""

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.pipeline import Pipeline

from ecocapture.base import MultieventModel
from ecocapture.fitting.fit import Fit
from ecocapture.histories.core import Histories, distinct_rows, pack
from ecocapture.histories.counts import whole_counts
from ecocapture.histories.parsing import parse_histories
from ecocapture.model.history_design import refuse_missing_groups, stated_groups
from ecocapture.model.schemes import SamplingScheme
from ecocapture.model.unique_histories import UniqueHistories
from ecocapture.population.table_model import TableModel

Model: TypeAlias = MultieventModel | TableModel


def final_step(estimator: Any) -> MultieventModel:
    model = estimator[-1] if isinstance(estimator, Pipeline) else estimator
    if isinstance(model, TableModel):
        raise ValueError(
            f"This is for models of histories, which {type(model).__name__} is not. To rank such "
            'models, use ModelSet with method="ml"; for other intervals, profile_interval.'
        )
    if not isinstance(model, MultieventModel):
        raise ValueError(
            f"Give a model of histories, or a Pipeline that ends in one, not a "
            f"{type(model).__name__}. For a search or a ModelSet, give its best_estimator_."
        )
    return model


def fitted_to(estimator: Any, X: Any) -> MultieventModel:
    """The estimator, if it is fitted to these data or X is None; else a copy that is."""
    model = final_step(estimator)
    if not hasattr(model, "fit_"):
        if X is None:
            raise ValueError("The estimator is not fitted. Fit it first, or give the data as X.")
        return final_step(clone(estimator).fit(X))
    if X is None:
        return model
    piped = isinstance(estimator, Pipeline) and len(estimator) > 1
    given, fit = model._parse(estimator[:-1].transform(X) if piped else X), model.fit_
    if not same_data(fit.structure.rows(given).observed, fit.rows.observed):
        raise ValueError(
            "The estimator was fitted to other data than X, or with a sample_weight. Leave X out "
            "to use the data of the fit, or give an unfitted estimator to have it fitted to X."
        )
    return model


def converged_fit(estimator: Any, X: Any) -> Fit:
    """A fit that can be simulated from."""
    fit = fitted_to(estimator, X).fit_
    fit.require_ml("This check", "use posterior_predictive_check")
    if not fit.optimum.converged:
        raise ValueError(
            "The fit did not converge, so there is nothing to check. Raise max_iter or n_starts."
        )
    whole_counts(fit.rows.observed, "Checks of fit cannot use fractional counts: round freq first.")
    return fit


def posterior_fit(estimator: Any, X: Any) -> Fit:
    fit = fitted_to(estimator, X).fit_
    if fit.posterior is None:
        raise ValueError('This needs a posterior. Fit the estimator with method="nuts".')
    return fit


def same_data(first: Histories, second: Histories) -> bool:
    """Whether two sets of rows count the same histories, with the covariates that both have."""
    if first.n_occasions != second.n_occasions:
        return False
    alphabet = tuple(dict.fromkeys(first.alphabet + second.alphabet))
    both = first.recode(alphabet, {}, "").append(second.recode(alphabet, {}, ""))
    shared = first.covariates.columns.intersection(second.covariates.columns)
    keys = [*pack(both.codes), both.lost, *(both.covariates[c] for c in shared)]
    return same_counts(keys, first.weight, second.weight)


def same_counts(keys: list[Any], first: np.ndarray, second: np.ndarray) -> bool:
    """Whether two sets count each kind of row alike. ``keys`` run over one and then the other."""
    balance = np.bincount(distinct_rows(keys)[1], np.append(first, -second))
    return bool(np.abs(balance).max() < 1e-9 * first.sum())


def aligned(labels: pd.DataFrame, table: pd.DataFrame, columns: list[str]) -> pd.DataFrame:
    """``columns`` of ``table`` at each row of ``labels``, matched on the labels that both have."""
    if not (shared := [name for name in labels.columns if name in table.columns]):
        return labels[[]].merge(table[columns].iloc[:1], how="cross")
    unique = table.drop_duplicates(shared)[[*shared, *columns]]
    return labels[shared].merge(unique, how="left")[columns]


def grouped(X: Any, groups: str | Sequence[str] | None) -> UniqueHistories:
    """Histories for a check that needs no model, collapsed within their groups."""
    histories = parse_histories(X)
    names = stated_groups(groups, histories) or []
    refuse_missing_groups(histories, names)
    SamplingScheme().check_histories(histories)
    histories = histories.collapse(names)
    return UniqueHistories(histories, histories.first, names)
