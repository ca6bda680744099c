"""Bias, coverage and the size of the test, in studies simulated with no code of the package."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

from ecocapture import CormackJollySeber, Occupancy
from ecocapture.model_selection import ModelSet
from tests.random_effects import studies

pytestmark = pytest.mark.slow


def covers(table, truth):
    return np.mean((np.asarray(table["lower"]) <= truth) & (truth <= np.asarray(table["upper"])))


@pytest.mark.parametrize(("n_years", "most_bias"), [(10, 0.15), (25, 0.06)])
def test_year_effects(n_years, most_bias):
    rng, found = np.random.default_rng(n_years), []
    for _ in range(400):
        X, phi = studies.varying_years(n_years, rng)
        model = CormackJollySeber("~ (1 | time)").fit(X)
        sd, new = model.estimates_["phi_random_sd"], model.predict_parameter("phi", random="new")
        found.append(
            {
                "bias": sd["estimate"].item() / 0.5 - 1,
                "sd": covers(sd, 0.5),
                "mean": covers(model.coef_table_.loc["phi"], 0.5),
                "p": covers(model.estimates_["p"], 0.6),
                "years": covers(model.estimates_["phi"], phi),
                "new": covers(new, expit(rng.normal(0.5, 0.5, 50))),
            }
        )
    means = pd.DataFrame(found).mean()
    print(means.round(3).to_dict())
    assert -most_bias < means.pop("bias") < 0
    assert means.between(0.92, 0.98).all()


def test_site_effects_and_their_total():
    rng, found = np.random.default_rng(0), []
    for _ in range(300):
        X, psi = studies.grids(100, rng)
        model = Occupancy("~ x + (1 | grid)").fit(X)
        sd = model.estimates_["psi_random_sd"]
        found.append(
            {
                "bias": sd["estimate"].item() / 0.9 - 1,
                "sd": covers(sd, 0.9),
                "fixed": covers(model.coef_table_.loc["psi"], [0.2, 0.6]),
                "sites": covers(model.predict_parameter("psi", X[["x", "grid"]]), psi),
                "total": covers(model.estimates_["occupancy"], psi.mean()),
            }
        )
    means = pd.DataFrame(found).mean()
    print(means.round(3).to_dict())
    assert abs(means.pop("bias")) < 0.05
    assert means.between(0.92, 0.98).all()


def test_the_size_of_the_test_of_an_sd():
    rng = np.random.default_rng(0)
    models = ModelSet({"none": CormackJollySeber(), "years": CormackJollySeber("~ (1 | time)")})
    p_values = [
        models.fit(studies.varying_years(25, rng, sd=0)[0]).likelihood_ratio_test("none", "years")[
            "p_value"
        ]
        for _ in range(400)
    ]
    print(rejected := np.mean(np.array(p_values) < 0.05))
    assert 0.015 < rejected < 0.065
