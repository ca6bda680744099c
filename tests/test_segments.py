"""The likelihood by segments equals that of the plain pass, and is chosen when it is cheaper."""

from dataclasses import replace
from unittest.mock import patch

import array_api_strict
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn.base import clone

import ecocapture as ec
from ecocapture.histories.core import UNSURVEYED
from ecocapture.hmm.backend import Backend
from ecocapture.likelihood.histories.batched import BatchedLikelihood
from ecocapture.likelihood.histories.likelihood import HistoryLikelihood
from ecocapture.likelihood.histories.simulation import HistorySimulator
from ecocapture.likelihood.histories.term import HistorySampler
from ecocapture.model.blueprint import parse_x
from ecocapture.model.history_design import HistoryDesign
from tests.catalogue import CASES, fitted
from tests.test_common import random_points, with_gaps

DEVICE = Backend(array_api_strict, array_api_strict.Device("device1"))


def at_any_cost():
    module = "ecocapture.likelihood.histories.segmented"
    return patch.multiple(module, _LEAST_WORK=0, _COST_OF_CELL=0, _COST_OF_PRODUCT=1e-6)


def likelihood_of(model, X):
    histories = parse_x(model, X)
    structure = HistoryDesign(model, histories)
    return HistoryLikelihood(structure, structure.rows(histories, True), Backend(), learn=True)


def assert_equal_passes(structure, rows, points, backend=None):
    plain = HistoryLikelihood(structure, rows, Backend())
    plain.segmented = None
    by_segments = HistoryLikelihood(structure, rows, backend or Backend())
    with at_any_cost():
        assert by_segments.segmented is not None
    for found, expected in zip(by_segments(points), plain(points), strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-8)
    np.testing.assert_allclose(
        by_segments.row_logliks(points), plain.row_logliks(points), 1e-10, 1e-12
    )
    assert "blocks" not in vars(by_segments), "the plain pass stood in"


@pytest.mark.parametrize("backend", [Backend(), DEVICE], ids=["numpy", "strict"])
@pytest.mark.parametrize("name", CASES)
@pytest.mark.mostly_slow
def test_every_model_with_losses_and_a_missed_occasion(name, backend):
    structure = fitted(name).fit_.structure
    rows = structure.rows(parse_x(fitted(name), with_gaps(name)), fitting=True)
    if structure.occasions.surveys is None:
        assert_equal_passes(structure, rows, random_points(name, 3), backend)
    else:
        with at_any_cost():
            assert HistoryLikelihood(structure, rows, backend).segmented is None


@pytest.mark.parametrize("name", CASES)
@pytest.mark.mostly_slow
def test_samples_that_share_segments_keep_their_own_likelihoods(name):
    fit, which = fitted(name).fit_, np.array([2, 0, 0, 1])
    rows = fit.structure.rows(parse_x(fitted(name), with_gaps(name)), fitting=True)
    source = HistorySimulator.like(fit.structure, rows, fit.point)
    samples, points = (
        HistorySampler(source).draw(3, np.random.default_rng(0)),
        random_points(name, 4),
    )
    with at_any_cost():
        together = BatchedLikelihood(samples, Backend())
    assert (together.segmented is None) == (fit.structure.occasions.surveys is not None)
    values, gradients = together(points, which)
    by_row = together.conditional_logliks(points[:3])
    for k, sample in enumerate(which):
        alone = HistoryLikelihood(fit.structure, samples.rows(sample), Backend())
        alone.segmented = None
        np.testing.assert_allclose(values[k], alone(points[[k]])[0], rtol=1e-10)
        np.testing.assert_allclose(gradients[k], alone(points[[k]])[1][0], 1e-9, 1e-8)
        expected = alone.conditional_logliks(points[[sample]])[0]
        np.testing.assert_allclose(by_row[samples.owner == sample], expected, 1e-10, 1e-12)


class UncertainBreeding(ec.MultieventModel):
    """A user's own model, in which the code U does not reveal the state."""

    phi: str = "~ 1"
    p: str = "~ 1"
    switch: str = "~ 1"
    sure: str = "~ 1"
    _parameters = {
        "phi": ec.Survival(),
        "p": ec.Probability(over="recaptures", detection=True),
        "switch": ec.Probability(over="intervals"),
        "sure": ec.Probability(over="occasions"),
    }

    def _release(self, sure):
        known = {(state, state): sure / 2 for state in "BN"}
        return known | {(state, "U"): (1 - sure) / 2 for state in "BN"}

    def _transition(self, phi, switch):
        cells = {(a, b): phi * (1 - switch if a == b else switch) for a in "BN" for b in "BN"}
        return cells | {("B", "dead"): 1 - phi, ("N", "dead"): 1 - phi, ("dead", "dead"): 1}

    def _events(self, p, sure):
        cells = {("dead", "0"): 1}
        for state in "BN":
            cells |= {(state, state): p * sure, (state, "U"): p * (1 - sure), (state, "0"): 1 - p}
        return cells


FOR_LIFE = ["~ 1", "~ time", "~ group * Time", "~ group + time"]
SINCE_CAPTURE = [*FOR_LIFE, "~ age", "~ cohort + Time", "~ group * Age"]
FAMILIES = {
    "cjs": (ec.CormackJollySeber(), SINCE_CAPTURE),
    "trap": (ec.CormackJollySeber(p="~ seen_last + time"), SINCE_CAPTURE),
    "mixture": (ec.CormackJollySeber(hidden=ec.Mixture(), p="~ mixture"), SINCE_CAPTURE),
    "states": (ec.MultistateCJS(states="ABC", impossible=[("C", "A")]), SINCE_CAPTURE),
    "unobservable": (ec.MultistateCJS(states="AB", unobservable=["away"]), SINCE_CAPTURE),
    "live_dead": (ec.LiveDead(r="~ Time"), SINCE_CAPTURE),
    "recoveries": (ec.DeadRecovery(r="~ 1"), SINCE_CAPTURE),
    "js": (ec.JollySeber(p="~ time", r="~ 1"), FOR_LIFE),
    "js_full": (ec.JollySeber(likelihood="full", groups="group"), FOR_LIFE),
    "own": (UncertainBreeding(sure="~ Time"), SINCE_CAPTURE),
}


def random_study(model, n_occasions, rng):
    """Rows drawn at arbitrary values, with losses and, where allowed, missed occasions."""
    stated = (key for key, setting in model.get_params().items() if setting is not None)
    names = {key.removeprefix("hidden__") for key in stated} | ({"psi"} & {*model.get_params()})
    values = {"phi": 0.85, "p": 0.4, "r": 0.3, "fidelity": 0.9, "switch": 0.3, "sure": 0.6}
    values |= {"pent": 1 / n_occasions, "psi": 0.2, "pi": 0.5}
    values = {name: value for name, value in values.items() if name in names}
    animals = pd.DataFrame({"group": ["a", "b"], "freq": 60})
    X = model.simulate(animals, n_occasions=n_occasions, values=values, random_state=rng)
    likelihood = likelihood_of(model, X.assign(freq=np.where(rng.random(len(X)) < 0.1, -1, 1)))
    structure, histories = likelihood.structure, likelihood.rows.observed
    by_animal = structure.scheme.starts_at_capture
    missed = rng.random((len(histories) if by_animal else 1, histories.n_occasions)) < 0.15
    codes = np.where(missed & ~histories.seen, UNSURVEYED, histories.codes).astype(np.int8)
    return structure, structure.scheme.rows(replace(histories, codes=codes), structure.groups)


@pytest.mark.parametrize("family", FAMILIES)
@given(data=st.data())
def test_any_formula_and_length(family, data):
    model, formulas = FAMILIES[family]
    model = clone(model).set_params(phi=data.draw(st.sampled_from(formulas[::-1])))
    n_occasions, seed = data.draw(st.integers(3, 20)), data.draw(st.integers(0, 1000))
    rng = np.random.default_rng(seed)
    structure, rows = random_study(model, n_occasions, rng)
    n_own = len(structure.scheme.own_names(rows))
    centre = np.append(structure.start(), np.ones(n_own))
    assert_equal_passes(structure, rows, centre + rng.uniform(-0.7, 0.7, (2, len(centre))))


def test_the_segments_of_cjs_do_not_grow_with_the_animals():
    """Per occasion: a release, alive and seen, alive and missed, and never seen again."""
    for n in (3000, 30_000):
        X = ec.CormackJollySeber(0.9, 0.4).simulate(n=n, n_occasions=20, random_state=0)
        segmented = likelihood_of(ec.CormackJollySeber("~ time", "~ time"), X).segmented
        assert 70 <= segmented.membership.shape[1] <= 80


def test_individual_covariates_take_the_plain_pass():
    animals = pd.DataFrame({"mass": np.random.default_rng(0).normal(size=3000)})
    X = ec.CormackJollySeber(0.9, 0.4).simulate(animals, n_occasions=12, random_state=0)
    assert likelihood_of(ec.CormackJollySeber("~ mass"), X).segmented is None
    assert likelihood_of(ec.CormackJollySeber(), X).segmented is not None


def test_a_segment_too_unlikely_for_a_float_is_rescaled():
    """An immortal animal is missed 199 times, with the probability 0.01 ** 199."""
    X = ["1" + "0" * 199, "1" * 200]
    likelihood = likelihood_of(ec.CormackJollySeber(phi=1.0), X)
    p = likelihood.structure.designs["p"].basis.constant * np.log([[99], [1]])
    with at_any_cost():
        assert likelihood.segmented is not None
    expected = 199 * np.log([[0.01, 0.99], [0.5, 0.5]])
    np.testing.assert_allclose(likelihood.row_logliks(p), expected)
    np.testing.assert_allclose(likelihood(p)[0], expected.sum(axis=1))


def test_an_impossible_history_is_still_refused_by_name():
    X = ec.MultistateCJS(0.9, 0.5, 0.2, states="AB").simulate(n=500, n_occasions=30, random_state=0)
    with pytest.raises(ValueError, match=r"row \d+ .*impossible"):
        ec.MultistateCJS(impossible=[("B", "A")]).fit(X)
