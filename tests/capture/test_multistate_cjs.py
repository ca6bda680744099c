import numpy as np
import pandas as pd
import pytest

from ecocapture import CormackJollySeber, MultistateCJS, Param
from tests.catalogue import CASES, fitted, roughened, simulated


def test_one_state_is_cormack_jolly_seber():
    X = roughened(simulated("cjs"))
    multi, plain = (M("~ time", "~ sex + time").fit(X) for M in (MultistateCJS, CormackJollySeber))
    for criterion in ("loglik_", "n_params_", "aicc_", "deviance_"):
        assert getattr(multi, criterion) == pytest.approx(getattr(plain, criterion))
    assert multi.estimates_["psi"].iloc[0].tolist() == [1, 1, 1, 0, 1, 1, "fixed"]
    assert multi.estimates_["phi"]["status"].equals(plain.estimates_["phi"]["status"])


def test_a_gap_sums_over_the_state_missed():
    phi, p, psi = np.array([0.8, 0.6]), np.array([0.5, 0.3]), np.array([[0.7, 0.3], [0.4, 0.6]])
    model = MultistateCJS(phi, p, psi).fit(["A0B"])
    assert np.exp(model.loglik_) == pytest.approx(
        phi[0] * p[1] * (psi[0] * (1 - p) * phi * psi[:, 1]).sum()
    )


def test_letters_digits_and_arrays_agree():
    X = simulated("states")
    digits = X["ch"].str.translate(str.maketrans("ABC", "123"))
    matrix = np.array([list(map(int, ch)) for ch in digits])
    fits = [MultistateCJS().fit(table) for table in (X, digits, matrix)]
    assert [fit.loglik_ for fit in fits] == pytest.approx([fits[0].loglik_] * 3)
    assert fits[1].estimates_["phi"]["state"].tolist() == [1, 2, 3]
    assert [len(fits[0].estimates_[name]) for name in ("phi", "p", "psi")] == [3, 3, 9]
    assert fits[0].estimates_["psi"]["status"].tolist().count("boundary") == 1


def test_an_impossible_move_is_a_move_fixed_at_zero():
    X = simulated("states")
    ruled_out = MultistateCJS(impossible=[("C", "A")]).fit(X)
    fixed = MultistateCJS(psi=Param(fixed={"state == 'C' and tostate == 'A'": 0})).fit(X)
    indexed = MultistateCJS(
        psi=Param(index=[[None, 0, 1], [2, None, 3], [None, 4, None]]), impossible=["CA"]
    ).fit(X)
    for model in (fixed, indexed):
        assert (model.loglik_, model.n_params_) == pytest.approx((ruled_out.loglik_, 11))
    with pytest.raises(ValueError, match=r'row 1 \(ch "0CA0"\).*impossible after "C".*impossible='):
        ruled_out.fit(["C0A0", "0CA0", "BB00"])


@pytest.mark.parametrize("name", ["memory", "unobservable"])
def test_true_moves_are_recovered(name):
    table = fitted(name).estimates_["psi"]
    assert (
        np.abs(table["estimate"] - np.ravel(CASES[name].values["psi"])) < 3.3 * table["se"]
    ).all()


def test_memory_without_an_effect_is_the_first_order_model():
    X = simulated("memory")
    nested, plain = (
        MultistateCJS(psi="~ 0 + state:tostate", memory=True).fit(X),
        MultistateCJS().fit(X),
    )
    assert (nested.loglik_, nested.n_params_) == pytest.approx((plain.loglik_, plain.n_params_))
    np.testing.assert_allclose(nested.predict_proba(X[:20]), plain.predict_proba(X[:20]), atol=1e-7)
    assert fitted("memory").loglik_ > plain.loglik_ + 20


@pytest.mark.filterwarnings("ignore:Only 1 of")
def test_more_starts_escape_a_local_optimum():
    rng = np.random.default_rng(6)
    truth = MultistateCJS(
        rng.uniform(0.6, 1), rng.uniform(0.1, 0.7, 2), rng.dirichlet([1, 1], 2), states="AB"
    )
    X = truth.simulate(n=100, n_occasions=6, random_state=6)
    once, auto = (
        MultistateCJS(psi="~ 0 + state:tostate:time", n_starts=n).fit(X) for n in (1, "auto")
    )
    assert auto.loglik_ > once.loglik_ + 1
    assert (len(auto.starts_), auto.starts_agree_) == (32, False)
    assert len(fitted("states").starts_) == 1


def test_moves_can_be_predicted_for_new_animals():
    table = fitted("states").predict_parameter("psi", pd.DataFrame({"mass": [10.0, 30.0]}))
    np.testing.assert_allclose(table.groupby(["mass", "state"])["estimate"].sum(), [1] * 6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"states": "A"}, 'unknown code "B"'),
        ({"unobservable": "B"}, 'unknown code "B"'),
        ({"states": "AB", "unobservable": "B"}, "no label twice"),
        ({"impossible": [("A", "Z")]}, "List pairs of states"),
        ({"impossible": ["AA", "AB"]}, 'every move from "A"'),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ValueError, match=message):
        MultistateCJS(**options).fit(["A0B", "BA0"])
