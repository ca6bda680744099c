"""Covariates far from zero, or with one huge value, give the results of well-behaved ones."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special

import ecocapture as ec
from ecocapture import CormackJollySeber, Occupancy

RESULTS = ["estimate", "se", "lower", "upper"]
RNG = np.random.default_rng(0)
U = RNG.uniform(-1, 1, 400)
PRESENT = RNG.random(400) < special.expit(1.5 + U - 4 * U**2)
SITES = pd.DataFrame(1 * (PRESENT[:, None] & (RNG.random((400, 4)) < 0.5)))
SITES.columns = ["y1", "y2", "y3", "y4"]


def by_hand(design, at):
    """Occupancy and its standard error at ``at``, from a likelihood written out."""
    k = SITES.sum(axis=1).to_numpy()

    def loss(b):
        psi, p = special.expit(design @ b[:-1]), special.expit(b[-1])
        return -np.log(psi * p**k * (1 - p) ** (4 - k) + (1 - psi) * (k == 0)).sum()

    b = optimize.minimize(loss, np.zeros(design.shape[1] + 1)).x
    hessian = optimize.approx_fprime(b, lambda c: optimize.approx_fprime(c, loss, 1e-4), 1e-4)
    psi, covariance = special.expit(at @ b[:-1]), np.linalg.inv(hessian)[:-1, :-1]
    return psi, psi * (1 - psi) * np.sqrt(np.diag(at @ covariance @ at.T))


@pytest.mark.parametrize(
    ("centre", "half", "degree"),
    [(46.5, 1, 2), (5.2e6, 5e4, 2), (5.2e6, 5e4, 3), (2459000, 60, 2), (2010, 10, 3)],
)
@pytest.mark.parametrize("made_by", ["formula", "user"])
def test_uncentred_polynomials(centre, half, degree, made_by):
    at, powers = np.array([-0.9, 0, 0.9]), range(1, degree + 1)
    columns = [{f"x{k}_": (centre + half * u) ** k for k in powers} for u in (U, at)]
    terms = [f"x{k}_" if made_by == "user" else f"I(x1_ ** {k})" for k in powers]
    model = Occupancy("~ " + " + ".join(terms)).fit(SITES.assign(**columns[0]))
    found = model.predict_parameter("psi", columns[1])
    psi, se = by_hand(*(np.vander(u, degree + 1) for u in (U, at)))
    assert (model.n_params_, set(model.coef_table_["status"])) == (degree + 2, {"estimated"})
    np.testing.assert_allclose(found["estimate"], psi, atol=1e-4)
    np.testing.assert_allclose(found["se"], se, rtol=2e-3)


def test_coefficients_are_those_of_the_stated_columns():
    X, truth = SITES.assign(x=U + 40, z=RNG.normal(900, 5, 400)), {"p": 0.5}
    model = Occupancy("~ x * z + I(x ** 2)").fit(X)
    columns = np.array([X["x"] ** 0, X["x"], X["z"], X["x"] ** 2, X["x"] * X["z"]]).T
    psi = model.predict_parameter("psi", X[["x", "z"]])["estimate"]
    np.testing.assert_allclose(special.expit(columns @ model.coef_["psi"]), psi, atol=1e-8)
    given = Occupancy("~ x + z + xx + xz").fit(X.assign(xx=columns[:, 3], xz=columns[:, 4]))
    np.testing.assert_allclose(model.coef_table_[RESULTS], given.coef_table_[RESULTS], rtol=1e-4)
    stated = truth | {"psi": model.coef_["psi"]}
    again, same = (model.simulate(values=v, random_state=0) for v in (truth, stated))
    pd.testing.assert_frame_equal(again, same)


@pytest.mark.parametrize(("first", "degree"), [(2019, 3), (2019, 4), (2459000, 3), (1.7e9, 2)])
def test_a_raw_polynomial_in_time_is_the_orthogonal_one(first, degree):
    X = CormackJollySeber([0.6, 0.45, 0.5, 0.6, 0.7, 0.55], 0.8).simulate(
        pd.DataFrame({"g": ["a", "b"], "freq": 900}), n_occasions=7, random_state=0
    )
    raw = " + ".join(["day", *(f"I(day ** {k})" for k in range(2, degree + 1))])
    dates = {"day": first + np.arange(7)}
    model = CormackJollySeber(f"~ g * ({raw})", occasion_data=dates).fit(X)
    expected = CormackJollySeber(f"~ g * poly(Time, {degree})").fit(X)
    assert (model.loglik_, model.n_params_) == (pytest.approx(expected.loglik_), 2 * degree + 3)
    found, wanted = (m.estimates_["phi"][RESULTS] for m in (model, expected))
    np.testing.assert_allclose(found, wanted, rtol=1e-4)


def test_a_centred_term_beside_a_raw_one():
    X = SITES.assign(x=2459000 + 3 * U, u=U)
    model, expected = (Occupancy(f).fit(X) for f in ("~ center(x) + I(x * x / 7)", "~ poly(u, 2)"))
    assert model.loglik_ == pytest.approx(expected.loglik_, abs=1e-6)


@pytest.mark.parametrize("huge", [999, 1e6, 1e9])
@pytest.mark.parametrize("link", ["logit", "cloglog"])
def test_one_huge_value_that_agrees_with_the_slope_changes_nothing(huge, link):
    """Its site is then occupied for certain, which a fixed value says too."""
    x = np.where(np.arange(400) == SITES.sum(axis=1).argmax(), huge, U)
    X, at = SITES.assign(x=x), {"x": [-0.9, 0, 0.9]}
    model = Occupancy(ec.Param("~ x", link=link)).fit(X)
    expected = Occupancy(ec.Param("~ x", link=link, fixed={"x > 5": 1})).fit(X)
    assert (model.loglik_, model.n_params_) == (pytest.approx(expected.loglik_, abs=1e-6), 3)
    np.testing.assert_allclose(model.coef_table_[RESULTS], expected.coef_table_[RESULTS], rtol=1e-3)
    found, wanted = (m.predict_parameter("psi", at)[RESULTS] for m in (model, expected))
    np.testing.assert_allclose(found, wanted, rtol=1e-3)


def test_one_huge_value_in_moves_and_in_broods():
    truth = {"phi": 0.8, "p": 0.7, "psi": {"Intercept": -1, "x": 1}}
    moves = ec.MultistateCJS("~ 1", "~ 1", "~ x", states="AB")
    X = moves.simulate(pd.DataFrame({"x": U}), n_occasions=4, values=truth, random_state=0)
    broods = pd.DataFrame({"x": U, "young": np.random.default_rng(0).poisson(np.exp(U))})
    for model, data, row, name in (
        (moves, X, {"ch": "ABAB", "x": 1e7, "freq": 1}, "psi"),
        (ec.BroodSize("~ x"), broods, {"young": 0, "x": -1e7}, "f"),
    ):
        expected = model.fit(data).coef_table_.loc[name, RESULTS]
        model.fit(pd.concat([data, pd.DataFrame([row])], ignore_index=True))
        np.testing.assert_allclose(model.coef_table_.loc[name, RESULTS], expected, rtol=0.02)
