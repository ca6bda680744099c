"""The classical family: identities, probabilities written by hand, and bad input."""

import itertools

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, optimize, special
from sklearn.base import clone
from statsmodels.tools.numdiff import approx_fprime

import ecocapture as ec
from ecocapture.model_selection import ModelSet, bootstrap_gof, m_array
from tests.by_hand import seen_matrix
from tests.catalogue import fitted, roughened, simulated


def values(model, name):
    return model.estimates_[name]["estimate"].to_numpy()


def chance(model, ch):
    return np.exp(model.fit([ch]).score_samples([ch])[0])


@pytest.mark.parametrize("times", [None, [0, 1, 1.5, 3.5]], ids=["even", "uneven"])
def test_pradels_forms_give_one_likelihood(times):
    X = roughened(simulated("pradel"))
    first, *others = (
        ec.Pradel("~ sex * time", times=times, **{form: "~ sex * time"}).fit(X)
        for form in ("gamma", "growth", "f")
    )
    phi, gamma, growth, f = (values(first, name) for name in ("phi", "gamma", "growth", "f"))
    np.testing.assert_allclose(growth, phi / gamma)
    np.testing.assert_allclose(growth, phi + f)
    assert first.estimates_["gamma"]["time"].min() == (times or [1, 2])[1]
    for other in others:
        assert other.loglik_ == pytest.approx(first.loglik_, abs=1e-6)
        for name in ("gamma", "growth", "f", "N"):
            ours, theirs = (
                m.estimates_[name].drop(columns=["lower", "upper"]) for m in (first, other)
            )
            pd.testing.assert_frame_equal(ours, theirs, rtol=1e-4)
    free_entry = ec.JollySeber("~ sex * time", pent="~ sex * time", times=times).fit(X)
    assert free_entry.loglik_ == pytest.approx(first.loglik_, abs=1e-6)


def test_births_are_those_that_are_not_senior():
    model = ec.Pradel(gamma="~ time").fit(simulated("pradel"))
    N, B = values(model, "N"), values(model, "B")
    np.testing.assert_allclose(B[1:], N[1:] * (1 - values(model, "gamma")))
    np.testing.assert_allclose(N[1:] / N[:-1], values(model, "growth"))


def test_growth_stops_where_there_are_no_recruits():
    X = ec.JollySeber(phi=0.7, p=0.6, pent=0).simulate(n=600, n_occasions=5, random_state=1)
    X = X[X["ch"].str.match("1") | (X.index % 3 == 0)]  # too few newcomers even for that
    by_growth, by_f = ec.Pradel().fit(X), ec.Pradel(f="~ 1").fit(X)
    assert by_growth.loglik_ == pytest.approx(by_f.loglik_, abs=1e-4)
    assert by_f.estimates_["f"]["status"][0] == "boundary"
    assert by_growth.estimates_["f"]["status"][0] == "boundary"


def test_rates_per_day_are_those_per_year():
    X, days = simulated("pradel"), 365 * np.arange(4)
    for form in ("gamma", "growth", "f"):
        yearly, daily = (ec.Pradel(times=t, **{form: "~ 1"}).fit(X) for t in (None, days))
        assert values(daily, "growth") ** 365 == pytest.approx(values(yearly, "growth"), rel=1e-4)


def test_brownies_f_is_sebers_r_times_mortality():
    X, times = simulated("recoveries"), [0, 1, 3, 4, 4.5]
    seber, brownie = (
        ec.DeadRecovery(r="~ time", times=times),
        ec.DeadRecovery(f="~ time", times=times),
    )
    phi = values(seber.fit(X), "phi") ** np.diff(times)
    assert brownie.fit(X).loglik_ == pytest.approx(seber.loglik_, abs=1e-6)
    np.testing.assert_allclose(values(brownie, "f"), values(seber, "r") * (1 - phi), rtol=1e-5)
    for name in "rf":
        pd.testing.assert_frame_equal(brownie.estimates_[name], seber.estimates_[name], rtol=1e-3)


def test_reward_bands_and_age_classes():
    birds = pd.DataFrame({"band": ["plain", "reward"] * 2, "age": [0, 0, 1, 1], "freq": 6000})
    model = ec.DeadRecovery("~ I(Age > 0)", ec.Param("~ 1", fixed={"band == 'reward'": 0.9}))
    truth = {"phi": {"Intercept": -0.4, "I(Age > 0)": 1.2}, "r": {"Intercept": -1.0}}
    model.fit(model.simulate(birds, n_occasions=6, values=truth, random_state=0))
    assert (abs(model.coef_ - [-0.4, 1.2, -1.0]) < 3 * model.coef_table_["se"]).all()
    assert model.estimates_["r"]["status"].tolist() == ["estimated", "fixed"]


def test_recovery_matrix_is_the_multinomial():
    counts, released = np.array([[30, 15, 9], [0, 28, 20]]), np.array([300, 320])
    X = ec.from_recovery_matrix(counts, released)
    pd.testing.assert_frame_equal(X, ec.from_recovery_matrix([[30, 15, 9], [28, 20]], released))
    cells = np.triu(0.1 * 0.6 ** (np.arange(3) - np.arange(2)[:, None]))
    by_hand = special.xlogy(counts, cells).sum()
    by_hand += (released - counts.sum(axis=1)) @ np.log(1 - cells.sum(axis=1))
    model = ec.DeadRecovery(0.6, f=0.1, times=[1963, 1964, 1965]).fit(X)
    assert model.loglik_ == pytest.approx(by_hand)
    assert model.n_occasions_ == 3


def test_live_dead_by_hand_and_without_recoveries():
    phi, p, r, stays = 0.8, 0.6, 0.3, 0.7
    model, found = ec.LiveDead(phi, p, r, stays), (1 - phi) * r
    assert chance(model, "1011") == pytest.approx(phi * stays * p * found)
    assert chance(model, "1001") == pytest.approx(phi * (1 - stays * p) * found)
    assert chance(model, "1010") == pytest.approx(phi * stays * p * (1 - found))
    X = simulated("cjs")
    paired = X.assign(ch=X["ch"].map(lambda ch: "0".join(ch) + "0"))
    nested = ec.LiveDead(r=0, fidelity=1).fit(paired)
    assert nested.loglik_ == pytest.approx(ec.CormackJollySeber().fit(X).loglik_)


def test_known_fate_is_kaplan_meier():
    X = pd.DataFrame({"ch": ["101010", "101100", "110000", "100010", "001000", "100011", "..1011"]})
    model = ec.KnownFate("~ time").fit(X)
    at_risk, survived = np.array([5, 4, 4]), np.array([4, 3, 2])
    curve = np.cumprod(survived / at_risk)
    greenwood = curve * np.sqrt(np.cumsum(1 / survived - 1 / at_risk))
    np.testing.assert_allclose(values(model, "phi_cumulative"), curve, rtol=1e-6)
    np.testing.assert_allclose(model.estimates_["phi_cumulative"]["se"], greenwood, rtol=1e-4)
    assert model.effective_sample_size_ == at_risk.sum()
    assert "1 censored" in model.summary()
    assert model.simulate(random_state=0)["ch"].str.contains("1").all()
    assert "phi_cumulative" not in ec.KnownFate("~ Age").fit(X).estimates_


def test_robust_design_by_hand():
    (s1, s2), (leave2, leave3), away3 = (0.8, 0.7), (0.2, 0.3), 0.6
    p1, p2, p3 = 0.4, 0.5, 0.45
    model = ec.RobustDesign([s1, s2], [leave2, leave3], [away3], [p1, p2, p3], surveys=1)
    unseen_then_here = leave2 * (1 - away3) + (1 - leave2) * (1 - p2) * (1 - leave3)
    assert chance(model, "101") == pytest.approx(s1 * unseen_then_here * s2 * p3)
    never_again = s2 * (1 - leave3) * (1 - p3) + s2 * leave3 + 1 - s2
    assert chance(model, "110") == pytest.approx(s1 * (1 - leave2) * p2 * never_again)

    model.set_params(surveys=[1, 2, 3], c=0.9)
    first_season = p2 * 0.1 / (1 - (1 - p2) ** 2)
    expected = first_season * s2 * (1 - leave3) * (1 - p3) * p3 * 0.9
    assert chance(model, "010011") == pytest.approx(expected)


def test_markov_emigration_marks_what_is_confounded():
    truth = ec.RobustDesign(0.85, 0.3, 0.5, 0.5, surveys=3)
    X = truth.simulate(n=[4000, 1000, 1000, 1000, 1000], random_state=0)
    model = ec.RobustDesign("~ time", "~ time", "~ time", "~ time", surveys=3).fit(X)
    status = {name: table["status"].tolist() for name, table in model.estimates_.items()}

    def returns(rates):
        """All that the seasons reveal: the chance of being next in the study area at j after i."""
        phi, leave, stay = rates[:4], rates[4:8], np.append(np.nan, rates[8:])
        found = list(phi * (1 - leave))
        for i, j in itertools.combinations(range(4), 2):
            found.append(phi[i : j + 1].prod() * leave[i] * stay[i + 1 : j].prod() * (1 - stay[j]))
        return np.array(found)

    unseen = linalg.null_space(
        approx_fprime(np.linspace(0.3, 0.8, 11), returns, centered=True), 1e-8
    )
    assert model.n_params_ == 11 - unseen.shape[1] + 5 == 14
    assert np.linalg.norm(unseen, axis=1).min() > 1e-3
    assert {*status["phi"], *status["gamma_leave"], *status["gamma_away"]} == {"confounded"}
    assert status["p"] == status["N"] == ["estimated"] * 5
    model.set_params(gamma_leave=ec.Param(index=[0, 1, 2, 2]), gamma_away=ec.Param(index=[0, 1, 1]))
    assert "confounded" not in model.fit(X).summary()


def test_robust_recruits_are_those_that_did_not_survive_from_before():
    X = roughened(simulated("robust"))
    model = ec.RobustDesign(gamma_leave=0, surveys=[2, 2, 1]).fit(X)
    lost = np.bincount(X["ch"][X["freq"] < 0].str.rfind("1") // 2)
    N, (phi,) = values(model, "N"), values(model, "phi")
    np.testing.assert_allclose(values(model, "B"), N - np.append(0, phi * (N - lost)[:-1]))
    assert model.n_params_ == 2


def test_a_season_without_surveys_has_no_abundance():
    X = ec.RobustDesign(0.8, 0, p=0.5, surveys=2).simulate(n=[500] * 4, random_state=0)
    X = X.assign(ch=X["ch"].str[:2] + ".." + X["ch"].str[4:]).query("ch != '00..0000'")
    model = ec.RobustDesign(gamma_leave=0, p="~ season", surveys=2).fit(X)
    assert model.estimates_["N"]["status"].tolist() == [
        "estimated",
        "confounded",
        *["estimated"] * 2,
    ]


def test_huggins_with_a_covariate_by_hand():
    rng = np.random.default_rng(0)
    animals = pd.DataFrame({"mass": rng.normal(size=400)})
    truth = {"p": {"Intercept": -1, "mass": 0.7}}
    X = ec.ClosedPopulation("~ mass").simulate(animals, n_occasions=5, values=truth, random_state=0)
    times = seen_matrix(X).sum(axis=1)

    def parts(beta):
        p = special.expit(beta[0] + beta[1] * X["mass"].to_numpy())
        ever = 1 - (1 - p) ** 5
        return -np.log(p**times * (1 - p) ** (5 - times) / ever).sum(), (1 / ever).sum()

    best = optimize.minimize(lambda beta: parts(beta)[0], [0, 0])
    model = ec.ClosedPopulation("~ mass").fit(X)
    assert model.loglik_ == pytest.approx(-best.fun)
    assert values(model, "N") == pytest.approx(parts(best.x)[1], rel=1e-5)


def test_removal_estimate_and_a_mixture():
    removal = ec.ClosedPopulation(c=0).fit(pd.DataFrame({"ch": ["10", "01"], "freq": [60, 20]}))
    assert values(removal, "N") == pytest.approx(60**2 / (60 - 20))
    truth = ec.ClosedPopulation([0.15, 0.6], hidden=ec.Mixture(2, pi=[0.6, 0.4]))
    X = truth.simulate(n=3000, n_occasions=8, random_state=0)
    for likelihood in ("conditional", "full"):
        model = ec.ClosedPopulation("~ mixture", hidden=ec.Mixture(2), likelihood=likelihood)
        (N,) = model.fit(X).estimates_["N"].itertuples()
        assert N.lower < 3000 < N.upper
        np.testing.assert_allclose(np.sort(values(model, "p")), [0.15, 0.6], atol=0.02)
    assert ec.ClosedPopulation().fit(X).estimates_["N"]["upper"][0] < 2800


def test_closed_abundance_by_a_sex_that_is_not_always_recorded():
    model = ec.ClosedPopulation("~ sex", "~ 1", hidden=ec.MissingGroup(levels=["F", "M"]))
    truth = {"p": [0.3, 0.5], "c": 0.4, "sex_share": 0.25, "sex_recorded": 0.8}
    N = model.fit(model.simulate(n=4000, n_occasions=6, values=truth, random_state=0)).estimates_[
        "N"
    ]
    assert N["sex"].tolist() == ["F", "M"]
    assert (abs(N["estimate"] - [3000, 1000]) < 3 * N["se"]).all()


def test_a_model_set_of_recoveries_shares_its_groups():
    ranked = ModelSet(ec.DeadRecovery(), {"r": ["~ 1", "~ sex"]}).fit(simulated("recoveries"))
    assert ranked.average("f")["sex"].tolist() == ["F", "M"]


@pytest.mark.parametrize(
    ("model", "X", "message"),
    [
        (ec.DeadRecovery(), ["100", "110"], "odd number"),
        (ec.DeadRecovery(), ["1000", "0100"], r'row 1 \(ch "0100"\) is found dead before'),
        (ec.DeadRecovery(), ["1010"], "Use LiveDead"),
        (ec.DeadRecovery(r=0.2, f=0.1), ["1000"], "Both r and f"),
        (ec.DeadRecovery(times=[1, 2, 4]), ["100000"], "Add the time at which it ends"),
        (ec.DeadRecovery(r=0), ["1001"], r'ch "1001"\) has a history that is impossible'),
        (ec.LiveDead(), ["111000"], "1 in period 2, after its death"),
        (ec.LiveDead(), ["10.010"], "write 0 and fix p or r"),
        (ec.LiveDead(), ["1020"], 'unknown code "2"'),
        (ec.KnownFate(), ["1001"], "unknown fate in period 2"),
        (ec.KnownFate(), ["0000"], "no capture"),
        (ec.Pradel(gamma="~ 1", f="~ 1"), ["11"], "Give only one"),
        (ec.Pradel("~ Age"), ["11"], "not known before"),
        (ec.RobustDesign(), ["1101"], "two or more seasons"),
        (ec.RobustDesign("~ seen_last", surveys=2), ["1101"], "whole seasons"),
        (ec.RobustDesign(gamma_leave="gamma_away", surveys=2), ["110111"], "cannot be tied"),
        (ec.ClosedPopulation(hidden=ec.Stopover()), ["11"], "open populations"),
    ],
)
def test_bad_input(model, X, message):
    with pytest.raises(ValueError, match=message):
        model.fit(X)


def test_bad_recovery_matrices_and_m_arrays():
    with pytest.raises(ValueError, match="no more than the number released"):
        ec.from_recovery_matrix([[10, 5], [3]], [12, 10])
    with pytest.raises(ValueError, match="Row 2 of the recoveries has 2"):
        ec.from_recovery_matrix([[10, 5], [3, 1]], [20, 10])
    with pytest.raises(ValueError, match="use expected_counts"):
        m_array(estimator=fitted("live_dead"))


def covered(tables, truth):
    return np.mean(
        [(t["lower"] <= x) & (x <= t["upper"]) for t, x in zip(tables, truth, strict=True)], axis=0
    )


@pytest.mark.slow
def test_robust_intervals_cover_the_true_numbers():
    """The population is simulated here, animal by animal, so that its true size is known."""
    rng, entrants, found, true = np.random.default_rng(0), [400, 100, 150, 80], [], []
    for _ in range(400):
        entry = np.repeat(np.arange(4), entrants)
        alive, away, here = np.ones(len(entry), bool), np.zeros(len(entry), bool), []
        for t in range(4):
            alive &= (entry >= t) | (rng.random(len(entry)) < 0.8)
            away = (entry < t) & (rng.random(len(entry)) < 0.25)
            here.append(alive & ~away & (entry <= t))
        y = np.repeat(np.transpose(here), 3, axis=1) & (rng.random((len(entry), 12)) < 0.35)
        model = ec.RobustDesign(gamma_away="gamma_leave", p="~ season", surveys=3)
        found.append(model.fit(1 * y[y.any(axis=1)]).estimates_)
        true.append(np.sum(here, axis=1))
    N, B = (
        covered([f["N"] for f in found], true),
        covered([f["B"] for f in found], [entrants] * 400),
    )
    print(N, B)
    assert (abs(N - 0.95) < 0.035).all()
    assert (B > 0.915).all()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["pradel", "closed", "robust", "live_dead", "known_fate"])
def test_the_bootstrap_accepts_true_models_with_losses(name):
    model, source = clone(fitted(name)), fitted(name)
    if name != "known_fate":
        source = clone(model).fit(roughened(simulated(name)))
    else:
        X = simulated(name)
        source = clone(model).fit(
            X.assign(ch=X["ch"].mask((X.index % 5 == 0) & X["ch"].str.match("10"), "10000000"))
        )
    c_hats = [
        bootstrap_gof(
            model,
            source.simulate(random_state=k),
            n_replicates=40,
            statistic="deviance",
            random_state=k,
        ).c_hat
        for k in range(30)
    ]
    print(np.mean(c_hats))
    assert abs(np.mean(c_hats) - 1) < 3 * np.std(c_hats) / np.sqrt(30)
