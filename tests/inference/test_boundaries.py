"""A value is on a boundary only if every optimum has it there, and confounded only if they vary."""

import re

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone

import ecocapture as ec
from ecocapture import CormackJollySeber, JollySeber, Occupancy, Param
from ecocapture.inference.constraints import solve
from ecocapture.inference.starts import scatter
from tests.by_hand import statuses

EMPTY_HABITAT = pd.DataFrame(
    {"ch": ["0000", "1011", "0110", "1000", "0000"], "freq": [40, 20, 10, 8, 25], "h": [*"aaaab"]}
)


@pytest.mark.parametrize("formula", ["~ age * time", "~ age:time", "~ 0 + cohort:time"])
def test_every_spelling_of_cohort_by_time_is_estimated(formula):
    X = CormackJollySeber(0.7, 0.6).simulate(n=5000, n_occasions=6, random_state=0)
    expected, model = (CormackJollySeber(f).fit(X) for f in ("~ cohort * time", formula))
    assert (statuses(model, "phi"), model.n_params_) == ("e" * 15, 16)
    found, wanted = (m.estimates_["phi"].sort_values("estimate") for m in (model, expected))
    np.testing.assert_allclose(found[["estimate", "se"]], wanted[["estimate", "se"]], rtol=1e-4)


@pytest.mark.parametrize("link", ["logit", "probit", "cloglog", "sin"])
@pytest.mark.parametrize("scale", [1, 1000])
def test_occupancy_and_detection_that_may_both_be_zero(link, scale):
    X = EMPTY_HABITAT.assign(freq=EMPTY_HABITAT["freq"] * scale)
    model = Occupancy(Param("~ h", link=link), Param("~ h", link=link)).fit(X)
    found = [statuses(model, name) for name in ("psi", "p", "occupancy", "occupancy_total")]
    assert found == ["ec", "ec", "ec", "c"]
    assert model.coef_table_["status"].tolist() == ["estimated", "confounded"] * 2
    assert model.predict_parameter("psi", {"h": ["b"]})["status"].item() == "confounded"
    alone = Occupancy(Param(link=link), Param(link=link)).fit(X[:4])
    assert model.estimates_["psi"]["se"][0] == pytest.approx(alone.estimates_["psi"]["se"][0], 1e-3)


def test_a_shared_detection_makes_an_empty_habitat_a_boundary():
    model = Occupancy("~ h").fit(EMPTY_HABITAT)
    assert (statuses(model, "psi"), statuses(model, "occupancy_total")) == ("eb", "e")
    assert model.coef_table_["status"].tolist() == ["estimated", "boundary", "estimated"]


def test_an_empty_last_season_is_no_proof_of_extinction():
    truth = {"psi": 0.6, "p": 0.6, "gamma": 0.3, "epsilon": 0.3}
    X = Occupancy(surveys=[3, 3]).simulate(n=200, values=truth, random_state=0)
    X["ch"] += "000"
    model = Occupancy(p="~ time", gamma="~ time", epsilon="~ time", surveys=3).fit(X)
    found = [statuses(model, name) for name in ("p", "gamma", "epsilon", "occupancy")]
    assert found == ["eec", "ec", "ec", "eec"]
    known_p = Occupancy(gamma="~ time", epsilon="~ time", surveys=3).fit(X)
    assert [statuses(known_p, name) for name in ("epsilon", "occupancy")] == ["eb", "eeb"]


def test_colonisation_is_unknown_where_no_site_is_ever_empty():
    model = Occupancy(surveys=2).fit(["111011", "101101", "011110", "110111"] * 10)
    assert [statuses(model, name) for name in ("psi", "epsilon", "gamma")] == ["b", "b", "c"]
    assert model.coef_table_.loc["gamma", "status"].item() == "confounded"


@pytest.mark.parametrize(("last", "status"), [("1", "b"), ("0", "c")])
def test_a_last_product_of_one_is_a_boundary_and_one_of_zero_is_not(last, status):
    X = [start + last for start in ["111", "101", "011"] * 10] + ["1000", "1100"] * 10
    model = CormackJollySeber("~ time", "~ time").fit(X)
    assert (statuses(model, "phi")[-1], statuses(model, "p")[-1]) == (status, status)


@pytest.mark.parametrize("interval", [1, 365, 1 / 50])
def test_statuses_do_not_depend_on_the_unit_of_time(interval):
    X = CormackJollySeber(0.8, 0.6).simulate(n=1500, n_occasions=6, random_state=0)
    X = X[X["ch"] != "001000"].assign(ch=lambda X: X["ch"].str[:2] + "0" + X["ch"].str[3:])
    model = CormackJollySeber("~ time", "~ time", times=np.arange(6) * interval).fit(X)
    assert (statuses(model, "phi"), statuses(model, "p")) == ("eccec", "ebeec")


def test_an_optimum_just_inside_a_limit_keeps_its_variance():
    """With three occasions, phi and p are ratios of counts, and have a known variance."""
    m12, m13, lost, m23, gone = counts = np.array([5, 2, 3, 1.002, 1.5])

    def phi(m12, m13, lost, m23, gone):
        return (m12 + m13 * (m23 + gone) / m23) / (m12 + m13 + lost)

    X = pd.DataFrame({"ch": ["110", "101", "100", "011", "010"], "freq": counts})
    X["freq"] *= [-1, 1, 1, 1, 1]
    model = CormackJollySeber("~ time", "~ time").fit(X)
    slopes = np.array([(phi(*(counts + 1e-6 * e)) - phi(*counts)) / 1e-6 for e in np.eye(5)])
    row = model.estimates_["phi"].iloc[0]
    assert 0.999 < phi(m12, m13, lost, m23, gone) < 1
    assert (row["estimate"], row["status"]) == (pytest.approx(phi(*counts), 1e-4), "estimated")
    assert row["se"] == pytest.approx(np.sqrt(slopes**2 @ counts), rel=0.05)


SPARSE = {
    "cjs": (CormackJollySeber("~ g * time", "~ g"), {"phi": 0.6, "p": 0.6}, 60, 5),
    "popan": (JollySeber("~ time", "~ time"), {"phi": 0.7, "p": 0.5, "pent": 0.15}, 60, 5),
    "sites": (Occupancy("~ g", "~ g"), {"psi": 0.3, "p": 0.3}, 30, 3),
    "seasons": (
        Occupancy("~ 1", "~ time", "~ time", "~ time", surveys=2),
        {"psi": 0.3, "p": 0.4, "gamma": 0.1, "epsilon": 0.6},
        20,
        6,
    ),
    "recoveries": (ec.DeadRecovery("~ time", "~ time"), {"phi": 0.6, "r": 0.3}, 100, 4),
    "moves": (
        ec.MultistateCJS(states="AB", psi="~ 0 + state:tostate:time"),
        {"phi": 0.8, "p": 0.6, "psi": [[0.9, 0.1], [0.2, 0.8]]},
        40,
        4,
    ),
}


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("name", SPARSE)
@pytest.mark.parametrize(
    "seed", [0, *(pytest.param(k, marks=pytest.mark.slow) for k in range(1, 14))]
)
def test_statuses_agree_with_the_optima_of_many_starts(name, seed):
    estimator, truth, n, n_occasions = SPARSE[name]
    design = pd.DataFrame({"g": ["a", "b"], "freq": [n, n // 6]})
    X = estimator.simulate(design, n_occasions=n_occasions, values=truth, random_state=seed)
    model = clone(estimator).fit(X)
    fit, objective = model.fit_, model.fit_.objective()
    ends = solve(objective, scatter(objective, 24, 4, np.random.default_rng(0)), 300, False).minima
    assert np.nanmin(ends.values) > fit.optimum.value - 1e-3
    optima = np.vstack([fit.point, ends.points[ends.values < fit.optimum.value + 1e-5]])
    for parameter in truth:
        with np.errstate(all="ignore"):
            spread = np.ptp(fit.estimands.quantity(parameter, fit.extended(optima)).values, axis=0)
        confounded = (model.estimates_[parameter]["status"] == "confounded").to_numpy()
        assert (spread[~confounded] < 0.01).all()
        assert len(optima) < 10 or fit.warnings or (spread[confounded] > 1e-4).all()


@pytest.mark.parametrize(
    "model",
    [
        JollySeber(p="~ time"),
        JollySeber("~ time", Param("~ time", link="cloglog"), likelihood="full"),
        JollySeber(
            "~ g * time", "~ g * time", "~ g * time", times=[1990, 1991, 1993, 1993.5, 1995]
        ),
        CormackJollySeber("~ time", "~ time"),
        ec.Pradel("~ time", "~ time", f="~ time"),
    ],
    ids=["p", "popan", "groups", "cjs", "pradel"],
)
def test_the_summary_gives_the_usual_constraints_as_code(model):
    design = pd.DataFrame({"g": ["a", "b"], "freq": 4000})
    X = JollySeber(0.75, 0.5, 0.15).simulate(design, n_occasions=5, random_state=0)
    model = clone(model).fit(X)
    cures = re.findall(r"^    p=(Param.*)$", model.summary(), re.MULTILINE)
    assert len(cures) == 2
    for code in cures:
        cured = clone(model).set_params(p=eval(code)).fit(X)
        assert cured.n_params_ == model.n_params_
        # The ridge of a full likelihood is not quite level.
        if getattr(model, "likelihood", "") != "full":
            assert cured.loglik_ == pytest.approx(model.loglik_)
        assert "confounded" not in cured.summary()
        assert code.replace("'", "&#x27;") in model.summary().html


def test_other_confounding_gets_no_such_advice():
    model = Occupancy("~ h", "~ h + time").fit(EMPTY_HABITAT)
    assert "confounded" in model.summary()
    assert "Param(" not in model.summary()


def test_a_free_value_is_not_dragged_to_its_limit_by_others():
    """With additive effects, the last values of the oldest animals are known only as products."""
    x = np.random.default_rng(0).normal(size=200)
    animals = pd.DataFrame({"x": x, "g": np.resize(list("ab"), 200)})
    X = CormackJollySeber(0.7, 0.4).simulate(animals, n_occasions=10, random_state=0)
    model = CormackJollySeber("~ age + time", "~ age + time + g", n_starts=1).fit(X)
    fit = model.fit_
    optima = np.vstack([fit.point, fit.optimum.alternatives])
    values = fit.objective().function(optima, np.zeros(len(optima), int))[0]
    np.testing.assert_allclose(values, -model.loglik_, atol=1e-6, rtol=0)
    phi = fit.estimands.quantity("phi", fit.extended(optima)).values
    freed = (np.minimum(phi[0], 1 - phi[0]) < 1e-3) & (np.ptp(phi, axis=0) > 0.01)
    assert set(model.estimates_["phi"]["status"][freed]) == {"confounded"}
