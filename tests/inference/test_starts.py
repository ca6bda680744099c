"""Default starts find the best optimum, or say that they may not have."""

import numpy as np
import pytest
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning

import ecocapture as ec
from ecocapture import CormackJollySeber, JollySeber, Mixture
from tests.by_hand import statuses
from tests.catalogue import slow_unless
from tests.hard_data import HARD_OPTIMA


def two_classes(seed, n=400, n_occasions=7):
    """A simulator of its own, in which the classes differ in both survival and capture."""
    rng, y = np.random.default_rng(seed), np.zeros((n, n_occasions), int)
    good, alive = rng.random(n) < 0.4, np.zeros(n, bool)
    entry = rng.choice(n_occasions, n, p=[0.4] + [0.1] * 6)
    for t in range(n_occasions):
        if t:
            alive &= rng.random(n) < np.where(good, 0.9, 0.6)
        alive |= entry == t
        y[:, t] = alive & (rng.random(n) < np.where(good, 0.7, 0.25))
        rng.random(n)
    return y[y.any(axis=1)]


def test_a_mixture_leaves_the_point_where_its_classes_are_equal():
    X, model = two_classes(8), CormackJollySeber(p="~ mixture", hidden=Mixture(2), random_state=1)
    assert -2 * model.fit(X).loglik_ == pytest.approx(954.0145, abs=1e-3)
    with pytest.warns(ConvergenceWarning, match="classes 1 and 2 have equal rates"):
        assert -2 * model.set_params(n_starts=1).fit(X).loglik_ == pytest.approx(978.716, abs=1e-3)


@pytest.mark.parametrize("Model", [CormackJollySeber, JollySeber, ec.ClosedPopulation])
def test_a_collapsed_mixture_says_so_and_keeps_what_the_simple_model_knows(Model):
    # The numbers of captures vary less than chance alone would make them.
    X = ["110100", "101010", "100101", "011001", "010110", "001101"] * 30
    rates = {} if Model is ec.ClosedPopulation else {"phi": 1}
    rates |= {"pent": 0} if Model is JollySeber else {}
    with pytest.warns(ConvergenceWarning, match="The mixture has collapsed"):
        model = Model(p="~ mixture", hidden=Mixture(2), **rates).fit(X)
    simple = Model(**rates).fit(X)
    assert model.loglik_ == pytest.approx(simple.loglik_, abs=1e-5)
    assert (statuses(model, "p"), statuses(model, "pi")) == ("cc", "cc")
    assert "collapsed" in model.summary()
    if "N" in model.estimates_:
        found, expected = (m.estimates_["N"][["estimate", "se"]] for m in (model, simple))
        np.testing.assert_allclose(found, expected, rtol=0.01)


@pytest.mark.filterwarnings("ignore:Only 1 of")
@pytest.mark.parametrize(
    ("name", "seed"),
    [
        slow_unless(seed == 0 and name != "cjs_131", name, seed)
        for name in HARD_OPTIMA
        for seed in range(3)
    ],
)
def test_the_best_known_optimum_of_hard_data_is_found(name, seed):
    estimator, data, best = HARD_OPTIMA[name]
    model = clone(estimator).set_params(random_state=seed).fit(data())
    assert model.converged_
    assert -2 * model.loglik_ < best + 1e-3


def test_a_simple_model_takes_one_start_unless_it_ends_on_a_boundary():
    X = CormackJollySeber(0.7, 0.6).simulate(n=2000, n_occasions=5, random_state=0)
    assert len(CormackJollySeber().fit(X).starts_) == 1
    assert len(CormackJollySeber("~ time", "~ time").fit(X).starts_) == 1
    assert len(CormackJollySeber().fit(["110", "111", "100"] * 9).starts_) == 8
