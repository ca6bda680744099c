"""Seasons, surveys, missing data and the tables over sites."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest

from ecocapture import (
    MultistateOccupancy,
    Occupancy,
    PresenceDetection,
    PresenceInitial,
    PresenceTransition,
)

NAMES = ["1_1", "1_2", "1_3", "2_1", "3_1", "3_2"]
VALUES = {
    "psi": {"Intercept": 0.3, "forest": 0.8},
    "p": {"Intercept": 0, "temp": 0.6},
    "gamma": {"Intercept": -1, "rain": 0.5},
    "epsilon": 0.25,
}
MODEL = {"psi": "~ forest", "p": "~ temp", "gamma": "~ rain"}


def sites(n, seed):
    rng = np.random.default_rng(seed)
    y = np.where(rng.random((n, 6)) < 0.2, np.nan, 0)
    columns = [f"{stem}{name}" for stem in ("y", "temp") for name in NAMES] + [
        "forest",
        "rain1",
        "rain2",
    ]
    return pd.DataFrame(
        np.c_[y, y + rng.normal(size=(n, 6)), rng.normal(size=(n, 3))], columns=columns
    )


@pytest.fixture(scope="module")
def X():
    return Occupancy(**MODEL).simulate(sites(600, 0), values=VALUES, random_state=0)


@pytest.fixture(scope="module")
def model(X):
    return Occupancy(**MODEL).fit(X)


def test_uneven_seasons_with_site_season_and_survey_covariates(X, model):
    def real(name, x):
        return 1 / (1 + np.exp(-model.coef_[name].iloc[0] - model.coef_[name].iloc[1] * X[x]))

    full, epsilon = real("psi", "forest"), model.estimates_["epsilon"]["estimate"].item()
    empty = 1 - full
    for name in NAMES:
        if name in ("2_1", "3_1"):
            gamma = real("gamma", f"rain{int(name[0]) - 1}")
            empty, full = empty * (1 - gamma) + full * epsilon, empty * gamma + full * (1 - epsilon)
        y, p = X[f"y{name}"], real("p", f"temp{name}")
        empty, full = empty * (y != 1), full * (y * p + (1 - y) * (1 - p)).fillna(1)
    np.testing.assert_allclose(model.score_samples(X), np.log(empty + full), atol=1e-12)
    assert X["y2_1"].isna().any()


def test_reordering_surveys_within_a_season_changes_nothing(X, model):
    swap = {"1_1": "1_3", "1_3": "1_1", "3_1": "3_2", "3_2": "3_1"}
    other = Occupancy(**MODEL).fit(
        X.rename(columns={s + a: s + b for a, b in swap.items() for s in ("y", "temp")})
    )
    assert other.loglik_ == pytest.approx(model.loglik_, abs=1e-9)
    for name, table in model.estimates_.items():
        pd.testing.assert_frame_equal(other.estimates_[name], table)


def test_every_way_of_stating_the_seasons_agrees(X, model):
    flat = X.rename(
        columns={s + name: f"{s}{k}" for k, name in enumerate(NAMES, 1) for s in ("y", "temp")}
    )
    parts = PresenceInitial("~ forest"), PresenceTransition("~ rain"), PresenceDetection("~ temp")
    for other in (Occupancy(**MODEL, surveys=[3, 1, 2]), MultistateOccupancy(*parts, [3, 1, 2])):
        assert other.fit(flat).loglik_ == pytest.approx(model.loglik_)
    assert Occupancy().fit(flat).estimates_["occupancy"]["time"].tolist() == [1]
    assert Occupancy().fit(model.simulate(random_state=0)).estimates_["occupancy"][
        "time"
    ].tolist() == [1, 2, 3]


def test_occasion_data_by_season_or_survey(X):
    by_season = Occupancy(
        p="~ wet", times=[2001, 2002, 2003], occasion_data={"wet": [0, 1, 0]}
    ).fit(X)
    by_survey = Occupancy(p="~ wet", occasion_data={"wet": [0, 0, 0, 1, 0, 0]})
    assert by_survey.fit(X).loglik_ == pytest.approx(by_season.loglik_)
    assert by_survey.loglik_ == pytest.approx(Occupancy(p="~ I(season == 2)").fit(X).loglik_)
    table = by_survey.design_table(X, "p").sort_values(["season", "survey"])
    assert table[["season", "survey", "wet"]].to_numpy().tolist() == [
        [1, 1, 0],
        [1, 2, 0],
        [1, 3, 0],
        [2, 1, 1],
        [3, 1, 0],
        [3, 2, 0],
    ]


def test_a_season_that_nobody_surveyed(X):
    model = Occupancy(p="~ season", gamma="~ season").fit(X.assign(y2_1=np.nan))
    assert model.estimates_["p"]["status"].tolist() == ["estimated", "fixed", "estimated"]
    assert model.estimates_["occupancy"]["status"].tolist() == [
        "estimated",
        "confounded",
        "estimated",
    ]


def test_temporary_sites_are_separate_single_seasons():
    X = Occupancy([0.3, 0.6], 0.5, surveys=3, protocol="temporary").simulate(
        n=600, n_occasions=6, random_state=0
    )
    first, second = X["ch"][:300].str[:3], X["ch"][300:].str[3:]
    model = Occupancy("~ season", "~ season", surveys=3, protocol="temporary").fit(
        [*(first + "..."), *("..." + second)]
    )
    alone = [Occupancy().fit(part) for part in (first, second)]
    assert model.loglik_ == pytest.approx(sum(fit.loglik_ for fit in alone))
    for name in ("occupancy", "occupancy_smoothed"):
        expected = pd.concat(fit.estimates_[name] for fit in alone)
        np.testing.assert_allclose(
            model.estimates_[name][["estimate", "se"]], expected[["estimate", "se"]], rtol=1e-5
        )
    (change,) = model.estimates_["occupancy_change"].itertuples()
    assert change.se == pytest.approx(np.hypot(*model.estimates_["occupancy"]["se"]), rel=1e-5)
    np.testing.assert_array_equal(model.predict_proba(["010..."]).sel(state=1), [[1, np.nan]])
    assert model.predict(["010..."]).to_numpy().tolist() == [[1, -1]]


def test_smoothed_occupancy_has_the_variance_of_the_hidden_states():
    model = Occupancy(0.5, 0.5).fit(["00"] * 100 + ["01"] * 50)
    (row,) = model.estimates_["occupancy_smoothed"].itertuples()
    assert (row.estimate, row.se) == pytest.approx(
        ((100 * 0.2 + 50) / 150, np.sqrt(100 * 0.16) / 150)
    )


def test_groups_and_their_total(X):
    X = X.assign(side=np.where(X["forest"] > 0, "wood", "field")).dropna(subset="y1_1")
    tables = Occupancy("~ side").fit(X).estimates_
    by_side = tables["occupancy"]["estimate"].to_numpy().reshape(2, 3)
    np.testing.assert_allclose(
        tables["occupancy_total"]["estimate"],
        X["side"].value_counts(normalize=True).sort_index() @ by_side,
    )
    np.testing.assert_allclose(by_side[:, 0], tables["psi"]["estimate"])


def test_a_season_of_three_thousand_surveys():
    X = Occupancy(0.6, 0.4, surveys=3000).simulate(n=40, random_state=0)
    model, found = Occupancy().fit(X), X["ch"].str.count("1")
    assert model.estimates_["psi"]["estimate"].item() == pytest.approx((found > 0).mean())
    assert model.estimates_["p"]["estimate"].item() == pytest.approx(found[found > 0].mean() / 3000)


@pytest.mark.slow
def test_a_million_new_sites_in_bounded_memory(model):
    new = pd.DataFrame({"forest": np.linspace(-3, 3, 1_000_000)})
    tracemalloc.start()
    table = model.predict_parameter("psi", new)
    kept, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak - kept < 250e6
    pd.testing.assert_frame_equal(table[::250_000], model.predict_parameter("psi", new[::250_000]))


@pytest.mark.parametrize(
    ("model", "change", "message"),
    [
        (Occupancy("~ temp"), {}, "varies by survey, but psi applies to whole seasons"),
        (Occupancy(gamma="~ survey"), {}, "varies by survey"),
        (Occupancy(p="~ rain"), {}, '"rain" at time 3, survey'),
        (Occupancy("~ forest"), {"forest": np.nan}, 'row 0 .* "forest"'),
        (Occupancy(p="~ tmp"), {}, 'Did you mean "temp"'),
        (Occupancy(p="~ age"), {}, "built in for marked animals"),
        (Occupancy(surveys=2), {}, r"columns give \[3, 1, 2\]"),
        (Occupancy(surveys=4), {}, "does not fit the 6 surveys"),
        (Occupancy(times=[1, 2]), {}, "have 3 seasons"),
        (Occupancy(gamma="~ rain", protocol="temporary"), {}, "need permanent sites"),
        (Occupancy(), {"y1_1": 2}, 'unknown code "2"'),
        (Occupancy(), {"y2_3": 0}, "must count 1, 2, 3"),
        (Occupancy(), {"freq": -1}, "negative freq"),
    ],
)
def test_refusals(X, model, change, message):
    with pytest.raises(ValueError, match=message):
        model.fit(X.assign(**change))


@pytest.mark.slow
def test_intervals_cover_projected_changes_and_actual_shares():
    covered = []
    for seed in range(2000):
        rng = np.random.default_rng(seed)
        state = [rng.random(300) < 0.7]
        for _ in range(2):
            state.append(rng.random(300) < np.where(state[-1], 0.7, 0.2))
        seen = np.repeat(state, 3, axis=0) & (rng.random((9, 300)) < 0.45)
        tables = Occupancy(surveys=3).fit(seen.T).estimates_
        truth = {"occupancy": [0.7, 0.55, 0.475], "occupancy_change": [-0.15, -0.225, -0.075]}
        truth["occupancy_smoothed"] = np.mean(state, axis=1)
        covered.append(
            np.hstack(
                [(tables[k]["lower"] <= v) & (v <= tables[k]["upper"]) for k, v in truth.items()]
            )
        )
    np.testing.assert_allclose(np.mean(covered, axis=0), 0.95, atol=0.02)
