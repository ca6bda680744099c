"""Long checks of the sampler: references, planted truths and simulation-based calibration."""

from functools import cache
from itertools import product

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats
from sklearn.base import clone

from ecocapture import Beta, CormackJollySeber, Gompertz, JollySeber, MultistateJS, Param, TrueAge
from ecocapture.histories.core import Histories
from ecocapture.inference import nuts
from tests.catalogue import CASES, fitted, simulated
from tests.shared import load, reference_cases

pytestmark = pytest.mark.slow
QUICK = {"method": "nuts", "n_draws": 1000}


def within(table, truth, n_sd=3):
    return (abs(table["estimate"] - truth) < n_sd * table["se"]).all()


@pytest.mark.parametrize("case", reference_cases("simulated.json", "stages"))
def test_stage_posteriors_agree_with_the_references(case):
    adult, newborn = (3, 0.95) if case["id"] == "stages" else (4, 0.5)
    between = f"1 < stage < {adult}"
    phi = Param("~ stage", fixed={between: 1})
    p = Param("~ stage", fixed={between: 0, "stage == 1": newborn})
    tables = MultistateJS(phi, p, **QUICK).fit(load(case["data"])).estimates_
    found = {
        name: tables[name[:-6]].query(f"stage == {adult}")
        for name in ("phi_adult", "p_adult", "N_adult")
    }
    found |= {"phi_newborn_to_adult": tables["phi_to_adult"], "N_super": tables["N_super"]}
    for name, table in found.items():
        assert within(table, case[name]["estimate"], 0.75), name
        if name.startswith("p"):
            np.testing.assert_allclose(table["se"], case[name]["se"], rtol=0.1)


@pytest.mark.filterwarnings("ignore:.*transitions diverged")
def test_a_prior_on_newborn_capture_identifies_the_six_state_model():
    between = "stage in (2, 3)"
    p = Param("~ stage", fixed={between: 0}, prior={"stage == 1": Beta(10, 10)})
    model = MultistateJS(Param("~ stage", fixed={between: 1}), p, method="nuts")
    everything = pd.concat(model.fit(load("sim_stages_large.csv")).estimates_)
    assert everything["r_hat"].max() < 1.01
    assert everything["ess"].min() > 400
    assert "confounded" not in set(everything["status"])


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("name", CASES)
def test_every_model_samples_near_its_maximum_likelihood(name):
    model = clone(CASES[name].estimator).set_params(method="nuts", n_draws=400).fit(simulated(name))
    assert model.converged_
    for key in model.fit_.structure.ties:
        ours, by_ml = model.estimates_[key], fitted(name).estimates_[key]
        known = by_ml["status"] == "estimated"
        assert within(ours[known], by_ml["estimate"][known], 1.5), key
    assert model.posterior_.posterior.sizes["draw"] == 400


def test_planted_variance_components():
    rng = np.random.default_rng(0)
    years, sites = (sd * stats.zscore(rng.normal(size=10), ddof=1) for sd in (0.7, 0.4))
    truth = {"phi": special.expit(0.5 + years), "p": special.expit(sites)[:, None]}
    animals = pd.DataFrame({"site": [f"s{k:02}" for k in range(10)], "freq": 250})
    X = CormackJollySeber(groups="site").simulate(
        animals, n_occasions=11, values=truth, random_state=0
    )
    tables = (
        CormackJollySeber("~ (1 | time)", "~ (1 | site)", target_accept=0.99, **QUICK)
        .fit(X)
        .estimates_
    )
    for name, sd, effects in (("phi", 0.7, years), ("p", 0.4, sites)):
        assert within(tables[f"{name}_random_sd"], sd, 2)
        assert tables[f"{name}_random_sd"]["se"][0] < 0.5 * sd
        assert np.corrcoef(tables[name]["estimate"], effects)[0, 1] > 0.75


def test_a_planted_correlation_of_juvenile_and_adult_survival():
    rng, correlation = np.random.default_rng(1), 0.8
    effects = rng.multivariate_normal(
        [-0.3, 1], 0.5 * np.array([[1, correlation], [correlation, 1]]), 29
    )
    juvenile, adult = special.expit(effects.T)
    phi = [[juvenile[c], *adult[c + 1 :]] for c in range(29)]
    X = CormackJollySeber(phi, 0.9).simulate(n=[120] * 29, random_state=0)
    model = CormackJollySeber("~ C(Age > 0) + (0 + C(Age > 0) | time)", **QUICK).fit(X)
    (found,) = model.estimates_["phi_random_corr"].itertuples()
    assert abs(found.estimate - correlation) < 2 * found.se
    assert found.lower * found.upper > 0
    assert within(model.estimates_["phi_random_sd"], np.sqrt(0.5))


def test_planted_senescence():
    """The animals are simulated here, independently of the package."""
    rng, n = np.random.default_rng(0), 2000
    first, age = rng.integers(0, 6, n), rng.poisson(2, n)
    alive, y = np.ones(n, bool), np.zeros((n, 7), int)
    for t in range(7):
        y[:, t] = (t == first) | ((t > first) & alive & (rng.random(n) < 0.6))
        alive &= (t < first) | (rng.random(n) < np.exp(-np.exp(-2.5 + 0.3 * (age + t - first))))
    X = pd.DataFrame({"ch": ["".join(map(str, row)) for row in y]})
    X["true_age"] = np.where(rng.random(n) < 0.3, age, np.nan)
    for method in ("ml", "nuts"):
        model = CormackJollySeber(Gompertz(), hidden=TrueAge(10), method=method, n_draws=500)
        tables = model.fit(X).estimates_
        assert within(tables["phi_rate"], 0.3)
        assert tables["phi_rate"]["lower"][0] > 0.15
        assert within(tables["entry_age"], 2)


def cjs_study(rng):
    phi, p = rng.random(3), rng.random()
    first, alive = np.arange(90) % 3, np.ones(90, bool)
    y = np.zeros((90, 4), int)
    for t in range(4):
        y[:, t] = (t == first) | ((t > first) & alive & (rng.random(90) < p))
        alive &= (t < first) | (rng.random(90) < phi[min(t, 2)])
    return y, {"phi": phi, "p": [p]}


def js_study(rng):
    """N is log-uniform. Keeping the studies that saw 30 to 150 animals selects on data alone."""
    while True:
        n, phi, p = (
            int(np.exp(rng.uniform(np.log(20), np.log(20_000)))),
            rng.random(),
            rng.beta(4, 4),
        )
        pent = rng.dirichlet(np.ones(4))
        entry, t = rng.choice(4, (n, 1), p=pent), np.arange(4)
        alive = (t >= entry) & (t < entry + rng.geometric(1 - phi, (n, 1)))
        y = alive & (rng.random((n, 4)) < p)
        if 30 <= y.any(axis=1).sum() <= 150:
            truth = {"phi": [phi], "p": [p], "pent": pent, "N_super": [n], "N": alive.sum(axis=0)}
            return y[y.any(axis=1)], truth


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize(
    ("model", "study"),
    [(CormackJollySeber("~ time"), cjs_study), (JollySeber(p=Param(prior=Beta(4, 4))), js_study)],
    ids=["cjs", "js"],
)
def test_simulation_based_calibration(model, study, monkeypatch):
    # Every study lists all the histories, so one compiled chain serves them all.
    collapse, compile_chain, first = Histories.collapse, nuts.compile_chain, []
    compiled = cache(lambda: compile_chain(*first))
    monkeypatch.setattr(Histories, "collapse", lambda h, c, keep_empty=0: collapse(h, c, True))
    monkeypatch.setattr(
        nuts, "compile_chain", lambda *a: first.extend(a * (not first)) or compiled()
    )
    every = np.array(list(product([0, 1], repeat=4))[1:])
    model = clone(model).set_params(method="nuts", n_chains=1, n_draws=495, n_warmup=300)
    rng, ranks = np.random.default_rng(0), []
    for seed in range(300):
        y, truth = study(rng)
        counts = (y[:, None] == every).all(axis=2).sum(axis=0)
        tables = (
            model.set_params(random_state=seed)
            .fit(every, sample_weight=counts)
            .fit_.posterior.tables
        )
        gaps = np.hstack([tables[name][0, ::5] - values for name, values in truth.items()])
        ranks.append((gaps < 0).sum(axis=0) + rng.integers((gaps == 0).sum(axis=0) + 1))
    bins = [np.bincount(column // 10, minlength=10) for column in np.transpose(ranks)]
    p_values = stats.chisquare(bins, axis=1).pvalue
    print(f"smallest of {len(p_values)} p-values: {p_values.min():.3f}")
    assert p_values.min() > 0.01 / len(p_values)
