import numpy as np
import pytest
from scipy import optimize, stats

from ecocapture import CormackJollySeber, JollySeber, Param
from tests.by_hand import cjs_logliks, js_logliks, seen_matrix
from tests.inference.test_status import NEVER_MISSED

CRITICAL = stats.chi2.ppf(0.95, 1)


@pytest.fixture(scope="module")
def X():
    return JollySeber(0.75, 0.4, 0.15).simulate(n=300, n_occasions=5, random_state=3)


def test_profile_ends_lie_where_a_refit_loses_the_critical_amount(X):
    model = CormackJollySeber("~ time").fit(X)
    table = model.profile_interval("phi", "time <= 2")
    assert table["time"].tolist() == [1, 2]
    for row in table.itertuples():
        for end in (row.lower, row.upper):
            refit = CormackJollySeber(Param("~ time", fixed={f"time == {row.time}": end})).fit(X)
            loss = 2 * (model.loglik_ - refit.loglik_)
            assert loss < CRITICAL if end == 1 else loss == pytest.approx(CRITICAL, abs=1e-3)


@pytest.mark.parametrize("link", ["logit", "sin", "identity"])
def test_profile_of_an_estimate_on_its_boundary(link):
    model = CormackJollySeber(p=Param(link=link)).fit(NEVER_MISSED)
    (row,) = model.profile_interval("p").to_dict("records")
    seen, freq = seen_matrix(NEVER_MISSED), NEVER_MISSED["freq"]
    best = optimize.minimize_scalar(
        lambda phi: -freq @ cjs_logliks(seen, phi, row["lower"]), bounds=(0.1, 0.9)
    )
    assert row["upper"] == 1
    assert 2 * (model.loglik_ + best.fun) == pytest.approx(CRITICAL, abs=1e-3)


def test_profile_of_a_coefficient_maps_to_that_of_its_parameter(X):
    model = CormackJollySeber().fit(X)
    ends = model.profile_interval("coef", "parameter == 'p'", level=0.9)[["lower", "upper"]]
    expected = model.profile_interval("p", level=0.9)[["lower", "upper"]]
    np.testing.assert_allclose(1 / (1 + np.exp(-ends.to_numpy())), expected, atol=1e-5)


def test_profile_of_the_superpopulation(X):
    model = JollySeber(pent="~ 1", likelihood="full").fit(X)
    (row,) = model.profile_interval("N_super").to_dict("records")
    seen, n = seen_matrix(X), len(X)

    def minus_loglik(x, size):
        logliks, caught = js_logliks(seen, x[0], x[1], np.array([1 - 4 * x[2], *[x[2]] * 4]))
        ways = stats.gamma.logpdf(1, size - n + 1) - stats.gamma.logpdf(1, size + 1)
        return -(ways + (logliks + np.log(caught)).sum() + (size - n) * np.log(1 - caught[0]))

    for end in (row["lower"], row["upper"]):
        best = optimize.minimize(minus_loglik, [0.7, 0.4, 0.15], (end,), "Nelder-Mead", tol=1e-8)
        assert 2 * (model.loglik_ + best.fun) == pytest.approx(CRITICAL, abs=1e-3)
    conditional = JollySeber(pent="~ 1").fit(X).profile_interval("N_super")
    assert conditional[["lower", "upper"]].to_numpy()[0] == pytest.approx(
        [row["lower"], row["upper"]], rel=0.02
    )


def test_abundance_intervals_follow_marks_formula(X):
    model = JollySeber(likelihood="full").fit(X)
    for name, floor in [("N_super", len(X)), ("N", 0)]:
        table = model.estimates_[name]
        above = table["estimate"] - floor
        factor = np.exp(1.959964 * np.sqrt(np.log(1 + (table["se"] / above) ** 2)))
        np.testing.assert_allclose(table["lower"], floor + above / factor)
        np.testing.assert_allclose(table["upper"], floor + above * factor)
