import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn.base import clone
from sklearn.exceptions import FitFailedWarning
from sklearn.model_selection import GridSearchCV

from ecocapture import BroodSize, CormackJollySeber, JollySeber, NestSurvival, Occupancy
from ecocapture.model_selection import AICScorer, ModelSet, NoSplit
from tests.catalogue import CASES, simulated
from tests.population import test_integrated as integrated

GRID = {"phi": ["~ 1", "~ sex", "~ time"], "p": ["~ 1", "~ time"]}


@pytest.fixture(scope="module")
def X():
    animals = pd.DataFrame({"sex": ["F", "M"], "freq": 200})
    model = CormackJollySeber(phi=0.7, p=0.6)
    return model.simulate(animals, n_occasions=5, random_state=0).assign(mass=np.arange(400) / 100)


@pytest.fixture
def ranked(X):
    return ModelSet(CormackJollySeber(), GRID).fit(X)


def test_criteria_and_weights(X, ranked):
    table, alone = ranked.table_, CormackJollySeber("~ time", groups="sex").fit(X)
    row = table.loc["phi(time) p(.)"]
    assert row[["AIC", "AICc", "deviance"]].tolist() == [alone.aic_, alone.aicc_, alone.deviance_]
    assert row["BIC"] == pytest.approx(
        -2 * alone.loglik_ + 5 * np.log(alone.effective_sample_size_)
    )
    assert table["AICc"].is_monotonic_increasing
    support = np.exp(-(table["AICc"] - table["AICc"].min()) / 2)
    np.testing.assert_allclose(table["weight"], support / support.sum())
    assert ranked.best_estimator_.aicc_ == table["AICc"].min()
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(ranked)).table_, table)
    pd.testing.assert_frame_equal(clone(ranked).set_params(n_jobs=2).fit(X).table_, table)


def test_c_hat_is_set_afterwards_and_equals_thinning_the_data(X, ranked, monkeypatch):
    halved = CormackJollySeber("~ sex").fit(X, sample_weight=np.full(len(X), 0.5))
    monkeypatch.setattr(CormackJollySeber, "fit", None)
    ranked.c_hat = 3
    assert ranked.best_estimator_.c_hat_ == 3
    model = ranked.set_params(c_hat=2).estimators_["phi(sex) p(.)"]
    assert ranked.criterion_ == "QAICc"
    assert ranked.table_["QAIC"]["phi(sex) p(.)"] == pytest.approx(halved.aic_)
    for table in (
        lambda m: m.estimates_["phi"],
        lambda m: m.cov_,
        lambda m: m.profile_interval("p"),
        lambda m: m.predict_parameter("phi", {"sex": ["F"]}),
    ):
        pd.testing.assert_frame_equal(table(model), table(halved), rtol=1e-4, atol=1e-7)
    assert "c-hat = 2" in model.summary()
    assert model.to_xarray().attrs["c_hat"] == 2
    with pytest.raises(ValueError, match="convention is to use 1"):
        model.with_c_hat(0.8)


def test_average_by_hand(ranked):
    weights, rows = ranked.table_["weight"], []
    for model in ranked.estimators_.values():
        rows.append(model.predict_parameter("phi", {"sex": ["M"], "time": [2]}).iloc[0])
    value, se = (np.array([row[column] for row in rows]) for column in ("estimate", "se"))
    mean = weights @ value
    averaged = ranked.average("phi").set_index(["sex", "time"])
    assert len(averaged) == 8
    assert averaged["estimate"]["M", 2] == pytest.approx(mean)
    assert averaged["se"]["M", 2] == pytest.approx(np.sqrt(weights @ (se**2 + (value - mean) ** 2)))
    assert averaged["weight"]["M", 4] == pytest.approx(1 - weights["phi(time) p(time)"])


def test_average_at_new_covariates(X):
    ranked = ModelSet(CormackJollySeber(), {"phi": ["~ 1", "~ mass"]}).fit(X)
    new = {"mass": [0.0, 3.0]}
    each = [m.predict_parameter("phi", new)["estimate"] for m in ranked.estimators_.values()]
    expected = ranked.table_["weight"].to_numpy() @ np.array(each)
    np.testing.assert_allclose(ranked.average("phi", new)["estimate"], expected)


def test_full_likelihoods_share_their_groups(X):
    models = [JollySeber(phi, likelihood="full") for phi in ("~ 1", "~ sex")]
    ranked = ModelSet(models).fit(X)
    assert ranked.average("N_super")["sex"].tolist() == ["F", "M"]
    assert ranked.likelihood_ratio_test("phi(.)", "phi(sex)")["df"] == 1
    with pytest.raises(ValueError, match="same groups"):
        ModelSet.from_fitted([model.fit(X) for model in models])


def test_likelihood_ratio_test(ranked):
    gain = (
        ranked.table_["neg2loglik"]["phi(.) p(.)"] - ranked.table_["neg2loglik"]["phi(time) p(.)"]
    )
    found = ranked.set_params(c_hat=1.5).likelihood_ratio_test("phi(.) p(.)", "phi(time) p(.)")
    assert found.tolist() == pytest.approx([gain / 1.5, 3, stats.chi2.sf(gain / 1.5, 3)])
    with pytest.raises(ValueError, match="not nested"):
        ranked.likelihood_ratio_test("phi(time) p(.)", "phi(.) p(.)")


def test_failures_stay_in_the_table(X):
    models = {
        "typo": CormackJollySeber("~ sx"),
        "hasty": CormackJollySeber("~ time", max_iter=1),
        "fine": CormackJollySeber(),
    }
    with pytest.warns(FitFailedWarning, match="typo"):
        table = ModelSet(models).fit(X).table_
    assert table.index.tolist() == ["fine", "typo", "hasty"]
    assert '"sx"' in table["problem"]["typo"]
    assert "converge" in table["problem"]["hasty"]
    assert table["weight"].sum() == 1
    with pytest.raises(ValueError, match="Every model failed"):
        ModelSet(models["typo"]).fit(X)


def test_what_does_not_compare_is_refused(X):
    with pytest.raises(ValueError, match="one likelihood is"):
        ModelSet([CormackJollySeber(), JollySeber()]).fit(X)
    with pytest.raises(ValueError, match="different data"):
        ModelSet.from_fitted([CormackJollySeber().fit(part) for part in (X, X[1:])])
    with pytest.raises(ValueError, match="different data"):
        ModelSet.from_fitted(
            [CormackJollySeber().fit(X), CormackJollySeber().fit(X, sample_weight=X["mass"])]
        )
    sites = pd.DataFrame({"ch": ["10", "01", "11", "00"], "wind1": [1, 2, 3, np.nan], "wind2": 1})
    with pytest.raises(ValueError, match="lacks a covariate"):
        ModelSet(Occupancy(on_missing="unsurveyed"), {"p": ["~ 1", "~ wind"]}).fit(sites)


def test_grids_reach_the_parts_of_a_model():
    grid = {"transition__gamma": ["~ 1", 0.0]}
    ranked = ModelSet(CASES["reproduction"].estimator, grid).fit(simulated("reproduction"))
    assert ranked.table_.index.tolist() == ["gamma(.)", "gamma(0.0)"]


def test_the_scorer_agrees(X, ranked):
    search = GridSearchCV(CormackJollySeber(), GRID, scoring=AICScorer(), cv=NoSplit()).fit(X)
    scores = np.sort(-search.cv_results_["mean_test_score"])
    np.testing.assert_allclose(scores, ranked.table_["AICc"])
    with pytest.raises(ValueError, match="NoSplit"):
        AICScorer()(search.best_estimator_, X[:50])


def simulated_nests():
    rng = np.random.default_rng(0)
    cover, found = rng.normal(size=300), rng.integers(1, 20, 300)
    lived = np.minimum(rng.geometric(1 / (1 + np.exp(3 + cover))) - 1, 20)
    nests = {"found": found, "last_alive": found + lived, "failed": 1 * (lived < 20)}
    return pd.DataFrame(nests).assign(last_checked=found + lived + (lived < 20), cover=cover)


def test_models_of_nests_are_ranked_and_averaged():
    nests = simulated_nests()
    ranked = ModelSet(NestSurvival(), {"S": ["~ 1", "~ cover", "~ cover + Time"]}).fit(nests)
    alone = NestSurvival("~ cover").fit(nests)
    assert ranked.table_["AICc"]["S(cover)"] == pytest.approx(alone.aicc_)
    assert ranked.table_["weight"]["S(.)"] < 1e-6
    assert ranked.score(nests) == ranked.best_estimator_.score(nests)
    assert ranked.likelihood_ratio_test("S(.)", "S(cover)")["df"] == 1
    (row,) = ranked.average("S", {"cover": [0], "time": [10]}).itertuples()
    assert row.lower < 1 / (1 + np.exp(-3)) < row.upper


def test_integrated_models_are_ranked():
    tables = integrated.simulated("pre_breeding")
    ranked = ModelSet(integrated.model("pre_breeding"), {"phi": ["~ 1", "~ stage"]}).fit(**tables)
    assert ranked.table_.index[0] == "phi(stage)"
    assert ranked.best_estimator_.loglik_ == pytest.approx(
        integrated.fitted("pre_breeding").loglik_
    )


def test_models_of_tables_must_share_their_data():
    broods = pd.DataFrame({"young": [2, 0, 3, 3, 5, 1], "mass": [1, 2, 3, 4, 5, 6]})
    first = BroodSize().fit(broods)
    assert len(ModelSet.from_fitted([first, BroodSize("~ mass").fit(broods[::-1])]).table_) == 2
    with pytest.raises(ValueError, match="different tables"):
        ModelSet.from_fitted([first, BroodSize().fit(broods.assign(young=[2, 1, 2, 3, 5, 1]))])
    with pytest.raises(ValueError, match="Use one kind"):
        ModelSet.from_fitted([first, NestSurvival().fit(simulated_nests())])
