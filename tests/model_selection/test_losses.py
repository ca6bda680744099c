"""Checks of fit and simulations, where losses on capture fall unevenly."""

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone

from ecocapture import CormackJollySeber, JollySeber, MultistateCJS, Pradel, RhoCJS
from ecocapture.model_selection import bootstrap_gof, expected_counts, fletcher_c_hat, median_c_hat
from tests.catalogue import CASES, roughened, simulated
from tests.model_selection.test_bootstrap import observed_statistic


def study(risk, n=2000, n_occasions=5, seed=0):
    """Two states and two sexes. ``risk(recapture, state, t, male)`` is the chance of a loss."""
    rng = np.random.default_rng(seed)
    first, male = rng.integers(0, n_occasions - 1, n), rng.random(n) < 0.5
    state, y = rng.integers(1, 3, n), np.zeros((n, n_occasions), int)
    alive, lost = np.zeros((2, n), bool)
    for t in range(n_occasions):
        alive &= rng.random(n) < 0.8
        state = np.where(rng.random(n) < 0.3, 3 - state, state)
        caught = (alive & (rng.random(n) < 0.6)) | (first == t)
        y[:, t] = caught * state
        lost |= caught & (rng.random(n) < risk(first < t, state, t, male))
        alive = (alive | (first == t)) & ~lost
    ch = ["".join(row) for row in np.array(list("0AB"))[y]]
    return pd.DataFrame({"ch": ch, "freq": np.where(lost, -1, 1), "sex": np.where(male, "M", "F")})


def one_state(X):
    return X.assign(ch=X["ch"].str.replace("[AB]", "1", regex=True))


# Each pattern's risk, and the rows whose last capture bears that risk.
PATTERNS = {
    "recaptures": (lambda again, state, t, male: 0.3 * again, "ch.str.count('[AB]') > 1"),
    "first captures": (lambda again, state, t, male: 0.3 * ~again, "ch.str.count('[AB]') == 1"),
    "state": (lambda again, state, t, male: 0.3 * (state == 2), "ch.str.contains('B0*$')"),
    "occasion": (lambda again, state, t, male: 0.3 * (t == 2), "ch.str.contains('[AB]00$')"),
    "group": (lambda again, state, t, male: 0.3 * male, "sex == 'M'"),
}


@pytest.mark.parametrize("pattern", PATTERNS)
def test_a_true_model_is_accepted_and_simulated_with_the_same_losses(pattern):
    risk, at_risk = PATTERNS[pattern]
    X = study(risk)
    model = MultistateCJS(groups="sex").fit(X)
    found = bootstrap_gof(model, n_replicates=19, random_state=0)
    assert found.p_value > 0.05
    assert [found.c_hat, fletcher_c_hat(model)] == pytest.approx([1, 1], abs=0.25)
    lost = model.simulate(random_state=0).query("freq < 0")
    assert lost.eval(at_risk, engine="python").all()
    assert len(lost) == pytest.approx((X["freq"] < 0).sum(), rel=0.2)


@pytest.mark.parametrize("model", [JollySeber(), Pradel(growth="~ time")], ids=["js", "pradel"])
def test_an_open_population_is_accepted_with_losses_on_recapture_only(model):
    truth = JollySeber(phi=0.8, p=0.5, pent=[0.4, 0.15, 0.15, 0.15, 0.15])
    X = truth.simulate(n=5000, n_occasions=5, random_state=0)
    y = np.array([list(ch) for ch in X["ch"]], int)
    removed = (y == 1) & (y.cumsum(axis=1) > 1) & (np.random.default_rng(0).random(y.shape) < 0.3)
    y[removed.cumsum(axis=1) > removed] = 0
    X = X.assign(ch=["".join(row) for row in y.astype(str)], freq=1 - 2 * removed.any(axis=1))
    assert bootstrap_gof(model, X, n_replicates=39, random_state=0).p_value > 0.05


def test_rows_and_losses_outside_the_likelihood_change_no_check():
    X = one_state(study(lambda *_: 0.1))
    released = X[(X["freq"] > 0) | (X["ch"].str.count("1") > 1)]
    released = released.assign(freq=released["freq"].mask(released["ch"].str.endswith("1"), 1))
    padded = pd.concat([X, pd.DataFrame({"ch": "00001", "freq": [300, -40], "sex": "F"})])

    def checks(data):
        model = CormackJollySeber().fit(data.sort_values("ch"))
        gof = bootstrap_gof(model, n_replicates=50, random_state=0)
        median = median_c_hat(model, n_replicates=100, random_state=0)
        return model.deviance_, fletcher_c_hat(model), gof.c_hat, gof.p_value, median.c_hat

    assert checks(padded) == pytest.approx(checks(released), rel=1e-4)


def test_expected_counts_use_the_rate_of_each_kind_of_capture():
    X = pd.DataFrame({"ch": ["110", "110", "100", "010", "010"], "freq": [30, -10, 60, 45, -5]})
    table = expected_counts(CormackJollySeber(phi=0.8, p=0.5), X).set_index(["ch", "lost"])
    assert table["expected"]["110", True] == pytest.approx(100 * 0.4 * 10 / 40)
    assert table["expected"]["010", True] == pytest.approx(5)
    assert table["expected"]["010", False] == pytest.approx(45 * 0.6)


def test_the_deviance_of_a_saturated_model_is_0_whatever_the_losses():
    counts = {"111": 12, "110": 18, "101": 6, "100": 64}
    X = pd.DataFrame({"ch": [*counts, "110", "100", "111"], "freq": [*counts.values(), -9, -7, -3]})
    assert CormackJollySeber("~ time", "~ time").fit(X).deviance_ == pytest.approx(0, abs=1e-6)


def test_what_is_written_after_a_loss_does_not_change_the_deviance():
    X = one_state(study(lambda again, *_: 0.3 * again))
    dotted = X["ch"].str.rstrip("0").str.ljust(5, ".")
    mixed = X.assign(ch=X["ch"].mask((X["freq"] < 0) & (X.index % 2 == 0), dotted))
    deviances = [CormackJollySeber().fit(data).deviance_ for data in (X, mixed)]
    assert deviances[1] == pytest.approx(deviances[0])


@pytest.mark.parametrize("name", ["cjs", "js", "sex_uncertain", "pairs", "pradel", "robust"])
def test_the_deviance_is_that_of_the_expected_counts(name):
    X = roughened(simulated(name))
    model = clone(CASES[name].estimator).fit(X)
    if model.fit_.structure.has_individual_covariates:
        model = type(model)().fit(X)
    assert model.deviance_ > 0
    assert observed_statistic(model.fit_, "deviance") == pytest.approx(model.deviance_)


def test_the_table_of_loss_rates_pools_first_captures_and_recaptures():
    X = one_state(study(lambda again, *_: 0.3 * again))
    caught = X["ch"].str[2] == "1"
    lost = caught & X["ch"].str.endswith("00") & (X["freq"] < 0)
    rates = JollySeber().fit(X).estimates_["loss_rate"]
    assert rates["estimate"].iloc[2] == pytest.approx(lost.sum() / caught.sum())


def test_pairs_lost_at_first_capture_do_not_set_the_rate_for_singles():
    truth = {"phi": 0.8, "p": 0.5, "rho": 0.3}
    model = RhoCJS()
    animals = pd.DataFrame({"paired": [0, 1], "freq": 2000})
    X = model.simulate(animals, n_occasions=4, values=truth, random_state=0)
    lost = (X["paired"] == 1) & (np.random.default_rng(0).random(len(X)) < 0.4)
    cut = X["ch"].str.extract("^(0*.)")[0].str.ljust(4, "0")
    model.fit(X.assign(ch=X["ch"].mask(lost, cut), freq=np.where(lost, -1, 1)))
    assert fletcher_c_hat(model) == pytest.approx(1, abs=0.3)
    assert model.simulate(random_state=0).query("freq < 0")["paired"].all()
