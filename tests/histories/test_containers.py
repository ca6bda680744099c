"""Any container of the same data gives the same result as pandas, or is refused."""

import subprocess
import sys
from functools import cache

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr
from matplotlib.figure import Figure
from pandas.testing import assert_frame_equal
from scipy import sparse

import ecocapture as ec
from ecocapture import CormackJollySeber as CJS
from ecocapture.model_selection import NoSplit, m_array

CODES = np.array(
    [list(ch) for ch in CJS(0.8, 0.5).simulate(n=150, n_occasions=4, random_state=0).ch]
)
CODES = CODES.astype(int)
X = pd.DataFrame(CODES, columns=["y1", "y2", "y3", "y4"]).assign(
    male=np.arange(len(CODES)) % 2, freq=1 + np.arange(len(CODES)) % 3
)
TIMES, RAIN = [2001, 2002, 2003, 2004], [0.3, 1.9, 0.8, 1.1]
TABLES = {
    "polars": lambda table: pl.DataFrame(table.to_dict("list")),
    "lazy": lambda table: pl.LazyFrame(table.to_dict("list")),
    "arrow": lambda table: pa.table(table.to_dict("list")),
    "batch": lambda table: pa.record_batch(table.to_dict("list")),
    "dict": lambda table: {name: pl.Series(table[name].tolist()) for name in table},
    "records": lambda table: table.to_dict("records"),
    "structured": lambda table: table.to_records(index=False),
    "dataset": lambda table: table.to_xarray(),
}
# All share one conversion, so two kinds of table are enough for the quick tests.
CONVERSIONS = [
    pytest.param(convert, id=name, marks=[pytest.mark.slow] * (name not in ("lazy", "arrow")))
    for name, convert in TABLES.items()
]
COLUMNS = [pl.Series, pa.array, lambda x: pa.chunked_array([x]), xr.DataArray, np.ma.array]


@cache
def fitted():
    return CJS("~ male").fit(X)


@pytest.mark.parametrize("convert", CONVERSIONS)
def test_tables_of_histories(convert, tmp_path):
    model, given = fitted(), convert(X)
    assert_frame_equal(CJS("~ male").fit(given).estimates_["phi"], model.estimates_["phi"])
    assert model.score(given) == model.score(X)
    folds = ec.AnimalKFold(2, random_state=0)
    for call in (
        lambda table: model.simulate(table, random_state=0),
        lambda table: model.predict_parameter("phi", table),
        lambda table: model.design_table(table, "phi"),
        m_array,
        ec.expand_histories,
        ec.reverse_histories,
        ec.PoolOccasions(2).transform,
        folds.divide_counts,
    ):
        assert_frame_equal(call(given).reset_index(drop=True), call(X).reset_index(drop=True))
    divided = folds.divide_counts(X)
    for cv in (folds, NoSplit()):
        np.testing.assert_equal(next(cv.split(convert(divided))), next(cv.split(divided)))
    for name, table in (("a.inp", X), ("b.inp", given)):
        ec.write_inp(table, tmp_path / name)
    assert (tmp_path / "a.inp").read_text() == (tmp_path / "b.inp").read_text()


@pytest.mark.parametrize("convert", CONVERSIONS)
def test_other_tables(convert):
    captures = pd.DataFrame({"id": [1, 2, 1], "date": [2019, 2020, 2021], "sex": list("FMF")})
    log = pd.DataFrame({"site": list("aab"), "visit": [1, 2, 2], "result": [0, 1, 0]})
    birds = pd.DataFrame({"id": [7, 8, 9], "sex": list("FMM"), "ch": ["101", "110", "011"]})
    nests = pd.DataFrame({"found": [1, 2], "last_alive": [12, 10], "failed": [0, 1]})
    design = pd.DataFrame({"male": [0, 1], "freq": [5, 9]})
    for table, call in [
        (captures, ec.CaptureHistories(covariates=["sex"]).fit_transform),
        (log, ec.SurveyHistories().fit_transform),
        (
            pd.DataFrame({"female": [7], "male": [8]}),
            lambda t: ec.PairHistories(t).transform(birds),
        ),
        (design, lambda t: fitted().simulate(t, random_state=0)),
        (pd.DataFrame({"rain": RAIN}), lambda t: rain_by_time(t)),
        (nests.assign(last_checked=[12, 11]), lambda t: ec.NestSurvival().fit(t).estimates_["S"]),
        (pd.DataFrame({"young": [1, 4], "freq": [3, 1]}), lambda t: ec.BroodSize().fit(t).cov_),
    ]:
        assert_frame_equal(pd.DataFrame(call(convert(table))), pd.DataFrame(call(table)))


def test_population_tables_and_plots_take_polars():
    counts = pd.DataFrame({"year": range(1, 7), "count": [100, 113, 118, 136, 143, 163]})
    harvest = pd.DataFrame({"time": [2, 3], "stage": 2, "count": 5})
    lazy = TABLES["lazy"]
    alone = ec.StateSpaceCounts(growth_sd=0.01, count_error="poisson").fit(lazy(counts))
    assert alone.score(counts) == pytest.approx(alone.loglik_ / 6)
    ipm = ec.IntegratedPopulation(phi=[0.3, 0.55], count_error="poisson")
    ipm.fit(counts=lazy(counts), harvest=lazy(harvest))
    assert ipm.score(counts=counts, harvest=harvest) == pytest.approx(ipm.loglik_ / 6)
    plans = {
        "list": ec.Scenario({2: [40, 0]}),
        "polars": ec.Scenario(pl.DataFrame({"2": [40, 0]})),
        "by year": ec.Scenario({2: pd.Series({8: 0, 7: 40})}),
    }
    first, *others = ipm.forecast(2, plans, n_runs=20, random_state=0).numbers.values()
    np.testing.assert_equal(others, [first, first])
    with pytest.raises(ValueError, match="nan"):
        ipm.forecast(2, {"a": ec.Scenario({2: np.ma.array([4, 4], mask=[0, 1])})}, n_runs=20)
    ax = ec.plotting.plot_histories(lazy(X), ax=Figure().subplots())
    assert ax.collections[0].get_array().shape[1] == 4


@pytest.mark.parametrize("convert", COLUMNS)
def test_columns(convert):
    weights, times = X["freq"].tolist(), [0, 1, 3, 4]
    strings = ["".join(map(str, row)) for row in CODES]
    expected = CJS(times=times).fit(strings, sample_weight=weights).loglik_
    model = CJS(times=convert(times)).fit(convert(strings), sample_weight=convert(weights))
    assert model.loglik_ == expected


def test_levels_nulls_ids_and_dates_survive():
    ids, day = [2**62 + 1, 2**62 + 2, None], pd.Timestamp("2020-12-31 23:00", tz="US/Hawaii")
    columns = {"ch": ["10", "11", "11"], "id": ids, "n": [1, None, 2], "ok": [True, None, False]}
    columns["day"] = [day.to_pydatetime()] * 3
    sex = ["M", None, "F"]
    coded = pa.DictionaryArray.from_arrays([0, None, 2], ["M", "U", "F"])
    for table in (
        pl.DataFrame({**columns, "sex": pl.Series(sex, dtype=pl.Enum(["M", "U", "F"]))}),
        pa.table({**columns, "sex": coded}),
    ):
        found = ec.expand_histories(table)
        assert found["id"][:2].tolist() == ids[:2]
        assert found["sex"].cat.categories.tolist() == ["M", "U", "F"]
        assert found[["id", "n", "ok", "sex"]].isna().idxmax().tolist() == [2, 1, 1, 1]
        assert found["day"].dt.year.tolist() == [2020] * 3
    unordered = pl.DataFrame({**columns, "sex": pl.Series(sex, dtype=pl.Categorical)})
    assert ec.expand_histories(unordered)["sex"].cat.categories.tolist() == ["F", "M"]


@pytest.mark.slow
def test_polars_needs_no_pyarrow():
    code = """
import sys
sys.modules["pyarrow"] = None
import polars as pl
from ecocapture import expand_histories
sex = pl.Series(["M", "F"], dtype=pl.Enum(["M", "F"]))
X = pl.LazyFrame({"ch": ["10", "11"], "freq": [2, 1], "sex": sex, "mass": [None, 3]})
print(expand_histories(X)["sex"].cat.codes.tolist())
"""
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[0, 0, 1]"


def test_what_is_masked_is_missing():
    mask = np.zeros(CODES.shape, bool)
    mask[CODES[:, 0] == 1, 2] = True
    expected = CJS().fit(np.where(mask, np.nan, CODES)).loglik_
    masked = np.ma.array(CODES, mask=mask)
    for given in (masked, masked.astype(str), masked.astype(bool), list(masked)):
        assert CJS().fit(given).loglik_ == expected
    hidden = np.ma.array(X["freq"].to_numpy(), mask=X.index == 3)
    records = np.ma.array(X.to_records(index=False))
    records["male"][3] = np.ma.masked
    for call, message in [
        (lambda: CJS().fit(X, sample_weight=hidden), "row 3 .* sample_weight nan"),
        (lambda: CJS().fit({**X, "freq": hidden}), 'row 3 .* freq "nan"'),
        (lambda: CJS("~ male").fit(records), 'row 3 .* "male"'),
        (lambda: CJS(times=np.ma.masked_equal(TIMES, 2002)).fit(X), "not a list of numbers"),
        (lambda: ec.from_recovery_matrix(np.ma.masked_equal([[3, 4]], 4), [9]), "nan"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
    indicators = np.ma.array(np.eye(4)[:, [0, 0, 2], None])
    indicators[:, 1] = np.ma.masked
    assert ec.from_observation_array(indicators)["ch"].tolist() == ["1.0"]


@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")
def test_matrices_and_data_arrays():
    assert CJS().fit(np.matrix(CODES)).loglik_ == CJS().fit(CODES).loglik_
    assert CJS("~ male").fit(xr.DataArray(X)).loglik_ == fitted().loglik_
    array = xr.DataArray(CODES, {"time": [1, 2, 5, 6]}, ("animal", "time"))
    with pytest.warns(UserWarning, match="unevenly spaced"):
        CJS().fit(array)
    for given, message in [
        (array.T, "Pass X.T"),
        (array.to_dataset(name="y"), "Dataset with the dimensions"),
        (pl.DataFrame({"ch": [[1, 0], [1, 1]]}), "holds lists"),
        (sparse.dok_array(CODES), "sparse"),
        (sparse.csr_array(CODES), "sparse"),
        ({"ch": ["10", "11"], "freq": [1]}, "lists of one length"),
    ]:
        with pytest.raises(ValueError, match=message):
            CJS().fit(given)


def rain_by_time(occasion_data, times=TIMES):
    table = CJS(times=times, occasion_data=occasion_data).design_table(X, "phi")
    return table[["time", "rain"]].drop_duplicates()["rain"]


YEARLY = pd.DataFrame({"rain": RAIN}, TIMES)


@pytest.mark.parametrize(
    "given",
    [
        YEARLY[::-1],
        YEARLY["rain"].iloc[[2, 0, 3, 1]],
        {"rain": YEARLY["rain"][::-1]},
        {"rain": RAIN, "wind": YEARLY["rain"][::-1]},
        {"rain": YEARLY["rain"][::-1].to_dict()},
        YEARLY.reindex(range(1990, 2020)),
        YEARLY.set_axis(map(str, TIMES))[::-1],
        YEARLY.set_axis(pd.to_datetime([f"{t}-06-01" for t in TIMES]))[::-1],
        YEARLY["rain"][::-1].to_xarray(),
        pa.Table.from_pandas(pd.DataFrame({"rain": RAIN}, np.array(TIMES)).iloc[[2, 0, 3, 1]]),
        YEARLY.set_axis([3, 1, 0, 2]),
        YEARLY.set_axis([11, 12, 13, 14]),
        YEARLY.set_axis(list("dcba")),
    ],
)
def test_occasion_data_follows_an_index_of_times(given):
    assert rain_by_time(given).tolist() == RAIN[:3]


def test_an_index_that_does_not_match_is_not_guessed():
    for given, times in [
        (YEARLY, [2000, 2001, 2002, 2003]),
        (YEARLY, [0, 1, 3, 4]),
        (YEARLY[::-1], None),
        (YEARLY.set_axis([2001, 2002, 2002, 2004]), TIMES),
        (YEARLY.set_axis([2, 3, 4, 5]), None),
    ]:
        with pytest.raises(ValueError, match=r"has the index .* but the times are"):
            rain_by_time(given, times)
    with pytest.raises(ValueError, match='"year" of occasion_data has the times in another order'):
        rain_by_time({"year": TIMES[::-1], "rain": RAIN})
    with pytest.warns(UserWarning, match="read in order"):
        assert rain_by_time(YEARLY, None).tolist() == RAIN[:3]
    assert rain_by_time({"rain": RAIN}, [1, 2, 3, 4]).tolist() == RAIN[:3]


def test_occasion_data_by_period_follows_its_index():
    model = ec.KnownFate(times=TIMES, occasion_data=YEARLY[::-1])
    assert model.design_table(["101010", "101100"], "phi")["rain"].tolist() == RAIN[:3]


def test_occasion_data_by_survey_follows_its_index():
    def rain(index, order):
        data = pd.DataFrame({"rain": RAIN}, index).iloc[order]
        model = ec.Occupancy(surveys=2, times=[2001, 2002], occasion_data=data)
        return model.design_table(CODES, "p").sort_values(["time", "survey"])["rain"].tolist()

    assert rain([2001, 2001, 2002, 2002], [2, 3, 0, 1]) == RAIN
    assert rain([1, 2, 3, 4], [3, 1, 0, 2]) == RAIN
    assert rain(pd.MultiIndex.from_product([[2001, 2002], [1, 2]]), [3, 1, 0, 2]) == RAIN


def test_sample_weight_follows_its_index():
    model, labelled = fitted(), X.set_axis(X.index + 500)
    weights = pd.Series(np.linspace(0.1, 3, len(X)), labelled.index)
    expected = model.score(X, sample_weight=weights.to_numpy())
    assert model.score(labelled, sample_weight=weights[::-1]) == expected
    assert model.score(labelled, sample_weight=weights.reset_index(drop=True)) == expected
    with pytest.raises(ValueError, match=r"index of sample_weight.* does not match"):
        model.score(labelled, sample_weight=weights.set_axis(X.index + 501))
    with pytest.warns(UserWarning, match="same index in another order"):
        model.score(X[::-1], sample_weight=weights.reset_index(drop=True))


def test_bare_histories_are_pairs():
    pairs = ec.RhoCJS(0.8, 0.6, 0.3).simulate(n=200, n_occasions=3, random_state=0)
    strings, model = pairs["ch"].tolist(), ec.RhoCJS().fit(pairs)
    array = np.array([list(ch) for ch in strings]).astype(int)
    assert ec.RhoCJS().fit(array).loglik_ == model.loglik_
    assert model.score(strings) == model.score(pairs)
    assert len(model.simulate(array, random_state=0)) == len(pairs)


def test_arguments_without_a_use_are_pointed_out():
    captures = {"id": [1, 2, 1], "date": [2019, 2020, 2021]}
    with pytest.raises(ValueError, match="Name that column in fate="):
        ec.CaptureHistories(fates={"x": "dead"}).fit(captures)
    with pytest.raises(ValueError, match="Name it in season="):
        ec.SurveyHistories(first_month=3).fit({"site": [1], "visit": [1], "result": [1]})
    with pytest.raises(ValueError, match="n_occasions=9, but the histories in X have 4"):
        CJS(0.8, 0.5).simulate(X, n_occasions=9)
    with pytest.warns(UserWarning, match="first_month has no effect"):
        ec.CaptureHistories(first_month=7).fit(captures)
    with pytest.warns(UserWarning, match='"cohort" has no effect'):
        ec.JollySeber(0.8, 0.5, 0.2).simulate({"cohort": [2], "freq": [9]}, n_occasions=3)
    with pytest.warns(UserWarning, match="ignores groups"):
        ec.AnimalKFold(2).split(CODES, groups=X["male"])
