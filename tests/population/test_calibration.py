"""The size, power and coverage of the integrated model's bootstrap. ``-s`` prints the figures."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from ecocapture import IntegratedPopulation
from ecocapture.model_selection import bootstrap_gof, bootstrap_intervals
from tests.population import field_data

pytestmark = pytest.mark.slow
SOURCES = ["X", "productivity", "counts"]
MODEL = IntegratedPopulation(female_share=0.5, count_error="poisson", n_starts=1)


def checked(seeds, overdispersed=None):
    """Return c-hat and the p-value by data set, for each source and for all of them."""
    tests = {}
    for seed in seeds:
        tables = field_data.population(seed, overdispersed=overdispersed)
        test = bootstrap_gof(MODEL, **tables, n_replicates=39, random_state=seed, progress=False)
        tests[seed] = test.by_source
        tests[seed].loc["all"] = test.c_hat, test.p_value
    table = pd.concat(tests).unstack()
    print(f"\n{overdispersed}: c-hat", table["c_hat"].mean().round(2).to_dict())
    print("rejected", (table["p_value"] <= 0.05).mean().round(3).to_dict())
    return table["c_hat"], table["p_value"]


def test_the_test_holds_its_size():
    c_hat, p_value = checked(range(80))
    assert ((p_value <= 0.05).sum() <= stats.binom.ppf(0.995, 80, 0.05)).all()
    np.testing.assert_allclose(p_value.mean(), 0.5, atol=0.1)
    assert (abs(c_hat.mean() - 1) < 3 * c_hat.sem() + 0.03).all()


@pytest.mark.parametrize("source", SOURCES)
def test_the_overdispersed_source_is_blamed(source):
    c_hat, p_value = checked(range(100, 115), source)
    others, rejected = [name for name in SOURCES if name != source], (p_value <= 0.05).mean()
    assert rejected[source] >= 0.5
    assert (rejected[others] <= 0.25).all()
    assert c_hat[source].mean() > 2.5
    assert (c_hat[others].mean() < 1.5).all()


def test_the_intervals_cover_the_total_and_the_growth_rate():
    def quantity(tables):
        return np.append(tables["N_total"]["estimate"], tables["growth_rate"]["estimate"])

    covered = []
    for seed in range(200, 225):
        tables = field_data.population(seed)
        options = {"n_replicates": 300, "level": 0.8, "random_state": seed, "progress": False}
        table = bootstrap_intervals(MODEL, **tables, quantity=quantity, **options)
        true = np.append(tables["counts"]["N"], 0.55 + 0.3 * 3.1 / 2)
        covered.append((table["lower"] <= true) & (true <= table["upper"]))
    total, growth_rate = np.mean(covered, axis=0)[:-1].mean(), np.mean(covered, axis=0)[-1]
    print(f"\n80% intervals: N_total {total:.3f}, growth_rate {growth_rate:.3f}")
    assert total == pytest.approx(0.8, abs=0.1)
    assert growth_rate == pytest.approx(0.8, abs=0.2)
