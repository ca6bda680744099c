"""Intervals for actual numbers respect what was seen, and cover each study's own number."""

import numpy as np
import pandas as pd
import pytest

import ecocapture as ec
from ecocapture.model_selection import Contrast, ModelSet, bootstrap_intervals, power_analysis
from tests.catalogue import CASES

QUIET = {"random_state": 0, "progress": False}


def every_interval(model, name, profile=True):
    return [
        model.estimates_[name],
        model.with_c_hat(3).estimates_[name],
        *([model.profile_interval(name)] if profile else []),
        bootstrap_intervals(model, quantity=name, n_replicates=40, **QUIET),
        ModelSet.from_fitted([model]).average(name, level=0.999),
    ]


def detections(X):
    return np.array([[int(code) for code in history] for history in X["ch"]])


def test_smoothed_occupancy_ends_at_the_sites_with_a_detection():
    sites = ec.Occupancy(psi=0.5, p=0.6).simulate(n=60, n_occasions=4, random_state=0)
    model, seen = ec.Occupancy().fit(sites), detections(sites).any(axis=1).mean()
    for table in every_interval(model, "occupancy_smoothed"):
        assert table["lower"][0] == pytest.approx(seen)
    for table in every_interval(model, "share_smoothed_total"):
        assert table["upper"][0] == pytest.approx(1 - seen)


def test_false_positives_prove_nothing_unless_they_are_fixed_at_zero():
    true = ec.Occupancy(psi=0.5, p=0.7, p_false=0.05)
    sites = true.simulate(n=60, n_occasions=5, random_state=0)
    seen = detections(sites).any(axis=1).mean()
    tables = [
        ec.Occupancy(p_false=f).fit(sites).estimates_["occupancy_smoothed"] for f in (0.05, 0)
    ]
    assert tables[0]["lower"][0] < tables[0]["estimate"][0] < seen
    assert tables[1]["lower"][0] == pytest.approx(seen)


def test_the_mean_class_is_at_least_the_mean_highest_class_seen():
    values = {"psi": [0.3, 0.3, 0.4], "p": [[1, None, None], [0.3, 0.7, None], [0.1, 0.2, 0.7]]}
    model = ec.MultistateOccupancy(n_states=3)
    sites = model.simulate(n=60, n_occasions=4, values=values, random_state=0)
    table = model.fit(sites).estimates_["mean_class_smoothed"]
    assert table["lower"][0] == pytest.approx(detections(sites).max(axis=1).mean())


@pytest.mark.parametrize("profile", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_closed_abundance_is_at_least_the_number_caught(profile):
    X = ec.ClosedPopulation(p=0.5).simulate(n=100, n_occasions=5, random_state=1)
    for table in every_interval(ec.ClosedPopulation().fit(X), "N", profile):
        assert len(X) <= table["lower"][0] < table["estimate"][0] < table["upper"][0]


def test_a_hidden_group_has_at_least_those_recorded_in_it():
    model = ec.ClosedPopulation(hidden=ec.MissingGroup(levels=["F", "M"]))
    values = {"p": 0.5, "sex_share": 0.4, "sex_recorded": 0.95}
    X = model.simulate(n=100, n_occasions=5, values=values, random_state=0)
    recorded = [(X["sex"] == sex).sum() for sex in "FM"]
    for table in every_interval(model.fit(X), "N"):
        assert (table["lower"] >= recorded).all()


def test_an_open_population_has_at_least_those_known_to_be_alive():
    X = ec.JollySeber(0.7, 0.8, [0.25] * 4).simulate(n=150, n_occasions=4, random_state=0)
    seen = detections(X)
    alive = ((seen.cumsum(axis=1) > 0) & (seen[:, ::-1].cumsum(axis=1)[:, ::-1] > 0)).sum(axis=0)
    model = ec.JollySeber(pent="~ time").fit(X)
    for table in every_interval(model, "N"):
        assert (table["lower"] >= alive).all()
    assert model.estimates_["N"]["lower"][1] == alive[1]
    assert model.estimates_["B"]["lower"][0] == model.estimates_["N"]["lower"][0]


@pytest.mark.parametrize("c_hat", [1, 2])
def test_the_bootstrap_measures_the_error_of_prediction(c_hat):
    """The expected share varies three times as much between replicates as this error does."""
    sites = ec.Occupancy(psi=0.5, p=0.45).simulate(n=300, n_occasions=4, random_state=0)
    model, name = ec.Occupancy().fit(sites).with_c_hat(c_hat), "occupancy_smoothed"
    found = bootstrap_intervals(model, quantity=name, n_replicates=150, **QUIET)
    assert found["se"][0] == pytest.approx(model.estimates_[name]["se"][0], rel=0.2)


@pytest.mark.slow
def test_power_compares_each_study_with_its_own_share():
    design, contrast = {"n": [100], "n_occasions": [4]}, Contrast("occupancy_smoothed", null=0.5)
    values = {"psi": 0.5, "p": 0.5}
    table = power_analysis(
        ec.Occupancy(), values, design, contrast, n_replicates=100, **QUIET
    ).table
    assert table["coverage"][0] > 0.88
    assert table["power"][0] < 0.15


def test_true_abundance_is_by_the_fitted_groups():
    designs = {"X": [pd.DataFrame({"sex": ["F", "M"], "freq": [100, 300]})], "n_occasions": [4]}
    model, contrast = ec.ClosedPopulation("~ sex"), Contrast("N", "sex == 'F'")
    table = power_analysis(model, {"p": 0.4}, designs, contrast, n_replicates=3, **QUIET).table
    assert table["truth"][0] == pytest.approx(100)


def test_smoothed_shares_are_not_compared_between_seasons():
    case = CASES["free_states"]
    contrast = Contrast("occupancy_smoothed", "time == 2", minus="time == 1")
    with pytest.raises(ValueError, match="several seasons"):
        power_analysis(case.estimator, case.values, {"n": [200], "n_occasions": [4]}, contrast)


@pytest.mark.slow
def test_coverage_of_sites_whose_states_are_known():
    """The sites are simulated here, so that their actual share is known."""
    rng, covered = np.random.default_rng(0), []
    for _ in range(150):
        occupied = rng.random(100) < 0.5
        model = ec.Occupancy().fit(1 * (occupied[:, None] & (rng.random((100, 4)) < 0.45)))
        tables = [
            model.estimates_["occupancy_smoothed"],
            bootstrap_intervals(model, quantity="occupancy_smoothed", n_replicates=100, **QUIET),
        ]
        share = occupied.mean()
        covered.append([t["lower"][0] - 1e-9 <= share <= t["upper"][0] + 1e-9 for t in tables])
    assert (np.mean(covered, axis=0) > 0.89).all()
