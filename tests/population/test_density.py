"""Density dependence: N_total in a formula is the model's own hidden number."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats
from scipy.special import expit

from ecocapture import Gompertz, IntegratedPopulation, Normal, Param
from ecocapture import model_selection as ms
from tests.population.geese import Geese, as_marked

QUIET = {"random_state": 0, "progress": False}


def nene(**settings):
    usual = {"phi": "~ stage + N_total", "f": "~ N_total", "count_error": "binomial"}
    return IntegratedPopulation("nene", **usual | settings)


@pytest.fixture(scope="module")
def tables():
    tables = Geese(marked_share=0.5).study(np.random.default_rng(0), n_years=10)[0]
    return tables | {"X": as_marked(tables["X"])}


@pytest.fixture(scope="module")
def fitted(tables):
    return nene().fit(**tables)


def test_yearly_rates_follow_the_fitted_totals(fitted):
    coef, totals = fitted.coef_, fitted.estimates_["N_total"]["estimate"].to_numpy()
    assert fitted.n_params_ == 7
    f = fitted.estimates_["f"]
    expected = np.exp(coef["f"] @ [np.ones(10), totals])[: len(f)]
    np.testing.assert_allclose(f["estimate"], expected, rtol=1e-3)
    young = fitted.estimates_["phi"].query("stage == 1")["estimate"]
    expected = expit(coef["phi", "Intercept"] + coef["phi", "N_total"] * totals[:-1])
    np.testing.assert_allclose(young, expected, rtol=1e-3)
    stated = fitted.predict_parameter("f", {"N_total": [totals[0], 500]})
    np.testing.assert_allclose(stated["estimate"], np.exp(coef["f"] @ [[1, 1], [totals[0], 500]]))
    by_year = fitted.predict_parameter("f", {"time": [1]})
    assert by_year["se"].item() == pytest.approx(f["se"].iloc[0])
    assert by_year["se"].item() != pytest.approx(stated["se"].iloc[0], rel=1e-3)


def test_units_and_spelling_change_nothing(tables, fitted):
    other = nene(phi="~ I((N_total - 150) / 50) + stage", f="~ scale(N_total)").fit(**tables)
    assert other.loglik_ == pytest.approx(fitted.loglik_, abs=1e-5)
    for name in ("phi", "f", "N"):
        pd.testing.assert_frame_equal(other.estimates_[name], fitted.estimates_[name], rtol=1e-3)


def summed_by_hand(counts, first, intercept, slope, curve, most=90):
    """The forward algorithm, with survival 0.6 and young whose rate depends on the total."""
    n = np.arange(most)
    rate = np.exp(intercept + slope * curve(np.maximum(n, 0.5)))
    survivors, young = (
        stats.binom.pmf(n, n[:, None], 0.6),
        stats.poisson.pmf(n, (n * rate * 0.6)[:, None]),
    )
    step = np.array([np.convolve(a, b)[:most] for a, b in zip(survivors, young, strict=True)])
    chances = stats.poisson.pmf(n, first) * stats.poisson.pmf(counts[0], n)
    for count in counts[1:]:
        chances = chances @ step * stats.poisson.pmf(count, n)
    return np.log(chances.sum())


@pytest.mark.parametrize(
    ("term", "curve"),
    [
        ("I(N_total / 30)", lambda n: n / 30),
        pytest.param("log(N_total / 30)", lambda n: np.log(n / 30), marks=pytest.mark.slow),
        pytest.param("I((N_total / 30)**2)", lambda n: (n / 30) ** 2, marks=pytest.mark.slow),
    ],
)
def test_the_exact_process_against_a_sum_over_whole_totals(term, curve):
    counts = [10, 17, 21, 33, 29, 41, 30, 36, 44, 33]
    model = IntegratedPopulation(phi=0.6, f=f"~ {term}", count_error="poisson", process="exact")
    model.fit(counts={"time": range(1, 11), "count": counts})
    best = optimize.minimize(
        lambda x: -summed_by_hand(counts, np.exp(x[2]), *x[:2], curve), [0, -0.3, 2.3]
    )
    assert model.loglik_ == pytest.approx(-best.fun, abs=0.1)
    assert (np.abs(model.coef_ - best.x) < 0.06 * model.coef_table_["se"]).all()
    np.testing.assert_allclose(model.coef_table_["se"], np.sqrt(np.diag(best.hess_inv)), rtol=0.06)


@pytest.mark.slow
@pytest.mark.parametrize("error", ["binomial", "normal", "poisson"])
def test_a_slope_of_zero_is_the_model_without_it(tables, error):
    """So AIC can compare the two, although one is filtered and the other integrated by Laplace."""
    held = Param("~ N_total", prior={"N_total": Normal(0, 1e-5)})
    ours, plain = (nene(phi="~ stage", f=f, count_error=error).fit(**tables) for f in (held, "~ 1"))
    print(ours.loglik_ - plain.loglik_)
    assert ours.loglik_ == pytest.approx(plain.loglik_, abs=0.1)
    for name in ("phi", "N_total"):
        a, b = ours.estimates_[name], plain.estimates_[name]
        assert (np.abs(a["estimate"] - b["estimate"]) < 0.2 * b["se"]).all()
        np.testing.assert_allclose(a["se"], b["se"], rtol=0.1)


def test_simulated_populations_feel_their_own_density(fitted):
    """The growth of each simulated year is that of the matrix at that year's own total."""
    rng, coef = np.random.default_rng(0), fitted.coef_
    totals = np.array([fitted.simulate(random_state=rng)["counts"]["N"] for _ in range(40)])
    now, growth = totals[:, 3:-1].ravel(), (totals[:, 4:] / totals[:, 3:-1]).ravel()
    young, adult = (expit(coef["phi"] @ [now**0, stage * now**0, now]) for stage in (0, 1))
    births = np.exp(coef["f"] @ [now**0, now]) * np.sqrt(adult)
    expected = adult / 2 + np.sqrt(adult**2 / 4 + young * births)
    line = stats.linregress(expected, growth)
    assert line.slope == pytest.approx(1, abs=3 * line.stderr)
    assert line.stderr < 0.15


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"f": "~ I(N_total > 150)"}, r'"I\(N_total > 150\)", which cannot follow'),
        ({"f": "~ sqrt(N_total)"}, "cannot follow the hidden total"),
        ({"f": "~ N_total:log(N_total)"}, "cannot follow the hidden total"),
        ({"f": "~ (0 + N_total | time)"}, "only be among the fixed terms"),
        ({"f": Param(fixed={"N_total > 100": 0.3})}, "only be among the fixed terms"),
        ({"phi": Gompertz("N_total")}, "only be among the fixed terms"),
    ],
)
def test_what_cannot_follow_a_hidden_total_is_refused(tables, settings, message):
    model = nene(**settings)
    with pytest.raises(ValueError, match=message):
        model._assemble(tables).likelihood(model).bind(learn=True)


def test_the_total_needs_the_fitted_counts(tables, fitted):
    with pytest.raises(ValueError, match="cannot use N_total without counts"):
        nene().fit(tables["X"])
    assert np.isfinite(fitted.score(**tables))
    with pytest.raises(ValueError, match="cannot score other counts"):
        fitted.score(**tables | {"counts": tables["counts"].assign(count=100)})


def test_a_column_of_that_name_is_an_ordinary_covariate(tables):
    known = tables["counts"]["count"].to_numpy() / 0.6
    ours = nene(phi="~ stage", occasion_data={"N_total": known}).fit(**tables)
    renamed = nene(phi="~ stage", f="~ x", occasion_data={"x": known}).fit(**tables)
    assert ours.loglik_ == renamed.loglik_


@pytest.mark.slow
def test_nuts_agrees(tables, fitted):
    sampled = nene(method="nuts", n_draws=600, n_warmup=300).fit(**tables)
    for a, b in [
        (sampled.coef_table_, fitted.coef_table_),
        (sampled.estimates_["N_total"], fitted.estimates_["N_total"]),
    ]:
        assert (np.abs(a["estimate"] - b["estimate"]) < 0.4 * b["se"]).all()
        np.testing.assert_allclose(a["se"], b["se"], rtol=0.2)


@pytest.mark.slow
def test_the_bootstrap_and_power_draw_with_feedback(tables, fitted):
    table = ms.bootstrap_intervals(fitted, quantity="coef", n_replicates=60, **QUIET)
    np.testing.assert_allclose(table["se"], fitted.coef_table_["se"], rtol=0.35)
    truth = {name: fitted.coef_[name].to_dict() for name in ("phi", "f", "p", "N_initial")}
    slope = ms.Contrast("coef", "parameter == 'f' and term == 'N_total'")
    designs = {name: [table] for name, table in tables.items()}
    (row,) = ms.power_analysis(
        nene(), values=truth, designs=designs, contrast=slope, n_replicates=40, **QUIET
    ).table.itertuples()
    assert row.coverage > 0.8


def test_runs_that_grow_without_limit_are_counted_and_leave_the_median_alone():
    tables = Geese(f_slope=0).study(np.random.default_rng(1), n_years=10)[0]
    model = nene(phi="~ stage").fit(**tables)
    with pytest.warns(UserWarning, match=r"\d+ of 300 runs grow without limit") as caught:
        future = model.forecast(40, n_runs=300, random_state=0)
    totals = future.numbers["no action"].sum(axis=2)
    held = totals[:, -1] == 10**12
    assert 0 < held.sum() <= int(str(caught[-1].message).split()[3]) < 300
    assert (np.diff(totals >= 10**12, axis=1).sum(axis=1) == held).all()
    assert future.table()["median"].iloc[5] == pytest.approx(totals[0, 0], rel=0.5)


def test_a_simulation_that_grows_without_limit_names_the_cause(tables):
    first = {"mean": [50, 150], "variance": [0, 0]}
    model = nene(phi=[0.6, 0.85], p=0.5, f=1e4, initial=first)
    with pytest.raises(ValueError, match="slope on N_total"):
        model.simulate(**tables, random_state=0)
