"""Gets the fit to check from a user's estimator or Pipeline, and data."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, TypeAlias

import pandas as pd
from sklearn.base import clone
from sklearn.pipeline import Pipeline

from ecocapture.base import MultieventModel
from ecocapture.base.results import terms_of
from ecocapture.base.table_model import TableModel
from ecocapture.fitting.fit import Fit
from ecocapture.histories.parsing import parse_histories
from ecocapture.model.history_design import refuse_missing_groups, stated_groups
from ecocapture.model.schemes import SamplingScheme
from ecocapture.model.unique_histories import UniqueHistories

Model: TypeAlias = MultieventModel | TableModel


def final_step(estimator: Any) -> Model:
    """Return the model that an estimator is, or that a Pipeline ends in."""
    model = estimator[-1] if isinstance(estimator, Pipeline) else estimator
    if not isinstance(model, Model):
        raise ValueError(
            f"Give a model, or a Pipeline that ends in one, not a {type(model).__name__}. For a "
            "search or a ModelSet, give its best_estimator_."
        )
    return model


def fitted_to(estimator: Any, X: Any, **tables: Any) -> Model:
    """Return the model fitted to these data or, if none are given, as it is.

    An unfitted model is copied and fitted. One that was fitted to other data is refused.
    """
    model = final_step(estimator)
    is_fitted = hasattr(model, "fit_")
    if X is None and not tables:
        if not is_fitted:
            raise ValueError("The estimator is not fitted. Fit it first, or give the data as X.")
        return model
    if isinstance(estimator, Pipeline) and len(estimator) > 1:
        X = estimator[:-1].transform(X) if is_fitted else clone(estimator[:-1]).fit_transform(X)
    if not is_fitted:
        return clone(model).fit(X, **tables)
    given, fitted = terms_of(model, X, **tables), model.fit_.likelihood.terms
    if len(given) != len(fitted) or any(
        a.difference(b) for a, b in zip(given, fitted, strict=True)
    ):
        raise ValueError(
            "The estimator was fitted to other data than X, or with a sample_weight. Leave X out "
            "to use the data of the fit, or give an unfitted estimator to have it fitted to X."
        )
    return model


def converged_fit(estimator: Any, X: Any, **tables: Any) -> Fit:
    """Return a maximum-likelihood fit that can be simulated from."""
    fit = fitted_to(estimator, X, **tables).fit_
    fit.require_ml("This check", "use posterior_predictive_check")
    if not fit.optimum.converged:
        raise ValueError(
            "The fit did not converge, so there is nothing to check. Raise max_iter or n_starts."
        )
    for term in fit.likelihood.terms:
        term.require_whole_counts("Checks of fit cannot use fractional counts: round freq first.")
    return fit


def posterior_fit(estimator: Any, X: Any, **tables: Any) -> Fit:
    """Return a fit that has a posterior."""
    fit = fitted_to(estimator, X, **tables).fit_
    if fit.posterior is None:
        raise ValueError('This needs a posterior. Fit the estimator with method="nuts".')
    return fit


def informative(fit: Fit) -> Fit:
    """Return a fit without the data that add nothing to its likelihood, for checks of fit."""
    terms = [term.informative() for term in fit.likelihood.terms]
    return fit.changed(likelihood=replace(fit.likelihood, terms=terms))


def aligned(labels: pd.DataFrame, table: pd.DataFrame, columns: list[str]) -> pd.DataFrame:
    """Return ``columns`` of ``table`` for each row of ``labels``, matched on shared columns."""
    shared = [name for name in labels.columns if name in table.columns]
    if not shared:
        return labels[[]].merge(table[columns].iloc[:1], how="cross")
    unique = table.drop_duplicates(shared)[[*shared, *columns]]
    return labels[shared].merge(unique, how="left")[columns]


def grouped(X: Any, groups: str | Sequence[str] | None) -> UniqueHistories:
    """Return the distinct histories in each group, for a check that needs no model."""
    histories = parse_histories(X)
    names = stated_groups(groups, histories) or []
    refuse_missing_groups(histories, names)
    SamplingScheme().check_histories(histories)
    histories = histories.collapse(names)
    return UniqueHistories(histories, histories.first, names)
