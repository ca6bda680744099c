"""The realised growth rate and the contributions to its variance, against direct calculation."""

import numpy as np
import pytest

from ecocapture import IntegratedPopulation

YEARS = np.arange(1, 7)
ADULT, F = np.array([0.8, 0.9, 0.7, 0.85, 0.75]), np.array([0.4, 0.2, 0.3, 0.5, 0.25, 0.3])


def paths(first, n, rng):
    """Return ``(year, stage, path)`` numbers under the nēnē's life cycle."""
    numbers = [np.outer(first, np.ones(n, int))]
    for adult, f in zip(ADULT, F, strict=False):
        young, adults = numbers[-1]
        survivors = rng.binomial(young, 0.6) + rng.binomial(adults, adult)
        numbers.append(np.array([rng.poisson(adults * f * adult**0.5), survivors]))
    return np.array(numbers)


def fitted(first, counts, **settings):
    usual = {"phi": [[0.6] * 5, list(ADULT)], "f": [list(F)]}
    initial = {"mean": first, "variance": [0, 0]}
    model = IntegratedPopulation("nene", initial=initial, **usual | settings)
    return model.fit(counts={"time": YEARS, "count": counts}).estimates_


def test_against_paths_weighted_by_the_counts():
    counts = np.array([400, 470, 420, 400, 470, 410])
    tables = fitted([100, 300], counts, count_sd=25)
    totals = paths([100, 300], 60_000, np.random.default_rng(0)).sum(axis=1)
    weights = np.exp(-(((totals.T - counts) / 25) ** 2).sum(axis=1) / 2)
    growth = totals[1:] / totals[:-1]
    draws = np.vstack([growth, growth.var(axis=0, ddof=1)])
    mean = np.average(draws, axis=1, weights=weights)
    sd = np.sqrt(np.diag(np.cov(draws, aweights=weights)))
    np.testing.assert_allclose(tables["realised_growth"]["estimate"], mean[:-1], atol=0.003)
    np.testing.assert_allclose(tables["realised_growth"]["se"], sd[:-1], rtol=0.04)
    total = tables["growth_contribution"].iloc[-1]
    assert total["estimate"] == pytest.approx(mean[-1], rel=0.03)
    assert total["se"] == pytest.approx(sd[-1], rel=0.05)
    ends = np.quantile(draws[-1], [0.025, 0.975], weights=weights, method="inverted_cdf")
    np.testing.assert_allclose([total["lower"], total["upper"]], ends, rtol=0.06)


def test_contributions_by_hand():
    first = [10**6, 3 * 10**6]
    numbers = paths(first, 1, np.random.default_rng(0))[..., 0]
    totals = numbers.sum(axis=1)
    table = fitted(first, totals, count_sd=100)["growth_contribution"].set_index("term")
    share, f = numbers[:-1, 1] / totals[:-1], F[:-1]
    # Growth is 0.6 (1 - share) + share (adult + f √adult).
    root = ADULT.mean() ** 0.5
    slopes = np.array([1 + f.mean() / (2 * root), root, 0]) * share.mean()
    slopes[2] = ADULT.mean() + f.mean() * root - 0.6
    by_hand = slopes * (np.cov([ADULT, f, share]) @ slopes)
    found = table["estimate"]
    np.testing.assert_allclose(found[["phi[2]", "f[2]", "stage structure"]], by_hand, rtol=0.02)
    assert table.loc["phi[1]", "status"] == "fixed"
    assert found["total"] == pytest.approx((totals[1:] / totals[:-1]).var(ddof=1), rel=1e-3)
    assert found[:-1].sum() == pytest.approx(found["total"])
