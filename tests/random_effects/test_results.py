"""What a fit with random effects reports, predicts and refuses."""

import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import optimize, stats
from scipy.special import expit, logit
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning

import ecocapture as ec
from ecocapture import CormackJollySeber, Occupancy, Param, plotting
from ecocapture import model_selection as ms
from tests.catalogue import CASES, EVERY_CASE, fitted, slow_unless, tables_of
from tests.random_effects import studies

YEARS = "~ (1 | time)"


@pytest.fixture(scope="module")
def X():
    return studies.varying_years(8, np.random.default_rng(0), released=200)[0]


@pytest.fixture(scope="module")
def years(X):
    return CormackJollySeber(YEARS).fit(X)


@pytest.fixture(scope="module")
def steady():
    return studies.varying_years(8, np.random.default_rng(1), sd=0)[0]


def at_sd(X, sd):
    """Return the best log-likelihood with the SD held, by the fit's own prior on it."""
    held = Param(YEARS, prior={"sd": ec.Normal(sd, 1e-3)})
    return CormackJollySeber(held).fit(X).loglik_


def test_yearly_values_are_shrunk(X, years):
    fixed = CormackJollySeber("~ time").fit(X).estimates_["phi"]
    shrunk, effects = years.estimates_["phi"], years.estimates_["phi_random_effects"]
    assert shrunk["estimate"].std() < fixed["estimate"].std()
    assert (shrunk["se"] < fixed["se"]).mean() > 0.7
    assert effects["level"].tolist() == list("12345678")
    np.testing.assert_allclose(logit(shrunk["estimate"]), years.coef_.iloc[0] + effects["estimate"])
    assert years.coef_.index.tolist() == [("phi", "Intercept"), ("p", "Intercept")]


def test_the_profile_interval_of_an_sd(X, years):
    (row,) = years.profile_interval("phi_random_sd").itertuples()
    for limit in (row.lower, row.upper):
        assert 2 * (years.loglik_ - at_sd(X, limit)) == pytest.approx(3.841, abs=0.02)


def test_an_sd_of_zero_is_a_boundary(steady):
    model, plain = (CormackJollySeber(phi).fit(steady) for phi in (YEARS, "~ 1"))
    (row,) = model.estimates_["phi_random_sd"].itertuples()
    assert (row.estimate, row.lower, row.status) == (0, 0, "boundary")
    assert np.isnan(row.se)
    assert 2 * (model.loglik_ - at_sd(steady, row.upper)) == pytest.approx(3.841, abs=0.02)
    assert model.profile_interval("phi_random_sd")["upper"].item() == row.upper
    assert model.with_c_hat(2).estimates_["phi_random_sd"]["upper"].item() > 1.3 * row.upper
    assert model.aic_ == pytest.approx(plain.aic_ + 2, abs=1e-6)
    np.testing.assert_allclose(model.cov_, plain.cov_, rtol=2e-3)
    assert set(model.estimates_["phi"]["status"]) == {"estimated"}


def test_a_prior_keeps_an_sd_from_zero(steady):
    model = CormackJollySeber(Param(YEARS, prior={"sd": ec.Normal(0.3, 0.1)})).fit(steady)
    best = optimize.minimize_scalar(
        lambda sd: ((sd - 0.3) / 0.1) ** 2 / 2 - at_sd(steady, sd),
        bounds=(0.02, 0.4),
        options={"xatol": 1e-3},
    )
    assert model.estimates_["phi_random_sd"]["estimate"].item() == pytest.approx(best.x, abs=2e-3)


def test_the_likelihood_ratio_test_allows_for_the_boundary(X, steady):
    formulas = {"none": "~ 1", "random": YEARS, "both": "~ Time + (1 | time)", "fixed": "~ time"}
    models = ms.ModelSet({name: CormackJollySeber(phi) for name, phi in formulas.items()})
    test = models.fit(X).likelihood_ratio_test
    statistic, df, p_value = test("none", "random")
    assert (df, p_value) == (1, pytest.approx(stats.chi2.sf(statistic, 1) / 2))
    statistic, df, p_value = test("none", "both")
    assert (df, p_value) == (2, pytest.approx(stats.chi2.sf(statistic, [1, 2]).mean()))
    statistic, _, p_value = test("random", "both")
    assert p_value == pytest.approx(stats.chi2.sf(statistic, 1))
    with pytest.raises(ValueError, match="a random effect where the other has fixed ones"):
        test("random", "fixed")
    assert len(models.average("phi", {"time": [1, 2]})) == 2
    assert models.fit(steady).likelihood_ratio_test("none", "random")["p_value"] == 1


def test_a_known_level_a_new_one_and_the_mean(years):
    table = years.predict_parameter("phi", {"time": [2, 99, np.nan]})
    assert table["random"].tolist() == ["known", "new", "mean"]
    known, new, mean = (row for _, row in table.loc[:, "estimate":"upper"].iterrows())
    np.testing.assert_allclose(
        known, years.estimates_["phi"].loc[1, "estimate":"upper"].astype(float)
    )
    intercept, sd = years.coef_table_.iloc[0], years.estimates_["phi_random_sd"]["estimate"].item()
    np.testing.assert_allclose(
        mean[["estimate", "lower"]], expit([intercept["estimate"], intercept["lower"]])
    )
    slope = mean["estimate"] * (1 - mean["estimate"])
    assert new["estimate"] == mean["estimate"]
    assert new["se"] == pytest.approx(slope * np.hypot(intercept["se"], sd))
    for word, row in (("new", new), ("mean", mean)):
        for newdata in (None, {"time": [2]}):
            (found,) = years.predict_parameter("phi", newdata, random=word).itertuples()
            assert (found.random, found.se) == (word, pytest.approx(row["se"]))
    pd.testing.assert_frame_equal(years.predict_parameter("phi"), years.estimates_["phi"])
    with pytest.raises(ValueError, match="random='typical'"):
        years.predict_parameter("phi", random="typical")
    with pytest.raises(ValueError, match='"year", which is not after the bar'):
        years.predict_parameter("phi", random={"year": "new"})


def test_levels_of_several_groupings_and_of_derived_tables():
    X = studies.grids(12, np.random.default_rng(0), each=40)[0]
    model = Occupancy("~ x + (1 | grid)", "~ (1 | survey) + (1 | grid)").fit(X)
    table = model.predict_parameter("p", {"grid": [3, 77]}, random={"survey": "mean"})
    assert table["random"].tolist() == ["survey: mean, grid: known", "survey: mean, grid: new"]
    assert model.predict_parameter("psi", {"x": [0, 1]})["random"].tolist() == ["mean", "mean"]

    X = studies.varying_years(3, np.random.default_rng(0), released=300)[0]
    model = ec.Pradel("~ (1 | site)", f="~ 1").fit(
        X.assign(site=(X["ch"].str.count("1") > 1) + X.index % 4)
    )
    for random in ("known", "new", "mean"):
        phi, growth = (
            model.predict_parameter(n, {"site": [2]}, random=random) for n in ("phi", "growth")
        )
        assert set(growth["random"]) == {random}
        expected = phi["estimate"].item() + model.estimates_["f"]["estimate"].item()
        np.testing.assert_allclose(growth["estimate"], expected)


def test_new_levels_are_scored_over_their_effects():
    X = studies.grids(30, np.random.default_rng(0))[0]
    model = Occupancy("~ x + (1 | grid)").fit(X)
    (intercept, slope, p), (sd,) = model.coef_, model.estimates_["psi_random_sd"]["estimate"]
    psi = stats.norm.expect(lambda z: expit(intercept + 2 * slope + sd * z))
    unseen = pd.DataFrame({"ch": ["0000"], "x": [2.0], "grid": [99]})
    expected = np.log(1 - psi + psi * expit(-p) ** 4)
    assert model.score_samples(unseen).item() == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize(
    ("phi", "message"),
    [
        ("~ (1 | study)", r'only one level of "study" \(A\)'),
        ("~ (1 | gap)", r'row 3 .* has no value \(NaN\) for "gap", which phi needs as the level'),
        ("~ time + (1 | time)", 'fixed terms already give every level of "time"'),
        ("~ plot + (1 | site)", 'fixed terms already give every level of "site"'),
        ("~ plot * w + (0 + w | site)", 'every level of "site" its own "w"'),
        ("~ (1 | site) + (1 + w | plot)", "have the same levels"),
        ("~ (1 | sight)", "Each must be built in, or a column"),
    ],
)
def test_terms_that_cannot_be_estimated(X, phi, message):
    site = np.arange(len(X)) % 4
    X = X.assign(study="A", site=site, plot=site.astype(str), w=np.arange(len(X)) % 3)
    with pytest.raises(ValueError, match=message):
        CormackJollySeber(phi).fit(X.assign(gap=X["site"].mask(X.index == 3)))


@pytest.mark.slow
def test_a_level_for_each_animal_is_warned_of_and_takes_little_memory():
    X = studies.varying_years(5, np.random.default_rng(0), released=1200, sd=0)[0]
    model = CormackJollySeber(p="~ (1 | id)")
    tracemalloc.start()
    with pytest.warns(ConvergenceWarning, match="the Laplace approximation is poor"):
        model.fit(X.assign(id=[f"ring {k}" for k in X.index]))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * len(X) ** 2 / 4
    assert model.converged_
    assert len(model.estimates_["p"]) == len(X)
    assert "Laplace approximation is poor" in " ".join(model.summary().split())
    assert len(model.summary().splitlines()) < 60


def test_a_level_for_each_animal_cannot_give_abundance():
    rng = np.random.default_rng(0)
    seen = rng.random((80, 40)) < expit(rng.normal(0, 0.7, (80, 1)))
    X = pd.DataFrame({"ch": ["".join(row) for row in np.where(seen, "1", "0")], "id": range(80)})
    with pytest.warns(ConvergenceWarning, match="abundance is too low"):
        ec.ClosedPopulation("~ (1 | id)").fit(X)


def test_boundaries_and_ridges_beside_a_random_effect():
    rng = np.random.default_rng(0)
    site = rng.integers(10, size=1500)
    phi, first = (
        expit(rng.normal(0.5, 0.6, 10))[site, None] * np.ones(4),
        rng.integers(4, size=1500),
    )
    X = studies.histories(first, phi, [0, 0.6, 1, 0.5, 0.7], rng).assign(site=site)
    model = CormackJollySeber("~ (1 | site)", "~ time").fit(X)
    assert model.estimates_["p"]["status"].tolist() == [
        "estimated",
        "boundary",
        "estimated",
        "estimated",
    ]
    known = CormackJollySeber("~ (1 | site)", Param("~ time", fixed={"time == 3": 1})).fit(X)
    pd.testing.assert_frame_equal(model.estimates_["phi"], known.estimates_["phi"], rtol=2e-3)

    model = CormackJollySeber("~ time", "~ time + (0 + I(1 * (time < 5)) | site)").fit(X)
    assert model.estimates_["phi"]["status"].tolist() == ["estimated"] * 3 + ["confounded"]
    assert model.n_params_ == 8


def test_a_fit_is_stored_and_exported(years):
    copy = pickle.loads(pickle.dumps(years))
    pd.testing.assert_frame_equal(
        *(m.predict_parameter("phi", random="new") for m in (copy, years))
    )
    assert years.to_xarray()["phi_random_effects"].size == 8


@pytest.mark.parametrize("name", [slow_unless(n in ("closed", "nests"), n) for n in EVERY_CASE])
def test_every_estimator_takes_a_random_effect(name):
    """The data have no such effect, so the fit is as good as the plain one, and hardly better."""
    plain, tables = fitted(name), dict(tables_of(name))
    structure = plain.fit_.structure
    parameter, design = next(
        (parameter, design)
        for parameter, design in structure.designs.items()
        if design.n_coordinates and not design.form.curve
    )
    setting = design.setting if isinstance(design.setting, Param) else Param(design.setting)
    by_year = isinstance(plain, ec.IntegratedPopulation | ec.StateSpaceCounts)
    by_year |= getattr(plain, "likelihood", None) == "full"
    if name == "two_steps":
        parameter, setting = "f", Param("~ 1")
    if not by_year:
        tables["X"] = tables["X"].assign(
            site=np.random.default_rng(0).integers(6, size=len(tables["X"]))
        )
    formula = f"{setting.formula} + (1 | {'time' if by_year else 'site'})"
    changed = {parameter: clone(setting).set_params(formula=formula)}
    model = (
        structure.model._with_settings(changed)
        if name in CASES
        else clone(plain).set_params(**changed)
    )
    model.fit(**tables)
    assert model.converged_
    assert model.n_params_ == plain.n_params_ + 1
    assert -1e-4 < model.loglik_ - plain.loglik_ < 4
    assert np.isfinite(model.estimates_[f"{parameter}_random_sd"]["upper"]).all()


def test_a_covariate_is_plotted_at_the_mean_effect():
    model = Occupancy("~ x + (1 | grid)").fit(studies.grids(30, np.random.default_rng(0))[0])
    for where, random in ((None, "mean"), ("grid == 3", "known")):
        (line,) = plotting.plot_covariate(
            model, "psi", "x", values=[0, 1], where=where, ax=Figure().subplots()
        ).lines
        expected = model.predict_parameter("psi", {"x": [0, 1], "grid": 3}, random=random)
        np.testing.assert_allclose(line.get_ydata(), expected["estimate"])


@pytest.mark.parametrize("degree", [0, 1, 2])
def test_a_trend_in_well_known_years_has_the_t_intervals_of_a_regression(degree):
    years = np.arange(9)
    log_young = 1 + np.random.default_rng(0).normal(0, 0.3, 9)
    broods = {"time": years, "broods": 10**4, "young": np.round(1e4 * np.exp(log_young))}
    trend = ["1", "Time", "I(Time**2)"][: degree + 1]
    model = ec.IntegratedPopulation(
        phi=[0.3, 0.5], f=f"~ {' + '.join(trend)} + (1 | time)", female_share=0.5, times=list(years)
    ).fit(productivity=pd.DataFrame(broods).assign(stage=2))
    design, df = np.vander(years, degree + 1, increasing=True), 8 - degree
    squares = np.linalg.lstsq(design, log_young)[1].item()
    se = np.sqrt(squares / df * np.diag(np.linalg.inv(design.T @ design)))
    table = model.coef_table_.loc["f"]
    half_width = (table["upper"] - table["lower"]) / 2
    np.testing.assert_allclose(half_width, stats.t.ppf(0.975, df) * se, rtol=0.01)
