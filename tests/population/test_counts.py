"""The counts of an integrated model: latent totals, several a year, process variance and chicks."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from ecocapture import IntegratedPopulation, LifeCycle, Param, StateSpaceCounts
from ecocapture.hmm.autodiff import Traced
from ecocapture.hmm.backend import Backend
from ecocapture.likelihood.tables.term import TableTerm
from ecocapture.model_selection import Contrast, bootstrap_gof, power_analysis
from ecocapture.population.flows import Flows, stable_shares
from ecocapture.population.process import TOTAL
from ecocapture.population.sampled import NOISE

FIRST = {"mean": [40, 60], "variance": [30, 20]}
RATES = {"phi": [0.3, 0.55], "f": 1.5, "initial": FIRST}
TWO_COUNTS = pd.DataFrame({"time": [1, 2], "count": [104, 93]})


# With immigrants alone, a step's variance is free of the numbers, and the filter is exact.
LINEAR = RATES | {"phi": 1, "f": 0, "immigration": 12}
OBSERVERS = pd.DataFrame(
    {
        "time": [3, 1, 1, 4, 3, 3, 4],
        "observer": list("aabbbaa"),
        "count": [131, 104, 93, np.nan, 118, 127, 140],
    }
)


def term_of(tables, **settings):
    """Return the term of a model's counts."""
    model = IntegratedPopulation(**settings)
    assembly = model._assemble(tables)
    structure = assembly.likelihood(model).bind(learn=True).structure
    return TableTerm(structure, assembly.process)


def process_at_start(tables, **settings):
    """Return the process of a model, and its values at the starting point."""
    term = term_of(tables, **settings)
    return term.data, dict(term.values(term.structure.start()[None]))


def by_year(*series):
    """Return a ``(year, point, 1)`` value from each year's values at the points."""
    return Traced(np, np.array(series, float).reshape(len(series), -1, 1))


def test_latent_totals_integrate_to_the_filter():
    process, values = process_at_start({"counts": TWO_COUNTS}, **LINEAR, count_sd=6)
    first, second = (x.ravel() for x in np.meshgrid(*[np.arange(60.0, 140, 2)] * 2))
    joint = process.loglik(values | {TOTAL: by_year(first, second)}).value
    marginal = process.loglik(values).value.item()
    assert np.log(4 * np.exp(joint).sum()) == pytest.approx(marginal, abs=2e-3)

    given = values | {TOTAL: by_year(101, 97)}
    means, spreads = process.smoothed(given, 1)
    np.testing.assert_allclose(means.sum(axis=2), [[101, 97]])
    np.testing.assert_allclose(spreads.sum(axis=(2, 3)), 0, atol=1e-8)
    assert process.unit_logliks(given)["counts"].sum() == pytest.approx(marginal)


def test_latent_totals_integrate_to_the_exact_likelihood():
    counts = TWO_COUNTS.assign(count=[9, 7])
    settings = RATES | {"initial": None, "process": "exact", "count_error": "poisson"}
    process, values = process_at_start({"counts": counts}, **settings)
    first, second = (x.ravel() for x in np.meshgrid(*[np.arange(-4.3, 28)] * 2))
    joint = process.loglik(values | {TOTAL: by_year(first, second)}).value
    assert np.log(np.exp(joint).sum()) == pytest.approx(process.loglik(values).value.item())


@pytest.mark.parametrize("method", ["ml", "nuts"])
def test_the_joint_density_of_totals_and_counts_by_hand(method):
    settings = RATES | {"count_error": "poisson", "method": method}
    process, values = process_at_start({"counts": TWO_COUNTS}, **settings)
    variance = 101 * (0.45 + 0.55 * 0.45)
    by_hand = stats.norm.logpdf([101, 97], [100, 101], np.sqrt([50, variance]))
    by_hand += stats.poisson.logpmf([104, 93], [101, 97])
    found = process.loglik(values | {TOTAL: by_year(101, 97)}).value.item()
    assert found == pytest.approx(by_hand.sum(), abs=1e-3)


def test_sampled_classes_are_conditional_on_the_total():
    process, values = process_at_start({"counts": TWO_COUNTS}, **RATES, method="nuts")
    scores = np.random.default_rng(0).standard_normal((2, 2, 20_000))
    noise = {stage: by_year(*scores[stage - 1]) for stage in (1, 2)}
    numbers = process.smoothed(values | {NOISE: noise, TOTAL: by_year(110, 97)}, 20_000)[0]
    np.testing.assert_allclose(numbers.sum(axis=2) - [110, 97], 0, atol=1e-9)
    assert numbers[:, 0, 0].mean() == pytest.approx(40 + 10 * 30 / 50, abs=0.1)
    assert numbers[:, 0, 0].var() == pytest.approx(30 * 20 / 50, rel=0.03)


def late_breeder(phi, f):
    moves = {(1, 2): phi[1], (2, 2): 0.2 * phi[2], (2, 3): 0.8 * phi[2], (3, 3): phi[3]}
    return moves, {(3, 1): phi[3] * f[3]}


@pytest.mark.parametrize(
    "settings",
    [
        {"count_error": "beta_binomial", "count_p": "~ observer + Time"},
        {"count_error": "lognormal", "count_sd": "~ observer", "f": "~ I(N_total / 100)"},
        {"count_error": "negative_binomial", "method": "nuts", "f": "~ I(N_total / 100)"},
        {"life_cycle": "pre_breeding", "process": "exact", "count_error": "binomial"}
        | {"count_p": "~ observer", "process_sd": None},
    ],
    ids=["filter", "latent totals", "sampler", "exact"],
)
def test_the_gradient_with_every_feature(settings):
    tables = {
        "counts": OBSERVERS,
        "chicks": pd.DataFrame({"time": [1, 3, 4], "count": [150, 170, 0]}),
        "releases": pd.DataFrame({"time": [2], "stage": 1, "count": 5}),
    }
    if "process" not in settings:
        tables["classified"] = pd.DataFrame({"time": [2, 3, 3], "young": 9, "classified": 40})
    cycle = LifeCycle(late_breeder, 3, census="post_breeding", mothers=[3])
    usual = {"life_cycle": cycle, "phi": "~ stage + Time", "immigration": "~ 1"}
    term = term_of(tables, **usual | {"process_sd": "~ 1", "chicks_per_adult": 2} | settings)
    bound, start = term.bind(Backend()), term.structure.start()
    points = start + np.random.default_rng(0).uniform(-0.05, 0.05, (2, len(start)))
    steps = 1e-5 * np.eye(len(start))
    numerical = (bound(points[1] + steps)[0] - bound(points[1] - steps)[0]) / 2e-5
    np.testing.assert_allclose(bound(points)[1][1], numerical, rtol=1e-5, atol=1e-5)
    if "f" not in settings:
        units = sum(x.sum(axis=1) for x in bound.unit_logliks(points).values())
        np.testing.assert_allclose(units, bound(points)[0])


def test_stable_shares_are_the_dominant_eigenvector():
    moves, births = {(0, 1): 0.4, (1, 2): 0.6, (2, 2): np.array([0.7, 0.8])}, {(2, 0): 1.1}
    values, vectors = np.linalg.eig([[0, 0, 1.1], [0.4, 0, 0], [0, 0.6, 0.8]])
    dominant = vectors[:, values.real.argmax()].real
    found = np.array(stable_shares(Flows(3, moves, births)))[:, 1]
    np.testing.assert_allclose(found, dominant / dominant.sum())


def test_several_counts_a_year_are_jointly_normal():
    count_sd = Param(fixed={"observer == 'a'": 4, "observer == 'b'": 9})
    process, values = process_at_start({"counts": OBSERVERS}, **LINEAR, count_sd=count_sd)
    made = OBSERVERS.dropna().sort_values("time", kind="stable")
    steps = made["time"].to_numpy() - 1
    noise = np.diag(made["observer"].map({"a": 16, "b": 81}))
    covariance = 50 + 12 * np.minimum.outer(steps, steps) + noise
    joint = [
        stats.multivariate_normal(100 + 12 * steps[:k], covariance[:k, :k]).logpdf(
            made["count"][:k]
        )
        for k in range(1, 7)
    ]
    assert process.loglik(values).value.item() == pytest.approx(joint[-1])
    units = process.unit_logliks(values)["counts"][0]
    np.testing.assert_allclose(units[made.index], np.diff(joint, prepend=0))
    weights = np.linalg.solve(covariance, made["count"] - 100 - 12 * steps)
    second_year = 112 + (50 + 12 * np.minimum(steps, 1)) @ weights
    assert process.smoothed(values, 1)[0][0, 1].sum() == pytest.approx(second_year)


def test_classified_rows_of_one_year_say_as_much_as_their_sum():
    apart = pd.DataFrame({"time": 2, "young": [9, 30], "classified": [25, 55]})
    means = []
    for ages in (apart, apart.groupby("time", as_index=False).sum()):
        process, values = process_at_start({"counts": TWO_COUNTS, "classified": ages}, **RATES)
        means.append(process.smoothed(values, 1)[0])
    np.testing.assert_allclose(*means)


def test_the_exact_likelihood_of_two_sites_and_chicks_by_enumeration():
    counts = pd.DataFrame({"time": [1, 1, 2, 2], "site": list("abab"), "count": [5, 2, 4, 3]})
    tables = {"counts": counts, "chicks": pd.DataFrame({"time": [2], "count": [25]})}
    count_p = Param(fixed={"site == 'a'": 0.6, "site == 'b'": 0.3})
    settings = {"initial": None, "process": "exact", "count_error": "binomial", "count_p": count_p}
    process, values = process_at_start(tables, **RATES | settings, chicks_per_adult=3)
    n = np.arange(process.most + 1)
    step = [np.convolve(stats.binom.pmf(n, k, 0.55), stats.poisson.pmf(n, 0.45 * k))[n] for k in n]
    seen = stats.binom.pmf(counts[["count"]], n, [[0.6], [0.3]] * 2)
    chances = stats.poisson.pmf(n, values["N_initial"].value.item()) * seen[0] * seen[1]
    chances = chances @ np.array(step) * seen[2] * seen[3] * (n >= 9)
    assert process.loglik(values).value.item() == pytest.approx(np.log(chances.sum()))
    assert process.smoothed(values, 1)[0][0, 1, 0] == pytest.approx(chances @ n / chances.sum())


def test_the_process_variance_in_draws_the_sampler_and_the_filter():
    moves, births = {(0, 1): 0.55, (1, 1): 0.55}, {(0, 0): 0.45, (1, 0): 0.45}
    flows = Flows(2, moves, births, {0: 12.0}, process_sd=0.2)
    drawn = flows.draw(np.repeat([[40], [60]], 100_000, 1), np.random.default_rng(0))
    np.testing.assert_allclose(drawn.mean(axis=1), [57, 55], atol=0.15)
    for pair, expected in flows.covariance([40, 60], [0, 0]).items():
        assert np.cov(drawn)[pair] == pytest.approx(expected, rel=0.03)
    settings = RATES | {"initial": {"mean": [40, 60], "variance": [0, 0]}, "immigration": 12}
    process, values = process_at_start(
        {"counts": TWO_COUNTS}, **settings, process_sd=0.2, count_sd=1
    )
    variance = process.moments(values)["counts"].variance[0, 1]
    assert variance == pytest.approx(drawn.sum(axis=0).var() + 1, rel=0.03)


@pytest.mark.parametrize("method", ["ml", "nuts"])
def test_chicks_cut_off_the_distribution_of_adults(method):
    # A count this vague leaves the first year's adults normal, with mean 60 and variance 100.
    tables = {"counts": TWO_COUNTS, "chicks": pd.DataFrame({"time": [1], "count": [129]})}
    settings = RATES | {"life_cycle": "nene", "initial": {"mean": [40, 60], "variance": [9, 100]}}
    settings |= {"count_sd": 1e5, "method": method}
    process, values = process_at_start(tables, **settings, chicks_per_adult=2)
    if method == "ml":
        means, spreads = process.smoothed(values, 1)
        mean, variance = means[0, 0, 1], spreads[0, 0, 1, 1]
        chance = np.exp(process.unit_logliks(values)["chicks"].item())
    else:
        scores = np.linspace(-25, 8, 400)
        values[NOISE] = {1: by_year(0 * scores, 0 * scores), 2: by_year(scores, 0 * scores)}
        logs = process.loglik(values).value.ravel() - 2 * stats.norm.logpdf(0, 0, 1e5)
        weights = np.exp(logs + stats.norm.logpdf(scores)) * (scores[1] - scores[0])
        adults, chance = process.smoothed(values, 400)[0][:, 0, 1], weights.sum()
        mean, variance = (
            np.average(adults, weights=weights),
            np.cov(adults, ddof=0, aweights=weights),
        )
    expected = stats.truncnorm(0.45, np.inf, 60, 10)
    by_hand = stats.norm.sf(0.45), expected.mean(), expected.var()
    np.testing.assert_allclose([chance, mean, variance], by_hand, rtol=2e-3)


CHICKS = {"chicks": pd.DataFrame({"time": [1], "count": [50]})}
EXACT = {"process": "exact", "count_error": "poisson"}


@pytest.mark.parametrize(
    ("tables", "settings", "message"),
    [
        (CHICKS, {}, "chicks_per_adult=None cannot be used"),
        (CHICKS, {"chicks_per_adult": 0}, "chicks_per_adult=0 cannot be used"),
        (CHICKS, EXACT | {"chicks_per_adult": 2, "life_cycle": "nene"}, "chicks bound the adults"),
        (CHICKS | {"counts": None}, {"chicks_per_adult": 2}, "chicks only bound"),
        ({}, EXACT | {"process_sd": "~ 1"}, "takes no process_sd"),
        ({"counts": OBSERVERS}, {"count_sd": "~ effort"}, '"effort", which the counts lack'),
        ({"counts": OBSERVERS}, {"phi": "~ observer"}, 'phi uses "observer"'),
        ({"counts": {"year": [1, 2], "young of year": 6, "adults": 9}}, {}, "young plus adults"),
    ],
)
def test_what_the_counts_cannot_honour_is_refused(tables, settings, message):
    with pytest.raises(ValueError, match=message):
        IntegratedPopulation(**settings).fit(**{"counts": TWO_COUNTS} | tables)


def test_sites_without_their_own_shares_get_a_warning():
    with pytest.warns(UserWarning, match="several sites in a year"):
        term_of({"counts": OBSERVERS.rename(columns={"observer": "site"})})


def surveys(seed, process_sd=0.0, observer_sd=0.0, first=300, n_years=15):
    """Three sites, each counted twice a year, of a population with φ = 0.55 and 0.45 recruits."""
    rng, totals = np.random.default_rng(seed), [first]
    for _ in range(n_years - 1):
        after = rng.binomial(totals[-1], 0.55) + rng.poisson(0.45 * totals[-1])
        totals.append(round(after * rng.normal(1, process_sd)))
    year, site = np.repeat(np.arange(n_years), 6), np.tile([0, 1, 2], 2 * n_years)
    effort, observer = rng.normal(size=len(year)), rng.integers(8, size=len(year))
    logit = np.array([0, -1, -2])[site] + 0.3 * effort + rng.normal(0, observer_sd, 8)[observer]
    true = np.array(totals)[year]
    columns = {"site": np.array(list("abc"))[site], "effort": effort, "observer": observer}
    count = rng.binomial(true, 1 / (1 + np.exp(-logit)))
    return pd.DataFrame({"time": year + 1, **columns, "count": count, "N": true})


def is_near(table, truth):
    return (abs(table["estimate"].to_numpy() - truth) < 3.2 * table["se"].to_numpy()).all()


@pytest.mark.slow
@pytest.mark.parametrize("way", [{}, {"process": "exact"}, {"method": "nuts", "n_draws": 500}])
def test_sites_and_effort_are_recovered(way):
    counts = surveys(0, first=100, n_years=10)
    settings = {"phi": [0.3, 0.55], "count_error": "binomial", "count_p": "~ site + effort"}
    if "process" not in way:
        # Counts alone say little of the population's size.
        settings["initial"] = {"mean": [45, 55], "variance": [9, 9]}
    chicks = pd.DataFrame({"time": [8], "count": 2 * counts["N"][42]})
    fit = IntegratedPopulation(**settings, **way, chicks_per_adult=2, random_state=0)
    tables = fit.fit(counts=counts, chicks=chicks).estimates_
    assert is_near(tables["f"], 1.5)
    assert is_near(tables["N_total"], counts["N"].to_numpy()[::6])
    assert tables["N_total"]["lower"][7] >= counts["N"][42] - 0.5
    logits = np.array([0, -1, -2]) + 0.3 * tables["count_p"]["effort"].to_numpy()
    assert is_near(tables["count_p"], 1 / (1 + np.exp(-logits)))


@pytest.mark.slow
def test_observer_effects_and_a_process_variance_are_recovered():
    counts = surveys(1, process_sd=0.15, observer_sd=0.3, n_years=25)
    formula, first = "~ site + effort + (1 | observer)", {"mean": [135, 165], "variance": [9, 9]}
    settings = {"phi": [0.3, 0.55], "count_error": "binomial", "count_p": formula}
    fit = IntegratedPopulation(**settings, process_sd="~ 1", initial=first).fit(counts=counts)
    assert is_near(fit.estimates_["process_sd"], 0.15)
    assert is_near(fit.estimates_["N_total"], counts["N"].to_numpy()[::6])
    assert not fit.fit_.shrunk.layout.blocks.size
    drawn = fit.simulate(random_state=0)["counts"]
    assert drawn[["time", "site"]].equals(counts[["time", "site"]])
    assert bootstrap_gof(fit, n_replicates=3, random_state=0, progress=False).p_value > 0


@pytest.mark.slow
def test_power_when_only_the_analysis_has_site_effects():
    model = IntegratedPopulation(**RATES, count_error="binomial", count_p="~ site")
    result = power_analysis(
        model.set_params(f="~ 1"),
        values={"f": 1.5, "count_p": 0.4},
        designs={"counts": [surveys(0, n_years=10)]},
        contrast=Contrast("f", null=0.8),
        n_replicates=10,
        random_state=0,
        progress=False,
    )
    assert result.table["power"].item() == 1


@pytest.mark.slow
def test_a_series_with_two_observers():
    rng = np.random.default_rng(0)
    true = np.repeat(200 * np.cumprod(rng.normal(1.02, 0.1, 40)), 2)
    X = pd.DataFrame({"time": np.repeat(range(40), 2), "observer": ["a", "b"] * 40})
    X["count"] = rng.normal(true, [10, 30] * 40)
    fit = StateSpaceCounts(count_sd="~ observer").fit(X)
    assert is_near(fit.estimates_["count_sd"], [10, 30])
    assert is_near(fit.estimates_["growth_sd"], 0.1)
    assert fit.score_samples(X).sum() == pytest.approx(fit.loglik_)
    assert fit.simulate(random_state=0)["observer"].equals(X["observer"])
