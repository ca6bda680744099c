"""Row scores, the bootstrap and power analysis, for the models of tables."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn.base import clone

from ecocapture import BroodSize, IntegratedPopulation, JollySeber, NestSurvival, StateSpaceCounts
from ecocapture.model_selection import Contrast, bootstrap_gof, bootstrap_intervals, power_analysis
from ecocapture.replicates.refits import Refits
from ecocapture.replicates.simulator import Simulator
from tests.catalogue import PAIRS_COUNTED, SHRIKE, TABLE_CASES, fitted, slow_unless, tables_of
from tests.population import field_data

QUIET = {"random_state": 0, "progress": False}


def integrated(**changed):
    return IntegratedPopulation(**PAIRS_COUNTED | {"n_starts": 1} | changed)


def as_design(tables):
    return {name: [table] for name, table in tables.items()}


def test_a_broods_score_is_its_probability_whatever_its_freq():
    X = pd.DataFrame({"young": [0, 2, 4, 5], "censored": [0, 0, 1, 0], "freq": [9, 7, 3, 0]})
    model = BroodSize(zero="~ 1").fit(X)
    f, zero = (model.estimates_[name]["estimate"].item() for name in ("f", "zero"))
    poisson = stats.poisson(f)
    chances = (1 - zero) * np.array([*poisson.pmf([0, 2]), poisson.sf(3), poisson.pmf(5)])
    chances[0] += zero
    np.testing.assert_allclose(model.score_samples(X), np.log(chances))
    assert model.score_samples(X) @ X["freq"] == pytest.approx(model.loglik_)


def test_a_nests_score_is_the_probability_of_its_fate():
    X, model = tables_of("nests")["X"], fitted("nests")
    S = X["habitat"].map(model.estimates_["S"].set_index("habitat")["estimate"].to_dict())
    fails = 1 - S ** (X["last_checked"] - X["last_alive"])
    chances = S ** (X["last_alive"] - X["found"]) * fails.where(X["failed"] == 1, 1)
    np.testing.assert_allclose(model.score_samples(X), np.log(chances))


def test_a_counts_score_is_its_density_given_the_earlier_counts():
    X = field_data.counts(6, 0).drop(index=2)
    start = {"mean": [200], "variance": [400]}
    model = StateSpaceCounts(growth_sd=1e-9, count_sd=5, initial=start).fit(X)
    path = model.estimates_["growth"]["estimate"].item() ** (X["time"].to_numpy() - 1)
    mean, covariance = 200 * path, 400 * np.outer(path, path) + 25 * np.eye(5)
    so_far = [
        stats.multivariate_normal.logpdf(X["count"][:k], mean[:k], covariance[:k, :k])
        for k in range(1, 6)
    ]
    np.testing.assert_allclose(model.score_samples(X[::-1])[::-1], np.diff(so_far, prepend=0))


def test_the_integrated_scores_are_labelled_by_source():
    tables, model = tables_of("integrated"), fitted("integrated")
    scores, f = model.score_samples(**tables), model.estimates_["f"]["estimate"].item()
    expected = stats.poisson.logpmf(tables["productivity"]["young"], 15 * f)
    np.testing.assert_allclose(scores["productivity"], expected)
    assert all(scores[name].index.equals(table.index) for name, table in tables.items())


@pytest.mark.parametrize(
    "name", [slow_unless(n in ("nests", "broods"), n) for n in TABLE_CASES if n != "two_steps"]
)
def test_refits_in_a_batch_equal_separate_fits(name):
    model, n = fitted(name), 3
    simulator = Simulator.like(model.fit_.likelihood, model.fit_.point)
    refits = Refits(model.fit_, simulator.draw(n, np.random.default_rng(0)), n)
    logliks = sum(batch(refits.points, np.arange(n))[0] for batch in refits.batches)
    for k in range(n):
        drawn = {s: t for batch in refits.batches for s, t in batch.term(k).tables().items()}
        alone = clone(model).fit(**tables_of(name) | drawn)
        assert logliks[k] == pytest.approx(alone.loglik_, abs=1e-3)


@pytest.mark.parametrize("interval", [1, 7])
def test_the_bootstrap_of_nests_agrees_with_the_delta_method(interval):
    """Most nests fail, so most of the follow-up comes from the Kaplan-Meier estimate."""
    model = NestSurvival("~ Age").fit(field_data.nests(250, 0, 0.93, interval))
    table = bootstrap_intervals(model, quantity="coef", n_replicates=300, **QUIET)
    np.testing.assert_allclose(table["se"], model.coef_table_["se"], rtol=0.12)
    middle = (table["lower"] + table["upper"]) / 2
    assert (abs(middle - table["estimate"]) < 0.35 * table["se"]).all()


def test_the_bootstrap_of_broods_has_the_poisson_error_times_c_hat():
    X = field_data.broods(150, 0)
    model, exact = BroodSize().fit(X), np.sqrt(X["young"].mean() / 150)
    for c_hat in (1, 4):
        table = bootstrap_intervals(model.with_c_hat(c_hat), quantity="f", **QUIET)
        assert table["se"].item() == pytest.approx(exact * np.sqrt(c_hat), rel=0.07)


def test_overdispersed_broods_and_nests_are_detected():
    X = field_data.broods(400, 0, sd=0.5)
    test = bootstrap_gof(BroodSize(), X, n_replicates=100, **QUIET)
    assert test.c_hat == pytest.approx(X["young"].var() / X["young"].mean(), rel=0.03)
    assert test.p_value < 0.02
    X = field_data.nests(300, 0, lambda found: np.where(found % 2, 0.98, 0.92))
    assert bootstrap_gof(NestSurvival(), X, n_replicates=100, **QUIET).p_value < 0.02


@pytest.mark.slow
def test_the_result_says_when_estimated_variances_leave_nothing_to_test():
    test = bootstrap_gof(StateSpaceCounts(), field_data.counts(12, 0), n_replicates=30, **QUIET)
    assert "estimates its own variances" in repr(test)


@pytest.mark.slow
def test_the_bootstrap_errors_of_different_years_are_not_tied_together():
    """With counts this exact, each year's error is its own count's, and independent of the rest."""
    model = fitted("counts")

    def change(tables):
        return np.diff(tables["N"]["estimate"])[5]

    table = bootstrap_intervals(model, quantity=change, n_replicates=400, **QUIET)
    assert table["se"].item() == pytest.approx(5 * np.sqrt(2), rel=0.15)
    table = bootstrap_intervals(model.with_c_hat(4), quantity="N", n_replicates=400, **QUIET)
    np.testing.assert_allclose(table["se"], 10, rtol=0.2)


@pytest.mark.slow
def test_replicates_do_not_depend_on_the_number_of_workers():
    one, two = (
        bootstrap_gof(fitted("management"), n_replicates=300, n_jobs=n, **QUIET) for n in (1, 2)
    )
    np.testing.assert_array_equal(one.replicates, two.replicates)
    pd.testing.assert_frame_equal(one.by_source, two.by_source)


def test_power_for_broods_is_that_of_the_poisson_total():
    n, f = 30, 2.6
    total = np.arange(1, 300)
    rejects = abs(np.log(total / n / 2)) * np.sqrt(total) > stats.norm.ppf(0.975)
    designs, contrast = {"n": [n]}, Contrast("f", null=2)
    row = power_analysis(BroodSize(), {"f": f}, designs, contrast, n_replicates=200, **QUIET).table
    exact = stats.poisson.pmf(total, n * f) @ rejects
    assert row["power"].item() == pytest.approx(exact, abs=3 * row["power_se"].item())
    assert row["se"].item() == pytest.approx(np.sqrt(f / n), rel=0.02)


def test_the_error_of_a_nest_study_is_mayfields():
    """No nest of a typical study lives to its last days, though some nest of another does."""
    n, S, designs = 100, 0.85, {"n": [100], "n_occasions": [41]}
    row = power_analysis(NestSurvival(), {"S": S}, designs, "S", n_replicates=60, **QUIET).table
    exposure = n * (1 - S**40) / (1 - S)
    assert row["se"].item() == pytest.approx(np.sqrt(S * (1 - S) / exposure), rel=0.04)
    assert abs(row["bias"].item()) < 3 * row["bias_se"].item()
    assert row["n_failed"].item() == 0


def test_a_true_value_keeps_the_covariates_of_the_formula_that_it_replaces():
    X = pd.DataFrame({"habitat": ["marsh", "meadow"], "young": 1, "freq": [20, 80]})
    contrast = Contrast("f", "habitat == 'marsh'", minus="habitat == 'meadow'")
    model = BroodSize("~ habitat")
    row = power_analysis(model, {"f": 3}, {"X": [X]}, contrast, n_replicates=40, **QUIET).table
    assert row["se"].item() == pytest.approx(np.sqrt(3 / 20 + 3 / 80), rel=0.04)


@pytest.mark.slow
def test_an_integrated_study_takes_true_values_and_covariates_for_its_histories():
    tables = field_data.population(0)
    X = JollySeber(0.5, 0.6, 0.1).simulate(n=600, n_occasions=8, random_state=0)
    tables["X"] = X.assign(sex=np.resize(["F", "M"], len(X)))
    model = integrated(phi="~ 1", p="~ sex", capture=JollySeber(pent="~ 1"))
    values = SHRIKE | {"phi": 0.5, "f": 2.0, "pent": 0.1}
    contrasts = [Contrast("p", "sex == 'F'", minus="sex == 'M'"), "growth_rate"]
    study = power_analysis(model, values, as_design(tables), contrasts, n_replicates=60, **QUIET)
    np.testing.assert_allclose(study.table["truth"], [0, 1], atol=1e-9)
    assert (study.table["bias"].abs() < 3 * study.table["bias_se"]).all()


@pytest.mark.slow
@pytest.mark.parametrize("process", ["normal", "exact"])
def test_power_for_a_total_starts_from_its_expected_value(process):
    """The design's counts are placeholders, and set no limit on the exact likelihood's total."""
    tables = field_data.population(0)
    designs = as_design(tables | {"counts": tables["counts"].assign(count=0)})
    model, values = integrated(process=process), SHRIKE | {"N_initial": 40}
    last = Contrast("N_total", "time == 2008")
    row = power_analysis(model, values, designs, last, n_replicates=60, **QUIET).table.iloc[0]
    assert row["truth"] == pytest.approx(40 * (0.55 + 0.3 * 3.1 / 2) ** 7)
    assert abs(row["bias"]) < 3 * row["bias_se"]
    assert row["coverage"] > 0.85
    change = Contrast("N_total", "time == 2008", minus="time == 2001")
    with pytest.raises(ValueError, match="joins several"):
        power_analysis(model, values, designs, change, **QUIET)
