"""The integrated model's histories, individual covariates, ages, sexes and two-step fit."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit, logit

import ecocapture as ec
from ecocapture import IntegratedPopulation, Param, Scenario
from ecocapture.population.quadrature import gauss_nodes

SEXES = ("F", "M")
EXACT_START = {"mean": [50, 100], "variance": [0, 0]}


def birds(seed, survival, *, n_years=8, n=300, f=1.2, p=0.6, r=0.0, marking=0.5, oldest=2):
    """Follow each bird of a population that is counted after breeding, and mark some.

    ``survival`` takes a table of the birds and the year. Young are born to adult females.
    """
    rng = np.random.default_rng(seed)
    p = np.broadcast_to(p, n_years)

    def new(stage):
        size = len(stage)
        return pd.DataFrame(
            {"stage": stage, "sex": rng.choice(SEXES, size), "mass": rng.normal(size=size)}
        )

    flock = new(np.minimum(rng.geometric(0.3, n), oldest))
    alive, marked, codes = np.ones(n, bool), np.zeros(n, bool), np.full((n, n_years), "0")
    counts, numbers = [], []
    for t in range(n_years):
        seen = alive & (rng.random(len(flock)) < np.where(marked, p[t], marking * p[t]))
        codes[seen, t] = flock["stage"][seen].astype(str)
        marked |= seen
        counts.append(rng.binomial(alive.sum(), p[t]))
        numbers.append(flock[alive].value_counts(["sex", "stage"]).sort_index().to_numpy())
        if t == n_years - 1:
            break
        phi = np.asarray(survival(flock, t)) * np.ones(len(flock))
        mothers = (alive & (flock["stage"] > 1) & (flock["sex"] == "F")).to_numpy()
        n_young = rng.poisson(f * np.sqrt(phi[mothers]).sum())
        died = alive & (rng.random(len(flock)) > phi)
        codes[died & marked & (rng.random(len(flock)) < r), t + 1] = "D"
        flock["stage"] = np.minimum(flock["stage"] + 1, oldest)
        flock = pd.concat([flock, new(np.ones(n_young, int))], ignore_index=True)
        alive = np.append(alive & ~died, np.ones(n_young, bool))
        marked = np.append(marked, np.zeros(n_young, bool))
        codes = np.vstack([codes, np.full((n_young, n_years), "0")])
    X = flock[["sex", "mass"]].assign(ch=["".join(row) for row in codes])[marked]
    counts = pd.DataFrame({"time": range(1, n_years + 1), "count": counts})
    return X.reset_index(drop=True), counts, numbers


def by_stage(flock, t):
    return np.where(flock["stage"] == 1, 0.55, 0.8)


@cache
def study(r=0.0):
    return birds(0, by_stage, n_years=6, n=200, r=r)[:2]


def nene(**settings):
    return IntegratedPopulation("nene", **{"count_error": "binomial"} | settings)


def as_zeros_and_ones(X):
    stage = X["ch"].str.lstrip("0").str[0].astype(int)
    return X.assign(ch=X["ch"].str.replace("[2-9]", "1", regex=True), stage=stage)


def within(table, truth, n_errors=3):
    return (np.abs(table["estimate"] - truth) < n_errors * table["se"]).all()


def by_hand(history, shares, phi, p, r=0.0, late=False):
    """Return a history's probability, summed over the stage at marking and the year of death."""
    events, total = history.lstrip("0")[1:], 0.0
    for first, share in enumerate(shares):
        alive = share
        for t, event in enumerate(events):
            rate, rest = phi[min(first + t, len(phi) - 1)], events[t:]
            if set(rest) <= {"0", "D"}:
                wait = rest.find("D")
                if late:
                    fate = (1 - r) ** len(rest) if wait < 0 else (1 - r) ** wait * r
                else:
                    fate = 1 - r if wait < 0 else r * (wait == 0)
                total += alive * (1 - rate) * fate
            alive *= rate * {"0": 1 - p, "D": 0}.get(event, p)
        total += alive
    return total


# Histories


@pytest.mark.parametrize("late", [False, True])
def test_histories_with_deaths_have_their_probabilities_by_hand(late):
    histories = ["1200D", "12D00", "2U020", "01000", "0200D", "00122"]
    model = nene(phi=[0.5, 0.8], p=0.6, r=0.3, late_recoveries=late, f=1, count_error="normal")
    first = [[1, 0] if h.lstrip("0")[0] == "1" else [0, 1] for h in histories]
    each = [
        by_hand(h, s, [0.5, 0.8], 0.6, 0.3, late) for h, s in zip(histories, first, strict=True)
    ]
    assert model.fit({"ch": histories}).loglik_ == pytest.approx(np.log(each).sum())


def test_stages_as_codes_or_as_a_column_give_one_fit():
    X, counts = study(0.4)
    coded, column = (nene().fit(x, counts=counts) for x in (X, as_zeros_and_ones(X)))
    assert coded.loglik_ == pytest.approx(column.loglik_)
    for name, truth in {"phi": [0.55, 0.8], "p": 0.6, "r": 0.4, "f": 0.6}.items():
        assert within(coded.estimates_[name], truth)
    again = coded.simulate(random_state=0)
    assert again["X"]["ch"].str.contains("D").any()
    assert np.isfinite(coded.score(**again))


def test_missing_stages_and_unknown_ages_are_mixtures():
    X = birds(1, by_stage, n_years=5, n=150)[0]
    X.loc[::3, "ch"] = X["ch"][::3].str.replace("[12]", "U", regex=True)
    phi = [0.5, 0.9, 0.8, 0.5]
    model = IntegratedPopulation("nene", n_stages=4, phi=phi, p=0.6, f=1).fit(X)
    young, older = (model.estimates_[f"marked_{n}"]["estimate"][0] for n in ("young", "older"))
    adults = np.array([0, 1 - older, older * (1 - older), older**2])
    shares = {"1": [1], "2": adults, "U": (1 - young) * adults + [young, 0, 0, 0]}
    each = [by_hand(h, shares[h.lstrip("0")[0]], phi, 0.6) for h in X["ch"]]
    assert model.loglik_ == pytest.approx(np.log(each).sum())
    assert "unknown age" in " ".join(model.summary().split())
    stages = model.simulate(random_state=0)["X"]["stage"]
    assert stages.isna().sum() == len(X[::3])
    assert stages.max() == 2


@pytest.mark.slow
@pytest.mark.parametrize(
    ("capture", "phi"),
    [(ec.MultistateJS(pent="~ stage + I(Time == 0)"), "~ stage"), (ec.JollySeber(), "~ 1")],
)
def test_jolly_seber_models_take_stages_and_deaths(capture, phi):
    X, counts, _ = birds(2, lambda flock, t: 0.75, r=0.4, marking=1)
    model = nene(phi=phi, capture=capture).fit(X, counts=counts)
    assert within(model.estimates_["phi"], 0.75)
    assert within(model.estimates_["r"], 0.4)
    again = model.simulate(random_state=0)
    assert within(nene(phi=phi, capture=capture).fit(**again).estimates_["r"], 0.4, 4)


@pytest.mark.parametrize(
    ("X", "settings", "message"),
    [
        ({"ch": ["1120"]}, {}, "stages that contradict"),
        ({"ch": ["1200"], "stage": [2]}, {}, "stages that contradict"),
        ({"ch": ["1230"]}, {}, "highest stage is 2"),
        ({"ch": ["1100"]}, {}, 'no column "stage"'),
        ({"ch": ["0D00", "1200"]}, {}, "dead before it was marked"),
        ({"ch": ["12D0"]}, {"capture": ec.CormackJollySeber()}, "does not take r"),
        ({"ch": ["1220"]}, {"n_stages": 3, "capture": ec.MultistateJS()}, "unknown age"),
        ({"ch": ["1220"]}, {"n_stages": 1}, "n_stages=1"),
        ({"ch": ["1220"]}, {"sexes": SEXES}, "female_share"),
        ({"ch": ["1220"]}, {"sexes": "FM"}, "two labels"),
        ({"ch": ["1220"], "sex": ["X"]}, {"sexes": SEXES, "female_share": 0.5}, 'has sex "X"'),
        ({"ch": ["1220"]}, {"p": "~ stage"}, "one chance for all"),
        ({"ch": ["1220"], "site": ["a"]}, {"phi": "~ (1 | site)"}, "tie the levels"),
        ({"ch": ["1220"]}, {"phi": "~ true_age", "hidden": ec.TrueAge()}, "give n_stages"),
        (
            {"ch": ["1220"], "mass": [1.0]},
            {"phi": "~ mass", "counted_animals": {"size": [1]}},
            'counted_animals has no column "mass"',
        ),
        (
            {"ch": ["1220"], "mass": [1.0]},
            {"phi": "~ mass", "counted_animals": {"mass": [1], "stage": [1]}},
            "No animal of",
        ),
    ],
)
def test_what_the_model_cannot_take_is_refused(X, settings, message):
    with pytest.raises(ValueError, match=message):
        nene(**settings).fit(X, counts={"time": range(1, 5), "count": 50})


@pytest.mark.parametrize("setting", [{"r": "~ time"}, {"counted_animals": {"mass": [1]}}])
def test_settings_without_a_use_get_a_warning(setting):
    with pytest.warns(UserWarning, match=f"{next(iter(setting))} has no effect"):
        IntegratedPopulation("nene", phi=0.7, p=0.5, f=1, **setting).fit({"ch": ["1220"]})


# A yearly p that the counts share


@pytest.mark.parametrize("p", ["~ time", pytest.param("~ 1 + (1 | time)", marks=pytest.mark.slow)])
def test_the_first_count_gets_a_yearly_p(p):
    truth = [0.35, 0.7, 0.5, 0.8, 0.45, 0.65]
    X, counts, numbers = birds(3, by_stage, n_years=6, p=truth)
    model = nene(p=p).fit(X, counts=counts)
    assert model.estimates_["p"]["time"].tolist() == [1, 2, 3, 4, 5, 6]
    assert within(model.estimates_["p"], truth)
    assert within(model.estimates_["N_total"], np.sum(numbers, axis=1))
    assert "p in the first year" in " ".join(model.summary().split())


# Individual covariates and hidden traits


def growth_rate(young, adult, f):
    return np.linalg.eigvals([[0, f * np.sqrt(adult)], [young, adult]]).real.max()


def counts_loglik(model, X, counts):
    return model.score_samples(X, counts=counts)["counts"].to_numpy()


def same_counts_as(model, X, counts, phi, p):
    plain = nene(phi=list(phi), count_p=p, f=0.6, initial=EXACT_START).fit(counts=counts)
    return counts_loglik(model, X, counts) == pytest.approx(counts_loglik(plain, None, counts))


@pytest.mark.parametrize("stated", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_counted_birds_have_the_mean_rate_and_not_that_of_the_mean_bird(stated):
    X, counts, _ = birds(4, lambda flock, t: expit(1 + 1.5 * flock["mass"]), n_years=5, n=150)
    table = pd.DataFrame({"mass": [-2, 1, 0.5], "freq": [1, 3, 2], "stage": [1, 1, 2]})
    settings = {"f": 0.6, "initial": EXACT_START, "counted_animals": table if stated else None}
    model = nene(phi="~ mass", p="~ mass", **settings).fit(X, counts=counts)

    def mean(name, mass, weights=None):
        intercept, slope = model.coef_[name]
        return np.average(expit(intercept + slope * np.array(mass)), weights=weights)

    phi, p = [mean("phi", X["mass"])] * 2, mean("p", X["mass"])
    if stated:
        phi = [mean("phi", [-2, 1], [1, 3]), mean("phi", [0.5])]
        p = mean("p", table["mass"], table["freq"])
    assert same_counts_as(model, X, counts, phi, p)
    assert model.estimates_["growth_rate"]["estimate"][0] == pytest.approx(growth_rate(*phi, 0.6))
    whose = "counted_animals" if stated else "the marked animals"
    assert f"mean over mass in {whose}" in " ".join(model.summary().split())


@pytest.mark.parametrize("slope", [0.5, 2, 4])
@pytest.mark.parametrize("sample", [stats.norm(), stats.lognorm(0.6), stats.t(4)])
def test_a_few_nodes_give_the_mean_of_a_logistic_curve(sample, slope):
    x = stats.zscore(sample.rvs(2000, random_state=0))
    nodes, weights = gauss_nodes(x, np.ones(len(x)))
    error = np.average(expit(1 + slope * nodes), weights=weights) - expit(1 + slope * x).mean()
    assert abs(error) < {0.5: 1e-9, 2: 1e-4, 4: 5e-3}[slope]


@pytest.mark.slow
def test_hidden_traits_are_averaged():
    X, counts = study()
    hidden = [ec.LogitNormalHeterogeneity("phi", sd=1.2), ec.Mixture(2, pi=[0.3, 0.7])]
    p = Param(fixed={"mixture == 1": 0.2, "mixture == 2": 0.8})
    model = nene(phi=[0.5, 0.8], p=p, f=0.6, initial=EXACT_START, hidden=hidden)
    phi = [stats.norm(logit(median), 1.2).expect(expit) for median in (0.5, 0.8)]
    assert same_counts_as(model.fit(X, counts=counts), X, counts, phi, 0.3 * 0.2 + 0.7 * 0.8)


# Ages


@pytest.mark.parametrize(
    ("cycle", "matrix"),
    [
        ("nene", [[0, 0.9**0.5, 0.6**0.5], [0.4, 0, 0], [0, 0.9, 0.6]]),
        ("pre_breeding", [[0.4, 0.4, 0.4], [0.9, 0, 0], [0, 0.6, 0.6]]),
    ],
)
def test_the_ready_life_cycles_with_three_stages(cycle, matrix):
    model = IntegratedPopulation(cycle, n_stages=3, phi=[0.4, 0.9, 0.6], p=0.5, f=1)
    found = model.fit({"ch": ["1233"]}).estimates_["growth_rate"]["estimate"][0]
    assert found == pytest.approx(np.linalg.eigvals(matrix).real.max())


@pytest.mark.slow
@pytest.mark.parametrize("phi", ["~ Stage", ec.Gompertz("Stage")])
def test_survival_falls_with_age_though_adults_are_marked_at_unknown_ages(phi):
    stages = np.arange(1, 6)
    truth = expit(2.4 - 0.45 * stages) if phi == "~ Stage" else np.exp(-np.exp(0.4 * stages - 2.6))
    X, counts, _ = birds(5, lambda flock, t: truth[flock["stage"] - 1], n=600, f=0.8, oldest=5)
    X["ch"] = X["ch"].str.replace("[3-5]", "2", regex=True)
    model = nene(n_stages=5, phi=phi).fit(X, counts=counts)
    assert model.estimates_["phi"]["stage"].tolist() == stages.tolist()
    assert within(model.estimates_["phi"], truth)
    assert model.estimates_["phi"]["se"].max() < 0.04


# Sexes


def test_the_matrix_of_two_sexes():
    fixed = {"stage == 1 and sex == 'F'": 0.4, "stage == 1 and sex == 'M'": 0.2}
    fixed |= {"stage == 2 and sex == 'F'": 0.7, "stage == 2 and sex == 'M'": 0.5}
    start = {"mean": [10, 20, 30, 40], "variance": [0] * 4}
    model = IntegratedPopulation(
        sexes=SEXES, female_share=0.6, phi=Param(fixed=fixed), f=2, count_sd=1e6, initial=start
    )
    moved = {"time": [1], "stage": [2], "sex": ["M"], "count": [7]}
    counts = {"time": [1, 2], "count": 100}
    model.fit(counts=counts, releases=moved, harvest=moved | {"sex": ["F"]})
    matrix = np.array([[0.48, 0.48, 0, 0], [0.7, 0.7, 0, 0], [0.16, 0.16, 0, 0], [0, 0, 0.5, 0.5]])
    second = model.estimates_["N"].query("time == 2")
    assert second["sex"].tolist() == ["F", "F", "M", "M"]
    assert second["estimate"].tolist() == pytest.approx(matrix @ start["mean"] + [0, -7, 0, 7])
    stable = np.linalg.matrix_power(matrix, 200) @ np.ones(4)
    assert model.estimates_["stable_stage"]["estimate"].tolist() == pytest.approx(
        stable / stable.sum()
    )
    elasticity = model.estimates_["elasticity"].query("rate == 'phi'").groupby("sex")["estimate"]
    assert elasticity.sum().tolist() == pytest.approx([1, 0], abs=1e-9)
    with pytest.raises(ValueError, match='releases needs a column "sex"'):
        model.fit(counts=counts, releases={"time": [1], "stage": [2], "count": [7]})


def test_long_lived_sexes_start_at_their_stable_distribution():
    phi = Param(fixed={"sex == 'F'": 0.9, "sex == 'M'": 0.96})
    model = IntegratedPopulation(sexes=SEXES, female_share=0.5, phi=phi, f=0.2, count_sd=1e3)
    model.fit(counts={"time": [1, 2], "count": [100, 99]})
    first = model.estimates_["N"].query("time == 1")["estimate"].to_numpy()
    stable = model.estimates_["stable_stage"]["estimate"].to_numpy()
    assert first / first.sum() == pytest.approx(stable, rel=1e-3)


def by_sex(flock, t):
    return expit(0.3 + 1.0 * (flock["stage"] > 1) - 0.8 * (flock["sex"] == "M"))


@pytest.mark.slow
@pytest.mark.parametrize("unknown", [0, 0.3])
def test_two_sexes_are_estimated_and_forecast(unknown):
    X, counts, numbers = birds(6, by_sex, n=500)
    X["sex"] = X["sex"].mask(np.random.default_rng(0).random(len(X)) < unknown)
    start = {"mean": numbers[0], "variance": [25] * 4}
    model = nene(phi="~ stage + sex", sexes=SEXES, female_share=0.5, initial=start)
    model.fit(X, counts=counts)
    phi = model.estimates_["phi"]
    assert within(phi, by_sex(phi, 0))
    assert within(model.estimates_["f"], 1.2)
    assert within(model.estimates_["N"], np.transpose(numbers).ravel(), 3.5)
    scenarios = {"none": Scenario(), "males": Scenario(releases={(2, "M"): 100})}
    runs = model.forecast(1, scenarios, n_runs=200, random_state=0).numbers
    assert (runs["males"] - runs["none"])[:, 1].mean(0) == pytest.approx([0, 0, 0, 100], abs=2)
    assert np.isfinite(model.score(**model.simulate(random_state=0)))


# The two-step fit


def test_the_two_step_fit_passes_on_detection_with_its_covariance():
    X, counts, _ = birds(7, lambda flock, t: 0.75, n=400, p=0.35)
    X = as_zeros_and_ones(X)
    earlier = ec.CormackJollySeber().fit(X)
    two_step = nene(phi="~ 1").fit(earlier, counts=counts)
    joint = nene(phi="~ 1").fit(X, counts=counts)
    for name in ("phi", "p", "f", "N_total"):
        ours, theirs = two_step.estimates_[name], joint.estimates_[name]
        assert (abs(ours["estimate"] - theirs["estimate"]) < 0.05 * theirs["se"]).all()
        assert ours["se"].tolist() == pytest.approx(theirs["se"].tolist(), rel=0.02)
    with pytest.raises(ValueError, match="p varies with"):
        nene(phi="~ 1", p="~ time").fit(earlier, counts=counts)
    with pytest.raises(ValueError, match="pools the ages from stage 2"):
        nene(n_stages=3).fit(ec.CormackJollySeber("~ C(stage)").fit(X), counts=counts)
