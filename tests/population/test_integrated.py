import pickle
from functools import cache

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import stats
from sklearn.base import clone
from statsmodels.tools.numdiff import approx_fprime

import ecocapture as ec
from ecocapture import IntegratedPopulation, LifeCycle, Scenario
from ecocapture.population.counts import ERRORS
from ecocapture.population.flows import Flows

YEARS = np.arange(2001, 2011)
TRUTH = {
    "pre_breeding": {"phi": [0.3, 0.55], "p": 0.6, "f": 3.1, "female_share": 0.5},
    "nene": {"phi": [0.6, 0.85], "p": 0.6, "f": 0.32, "female_share": 1.0},
}
ERROR = {"pre_breeding": "poisson", "nene": "binomial"}
FIRST = {"pre_breeding": [135, 160], "nene": [68, 232]}


def design(cycle):
    marked = ["0" * t + "1" + "0" * (9 - t) for t in range(9)]
    tables = {
        "X": pd.DataFrame({"ch": marked * 2, "stage": np.repeat([1, 2], 9), "freq": 25}),
        "counts": pd.DataFrame({"time": YEARS, "count": 100}),
    }
    if cycle == "nene":
        return tables | {"classified": pd.DataFrame({"time": YEARS, "young": 0, "classified": 100})}
    broods = pd.DataFrame({"time": YEARS, "stage": [1, 2] * 5, "young": 0, "broods": 15})
    return tables | {"productivity": broods}


def simulated(cycle, seed=0, more=None, **changed):
    initial = {"mean": FIRST[cycle], "variance": [0, 0]}
    settings = TRUTH[cycle] | {"count_error": ERROR[cycle], "initial": initial} | changed
    truth = IntegratedPopulation(cycle, **settings)
    return truth.simulate(**design(cycle) | (more or {}), random_state=seed)


def model(cycle, **changed):
    settings = {"female_share": TRUTH[cycle]["female_share"], "count_error": ERROR[cycle]}
    return IntegratedPopulation(cycle, **settings | changed)


@cache
def fitted(cycle):
    return model(cycle).fit(**simulated(cycle))


def near(table, truth):
    return (abs(table["estimate"] - truth) < 3.2 * table["se"]).all()


def assert_gradient(fit):
    function, point = fit.fit_.objective().function, fit.fit_.point + 0.01
    numerical = approx_fprime(point, lambda x: function(x[None], None)[0][0], 1e-5, centered=True)
    np.testing.assert_allclose(function(point[None], None)[1][0], numerical, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("cycle", TRUTH)
@pytest.mark.slow
def test_the_truth_is_recovered(cycle):
    fit, tables = pickle.loads(pickle.dumps(fitted(cycle))), simulated(cycle)
    assert all(near(fit.estimates_[name], TRUTH[cycle][name]) for name in ("phi", "p", "f"))
    assert near(fit.estimates_["N_total"], tables["counts"]["N"])
    assert fit.score(**tables) == pytest.approx(fit.loglik_ / fit.effective_sample_size_)
    assert fit.to_xarray()["N"].dims == ("stage", "time")
    assert_gradient(fit)


def test_without_counts_it_is_the_separate_fits():
    tables = simulated("pre_breeding")
    X, broods = tables["X"], tables["productivity"]
    joint = model("pre_breeding", p="~ stage", times=YEARS).fit(X, productivity=broods)
    # A bird marked young is in stage 1 over its first interval, and at the capture that ends it.
    cjs = ec.CormackJollySeber("~ I(Age > 0)", "~ I(Age > 1)").fit(X.assign(age=X["stage"] - 1))
    assert joint.loglik_ == pytest.approx(cjs.loglik_ + ec.BroodSize().fit(broods).loglik_)


@pytest.mark.parametrize("error", ERRORS)
@pytest.mark.mostly_slow
def test_every_count_error(error):
    truth = {"count_sd": 20.0 if error == "normal" else 0.1, "count_dispersion": 0.02}
    scores = []
    for seed in range(4):
        tables = simulated("pre_breeding", seed, count_error=error, **truth)
        true = tables["counts"]["N"]
        tables["counts"] = tables["counts"].drop(index=4)
        found = (
            model("pre_breeding", count_error=error, **truth).fit(**tables).estimates_["N_total"]
        )
        scores.append((found["estimate"] - true) / found["se"])
    assert np.sqrt(np.mean(np.square(scores))) == pytest.approx(1, abs=0.5)


def test_the_exact_likelihood_equals_a_sum_over_paths():
    counts = pd.DataFrame({"time": [1, 2, 3], "count": [5, 8, 6]})
    releases = pd.DataFrame({"time": [2], "stage": 1, "count": 2})
    options = {"phi": [0.3, 0.5], "f": 1.4, "immigration": 0.7, "process": "exact", "count_p": 0.8}
    fit = IntegratedPopulation(count_error="binomial", **options).fit(
        counts=counts, releases=releases
    )
    n = np.arange(60)
    step = [
        np.convolve(stats.binom.pmf(n, k, 0.5), stats.poisson.pmf(n, 0.42 * k + 0.7))[:60]
        for k in n
    ]
    chances = stats.poisson.pmf(n, fit.estimates_["N_initial"]["estimate"][0]) * stats.binom.pmf(
        5, n, 0.8
    )
    chances = chances @ np.array(step) * stats.binom.pmf(8, n, 0.8)
    chances = np.roll(chances @ np.array(step), 2) * stats.binom.pmf(6, n, 0.8)
    assert fit.loglik_ == pytest.approx(np.log(chances.sum()), abs=1e-7)
    assert fit.estimates_["N_total"]["estimate"][2] == pytest.approx(chances @ n / chances.sum())


@pytest.mark.slow
def test_exact_and_kalman_agree_on_a_large_population():
    tables = simulated("pre_breeding")
    exact, kalman = model("pre_breeding", process="exact").fit(**tables), fitted("pre_breeding")
    for name in ("phi", "f", "N_total"):
        ours, theirs = exact.estimates_[name], kalman.estimates_[name]
        assert (abs(ours["estimate"] - theirs["estimate"]) < 0.25 * theirs["se"]).all()
        np.testing.assert_allclose(ours["se"], theirs["se"], rtol=0.1)
    assert_gradient(exact)
    with pytest.raises(ValueError, match="fecundity differs"):
        clone(exact).set_params(f="~ stage").fit(**tables)


def test_moments_match_exact_draws():
    moves, births = {(0, 0): 0.2, (0, 1): 0.5, (1, 1): 0.7}, {(1, 0): 1.3}
    flows, now = Flows(2, moves, births, {0: 2.0}, {1: 1.5}), np.array([30, 20])
    drawn = flows.draw(np.repeat(now[:, None], 200_000, 1), np.random.default_rng(0))
    np.testing.assert_allclose(drawn.mean(axis=1), flows.mean(now), atol=0.05)
    for pair, expected in flows.covariance(now, now**2).items():
        assert np.cov(drawn)[pair] == pytest.approx(expected + 0.25 * (pair == (1, 1)), rel=0.03)


def test_growth_and_elasticities_by_hand():
    tables = fitted("pre_breeding").estimates_
    (young, adult), (f,) = tables["phi"]["estimate"], tables["f"]["estimate"]
    growth = young * f / 2 + adult
    assert tables["growth_rate"]["estimate"][0] == pytest.approx(growth)
    np.testing.assert_allclose(
        tables["stable_stage"]["estimate"], [1 - adult / growth, adult / growth]
    )
    np.testing.assert_allclose(tables["sensitivity"]["estimate"][:2], [f / 2, 1])
    assert tables["elasticity"]["estimate"][2:].sum() == pytest.approx(1 - adult / growth)


def test_forecasts():
    fit = fitted("pre_breeding")
    plans = {
        "none": Scenario(),
        "add": Scenario({2: [40, 0]}),
        "ruin": Scenario(factors={"phi": 0}),
    }
    future = fit.forecast(2, plans, n_runs=1000, random_state=0)
    means = future.table().pivot(index="time", columns="scenario", values="mean")
    growth = fit.estimates_["growth_rate"]["estimate"][0]
    assert means["none"][2010] == pytest.approx(fit.estimates_["N_total"]["estimate"][9], rel=0.01)
    assert means["none"][2012] / means["none"][2010] == pytest.approx(growth**2, rel=0.01)
    assert (means["add"] - means["none"])[2012] == pytest.approx(40 * growth, rel=0.1)
    assert future.quasi_extinction(1)["probability"].tolist() == [0] * 7 + [1, 1]
    assert future.goal(means["none"][2012])["probability"][2] == pytest.approx(0.5, abs=0.06)
    ax = ec.plotting.plot_forecast(future, fit, n_paths=2, ax=Figure().subplots())
    assert [text.get_text() for text in ax.get_legend().texts] == ["fitted", *plans]


def test_management_immigration_and_nests_are_recovered():
    def each_year(stage, count):
        return pd.DataFrame({"time": YEARS[:-1], "stage": stage, "count": count})

    nests = pd.DataFrame(
        {"time": YEARS, "found": 1, "last_alive": 1, "last_checked": 1, "failed": 0}
    )
    more = {
        "harvest": each_year(2, 30),
        "immigrants": each_year(1, 6),
        "nests": nests.assign(freq=30),
    }
    options = {"nest_days": 20, "all_immigrants_seen": False}
    tables = simulated("pre_breeding", 0, more, S=0.98, f=4.0, immigration=40.0, **options)
    found = model("pre_breeding", immigration="~ 1", **options).fit(**tables).estimates_
    assert all(near(found[k], v) for k, v in {"S": 0.98, "f": 4, "immigration": 40}.items())


def three_stages(phi, f):
    return {(1, 2): phi[1], (2, 3): phi[2], (3, 3): phi[3]}, {(3, 1): phi[3] * f[3]}


def test_a_declared_life_cycle_with_jolly_seber_captures():
    cycle = LifeCycle(three_stages, 3, census="post_breeding", mothers=[3])
    X = ec.JollySeber(0.7, 0.5, 0.05).simulate(n=1500, n_occasions=10, random_state=0)
    counts = pd.DataFrame({"time": YEARS, "count": 500})
    fit = IntegratedPopulation(cycle, phi="~ 1", count_error="poisson", capture=ec.JollySeber())
    tables = fit.fit(X, counts=counts).estimates_
    assert near(tables["phi"], 0.7)
    assert near(tables["f"], 0.3 / 0.7**3)


def test_the_two_step_fit_is_close_to_the_joint_one():
    tables = simulated("pre_breeding")
    with pytest.warns(UserWarning, match="cannot determine f"):
        captures = model("pre_breeding", times=YEARS).fit(tables.pop("X"))
    joint, stepped = (
        fitted("pre_breeding").estimates_,
        model("pre_breeding").fit(captures, **tables),
    )
    for name in ("phi", "N_total"):
        gaps = stepped.estimates_[name]["estimate"] - joint[name]["estimate"]
        assert (abs(gaps) < 0.1 * joint[name]["se"]).all()
        np.testing.assert_allclose(stepped.estimates_[name]["se"], joint[name]["se"], rtol=0.05)


@pytest.mark.slow
def test_sources_that_disagree_are_shown():
    tables = simulated("pre_breeding")
    tables["productivity"] = tables["productivity"].assign(young=lambda t: 2 * t["young"])
    found = model("pre_breeding").fit(**tables).compare_sources().set_index(["quantity", "without"])
    assert found["z"].sort_index()["f", "productivity"].item() < -3


@pytest.mark.slow
def test_a_rate_without_information_is_named():
    with pytest.warns(UserWarning, match=r"cannot determine phi at stage \[1, 2\], f"):
        fit = model("pre_breeding").fit(counts=simulated("pre_breeding")["counts"])
    with pytest.raises(ValueError, match="A forecast needs phi"):
        fit.forecast(3)


@pytest.mark.parametrize(
    ("source", "change", "message"),
    [
        ("counts", {"count": [-1] + [5] * 9}, 'row 0 of counts has count "-1"'),
        ("counts", {"time": [*YEARS[:-1], 2014]}, "do not line up"),
        ("counts", {"freq": [1, 2] + [1] * 8}, "row 1 of counts .*its own row"),
        ("classified", {"time": YEARS + 1}, 'row 9 of classified has time "2011"'),
        ("classified", {"young": [0, 101] + [0] * 8}, "row 1 .* more than the number classified"),
        ("X", {"stage": 3}, 'row 0 .*stage "3"'),
    ],
)
def test_bad_tables_are_refused_by_row(source, change, message):
    tables = design("nene")
    with pytest.raises(ValueError, match=message):
        model("nene").fit(**tables | {source: tables[source].assign(**change)})


@pytest.mark.slow
@pytest.mark.parametrize("cycle", TRUTH)
def test_coverage_and_precision(cycle):
    """The nene's fecundity has no productivity data."""
    covered, n = [], 150
    for seed in range(n):
        tables = simulated(cycle, seed)
        found = model(cycle).fit(**tables).estimates_
        truth = {name: TRUTH[cycle][name] for name in ("phi", "p", "f")}
        truth["N_total"] = tables["counts"]["N"]
        inside = [(found[k]["lower"] <= v) & (v <= found[k]["upper"]) for k, v in truth.items()]
        covered.append([*np.hstack(inside[:-1]), inside[-1].mean()])
    print(cycle, np.mean(covered, axis=0).round(3))
    np.testing.assert_allclose(np.mean(covered, axis=0), 0.95, atol=3 * np.sqrt(0.0475 / n))
    alone = ec.CormackJollySeber("~ I(Age > 0)").fit(
        tables["X"].assign(age=tables["X"]["stage"] - 1)
    )
    assert (found["phi"]["se"] < alone.estimates_["phi"]["se"][:2]).all()


def test_an_index_over_stages_is_the_formula_over_stages():
    X = simulated("pre_breeding")["X"]
    with pytest.warns(UserWarning, match="cannot determine f"):
        fits = [model("pre_breeding", p=p).fit(X) for p in ("~ stage", ec.Param(index=[0, 1]))]
    pd.testing.assert_frame_equal(fits[0].estimates_["p"], fits[1].estimates_["p"], rtol=1e-5)
    assert set(fits[1].estimates_["p"]["status"]) == {"estimated"}


def test_immigration_without_counts_is_pointed_out():
    tables = {name: simulated("pre_breeding")[name] for name in ("X", "productivity")}
    with pytest.warns(UserWarning, match="Without counts, immigration can have no effect"):
        model("pre_breeding", immigration=5).fit(**tables)
