"""The marginal likelihood against published values, other programs and plain calculation."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats
from scipy.special import expit

import ecocapture as ec
from ecocapture import CormackJollySeber, Occupancy
from ecocapture.fitting import shrunk
from ecocapture.likelihood import effect_layout
from tests import by_hand
from tests.random_effects import studies
from tests.shared import load, reference_cases

REFERENCES = {
    "re_dipper_years": lambda: CormackJollySeber("~ (1 | time)").fit(load("dipper.csv")),
    "re_hoopoe_years": lambda: CormackJollySeber("~ (1 | time)").fit(
        load("hoopoe_capture_histories.csv").query("age == 2")
    ),
    "re_sim_years": lambda: CormackJollySeber("~ w + (1 | time)").fit(load("sim_year_effects.csv")),
    "re_sim_grid": lambda: Occupancy("~ x + (1 | grid)").fit(load("sim_grid_effects.csv")),
}


@pytest.mark.parametrize("case", reference_cases("random_effects.json", "re_"))
def test_marked_and_unmarked(case):
    model = REFERENCES[case["id"]]()
    assert -2 * model.loglik_ == pytest.approx(case["neg2loglik"], abs=0.002)
    assert model.n_params_ == case["n_params"]
    theirs, ours = pd.DataFrame(case["coefficients"]), model.coef_table_
    np.testing.assert_allclose(ours["estimate"], theirs["estimate"][: len(ours)], atol=1e-4)
    np.testing.assert_allclose(ours["se"], theirs["se"][: len(ours)], rtol=0.002)
    (sd,) = (table.iloc[0] for name, table in model.estimates_.items() if name.endswith("_sd"))
    if "sd" in case:
        assert sd["estimate"] == pytest.approx(case["sd"], rel=1e-4)
    else:
        assert np.log(sd["estimate"]) == pytest.approx(theirs["estimate"].iloc[-1], abs=1e-3)
        assert sd["se"] / sd["estimate"] == pytest.approx(theirs["se"].iloc[-1], rel=0.005)


@pytest.fixture(scope="module")
def X():
    """Five sites in six years. Survival varies by year and its slope by year too; p by site."""
    rng, n = np.random.default_rng(3), 900
    w, site = rng.choice([-1.0, 0.0, 2.0], n), rng.integers(5, size=n)
    years = rng.multivariate_normal([0.6, 0.2], [[0.5, 0.15], [0.15, 0.3]], 5)
    phi, p = expit(years[:, 0] + w[:, None] * years[:, 1]), expit(rng.normal(0.5, 0.8, 5))[site]
    return studies.histories(rng.integers(5, size=n), phi, p[:, None], rng).assign(w=w, site=site)


CROSSED = {"phi": "~ w + (1 + w | time)", "p": "~ (1 | site)"}


@pytest.fixture(scope="module")
def crossed(X):
    return CormackJollySeber(**CROSSED).fit(X)


def hessian(function, x, step=1e-3):
    axes = step * np.eye(len(x))
    corners = [(1, 1, 1), (1, -1, -1), (-1, 1, -1), (-1, -1, 1)]
    cells = [
        [sum(s * function(x + i * a + j * b) for i, j, s in corners) for a in axes] for b in axes
    ]
    return np.array(cells) / (4 * step**2)


def laplace_by_hand(X, fixed, sds, correlation):
    """Return the log-likelihood of CROSSED, the modes of its effects, and their covariance."""
    X = X.value_counts().reset_index()
    seen, w = by_hand.seen_matrix(X), X[["w"]].to_numpy()
    years = np.outer(sds[:2], sds[:2]) * [[1, correlation], [correlation, 1]]
    covariance = np.diag(np.repeat(sds[2] ** 2, 15))
    covariance[:10, :10] = np.kron(years, np.eye(5))
    prior, site, count = (
        stats.multivariate_normal(cov=covariance),
        *X[["site", "count"]].to_numpy().T,
    )

    def joint(u):
        phi, p = expit(fixed[0] + u[:5] + w * (fixed[1] + u[5:10])), expit(fixed[2] + u[10:][site])
        return -by_hand.cjs_logliks(seen, phi, p[:, None]) @ count - prior.logpdf(u)

    mode = optimize.minimize(joint, np.zeros(15), jac="3-point")
    curvature = hessian(joint, mode.x)
    loglik = -mode.fun - np.linalg.slogdet(curvature / (2 * np.pi))[1] / 2
    return loglik, mode.x, np.linalg.inv(curvature)


def stacked(model, suffix, column="estimate"):
    return np.concatenate(
        [t[column] for name, t in model.estimates_.items() if name.endswith(suffix)]
    )


def test_correlated_and_crossed_effects_by_hand(X, crossed):
    sds, (correlation,) = stacked(crossed, "_sd"), stacked(crossed, "_corr")
    loglik, modes, covariance = laplace_by_hand(X, crossed.coef_.to_numpy(), sds, correlation)
    assert crossed.n_params_ == 7
    assert crossed.loglik_ == pytest.approx(loglik, abs=1e-4)
    np.testing.assert_allclose(stacked(crossed, "_effects"), modes, atol=1e-4)
    assert (stacked(crossed, "_effects", "se") > np.sqrt(np.diag(covariance))).all()


@pytest.mark.slow
def test_all_standard_errors_by_hand(X, crossed):
    def by_hand_at(x):
        return laplace_by_hand(X, x[:3], x[3:6], x[6])

    best = np.concatenate([crossed.coef_, stacked(crossed, "_sd"), stacked(crossed, "_corr")])
    covariance = np.linalg.inv(hessian(lambda x: -by_hand_at(x)[0], best, 0.01))
    ours = [
        crossed.coef_table_["se"],
        stacked(crossed, "_sd", "se"),
        stacked(crossed, "_corr", "se"),
    ]
    np.testing.assert_allclose(np.concatenate(ours), np.sqrt(np.diag(covariance)), rtol=0.02)
    steps = 0.01 * np.eye(7)
    slopes = np.array([by_hand_at(best + s)[1] - by_hand_at(best - s)[1] for s in steps]) / 0.02
    variances = np.diag(by_hand_at(best)[2] + slopes.T @ covariance @ slopes)
    np.testing.assert_allclose(stacked(crossed, "_effects", "se"), np.sqrt(variances), rtol=0.02)


def assert_same_fit(ours, theirs, tables=("phi_random_corr", "p_random_sd"), rtol=2e-3):
    assert ours.loglik_ == pytest.approx(theirs.loglik_, abs=1e-5)
    assert ours.n_params_ == theirs.n_params_
    for name in tables:
        a, b = (model.estimates_[name].loc[:, "estimate":] for model in (ours, theirs))
        pd.testing.assert_frame_equal(a, b, rtol=rtol, atol=1e-5)


def test_units_spelling_and_order_change_nothing(X, crossed):
    other = X.assign(w=1000 * X["w"], site=X["site"].map(dict(enumerate("zyxwv"))))
    model = CormackJollySeber("~ (1+w|time) + w", "~ 1 + (1 | factor(site))").fit(other[::-1])
    assert_same_fit(model, crossed)
    for column in ("estimate", "se", "upper"):
        ours, theirs = (m.estimates_["phi_random_sd"][column] for m in (model, crossed))
        np.testing.assert_allclose(ours * [1, 1000], theirs, rtol=2e-3)


def test_the_origin_of_a_correlated_slope_changes_nothing(X, crossed):
    assert_same_fit(CormackJollySeber(**CROSSED).fit(X.assign(w=X["w"] + 40)), crossed, ["phi"])
    far = X.assign(w=X["w"] + 2000)
    with pytest.raises(ValueError, match=r"centre it, as in \(1 \+ center"):
        CormackJollySeber(**CROSSED).fit(far)
    centred = CormackJollySeber("~ w + (1 + center(w) | time)", CROSSED["p"]).fit(far)
    assert_same_fit(centred, crossed, ["phi"])


def test_a_correlation_of_zero_is_nested(X, crossed):
    apart = CormackJollySeber("~ w + (1 + w || time)", CROSSED["p"]).fit(X)
    two_terms = CormackJollySeber("~ w + (1 | time) + (0 + w | time)", CROSSED["p"]).fit(X)
    assert_same_fit(apart, two_terms, ["phi", "phi_random_sd"])
    assert "phi_random_corr" not in apart.estimates_
    expected = laplace_by_hand(X, apart.coef_.to_numpy(), stacked(apart, "_sd"), 0)[0]
    assert apart.loglik_ == pytest.approx(expected, abs=1e-4)
    assert apart.loglik_ < crossed.loglik_


@pytest.fixture(scope="module")
def sites():
    rng = np.random.default_rng(1)
    region, plot = np.repeat(np.arange(8), 60), np.tile(np.repeat(np.arange(4), 15), 8)
    psi = expit(0.4 + rng.normal(0, 0.8, 8)[region] + rng.normal(0, 0.8, (8, 4))[region, plot])
    X = studies.detections(psi, expit(rng.normal(0.3, 0.6, 8))[region, None], 4, rng)
    return X.assign(region=region, plot=plot, unique=4 * region + plot)[7:]


def test_nested_terms_and_their_blocks(sites, monkeypatch):
    nested = Occupancy("~ (1 | region/plot)", "~ (1 | region)").fit(sites)
    assert nested.fit_.shrunk.layout.blocks.shape == (8, 6)
    assert nested.estimates_["psi_random_sd"]["group"].tolist() == ["region", "region:plot"]
    monkeypatch.setattr(effect_layout, "_uses", lambda *_: None)
    dense = Occupancy("~ (1 | region) + (1 | unique)", "~ (1 | region)").fit(sites)
    assert not dense.fit_.shrunk.layout.blocks.size
    assert_same_fit(
        nested, dense, ["psi_random_sd", "psi_random_effects", "p", "occupancy_smoothed"]
    )


def by_site(name):
    """Return an estimator with an effect of site, and data in which each site has its own p."""
    rng = np.random.default_rng(0)
    model, values, n_occasions = {
        "occupancy": (Occupancy(), {"psi": 0.6}, 4),
        "jolly_seber": (ec.JollySeber(pent="~ 1"), {"phi": 0.7, "pent": 0.2}, 4),
        "stages": (ec.MultistateJS(n_stages=2, pent="~ 1"), {"phi": [0.6, 0.8], "pent": 0.1}, 4),
        "robust": (ec.RobustDesign(surveys=[3, 3, 3], gamma_leave=0), {"phi": 0.7}, 9),
    }[name]
    parts = [
        model.simulate(n=60, n_occasions=n_occasions, values=values | {"p": p}, random_state=rng)
        for p in expit(rng.normal(0.3, 0.7, 12))
    ]
    X = pd.concat(parts, keys=range(12), names=["site"]).reset_index("site").reset_index(drop=True)
    return model.set_params(p="~ (1 | site)", groups="sex"), X.assign(sex=np.arange(len(X)) % 2)


@pytest.mark.parametrize("name", ["occupancy", "jolly_seber", "stages", "robust"])
def test_many_levels_share_columns_without_changing_any_error(name, monkeypatch):
    model, X = by_site(name)
    exact = model.fit(X).estimates_
    assert model.fit_.shrunk.levels is None
    monkeypatch.setattr(shrunk, "_MOST_COLUMNS", 0)
    assert model.fit(X).fit_.shrunk.levels is not None
    for key, table in model.estimates_.items():
        columns = ["estimate", "se", "status"]
        pd.testing.assert_frame_equal(
            table[columns], exact[key][columns], rtol=1e-4, atol=1e-7, obj=key
        )


def test_a_poisson_mixed_model_of_statsmodels():
    """Its joint density and exact Hessian give the Laplace approximation at any coefficients."""
    from statsmodels.genmod.bayes_mixed_glm import PoissonBayesMixedGLM

    rng = np.random.default_rng(0)
    site, year, x = rng.integers(20, size=500), rng.integers(8, size=500), rng.normal(size=500)
    mean = np.exp(1 + 0.2 * x + rng.normal(0, 0.3, 20)[site] + rng.normal(0, 0.3, 8)[year])
    broods = pd.DataFrame({"young": rng.poisson(mean), "x": x, "site": site, "time": year})
    ours = ec.BroodSize("~ x + (1 | site) + (1 | time)").fit(broods)
    terms = {"site": "0 + C(site)", "year": "0 + C(time)"}
    theirs = PoissonBayesMixedGLM.from_formula("young ~ x", terms, broods, vcp_p=1e6, fe_p=1e6)

    def laplace(outer):
        def slopes(effects):
            return -theirs.logposterior_grad(np.append(outer, effects))[4:]

        modes = optimize.root(slopes, np.zeros(28), tol=1e-12).x
        curvature = np.array([slopes(modes + h) - slopes(modes - h) for h in 1e-4 * np.eye(28)])
        return theirs.logposterior(np.append(outer, modes)) - np.linalg.slogdet(curvature)[1] / 2

    best = np.append(ours.coef_, np.log(stacked(ours, "_sd")))
    gradient = [(laplace(best + h) - laplace(best - h)) / 2e-3 for h in 1e-3 * np.eye(4)]
    np.testing.assert_allclose(gradient, 0, atol=2e-3)
    errors = np.sqrt(np.diag(np.linalg.inv(-hessian(laplace, best, 0.005))))
    relative = stacked(ours, "_sd", "se") / stacked(ours, "_sd")
    np.testing.assert_allclose(np.append(ours.coef_table_["se"], relative), errors, rtol=2e-3)


def test_a_logistic_mixed_model_of_statsmodels_and_by_quadrature():
    from statsmodels.genmod.bayes_mixed_glm import BinomialBayesMixedGLM

    rng = np.random.default_rng(0)
    site, x = np.repeat(np.arange(40), 40), rng.normal(size=1600)
    lived = rng.random(1600) < expit(0.5 + 0.7 * x + rng.normal(0, 0.8, 40)[site])
    X = pd.DataFrame({"ch": np.where(lived, "10", "11"), "x": x, "site": site, "y": 1.0 * lived})
    ours = ec.KnownFate("~ x + (1 | site)").fit(X)
    (sd,) = stacked(ours, "_sd")
    # Their variational fit has weak priors, so it agrees only to a share of a standard error.
    theirs = BinomialBayesMixedGLM.from_formula("y ~ x", {"site": "0 + C(site)"}, X, 3, 10).fit_vb(
        rng=0
    )
    np.testing.assert_allclose(ours.coef_, theirs.fe_mean, atol=0.015)
    assert sd == pytest.approx(np.exp(theirs.vcp_mean[0]), rel=0.04)
    np.testing.assert_allclose(stacked(ours, "_effects"), theirs.vc_mean, atol=0.06)

    nodes, weights = special.roots_hermitenorm(80)
    eta = ours.coef_.iloc[0] + ours.coef_.iloc[1] * x + sd * nodes[:, None]
    by_site = special.log_expit(np.where(lived, eta, -eta)).reshape(80, 40, 40).sum(axis=2)
    exact = special.logsumexp(by_site, axis=0, b=weights[:, None] / weights.sum()).sum()
    assert ours.loglik_ == pytest.approx(exact, abs=0.2)


def test_the_gradient_is_that_of_the_value(crossed):
    objective, rng = crossed.fit_.objective(), np.random.default_rng(0)
    point = crossed.fit_.optimum.point + rng.normal(0, 0.2, 7)
    steps = 1e-3 * np.eye(7)
    values, gradients = objective.function(
        np.vstack([point, point + steps, point - steps]), np.zeros(15, int)
    )
    np.testing.assert_allclose(
        (values[1:8] - values[8:]) / 2e-3, gradients[0], rtol=1e-4, atol=1e-4
    )


@pytest.mark.parametrize("huge", [1e4, 1e8])
def test_one_huge_covariate_value_hides_no_slope(huge):
    rng = np.random.default_rng(0)
    w, years = rng.normal(size=1000), rng.normal(0.5, 0.5, 6)
    X = studies.histories(rng.integers(6, size=1000), expit(years + 0.5 * w[:, None]), 0.6, rng)
    survivor = X.index == X["ch"].str.fullmatch("0*11").argmax()
    far, near = (
        CormackJollySeber("~ w + (1 | time)").fit(X.assign(w=np.where(survivor, value, w)))
        for value in (huge, 50)
    )
    assert_same_fit(far, near, ["phi_random_sd"])
    pd.testing.assert_frame_equal(far.coef_table_, near.coef_table_, rtol=2e-3)
