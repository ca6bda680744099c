"""Formulas against the full model matrix that formulaic builds on one row per animal and time."""

import formulaic
import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

from ecocapture import CormackJollySeber, JollySeber, Param
from ecocapture.design.links import LINKS
from tests.by_hand import cjs_logliks, seen_matrix

TIMES = np.array([1981, 1982, 1984, 1985, 1986])
OCCASIONS = pd.DataFrame({"rain": [310.0, 520, 180, 440, 390], "crew": list("abbab")})


@pytest.fixture(scope="module")
def X():
    rng, n = np.random.default_rng(0), 2400
    animals = pd.DataFrame(
        {
            "sex": rng.choice(["F", "M"], n),
            "site": rng.choice([10, 20, 30], n),
            "mass": rng.normal(5000, 400, n).round(),
            "age": rng.choice([0, 1], n),
        }
    )
    for t in range(1, 6):
        animals[f"fat{t}"] = rng.normal(size=n)
        animals[f"observer_{t}"] = rng.choice(["ann", "bo", "cy"], n)
    return CormackJollySeber(0.7, 0.6, times=TIMES).simulate(animals, random_state=0)


def long_table(X, name):
    """What a formula sees, written out in full, and where it applies."""
    seen = seen_matrix(X)
    row, t = np.nonzero(np.arange(5) >= seen.argmax(axis=1)[:, None] + (name == "p"))
    row, t = (index[t < 4] if name == "phi" else index for index in (row, t))
    table = X.iloc[row].reset_index(drop=True).join(OCCASIONS.iloc[t].reset_index(drop=True))
    cohort = TIMES[seen.argmax(axis=1)[row]]
    age = table["age"] + TIMES[t] - cohort
    return (row, t), table.assign(
        time=pd.Categorical(TIMES[t]),
        Time=TIMES[t] - TIMES[0],
        cohort=pd.Categorical(cohort),
        age=pd.Categorical(age),
        Age=age,
        seen_last=1 * seen[row, t - (name == "p")],
        fat=X.filter(like="fat").to_numpy()[row, t],
        observer=X.filter(like="observer").to_numpy()[row, t],
    )


@pytest.mark.parametrize(
    ("phi", "p"),
    [
        ("~ sex * time", "~ observer + seen_last"),
        ("~ mass + I(mass**2) + fat", "~ crew + rain"),
        ("~ cohort + Time", "~ age"),
        ("~ 0 + C(site):Age + np.log(mass)", "~ sex:time"),
        ("~ time:mass + fat:sex", "~ C(site, contr.sum) + I(Age * fat)"),
        ("~ age:fat + seen_last", "~ 0 + observer:fat + sex"),
    ],
)
def test_fit_is_the_maximum_of_the_written_out_model(X, phi, p):
    model = CormackJollySeber(phi, p, times=TIMES, occasion_data=OCCASIONS).fit(X)
    designs = {}
    for name, formula in {"phi": phi, "p": p}.items():
        where, table = long_table(X, name)
        matrix = formulaic.model_matrix(formula, table)
        assert set(model.coef_[name].index) == set(matrix.columns)
        designs[name] = where, matrix[model.coef_[name].index].to_numpy()

    def loglik(coef):
        real = {name: np.full((len(X), 5), 0.5) for name in designs}
        for name, (where, matrix) in designs.items():
            real[name][where] = special.expit(matrix @ coef[name])
        return cjs_logliks(seen_matrix(X), real["phi"][:, :4] ** np.diff(TIMES), real["p"]).sum()

    assert model.converged_
    assert loglik(model.coef_) == pytest.approx(model.loglik_, abs=1e-6)
    # A small step along any axis of the covariance costs the same on both sides.
    for step in 0.02 * np.linalg.cholesky(model.cov_).T:
        costs = [model.loglik_ - loglik(model.coef_ + side * step) for side in (1, -1)]
        np.testing.assert_allclose(costs, 0.02**2 / 2, rtol=0.05)


def test_units_and_offsets_of_covariates_change_nothing(X):
    year = {"year": TIMES}
    tame = CormackJollySeber("~ scale(mass) + poly(Time, 2)", times=TIMES).fit(X)
    for wild in (X, X.assign(mass=X["mass"] * 1e-9), X.assign(mass=X["mass"] / 400 + 1e6)):
        model = CormackJollySeber("~ mass + year + I(year**2)", times=TIMES, occasion_data=year)
        model.fit(wild)
        assert (model.converged_, model.n_params_) == (True, 5)
        assert set(model.coef_table_["status"]) == {"estimated"}
        assert model.loglik_ == pytest.approx(tame.loglik_, abs=1e-5)
        columns = ["estimate", "se"]
        np.testing.assert_allclose(
            model.estimates_["phi"][columns], tame.estimates_["phi"][columns], rtol=1e-4
        )


def test_tables_have_one_sorted_row_per_combination(X):
    model = CormackJollySeber("~ crew + sex + mass", "~ cohort + time", occasion_data=OCCASIONS)
    phi, p = model.fit(X).estimates_.values()
    assert list(phi) == ["sex", "mass", "crew", "estimate", "se", "lower", "upper", "status"]
    assert (phi["sex"] + phi["crew"]).tolist() == ["Fa", "Fb", "Ma", "Mb"]
    assert phi["mass"].to_numpy() == pytest.approx(X["mass"].mean())
    assert p[["cohort", "time"]].to_numpy().tolist() == [
        [c, t] for c in range(1, 5) for t in range(c + 1, 6)
    ]


def test_predictions_use_the_transforms_learned_in_fit(X):
    new = pd.DataFrame({"mass": [4000, 6100.0], "unused": 1}, index=["light", "heavy"])
    plain, scaled = (
        CormackJollySeber(f"~ {mass} + time").fit(X) for mass in ("mass", "scale(mass)")
    )
    found = scaled.predict_parameter("phi", new)
    assert found.index.tolist() == ["light"] * 4 + ["heavy"] * 4
    pd.testing.assert_frame_equal(found, plain.predict_parameter("phi", new), rtol=1e-5)
    x = np.array([1, 6100, 0, 1, 0])
    eta, se = x @ plain.coef_["phi"], np.sqrt(x @ plain.cov_.loc["phi", "phi"] @ x)
    row = plain.predict_parameter("phi", {"mass": [6100], "time": [3]}, level=0.8).squeeze()
    expected = special.expit(eta + se * stats.norm.ppf([0.5, 0.1, 0.9]))
    np.testing.assert_allclose(row[["estimate", "lower", "upper"]].astype(float), expected)
    assert scaled.score(X[:50]) == pytest.approx(plain.score(X[:50]))


def test_prediction_looks_up_occasion_covariates_by_time(X):
    model = CormackJollySeber("~ rain", times=TIMES, occasion_data=OCCASIONS).fit(X)
    by_time = model.predict_parameter("phi", {"time": [1984]})
    pd.testing.assert_frame_equal(by_time, model.predict_parameter("phi", {"rain": [180.0]}))


@pytest.mark.parametrize(
    ("index", "options", "formula"),
    [
        ([0, 1, 1, 0], {}, "~ crew"),
        ([[0, 1, 2, 3], [4, 5, 6, 7]], {"groups": "sex"}, "~ sex * time"),
        ([[5], [7]], {"groups": "sex"}, "~ sex"),
        ([[1, 2, 2, 2], [1, 2, 2], [1, 2], [1]], {}, "~ I(Age > 0)"),
    ],
)
def test_index_matrices_equal_their_formulas(X, index, options, formula):
    X = X.drop(columns="age")
    found = CormackJollySeber(Param(index=index), **options).fit(X)
    expected = CormackJollySeber(formula, occasion_data=OCCASIONS).fit(X)
    assert found.n_params_ == expected.n_params_
    assert found.loglik_ == pytest.approx(expected.loglik_, abs=1e-7)


@pytest.mark.parametrize("link", ["log", "identity", "sin", "probit", "cloglog", "loglog"])
def test_links_agree_on_a_model_with_free_values(X, link):
    expected = CormackJollySeber("~ time").fit(X)
    found = CormackJollySeber(Param("~ time", link=link), Param(link=link)).fit(X)
    for name in ("phi", "p"):
        tables = (model.estimates_[name][["estimate", "se"]] for model in (found, expected))
        np.testing.assert_allclose(*tables, rtol=1e-4)
    assert found.coef_["p", "Intercept"] == pytest.approx(
        LINKS[link].forward(expected.estimates_["p"]["estimate"][0])
    )


def test_probit_has_full_precision():
    x = np.linspace(-30, 9, 2001)
    np.testing.assert_allclose(LINKS["probit"].to_real(x)[0], special.ndtr(x), rtol=1e-12)


def test_fixed_values_are_used_reported_and_not_counted(X):
    phi = Param("~ time", fixed={"time in (1, 3)": 0.9, "sex == 'F' and time == 2": 0.5})
    model = CormackJollySeber(phi, p=0.6).fit(X)
    table = model.estimates_["phi"]
    assert model.n_params_ == 2
    assert model.coef_.index.tolist() == [("phi", "Intercept"), ("phi", "time[T.4]")]
    assert (table["status"] == "fixed").tolist() == [1, 1, 1, 0, 1, 0, 1, 0]
    assert model.estimates_["p"].iloc[0].tolist() == [0.6, 0, 0.6, 0.6, "fixed"]
    values = table["estimate"].to_numpy().reshape(2, 4)[1 * (X["sex"] == "M")]
    np.testing.assert_allclose(model.score_samples(X), cjs_logliks(seen_matrix(X), values, 0.6))


def test_a_model_with_everything_fixed_fits(X):
    model = CormackJollySeber([0.7, 0.5, 0.7, 0.7], 0.6).fit(X)
    assert (model.n_params_, model.converged_, len(model.coef_)) == (0, True, 0)
    expected = cjs_logliks(seen_matrix(X), np.array([0.7, 0.5, 0.7, 0.7]), 0.6).sum()
    assert model.loglik_ == pytest.approx(expected)
    assert "fixed" in model.summary()
    assert model.to_xarray()["p"] == 0.6


@pytest.mark.parametrize(
    ("pent", "n_free"),
    [
        (Param("~ 1", fixed={"time == 3": 0.25}), 1),
        (Param("~ time", fixed={"time == 1": 0.25}), 3),
        (Param(index=[0, 1, 1, 0]), 2),
        (Param(index=[None, 0, 1, 1, 0]), 2),
        ("~ Time", 2),
        (0.2, 0),
    ],
)
def test_entry_always_sums_to_one(X, pent, n_free):
    model = JollySeber(pent=pent).fit(X)
    table = model.estimates_["pent"]
    assert table["time"].tolist() == [1, 2, 3, 4, 5]
    assert table["estimate"].sum() == pytest.approx(1)
    assert "confounded" not in set(table["status"])
    assert model.n_params_ == 2 + n_free


def test_design_table_needs_no_fit(X):
    p = Param("~ sex", fixed={"time == 1984": 0.5})
    table = CormackJollySeber(p=p, times=TIMES, occasion_data=OCCASIONS).design_table(X, "p")
    expected = long_table(X, "p")[1].astype({"time": int, "cohort": int, "age": int})
    columns = ["sex", "cohort", "time", "Time", "age", "Age", "rain", "crew"]
    assert list(table) == [*columns, "fixed"]
    expected = expected[columns].drop_duplicates().sort_values(columns)
    assert table[columns].to_numpy().tolist() == expected.to_numpy().tolist()
    assert table["fixed"].notna().equals(table["time"] == 1984)


def test_runs_may_be_named_by_time_and_may_lack_unneeded_values(X):
    expected = CormackJollySeber("~ fat", times=TIMES).fit(X)
    unmarked = np.arange(4) < seen_matrix(X).argmax(axis=1)[:, None]
    fat = X.filter(like="fat").iloc[:, :4].mask(unmarked)
    renamed = X[["ch"]].join(fat.set_axis([f"fat.{year}" for year in TIMES[:4]], axis=1))
    assert CormackJollySeber("~ fat", times=TIMES).fit(renamed).loglik_ == pytest.approx(
        expected.loglik_
    )


def test_a_survey_that_lacks_a_covariate_can_count_as_not_made(X):
    lacking = (np.arange(len(X)) % 7 == 0) & (X["ch"].str[:3] != "000") & (X["ch"].str[:3] != "001")
    holed = X.assign(fat3=X["fat3"].mask(lacking))
    dotted = X.assign(ch=X["ch"].mask(lacking, X["ch"].str[:2] + "." + X["ch"].str[3:]))
    model = CormackJollySeber(p="~ fat", on_missing="unsurveyed").fit(holed)
    assert model.loglik_ == pytest.approx(CormackJollySeber(p="~ fat").fit(dotted).loglik_)
    assert f"{lacking.sum()} surveys that lacked a covariate" in model.summary()


def test_fixed_values_are_read_by_their_labels_and_masks():
    X = CormackJollySeber(0.7, 0.5).simulate(n=300, n_occasions=4, random_state=0)
    labelled = CormackJollySeber(pd.Series({3: 0.9, 1: 0.5, 2: 0.7})).fit(X)
    assert labelled.estimates_["phi"]["estimate"].tolist() == [0.5, 0.7, 0.9]
    with pytest.raises(ValueError, match="have a gap"):
        CormackJollySeber(np.ma.masked_equal([0.5, 0.7, 0.9], 0.7)).fit(X)
