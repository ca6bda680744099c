import numpy as np
import pandas as pd
import pytest

from ecocapture import CormackJollySeber, Curve, DayOfYearCosine, Occupancy, Param


def hump(mass, top, best, width):
    return top - ((mass - best) / width) ** 2


def test_a_curve_equals_the_formula_that_it_reparameterises():
    animals = pd.DataFrame(
        {"mass": np.random.default_rng(0).normal(5000, 400, 3000), "sex": list("FM") * 1500}
    )
    curve = Curve(
        hump, {"top": "~ sex", "best": "~ 1", "width": "~ 1"}, start={"best": 4500, "width": 1000}
    )
    truth = {
        "top:Intercept": 1.5,
        "top:sex[T.M]": -0.5,
        "best:Intercept": 5100,
        "width:Intercept": 500,
    }
    X = CormackJollySeber(curve, 0.6).simulate(
        animals, n_occasions=5, values={"phi": truth}, random_state=0
    )
    model, quadratic = (
        CormackJollySeber(phi).fit(X) for phi in (curve, "~ sex + mass + I(mass**2)")
    )
    assert (model.loglik_, model.n_params_) == pytest.approx((quadratic.loglik_, 5))
    new = {"mass": [4500, 5600], "sex": ["F", "M"]}
    pd.testing.assert_frame_equal(
        *(m.predict_parameter("phi", new) for m in (model, quadratic)), check_like=True, rtol=1e-4
    )
    table = model.coef_table_.loc["phi"]
    assert (np.abs(table["estimate"] - pd.Series(truth)) < 3 * table["se"]).all()


@pytest.mark.parametrize("peak", [20, 150, 300])
def test_the_cosine_finds_its_peak_wherever_it_is(peak):
    days = np.random.default_rng(0).integers(1, 366, (800, 4))
    sites = pd.DataFrame(days, columns=["day1", "day2", "day3", "day4"])
    cosine = DayOfYearCosine(level="~ 1", amplitude="~ 1", phase="~ 1")
    truth = {
        "level:Intercept": 0,
        "amplitude:Intercept": 1.5,
        "phase:Intercept": -2 * np.pi * peak / 365,
    }
    X = Occupancy(0.7, cosine, surveys=4).simulate(sites, values={"p": truth}, random_state=0)
    model = Occupancy(p=cosine).fit(X)
    harmonic = Occupancy(p="~ np.cos(day * 2 * np.pi / 365) + np.sin(day * 2 * np.pi / 365)").fit(X)
    _, along_cos, along_sin = harmonic.coef_["p"]
    (row,) = model.estimates_["p_peak_day"].itertuples()
    assert model.loglik_ == pytest.approx(harmonic.loglik_)
    assert row.estimate == pytest.approx(
        np.arctan2(along_sin, along_cos) % (2 * np.pi) * 365 / (2 * np.pi)
    )
    assert abs(row.estimate - peak) < 3 * row.se < 12


@pytest.mark.parametrize(
    ("curve", "message"),
    [
        (Curve(hump, {"top": "~ 1", "bset": "~ 1"}), 'has "bset", but its function takes'),
        (Curve(hump, {"top": "~ 1", "best": "~ 1"}), 'phi uses "width"'),
        (Curve(lambda time, a: a * time, {"a": "~ 1"}), '"time", a category'),
        (Curve(hump, {"top": "~ 1", "best": "~ 1", "width": "~ 1"}), "not finite at its start"),
    ],
)
def test_refusals(curve, message):
    with pytest.raises(ValueError, match=message):
        CormackJollySeber(Param(curve)).fit(
            pd.DataFrame({"ch": ["110", "101"], "mass": [1.0, 2.0]})
        )
