"""NUTS with random effects: its start, its whitening, and the posterior that it gives."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats
from sklearn.base import clone

from ecocapture import BroodSize, CormackJollySeber, HalfNormal, Normal, Param, Uniform
from ecocapture.fitting.bayes import start as start_module
from ecocapture.fitting.bayes.penalty import Penalty
from ecocapture.fitting.bayes.start import find_start
from ecocapture.fitting.bayes.target import Target
from ecocapture.fitting.bayes.whitening import whiten
from ecocapture.inference.objective import difference, stencil
from ecocapture.model_selection import ModelSet, prior_overlap

NUTS = {"method": "nuts", "n_draws": 1500, "random_state": 0}


def broods(n_levels=6, each=20, sd=0.5, sd_of_slope=0.0, sd_of_b=0.0, nested=False):
    rng = np.random.default_rng(0)
    a = np.repeat(np.arange(n_levels), each)
    b, x = rng.integers(0, 5, len(a)), rng.normal(size=len(a)).round(1)
    log_mean = 0.8 + rng.normal(0, sd, n_levels)[a] + rng.normal(0, sd_of_slope, n_levels)[a] * x
    log_mean += rng.normal(0, sd_of_b, (n_levels, 5))[a * nested, b]
    names = {"a": [f"a{k:02}" for k in a], "b": [f"b{k}" for k in b]}
    return pd.DataFrame(names | {"x": x, "young": rng.poisson(np.exp(log_mean))})


def started(f, X, with_data=True):
    model = BroodSize(f)
    likelihood = model._assemble({"X": X}).likelihood(clone(model))
    likelihood.bind(learn=True)
    target = Target(likelihood, Penalty(likelihood, whole=True))
    return target, find_start(target, with_data, np.random.default_rng(0))


def starting_sd(target, start):
    point = target.points(np, start.whitening.samples(np, start.centre[None])[0])
    return target.effects[0].placed.sds(point)[0, 0]


def test_the_jacobian_is_that_of_the_map():
    target, start = started("~ x + (1 + x | a) + (1 + x || b)", broods(sd_of_slope=0.3))
    for draw in start.centre + np.random.default_rng(0).normal(size=(3, target.size)):
        jacobian = difference(start.whitening.samples(np, stencil(draw))[0])
        stated = start.whitening.samples(np, draw[None])[1][0]
        assert stated == pytest.approx(np.linalg.slogdet(jacobian)[1], abs=1e-6)


def test_hyperparameters_are_recovered_from_a_factor_with_any_signs():
    target, _ = started("~ x + (1 + x + I(x**2) | a)", broods())
    (term,), samples = target.effects, np.random.default_rng(0).normal(size=(4, target.size))
    points = target.points(np, samples)
    points[:, term.hyperparameters] *= np.array([-1, 1, -1])[term.placed.cells[1]]
    np.testing.assert_allclose(term.hyperparameters_at(points), samples[:, term.hyperparameters])


@pytest.mark.parametrize("log_sd", [-4.0, 0.0, 3.0])
def test_a_normal_model_becomes_standard_normal_at_every_sd(log_sd):
    target, _ = started("~ x + (1 | a)", broods())
    (term,), rng, n = target.effects, np.random.default_rng(0), target.size
    fixed, design = target.structure.fixed_effects(n), rng.normal(size=(40, n))
    design[:, term.hyperparameters] = 0
    y, point = rng.normal(size=40), np.full(n, 0.4)
    point[fixed] = np.linalg.lstsq(design[:, fixed], y - 0.4 * design[:, term.scores].sum(1))[0]
    gradient = design.T @ (design @ point - y)
    whitening, centre, root = whiten([term], fixed, point, gradient, design.T @ design)
    noise = rng.normal(size=(5, n))
    noise[:, term.hyperparameters], draws = log_sd, noise
    squares = (noise**2).sum(axis=1)
    draws[:, fixed] = centre + noise[:, fixed] @ root.T
    samples = whitening.samples(np, draws)[0]
    misfit = ((target.points(np, samples) @ design.T - y) ** 2).sum(axis=1)
    assert np.ptp(misfit + (samples[:, term.scores] ** 2).sum(axis=1) - squares) < 1e-6


def test_the_start_is_near_the_maximum_likelihood():
    X = broods(n_levels=30, sd=1.2)
    by_ml = BroodSize("~ (1 | a)").fit(X).estimates_["f_random_sd"]["estimate"][0]
    assert starting_sd(*started("~ (1 | a)", X)) == pytest.approx(by_ml, rel=0.05)


def test_the_start_has_an_sd_where_the_maximum_likelihood_has_none():
    X = pd.DataFrame({"a": np.repeat(list("pqrstu"), 20), "young": [1, 2, 3, 4] * 30})
    assert 0.01 < starting_sd(*started("~ (1 | a)", X)) < 0.2


@pytest.mark.parametrize("with_data", [True, False])
@pytest.mark.parametrize(("low", "high"), [(0, 0.05), (2, 2.1)])
def test_the_start_keeps_to_the_limits_of_a_prior(low, high, with_data):
    f = Param("~ (1 | a)", prior={"sd": Uniform(low, high)})
    assert low < starting_sd(*started(f, broods(), with_data)) < high


def test_the_start_is_still_whitened_if_the_laplace_fit_fails(monkeypatch):
    def fail(*_):
        raise np.linalg.LinAlgError

    monkeypatch.setattr(start_module, "marginal_optimum", fail)
    target, start = started("~ (1 | a)", broods())
    draws = start.centre + np.random.default_rng(0).normal(size=(200, target.size)) @ start.root.T
    density = start.whitening.log_density(target.log_density)(draws)
    # For a normal density in n dimensions, this is the root of n / 2.
    assert density.std() < 1.5 * np.sqrt(target.size / 2)


def by_quadrature(X, sd_prior, first_effect):
    """Return the log evidence of a Poisson model, and the posterior means and SDs of three values.

    They are the intercept, whose prior is N(0, 2), the SD, and the first level's effect.
    """
    intercept, z = np.linspace(-2, 3.5, 221)[:, None, None], np.linspace(-7, 7, 561)
    sd = (np.arange(120) + 0.5)[:, None] / 120 * sd_prior.ppf(0.9999)
    effect, normal = sd * z, stats.norm.pdf(z) * (z[1] - z[0])
    prior = stats.norm.pdf(intercept, 0, 2) * (intercept[1] - intercept[0]) * sd_prior.pdf(sd)
    prior = prior * (sd[1] - sd[0])
    joint = prior * normal * first_effect(effect)
    prior_mass = (sd_prior.pdf(sd) * (sd[1] - sd[0]) * normal * first_effect(effect)).sum()
    for k, (_, young) in enumerate(X.groupby("a")["young"]):
        log_mean = intercept + effect
        loglik = young.sum() * log_mean - len(young) * np.exp(log_mean)
        each = np.exp(loglik - special.gammaln(young + 1).sum())
        joint = joint * (each if k == 0 else (each @ normal)[..., None])
    weights, values = joint / joint.sum(), (intercept, sd, effect)
    means = np.array([(weights * x).sum() for x in values])
    squares = np.array([(weights * x**2).sum() for x in values])
    return np.log(joint.sum() / prior_mass), means, np.sqrt(squares - means**2)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("each", "priors", "sd_prior", "first_effect"),
    [
        (20, {"sd": HalfNormal(0.5)}, stats.halfnorm(0, 0.5), np.ones_like),
        (1, {"sd": HalfNormal(0.5)}, stats.halfnorm(0, 0.5), np.ones_like),
        (5, {"sd": Uniform(0, 0.6)}, stats.uniform(0, 0.6), np.ones_like),
        (
            5,
            {"sd": HalfNormal(0.5), "(1 | a):a[a00]": Normal(0.5, 0.2)},
            stats.halfnorm(0, 0.5),
            stats.norm(0.5, 0.2).pdf,
        ),
    ],
    ids=["much data", "little data", "hard limits", "one effect named"],
)
def test_the_posterior_and_evidence_agree_with_quadrature(each, priors, sd_prior, first_effect):
    X, f = broods(each=each), Param("~ (1 | a)", prior={"Intercept": Normal(0, 2)} | priors)
    # With little data, the default steps diverge about once in this many draws.
    model = BroodSize(f, target_accept=0.9, **NUTS | {"n_draws": 4000}).fit(X)
    log_evidence, means, sds = by_quadrature(X, sd_prior, first_effect)
    tables = model.coef_table_, *(model.estimates_[f"f_random_{n}"] for n in ("sd", "effects"))
    tables = tables[0].query("term == 'Intercept'"), *tables[1:]
    found = pd.DataFrame([table.iloc[0] for table in tables])
    ranked = ModelSet.from_fitted([model]).set_params(criterion="probability").table_.iloc[0]
    assert (abs(found["estimate"] - means) < 0.05 * sds).all()
    np.testing.assert_allclose(found["se"], sds, rtol=0.04)
    assert ranked["log_evidence"] == pytest.approx(log_evidence, abs=0.05)


def assert_agree(by_nuts, by_ml, name, within, se_within):
    """Check that estimates lie ``within`` some standard errors, and the errors within a share."""
    shift = abs(by_nuts["estimate"].to_numpy() - by_ml["estimate"]) / by_ml["se"]
    ratio = by_nuts["se"].to_numpy() / by_ml["se"]
    print(f"{name}: shift {shift.max():.2f} se, ratio of se {ratio.min():.2f} to {ratio.max():.2f}")
    assert (shift < within).all(), name
    assert (abs(ratio - 1) < se_within).all(), name


@pytest.mark.slow
def test_maximum_likelihood_and_nuts_agree_on_year_effects():
    rng, n, n_years = np.random.default_rng(0), 3000, 26
    first, large = rng.integers(0, n_years - 1, n), rng.integers(0, 2, n)
    years, alive, y = rng.normal(0, 0.5, n_years), np.ones(n, bool), np.zeros((n, n_years), int)
    for t in range(n_years):
        y[:, t] = (t == first) | ((t > first) & alive & (rng.random(n) < 0.6))
        alive &= (t < first) | (rng.random(n) < special.expit(0.3 + 0.4 * large + years[t]))
    X = pd.DataFrame({"ch": ["".join(map(str, row)) for row in y], "large": large})
    by_ml = CormackJollySeber("~ large + (1 | time)").fit(X)
    by_nuts = clone(by_ml).set_params(**NUTS | {"n_draws": 1000}).fit(X)
    coefficients = by_nuts.coef_table_.loc[by_ml.coef_table_.index]
    assert_agree(coefficients, by_ml.coef_table_, "coefficients", 0.15, 0.12)
    for name in ("phi", "phi_random_effects"):
        assert_agree(by_nuts.estimates_[name], by_ml.estimates_[name], name, 0.2, 0.15)
    # An SD's posterior is skewed. For 25 normal values and flat priors, its mean lies 0.55
    # standard errors above the maximum likelihood, and its SD is 1.2 of them.
    ours, theirs = (model.estimates_["phi_random_sd"].iloc[0] for model in (by_nuts, by_ml))
    assert (ours["estimate"] - theirs["estimate"]) / theirs["se"] == pytest.approx(0.55, abs=0.15)
    assert ours["se"] / theirs["se"] == pytest.approx(1.2, abs=0.1)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("formula", "truth"),
    [
        ("~ x + (1 + x | a)", {"sd_of_slope": 0.3}),
        ("~ (1 | a) + (1 | b)", {"sd_of_b": 0.4}),
        ("~ (1 | a/b)", {"sd_of_b": 0.4, "nested": True}),
    ],
    ids=["correlated", "crossed", "nested"],
)
def test_several_variances_mix_well_and_agree_with_maximum_likelihood(formula, truth):
    X = broods(n_levels=25, each=40, **truth)
    by_ml, model = BroodSize(formula).fit(X), BroodSize(formula, **NUTS).fit(X)
    assert pd.concat(model.estimates_)["ess"].min() > 2000
    assert model.fit_.posterior.stats["n_steps"].mean() < 16
    assert_agree(model.estimates_["f"], by_ml.estimates_["f"], "f", 0.3, 0.1)
    sds, drawn = model.estimates_["f_random_sd"], model.posterior_.posterior
    assert by_ml.estimates_["f_random_sd"]["estimate"].between(sds["lower"], sds["upper"]).all()
    means = drawn["f_random_sd"].mean(["chain", "draw"]).to_numpy().ravel()
    np.testing.assert_allclose(means[np.isfinite(means)], sds["estimate"])


@pytest.mark.slow
def test_the_overlap_of_an_sd_is_with_its_own_prior():
    f = Param("~ (1 | a)", prior={"sd": HalfNormal(0.5)})
    model = BroodSize(f, **NUTS).fit(broods())
    overlap = prior_overlap(model, random_state=0).set_index("quantity")["overlap"]
    ranks = stats.halfnorm(0, 0.5).cdf(model.posterior_.posterior["f_random_sd"])
    shares = np.histogram(ranks, 40, (0, 1))[0] / ranks.size
    assert overlap["f_random_sd"] == pytest.approx(np.minimum(shares, 1 / 40).sum(), abs=0.03)
