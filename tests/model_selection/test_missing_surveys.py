"""Checks of fit where animals leave the study before all their missing surveys are known."""

import numpy as np
import pandas as pd
import pytest

from ecocapture import CormackJollySeber, KnownFate, RobustDesign
from ecocapture.model_selection import bootstrap_gof, expected_counts, fletcher_c_hat, m_array


def missed_and_lost(X, occasion=3):
    """Of the animals seen before the occasion, 40% miss its survey. A quarter of recaptures end."""
    rng, y = np.random.default_rng(0), np.array([list(ch) for ch in X["ch"]])
    first = (y == "1").argmax(axis=1)
    y[(rng.random(len(y)) < 0.4) & (first < occasion), occasion] = "."
    removed = (y == "1") & (np.arange(y.shape[1]) > first[:, None]) & (rng.random(y.shape) < 0.25)
    y[np.cumsum(removed, axis=1) > removed] = "0"
    freq = np.where(removed.any(axis=1), -1, 1)
    return pd.DataFrame({"ch": ["".join(row) for row in y], "freq": freq})


@pytest.fixture(scope="module")
def X():
    truth = CormackJollySeber(phi=0.8, p=0.6)
    return missed_and_lost(truth.simulate(n=8000, n_occasions=6, random_state=0))


def assert_accepted(model):
    found = bootstrap_gof(model, n_replicates=19, random_state=0)
    assert found.p_value > 0.05
    assert [found.c_hat, fletcher_c_hat(model)] == pytest.approx([1, 1], abs=0.35)
    deviance = bootstrap_gof(model, n_replicates=1, statistic="deviance", random_state=0).observed
    assert deviance == pytest.approx(model.deviance_)


def test_a_true_model_is_accepted_with_losses(X):
    assert_accepted(CormackJollySeber().fit(X))


def test_a_true_robust_design_is_accepted_with_losses():
    model = RobustDesign(surveys=[2, 2, 2])
    truth = {"phi": 0.8, "p": 0.6, "gamma_leave": 0.1, "gamma_away": 0.1}
    X = model.simulate(n=8000, values=truth, random_state=0)
    X = X[X["ch"].str[:2] != "00"]
    assert_accepted(model.fit(missed_and_lost(X, occasion=4)))


def test_true_known_fates_are_accepted_with_gaps():
    rng, shape = np.random.default_rng(0), (20_000, 6)
    survived = np.cumprod(rng.random(shape) < 0.85, axis=1)
    began_alive = np.column_stack([np.ones(len(survived), int), survived[:, :-1]])
    tracked = began_alive * (rng.random(shape) < 0.8)
    y = np.stack([tracked, tracked * (1 - survived)], axis=2).reshape(len(tracked), -1)
    assert_accepted(KnownFate().fit(y[tracked.any(axis=1)]))


def test_the_animals_that_stayed_give_the_share_with_each_pattern():
    X = pd.DataFrame(
        {"ch": ["1100", "11.0", "1100", "1000", "10.0"], "freq": [-20, 10, 30, 30, 10]}
    )
    table = expected_counts(CormackJollySeber(phi=0.8, p=0.5), X).set_index(["ch", "lost"])
    assert table["expected"]["1100", True] == pytest.approx(100 * 0.4 * 20 / 60)
    never_again = 1 - 0.8 * 0.8 * 0.5
    assert table["expected"]["11.0", False] == pytest.approx(100 / 4 * 0.4 * 40 / 60 * never_again)
    assert table["expected"].sum() == pytest.approx(100)


def test_simulations_keep_the_releases_and_the_share_that_miss_a_survey(X):
    again = CormackJollySeber().fit(X).simulate(random_state=0)
    first, first_again = (data["ch"].str.find("1") for data in (X, again))
    assert first_again.value_counts().to_dict() == first.value_counts().to_dict()
    assert (again["ch"][first_again == 0].str[3] == ".").mean() == pytest.approx(0.4, abs=0.03)


def test_the_expected_m_array_allows_for_the_surveys_that_lost_animals_would_have_missed(X):
    model = CormackJollySeber(phi=0.8, p=0.6).fit(X)
    expected = m_array(estimator=model, expected=True)
    assert expected.iloc[0][4] == pytest.approx(1600 * 0.8**3 * 0.4**2 * 0.6 * 0.6, rel=0.04)
