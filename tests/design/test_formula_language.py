"""The code in formulas and conditions, against values worked out with NumPy and pandas."""

import pickle

import formulaic
import numpy as np
import pandas as pd
import pytest

from ecocapture import Beta, CormackJollySeber, JollySeber, NestSurvival, Param
from ecocapture.design.expressions import Code
from ecocapture.design.formula import Formula

TABLE = pd.DataFrame(
    {
        "x": [1, 2, 3, 5, 8, 13, 4_000_000],
        "z": [0.5, 3.0, 1.5, -2.0, 0.25, 1.5, 4.0],
        "sex": ["F", "M", "F", "a^b", "M", "F", "M"],
    }
)
COUNTS = np.array([3.0, 1, 4, 2, 7, 1, 2])
REPEATED = TABLE.loc[TABLE.index.repeat(COUNTS)]
x, z, female = TABLE["x"].to_numpy(float), TABLE["z"].to_numpy(), (TABLE["sex"] == "F").to_numpy()


def learned(text, counts=COUNTS):
    code = Code(text, list(TABLE))
    code.learn(TABLE, lambda names: (TABLE, counts))
    return pickle.loads(pickle.dumps(code))


def as_numbers(value):
    value = getattr(value, "__wrapped__", value)
    return np.array(np.transpose(list(value.values())) if isinstance(value, dict) else value, float)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("-x^2", -(x**2)),
        ("2*x^2 + 1", 2 * x**2 + 1),
        ("(2*x)^2", 4 * x**2),
        ("x^-1", 1 / x),
        ("x * 2^3^2", x * 512),
        ("x^3", x**3),
        ("x * x * x", x**3),
        ("np.power(x, 3) + x.pow(-1)", x**3 + 1 / x),
        ("poly(x, 3, raw=T)", x[:, None] ** [1, 2, 3]),
        ("sex == 'a^b'", np.arange(7) == 3),
        ("x > 1 & z < 2", (x > 1) & (z < 2)),
        ("x < 2 | z > 2 & sex == 'M'", (x < 2) | ((z > 2) & ~female)),
        ("!x > 2 && z > 1", (x <= 2) & (z > 1)),
        ("~(x > 2) | (z > 3)", (x <= 2) | (z > 3)),
        ("1 < x < 8 and sex not in ['F']", (x > 1) & (x < 8) & ~female),
        ("(x > 1) + (z > 1) - (x > 3)", 1 * (x > 1) + (z > 1) - (x > 3)),
        ("2 * x %% 3", 2 * (x % 3)),
        ("-x %/% 2^2", (-x) // 4),
        ("x %in% 1:3", x <= 3),
        ("!x %in% c(1:2, 8L)", ~np.isin(x, [1, 2, 8])),
        ("z * x %in% (1:3 + 1)", z * np.isin(x, [2, 3, 4])),
        ("sex %in% 'F'", female),
        ("x == '2' | x %in% c('3', '5')", np.isin(x, [2, 3, 5])),
        ("x == [1, 5]", np.isin(x, [1, 5])),
        ("ifelse(sex == 'F', z, -1)", np.where(female, z, -1)),
        ("ifelse(z > 1, TRUE, FALSE) == TRUE", z > 1),
        ("pmin(x, 4, z + 2) + pmax(z, 1)", np.min([x, 4 + 0 * x, z + 2], 0) + np.maximum(z, 1)),
        ("log(x, base=2) + sqrt(x) + exp10(z)", np.log2(x) + x**0.5 + 10**z),
        ("z.apply(lambda v: v^2 - z.max())", z**2 - 4),
        ("sex.map({'F': 1, 'M': 2}).fillna(0)", [1, 2, 1, 0, 2, 1, 2]),
        ("np.ones(len(z)) * z", z),
        ("sex.str[:1] == 'F'", female),
    ],
)
def test_operators_and_functions_mean_what_they_do_in_r(text, expected):
    np.testing.assert_allclose(as_numbers(learned(text).evaluate(TABLE)), expected, rtol=1e-14)


@pytest.mark.parametrize(
    ("text", "in_pandas"),
    [
        ("z - mean(z, na.rm=TRUE)", "z - z.mean()"),
        ("z / sd(z) + var(z)", "z / z.std() + z.var()"),
        ("z * median(x) + quantile(z, probs=0.31)", "z * x.median() + z.quantile(0.31)"),
        ("rank(z)", "z.rank()"),
        ("cut(z, 3, labels=FALSE)", "pd.cut(z, 3, labels=False) + 1"),
        ("center(z)", "z - z.mean()"),
        *[
            (text, text)
            for text in [
                "z / np.std(z) + np.var(z, ddof=1) + z.values.std() + z.std(ddof=0)",
                "z / max(z) + min(x) + np.nanmax(z) + z.min()",
                "z * sum(z) / len(z) + z.count() + z.size + z.shape[0]",
                "z * np.percentile(z, 77) + np.quantile(z, 0.2, method='lower')",
                "abs(z - z.median()) / abs(z - z.median()).mean()",
                "z * (x - x.mean()).pow(2).sum()",
                "z - z[sex == 'F'].mean()",
                "z * z.skew() + z.nunique() + z.mode()[0] + np.mean(z.unique())",
                "z.rank(method='min', ascending=False) + z.rank(method='dense', pct=True)",
                "pd.qcut(z, 3, labels=False)",
                "z.clip(upper=z.quantile(0.8))",
            ]
        ],
    ],
)
def test_statistics_are_those_of_the_repeated_rows_in_any_table(text, in_pandas):
    expected = eval(in_pandas, {"np": np, "pd": pd, **REPEATED.reset_index(drop=True)})
    expected = np.asarray(expected, float)[~REPEATED.index.duplicated()]
    code = learned(text)
    np.testing.assert_allclose(as_numbers(code.evaluate(TABLE)), expected, rtol=1e-12)
    np.testing.assert_allclose(as_numbers(code.evaluate(TABLE[2:3])), expected[2:3], rtol=1e-12)


@pytest.mark.parametrize(
    "text",
    [
        "scale(z)",
        "scale(z, center=False)",
        "standardize(z)",
        "poly(z, 3)",
        "scale(poly(z, 2))",
        "center(bs(z, df=4))",
        "bs(z, df=5)",
        "bs(z, df=4, degree=2, lower_bound=0, extrapolation='clip')",
        "cr(z, df=3)",
        "cr(z, df=3, constraints='center')",
        "cc(z, df=3, constraints='center')",
    ],
)
def test_transforms_are_formulaics_on_the_repeated_rows(text):
    expected = formulaic.model_matrix(f"0 + {text}", REPEATED.reset_index(drop=True))
    found = as_numbers(learned(text).evaluate(REPEATED)).reshape(expected.shape)
    np.testing.assert_allclose(found, expected, atol=1e-12)


def test_weights_may_be_huge_or_fractional():
    # Of 7.4 animals, the middle one spans 3.2 to 4.2, and those up to 3.33 have the value 0.25.
    for factor, median in ((1e8, 0.5), (0.37, 0.13 * 0.25 + 0.87 * 0.5)):
        found = learned("z - z.mean() + z.median()", COUNTS * factor).evaluate(TABLE)
        np.testing.assert_allclose(found, z - np.average(z, weights=COUNTS) + median)
        with pytest.raises(ValueError, match="cannot be learned"):
            learned("z * z.skew()", COUNTS * factor)


@pytest.mark.parametrize(
    "text",
    [
        "z.cumsum()",
        "np.cumsum(z) > -100",
        "z.shift(1)",
        "lag(z)",
        "z.diff().fillna(0)",
        "np.sort(z)",
        "z[::-1]",
        "x >= x.iloc[0]",
        "z - z[0]",
        "z.argsort()",
        "z.index",
        "np.arange(len(z))",
        "z * [1, 2, 3, 4, 5, 6, 7]",
        "z.rolling(2, min_periods=1).mean()",
        "z - z.groupby(sex).transform('mean')",
        "z.pipe(lambda s: s - s.mean())",
        "sex.duplicated()",
        "pd.factorize(sex)[0]",
    ],
)
def test_what_depends_on_other_rows_is_refused(text):
    with pytest.raises(ValueError, match="depends on the other rows"):
        learned(text)


@pytest.mark.parametrize(
    ("formula", "names"),
    [
        ("~ I(x**2) + I(x^2) + {x+1}", ["I(x ** 2)", "I(x ^ 2)", "x + 1"]),
        ("~ I((2*x)^2) + I(x %in% 1:3)", ["I((2*x)^2)", "I(x %in% 1:3)"]),
        ('~ scale(`x`) + log(`a b`) + I(sex=="(")', ["scale(x)", "log(`a b`)", "I(sex == '(')"]),
        ("~ (x + z + sex)^2 - x:z", ["x", "z", "sex", "x:sex", "z:sex"]),
    ],
)
def test_terms_keep_their_spelling(formula, names):
    terms = Formula.parse(formula, "phi", [*TABLE, "a b"]).parsed_terms
    assert [":".join(term) for term in terms[1:]] == names


@pytest.fixture(scope="module")
def X():
    rng = np.random.default_rng(0)
    animals = pd.DataFrame(
        {
            "z": rng.geometric(0.3, 400).astype(float),
            "site": rng.choice([10, 20, 30], 400),
            "cohort": rng.choice([1, 2, 3, 4], 400),
        }
    )
    for t in (1, 2, 3):
        animals[f"fat{t}"] = rng.choice([1.0, 2, 7], 400, p=[0.6, 0.3, 0.1])
    return CormackJollySeber(0.7, 0.6).simulate(animals, n_occasions=4, random_state=0)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("~ relevel(factor(site), ref='20')", r"relevel\(\).*contr.treatment"),
        ("~ as.numeric(time)", r"as.numeric\(\).*astype\(float\), or Time"),
        ("~ is.na(z)", "isna"),
        ("~ ns(z, 3)", r"cr\(x"),
        ("~ sign(z)", r"np.sign\(x\)"),
        ("~ scael(z)", 'Did you mean "scale"'),
        ("~ I(c(1, 5, 9)[Time])", "counts positions from 1"),
        ("~ max(z, 2)", "pmax"),
        ("~ z.rank(method='first')", "share a rank"),
        ("~ poly(Time, 3)", "below the number of distinct values, 3"),
        ("~ I((z > 1) ^ (z > 3))", "use !="),
        ("~ I(site == c(10, 20))", "use %in%"),
        ("~ site %in% c(10, 20)", r"inside I\("),
        ("~ cut(z, c(0, 1, 2))", "row .* falls in no level"),
        ("~ factor(site, labels=c('a', 'b'))", "each of its 3 levels"),
        ("~ I(z", "not closed"),
    ],
)
def test_refusals_give_the_cure(X, formula, message):
    with pytest.raises(ValueError, match=message):
        CormackJollySeber(formula).fit(X)


def test_a_statistic_is_of_all_the_animals_and_is_reused(X):
    made = X.assign(centred=X["z"] - X["z"].mean(), big=1.0 * (X["z"] > X["z"].quantile(0.7)))
    expected = CormackJollySeber("~ centred + centred:Time", "~ big").fit(made)
    model = CormackJollySeber("~ center(z) + I(Time * (z - mean(z)))", "~ I(z > z.quantile(0.7))")
    model = pickle.loads(pickle.dumps(model.fit(X)))
    np.testing.assert_allclose(model.coef_, expected.coef_, atol=1e-6)
    np.testing.assert_allclose(model.score_samples(X[:9]), expected.score_samples(made[:9]), 1e-6)
    assert model.predict_parameter("p", made[:1])["estimate"].item() == pytest.approx(
        expected.predict_parameter("p", made[:1])["estimate"].item()
    )
    drawn = [m.simulate(made[:60].drop(columns="ch"), random_state=1) for m in (model, expected)]
    assert drawn[0]["ch"].equals(drawn[1]["ch"])


def test_occasions_with_equal_values_each_count(X):
    rain = np.array([1.0, 1, 7, np.nan])
    data = {"rain": rain, "centred": rain - 3}
    found, expected = (
        CormackJollySeber(phi, occasion_data=data).fit(X).coef_
        for phi in ("~ center(rain)", "~ centred")
    )
    np.testing.assert_allclose(found, expected, atol=1e-6)


def test_freq_equals_repeated_rows(X):
    freq = np.arange(len(X)) % 4
    model = CormackJollySeber("~ I(fat / sd(fat)) + rank(z)", "~ I(Age > mean(Age)) + qcut(z, 2)")
    expected = model.fit(X.loc[X.index.repeat(freq)]).coef_
    halves = pd.concat([X.assign(freq=0.3 * freq), X.assign(freq=0.7 * freq)])
    for weighted in (X.assign(freq=freq), halves):
        pd.testing.assert_series_equal(model.fit(weighted).coef_, expected, atol=1e-6)


def test_conditions_use_the_same_language(X):
    def model(large, late):
        phi = Param("~ time", fixed={large: 0.6}, prior={late: Beta(30, 10)})
        return CormackJollySeber(phi)

    found = model("z^2 > median(z)^2 & time %in% 1:2", "!Time < max(Time)")
    expected = model(f"z > {X['z'].median()} and time in (1, 2)", "Time == 2")
    pd.testing.assert_frame_equal(found.design_table(X, "phi"), expected.design_table(X, "phi"))
    large = X[X["z"] > 4]
    assert found.fit(X).score(large) == pytest.approx(expected.fit(X).score(large))
    plain = CormackJollySeber("~ time").fit(X)
    assert plain.profile_interval("phi", where="time^2 %in% c(4)")["time"].tolist() == [2]


def test_factor_makes_a_group_as_c_does(X):
    expected = JollySeber("~ C(site)").fit(X)
    for name in ("factor", "as.factor"):
        found = JollySeber(f"~ {name}(site)").fit(X)
        assert list(found.coef_["phi"].index)[1:] == [f"{name}(site)[T.{k}]" for k in (20, 30)]
        pd.testing.assert_frame_equal(found.estimates_["N"], expected.estimates_["N"])


def test_labels_from_code(X):
    relabelled = "factor(site, levels=c('30', '10', '20'), labels=c('c', 'a', 'a'))"
    found = CormackJollySeber(f"~ {relabelled}", "~ ifelse(z > 2, 'big', 'small')").fit(X)
    expected = CormackJollySeber("~ C(site < 30)", "~ C(pmax(3 - z, 0) > 0)").fit(X)
    assert [name[name.index("[") :] for _, name in found.coef_.index[1::2]] == [
        "[T.a]",
        "[T.small]",
    ]
    np.testing.assert_allclose(found.coef_, expected.coef_, atol=1e-6)
    named = CormackJollySeber("~ factor(site, labels=c('z', 'y', 'x'))").fit(X)
    assert [name[-5:] for name in named.coef_["phi"].index[1:]] == ["[T.y]", "[T.x]"]
    assert named.score(X[:1]) == pytest.approx(CormackJollySeber("~ C(site)").fit(X).score(X[:1]))
    whole = CormackJollySeber("~ C(pmin(Time^2, 1) + 1)").fit(X)
    assert whole.coef_["phi"].index[1].endswith("[T.2]")


def test_models_of_tables_use_the_same_language():
    rng = np.random.default_rng(0)
    found, failed = rng.integers(1, 9, 60), rng.integers(0, 2, 60)
    nests = pd.DataFrame({"found": found, "last_alive": found + 5, "failed": failed})
    nests = nests.assign(last_checked=found + 5 + failed, freq=1 + found, h=rng.random(60))
    nests["centred"] = nests["h"] - np.average(nests["h"], weights=nests["freq"])
    expected = NestSurvival("~ np.square(Time) + centred").fit(nests)
    model = NestSurvival("~ I(Time^2) + I(h - mean(h))").fit(nests)
    np.testing.assert_allclose(model.coef_, expected.coef_, atol=1e-6)
    assert model.score(nests[:5]) == pytest.approx(expected.score(nests[:5]))
