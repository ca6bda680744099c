"""Deaths, unknown stages and hidden traits, against sums over the occasions of entry and death."""

import itertools

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import ecocapture as ec
from ecocapture import JollySeber, MultistateJS, Param

PHI, P, R = np.array([[0.5, 0.7, 0.9], [0.8, 0.4, 0.6], [0.2, 0.5, 0.3]])
PENT = np.array([[0.2, 0.1, 0.15, 0.05], [0.3, 0.05, 0.1, 0.05]])
RATES = {"phi": PHI, "p": P, "pent": PENT, "r": R, "n_stages": 3}
CODED = ["1230", "1D00", "10D0", "100D", "0303", "300D", "0100", "003D", "0001", "1000"]
UNCLASSIFIED = [*CODED, "U000", "U03D", "0U20", "1UU0", "UU0U", "0U0D"]
both_rules = pytest.mark.parametrize("late", [False, True], ids=["prompt", "late"])


def lives(pent=PENT, phi=PHI):
    """Yield each life's stage by occasion (0 if absent), its chance, and its last occasion."""
    for (k, entry), start in itertools.product(enumerate([1, 3]), range(4)):
        for last in range(start, 4):
            stages = [min(entry + t - start, 3) * (start <= t <= last) for t in range(4)]
            chance = pent[k, start] * np.prod([phi[stages[t] - 1] for t in range(start, last)])
            yield stages, chance * (1 - phi[stages[last] - 1] if last < 3 else 1), last


def chance_given(ch, stages, last, late, p=P, recorded=(1, 1, 1), first_only=False):
    chance, marked, findable = 1.0, False, True
    for t, (code, stage) in enumerate(zip(ch, stages, strict=True)):
        if code == ".":
            continue
        if stage:
            seen, classified = p[stage - 1], recorded[stage - 1] * (not (first_only and marked))
            events = {"0": 1 - seen, str(stage): seen * classified, "U": seen * (1 - classified)}
            marked |= code != "0"
        else:
            found = R[stages[last] - 1] * (marked and findable and (late or t == last + 1))
            events, findable = {"0": 1 - found, "D": found}, findable and code != "D"
        chance *= events.get(code, 0)
    return chance


def chance(ch, late, pent=PENT, phi=PHI, **more):
    return sum(c * chance_given(ch, s, last, late, **more) for s, c, last in lives(pent, phi))


def assert_scores(model, X, expected, never):
    scores = model.fit(X).score_samples(X)
    np.testing.assert_allclose(np.exp(scores), np.array(expected) / (1 - never), rtol=1e-6)


@both_rules
@pytest.mark.parametrize("X", [CODED, ["10.D", "1D.0", "03.D", "30.3", "00.1"]])
def test_deaths_by_stage(late, X):
    model = MultistateJS(**RATES, late_recoveries=late)
    never = "00.0" if "." in X[0] else "0000"
    assert_scores(model, X, [chance(ch, late) for ch in X], chance(never, late))


def test_unclassified_captures():
    recorded = [0.5, 0.7, 0.9]
    expected = [chance(ch, False, recorded=recorded) for ch in UNCLASSIFIED]
    model = MultistateJS(**RATES, stage_recorded=recorded)
    assert_scores(model, UNCLASSIFIED, expected, chance("0000", False))


def test_a_stage_column_with_gaps():
    X = pd.DataFrame({"ch": ["1110", "1110", "010D", "010D"], "stage": [1, np.nan, 3, np.nan]})
    recorded = [0.5, 0.7, 0.9]
    expected = [
        chance(ch, True, recorded=recorded, first_only=True)
        for ch in ["1UU0", "UUU0", "030D", "0U0D"]
    ]
    model = MultistateJS(**RATES, stage_recorded=recorded, late_recoveries=True)
    assert_scores(model, X, expected, chance("0000", True))


def test_the_chance_of_being_classified_is_the_share_classified_and_simulation_keeps_it():
    truth = MultistateJS([0.5, 0.8], 0.6, 1 / 8, 0.4, n_stages=2, stage_recorded=0.7)
    X = truth.simulate(n=3000, n_occasions=4, random_state=0)
    first = X["ch"].str.lstrip("0").str[0]
    by_column = X.assign(
        ch=X["ch"].str.replace("[2U]", "1", regex=True), stage=pd.to_numeric(first, errors="coerce")
    )
    shares = [
        lambda X: 1 - X["ch"].str.count("U").sum() / X["ch"].str.count("[12U]").sum(),
        lambda X: X["stage"].notna().mean(),
    ]
    for data, share in zip([X, by_column], shares, strict=True):
        model = MultistateJS(p="~ 1", pent="~ 1", r="~ 1").fit(data)
        assert model.estimates_["stage_recorded"]["estimate"].item() == pytest.approx(share(data))
        phi = model.estimates_["phi"]
        assert (abs(phi["estimate"] - [0.5, 0.8]) < 3 * phi["se"]).all()
        drawn = model.simulate(random_state=0, values={"p": 0.6})
        assert set("".join(drawn["ch"])) == set("".join(data["ch"]))
        assert share(drawn) == pytest.approx(0.7, abs=0.04)


@both_rules
@pytest.mark.filterwarnings("ignore:Animals were found dead")  # The histories are a list of cases.
def test_missing_sex_with_deaths_and_unclassified_captures(late):
    phi, share = {"F": PHI, "M": PHI - 0.2}, {"F": np.array([[0.5], [0.7]])}
    share["M"] = 1 - share["F"]
    sexes = ["F", "M", None] * len(UNCLASSIFIED)
    X = pd.DataFrame({"ch": np.repeat(UNCLASSIFIED, 3), "sex": sexes})

    def of(ch, sex):
        return chance(ch, late, PENT * share[sex], phi[sex], recorded=[0.8] * 3)

    expected = [
        0.6 * of(ch, sex) if sex else 0.4 * (of(ch, "F") + of(ch, "M"))
        for ch, sex in zip(X["ch"], sexes, strict=True)
    ]
    trait = ec.MissingGroup(share=[[0.5, 0.5], [0.7, 0.3]], recorded=0.6)
    rates = RATES | {"phi": [phi["F"], phi["M"]], "p": [P, P]}
    model = MultistateJS(**rates, stage_recorded=0.8, late_recoveries=late, hidden=trait)
    never = of("0000", "F") + of("0000", "M")
    assert_scores(model, X, expected, never)

    size, tables = len(X) / (1 - never), model.estimates_
    present, matured = np.zeros((2, 4, 4)), np.zeros(4)
    for k, sex in enumerate("FM"):
        for stages, c, _ in lives(PENT * share[sex], phi[sex]):
            present[k, stages, range(4)] += size * c
            matured += size * c * (np.diff(np.equal(stages, 3), prepend=0) == 1)
    assert tables["N"].iloc[[0, -1], :3].to_numpy().tolist() == [["F", 1, 1], ["M", 3, 4]]
    np.testing.assert_allclose(tables["N"]["estimate"], present[:, 1:].ravel())
    np.testing.assert_allclose(tables["N_total"]["estimate"], present[:, 1:].sum(axis=(0, 1)))
    np.testing.assert_allclose(tables["B_adult"]["estimate"], matured)
    assert tables["phi_to_adult"]["sex"].tolist() == ["F", "M"]
    np.testing.assert_allclose(tables["phi_to_adult"]["estimate"], [0.35, 0.15])

    def ever_adult(ch, known):
        paths = [
            (3 in stages, c * chance_given(ch, stages, last, late, recorded=[0.8] * 3))
            for sex in known or "FM"
            for stages, c, last in lives(PENT * share[sex], phi[sex])
        ]
        return np.average([adult for adult, _ in paths], weights=[c for _, c in paths])

    expected = sum(map(ever_adult, X["ch"], sexes)) + size * never * ever_adult("0000", None)
    assert tables["N_ever_adult"]["estimate"].item() == pytest.approx(expected)


def logit_normal(rate, sd):
    z = np.linspace(-6, 6, 25)
    weights = stats.norm.pdf(z) / stats.norm.pdf(z).sum()
    return zip(weights, special.expit(special.logit(rate) + np.outer(z, sd)), strict=True)


def adult_beta(a, b):
    x, weights = special.roots_sh_jacobi(4, a + b - 1, a)
    return zip(weights / weights.sum(), ([*P[:2], adult] for adult in x), strict=True)


@pytest.mark.parametrize(
    ("trait", "rates", "name", "kinds"),
    [
        (
            ec.Mixture(pi=[[0.3, 0.7]] * 2),
            {"phi": [PHI, PHI], "p": [P, P / 2]},
            "p",
            [(0.3, P), (0.7, P / 2)],
        ),
        (
            ec.LogitNormalHeterogeneity("phi", [0.3, 0.5, 0.8]),
            {},
            "phi",
            list(logit_normal(PHI, [0.3, 0.5, 0.8])),
        ),
        (ec.BetaHeterogeneity("p", 1 / 11, n_nodes=41), {}, "p", list(adult_beta(6, 4))),
    ],
    ids=["mixture", "logit_normal", "beta"],
)
def test_heterogeneity_within_stages(trait, rates, name, kinds):
    *expected, never = (
        sum(weight * chance(ch, False, **{name: rate}) for weight, rate in kinds)
        for ch in [*CODED, "0000"]
    )
    assert_scores(MultistateJS(**RATES | rates, hidden=trait), CODED, expected, never)


@both_rules
def test_one_stage_with_deaths_and_missing_sex_is_jolly_seber(late):
    given = {"late_recoveries": late, "hidden": ec.MissingGroup(levels=["F", "M"])}
    values = {"phi": [0.8, 0.6], "p": 0.5, "pent": 0.2, "r": 0.4, "sex_share": 0.4}
    plain = JollySeber("~ sex", r="~ 1", **given)
    X = plain.simulate(n=800, n_occasions=4, values=values | {"sex_recorded": 0.7}, random_state=0)
    staged = MultistateJS("~ sex", r="~ 1", **given).fit(X.assign(ch=X["ch"].str.replace("2", "D")))
    assert staged.loglik_ == pytest.approx(plain.fit(X).loglik_)
    for name, table in plain.estimates_.items():
        pd.testing.assert_frame_equal(staged.estimates_[name][list(table)], table, rtol=1e-3)


def observations(seed, late, n=900, n_occasions=12):
    """A 4 x T x M array, in which a carcass is seen in any year if ``late``, else in the first."""
    rng, t = np.random.default_rng(seed), np.arange(n_occasions)
    entry = rng.integers(n_occasions, size=(n, 1))
    death = entry + rng.geometric(0.2, (n, 1))
    u = rng.random((n, n_occasions))
    alive = (t >= entry) & (t < death) & (u < 0.6)
    dead = ((t >= death) & (u < 0.2) if late else (t == death) & (u < 0.5)) & alive.any(1)[:, None]
    return np.eye(4)[np.select([alive, dead], [0, 1], 2)[alive.any(axis=1)]].T


def test_carcasses_found_in_any_year():
    array = observations(0, late=True)
    X = ec.from_observation_array(array, repeated_deaths="keep")
    model = JollySeber(pent="~ 1", r="~ 1", late_recoveries=True).fit(X)
    for name, value in {"phi": 0.8, "p": 0.6, "r": 0.2, "N_super": 900}.items():
        (row,) = model.estimates_[name].itertuples()
        assert abs(row.estimate - value) < 2.5 * row.se
    assert "Only the first finding" in str(model.summary())
    with pytest.raises(ValueError, match="use late_recoveries=True"):
        JollySeber(r="~ 1").fit(X)

    with pytest.warns(UserWarning, match="were dropped"):
        first = ec.from_observation_array(array, repeated_deaths="first")
    assert model.score(first) == pytest.approx(model.score(X))
    with pytest.warns(UserWarning, match="found dead .* use late_recoveries=True"):
        JollySeber(pent="~ 1", r="~ 1").fit(first)
    with pytest.warns(UserWarning, match="found dead .* use late_recoveries=True"):
        MultistateJS(pent="~ 1", r="~ 1").fit(first["ch"].str.replace("2", "D").tolist())


@pytest.mark.slow
@pytest.mark.parametrize("n", [100, 900])
def test_prompt_recoveries_raise_no_alarm(n):
    for seed in range(40):
        X = ec.from_observation_array(observations(seed, late=False, n=n))
        assert not JollySeber(pent="~ 1", r="~ 1").fit(X).fit_.doubts


def test_field_records_with_stages_get_the_codes_of_the_model():
    records = pd.DataFrame(
        [
            ["a", "2020-05-01", "1", "released"],
            ["a", "2021-05-01", "2", "released"],
            ["a", "2022-05-01", None, "dead"],
            ["b", "2021-05-01", None, "released"],
            ["b", "2022-05-01", "2", "released"],
        ],
        columns=["id", "date", "stage", "fate"],
    )
    reader = ec.CaptureHistories(state="stage", unknown_state="U", fate="fate")
    assert reader.fit_transform(records)["ch"].tolist() == ["12D", "0U2"]


SEXED = pd.DataFrame({"ch": ["120", "022", "1D0"], "sex": ["F", "M", None]})


@pytest.mark.parametrize(
    ("model", "X", "message"),
    [
        (MultistateJS(), ["120", "1D0"], 'unknown code "D".*With r given'),
        (MultistateJS(r="~ 1"), ["120", "0D0"], "row 1 .* found dead before it was marked"),
        (MultistateJS(r="~ 1"), ["120", "1D2"], 'row 1 .* impossible after "D"'),
        (MultistateJS(late_recoveries=True), ["120"], "needs dead recoveries"),
        (JollySeber(r="~ 1", late_recoveries="yes"), ["110"], "not True or False"),
        (MultistateJS(hidden=ec.TrueAge()), ["120"], "cannot take TrueAge"),
        (MultistateJS(hidden=ec.Stopover()), ["120"], "cannot take Stopover"),
        (MultistateJS(hidden=ec.MissingGroup("stage", [1, 2])), ["120"], 'trait for "stage"'),
        (MultistateJS(r="~ sex", hidden=ec.MissingGroup()), SEXED, 'r cannot use "sex"'),
        (MultistateJS(), ["U00", "0UU"], "n_stages is 0"),
        (
            MultistateJS(),
            pd.DataFrame({"ch": ["120", "110", "100"], "stage": [1, 2, np.nan]}),
            "row 2 .* Write all the histories in one way",
        ),
        (
            MultistateJS(p=Param("~ 1"), n_stages=2, stage_recorded=1),
            ["120", "U00"],
            "row 1 .* impossible under this model's values",
        ),
    ],
)
def test_refusals(model, X, message):
    with pytest.raises(ValueError, match=message):
        model.fit(X)
