"""Simulation, refits, the bootstrap, power and forecasts with random effects."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats
from sklearn.base import clone

from ecocapture import (
    BroodSize,
    ClosedPopulation,
    CormackJollySeber,
    IntegratedPopulation,
    JollySeber,
    NestSurvival,
    Occupancy,
    Param,
    Pradel,
    StateSpaceCounts,
)
from ecocapture.model_selection import (
    Contrast,
    bootstrap_gof,
    bootstrap_intervals,
    fletcher_c_hat,
    median_c_hat,
    power_analysis,
    seasonal_maxima,
)
from ecocapture.replicates.refits import Refits
from ecocapture.replicates.simulator import Simulator
from tests.random_effects.studies import varying_years

QUIET = {"random_state": 0, "progress": False}
YEARS = "~ (1 | time)"


def yearly_logits(X):
    """Return the logit of each year's survival, from histories that miss no live animal."""
    seen = np.array([list(ch) for ch in X["ch"]]) == "1"
    return special.logit((seen[:, :-1] & seen[:, 1:]).sum(axis=0) / seen[:, :-1].sum(axis=0))


@cache
def fitted_years(p=0.6, n_years=8):
    rng = np.random.default_rng(1)
    X, _ = varying_years(n_years, rng, released=200, sd=0.6, p=p)
    return CormackJollySeber(YEARS, p=1 if p == 1 else "~ 1").fit(X)


def estimate(model, name):
    return model.estimates_[name]["estimate"].to_numpy()


def test_each_simulation_of_a_fit_has_new_years():
    model, rng = fitted_years(p=1), np.random.default_rng(0)
    logits = np.array([yearly_logits(model.simulate(random_state=rng)) for _ in range(30)])
    # At the shrunk effects, a year would vary between data sets by its binomial error, about 0.12.
    between = logits.std(axis=0, ddof=1).mean()
    assert between == pytest.approx(np.hypot(estimate(model, "phi_random_sd")[0], 0.12), rel=0.15)
    assert logits.mean() == pytest.approx(model.coef_.iloc[0], abs=0.1)


def test_stated_sds_and_correlations_are_those_of_the_data():
    plots = pd.DataFrame({"plot": np.repeat(np.arange(300), 2), "x": [0, 10] * 300, "freq": 300})
    values = {"psi": 0.4, "psi_random_sd": [0.8, 0.05], "psi_random_corr": -0.6}
    model = Occupancy(psi="~ (1 + x | plot)", p=1)
    X = model.simulate(plots, n_occasions=2, values=values, random_state=0)
    logits = special.logit((X["ch"] == "11").groupby([X["plot"], X["x"]]).mean().unstack())
    intercept, slope = logits[0], (logits[10] - logits[0]) / 10
    assert special.expit(intercept.mean()) == pytest.approx(0.4, abs=0.03)
    assert [intercept.std(), slope.std()] == pytest.approx([0.8, 0.05], rel=0.15)
    assert intercept.corr(slope) == pytest.approx(-0.6, abs=0.12)


def test_named_effects_are_kept_and_a_number_alone_is_constant():
    effects = [-1.0, 0.0, 1.0]
    named = {f"(1 | time):time[{t + 1}]": effect for t, effect in enumerate(effects)}
    model, design = CormackJollySeber(YEARS, p=1), {"n": [3000] * 3, "random_state": 0}
    X = model.simulate(values={"phi": {"Intercept": 0.5, **named}}, **design)
    assert yearly_logits(X) == pytest.approx(np.add(0.5, effects), abs=0.12)
    X = model.simulate(values={"phi": 0.5}, **design)
    assert yearly_logits(X) == pytest.approx([0, 0, 0], abs=0.12)


def test_values_change_only_what_they_name_in_a_fit():
    model = fitted_years(p=1)
    X = model.simulate(n=[2000] * 8, values={"phi_random_sd": 0}, random_state=0)
    assert yearly_logits(X) == pytest.approx(np.full(8, model.coef_.iloc[0]), abs=0.12)


@pytest.mark.parametrize(
    ("formula", "values", "message"),
    [
        (YEARS, {"phi": {"Intercept": 1}}, 'lacks "phi_random_sd"'),
        (YEARS, {"phi": 0.5, "phi_random_sd": -1}, "Give one number from 0"),
        (YEARS, {"phi": 0.5, "phi_random_sd": np.nan}, "Give one number from 0"),
        (YEARS, {"phi": 0.5, "phi_random_sd": "wide"}, "Give one number from 0"),
        (YEARS, {"phi": 1, "phi_random_sd": 1}, "cannot vary"),
        (YEARS, {"phi": 0.5, "phi_random_sd": 1, "phi_random_corr": 0}, "leave it out"),
        (YEARS, {"phi": 0.5, "phi_random_sds": 1}, "phi_random_sd"),
        (YEARS, {"phi": {"Intercept": 1, "(1 | time):time[1]": 0}}, r"but not .*time\[2\]"),
        (YEARS, {"phi": {"(1 | time):time[1]": 0, "Intercept": 1}, "phi_random_sd": 1}, "both"),
        (YEARS, {"phi": 0.5, "phi_random_sd": {"(1 | x)": 1}}, "its own random terms"),
        ("~ 1", {"phi": 0.5, "phi_random_sd": 1}, "whose formula has none"),
        ("~ 1", {"phi": 0.5, "phi_random_sd": {"time": 1}}, "Give a random term"),
        ("~ x + (1 | time)", {"phi": 0.5, "phi_random_sd": 1}, "dict of the coefficients"),
        ("~ (1 + x | time)", {"phi": 0.5, "phi_random_sd": 1}, "a list of 2 numbers"),
        ("~ (1 + x | time)", {"phi": 0.5, "phi_random_sd": [1, 1]}, 'lacks "phi_random_corr"'),
        (
            "~ (0 + C(x) | time)",
            {"phi": 0.5, "phi_random_sd": [1] * 3, "phi_random_corr": [0.9, 0.9, -0.9]},
            "cannot all hold",
        ),
    ],
)
def test_unusable_values_are_refused(formula, values, message):
    animals = pd.DataFrame({"x": [0, 1, 2], "freq": 9})
    with pytest.raises(ValueError, match=message):
        CormackJollySeber(formula, p=0.5).simulate(animals, n_occasions=4, values=values)


def test_draws_beyond_the_limits_are_drawn_again():
    model = CormackJollySeber(Param(YEARS, link="identity"), p=1)
    with pytest.warns(UserWarning, match=r"\d+% of the draws .* phi") as caught:
        model.simulate(n=[50] * 6, values={"phi": 0.8, "phi_random_sd": 0.2}, random_state=0)
    share = int(str(caught[0].message).split("%")[0]) / 100
    assert share == pytest.approx(1 - stats.norm.cdf(1) ** 6, abs=0.12)
    values = {"phi": 0.8, "p": 0.5, "growth": 0.5, "growth_random_sd": 0.1}
    with pytest.raises(ValueError, match="no data can be simulated"):
        Pradel(growth=YEARS).simulate(n=100, n_occasions=5, values=values, random_state=0)


def test_new_sites_get_an_effect_each():
    rng = np.random.default_rng(0)
    site = np.repeat(np.arange(12), 30)
    means = 5 * np.exp(rng.normal(0, 0.5, 12))[site]
    broods = BroodSize("~ (1 | site)").fit(
        pd.DataFrame({"site": site, "young": rng.poisson(means)})
    )
    new = pd.DataFrame({"site": np.arange(6, 206), "freq": 100})
    logs = np.log(broods.simulate(new, random_state=0).groupby("site")["young"].mean())
    assert logs.std() == pytest.approx(estimate(broods, "f_random_sd")[0], rel=0.15)

    occupied = rng.random(len(site)) < special.expit(rng.normal(0, 1, 12))[site]
    X = pd.DataFrame({"site": site, "ch": np.where(occupied, "11", "00")})
    sites = Occupancy(psi="~ (1 | site)", p=1).fit(X)
    X = sites.simulate(new.assign(freq=200), random_state=0)
    logits = special.logit((X["ch"] == "11").groupby(X["site"]).mean())
    assert logits.std() == pytest.approx(estimate(sites, "psi_random_sd")[0], rel=0.15)


def test_the_population_is_that_of_the_fitted_effects():
    rng = np.random.default_rng(0)
    caught = rng.random((400, 5)) < special.expit([-2.5, -1.5, -2, 0, -1])
    model = ClosedPopulation(p=YEARS).fit(1 * caught[caught.any(axis=1)])
    simulator = Simulator.like(model.fit_.likelihood, model.fit_.point)
    points = simulator.true_points(40, rng)
    (samples,) = simulator.draw_at(points, rng)
    p = model.fit_.estimands.quantity("p", model.fit_.extended(points)).values
    seen = np.bincount(samples.owner, samples.histories.weight)
    sizes = seen / (1 - (1 - p).prod(axis=1))
    assert sizes.mean() == pytest.approx(estimate(model, "N")[0], rel=0.02)
    assert sizes.std() < seen.std() / 2


def test_a_refit_is_a_fit_of_that_sample():
    model = fitted_years()
    simulator = Simulator.like(model.fit_.likelihood, model.fit_.point)
    refits = Refits(model.fit_, simulator.draw(3, np.random.default_rng(0)), 3, with_errors=True)
    X = refits.batches[0].term(2).tables()["X"]
    alone, refit = clone(model).fit(X), refits.complete(2, ["phi"])
    tables = refit.tabulate(lambda x: refit.estimands.quantities(["phi", "phi_random_sd"], x))
    for name, table in tables.items():
        expected = alone.estimates_[name][["estimate", "se"]]
        np.testing.assert_allclose(table[["estimate", "se"]], expected, rtol=2e-3)
    assert refit.loglik == pytest.approx(alone.loglik_, abs=1e-5)
    loss = refits.loss_without(np.r_[model.fit_.structure.random[0].spread])[2]
    assert loss == pytest.approx(alone.loglik_ - CormackJollySeber().fit(X).loglik_, abs=1e-4)


def test_refits_can_leave_an_sd_of_zero():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"site": np.repeat(np.arange(10), 4), "young": [2, 3, 4, 3] * 10})
    model = BroodSize("~ (1 | site)").fit(X)
    assert estimate(model, "f_random_sd") == 0
    simulator = Simulator.like(model.fit_.likelihood, model.fit_.point)
    refits = Refits(model.fit_, simulator.draw(30, rng), 30)
    sds = model.fit_.structure.random[0].sds(refits.points)
    assert refits.succeeded.all()
    assert 0.15 < (sds > 0).mean() < 0.6


def test_bootstrap_intervals_of_years_are_for_these_years():
    model = fitted_years()
    table = bootstrap_intervals(model, quantity="phi", n_replicates=40, **QUIET)
    wald = model.estimates_["phi"]
    assert (table["se"] / wald["se"]).mean() == pytest.approx(1, abs=0.2)
    assert ((table["lower"] < wald["estimate"]) & (wald["estimate"] < table["upper"])).all()


def test_fletcher_c_hat_is_refused():
    with pytest.raises(ValueError, match=r"random effects of phi .* bootstrap_gof"):
        fletcher_c_hat(fitted_years())


def test_power_shows_the_cost_of_ignoring_years():
    values = {"phi": 0.7, "p": 0.5, "phi_random_sd": {"(1 | time)": 0.8}}
    design, contrast = {"n": [2000], "n_occasions": [6]}, Contrast("phi", null=0.7)
    found = power_analysis(CormackJollySeber(), values, design, contrast, n_replicates=20, **QUIET)
    assert found.table["truth"].item() == pytest.approx(0.7)
    assert found.table["coverage"].item() < 0.6


def test_survival_is_not_shrunk_twice():
    counts = {"time": range(1, 10), "count": 100}
    with pytest.warns(UserWarning, match="shrunk twice"):
        IntegratedPopulation(phi=YEARS).fit(fitted_years(), counts=counts)


@cache
def fitted_population(method="ml"):
    """Return a model in which both stages survive at 0.4 and have the same yearly fecundity."""
    rng, years, total = np.random.default_rng(0), np.arange(1, 13), [5000]
    f = 3 * np.exp(rng.normal(0, 0.3, len(years)))
    for young in f[:-1]:
        total.append(rng.binomial(total[-1], 0.4) + rng.poisson(total[-1] * young * 0.5 * 0.4))
    broods = pd.DataFrame({"time": years, "stage": 2, "broods": 200, "young": rng.poisson(200 * f)})
    counts = pd.DataFrame({"time": years, "count": rng.poisson(total)})
    options = {"female_share": 0.5, "count_error": "poisson", "method": method, "random_state": 0}
    model = IntegratedPopulation(phi=0.4, f=YEARS, **options)
    return model.fit(counts=counts, productivity=broods)


@pytest.mark.parametrize("method", ["ml", pytest.param("nuts", marks=pytest.mark.slow)])
def test_a_forecast_has_new_years(method):
    model, rng = fitted_population(method), np.random.default_rng(1)
    totals = model.forecast(6, random_state=0).numbers["no action"].sum(axis=2)
    growth = np.diff(np.log(totals), axis=1)
    mean, sd = model.coef_table_.loc["f", "Intercept"], model.estimates_["f_random_sd"].iloc[0]
    means, sds = (rng.normal(x["estimate"], x["se"], (5000, 1)) for x in (mean, sd))
    if method == "ml":
        # Twelve years give an SD that is too small, so new years follow Student's t.
        sds = sd["estimate"] * np.sqrt(12 / rng.chisquare(11, (5000, 1)))
        means = rng.normal(mean["estimate"], mean["se"] * sds / sd["estimate"])
    by_hand = np.log(0.4 + 0.5 * 0.4 * np.exp(means + sds * rng.standard_normal((5000, 6))))
    assert growth.mean() == pytest.approx(by_hand.mean(), abs=0.01)
    assert growth.std() == pytest.approx(by_hand.std(), rel=0.06)
    assert growth.sum(axis=1).std() == pytest.approx(by_hand.sum(axis=1).std(), rel=0.08)
    assert (growth > np.log(0.4 + 0.2 * estimate(model, "f").max()) + 0.1).any()
    assert totals[:, 0].std() == pytest.approx(model.estimates_["N_total"]["se"].iloc[-1], rel=0.1)


@pytest.mark.parametrize("method", ["ml", pytest.param("nuts", marks=pytest.mark.slow)])
def test_the_sources_of_a_simulation_share_their_new_years(method):
    model, rng, rates, growth = fitted_population(method), np.random.default_rng(0), [], []
    for _ in range(20):
        tables = model.simulate(random_state=rng)
        rates.append(tables["productivity"]["young"].to_numpy()[:-1] / 200)
        growth.append(tables["counts"]["N"].pct_change().to_numpy()[1:])
    between = np.log(rates).std(axis=0, ddof=1).mean()
    assert between == pytest.approx(estimate(model, "f_random_sd")[0], rel=0.2)
    assert np.corrcoef(np.ravel(rates), np.ravel(growth))[0, 1] > 0.9


@pytest.mark.slow
def test_nests_and_counts_have_new_effects():
    rng, site = np.random.default_rng(0), np.repeat(np.arange(20), 40)
    lived = rng.geometric(special.expit(rng.normal(-3, 0.6, 20))[site])
    fates = {"last_alive": np.minimum(lived, 20), "last_checked": np.minimum(lived + 1, 20)}
    X = pd.DataFrame({"site": site, "found": 1, **fates, "failed": 1 * (lived < 20)})
    nests = NestSurvival("~ (1 | site)").fit(X)
    new = pd.DataFrame({"site": range(100, 400), "found": 1, "last_checked": 20, "freq": 300})
    X = nests.simulate(new, random_state=0)
    days = (X["last_alive"] - 1).groupby(X["site"]).sum()
    logits = np.log(days / X.groupby("site")["failed"].sum())
    assert logits.std() == pytest.approx(estimate(nests, "S_random_sd")[0], rel=0.12)

    total = np.round(1e5 * np.exp(np.cumsum(rng.normal(0, 0.15, 20))))
    model = StateSpaceCounts(growth=YEARS, growth_sd=0.01, count_error="poisson")
    model.fit({"time": range(20), "count": total})
    growth = [np.diff(np.log(model.simulate(random_state=rng)["N"])) for _ in range(50)]
    between = np.std(growth, axis=0, ddof=1).mean()
    assert between == pytest.approx(estimate(model, "growth_random_sd")[0], rel=0.1)


@pytest.mark.slow
def test_bootstrap_errors_agree_with_wald():
    model = fitted_years(n_years=20)
    wald = {**model.estimates_, "coef": model.coef_table_}
    for name in ("coef", "phi_random_sd", "phi_random_effects"):
        table = bootstrap_intervals(model, quantity=name, n_replicates=400, **QUIET)
        ratio = (table["se"] / wald[name]["se"]).to_numpy()
        assert ratio.mean() == pytest.approx(1, abs=0.1)
        assert ratio == pytest.approx(1, abs=0.3)


@pytest.mark.slow
def test_bootstrap_is_calibrated():
    rng, covered, tests = np.random.default_rng(0), [], []
    for _ in range(30):
        X, phi = varying_years(10, rng)
        model = CormackJollySeber(YEARS).fit(X)
        options = {"n_replicates": 100, "random_state": rng, "progress": False}
        table = bootstrap_intervals(model, quantity="phi", level=0.8, **options)
        covered.append((table["lower"] < phi) & (phi < table["upper"]))
        tests.append(bootstrap_gof(model, **options))
    assert np.mean(covered) == pytest.approx(0.8, abs=0.07)
    assert stats.kstest([test.p_value for test in tests], "uniform").pvalue > 0.01
    assert np.mean([test.c_hat for test in tests]) == pytest.approx(1, abs=0.05)


@pytest.mark.slow
def test_overdispersion_is_found_beside_random_effects():
    rng = np.random.default_rng(0)
    X = varying_years(7, rng, released=300, sd=0.6)[0].assign(freq=2)
    model = CormackJollySeber(YEARS).fit(X)
    assert median_c_hat(model, n_replicates=200, **QUIET).c_hat == pytest.approx(2, rel=0.25)


@pytest.mark.slow
def test_seasonal_maxima_are_those_of_these_seasons():
    values = {"psi": 0.5, "gamma": 0.3, "gamma_random_sd": 1.2, "epsilon": 0.3, "p": 0.6}
    model = Occupancy(gamma=YEARS, surveys=[3] * 8)
    model.fit(model.simulate(n=800, values=values, random_state=0))
    table = seasonal_maxima(model, n_replicates=200, **QUIET).table
    assert table["p_value"].min() > 0.01
    assert (abs(table["observed"] - table["expected"]) < 3 * table["expected"] ** 0.5).all()


@pytest.mark.slow
def test_power_has_its_size_and_coverage():
    animals = pd.DataFrame({"w": [0, 1], "freq": 500})
    values = {"phi": {"Intercept": 0.8, "w": 0}, "p": 0.6}
    designs = {"X": [animals], "n_occasions": [15], "phi_random_sd": [0, 0.5]}
    contrasts = [
        Contrast("coef", "term == 'w'"),
        "phi_random_sd",
        Contrast("phi", "time == 5 and w == 0", null=special.expit(0.8)),
    ]
    model = CormackJollySeber("~ w + (1 | time)")
    table = power_analysis(model, values, designs, contrasts, n_replicates=200, **QUIET).table
    slope, sd, year = (table.iloc[k::3] for k in range(3))
    assert slope["power"].tolist() == pytest.approx([0.05, 0.05], abs=0.03)
    assert sd["truth"].tolist() == pytest.approx([0, 0.5])
    assert 0.01 < sd["power"].iloc[0] < 0.07
    assert sd["power"].iloc[1] > 0.95
    # Maximum likelihood loses a 14th of the years' total variance, whose sampling part is 0.07.
    totals = (0.25 + 0.07) * stats.chi2.rvs(13, size=10**5, random_state=0) / 14
    expected = np.sqrt(np.maximum(totals - 0.07, 0))
    assert sd["bias"].iloc[1] == pytest.approx(expected.mean() - 0.5, abs=0.025)
    # Where the true SD is 0, an interval that allows for a larger one is conservative.
    for table in (sd, year):
        assert table["coverage"].iloc[0] > 0.93
        assert table["coverage"].iloc[1] == pytest.approx(0.95, abs=0.04)


@pytest.mark.slow
def test_abundance_is_judged_against_each_replicate():
    values = {"phi": 0.7, "phi_random_sd": 0.7, "p": 0.4, "pent": 0.08}
    model, design = JollySeber(phi=YEARS, pent="~ 1"), {"n": [1500], "n_occasions": [9]}
    contrasts = ["N_super", Contrast("N", "time == 5"), Contrast("B", "time == 5")]
    table = power_analysis(model, values, design, contrasts, n_replicates=100, **QUIET).table
    assert (table["coverage"] > 0.85).all()


@pytest.mark.slow
def test_bootstrap_intervals_hold_the_abundance():
    def both(tables):
        return pd.concat([tables["N"], tables["N_super"]])["estimate"].to_numpy()

    rng, covered = np.random.default_rng(0), []
    for _ in range(80):
        entry = rng.choice(7, 1000, p=[0.4, *[0.1] * 6])
        alive = np.arange(7) == entry[:, None]
        for t, phi in enumerate(special.expit(rng.normal(0.8, 0.7, 6))):
            alive[:, t + 1] |= alive[:, t] & (rng.random(1000) < phi)
        seen = alive & (rng.random(alive.shape) < 0.4)
        model = JollySeber(phi=YEARS, pent="~ 1").fit(1 * seen[seen.any(axis=1)])
        # The range of 20 replicates is about a 90% interval.
        options = {"level": 0.9999, "n_replicates": 20, "random_state": rng, "progress": False}
        table = bootstrap_intervals(model, quantity=both, **options)
        true = np.append(alive.sum(axis=0), 1000)
        covered.append((table["lower"] < true) & (true < table["upper"]))
    assert np.mean(covered) == pytest.approx(0.9, abs=0.06)


@pytest.mark.slow
def test_power_of_an_integrated_model():
    model = fitted_population()
    design = {name: [table] for name, table in model.simulate(random_state=0).items()}
    values = {"f": 3, "f_random_sd": 0.3, "N_initial": 5000}
    contrasts = ["f_random_sd", Contrast("growth_rate", null=1), Contrast("N_total", "time == 6")]
    table = power_analysis(model, values, design, contrasts, n_replicates=60, **QUIET).table
    assert table["truth"][:2].tolist() == pytest.approx([0.3, 1])
    assert table["power"][0] == 1
    assert (table["coverage"] > 0.8).all()
