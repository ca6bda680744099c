"""Every capability, on every estimator in the catalogue."""

import inspect
from functools import cache

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import FunctionTransformer

import ecocapture as ec
from ecocapture import model_selection as ms
from ecocapture.base.results import Results
from ecocapture.inference.intervals import label_columns
from tests.catalogue import CASES, EVERY_CASE, fitted, slow_unless, tables_of

QUICK = ("cjs", "occupancy", "nests", "broods", "integrated")
QUIET = {"random_state": 0, "progress": False}
ONE_OF_EACH = {type(case.estimator): name for name, case in reversed(EVERY_CASE.items())}
every_case = pytest.mark.parametrize("name", [slow_unless(n in QUICK, n) for n in EVERY_CASE])


def x_and_others(name):
    others = dict(tables_of(name))
    return others.pop("X"), others


def sources_of(name):
    return {source for source in tables_of(name) if source != "releases"}


def estimated_row(name):
    """Return a parameter that has a true value, and the first row in which it is estimated."""
    tables = fitted(name).estimates_
    for parameter in (key for key in EVERY_CASE[name].values if key in tables):
        rows = tables[parameter].query("status == 'estimated'")
        if len(rows):
            return parameter, rows.iloc[:1]
    raise AssertionError(f"{name} estimates none of its true values.")


@cache
def rivals(name):
    """Return the case's estimator, and one nested in it that is given a true value."""
    case = EVERY_CASE[name]
    free = clone(case.estimator)
    parameter = estimated_row(name)[0]
    known = {parameter: case.values[parameter]}
    if name not in CASES:
        return {"free": free, "known": clone(free).set_params(**known)}
    structure = fitted(name).fit_.structure
    models = {"free": free, "known": structure.model._with_settings(known)}
    return {label: m.set_params(groups=structure.groups or None) for label, m in models.items()}


def test_every_exported_estimator_has_a_case():
    exported = [getattr(ec, name) for name in ec.__all__]
    models = {m for m in exported if inspect.isclass(m) and issubclass(m, Results)}
    assert models <= {parent for kind in ONE_OF_EACH for parent in kind.__mro__}
    assert {ec.IntegratedPopulation, ec.CormackJollySeber} <= models


@every_case
def test_scores_add_up(name):
    model, tables = fitted(name), tables_of(name)
    scores = model.score_samples(**tables)
    assert np.isfinite(scores).all()
    if name in CASES:
        assert len(scores) == len(tables["X"])
        assert model.score(**tables) == pytest.approx(scores.mean())
    else:
        assert scores.sum() == pytest.approx(model.loglik_)
        assert model.score(**tables) == pytest.approx(model.loglik_ / model.effective_sample_size_)


@every_case
def test_a_fit_to_simulated_data_recovers_the_estimate(name):
    model, (parameter, row) = fitted(name), estimated_row(name)
    design = [tables_of(name)["X"]] if name in ("nests", "broods") else []
    drawn = model.simulate(*design, random_state=0)
    tables = drawn if isinstance(drawn, dict) else {"X": drawn}
    again = clone(model).fit(**tables).estimates_[parameter].loc[row.index]
    assert 0 < abs(again["estimate"] - row["estimate"]).item() < 4 * row["se"].item()


@every_case
def test_the_true_model_passes_the_bootstrap_in_every_source(name):
    test = ms.bootstrap_gof(fitted(name), **tables_of(name), n_replicates=12, **QUIET)
    assert set(test.by_source.index) == sources_of(name)
    assert test.by_source["p_value"].between(1 / 13, 1).all()
    assert test.n_failed == 0
    assert abs(test.observed - test.replicates.mean()) < 5 * test.replicates.std()


@every_case
def test_bootstrap_errors_are_near_those_of_the_delta_method(name):
    parameter, row = estimated_row(name)
    table = ms.bootstrap_intervals(fitted(name), quantity=parameter, n_replicates=20, **QUIET)
    assert 0.5 < table["se"][row.index].item() / row["se"].item() < 2


@every_case
def test_power_analysis_predicts_the_error_of_a_fit(name):
    case, (parameter, row) = EVERY_CASE[name], estimated_row(name)
    labels = row[label_columns(row)].to_dict("list")
    where = " and ".join(f"{label} == {level!r}" for label, (level,) in labels.items())
    design = tables_of(name)
    if name in CASES:
        design = {"X": case.animals, "n_occasions": case.n_occasions}
    designs = {key: [value] for key, value in design.items()}
    contrast = ms.Contrast(parameter, where or None)
    study = ms.power_analysis(
        case.estimator, case.values, designs, contrast, n_replicates=4, **QUIET
    ).table.iloc[0]
    assert 0.5 < study["se"] / row["se"].item() < 2
    assert abs(study["truth"] - row["estimate"].item()) < 4 * study["se"]
    assert abs(study["bias"]) < 2 * study["se"]


@every_case
def test_a_model_set_and_a_search_rank_nested_models_alike(name):
    models, (X, others) = rivals(name), x_and_others(name)
    ranked = ms.ModelSet(models, progress=False).fit(X, **others)
    free, known = (ranked.table_.loc[label] for label in models)
    assert free["AICc"] == pytest.approx(fitted(name).aicc_)
    assert known["n_params"] < free["n_params"]
    assert known["neg2loglik"] > free["neg2loglik"]
    if not isinstance(X, pd.DataFrame):
        return  # scikit-learn needs rows to split, and an earlier fit has none.
    grid = [{k: [v] for k, v in m.get_params(deep=False).items()} for m in models.values()]
    search = GridSearchCV(
        models["free"], grid, scoring=ms.AICScorer(), cv=ms.NoSplit(), refit=False
    )
    scores = search.fit(X, **others).cv_results_["mean_test_score"]
    np.testing.assert_allclose(-scores, [free["AICc"], known["AICc"]])


@every_case
def test_a_pipeline_fits_the_transformed_data(name):
    X, others = x_and_others(name)
    unpack = FunctionTransformer(lambda packed: packed[0])
    pipeline = Pipeline([("unpack", unpack), ("model", clone(EVERY_CASE[name].estimator))])
    pipeline.fit([X], **{f"model__{source}": table for source, table in others.items()})
    assert pipeline[-1].loglik_ == pytest.approx(fitted(name).loglik_)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("name", ONE_OF_EACH.values())
def test_the_checks_of_a_posterior(name):
    options = {"method": "nuts", "n_draws": 400}
    if name == "counts":
        # The long tail of growth_sd needs small steps, and ModelSet needs converged chains.
        options |= {"target_accept": 0.999, "n_draws": 1500}
    model = clone(EVERY_CASE[name].estimator).set_params(**options).fit(**tables_of(name))
    assert model.converged_
    criteria, by_ml = ms.information_criteria(model), fitted(name)
    aic = -2 * by_ml.score_samples(**tables_of(name)).sum() + 2 * by_ml.n_params_
    np.testing.assert_allclose(criteria[["LOO", "WAIC", "DIC"]], aic, atol=3 + by_ml.n_params_)

    check = ms.posterior_predictive_check(model, n_replicates=100, **QUIET)
    assert set(check.by_source.index) == sources_of(name)
    assert 0 < check.p_value < 1

    overlap = ms.prior_overlap(model, random_state=0)
    assert overlap["overlap"][overlap["quantity"] == estimated_row(name)[0]].min() < 0.5

    ranked = ms.ModelSet.from_fitted({"only": model})
    for criterion in ("LOO", "WAIC", "DIC"):
        table = ranked.set_params(criterion=criterion).table_
        assert table[criterion].item() == pytest.approx(criteria[criterion])
    loss = ranked.set_params(criterion="PPL").table_.iloc[0]
    assert loss["PPL_penalty"] < loss["PPL"] < 5 * loss["PPL_penalty"]
    # The likelihood's mean over the prior is below its maximum, by a few for each parameter.
    shortfall = by_ml.loglik_ - ranked.set_params(criterion="probability").table_["log_evidence"]
    assert 0 < shortfall.item() < 8 * by_ml.n_params_
