"""Users' own models."""

import re
from pathlib import Path

import numpy as np
import pytest
from sklearn.base import clone

from ecocapture import CormackJollySeber, MultieventModel, MultistateCJS, Probability, Survival
from tests.catalogue import simulated


def test_the_documented_model_is_multistate_when_state_is_certain():
    page = (Path(__file__).parents[2] / "docs/own-models.md").read_text(encoding="utf-8")
    declaration, names = re.search(r"```python\n(.*?)```", page, re.DOTALL)[1], {}
    exec(declaration, names)
    assert len(declaration.splitlines()) <= 45
    X = MultistateCJS(0.8, [0.7, 0.4], [[0.7, 0.3], [0.4, 0.6]], states="BN").simulate(
        n=900, n_occasions=5, random_state=0
    )
    own, expected = (
        names["UncertainBreeding"](phi="~ state", delta=1).fit(X),
        MultistateCJS().fit(X),
    )
    first = X["ch"].str.lstrip("0").str[0].value_counts()
    assert own.loglik_ == pytest.approx(expected.loglik_ + first @ np.log(first / 900))
    for name in ("phi", "p", "psi"):
        tables = (model.estimates_[name][["estimate", "se"]] for model in (own, expected))
        np.testing.assert_allclose(*tables, rtol=1e-5)


class Tied(CormackJollySeber):
    q: str = "p"
    _parameters = {**CormackJollySeber._parameters, "q": Probability(over="recaptures")}
    _derived = {"missed": Probability(over="recaptures")}

    def _events(self, p, q):
        return super()._events(np.sqrt(p * q))

    def _missed(self, q):
        return 1 - q


def test_ties_and_derived_tables():
    X = simulated("cjs")
    model, expected = (
        clone(Tied(p="~ sex + time")).fit(X),
        CormackJollySeber(p="~ sex + time").fit(X),
    )
    assert (model.loglik_, model.n_params_) == pytest.approx((expected.loglik_, expected.n_params_))
    missed, p = model.estimates_["missed"], expected.estimates_["p"]
    assert missed[["sex", "time"]].equals(p[["sex", "time"]])
    np.testing.assert_allclose(
        1 - missed[["estimate", "upper"]], p[["estimate", "lower"]], rtol=1e-6
    )
    profiles = (
        model.profile_interval("missed", "time == 2"),
        expected.profile_interval("p", "time == 2"),
    )
    np.testing.assert_allclose(1 - profiles[0]["upper"], profiles[1]["lower"], rtol=1e-4)


@pytest.mark.parametrize(
    ("method", "cells", "message"),
    [
        (
            "_transition",
            lambda self, phi: {("alive", "alive"): phi, ("alive", "dead"): 1 - phi},
            "transition probabilities of state 'dead' do not sum to 1",
        ),
        (
            "_events",
            lambda self, p: {("alive", 1): p, ("alive", 0): p, ("dead", 0): 1},
            "event probabilities of state 'alive'",
        ),
        ("_events", lambda self, phi: {("alive", 1): phi, ("alive", 0): 1 - phi}, "wrong timing"),
        ("_events", lambda self, phi, p: {("alive", 1): phi * p}, "mixes occasions and intervals"),
        ("_release", lambda self: {("alive", 1): 0.5}, "initial probabilities"),
    ],
)
def test_a_faulty_declaration_is_explained(method, cells, message):
    Faulty = type("Faulty", (CormackJollySeber,), {method: cells})
    with pytest.raises(ValueError, match=message):
        Faulty().fit(["110", "101"])


def test_a_missing_part_is_named():
    class Empty(MultieventModel):
        phi: str = "~ 1"
        _parameters = {"phi": Survival()}

    with pytest.raises(TypeError, match="Empty must define the method _release"):
        Empty().fit(["110"])
