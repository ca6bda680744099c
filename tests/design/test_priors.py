import numpy as np
import pandas as pd
import pytest
from scipy import special, stats
from sklearn.base import clone

from ecocapture import (
    Beta,
    CormackJollySeber,
    Dirichlet,
    Gamma,
    HalfNormal,
    JollySeber,
    Normal,
    Param,
    StudentT,
    Uniform,
)
from ecocapture.design.random_effects import split_random
from ecocapture.fitting.bayes.penalty import Penalty
from ecocapture.model_selection import bootstrap_intervals
from tests.catalogue import CASES, fitted, simulated

COINS = pd.DataFrame({"ch": ["11", "10"], "freq": [7, 3]})


def survival(prior, X=COINS):
    return CormackJollySeber(Param(prior=prior), p=1.0).fit(X)


def whole_prior(model):
    fit = model.fit_
    return lambda points: Penalty(fit.likelihood, whole=True).log_density(np, points)


def test_the_penalised_fit_is_the_mode_and_says_so():
    model = survival(Beta(3, 9))
    assert model.estimates_["phi"]["estimate"][0] == pytest.approx(9 / 20)
    assert model.loglik_ == pytest.approx(7 * np.log(0.45) + 3 * np.log(0.55))
    assert "MAP" in model.summary()
    same = survival(None, COINS.assign(freq=[9, 11]))
    pd.testing.assert_frame_equal(model.profile_interval("phi"), same.profile_interval("phi"))
    assert survival(Beta(1, 1)).estimates_["phi"]["estimate"][0] == pytest.approx(0.7)
    found = bootstrap_intervals(model, quantity="phi", n_replicates=400, random_state=0)
    assert found["se"][0] == pytest.approx(np.sqrt(10 * 0.45 * 0.55) / 20, rel=0.1)


@pytest.mark.parametrize(
    ("prior", "density"),
    [
        (Normal(-1, 0.5), lambda p: stats.norm.logpdf(special.logit(p), -1, 0.5)),
        ({"Intercept": StudentT(3, 0, 0.3)}, lambda p: stats.t.logpdf(special.logit(p), 3, 0, 0.3)),
        (Normal(0.4, 0.1, on="real"), lambda p: stats.norm.logpdf(p, 0.4, 0.1)),
        (Gamma(2, 20), lambda p: stats.gamma.logpdf(p, 2, scale=1 / 20)),
        (HalfNormal(0.2), lambda p: stats.halfnorm.logpdf(p, scale=0.2)),
        (Uniform(0.1, 0.6), lambda p: stats.uniform.logpdf(p, 0.1, 0.5)),
    ],
)
def test_modes_match_scipy(prior, density):
    p = np.linspace(1e-4, 1 - 1e-4, 9999)
    mode = p[np.argmax(stats.binom.logpmf(7, 10, p) + density(p))]
    assert survival(prior).estimates_["phi"]["estimate"][0] == pytest.approx(mode, abs=2e-4)


def test_a_stated_prior_resolves_confounding():
    last = Param("~ time", prior={"time == 4": Beta(50, 50)})
    X = CormackJollySeber(0.7, 0.5).simulate(n=2000, n_occasions=4, random_state=0)
    tables = CormackJollySeber("~ time", last).fit(X).estimates_
    assert tables["p"]["estimate"].iloc[-1] == pytest.approx(0.5)
    assert (tables["phi"]["status"] == "estimated").all()


def test_dirichlet_adds_counts():
    X = pd.DataFrame({"ch": ["111", "011", "001"], "freq": [10, 4, 2]})
    model = JollySeber(1.0, 1.0, Param("~ time", prior=Dirichlet([1, 3, 7]))).fit(X)
    np.testing.assert_allclose(model.estimates_["pent"]["estimate"], np.array([10, 6, 8]) / 24)


@pytest.mark.parametrize("link", ["logit", "probit", "cloglog", "loglog", "log"])
def test_the_default_is_uniform_on_each_value_under_any_link(link):
    model = CormackJollySeber(Param("~ time", link=link), 0.5).fit(simulated("cjs"))
    estimands, point = model.fit_.estimands, model.fit_.point
    points = point + np.random.default_rng(0).normal(0, 0.02, (4, len(point)))
    steps = 1e-6 * np.eye(len(point))
    volumes = [
        np.linalg.slogdet(
            np.subtract(*(estimands.quantity("phi", x + s).values for s in (steps, -steps)))
        )[1]
        for x in points
    ]
    assert np.ptp(whole_prior(model)(points) - volumes) < 1e-6


def test_the_default_does_not_depend_on_units():
    X = simulated("cjs").assign(x=np.random.default_rng(0).gamma(2, size=len(simulated("cjs"))))
    models = [CormackJollySeber("~ time + x").fit(X.assign(x=x)) for x in (X.x, 1000 * X.x + 5e4)]
    densities = [whole_prior(m)(m.fit_.point * np.array([[0], [1], [5]])) for m in models]
    np.testing.assert_allclose(*densities, atol=1e-5)


@pytest.mark.parametrize("name", CASES)
@pytest.mark.mostly_slow
def test_the_default_is_proper_for_every_model(name):
    """It falls away along every coordinate, unless the model's limits stop it."""
    fit = fitted(name).fit_
    objective = fit.objective()
    far = objective.centre + 30 * np.concatenate([np.eye(len(fit.point)), -np.eye(len(fit.point))])
    far = far[(far[:, fit.structure.own] == objective.centre[fit.structure.own]).all(axis=1)]
    density = whole_prior(fitted(name))
    outside = (objective.margins(far)[0] < 0).any(axis=1) if objective.margins else False
    assert ((density(far) < density(objective.centre[None])) | outside).all()


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ({"phi": Param(prior=0.5)}, "Give one of"),
        ({"phi": Param(prior=Dirichlet())}, "does not suit"),
        ({"pent": Param("~ time", prior=Beta(1, 1))}, "Use Dirichlet"),
        ({"pent": Param("~ time", prior=Dirichlet([1, 2, 3]))}, "3 numbers for"),
        ({"phi": Param(prior={"time == 99": Beta(1, 1)})}, "covers no estimated value"),
        ({"phi": Param(prior={"mas": Normal()})}, "nor one of its coefficients"),
        ({"phi": Param(prior={"Intercept": Beta(1, 1)})}, "any number"),
        ({"phi": Param(prior={"time > 1": Normal(), "time > 0": Normal()})}, "Two priors"),
        ({"phi": "~ (1 | time:sex)"}, "one variable after the bar"),
    ],
)
def test_refusals(setting, message):
    with pytest.raises(ValueError, match=message):
        clone(JollySeber(**setting)).fit(["1100", "0110", "1011", "0001"])


def test_bad_distributions():
    for make in (lambda: Beta(0, 1), lambda: Uniform(1, 0), lambda: Normal(on="logit")):
        with pytest.raises(ValueError, match=r"Give|is not"):
            make()


@pytest.mark.parametrize(
    ("text", "fixed", "terms"),
    [
        ("~ (1 | time)", "~ 1", ["(1 | time)"]),
        ("~ (1|time) + x + (0 + C(x) || g)", "~ x", ["(1 | time)", "(0 + C(x) | g)"]),
        ("~ I((x > 1) | (x < 0))", "~ I((x > 1) | (x < 0))", []),
    ],
)
def test_random_terms_are_split_off(text, fixed, terms):
    rest, found = split_random(text, "phi", ["time", "x", "g"])
    assert (" ".join(rest.split()), list(found)) == (fixed, terms)
