from itertools import product

import numpy as np
import pandas as pd
import pytest
from joblib import parallel_config
from scipy import stats
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

from ecocapture import CormackJollySeber, JollySeber, Occupancy, Param
from ecocapture.inference.intervals import tabulate
from ecocapture.likelihood.histories.term import as_x
from ecocapture.model_selection import (
    bootstrap_gof,
    bootstrap_intervals,
    expected_counts,
    fletcher_c_hat,
    median_c_hat,
    running,
    seasonal_maxima,
)
from ecocapture.model_selection.fits import informative
from ecocapture.model_selection.goodness_of_fit.bootstrap import (
    observed_statistics,
    simulated_statistics,
)
from ecocapture.replicates.refits import Refits
from ecocapture.replicates.simulator import Simulator
from tests.catalogue import CASES, fitted, roughened, simulated
from tests.shared import load


def birds(n=600, n_occasions=5, seed=0, phi=0.75):
    model = CormackJollySeber(phi=phi, p=0.55)
    return model.simulate(n=n, n_occasions=n_occasions, random_state=seed)


def observed_statistic(fit, name):
    return observed_statistics(informative(fit), [name], fit.point[None])["X"].item()


def assert_refits_match_separate_fits(model, statistic="pearson"):
    fit = model.fit_
    simulator = Simulator.like(informative(fit).likelihood, fit.point)
    together = simulated_statistics(fit, simulator, [statistic], 3, np.random.default_rng(0))[0, 0]
    (samples,) = simulator.draw(3, np.random.default_rng(0))
    alone = clone(model).fit(as_x(samples[1], fit.structure))
    refit = Refits(fit, [samples], 3, with_errors=True).complete(1, ["coef"])
    assert refit.optimum.value == pytest.approx(-alone.loglik_, abs=1e-3)
    table = tabulate(lambda x: refit.estimands.quantities(["coef"], x), refit.uncertainty)["coef"]
    np.testing.assert_allclose(table["se"], alone.coef_table_["se"], rtol=2e-3)
    assert together[1] == pytest.approx(observed_statistic(alone.fit_, statistic), rel=2e-3)


@pytest.mark.parametrize("name", CASES)
@pytest.mark.mostly_slow
def test_refits_in_a_batch_match_separate_fits(name):
    assert_refits_match_separate_fits(fitted(name))


@pytest.mark.parametrize("name", ["cjs", "js_full", "sex_uncertain", "states"])
def test_refits_with_losses_on_capture(name):
    model = clone(CASES[name].estimator).fit(roughened(simulated(name)))
    assert_refits_match_separate_fits(model, "deviance")


def test_refits_from_a_boundary_and_within_limits():
    X = birds(150, phi=1.0)
    assert_refits_match_separate_fits(CormackJollySeber("~ time").fit(X))
    assert_refits_match_separate_fits(CormackJollySeber(Param("~ time", link="identity")).fit(X))


def test_replicates_keep_releases_and_missing_surveys():
    X = birds()
    X.loc[::3, "ch"] = X["ch"][::3].str.replace(r"^(1.).", r"\1.", regex=True)
    fit = CormackJollySeber().fit(X).fit_
    samples = fit.history.sampler(fit.point).draw(4, np.random.default_rng(0))

    def design(h):
        return pd.Series(h.weight).groupby([h.first, h.codes[:, 2] < 0]).sum().to_dict()

    assert design(samples[0]) == design(samples[3]) == design(fit.history.rows.observed)


def test_dipper_values_of_program_mark():
    model = CormackJollySeber(groups="sex").fit(load("dipper.csv"))
    assert model.aicc_ == pytest.approx(670.86603, abs=1e-5)
    with pytest.warns(UserWarning, match="too sparse"):
        pearson, deviance = (
            bootstrap_gof(model, n_replicates=2, statistic=name).observed
            for name in ("pearson", "deviance")
        )
    assert pearson == pytest.approx(180.1116, abs=1e-4)
    assert deviance == pytest.approx(84.36055, abs=1e-5) == model.deviance_
    assert fletcher_c_hat(model) == pytest.approx(0.952515, abs=1e-6)


def test_covariates_are_summed_over_as_mackenzie_and_bailey_do():
    rng = np.random.default_rng(0)
    x = rng.normal(size=40)
    y = (rng.random((40, 1)) < stats.logistic.cdf(x)[:, None]) * (rng.random((40, 4)) < 0.5) * 1.0
    y[:10, 3] = np.nan
    model = Occupancy(psi="~ x").fit(pd.DataFrame(y, columns=["y1", "y2", "y3", "y4"]).assign(x=x))
    psi = model.predict_parameter("psi", {"x": x})["estimate"].to_numpy()
    p, pearson = model.estimates_["p"]["estimate"].iloc[0], 0
    for sites, k in ((slice(10), 3), (slice(10, None), 4)):
        for h in product([0, 1], repeat=k):
            chance = psi[sites] * p ** sum(h) * (1 - p) ** (k - sum(h))
            expected = (chance + (1 - psi[sites]) * (sum(h) == 0)).sum()
            pearson += ((y[sites, :k] == h).all(axis=1).sum() - expected) ** 2 / expected
    assert observed_statistic(model.fit_, "pearson") == pytest.approx(pearson)
    assert (expected_counts(model)["residual"] ** 2).sum() == pytest.approx(pearson)


@pytest.mark.parametrize("name", CASES)
def test_expected_counts_fill_each_stratum_and_fletcher_is_near_1(name):
    table = expected_counts(fitted(name))
    totals = table.groupby("stratum")[["observed", "expected"]].sum()
    np.testing.assert_allclose(totals["expected"], totals["observed"], rtol=1e-7)
    # Under the true model, about 1 within three of a chi-squared's standard deviations.
    df = max(len(table) - len(totals) - fitted(name).n_params_, 1)
    assert abs(fletcher_c_hat(fitted(name)) - 1) < 3 * np.sqrt(2 / df)


def test_losses_on_capture_enter_the_expected_counts():
    X = pd.DataFrame({"ch": ["110", "110", "100", "111", "101"], "freq": [20, -10, 50, 15, 5]})
    table = expected_counts(CormackJollySeber(phi=0.8, p=0.5), X).set_index(["ch", "lost"])
    assert table["expected"]["110", True] == pytest.approx(100 * 0.4 * 10 / 45)
    assert table["expected"]["111", False] == pytest.approx(100 * 0.4 * 35 / 45 * 0.4)
    assert "others" not in table.index


def replicates_on(n_jobs, monkeypatch):
    monkeypatch.setattr(running, "_MOST_REPLICATES", 10)
    model = CormackJollySeber().fit(birds())
    return bootstrap_gof(model, n_replicates=40, n_jobs=n_jobs, random_state=3).replicates


@pytest.mark.slow
def test_the_answer_is_the_same_for_any_workers(monkeypatch):
    serial = replicates_on(None, monkeypatch)
    assert len(set(serial)) == 40
    np.testing.assert_array_equal(replicates_on(2, monkeypatch), serial)


@pytest.mark.slow
def test_the_answer_is_the_same_on_a_cluster(monkeypatch):
    from distributed import Client, LocalCluster

    serial = replicates_on(None, monkeypatch)
    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with LocalCluster(n_workers=2, **options) as cluster, Client(cluster) as client:
        with parallel_config(backend="dask"):
            np.testing.assert_array_equal(replicates_on(2, monkeypatch), serial)
        assert sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values())


def test_progress_is_shown_unless_turned_off(monkeypatch, capsys):
    monkeypatch.setattr(running, "_SECONDS_BEFORE_BAR", 0)
    bootstrap_gof(CormackJollySeber(), birds(), n_replicates=5, progress=False)
    assert not capsys.readouterr().err
    bootstrap_gof(CormackJollySeber(), birds(), n_replicates=5)
    assert "5/5" in capsys.readouterr().err


def test_failed_refits_are_counted():
    X = birds(200).assign(site="a")
    X.loc[0, ["ch", "site"]] = "11111", "b"
    with pytest.warns(ConvergenceWarning, match="refits failed"):
        found = bootstrap_gof(JollySeber(groups="site"), X, n_replicates=60, random_state=0)
    assert found.n_failed > 3
    assert found.n_failed + len(found.replicates) == 60


def test_bad_input():
    model = CormackJollySeber().fit(birds())
    for call, message in [
        (lambda: bootstrap_gof(model, birds(seed=1)), "other data"),
        (lambda: bootstrap_gof(CormackJollySeber()), "not fitted"),
        (lambda: bootstrap_gof(model, statistic="chi"), "pearson"),
        (lambda: bootstrap_gof(model, n_replicates=0), "whole number"),
        (lambda: bootstrap_gof(clone(model), birds().assign(freq=0.3)), "fractional"),
        (lambda: fletcher_c_hat(CormackJollySeber(), birds(n_occasions=2)), "nothing is left"),
        (
            lambda: median_c_hat(CormackJollySeber("~ x"), birds().assign(x=range(600))),
            "covariates",
        ),
        (lambda: seasonal_maxima(model), "occupancy model"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


def test_a_pipeline_is_checked_on_its_transformed_data():
    X = birds()
    pipeline = make_pipeline(FunctionTransformer(lambda X: X.iloc[:300]), CormackJollySeber())
    expected = fletcher_c_hat(CormackJollySeber(), X.iloc[:300])
    assert fletcher_c_hat(pipeline, X) == fletcher_c_hat(pipeline.fit(X), X) == expected


def test_clusters_multiply_the_variance():
    fit = CormackJollySeber().fit(birds()).fit_
    sampler = fit.history.sampler(fit.point)

    def variance(c):
        samples = sampler.draw(2000, np.random.default_rng(0), c)
        recaptures = samples.histories.seen.sum(axis=1) - 1
        return np.bincount(samples.owner, samples.histories.weight * recaptures).var()

    assert variance(2.5) / variance(1) == pytest.approx(2.5, rel=0.15)


def test_median_and_fletcher_c_hat_find_triplets():
    X = birds(1500, 8).assign(freq=3)
    assert fletcher_c_hat(CormackJollySeber(), X) == pytest.approx(3, rel=0.2)
    found = median_c_hat(CormackJollySeber(), X, n_replicates=200, random_state=0, progress=False)
    assert found.c_hat == pytest.approx(3, rel=0.2)
    assert 0 < found.se < 0.15


@pytest.mark.parametrize(("quantity", "c_hat"), [("phi", 1), ("coef", 2), ("N_super", 1)])
@pytest.mark.slow
def test_bootstrap_errors_match_the_delta_method_in_large_samples(quantity, c_hat):
    X = JollySeber(0.8, 0.5, [0.4, 0.2, 0.2, 0.2]).simulate(n=3000, n_occasions=4, random_state=0)
    model = JollySeber().fit(X).with_c_hat(c_hat)
    wald = model.coef_table_ if quantity == "coef" else model.estimates_[quantity]
    found = bootstrap_intervals(model, quantity=quantity, n_replicates=1500, random_state=0)
    np.testing.assert_allclose(found["se"], wald["se"], rtol=0.15)
    assert (abs(found["upper"] - wald["upper"]) < 0.5 * wald["se"]).all()


def test_intervals_for_a_function_leave_out_what_is_confounded():
    model = CormackJollySeber("~ time", "~ time").fit(birds(2000))

    def cumulative(tables):
        return tables["phi"].set_index("time")["estimate"].cumprod(skipna=False)

    found = bootstrap_intervals(model, quantity=cumulative, n_replicates=100, random_state=0)
    assert found["se"].isna().tolist() == [False, False, False, True]
    assert found["lower"][3] < 0.75**3 < found["upper"][3]


def test_seasonal_maxima_find_sites_that_never_change():
    truth = {"psi": 0.5, "p": 0.6, "gamma": 0.3, "epsilon": 0.3}
    model = Occupancy(surveys=[2] * 5)
    X = model.simulate(n=800, values=truth, random_state=0)
    found = seasonal_maxima(model, X, lag=4, n_replicates=200, random_state=0).table
    first, last = X["ch"].str[:2] != "00", X["ch"].str[8:] != "00"
    assert found["observed"].tolist() == pd.crosstab(first, last).to_numpy().ravel().tolist()
    assert found["p_value"].min() > 0.05
    still = model.simulate(n=800, values=truth | {"gamma": 0, "epsilon": 0}, random_state=1)
    mixed = seasonal_maxima(model, pd.concat([X, still]), lag=4, n_replicates=200, random_state=0)
    assert mixed.table["p_value"].min() < 0.02
