import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

from ecocapture import CormackJollySeber, JollySeber
from ecocapture.model_selection import Contrast, PowerAnalysis, power_analysis
from tests.catalogue import CASES, fitted

QUIET = {"random_state": 0, "progress": False}


@pytest.mark.slow
def test_power_of_a_binomial_is_exact():
    """With certain capture on two occasions, the number surviving is binomial."""
    designs = {"n": [60], "n_occasions": [2], "phi": [0.5, 0.65]}
    contrast = Contrast("phi", null=0.5)
    table = power_analysis(CormackJollySeber(p=1.0), {}, designs, contrast, **QUIET).table
    k = np.arange(1, 60)
    rejects = np.abs(special.logit(k / 60)) > 1.959964 * np.sqrt(1 / k + 1 / (60 - k))
    exact = [stats.binom.pmf(k, 60, phi) @ rejects for phi in (0.5, 0.65)]
    assert (abs(table["power"] - exact) < 3 * table["power_se"]).all()
    assert (abs(table["bias"]) < 3 * table["bias_se"]).all()
    np.testing.assert_allclose(table["truth"], [0.5, 0.65])
    np.testing.assert_allclose(table["coverage"], 0.95, atol=0.035)


def test_truth_of_differences_coefficients_and_abundance():
    animals = pd.DataFrame({"sex": ["F", "M"], "freq": [300, 500]})
    values = {"phi": {"Intercept": 0, "sex[T.M]": 1}, "p": 0.5, "pent": [0.4, 0.2, 0.2, 0.2]}
    contrasts = [
        Contrast("phi", "sex == 'M'", minus="sex == 'F'"),
        Contrast("coef", "term == 'sex[T.M]'"),
        Contrast("N", "time == 2 and sex == 'F'"),
        "N_super_total",
        Contrast("p", "time == 2"),
    ]
    model, designs = (
        JollySeber("~ sex", "~ time", "~ 1", likelihood="full"),
        {"X": [animals], "n_occasions": [4]},
    )
    table = power_analysis(model, values, designs, contrasts, n_replicates=4, **QUIET).table
    np.testing.assert_allclose(table["truth"], [special.expit(1) - 0.5, 1, 120, 800, 0.5])
    assert table["n"].tolist() == [800] * 5


@pytest.mark.parametrize("name", CASES)
@pytest.mark.mostly_slow
def test_any_estimator(name):
    case = CASES[name]
    terms = fitted(name).coef_table_.query("status == 'estimated'").index
    contrast = Contrast("coef", f"parameter == {terms[0][0]!r} and term == {terms[0][1]!r}")
    designs = {"X": [case.animals], "n_occasions": [case.n_occasions]}
    found = power_analysis(case.estimator, case.values, designs, contrast, n_replicates=3, **QUIET)
    assert found.table["n_failed"][0] == 0
    assert found.table["se"][0] > 0


def test_least_effort():
    n = np.array([50, 100, 200, 50, 100, 200])
    k = np.repeat([2, 4], 3)
    power = special.ndtr(np.sqrt(n * np.where(k == 2, 0.01, 0.05)) - 1.96)
    table = pd.DataFrame({"n": n, "k": k, "contrast": "c", "power": power, "power_se": 0.01})
    found = PowerAnalysis(table, ["n", "k"], 1000)
    least = found.least_effort(0.8)
    np.testing.assert_allclose(least["n"], [np.nan, 200])
    assert least["interpolated"][1] == pytest.approx((1.96 + special.ndtri(0.8)) ** 2 / 0.05)
    assert found.least_effort(0.8, "n * k")["effort"].tolist() == [800]


@pytest.mark.parametrize(
    ("contrast", "message"),
    [("phi", "Choose among"), (Contrast("phi", "time == 3"), "confounded"), ("psi", "not one of")],
)
def test_contrasts_that_cannot_be_tested(contrast, message):
    model, designs = CormackJollySeber("~ time", "~ time"), {"n": [100], "n_occasions": [4]}
    with pytest.raises(ValueError, match=message):
        power_analysis(model, {"phi": 0.7, "p": 0.5}, designs, contrast, **QUIET)
