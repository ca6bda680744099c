"""A column's dtype and name change nothing in a fit."""

import unicodedata
from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from ecocapture import CormackJollySeber, JollySeber, Param

RAIN = pd.Series([120.0, 3, 90, 40])


@pytest.fixture(scope="module")
def X():
    rng, n = np.random.default_rng(0), 300
    animals = pd.DataFrame(
        {
            "x": rng.choice([2.0, 50, 100, 127], n),
            "flag": rng.random(n) < 0.4,
            "site": rng.choice(["a", "b", "c"], n),
        }
    )
    return CormackJollySeber(0.7, 0.6).simulate(animals, n_occasions=4, random_state=0)


def results(X, rain, newdata):
    phi = Param("~ I(x * x - 200) + flag + I(site == 'a')", fixed={"x^2 < 5 & !flag": 0.7})
    model = JollySeber(phi, "~ I(-rain * rain) + site", occasion_data=pd.DataFrame({"rain": rain}))
    model.fit(X)
    return [
        model.coef_table_,
        model.estimates_["N_super"].sort_values(["flag", "site"])[["estimate", "se"]],
        model.predict_parameter("phi", newdata)[["estimate", "se"]],
        pd.DataFrame(model.score_samples(X[:20])),
    ]


@pytest.fixture(scope="module")
def expected(X):
    return results(X, RAIN, X[:5])


def converted(column, dtype):
    return column.map(Decimal) if dtype is Decimal else column.astype(dtype)


@pytest.mark.parametrize(
    ("number", "boolean", "text"),
    [
        ("int8", "boolean", "string[python]"),
        ("uint8", "bool[pyarrow]", "string[pyarrow]"),
        ("float16", object, object),
        ("float32", pd.SparseDtype(bool), pd.ArrowDtype(pa.string())),
        ("Int8", "category", pd.CategoricalDtype(["unused", "a", "b", "c"])),
        ("Float32", bool, pd.ArrowDtype(pa.dictionary(pa.int8(), pa.string()))),
        ("uint8[pyarrow]", bool, pd.SparseDtype(object)),
        (pd.ArrowDtype(pa.decimal128(6, 2)), bool, str),
        (pd.SparseDtype(float, 2.0), bool, str),
        (object, bool, str),
        (Decimal, bool, str),
    ],
    ids=str,
)
def test_dtypes_change_nothing(X, expected, number, boolean, text):
    X = X.astype({"flag": boolean, "site": text}).assign(x=converted(X["x"], number))
    for found, wanted in zip(results(X, converted(RAIN, number), X[:5]), expected, strict=True):
        pd.testing.assert_frame_equal(found, wanted, atol=1e-6)


def test_short_floats_equal_the_decimals_that_they_were_typed_as(X):
    X = X.assign(x=X["x"] / 20)
    model = CormackJollySeber(Param("~ I(x > 0.1)", fixed={"x == 6.35": 0.7}))
    assert model.fit(X.astype({"x": "float32"})).loglik_ == model.fit(X).loglik_


def test_short_floats_can_be_groups(X):
    model = CormackJollySeber("~ factor(x)").fit(X.astype({"x": "float16"}))
    assert model.estimates_["phi"]["x"].tolist() == [2, 50, 100, 127]


def test_unused_and_reordered_levels_change_only_the_reference(X):
    model = CormackJollySeber("~ C(site)", "~ C(ifelse(flag, site, 'a'))")
    expected = model.fit(X).loglik_, len(model.coef_)
    model.fit(X.astype({"site": pd.CategoricalDtype(["c", "unused", "b", "a"])}))
    assert (model.loglik_, len(model.coef_)) == pytest.approx(expected)
    assert list(model.coef_["phi"].index) == ["Intercept", "C(site)[T.b]", "C(site)[T.a]"]


def test_the_columns_of_a_run_may_differ_in_dtype(X):
    X = X.assign(fat1=X["x"], fat2=X["x"] // 2, fat3=X["x"] * 2)
    mixed = X.astype({"fat1": "int8", "fat2": "Float32"}).assign(fat3=X["fat3"].map(Decimal))
    model = CormackJollySeber("~ I(fat^2)")
    assert model.fit(mixed).loglik_ == model.fit(X).loglik_


def table_with(X, spellings):
    first, last = spellings[0], spellings[-1]
    average = f"({' + '.join(spellings)}) / {len(spellings)}"
    formula = f"~ {first} + I(np.log({average}) - max(log({last})))"
    phi = Param(formula, fixed={" & ".join(f"{name} < 5" for name in spellings): 0.7})
    return CormackJollySeber(phi).fit(X).estimates_["phi"].to_numpy()


@pytest.fixture(scope="module")
def named_x(X):
    return table_with(X, ["x"])


@pytest.mark.parametrize(
    ("name", "spellings"),
    [
        ("body mass (g)", ["`body mass (g)`"]),
        ("it's a^b | c", ["`it's a^b | c`"]),
        *[(name, [name, f"`{name}`"]) for name in ("body.mass", "वज़न", "2nd", "x.1", "t°C")],
        *[(name, [name]) for name in ("class", "lambda", "in", "log", "C", "np", "max", "_v0")],
        ("\N{MICRO SIGN}g", ["\N{MICRO SIGN}g", "\N{GREEK SMALL LETTER MU}g"]),
        (unicodedata.normalize("NFD", "größe"), ["größe"]),
    ],
)
def test_names_change_nothing(X, named_x, name, spellings):
    renamed = X.rename(columns={"x": name})
    np.testing.assert_array_equal(table_with(renamed, [*spellings, f'Q("{name}")']), named_x)
    random = CormackJollySeber(f"~ (1 + {spellings[0]} | time) + (1 | {spellings[-1]})")
    assert name in random.design_table(renamed, "phi")


@pytest.mark.parametrize("dtype", ["datetime64[s]", "timestamp[s][pyarrow]", object])
def test_dates_must_be_made_numbers_or_labels(X, dtype):
    date = pd.Timestamp("2019-12-31") + pd.to_timedelta(X["x"], "D")
    X = X.assign(date=date.astype(dtype), wait=date - date.min())
    for formula in ("~ date", "~ wait", "~ scale(date)", "~ I(date - date.min())"):
        with pytest.raises(ValueError, match=r"\.dt\.dayofyear"):
            CormackJollySeber(formula).fit(X)
    linear = CormackJollySeber("~ x").fit(X)
    for formula in ("~ I(date.dt.dayofyear)", "~ I((date - date.min()).dt.days)"):
        model = CormackJollySeber(formula).fit(X)
        assert model.predict_parameter("phi", {"date": [pd.Timestamp("2020-01-09")]})[
            "estimate"
        ].item() == pytest.approx(linear.predict_parameter("phi", {"x": [9]})["estimate"].item())
    assert CormackJollySeber("~ C(date)").fit(X).n_params_ == 5
