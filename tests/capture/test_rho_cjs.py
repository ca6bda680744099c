import numpy as np
import pandas as pd
import pytest
from scipy import optimize

from ecocapture import CormackJollySeber, Param, RhoCJS
from tests.catalogue import COUPLES, fitted, simulated


def pairs(*histories, freq=1):
    return pd.DataFrame({"ch": histories, "paired": 1, "freq": freq})


def cells(f, m, rho):
    both = f * m + rho * np.sqrt(f * (1 - f) * m * (1 - m))
    return 1 - f - m + both, f - both, m - both, both


def test_equation_4_10():
    phi_f, phi_m, p_f, p_m = [0.8, 0.7], [0.6, 0.9], [0.5, 0.6, 0.7], [0.4, 0.8, 0.55]
    model = RhoCJS([phi_f, phi_m], [p_f, p_m], rho=0.25).fit(pairs("301"))
    one, two, three = (cells(f, m, 0.25) for f, m in zip(p_f, p_m, strict=True))
    male_lives = phi_m[0] * two[0] * phi_f[1] * (phi_m[1] * three[1] + (1 - phi_m[1]) * p_f[2])
    male_dies = (1 - phi_m[0]) * (1 - p_f[1]) * phi_f[1] * p_f[2]
    expected = one[3] / (1 - one[0]) * phi_f[0] * (male_lives + male_dies)
    assert np.exp(model.loglik_) == pytest.approx(expected)


def test_widowers_leave_but_bachelors_stay():
    X = pairs("32", "30", "22").assign(paired=[1, 1, 0])
    model = RhoCJS([0.8, 0.6], 0.5, 0, widowed_males_leave=True).fit(X)
    unseen = 0.8 * 0.6 * 0.25 + 0.8 * 0.4 * 0.5 + 0.2
    np.testing.assert_allclose(
        np.exp(model.score_samples(X)), [0.8 * 0.6 * 0.25 / 3, unseen / 3, 0.3]
    )


def test_correlated_survival():
    X = pairs("30", "31", "32", "33")
    model = RhoCJS([0.8, 0.6], 1, 0, rho_survival=0.4).fit(X)
    np.testing.assert_allclose(np.exp(model.score_samples(X)), cells(0.8, 0.6, 0.4))
    for name, truth in [("rho", 0.3), ("rho_survival", 0.2)]:
        (row,) = fitted("pairs").estimates_[name].itertuples()
        assert abs(row.estimate - truth) < 3 * row.se


def test_singles_alone_are_cormack_jolly_seber():
    X = simulated("pairs").query("paired == 0")
    model = RhoCJS("~ sex + time", "~ sex", rho=0).fit(X)
    sex = np.where(X["ch"].str.contains("1"), "F", "M")
    single = CormackJollySeber("~ sex + time", "~ sex").fit(
        X.assign(ch=X["ch"].str.replace("2", "1"), sex=sex)
    )
    for criterion in ("loglik_", "n_params_", "aicc_", "deviance_"):
        assert getattr(model, criterion) == pytest.approx(getattr(single, criterion))
    for name in ("phi", "p"):
        pd.testing.assert_frame_equal(model.estimates_[name], single.estimates_[name])
    assert RhoCJS().fit(X).estimates_["rho"]["status"].item() == "confounded"


def test_free_cells_contain_the_correlation_model():
    X = simulated("pairs")
    tied, free = RhoCJS(p="~ sex").fit(X), RhoCJS(p="~ sex", p_pair="~ event").fit(X)
    assert free.n_params_ == tied.n_params_ + 2
    assert free.loglik_ > tied.loglik_
    p, rho = tied.estimates_["p"]["estimate"], tied.estimates_["rho"]["estimate"].item()
    same = RhoCJS(tied.estimates_["phi"]["estimate"].item(), p, p_pair=cells(*p, rho)).fit(X)
    assert same.loglik_ == pytest.approx(tied.loglik_)
    with pytest.raises(ValueError, match="takes the place of rho"):
        RhoCJS(rho=0.2, p_pair="~ event").fit(X)


@pytest.mark.parametrize(("joint", "empty"), [([0.3, 0, 0.3, 0.4], 1), ([0.2, 0.4, 0.4, 0], 3)])
@pytest.mark.slow
def test_rho_at_its_limit(joint, empty):
    X = RhoCJS(1, 0.5, p_pair=joint).simulate(n=400, n_occasions=4, random_state=0)
    model = RhoCJS(1, "~ sex").fit(X)
    (rho,), p = model.estimates_["rho"].itertuples(), model.estimates_["p"]
    assert (model.converged_, model.n_params_, rho.status) == (True, 3, "boundary")
    assert model.coef_table_.loc["rho", "status"].item() == "boundary"
    assert cells(*p["estimate"], rho.estimate)[empty] == pytest.approx(0, abs=1e-8)
    assert set(p["status"]) == {"estimated"}

    def on_the_limit(margins):
        f, m = margins
        both = f if empty == 1 else 0
        outcomes = np.clip([1 - f - m + both, f - both, m - both, both], 0, 1)
        return -RhoCJS(1, 0.5, p_pair=outcomes).fit(X).loglik_

    start = p["estimate"] * 0.99
    best = optimize.minimize(on_the_limit, start, method="Nelder-Mead", options={"xatol": 1e-4})
    assert model.loglik_ == pytest.approx(-best.fun, abs=1e-4)
    (profile,) = model.profile_interval("rho").itertuples()
    assert -1 < profile.lower < rho.estimate < profile.upper < 1


@pytest.mark.slow
def test_the_tightest_occasion_limits_a_constant_rho():
    X = RhoCJS(0.9, 0.5, p_pair=[0.5, 0, 0, 0.5]).simulate(
        COUPLES[:1], n_occasions=4, random_state=0
    )
    model = RhoCJS(p=Param("~ sex * time", fixed={"time == 3 and sex == 'M'": 0.7})).fit(X)
    f, m = model.estimates_["p"]["estimate"].to_numpy().reshape(2, 4)
    assert model.estimates_["rho"]["status"].item() == "boundary"
    assert np.min(cells(f, m, model.estimates_["rho"]["estimate"].item())) == pytest.approx(
        0, abs=1e-8
    )


@pytest.mark.parametrize(
    ("X", "message"),
    [
        (pairs("103", "110", "300").assign(paired=0), r'row 0 \(ch "103"\) is a single.*too: 2'),
        (pairs("102").assign(paired=False), "seen as both a female and a male"),
        (pairs("102").assign(paired="yes"), 'row 0 .* paired "yes"'),
        (pairs("102").drop(columns="paired"), 'no column "paired"'),
    ],
)
def test_refusals(X, message):
    with pytest.raises(ValueError, match=message):
        RhoCJS().fit(X)
