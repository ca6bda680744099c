"""The models of tables in scikit-learn's pipelines, searches and cross-validation."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats
from sklearn import config_context
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning, NotFittedError
from sklearn.model_selection import (
    GridSearchCV,
    GroupKFold,
    KFold,
    TimeSeriesSplit,
    cross_val_score,
    cross_validate,
)
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import FunctionTransformer
from sklearn.utils import estimator_checks

from ecocapture import (
    AnimalKFold,
    BroodSize,
    CormackJollySeber,
    IntegratedPopulation,
    NestSurvival,
    StateSpaceCounts,
    expand_histories,
)
from ecocapture.model_selection import AICScorer, ModelSet, NoSplit

MARKED = pd.DataFrame(
    {"ch": ["0" * t + "1" + "0" * (5 - t) for t in range(5)] * 2, "stage": [1] * 5 + [2] * 5}
).assign(freq=30)
DATA = IntegratedPopulation(
    "nene",
    phi=[0.5, 0.87],
    p=0.7,
    f=0.3,
    initial={"mean": [40, 170], "variance": [0, 0]},
    count_error="poisson",
).simulate(MARKED, counts={"time": range(1, 7), "count": [0] * 6}, random_state=0)
X, COUNTS = DATA["X"], DATA["counts"][["time", "count"]]
IPM = IntegratedPopulation("nene", count_error="poisson", n_starts=1)

RNG = np.random.default_rng(0)
FOUND, LIVED = np.arange(1, 61), np.minimum(RNG.geometric(0.08, 60) - 1, 12)
NESTS = pd.DataFrame({"found": FOUND, "last_alive": FOUND + LIVED, "failed": 1 * (LIVED < 12)})
NESTS["last_checked"] = NESTS["last_alive"] + NESTS["failed"]
YEARS = np.repeat([2001, 2002, 2004, 2005], 15)
BROODS = pd.DataFrame({"time": YEARS, "young": RNG.poisson(np.exp(0.4 * (YEARS - 2001)))})

# Each model, a grid, its X and its tables.
CASES = {
    "integrated": (IPM, {"phi": ["~ 1", "~ stage"]}, X, {"counts": COUNTS}),
    "nests": (NestSurvival(), {"S": ["~ Time", "~ 1"]}, NESTS, {}),
    "broods": (BroodSize(), {"f": ["~ 1", "~ Time"]}, BROODS, {}),
    "counts": (
        StateSpaceCounts(growth_sd=0.02, count_error="poisson"),
        {"growth": [1.3, "~ 1"]},
        COUNTS,
        {},
    ),
}


def piped(model):
    return Pipeline([("same", FunctionTransformer()), ("model", clone(model))])


def prefixed(arguments):
    return {f"model__{name}": value for name, value in arguments.items()}


@pytest.fixture
def no_fit(monkeypatch):
    """Fail the test if a fit starts. scikit-learn does not catch pytest's failure."""
    monkeypatch.setattr("ecocapture.base.results.fit_model", lambda *_: pytest.fail("a fit began"))


@pytest.mark.parametrize(
    ("name", "routing"),
    [
        *((name, False) for name in CASES),
        ("broods", True),
        pytest.param("integrated", True, marks=pytest.mark.slow),
    ],
)
def test_a_search_by_aic_agrees_with_a_model_set(name, routing):
    model, grid, data, tables = CASES[name]
    tables = tables if routing else prefixed(tables)
    with config_context(enable_metadata_routing=routing):
        ranked = piped(ModelSet(model, grid)).fit(data, **tables)[-1]
        search = GridSearchCV(
            piped(model), prefixed(grid), scoring=AICScorer(), cv=NoSplit(), refit=False
        ).fit(data, **tables)
    assert search.best_index_ == 1
    scores = search.cv_results_["mean_test_score"]
    np.testing.assert_allclose(np.sort(-scores), ranked.table_["AICc"])


@pytest.mark.parametrize("name", CASES)
def test_a_routed_pipeline_scores_and_pickles(name):
    model, _, data, tables = CASES[name]
    with config_context(enable_metadata_routing=True):
        pipeline = pickle.loads(pickle.dumps(piped(model).fit(data, **tables)))
        score = pipeline.score(data, **tables)
        with pytest.raises(ValueError, match="sample_weight"):
            pipeline.score(data, sample_weight=np.ones(len(data)), **tables)
    assert score == pytest.approx(pipeline[-1].loglik_ / pipeline[-1].effective_sample_size_)


def test_every_table_can_be_requested_under_another_name():
    names = ["counts", "classified", "productivity", "nests", "immigrants", "releases", "harvest"]
    aliases = {name: f"my_{name}" for name in names}
    harvest = {"time": [2], "stage": [2], "count": [10]}
    expected = clone(IPM).fit(X, counts=COUNTS, harvest=harvest)
    with config_context(enable_metadata_routing=True):
        model = clone(IPM).set_fit_request(**aliases).set_score_request(**aliases)
        pipeline = piped(ModelSet(model)).fit(X, my_counts=COUNTS, my_harvest=harvest)
        score = pipeline.score(X, my_counts=COUNTS, my_harvest=harvest)
    assert score == pytest.approx(expected.score(X, counts=COUNTS, harvest=harvest))


def test_tables_that_do_not_arrive_are_an_error():
    pipeline = piped(IPM).fit(X, model__counts=COUNTS)
    with pytest.raises(ValueError, match="enable_metadata_routing"):
        pipeline.score(X, counts=COUNTS)
    with pytest.raises(ValueError, match="would not give the tables"):
        GridSearchCV(IPM, {}, cv=NoSplit()).fit(X, counts=COUNTS)
    with pytest.raises(ValueError, match='"count" is not one of the tables'):
        clone(IPM).fit(X, count=COUNTS)
    with pytest.raises(ValueError, match="Name the table"):
        ModelSet(IPM).fit(X, COUNTS)


def test_an_integrated_model_without_histories():
    model = clone(IPM).set_params(phi=[0.5, 0.87])
    with config_context(enable_metadata_routing=True):
        pipeline = piped(ModelSet(model, {"f": [0.9, "~ 1"]})).fit(None, counts=COUNTS)
        score = pipeline.score(None, counts=COUNTS)
    assert score == pytest.approx(model.fit(counts=COUNTS).score(counts=COUNTS))


@pytest.mark.usefixtures("no_fit")
@pytest.mark.parametrize("routing", [False, True])
@pytest.mark.parametrize("cv", [None, KFold(2), TimeSeriesSplit(2)])
@pytest.mark.parametrize("name", ["integrated", "counts"])
def test_folds_without_a_meaning_are_refused_before_any_fit(name, cv, routing):
    model, grid, data, tables = CASES[name]
    data = data[: len(COUNTS)]  # scikit-learn would cut a table that is as long as X.
    for_pipeline = tables if routing else prefixed(tables)
    for call in (
        lambda: cross_val_score(model, data, params=tables, cv=cv),
        lambda: cross_validate(piped(model), data, params=for_pipeline, cv=cv),
        lambda: cross_validate(ModelSet(model, grid), data, params=tables, cv=cv),
        lambda: GridSearchCV(model, grid, cv=cv).fit(data, **tables),
        lambda: GridSearchCV(model, grid, cv=KFold(2).split(data)).fit(data, **tables),
        lambda: cross_val_score(model, data, params=tables, cv=KFold(2).split(data)),
    ):
        with (
            config_context(enable_metadata_routing=routing),
            pytest.raises(ValueError, match=r"cannot be cross-validated.*NoSplit"),
        ):
            call()


@pytest.mark.usefixtures("no_fit")
@pytest.mark.parametrize("scoring", [AICScorer(), {"aic": AICScorer()}])
def test_aic_of_folds_is_refused_before_any_fit(scoring):
    for model, grid, data, tables in [*CASES.values(), (CormackJollySeber(), {}, X, {})]:
        with pytest.raises(ValueError, match="holds rows out"):
            GridSearchCV(model, grid, scoring=scoring, refit=False).fit(data, **tables)
    with pytest.raises(ValueError, match="holds rows out"):
        cross_val_score(GridSearchCV(BroodSize(), {}, scoring=scoring, cv=NoSplit()), BROODS)


def test_a_model_set_scores_as_its_best_model():
    ranked = ModelSet(BroodSize(), {"f": ["~ 1", "~ Time"]})
    (score,) = cross_val_score(piped(ranked), BROODS, scoring=AICScorer(), cv=NoSplit())
    assert -score == pytest.approx(BroodSize("~ Time").fit(BROODS).aicc_)


@pytest.mark.usefixtures("no_fit")
@pytest.mark.parametrize("name", ["nests", "broods"])
def test_folds_of_animals_need_histories(name):
    model, _, data, _ = CASES[name]
    with pytest.raises(ValueError, match="KFold"):
        cross_val_score(model, data, cv=AnimalKFold(2))


@pytest.mark.usefixtures("no_fit")
def test_bad_data_and_posteriors_are_refused_before_any_fit():
    with pytest.raises(ValueError, match="young"):
        GridSearchCV(BroodSize(), {}).fit(BROODS.assign(young=[-1] + [2] * 59))
    with pytest.raises(ValueError, match="cover"):
        cross_val_score(NestSurvival("~ cover"), NESTS.assign(cover=[np.nan, *range(59)]))
    with pytest.raises(ValueError, match="ModelSet"):
        GridSearchCV(BroodSize(method="nuts"), {}, scoring=AICScorer(), cv=NoSplit()).fit(BROODS)


@pytest.mark.filterwarnings("ignore:The data given cannot determine")
def test_histories_alone_are_cross_validated_by_animal():
    animals, cv = expand_histories(X), AnimalKFold(2, random_state=0)
    scores = cross_val_score(IntegratedPopulation("nene", phi="~ 1", f=0.3), animals, cv=cv)
    assert scores == pytest.approx(cross_val_score(CormackJollySeber(), animals, cv=cv), rel=1e-4)


def test_held_out_nests_may_end_after_the_fit():
    cv = TimeSeriesSplit(2)
    result = cross_validate(NestSurvival("~ Time"), NESTS, cv=cv, return_estimator=True)
    folds = zip(cv.split(NESTS), result["estimator"], result["test_score"], strict=True)
    for (_, test), model, score in folds:
        intercept, slope = model.coef_
        logliks = []
        for nest in NESTS.iloc[test].itertuples():
            for day in range(nest.found, nest.last_checked):
                daily = special.expit(intercept + slope * (day - 1))
                logliks.append(np.log(daily if day < nest.last_alive else 1 - daily))
        assert score == pytest.approx(np.mean(logliks))


def test_held_out_broods_may_be_from_other_years():
    arguments = {"cv": GroupKFold(4), "groups": YEARS}
    result = cross_validate(
        BroodSize("~ Time"), BROODS, return_estimator=True, return_indices=True, **arguments
    )
    for k, model in enumerate(result["estimator"]):
        train, test = (BROODS.iloc[result["indices"][part][k]] for part in ("train", "test"))
        intercept, slope = model.coef_
        mean = np.exp(intercept + slope * (test["time"] - train["time"].min()))
        expected = stats.poisson.logpmf(test["young"], mean)
        assert result["test_score"][k] == pytest.approx(expected.mean())
        assert model.score_samples(test) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("model", "data"),
    [
        (BroodSize("~ time"), BROODS),
        (BroodSize("~ site"), BROODS.assign(site=YEARS.astype(str))),
        (NestSurvival("~ site"), NESTS.assign(site=YEARS.astype(str))),
    ],
)
def test_a_level_that_the_fit_lacks_scores_minus_infinity(model, data):
    with pytest.warns(UserWarning, match="cannot predict"):
        assert (cross_val_score(model, data, cv=KFold(2)) == -np.inf).all()


def test_a_missing_covariate_is_still_an_error():
    model = BroodSize("~ mass").fit(BROODS.assign(mass=range(60)))
    with pytest.raises(ValueError, match="NaN"):
        model.score(BROODS.assign(mass=[np.nan, *range(59)]))


def test_occasion_data_needs_every_time_in_every_training_fold():
    model = BroodSize("~ rain", occasion_data={"rain": [1.0, 3.0, 2.0, 5.0]})
    with pytest.raises(ValueError, match="lacks some of the times"):
        cross_val_score(model, BROODS, cv=KFold(2))
    cv = KFold(2, shuffle=True, random_state=0)
    as_column = BROODS.assign(rain=np.repeat(model.occasion_data["rain"], 15))
    expected = cross_val_score(BroodSize("~ rain"), as_column, cv=cv)
    assert cross_val_score(model, BROODS, cv=cv) == pytest.approx(expected, rel=1e-5)


@pytest.mark.filterwarnings("ignore:One or more of the test scores", "ignore:invalid value")
def test_a_fit_that_did_not_converge_ranks_last_with_a_warning():
    grid = [{"f": ["~ Time"], "sd": ["~ 1"], "max_iter": [1]}, {"f": ["~ 1"]}]
    with pytest.warns(ConvergenceWarning) as caught:
        search = GridSearchCV(BroodSize(), grid, scoring=AICScorer(), cv=NoSplit()).fit(BROODS)
    assert any("scores -inf" in str(warning.message) for warning in caught)
    assert search.cv_results_["mean_test_score"][0] == -np.inf
    assert search.best_params_ == {"f": "~ 1"}


@pytest.mark.parametrize("name", CASES)
def test_the_estimator_checks_that_need_no_data(name):
    model, _, data, tables = CASES[name]
    model = type(model)()
    for check in (
        "estimator_cloneable",
        "estimator_repr",
        "no_attributes_set_in_init",
        "parameters_default_constructible",
        "get_params_invariance",
        "set_params",
        "do_not_raise_errors_in_init_or_set_params",
        "mixin_order",
        "valid_tag_types",
    ):
        getattr(estimator_checks, f"check_{check}")(type(model).__name__, model)
    for method in (model.score, model.score_samples):
        with pytest.raises(NotFittedError):
            method(data, **tables)
    with pytest.raises(NotFittedError):
        model.summary()
