"""The counts of an integrated model: latent totals, several a year, process variance and chicks."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from ecocapture import IntegratedPopulation
from ecocapture.hmm.autodiff import Traced
from ecocapture.likelihood.tables.term import TableTerm
from ecocapture.population.assembly import assemble
from ecocapture.population.process import TOTAL
from ecocapture.population.sampled import NOISE

FIRST = {"mean": [40, 60], "variance": [30, 20]}
RATES = {"phi": [0.3, 0.55], "f": 1.5, "initial": FIRST}
TWO_COUNTS = pd.DataFrame({"time": [1, 2], "count": [104, 93]})


def process_at_start(tables, **settings):
    """Return the process of a model, and its values at the starting point."""
    model = IntegratedPopulation(**settings)
    assembly = assemble(model, tables, model.times)
    structure = assembly.likelihood(model).bind(learn=True).structure
    values = TableTerm(structure, assembly.process).values(structure.start()[None])
    return assembly.process, dict(values)


def by_year(*series):
    """Return a ``(year, point, 1)`` value from each year's values at the points."""
    return Traced(np, np.array(series, float).reshape(len(series), -1, 1))


def test_latent_totals_integrate_to_the_filter():
    # With immigrants alone, a step's variance is free of the numbers, and the filter is exact.
    settings = RATES | {"phi": 1, "f": 0, "immigration": 12, "count_sd": 6}
    process, values = process_at_start({"counts": TWO_COUNTS}, **settings)
    first, second = (x.ravel() for x in np.meshgrid(*[np.arange(60.0, 140, 2)] * 2))
    joint = process.loglik(values | {TOTAL: by_year(first, second)}).value
    marginal = process.loglik(values).value.item()
    assert np.log(4 * np.exp(joint).sum()) == pytest.approx(marginal, abs=2e-3)

    given = values | {TOTAL: by_year(101, 97)}
    means, spreads = process.smoothed(given, 1)
    np.testing.assert_allclose(means.sum(axis=2), [[101, 97]])
    np.testing.assert_allclose(spreads.sum(axis=(2, 3)), 0, atol=1e-8)
    assert process.unit_logliks(given)["counts"].sum() == pytest.approx(marginal)


def test_latent_totals_integrate_to_the_exact_likelihood():
    counts = TWO_COUNTS.assign(count=[9, 7])
    settings = RATES | {"initial": None, "process": "exact", "count_error": "poisson"}
    process, values = process_at_start({"counts": counts}, **settings)
    first, second = (x.ravel() for x in np.meshgrid(*[np.arange(-4.3, 28)] * 2))
    joint = process.loglik(values | {TOTAL: by_year(first, second)}).value
    assert np.log(np.exp(joint).sum()) == pytest.approx(process.loglik(values).value.item())


@pytest.mark.parametrize("method", ["ml", "nuts"])
def test_the_joint_density_of_totals_and_counts_by_hand(method):
    settings = RATES | {"count_error": "poisson", "method": method}
    process, values = process_at_start({"counts": TWO_COUNTS}, **settings)
    variance = 101 * (0.45 + 0.55 * 0.45)
    by_hand = stats.norm.logpdf([101, 97], [100, 101], np.sqrt([50, variance]))
    by_hand += stats.poisson.logpmf([104, 93], [101, 97])
    found = process.loglik(values | {TOTAL: by_year(101, 97)}).value.item()
    assert found == pytest.approx(by_hand.sum(), abs=1e-3)


def test_sampled_classes_are_conditional_on_the_total():
    process, values = process_at_start({"counts": TWO_COUNTS}, **RATES, method="nuts")
    scores = np.random.default_rng(0).standard_normal((2, 2, 20_000))
    noise = {stage: by_year(*scores[stage - 1]) for stage in (1, 2)}
    numbers = process.smoothed(values | {NOISE: noise, TOTAL: by_year(110, 97)}, 20_000)[0]
    np.testing.assert_allclose(numbers.sum(axis=2) - [110, 97], 0, atol=1e-9)
    assert numbers[:, 0, 0].mean() == pytest.approx(40 + 10 * 30 / 50, abs=0.1)
    assert numbers[:, 0, 0].var() == pytest.approx(30 * 20 / 50, rel=0.03)
