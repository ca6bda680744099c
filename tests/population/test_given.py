"""What the models of tables are given is used as meant, or refused by name."""

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import ecocapture as ec
from ecocapture import BroodSize, IntegratedPopulation, NestSurvival, Param, StateSpaceCounts

YEARS = np.arange(1, 6)
X = ec.CormackJollySeber(0.7, 0.6).simulate(n=300, n_occasions=5, random_state=0)
X = X.assign(stage=1 + X.index % 2, sex=np.where(X.index % 3, "F", "M"))
COUNTS = pd.DataFrame({"time": YEARS, "count": [100, 104, 99, 110, 108]})
BROODS = pd.DataFrame(
    {"time": [1, 2, 3, 4], "stage": [1, 2, 2, 1], "young": [0, 1, 3, 2], "freq": [3, 5, 2, 0]}
)
NESTS = pd.DataFrame(
    {
        "time": [1, 2, 3, 4],
        "found": [1, 2, 4, 3],
        "last_alive": [22, 9, 25, 6],
        "last_checked": [22, 12, 25, 8],
        "failed": [0, 1, 0, 1],
    }
)


def repeated(table):
    return table.loc[table.index.repeat(table["freq"])].drop(columns="freq")


def spellings(name):
    """Every way for a setting to use a variable."""
    yield from (f"~ {name}", f"~ Time:{name}", f"~ I({name} == 1)", f"~ (0 + {name} | time)")
    yield from (f"~ (1 | {name})", ec.Gompertz(name), Param(fixed={f"{name} == 1": 0.5}))
    yield Param(prior={f"{name} == 1": ec.Normal(0, 1)})


def ipm(**settings):
    usual = {"count_error": "beta_binomial", "count_p": "~ 1", "immigration": "~ 1"}
    return IntegratedPopulation(female_share=0.5, nest_days=20, **usual | settings)


@pytest.mark.parametrize(
    "variable",
    [
        "Age",
        "sex",
        *(pytest.param(v, marks=pytest.mark.slow) for v in ("age", "cohort", "seen_last")),
    ],
)
@pytest.mark.parametrize(
    "parameter", ["phi", "f", "S", "immigration", "count_p", "count_dispersion"]
)
def test_the_integrated_model_refuses_what_its_rows_lack(parameter, variable):
    # Survival is averaged over a covariate that a bird keeps for life, but not over a changing one.
    histories = X
    if (parameter, variable) == ("phi", "sex"):
        histories = X.drop(columns="sex").assign(**{f"sex{year}": year % 2 for year in YEARS})
    for setting in spellings(variable):
        # A random term's grouping is refused earlier if it is no variable at all.
        message = rf'{parameter} uses "{variable}", which the .* lack|{parameter} has \(1 \| sex\)'
        with pytest.raises(ValueError, match=message):
            ipm(**{parameter: setting}).fit(
                histories, counts=COUNTS, productivity=BROODS, nests=NESTS
            )


@pytest.mark.parametrize("variable", ["Age", "age", "cohort", "seen_last"])
def test_every_source_refuses_what_its_rows_lack(variable):
    formula, classified = f"~ {variable}", COUNTS.assign(classified=50, young=9)
    plain = {"count_error": "poisson", "female_share": 0.5}
    for model, tables in [
        (ipm(p=formula, count_p="p"), {"X": X, "counts": COUNTS}),
        (ipm(phi=formula), {"counts": COUNTS}),
        (ipm(phi=formula), {"X": X, "classified": classified}),
        (IntegratedPopulation(phi=formula, **plain), {"productivity": BROODS}),
        (IntegratedPopulation(f=formula, **plain), {"X": X}),
        (IntegratedPopulation(count_sd=formula), {"counts": COUNTS}),
        (ipm(phi=formula, capture=ec.CormackJollySeber()), {"X": X, "counts": COUNTS}),
        (ipm(phi=formula, method="nuts"), {"X": X, "counts": COUNTS}),
        *((StateSpaceCounts(**{n: formula}), {"X": COUNTS}) for n in ("growth", "count_sd")),
        *((BroodSize(**{n: formula}), {"X": BROODS}) for n in ("f", "sd", "zero")),
    ]:
        with pytest.raises(ValueError, match=f'uses "{variable}"'):
            model.fit(**tables)


def test_other_variables_that_rows_lack():
    by_cohort = Param(index=[[0, 1, 1, 1], [0, 1, 1], [0, 1], [0]])
    for call, variable in [
        (lambda: ipm(phi=by_cohort).fit(X, counts=COUNTS), "cohort"),
        (lambda: ipm(phi="~ Age").simulate(X, counts=COUNTS), "Age"),
        (lambda: ipm(S="~ cover").fit(counts=COUNTS, nests=NESTS.assign(cover=3)), "cover"),
        (lambda: ipm(f="~ mass").fit(counts=COUNTS, productivity=BROODS.assign(mass=3)), "mass"),
        (lambda: StateSpaceCounts("~ rain").fit(COUNTS.assign(rain=YEARS)), "rain"),
        (lambda: NestSurvival("~ seen_last").fit(NESTS), "seen_last"),
        (lambda: BroodSize("~ Time").fit({"young": [1, 2]}), "Time"),
        (lambda: BroodSize("~ time").fit(BROODS).score({"young": [1, 2]}), "time"),
    ]:
        with pytest.raises(ValueError, match=f'uses "{variable}", which the .* lack'):
            call()


@pytest.mark.parametrize(
    "phi", ["~ Age", "~ I(cohort == 1)", Param(fixed={"Age >= 4": 0}), "~ sex"]
)
def test_without_counts_survival_is_that_of_the_histories(phi):
    older = X.assign(ch=X["ch"] + "0")
    joint = IntegratedPopulation(phi=phi, f=1.0).fit(older)
    alone = ec.CormackJollySeber(phi).fit(older)
    assert joint.loglik_ == pytest.approx(alone.loglik_)
    assert_frame_equal(joint.estimates_["phi"], alone.estimates_["phi"], rtol=1e-4)
    assert "growth_rate" not in joint.estimates_
    assert "no stage matrix" in joint.summary()


def test_such_a_survival_works_beside_broods():
    joint = IntegratedPopulation(phi="~ Age", female_share=0.5, times=YEARS)
    joint.fit(X, productivity=BROODS)
    assert joint.score(**joint.simulate(random_state=0)) < 0
    with pytest.warns(UserWarning, match="cannot determine f"):
        alone = IntegratedPopulation(phi="~ Age").fit(X)
    assert_frame_equal(joint.estimates_["phi"], alone.estimates_["phi"], rtol=1e-4)
    assert joint.compare_sources()["without"].unique().tolist() == ["productivity"]


def test_capture_can_follow_age_if_the_counts_have_their_own_chance():
    model = IntegratedPopulation(p="~ Age", count_error="poisson").fit(X, counts=COUNTS)
    assert model.estimates_["p"]["Age"].tolist() == [1, 2, 3, 4]


def test_nests_and_broods_keep_the_variables_that_they_have():
    nests = NESTS.drop(columns="time")
    by_day = NestSurvival("~ I(cohort > 2)").fit(nests).loglik_
    assert by_day == pytest.approx(
        NestSurvival("~ late").fit(nests.assign(late=[0, 0, 1, 1])).loglik_
    )
    assert "counts from the day found" in NestSurvival("~ Age").fit(nests).summary()
    # Broods of one size differ in their mothers' ages, so they must not be merged.
    ages, young = [1, 1, 2, 2, 5, 5], [1, 2, 2, 3, 3, 2]
    expected = BroodSize("~ x").fit({"young": young, "x": ages}).loglik_
    assert BroodSize("~ Age").fit({"young": young, "age": ages}).loglik_ == pytest.approx(expected)
    run = {"young": young, "time": [1, 2] * 3, "x1": ages, "x2": ages}
    assert BroodSize("~ x").fit(run).loglik_ == pytest.approx(expected)


def test_a_frequency_table_of_broods():
    """There are 1,529 young in 1,000 broods."""
    table = pd.DataFrame({"young": range(9), "freq": [231, 330, 237, 134, 39, 16, 7, 3, 3]})
    joint = IntegratedPopulation(phi=[0.3, 0.55], female_share=0.5, times=[1, 2])
    for model in (BroodSize().fit(table), joint.fit(productivity=table.assign(time=1, stage=2))):
        found = model.estimates_["f"].iloc[0]
        assert (found["estimate"], found["se"]) == pytest.approx((1.529, (1.529 / 1000) ** 0.5))
    with pytest.warns(UserWarning, match='"count" is not used'):
        BroodSize().fit(table.rename(columns={"freq": "count"}))


@pytest.mark.parametrize(
    ("model", "table"),
    [
        (BroodSize("~ time"), BROODS.assign(young=[4, 1, 3, 2])),
        (BroodSize("~ scale(x)", zero=0.2), BROODS.assign(x=[3.0, 1, 5, 9])),
        (BroodSize(truncated=True), BROODS.assign(freq=[0, 4, 2, 1], censored=[0, 0, 1, 0])),
        (NestSurvival(), NESTS.assign(freq=[4, 2, 0, 1])),
    ],
)
def test_freq_is_repeated_rows(model, table):
    def results(rows):
        model.fit(rows)
        numbers = [model.loglik_, model.aicc_, model.score(rows), *model.coef_table_["se"]]
        return [*numbers, len(model.simulate(rows, random_state=0))]

    assert results(table) == pytest.approx(results(repeated(table)), rel=1e-5)


def test_freq_in_the_integrated_model():
    harvest = pd.DataFrame({"time": [2, 3], "stage": 2, "count": 2, "freq": [3, 1]})
    tables = {"productivity": BROODS, "harvest": harvest, "releases": harvest.assign(stage=1)}
    model = IntegratedPopulation(phi=[0.3, 0.7], female_share=0.5, count_error="poisson")
    expected = model.fit(counts=COUNTS, **{k: repeated(t) for k, t in tables.items()}).aicc_
    assert model.fit(counts=COUNTS, **tables).aicc_ == pytest.approx(expected)
    simulated = model.simulate(random_state=0)["productivity"]
    assert (len(simulated), "freq" in simulated) == (BROODS["freq"].sum(), False)


def test_columns_and_arguments_without_a_meaning_are_refused():
    model = IntegratedPopulation(female_share=0.5)
    for call, message in [
        (lambda: StateSpaceCounts().fit(COUNTS.assign(freq=2)), 'row 0 of X has freq "2"'),
        (lambda: model.fit(counts=COUNTS.assign(freq=2)), 'of counts has freq "2"'),
        (lambda: model.fit(classified=COUNTS.assign(classified=9, young=1, freq=2)), 'freq "2"'),
        (lambda: model.fit(counts=COUNTS.assign(stage=2)), "all the stages together"),
        (lambda: model.fit(productivity=BROODS.assign(censored=1)), "At least 0 says nothing"),
        (lambda: model.fit(X, COUNTS), "as in counts="),
        (lambda: BroodSize().fit(BROODS.assign(freq=-1)), 'has freq "-1"'),
        (lambda: BroodSize().fit(BROODS.assign(freq=0)), "Every freq in X is zero"),
        (lambda: BroodSize().fit(BROODS.rename(columns={"freq": "Frequency"})), "Rename it"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


@pytest.mark.parametrize(
    "setting",
    [{"count_p": 0.7}, {"count_sd": "~ Time"}, {"S": 0.98}, {"p": "~ time"}, {"max_total": 400}],
)
def test_a_setting_without_a_use_is_pointed_out(setting):
    model = IntegratedPopulation(phi=[0.3, 0.55], count_error="poisson", **setting)
    with pytest.warns(UserWarning, match=f"{next(iter(setting))} has no effect"):
        model.fit(counts=COUNTS)
    assert "has no effect" in model.summary()
