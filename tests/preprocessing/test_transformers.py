import pickle

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from sklearn.model_selection import GroupKFold, cross_val_score
from sklearn.pipeline import make_pipeline

import ecocapture as ec
from ecocapture import CaptureHistories, SurveyHistories
from tests.catalogue import roughened, simulated
from tests.shared import load, shared_path

FIELD = pd.DataFrame(
    [
        ["a", "2019-05-02", "F", "pond", "alive", 20.0],
        ["b", "2019-12-30", None, "pond", None, 11.0],
        ["a", "2019-06-01", "F", "pond", "Released", 22.0],
        ["a", "2022-04-28", "F", "wood", "found dead", None],
        ["b", "2021-05-11", "M", "wood", "trap death", 15.0],
        [" c", "2022-05-11", "M", "wood", "alive", 9.0],
    ],
    columns=["Ring", "Date", "sex", "place", "fate", "mass"],
)
FATES = {"fate": "fate", "fates": {"trap death": "removed"}, "empty": "unseen"}


def long_form(X, rng):
    """One row per capture, in random order, on random days of each year."""
    codes = np.array([list(ch) for ch in X["ch"]])
    row, t = np.nonzero(codes != "0")
    last = t == X["ch"].str.rstrip("0").str.len().to_numpy()[row] - 1
    days = (2001 - 1970 + t).astype("datetime64[Y]") + rng.integers(365, size=len(t)).astype(
        "timedelta64[D]"
    )
    fate = np.where(
        codes[row, t] == "2",
        "dead",
        np.where(last & (X["freq"].to_numpy()[row] < 0), "removed", "alive"),
    )
    table = pd.DataFrame({"id": row, "date": days, "fate": fate, "sex": X["sex"].to_numpy()[row]})
    return table.sample(frac=1, random_state=0)


def test_a_pipeline_from_the_field_table_equals_the_fit_to_histories():
    X = roughened(simulated("js_full"))
    table = long_form(X, np.random.default_rng(0))
    pipeline = make_pipeline(
        CaptureHistories(fate="fate", covariates="sex"), ec.JollySeber("~ sex")
    )
    direct = ec.JollySeber("~ sex").fit(X)
    assert pipeline.fit(table)[-1].loglik_ == pytest.approx(direct.loglik_)
    assert pickle.loads(pickle.dumps(pipeline)).score(table) == pytest.approx(direct.score(X))
    scores = cross_val_score(
        pipeline, table, groups=table["id"], cv=GroupKFold(3), error_score="raise"
    )
    assert scores.mean() == pytest.approx(direct.score(X), abs=0.02)


def test_fates_states_and_covariates():
    found = CaptureHistories(
        "ring", covariates=["sex"], at_first=["mass"], varying=["mass"], **FATES
    ).fit_transform(FIELD)
    assert found["ring"].tolist() == ["a", "b", "c"]
    assert found["ch"].tolist() == ["1002", "1010", "0001"]
    assert (found["freq"].tolist(), found["sex"].tolist()) == ([1, -1, 1], list("FMM"))
    assert (found["mass"].tolist(), found["mass_1"][0], found["mass_3"][1]) == ([20, 11, 9], 21, 15)
    assert CaptureHistories("ring", ldld=True, **FATES).fit_transform(FIELD)["ch"][0] == "10000001"
    states = CaptureHistories("ring", state="place", empty="unsurveyed").fit_transform(FIELD)
    assert states.iloc[1, 1:5].tolist() == ["pond", ".", "wood", "0"]
    sexes = CaptureHistories("ring", state="sex", unknown_state="U", empty="unseen")
    assert sexes.fit_transform(FIELD)["ch"][1] == "U0M0"


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"first_month": 6}, ["1101", "0110", "0001"]),
        ({"occasions": "season"}, ["1100000000001", "0001000010000", "0000000000001"]),
        (
            {
                "occasions": [("1 May 2019", "2019-06-30"), ("2022-05-01", "2022-06-30")],
                "outside": "drop",
            },
            ["10", "01"],
        ),
    ],
)
def test_occasions(options, expected):
    assert (
        CaptureHistories("Ring", empty="unseen", **options).fit_transform(FIELD)["ch"].tolist()
        == expected
    )


def test_months_years_and_labels_keep_empty_occasions():
    table = pd.DataFrame(
        {"id": [1, 1], "date": ["31/01/2020", "1/4/2020"], "year": [2001, 2004], "trip": ["x", "Z"]}
    )
    with pytest.warns(UserWarning, match="Nothing was caught on 2 occasion.*2020-02-01"):
        assert CaptureHistories(occasions="month").fit_transform(table)["ch"][0] == "1001"
    assert CaptureHistories(date="year", empty="unsurveyed").fit_transform(table)["ch"][0] == "1..1"
    assert (
        CaptureHistories(date="trip", occasions=list("xyz"), empty="unseen").fit_transform(table)[
            "ch"
        ][0]
        == "101"
    )
    with pytest.warns(UserWarning, match=r"times=\[0.0, 1.0, 3.0\]"):
        CaptureHistories(date="year", occasions=[2001, 2002, 2004], empty="unseen").fit(table)


def test_conflicts_are_listed_by_id():
    more = [
        ["c", "2022-06-01", "F", "pond", "alive", 1],
        ["a", "2022-05-30", "F", "wood", "alive", 1],
        ["d", "2021-01-01", "F", "wood", "dead", 1],
    ]
    table = pd.concat([FIELD, pd.DataFrame(more, columns=FIELD.columns)], ignore_index=True)
    transformer = CaptureHistories("Ring", state="place", covariates=["sex"], **FATES)
    assert transformer.conflicts(table).to_numpy().tolist() == [
        ["a", "a capture on 2022-05-30, after its death on 2022-04-28"],
        ["c", 'place "wood" and "pond" on occasion 4'],
        ["c", 'sex "M" and "F"'],
        ["d", "found dead, but never caught alive"],
    ]
    with pytest.raises(ValueError, match='Ring c: sex "M" and "F"'):
        transformer.fit_transform(table)
    first = clone(transformer).set_params(on_conflict="first").fit_transform(table)
    pd.testing.assert_frame_equal(first, transformer.fit_transform(FIELD))
    assert transformer.set_params(on_conflict="drop").fit_transform(table)["Ring"].tolist() == ["b"]


@pytest.mark.parametrize(
    ("changed", "options", "message"),
    [
        ({"Date": "03/04/2020"}, {}, "day_first=True"),
        ({"Date": ["13/04/2020", "04/13/2020"] * 3}, {}, "in one order"),
        ({"Date": "13/04/2020"}, {"day_first": False}, "no date with day_first=False"),
        ({"Date": [*FIELD["Date"][:5], "2022-02-30"]}, {}, 'row 5 of "Date" has "2022-02-30"'),
        ({"Date": [*FIELD["Date"][:5], "0222-02-03"]}, {"occasions": "month"}, "limit is 20,000"),
        ({"Ring": [*"abcde", "NA"]}, {}, 'row 5 has Ring "NA". Fill'),
        ({}, {"fate": "fate"}, 'row 4 has fate "trap death".*fates='),
        ({}, {"state": "sex"}, "unknown_state="),
        ({}, {"covariates": ["sx"]}, 'Did you mean "sex"'),
        ({}, {"occasions": ["2019-05-02"]}, 'outside="drop"'),
        ({}, {"occasions": "decade"}, "not one of"),
    ],
)
def test_bad_records(changed, options, message):
    with pytest.raises(ValueError, match=message):
        CaptureHistories("Ring", empty="unseen", **options).fit_transform(FIELD.assign(**changed))


def test_a_survey_log_equals_its_wide_table():
    wide = load("grand_skink.csv")
    log = wide.melt(["site", "pasture"]).dropna()
    log = log.assign(year=2000 + log["variable"].str[1].astype(int), visit=log["variable"].str[3])
    transformer = SurveyHistories(result="value", season="year", covariates=["pasture"])
    pipeline = make_pipeline(transformer, ec.Occupancy("~ pasture")).fit(log)
    assert pipeline[-1].loglik_ == pytest.approx(ec.Occupancy("~ pasture").fit(wide).loglik_)
    assert transformer.surveys_ == [3] * 5


def test_dated_surveys_with_covariates_and_classes():
    log = ec.read_table(shared_path("data/peeper_massachusetts.csv"))
    numbered, dated = (
        SurveyHistories(
            visit=visit, result="pcru", season="year", varying=["temperature"]
        ).fit_transform(
            log.drop_duplicates(["site", "year", "day"]).assign(
                visit=lambda t: t.groupby(["site", "year"]).cumcount() + 1
            )
        )
        for visit in ("visit", "day")
    )
    pd.testing.assert_frame_equal(numbered, dated)
    classes = ec.AbundanceClasses([1, 3]).transform(dated)
    expected = dated["y2_1"].map({0: 0, 1: 1, 2: 1, 3: 2})
    pd.testing.assert_series_equal(classes["y2_1"], expected)
    pooled = ec.PoolOccasions(on_conflict="highest").transform(dated)
    assert (
        pooled["ch"].str[1].tolist()
        == dated.filter(regex="^y2_")
        .max(axis=1)
        .map(lambda x: "." if np.isnan(x) else str(int(x)))
        .tolist()
    )
    np.testing.assert_allclose(
        pooled["temperature_2"], dated.filter(regex="^temperature_2_").mean(axis=1)
    )


def test_conflicts_of_surveys():
    log = pd.DataFrame(
        {"site": list("aab"), "visit": 1, "result": ["yes", "no", "0"], "x": [1, 2, 3]}
    )
    transformer = SurveyHistories(covariates=["x"])
    assert transformer.conflicts(log)["conflict"].tolist() == [
        "two records for visit 1",
        'x "1" and "2"',
    ]
    with pytest.raises(ValueError, match="site a: two records"):
        transformer.fit_transform(log)
    with pytest.raises(ValueError, match='row 1 has result "x"'):
        SurveyHistories().fit_transform(log.assign(visit=[1, 2, 1], result=[0, "x", 1]))


def test_pooling_recoding_and_collapsing():
    X = pd.DataFrame(
        {"ch": ["AB0.", "0A0B"], "freq": [-2, 3], "m1": 1, "m2": [3, np.nan], "m3": 5, "m4": 7}
    )
    with pytest.raises(ValueError, match="different codes on occasions 1 to 2"):
        ec.PoolOccasions(2).transform(X)
    steps = ec.PoolOccasions(2, on_conflict="last"), ec.RecodeEvents({"A": 1, "B": 1})
    assert make_pipeline(*steps).fit_transform(X).to_numpy().tolist() == [
        ["10", -2, 2, 6],
        ["11", 3, 1, 6],
    ]
    X = roughened(simulated("cjs"))
    collapsed = ec.CollapseHistories(covariates="sex").transform(X)
    assert len(collapsed) < 60
    assert ec.CormackJollySeber("~ sex").fit(collapsed).loglik_ == pytest.approx(
        ec.CormackJollySeber("~ sex").fit(X).loglik_
    )
