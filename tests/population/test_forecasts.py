"""Forecasts: what they need, future covariates, variation left out, and their coverage."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

from ecocapture import IntegratedPopulation, Param, Scenario, StateSpaceCounts
from ecocapture.model_selection import ModelSet
from ecocapture.plotting import plot_forecast
from tests.population.marked_flock import OPTIONS, PHI, share_covered, study

YEARS = np.arange(2001, 2009)
RAIN = np.array([5.0, 7, 4, 6, 8, 3, 5, 6])
WEATHER = pd.DataFrame({"rain": RAIN, "storm": ["no", "yes"] * 4, "idle": 1.0}, YEARS)


@cache
def with_weather(f="~ rain + storm + Time"):
    """Return a fit to so many birds that its forecast is nearly certain."""
    rate = 0.3 * np.exp(0.1 * (RAIN - 5) - 0.2 * (YEARS % 2 == 0) + 0.02 * (YEARS - 2001))
    broods = {"time": YEARS, "stage": 2, "broods": 10**6, "young": np.round(10**6 * rate)}
    counts = {"time": YEARS, "count": np.round(10**5 * np.cumprod([1, *(0.7 + rate[:-1])]))}
    model = IntegratedPopulation(
        phi=[1.0, 0.7], f=f, female_share=1, count_error="poisson", occasion_data=WEATHER
    )
    return model.fit(counts=counts, productivity=broods)


def growth(model, covariates, n_years=3):
    future = model.forecast(
        n_years, {"a": Scenario(covariates=covariates)}, n_runs=40, random_state=0
    )
    return np.exp(np.diff(np.log(future.numbers["a"].sum(axis=2)), axis=1))


def test_covariates_act_on_the_interval_that_they_start():
    rain, storm = np.array([6, 3, 8]), ["yes", "no", "no"]
    by_hand = 0.7 + 0.3 * np.exp(0.1 * (rain - 5) - [0.2, 0, 0] + 0.02 * np.array([7, 8, 9]))
    table = pd.DataFrame({"time": [2011, 2010, 2009], "rain": [4, 8, 3], "storm": "no"})
    for covariates in (
        {"rain": rain, "storm": storm, "Time": "continue"},
        {"rain": {2009: 3, 2010: 8}, "storm": {1: "yes", 2: "no", 3: "no"}, "Time": [7, 8, 9]},
        table.to_dict("list") | {"Time": "continue"},
        table.assign(Time=[10, 9, 8]).set_index("time"),
    ):
        found = growth(with_weather(), covariates)
        np.testing.assert_allclose(found, np.tile(by_hand, (40, 1)), atol=0.015)


def test_what_is_not_given_is_borrowed_and_scenarios_share_it():
    plans = {"wet": Scenario(covariates={"rain": 8}), "dry": Scenario(covariates={"rain": 4})}
    future = with_weather().forecast(1, plans, n_runs=60, random_state=0)
    wet, dry = (x[:, 1].sum(axis=1) / x[:, 0].sum(axis=1) - 0.7 for x in future.numbers.values())
    assert wet.std() > 0.03
    np.testing.assert_allclose(wet / dry, np.exp(0.4), rtol=0.04)
    assert 'In "wet", each future year borrows storm, Time from a fitted year' in repr(future)


@pytest.mark.parametrize(
    ("covariates", "message"),
    [
        ({"rian": 3}, "'rian', which is not a column of occasion_data.*rain"),
        ({"rain": [3, 4]}, "2 values .* the years 2008 to 2010"),
        ({"rain": {2009: 3}}, 'no "rain" for 2010'),
        ({"rain": [3, np.nan, 4]}, 'no "rain" for 2009'),
        ({"rain": "wet"}, "Give a number"),
        ({"storm": "maybe"}, "which no fitted year had"),
        ([1, 2, 3], "Give a table or a dict"),
    ],
)
def test_bad_covariates_are_refused(covariates, message):
    with pytest.raises(ValueError, match=message):
        growth(with_weather(), covariates)


def test_doubtful_covariates_get_a_warning():
    with pytest.warns(UserWarning, match="rain 12 in 2009, far outside the fitted range, 3 to 8"):
        growth(with_weather(), {"rain": [5, 12, 5]})
    with pytest.warns(UserWarning, match='"idle" has no effect'):
        growth(with_weather(), {"idle": 2})


def test_a_covariate_that_fixed_years_hide_is_refused():
    with pytest.raises(ValueError, match="whose effect on f the data cannot tell"):
        growth(with_weather("~ time + rain"), {"rain": 4})


COUNTS = {"time": YEARS, "count": [200, 204, 199, 210, 208, 215, 211, 220]}


def test_the_last_years_fecundity_is_not_needed():
    aged = {"time": YEARS, "classified": 100, "young": [18, 20, 12, 25, 16, 22, 14, 24]}
    model = IntegratedPopulation("nene", phi=[0.6, 0.87], f="~ time", count_error="poisson")
    model.fit(counts=COUNTS, classified=aged)
    assert model.estimates_["f"]["status"].tolist() == ["estimated"] * 7 + ["confounded"]
    assert "f at time t" in model.summary()
    young = model.forecast(1, n_runs=400, random_state=0).numbers["no action"][:, 1, 0]
    adults, f = model.estimates_["N"]["estimate"].iloc[-1], model.estimates_["f"]["estimate"][:7]
    assert young.mean() == pytest.approx(adults * f.mean() * 0.87**0.5, rel=0.08)


@pytest.mark.slow
def test_a_product_of_rates_can_be_enough():
    known = IntegratedPopulation(phi=[0.3, 0.55], count_error="poisson").fit(counts=COUNTS)
    with pytest.warns(UserWarning, match="cannot determine phi"):
        model = IntegratedPopulation(
            phi=Param("~ stage", fixed={"stage == 2": 0.55}), count_error="poisson"
        ).fit(counts=COUNTS)
    ours, theirs = (x.forecast(5, random_state=0).table().iloc[-1, 2:] for x in (model, known))
    np.testing.assert_allclose(ours.astype(float), theirs.astype(float), rtol=0.04)
    with pytest.raises(ValueError, match="A forecast needs phi"):
        model.forecast(5, {"a": Scenario(factors={"phi": 1.2})})


@pytest.mark.parametrize(
    ("sds", "cure"),
    [((0.8, 0), r'phi="~ stage \+ \(1 \| time\)"'), ((0, 0.6), r'f="~ \(1 \| time\)"')],
)
def test_variation_that_is_left_out_is_named(sds, cure):
    model = IntegratedPopulation(**OPTIONS).fit(**study(0, *sds, n_years=12)[0])
    with pytest.warns(UserWarning, match=f"Refit with {cure}.$"):
        model.forecast(1, n_runs=5)


def test_counts_that_vary_beyond_fixed_rates_get_a_warning():
    counts = {"time": YEARS, "count": [200, 300, 150, 310, 160, 280, 140, 300]}
    model = IntegratedPopulation(phi=list(PHI), f=0.28, **OPTIONS).fit(counts=counts)
    with pytest.warns(UserWarning, match="The counts vary more between years"):
        model.forecast(1, n_runs=5)


def test_a_forecast_of_counts_alone():
    first = {"mean": [200], "variance": [0]}
    model = StateSpaceCounts(1.02, 0.05, 5, initial=first).fit(COUNTS)
    plans = {"none": Scenario(), "cull": Scenario(harvest={1: 10}, factors={"growth": 0.9})}
    future, last = model.forecast(4, plans, random_state=0), model.estimates_["N"].iloc[-1]
    none, cull = (numbers[..., 0] for numbers in future.numbers.values())
    square = (last["estimate"] ** 2 + last["se"] ** 2) * (1.02**2 + 0.05**2) ** 4
    mean = last["estimate"] * 1.02**4
    assert none[:, 4].mean() == pytest.approx(mean, rel=0.01)
    assert none[:, 4].var() == pytest.approx(square - mean**2, rel=0.1)
    np.testing.assert_allclose(cull[:, 1], none[:, 1] - 0.102 * none[:, 0] - 10)
    ax = plot_forecast(future, model, ax=Figure().subplots())
    assert [text.get_text() for text in ax.get_legend().texts] == ["fitted", *plans]


@pytest.mark.slow
def test_each_run_feeds_back_on_its_own_total():
    # Broods halve between 2,000 and 4,000 birds, and the population levels off at 3,000.
    rng, totals, young = np.random.default_rng(0), [1500], []
    for _ in YEARS:
        f = 0.5 * np.exp(-0.00035 * (totals[-1] - 3000))
        young.append(rng.poisson(5000 * f))
        totals.append(rng.binomial(totals[-1], 0.5) + rng.poisson(totals[-1] * f))
    model = IntegratedPopulation(phi=[1, 0.5], f="~ N_total", female_share=1, count_error="poisson")
    broods = {"time": YEARS, "stage": 2, "broods": 5000, "young": young}
    model.fit(counts={"time": YEARS, "count": rng.poisson(totals[:-1])}, productivity=broods)
    plans = {"none": Scenario(), "flood": Scenario(releases={2: [3000] + [0] * 19})}
    future = model.forecast(20, plans, n_runs=200, random_state=0)
    none, flood = (numbers.sum(axis=2) for numbers in future.numbers.values())
    by_hand = flood[:, 1] * (0.5 + 0.5 * np.exp(-0.00035 * (flood[:, 1] - 3000)))
    assert (flood[:, 2] / by_hand).mean() == pytest.approx(1, abs=0.02)
    np.testing.assert_allclose([none[:, -1].mean(), flood[:, -1].mean()], 3000, rtol=0.03)
    # Without feedback within each run, twenty years of chance would give an SD of over 200.
    assert none[:, -1].std() < 110
    assert not future.notes
    with pytest.raises(ValueError, match="'N_total', which is not a column"):
        model.forecast(2, {"a": Scenario(covariates={"N_total": 100})})


@pytest.mark.slow
def test_ten_year_forecasts_cover():
    model, covered = (
        IntegratedPopulation(phi="~ stage + (1 | time)", f="~ (1 | time)", **OPTIONS),
        [],
    )
    for seed in range(12):
        tables, numbers = study(seed, 0.4, 0.3)
        future = model.fit(**tables).forecast(10, n_runs=1000, random_state=seed)
        covered.append(share_covered(future, numbers, np.random.default_rng(seed), 0.4, 0.3))
    assert 0.9 < np.mean(covered) < 0.99


def test_averaged_contributions_add_up_and_lie_within_their_limits():
    tables = study(0)[0]
    models = [IntegratedPopulation(f=f, **OPTIONS).fit(**tables) for f in ("~ 1", "~ Time")]
    table = ModelSet.from_fitted(models).average("growth_contribution").set_index("term")
    assert table["estimate"].drop("total").sum() == pytest.approx(table["estimate"]["total"])
    assert table["estimate"].between(table["lower"], table["upper"]).all()
    assert table["lower"]["f[2]"] < table["upper"]["f[2]"]
