import numpy as np
import pandas as pd
import pytest

from ecocapture import CormackJollySeber, JollySeber
from tests.by_hand import seen_matrix


def releases(X):
    return np.bincount(seen_matrix(X).argmax(axis=1)).tolist()


def test_stated_releases_and_seeds():
    truth = CormackJollySeber(phi=0.8, p=0.5)
    X = truth.simulate(n=[30, 0, 12], random_state=0)
    assert (releases(X), len(X["ch"][0])) == ([30, 0, 12], 4)
    assert releases(truth.simulate(n=10, n_occasions=4)) == [4, 3, 3]
    by_cohort = pd.DataFrame({"cohort": [2001, 2003], "freq": [2, 3]})
    assert releases(truth.set_params(times=[2001, 2002, 2003, 2004]).simulate(by_cohort)) == [
        2,
        0,
        3,
    ]
    pd.testing.assert_frame_equal(X, truth.simulate(n=[30, 0, 12], random_state=0))
    assert not X.equals(truth.simulate(n=[30, 0, 12], random_state=1))


def test_stated_coefficients_are_recovered():
    animals = pd.DataFrame({"mass": np.random.default_rng(0).normal(900, 100, 20_000)})
    model = CormackJollySeber("~ mass", "~ seen_last")
    values = {"phi": {"Intercept": -3.5, "mass": 0.005}, "p": {"Intercept": -0.5, "seen_last": 1}}
    table = model.fit(
        model.simulate(animals, n_occasions=6, values=values, random_state=0)
    ).coef_table_
    assert (np.abs(table["estimate"] - [-3.5, 0.005, -0.5, 1]) < 3 * table["se"]).all()


def test_a_fit_repeats_its_releases_surveys_and_losses():
    X = pd.DataFrame(
        {
            "ch": ["1.10", "1.01", "1.00", "0110", "0111", "0110", "0100"],
            "freq": [400, 200, 500, -300, 300, 200, 600],
            "site": list("aaabbbb"),
        }
    )
    drawn = CormackJollySeber("~ site").fit(X).simulate(random_state=0)
    assert drawn.groupby("site")["ch"].agg(lambda ch: set(ch.str[:2])).tolist() == [{"1."}, {"01"}]
    assert drawn["site"].value_counts().to_dict() == {"a": 1100, "b": 1400}
    assert set(drawn.loc[drawn["freq"] < 0, "ch"]) == {"0110"}
    caught = drawn[(drawn["site"] == "b") & (drawn["ch"].str[2] == "1")]
    assert (caught["freq"] < 0).mean() == pytest.approx(3 / 8, abs=0.05)


@pytest.mark.parametrize("likelihood", ["conditional", "full"])
def test_a_jolly_seber_fit_draws_from_its_superpopulation(likelihood):
    X = JollySeber(0.7, 0.3, 0.15).simulate(n=2000, n_occasions=5, random_state=0)
    model = JollySeber(likelihood=likelihood).fit(X)
    sizes = [len(model.simulate(random_state=seed)) for seed in range(40)]
    assert np.mean(sizes) == pytest.approx(len(X), abs=12)
    assert 12 < np.std(sizes) < 35
    assert len(model.simulate(n=500, values={"p": 1})) == 500
    assert len(model.simulate(X[:300], random_state=0)) == pytest.approx(300, abs=45)


def test_stated_values_override_only_their_part_of_a_fit():
    X = CormackJollySeber(0.6, 0.5).simulate(n=5000, n_occasions=4, random_state=0)
    model = CormackJollySeber("~ time").fit(X)
    refit = CormackJollySeber().fit(model.simulate(values={"p": 0.95}, random_state=0))
    assert [t["estimate"].item() for t in refit.estimates_.values()] == pytest.approx(
        [0.6, 0.95], abs=0.03
    )
    same = model.simulate(values={"phi": model.coef_["phi"]}, random_state=3)
    pd.testing.assert_frame_equal(same, model.simulate(random_state=3))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "no design to simulate"),
        ({"n": 10}, "n_occasions"),
        ({"n": -1, "n_occasions": 3}, "positive whole numbers"),
        ({"n": 10, "n_occasions": 3}, r"p has no true value.*\['Intercept'\]"),
        ({"n": 10, "n_occasions": 3, "values": {"P": 0.5}}, 'Did you mean "p"'),
        ({"n": 10, "n_occasions": 3, "values": {"p": {"slope": 1}}}, "Give each of these"),
    ],
)
def test_an_incomplete_statement_is_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        CormackJollySeber(phi=0.5).simulate(**arguments)
