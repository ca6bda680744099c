"""Fletcher's statistic in the bootstrap, and the warning for the classical ones."""

import numpy as np
import pandas as pd
import pytest

from ecocapture import CormackJollySeber, KnownFate, Occupancy
from ecocapture.model_selection import (
    bootstrap_gof,
    expected_counts,
    fletcher_c_hat,
    median_c_hat,
)
from ecocapture.model_selection.goodness_of_fit.bootstrap import FletcherGOF
from ecocapture.plotting import plot_bootstrap
from tests.catalogue import CASES, fitted

CLASSICAL = ["pearson", "deviance", "freeman_tukey"]


def dippers(seed=0):
    releases = [22, 49, 52, 45, 41, 46, 39]
    return CormackJollySeber(phi=0.56, p=0.9).simulate(n=releases, n_occasions=7, random_state=seed)


def test_the_default_is_pearson_over_the_summed_ratios():
    model = CormackJollySeber().fit(dippers())
    table = expected_counts(model)
    ratios = (table["observed"] / table["expected"]).sum() - table["stratum"].nunique()
    found = bootstrap_gof(model, n_replicates=2, random_state=0)
    assert found.statistic == "fletcher"
    assert found.observed == pytest.approx((table["residual"] ** 2).sum() / ratios)


@pytest.mark.parametrize("c", [1, 3])
def test_c_hat_is_steady_on_sparse_counts(c):
    found = [
        bootstrap_gof(
            CormackJollySeber(), dippers(seed).assign(freq=c), n_replicates=50, random_state=0
        )
        for seed in range(10)
    ]
    assert sum(abs(gof.c_hat / c - 1) < 0.3 for gof in found) >= 9


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_every_model_has_it(name):
    found = bootstrap_gof(fitted(name), n_replicates=5, random_state=0)
    assert found.c_hat == pytest.approx(fletcher_c_hat(fitted(name)), rel=0.5)


def test_triplets_are_found_with_groups_covariates_and_missing_surveys():
    rng = np.random.default_rng(0)
    x = rng.normal(size=80)
    y = 1.0 * (rng.random((80, 1)) < 1 / (1 + np.exp(-x[:, None]))) * (rng.random((80, 6)) < 0.5)
    y[:20, 2] = np.nan
    X = pd.DataFrame(y, columns=[f"y{t}" for t in range(1, 7)])
    X = X.assign(x=x, forest=["old", "young"] * 40, freq=3)
    found = bootstrap_gof(Occupancy("~ x", "~ forest"), X, n_replicates=19, random_state=0)
    assert found.c_hat == pytest.approx(3, rel=0.3)
    assert found.p_value == 0.05


@pytest.mark.parametrize("statistic", CLASSICAL)
def test_classical_statistics_warn_only_of_sparse_counts(statistic):
    options = {"n_replicates": 2, "statistic": statistic, "random_state": 0}
    for c in (1, 3):
        with pytest.warns(UserWarning, match=f'too sparse.*"{statistic}"'):
            bootstrap_gof(CormackJollySeber(), dippers().assign(freq=c), **options)
    plenty = CormackJollySeber(phi=0.75, p=0.55).simulate(n=600, n_occasions=5, random_state=0)
    assert bootstrap_gof(CormackJollySeber(), plenty, **options).statistic == statistic


def test_the_test_keeps_its_power_where_most_histories_are_unique():
    options = {"n_occasions": 30, "random_state": 0}
    X = CormackJollySeber(phi=0.9, p=0.5).simulate(n=300, **options)
    transients = CormackJollySeber(phi=0, p=0.5).simulate(n=200, **options)
    true, wrong = (
        bootstrap_gof(CormackJollySeber(), data, n_replicates=39, random_state=0)
        for data in (X, pd.concat([X, transients]))
    )
    assert wrong.p_value <= 0.05 < true.p_value
    assert "Judge the fit by p_value" in repr(wrong)


def test_the_joint_p_value_is_uniform_if_any_data_set_could_be_the_observed_one():
    rng = np.random.default_rng(0)
    values = rng.normal(size=(3, 40)) + rng.normal(size=40)
    turns = (np.roll(values, k, axis=1) for k in range(40))
    found = [FletcherGOF("fletcher", x[0, 0], x[0, 1:], 0, x[1:]).p_value for x in turns]
    np.testing.assert_allclose(np.sort(found), np.arange(1, 41) / 40)


def test_statistics_that_differ_only_by_rounding_can_be_plotted():
    figure = pytest.importorskip("matplotlib.figure")
    replicates = 1 + 1e-16 * np.arange(20)
    result = FletcherGOF("fletcher", 1.0, replicates, 0, np.ones((2, 21)))
    ax = plot_bootstrap(result, ax=figure.Figure().subplots())
    assert sum(bar.get_height() for bar in ax.patches) == 20


def test_a_saturated_model_has_no_c_hat():
    found = bootstrap_gof(KnownFate(), ["10"] * 38 + ["11"] * 2, n_replicates=50, random_state=0)
    assert np.isnan(found.c_hat)
    assert found.p_value == 1


def test_one_history_for_all_is_not_taken_for_one_cluster():
    # Two deaths are expected and none is seen, so Pearson's statistic is about 2, on 1 df.
    assert fletcher_c_hat(KnownFate(phi=0.99), ["10"] * 200) == pytest.approx(200 * 0.01 / 0.99)


def test_median_c_hat_takes_it():
    X = dippers().assign(freq=3)
    found = median_c_hat(
        CormackJollySeber(), X, n_replicates=200, statistic="fletcher", random_state=0
    )
    assert found.c_hat == pytest.approx(3, rel=0.3)
