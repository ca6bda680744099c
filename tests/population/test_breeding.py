"""Nest ages and the distributions of brood sizes, in the integrated model."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, special, stats

from ecocapture import BroodSize, IntegratedPopulation, NestSurvival, Param
from ecocapture.model_selection import bootstrap_gof
from tests.population.references import wrynecks

NUMBERS = ["estimate", "se", "lower", "upper"]
PHI = [0.3, 0.55]


def growth_rate(young_per_attempt):
    """Return the pre-breeding matrix's eigenvalue, where both stages breed alike."""
    return PHI[0] * 0.5 * young_per_attempt + PHI[1]


def integrated(**settings):
    return IntegratedPopulation(**{"phi": PHI, "female_share": 0.5, "times": [1, 2, 3]} | settings)


def by_age(daily):
    return Param(fixed={f"Age == {age}": rate for age, rate in enumerate(daily, 1)})


def broods(n=150):
    rng = np.random.default_rng(0)
    young = rng.poisson(3 * rng.lognormal(0, 0.5, n)) * (rng.random(n) > 0.2)
    labels = {"time": rng.integers(1, 4, n), "stage": rng.integers(1, 3, n)}
    return pd.DataFrame({"young": young, **labels})


def nests(n=60):
    rng = np.random.default_rng(0)
    days = dict.fromkeys(["found", "last_alive", "last_checked"], 5)
    labels = {"age": rng.integers(1, 5, n), "time": rng.integers(1, 4, n)}
    return pd.DataFrame({**days, "failed": 0, **labels})


def test_wryneck_nests_alone_equal_nest_survival():
    alone = NestSurvival("~ Age").fit(wrynecks())
    ipm = integrated(f=6.0, S="~ Age", nest_days=21).fit(nests=wrynecks().assign(time=2))
    assert ipm.loglik_ == pytest.approx(alone.loglik_, abs=1e-8)
    np.testing.assert_allclose(ipm.coef_table_[NUMBERS], alone.coef_table_[NUMBERS], rtol=1e-4)
    success = alone.nest_success(range(1, 22)).iloc[0]
    found = ipm.estimates_["growth_rate"].iloc[0]
    assert found["estimate"] == pytest.approx(growth_rate(6 * success["estimate"]))
    assert found["se"] == pytest.approx(PHI[0] * 3 * success["se"], rel=1e-4)


def test_nest_age_joins_the_year():
    table = wrynecks().assign(time=lambda t: t["nest"] % 3 + 1)
    rain = np.array([0.2, -1.0, 0.5])
    alone = NestSurvival("~ Age * rain").fit(
        table.drop(columns="time").assign(rain=rain[table["time"] - 1])
    )
    ipm = integrated(f=6.0, S="~ Age * rain", nest_days=21, occasion_data={"rain": rain})
    ipm.fit(nests=table)
    np.testing.assert_allclose(ipm.coef_table_[NUMBERS], alone.coef_table_[NUMBERS], rtol=1e-4)
    scores = ipm.score_samples(nests=table)
    assert scores.sum() == pytest.approx(alone.loglik_)
    with pytest.raises(ValueError, match="past age 21"):
        ipm.score(nests=table.assign(age=table["age"] + 5))


def test_simulated_nests_fail_by_age():
    daily = np.array([0.5, 0.9, 0.7, 0.99, 0.8])
    truth = integrated(f=2.0, S=by_age(daily), nest_days=5)
    table = truth.simulate(nests=nests(4000), random_state=0)["nests"]
    expected = [daily[age - 1 :].prod() for age in range(1, 5)]
    np.testing.assert_allclose(1 - table.groupby("age")["failed"].mean(), expected, atol=0.045)
    fledged = table.query("failed == 0")
    assert (fledged["age"] + fledged["last_alive"] - fledged["found"] == 6).all()


@pytest.mark.parametrize(
    ("S", "table", "message"),
    [
        ("~ Age", nests().drop(columns="age"), 'Give them a column "age"'),
        ("~ Age", nests().assign(age=0), "add 1 to every age"),
        ("~ age", nests().assign(age=1.5), "whole number"),
        ("~ Age + cover", nests().assign(cover=1.0), 'S uses "cover".*use NestSurvival'),
    ],
)
def test_nests_that_cannot_be_honoured_are_refused(S, table, message):
    with pytest.raises(ValueError, match=message):
        integrated(f=2.0, S=S, nest_days=5).fit(nests=table)


@pytest.mark.parametrize(
    ("settings", "table"),
    [
        ({"sd": "~ 1", "zero": "~ stage"}, broods()),
        ({"truncated": True}, broods().query("young > 0")),
        ({}, broods().assign(censored=lambda t: 1 * (t["young"] > 4), broods=[1, 2] * 75)),
    ],
)
def test_broods_alone_equal_brood_size(settings, table):
    alone = BroodSize("~ stage + time", **settings).fit(table)
    ipm = integrated(f="~ stage + time", **{f"brood_{k}": v for k, v in settings.items()})
    ipm.fit(productivity=table)
    assert ipm.loglik_ == pytest.approx(alone.loglik_, abs=1e-8)
    ours, theirs = (model.coef_table_[NUMBERS] for model in (ipm, alone))
    np.testing.assert_allclose(ours, theirs, rtol=1e-4, atol=1e-5)
    scores = ipm.score_samples(productivity=table)
    np.testing.assert_allclose(scores, alone.score_samples(table), atol=1e-5)


def lognormal_chance_of_young(median, sd):
    def integrand(z):
        return stats.norm.pdf(z) * -np.expm1(-median * np.exp(sd * z))

    return integrate.quad(integrand, -9, 9)[0]


@pytest.mark.parametrize(
    ("settings", "mean"),
    [
        ({"brood_sd": 0.5, "brood_zero": 0.2}, 2 * np.exp(0.125) * 0.8),
        ({"brood_truncated": True}, 2),
        ({"brood_truncated": True, "S": 0.9, "nest_days": 3}, 0.729 * 2 / -np.expm1(-2)),
        (
            {"brood_truncated": True, "brood_sd": 0.5, "S": 0.9, "nest_days": 3},
            0.729 * 2 * np.exp(0.125) / lognormal_chance_of_young(2, 0.5),
        ),
    ],
)
def test_the_matrix_gets_the_mean_young_of_an_attempt(settings, mean):
    ipm = integrated(f=2.0, **settings).fit(productivity=broods().query("young > 0"))
    assert ipm.estimates_["growth_rate"]["estimate"].item() == pytest.approx(growth_rate(mean))


def test_counts_grow_by_the_mean_young():
    counts = {"time": [1, 2, 3], "count": [100, 95, 88]}
    varied = integrated(f=2.0, brood_sd=0.5, brood_zero=0.2, count_error="poisson")
    plain = integrated(f=2 * np.exp(0.125) * 0.8, count_error="poisson")
    assert varied.fit(counts=counts).loglik_ == pytest.approx(plain.fit(counts=counts).loglik_)


@pytest.mark.parametrize(
    ("settings", "table", "message"),
    [
        ({"brood_truncated": True}, broods(), "use brood_truncated=False"),
        ({"brood_truncated": True, "brood_zero": 0.1}, broods(), "brood_zero cannot be estimated"),
        ({"brood_sd": "~ 1"}, broods().assign(broods=2), "plain Poisson only"),
        ({"brood_sd": "~ mass"}, broods().assign(mass=2), 'brood_sd uses "mass"'),
    ],
)
def test_broods_that_cannot_be_honoured_are_refused(settings, table, message):
    with pytest.raises(ValueError, match=message):
        integrated(**settings).fit(productivity=table)


@pytest.mark.slow
def test_the_whole_model_recovers_its_breeding_rates():
    daily = special.expit(2 + 0.2 * np.arange(1, 9))
    years = np.arange(1, 11)
    design = {
        "counts": {"time": years, "count": 0 * years},
        "productivity": broods(400).assign(young=1, time=np.tile(years, 40)),
        "nests": nests(400).assign(time=np.tile(years, 40)),
    }
    shared = {"times": years, "nest_days": 8, "brood_truncated": True, "count_error": "poisson"}
    first = {"mean": [90, 110], "variance": [0, 0]}
    truth = integrated(f=4.0, brood_sd=0.4, S=by_age(daily), initial=first, **shared)
    tables = truth.simulate(**design, random_state=1)
    ipm = integrated(brood_sd="~ 1", S="~ Age", **shared).fit(**tables)
    for name, true in {"f": 4.0, "brood_sd": 0.4, "S": daily}.items():
        found = ipm.estimates_[name]
        assert (np.abs(found["estimate"] - true) < 3 * found["se"]).all(), name
    assert bootstrap_gof(ipm, n_replicates=30, random_state=0).by_source["p_value"].min() > 0.02
