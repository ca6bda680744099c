"""Confidence intervals that allow for the uncertain SDs of a population and its counts."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from ecocapture import IntegratedPopulation, StateSpaceCounts
from ecocapture.inference.averaging import average_over_scales
from ecocapture.inference.objective import Objective


def series(seed, n_years, first, growth, growth_sd, count_sd):
    rng = np.random.default_rng(seed)
    numbers = first * np.cumprod(np.r_[1, rng.normal(growth, growth_sd, n_years - 1)])
    counts = numbers + rng.normal(0, count_sd, n_years)
    return pd.DataFrame({"time": range(1, n_years + 1), "count": counts, "N": numbers})


def half_width(table):
    return (table["upper"] - table["lower"]) / 2


@pytest.mark.parametrize("highest", [0.1, 1.0, 30.0])
def test_the_mean_of_a_normal_sample_gets_a_t_interval(highest):
    y = np.random.default_rng(0).normal(0, 0.3, 12)

    def function(points, problems):
        errors = (y - points[:, :1]) * np.exp(-points[:, 1:])
        squares = (errors**2).sum(axis=1)
        slopes = [-errors.sum(axis=1) * np.exp(-points[:, 1]), len(y) - squares]
        return len(y) * points[:, 1] + squares / 2, np.column_stack(slopes)

    objective = Objective(function, np.zeros(2), len(y), np.ones(2), 0.0)
    origin, ranges = np.array([y.mean(), 0]), np.array([[0], [highest]])
    mixture = average_over_scales(objective, origin, np.eye(2)[1:], np.eye(2)[:1], ranges)
    found = 1.96 * mixture.error(origin[:1], mixture.stencil()[:, :1], 1.96)
    # Integrating the SD against a weight that is nearly flat leaves n - 2 degrees of freedom.
    df = len(y) - 2
    assert found == pytest.approx(stats.t.ppf(0.975, df) * y.std() / np.sqrt(df), rel=0.03)
    draws = mixture.draw(4000, np.random.default_rng(0))[:, 0]
    assert (np.abs(draws - y.mean()) < found).mean() == pytest.approx(0.95, abs=0.012)


def test_a_process_sd_of_zero_widens_only_the_intervals():
    X = series(0, 10, 250, 1.0, 0.02, 15)
    free = StateSpaceCounts().fit(X)
    known = StateSpaceCounts(growth_sd=0.0, count_sd=free.estimates_["count_sd"]["estimate"][0])
    known.fit(X)
    assert free.estimates_["growth_sd"]["status"][0] == "boundary"
    assert free.loglik_ == pytest.approx(known.loglik_, abs=1e-5)
    for name in ("growth", "N"):
        ours, theirs = free.estimates_[name], known.estimates_[name]
        np.testing.assert_allclose(ours[["estimate", "se"]], theirs[["estimate", "se"]], rtol=1e-3)
        assert (ours["status"] == "estimated").all()
        assert (half_width(ours) > 1.1 * half_width(theirs)).all()


def test_an_integrated_model_does_not_take_its_counts_for_exact():
    counts = {"time": range(1, 9), "count": [100, 104, 99, 110, 108, 115, 111, 120]}
    ipm = IntegratedPopulation(phi=[0.3, 0.55]).fit(counts=counts)
    assert ipm.estimates_["count_sd"]["status"][0] == "boundary"
    totals = ipm.estimates_["N_total"]
    np.testing.assert_allclose(totals["estimate"], counts["count"], atol=0.01)
    assert half_width(totals).between(3, 20).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    "settings", [(15, 250, 1.0, 0.05, 10), (20, 200, 1.0, 0.1, 5)], ids=["noisy", "precise"]
)
def test_intervals_cover(settings):
    numbers, growth = [], []
    for seed in range(30):
        X = series(seed, *settings)
        found = StateSpaceCounts().fit(X.drop(columns="N")).estimates_
        numbers.append(X["N"].between(found["N"]["lower"], found["N"]["upper"]))
        growth.append(found["growth"]["lower"][0] < settings[2] < found["growth"]["upper"][0])
    assert 0.9 < np.mean(numbers) < 0.99
    assert np.mean(growth) >= 0.9
