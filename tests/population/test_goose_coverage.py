"""The whole nēnē model's intervals and forecasts, in studies of individual birds."""

import warnings

import numpy as np
import pandas as pd
import pytest

from ecocapture import IntegratedPopulation
from tests.population.geese import Geese

GEESE = Geese(phi_sd=(0.4, 0.3), phi_correlation=0.5, f_sd=0.2, r=0.3, first=(35, 105))


def covers(table, truth):
    return np.mean((np.asarray(table["lower"]) <= truth) & (truth <= np.asarray(table["upper"])))


def one_study(seed):
    """Return which of a study's 95% intervals hold the truth."""
    tables, truth = GEESE.study(np.random.default_rng(seed), n_years=20, n_later=10)
    model = IntegratedPopulation(
        "nene",
        phi="~ stage + I(N_total - 200) + (0 + stage | time)",
        f="~ I(N_total - 200) + (1 | time)",
        count_error="binomial",
    ).fit(**tables)
    with warnings.catch_warnings():
        # The model is right, so this is one of that test's false alarms.
        warnings.filterwarnings("ignore", "The data show")
        # Where a slope might be above 0, a few runs grow without limit. The intervals must cover.
        warnings.filterwarnings("ignore", ".* runs grow without limit")
        future = model.forecast(10, n_runs=1000, random_state=seed).table()
    found, coef, past = model.estimates_, model.coef_table_, truth[:19]
    return {
        "phi": covers(found["phi"], np.append(past["phi_1"], past["phi_2"])),
        "f": covers(found["f"][:19], past["f"].to_numpy()),
        "p": covers(found["p"], GEESE.p),
        "r": covers(found["r"], GEESE.r),
        "phi slope": covers(coef.loc["phi"].iloc[-1], GEESE.phi_slope),
        "f slope": covers(coef.loc["f"].iloc[-1], GEESE.f_slope),
        "N": covers(found["N_total"], truth["N"][:20].to_numpy()),
        "forecast": covers(future[1:], truth["N"][20:].to_numpy()),
        "tenth year": covers(future.iloc[-1], truth["N"].iloc[-1]),
    }


@pytest.mark.slow
def test_rates_slopes_numbers_and_forecasts_are_covered():
    coverage = pd.DataFrame(map(one_study, range(100))).mean()
    print(coverage.round(3).to_dict())
    assert coverage.between(0.9, 0.99).all()
