"""Averages are checked against each model's own tables and predictions."""

from copy import copy

import numpy as np
import pandas as pd
import pytest
from scipy import special
from sklearn.base import clone

import ecocapture as ec
from ecocapture import CormackJollySeber, JollySeber, Param
from ecocapture.inference.intervals import RESULT_COLUMNS
from ecocapture.model_selection import ModelSet
from tests.catalogue import CASES, fitted, roughened
from tests.model_selection.test_model_set import simulated_nests
from tests.population import test_integrated as integrated

FLOOD = {"flood": [0, 1, 1, 0, 0]}
# Each site lies in one region and has one height.
SITES = pd.DataFrame(
    {"site": list("cab"), "region": list("SNN"), "height": [3, 1, 2], "rain": [7, 9, 9], "freq": 90}
)


@pytest.fixture(scope="module")
def X():
    found = JollySeber(0.7, 0.6, [0.2] * 5).simulate(SITES, n_occasions=5, random_state=0)
    rng = np.random.default_rng(0)
    return found.assign(mass=rng.normal(20, 2, len(found)), sex=rng.choice(["F", "M"], len(found)))


def rank(base, X, name, settings):
    """Fit the models separately, so that none knows the others' columns."""
    return ModelSet.from_fitted([clone(base).set_params(**{name: s}).fit(X) for s in settings])


def assert_weighted_mean(ranked, name, found):
    """Each row must be the mean of what the models predict for that row's labels."""
    labels = found.drop(columns=[*RESULT_COLUMNS, "weight"])
    each = [model.predict_parameter(name, labels) for model in ranked.estimators_.values()]
    value, se = (np.array([table[column] for table in each]) for column in ("estimate", "se"))
    weights = ranked.table_["weight"].to_numpy()
    np.testing.assert_allclose(found["estimate"], weights @ value)
    np.testing.assert_allclose(found["se"] ** 2, weights @ (se**2 + (value - weights @ value) ** 2))


def assert_is_its_own_average(model, copies=1):
    ranked = ModelSet.from_fitted([copy(model) for _ in range(copies)])
    for name, table in {**model.estimates_, "coef": model.coef_table_}.items():
        found = ranked.average(name).drop(columns=["weight", "note"], errors="ignore")
        pd.testing.assert_frame_equal(found, table, rtol=1e-7, atol=1e-9, obj=name)


@pytest.mark.parametrize("name", CASES)
@pytest.mark.mostly_slow
def test_the_average_of_one_model_is_that_model(name):
    assert_is_its_own_average(fitted(name))


def test_one_model_with_confounding_losses_and_c_hat(X):
    model = JollySeber(Param("~ time", link="loglog"), "~ time", groups="sex").fit(roughened(X))
    assert "confounded" in model.estimates_["phi"]["status"].tolist()
    assert_is_its_own_average(model.with_c_hat(2), copies=2)


def test_one_model_of_tables():
    assert_is_its_own_average(ec.NestSurvival("~ cover + Time").fit(simulated_nests()))
    assert_is_its_own_average(ec.BroodSize().fit(pd.DataFrame({"young": [2, 0, 3, 3, 5]})))
    assert_is_its_own_average(integrated.fitted("pre_breeding"))


def test_one_model_at_newdata_and_another_level():
    model, new = fitted("cjs_age_trap_intervals"), {"mass": [25.0, 17.0, 25.0]}
    found = ModelSet.from_fitted([model]).average("phi", new, level=0.8)
    expected = model.predict_parameter("phi", new, level=0.8).reset_index(drop=True)
    pd.testing.assert_frame_equal(found.drop(columns="weight"), expected, check_like=True)


@pytest.mark.parametrize(
    ("formulas", "n_rows"),
    [
        (["~ flood", "~ time", "~ Time"], 4),
        (["~ flood", "~ Time"], 4),
        (["~ age", "~ Age"], 4),
        (["~ Age", "~ cohort", "~ time"], 10),
        (["~ site", "~ region"], 3),
        (["~ height", "~ rain"], 3),
        (["~ site", "~ sex", "~ flood"], 12),
        (["~ mass", "~ mass + sex", "~ mass + time"], 8),
    ],
)
def test_only_rows_that_can_exist(X, formulas, n_rows):
    ranked = rank(CormackJollySeber(occasion_data=FLOOD), X, "phi", formulas)
    found = ranked.average("phi")
    assert len(found) == n_rows
    assert_weighted_mean(ranked, "phi", found)
    if {"Age", "cohort"} <= set(found):
        assert (found["cohort"] + found["Age"] == found["time"]).all()


def test_a_covariate_that_one_model_holds_at_its_mean(X):
    X = X.assign(size=np.arange(len(X)) % 11)
    ranked = rank(CormackJollySeber(), X, "p", ["~ size", "~ C(size)"])
    found = ranked.average("p")
    assert found["size"].tolist() == list(range(11))
    assert_weighted_mean(ranked, "p", found)


def test_newdata_is_completed_with_rows_that_can_exist(X):
    base = CormackJollySeber(occasion_data=FLOOD)
    ranked = rank(base, X, "phi", ["~ flood + mass", "~ time", "~ Time"])
    found = ranked.average("phi", {"mass": [22.0, 18.0]})
    assert found["mass"].tolist() == [22] * 4 + [18] * 4
    assert found["flood"].tolist() == [0, 1, 1, 0] * 2
    assert_weighted_mean(ranked, "phi", found)
    assert ranked.average("phi", {"mass": [20], "flood": [1]})["time"].tolist() == [2, 3]
    assert len(ranked.average("phi", {"mass": [20], "flood": [2]})) == 4


def test_seasons_surveys_and_derived_tables():
    base = ec.Occupancy(surveys=2, occasion_data={"wet": [0, 1, 1]})
    values = {"psi": 0.6, "p": 0.6, "gamma": 0.3, "epsilon": 0.3}
    sites = base.simulate(SITES, n_occasions=6, values=values, random_state=0)
    ranked = rank(base, sites, "p", ["~ season", "~ wet + survey", "~ time + region"])
    found = ranked.average("p")
    assert len(found) == 12
    assert_weighted_mean(ranked, "p", found)
    # Means over sites are taken again within each group.
    shared = ModelSet(ranked.estimator).fit(sites)
    for name in ("occupancy", "occupancy_smoothed", "share_smoothed", "occupancy_change"):
        pd.testing.assert_frame_equal(ranked.average(name), shared.average(name), atol=1e-5)


def test_a_table_that_is_a_parameter_in_one_model_and_derived_in_another(X):
    models = [
        ec.Pradel(f="~ flood + site", occasion_data=FLOOD),
        ec.Pradel("~ region", growth="~ Time"),
    ]
    ranked = ModelSet.from_fitted([model.fit(X) for model in models])
    found = ranked.average("f")
    assert len(found) == 12
    expected = 0
    for name, model in ranked.estimators_.items():
        table = model.estimates_["f"].drop(columns=RESULT_COLUMNS[1:])
        own = found.drop(columns="estimate").merge(table, how="left")
        expected += ranked.table_["weight"][name] * own["estimate"]
    np.testing.assert_allclose(found["estimate"], expected)


def test_rows_of_nests():
    nests = simulated_nests().assign(plot=np.arange(300) % 3)
    nests = nests.assign(edge=nests["plot"] > 0)
    ranked = rank(ec.NestSurvival(), nests, "S", ["~ C(plot) + cover", "~ edge + cover"])
    found = ranked.average("S")
    assert len(found) == 3
    assert_weighted_mean(ranked, "S", found)


def test_a_move_that_one_model_rules_out_counts_as_zero():
    values = {"phi": 0.8, "p": 0.7, "psi": [[0.6, 0.3, 0.1], [0.2, 0.6, 0.2], [0, 0.4, 0.6]]}
    base = ec.MultistateCJS("~ 1", "~ 1", states="ABC")
    moves = base.simulate(n=300, n_occasions=4, values=values, random_state=0)
    ranked = rank(base, moves, "impossible", [[("C", "A")], []])
    found = ranked.average("psi")
    np.testing.assert_allclose(found.groupby("state")["estimate"].sum(), 1)
    np.testing.assert_allclose(found["weight"], 1)


@pytest.mark.parametrize(
    ("base", "name"), [(JollySeber(), "N_super"), (ec.ClosedPopulation(), "N")]
)
def test_totals_are_split_and_never_repeated(X, base, name):
    X = roughened(X)
    models = [clone(base).set_params(p=p) for p in ("~ mass", "~ sex", "~ region")]
    # The rows of X come in another order for each fit.
    fits = [clone(m).fit(X.sample(frac=1, random_state=k)) for k, m in enumerate(models)]
    ranked, shared = ModelSet.from_fitted(fits), ModelSet(models).fit(X)
    for table in (name, "loss_rate"):
        found, expected = (r.average(table).set_index(["sex", "region"]) for r in (ranked, shared))
        pd.testing.assert_frame_equal(found.sort_index(), expected.sort_index(), rtol=1e-4)
    found = ranked.average(name).set_index(["sex", "region"])
    assert found["estimate"].sum() == pytest.approx(ranked.average(f"{name}_total")["estimate"][0])
    assert (found["lower"] - X.groupby(["sex", "region"]).size() > 0).all()
    assert len(fits[0].estimates_[name]) == 1


def test_totals_that_cannot_be_split_are_refused(X):
    shuffled = X.sample(frac=1, random_state=0).reset_index(drop=True)
    ranked = ModelSet.from_fitted([JollySeber("~ site").fit(X), JollySeber("~ sex").fit(shuffled)])
    with pytest.raises(ValueError, match="cannot be split"):
        ranked.average("N")
    with pytest.raises(ValueError, match="which values occur together"):
        ranked.average("phi")
    assert len(ranked.average("N_total")) == 5


def test_labels_that_mean_different_things_are_refused(X):
    with pytest.raises(ValueError, match="different times"):
        rank(CormackJollySeber(), X, "times", [None, [0, 2, 4, 6, 8]]).average("phi")
    floods = [FLOOD, {"flood": [1, 0, 0, 0, 0]}]
    with pytest.raises(ValueError, match='different values of "flood"'):
        rank(CormackJollySeber("~ flood"), X, "occasion_data", floods).average("phi")


def test_a_covariate_named_weight_is_kept(X):
    ranked = rank(CormackJollySeber(), X.assign(weight=X["height"]), "phi", ["~ 1", "~ weight"])
    assert ranked.average("phi")["weight_covariate"].tolist() == [1, 2, 3]


def test_the_models_c_hat_is_kept(X):
    plain = [CormackJollySeber(phi).fit(X) for phi in ("~ 1", "~ sex")]
    inflated = [model.with_c_hat(4) for model in plain]
    ranked, stated = ModelSet.from_fitted(inflated), ModelSet.from_fitted(plain, c_hat=4)
    assert (ranked.criterion_, ranked.best_estimator_.c_hat_) == ("QAICc", 4)
    pd.testing.assert_frame_equal(ranked.average("phi"), stated.average("phi"))
    with pytest.raises(ValueError, match="c-hats differ"):
        ModelSet.from_fitted([plain[0], inflated[1]])
    assert ModelSet.from_fitted([plain[0], inflated[1]], c_hat=2).best_estimator_.c_hat_ == 2
    assert [model.c_hat_ for model in (*plain, *inflated)] == [1, 1, 4, 4]
    with pytest.warns(UserWarning, match="c-hat"):
        ModelSet(inflated).fit(X)


def test_coefficients_by_hand(X):
    ranked = rank(CormackJollySeber(), X, "phi", ["~ 1", "~ mass", "~ mass + sex"])
    key, weights = ("phi", "mass"), ranked.table_["weight"].to_numpy()
    rows = [m.coef_table_.reindex([key]).iloc[0] for m in ranked.estimators_.values()]
    value, se = (np.array([row[column] for row in rows]) for column in ("estimate", "se"))
    has, value, se = ~np.isnan(value), np.nan_to_num(value), np.nan_to_num(se)
    for absent, used in {"zero": weights, "skip": weights * has}.items():
        found, share = ranked.average("coef", absent=absent).loc[key], used / used.sum()
        mean = share @ value
        error = np.sqrt(share @ (se**2 + (value - mean) ** 2))
        expected = [mean, error, mean + special.ndtri(0.975) * error, used.sum()]
        assert found[["estimate", "se", "upper", "weight"]].tolist() == pytest.approx(expected)
        assert (found["status"], found["note"]) == ("estimated", "")


def test_coefficients_of_fixed_and_tied_parameters(X):
    ranked = rank(CormackJollySeber(), X, "p", [0.6, "~ sex"])
    found, own = ranked.average("coef").loc["p"], ranked.estimators_["p(sex)"].coef_["p"]
    weight = ranked.table_["weight"]["p(sex)"]
    np.testing.assert_allclose(found["estimate"], own * [1, weight])
    closed = ec.ClosedPopulation(0.4).simulate(n=200, n_occasions=5, random_state=0)
    ranked = rank(ec.ClosedPopulation(), closed, "c", ["p", "~ 1"])
    each = [ranked.estimators_[f"c({c})"].coef_.iloc[-1] for c in "p."]
    expected = ranked.table_["weight"][["c(p)", "c(.)"]] @ each
    assert ranked.average("coef")["estimate"]["c", "Intercept"] == pytest.approx(expected)


@pytest.mark.parametrize(
    ("other", "message"),
    [
        (Param("~ time", link="probit"), "links"),
        ("~ 0 + time", "baselines"),
        (Param("~ time", fixed={"time == 1": 0.7}), "reference levels"),
        (Param(index=[1, 2, 2, 3]), "index matrices"),
    ],
)
def test_coefficients_that_differ_in_meaning_are_refused(X, other, message):
    with pytest.raises(ValueError, match=message):
        rank(CormackJollySeber(), X, "phi", ["~ time", other]).average("coef")


def test_coefficients_that_depend_on_other_terms_have_a_note(X):
    formulas = ["~ sex + mass", "~ sex * rain", "~ scale(mass)"]
    ranked = rank(CormackJollySeber(), X, "phi", formulas)
    notes = ranked.average("coef")["note"]["phi"]
    assert "sex[T.M]:rain" in notes["sex[T.M]"]
    assert "scale(mass)" in notes["mass"]
    with pytest.raises(ValueError, match="absent"):
        ranked.average("coef", absent="drop")
    with pytest.raises(ValueError, match="only to"):
        ranked.average("phi", absent="skip")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_posteriors_are_mixed(X):
    pytest.importorskip("numpyro")
    base = JollySeber(method="nuts", n_draws=400, n_warmup=300, n_chains=2, random_state=0)
    ranked = rank(base, X, "phi", ["~ 1", "~ sex"])
    pooled, by_sex = (ranked.estimators_[f"phi({name})"] for name in (".", "sex"))
    assert_is_its_own_average(by_sex)
    found = ranked.average("phi").iloc[1]
    draws = [m.fit_.posterior.tables["phi"][..., -1] for m in ranked.estimators_.values()]
    for end, chance in {"lower": 0.025, "upper": 0.975}.items():
        below = ranked.table_["weight"] @ [np.mean(d <= found[end]) for d in draws]
        assert below == pytest.approx(chance, abs=0.002)
    at_male = ranked.average("phi", {"sex": ["M"]}).iloc[0]
    assert at_male[["lower", "upper"]].tolist() == pytest.approx(found[["lower", "upper"]].tolist())
    totals = ranked.average("N_super")
    assert totals["estimate"].sum() == pytest.approx(
        pooled.estimates_["N_super"]["estimate"][0], rel=0.01
    )
    assert (totals["lower"] >= X.groupby("sex").size().to_numpy()).all()
