"""Boundaries, confounding and hard data."""

import warnings

import numpy as np
import pandas as pd
import pytest
from sklearn.exceptions import ConvergenceWarning

from ecocapture import CormackJollySeber, JollySeber, Param
from ecocapture.inference.objective import Objective
from ecocapture.inference.optimum import find_optimum
from tests.by_hand import cjs_logliks, seen_matrix, statuses

# Nobody is missed and then seen again, so p is 1 and survival is binomial: 45 of 100.
NEVER_MISSED = pd.DataFrame(
    {"ch": ["100", "110", "111", "010", "011"], "freq": [30, 15, 15, 10, 0]}
)


@pytest.fixture(scope="module")
def X():
    return JollySeber(0.75, 0.5, 0.12).simulate(n=3000, n_occasions=6, random_state=2)


@pytest.mark.parametrize("link", ["logit", "sin", "identity", "log", "probit", "cloglog", "loglog"])
def test_a_boundary_is_named_counted_and_held(link):
    model = CormackJollySeber(p=Param(link=link)).fit(NEVER_MISSED)
    (phi,), (p,) = (model.estimates_[name].to_dict("records") for name in ("phi", "p"))
    assert (model.converged_, model.n_params_) == (True, 2)
    assert (p["status"], phi["status"]) == ("boundary", "estimated")
    assert 1 - 1e-6 < p["estimate"] <= 1
    assert np.isnan(p["se"])
    assert phi["estimate"] == pytest.approx(0.45, abs=1e-6)
    assert phi["se"] == pytest.approx(np.sqrt(0.45 * 0.55 / 100), rel=1e-4)
    assert "confounded" not in set(model.coef_table_["status"])


def test_a_boundary_beside_a_ridge():
    X = CormackJollySeber(0.7, [0.5, 1, 0.5, 0.5]).simulate(n=2000, n_occasions=5, random_state=0)
    model = CormackJollySeber("~ time", "~ time").fit(X)
    assert (statuses(model, "phi"), statuses(model, "p"), model.n_params_) == ("eeec", "ebec", 7)


@pytest.mark.parametrize(("likelihood", "n_params"), [("conditional", 14), ("full", 15)])
def test_time_varying_capture_confounds_both_ends(X, likelihood, n_params):
    model = JollySeber("~ time", "~ time", likelihood=likelihood).fit(X)
    found = {name: statuses(model, name) for name in ("phi", "p", "N", "B", "N_super")}
    assert found == {"phi": "eeeec", "p": "ceeeec", "N": "ceeeec", "B": "cceeec", "N_super": "c"}
    assert model.n_params_ == n_params
    pinned = Param("~ time", fixed={"time in (1, 6)": 0.5})
    same = JollySeber("~ time", pinned, likelihood=likelihood).fit(X)
    if likelihood == "conditional":
        assert same.loglik_ == pytest.approx(model.loglik_, abs=1e-6)
        inner = [m.estimates_["N"]["estimate"][1:5] for m in (model, same)]
        np.testing.assert_allclose(*inner, rtol=1e-6)


def test_an_occasion_without_a_survey_confounds_its_two_intervals(X):
    X = X[X["ch"] != "001000"].assign(ch=lambda X: X["ch"].str[:2] + "." + X["ch"].str[3:])
    model = CormackJollySeber("~ time", Param("~ time", fixed={"time == 6": 0.5})).fit(X)
    assert (statuses(model, "phi"), statuses(model, "p"), model.n_params_) == ("eccee", "efeef", 7)
    skipped = CormackJollySeber(times=[1, 2, 4, 5, 6]).fit(X["ch"].str.replace(".", ""))
    assert CormackJollySeber().fit(X).loglik_ == pytest.approx(skipped.loglik_)


def test_an_occasion_without_captures(X):
    X = X[X["ch"] != "001000"].assign(ch=lambda X: X["ch"].str[:2] + "0" + X["ch"].str[3:])
    model = CormackJollySeber("~ time", "~ time").fit(X)
    assert (statuses(model, "phi"), statuses(model, "p")) == ("eccec", "ebeec")


def test_a_time_before_any_release_is_not_estimated(X):
    model = CormackJollySeber("~ time").fit(X[X["ch"].str[0] == "0"])
    assert (statuses(model, "phi"), model.n_params_) == ("ceeee", 5)


@pytest.mark.parametrize("formula", ["~ a + b", "~ a + constant"])
def test_collinear_covariates_are_confounded_but_their_fit_is_not(X, formula):
    a = np.random.default_rng(0).normal(size=len(X))
    X = X.assign(a=a, b=2 * a + 1e6, constant=7.0)
    model, expected = CormackJollySeber(formula).fit(X), CormackJollySeber("~ a").fit(X)
    assert (model.n_params_, statuses(model, "phi")) == (3, "e")
    assert model.loglik_ == pytest.approx(expected.loglik_)
    assert model.coef_table_.loc["phi", "status"].iloc[-1] == "confounded"
    generic_point = model.predict_parameter("phi", {"a": [0], "b": [1e6 + 1], "constant": [8]})
    assert generic_point["status"].item() == "confounded"


@pytest.mark.parametrize("Model", [CormackJollySeber, JollySeber])
@pytest.mark.parametrize(
    "histories",
    [["1000", "0100", "0010", "0001"] * 10, ["11", "10", "10", "01"] * 10, ["0001"]],
    ids=["no recaptures", "two occasions", "one animal"],
)
def test_uninformative_data_give_no_plausible_estimate(Model, histories):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "No animal was seen again")
        model = Model().fit(histories)
    assert statuses(model, "phi") in "bc"
    assert statuses(model, "p") in "bc"
    if Model is JollySeber:
        assert statuses(model, "N_super") in "bc"


@pytest.mark.parametrize("likelihood", ["conditional", "full"])
@pytest.mark.mostly_slow
def test_everyone_always_seen(likelihood):
    model = JollySeber(likelihood=likelihood).fit(["1111"] * 20)
    assert [statuses(model, name) for name in ("phi", "p", "pent", "N_super")] == [
        "b",
        "b",
        "bbbb",
        "b",
    ]
    assert model.estimates_["N"]["estimate"].to_numpy() == pytest.approx(20)


def test_a_thousand_occasions_with_long_gaps():
    X = CormackJollySeber(0.998, 0.004).simulate(n=[150], n_occasions=1000, random_state=0)
    X.loc[0, "ch"] = "1" + "0" * 998 + "1"
    model = CormackJollySeber().fit(X)
    phi, p = (model.estimates_[name]["estimate"].item() for name in ("phi", "p"))
    assert model.converged_
    assert model.loglik_ == pytest.approx(cjs_logliks(seen_matrix(X), phi, p).sum())
    assert (phi, p) == pytest.approx((0.998, 0.004), abs=0.001)


@pytest.mark.parametrize("interval", [365, 0.02])
def test_the_unit_of_time_changes_only_the_unit_of_survival(X, interval):
    yearly, other = (CormackJollySeber(times=np.arange(6) * k).fit(X) for k in (1, interval))
    (phi,) = other.estimates_["phi"].to_dict("records")
    assert phi["status"] == "estimated"
    assert phi["estimate"] ** interval == pytest.approx(yearly.estimates_["phi"]["estimate"].item())


def test_too_few_iterations_warn(X):
    with pytest.warns(ConvergenceWarning, match="Raise max_iter"):
        model = CormackJollySeber("~ time", max_iter=2).fit(X)
    assert not model.converged_
    assert "did not converge" in model.summary()


def test_starts_are_reported_and_reproducible(X):
    first, second = (JollySeber("~ time", n_starts=6).fit(X) for _ in range(2))
    assert first.starts_agree_
    assert first.starts_["converged"].all()
    assert "6 of 6 reached this optimum" in first.summary()
    pd.testing.assert_frame_equal(first.starts_, second.starts_)


def two_wells(points, problems):
    x, y = points.T
    return (x**2 - 1) ** 2 + (y**2 - 4) ** 2 + y, np.array(
        [4 * x * (x**2 - 1), 4 * y * (y**2 - 4) + 1]
    ).T


def test_the_best_start_wins_and_a_saddle_is_left():
    objective = Objective(two_wells, np.zeros(2), 1.0, np.ones(2), 0.01)
    optimum = find_optimum(objective, np.array([[0.0, 2.0], [0.0, -2.0]]), 100)
    assert optimum.converged
    assert optimum.starts.values[0] > optimum.starts.values[1] + 3
    assert (abs(optimum.point[0]), optimum.point[1]) == pytest.approx((1, -2.0305), abs=1e-4)
