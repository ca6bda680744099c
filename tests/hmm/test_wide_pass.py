"""The wide pass gives the log-likelihood and gradient of the plain one, for any model."""

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone

import ecocapture as ec
from ecocapture.hmm.backend import Backend, to_host
from ecocapture.hmm.operations import at_interval_end
from ecocapture.likelihood.histories.batched import BatchedLikelihood
from ecocapture.likelihood.histories.likelihood import HistoryLikelihood
from ecocapture.likelihood.histories.samples import HistorySamples
from ecocapture.likelihood.histories.wide import WidePass
from ecocapture.model.blueprint import parse_x
from ecocapture.model.history_design import HistoryDesign
from tests.catalogue import CASES, fitted, slow_unless
from tests.test_common import random_points, with_gaps
from tests.test_devices import backend_named

HOST = Backend()


@pytest.fixture
def use_wide(monkeypatch):
    """Return a function that makes every model take the wide pass, or none."""
    monkeypatch.setattr("ecocapture.likelihood.histories.masks.FEWEST_WIDE_STATES", 0)
    return lambda wide: monkeypatch.setattr(WidePass, "is_cheaper", lambda *_: wide)


def by_block(structure, rows, points, backend=HOST):
    """Each block's log-likelihood, gradient and row log-probabilities."""
    blocks, sent = HistoryLikelihood(structure, rows, backend).blocks, backend.asarray(points)
    with backend.scope():
        methods = [method for b in blocks for method in (b.loglik_and_gradient, b.row_logliks)]
        return np.hstack([to_host(method(sent)) for method in methods])


def assert_passes_agree(use_wide, structure, rows, points, backend=HOST):
    use_wide(False)
    plain = by_block(structure, rows, points)
    use_wide(True)
    assert np.isfinite(plain).all()
    np.testing.assert_allclose(by_block(structure, rows, points, backend), plain, 1e-10, 1e-9)


def prepared(model, X, rng):
    """Return a model's design, its rows, and three points around its start."""
    histories = parse_x(model, X)
    structure = HistoryDesign(clone(model), histories)
    rows = structure.rows(histories)
    HistoryLikelihood(structure, rows, HOST, learn=True)
    start = np.append(structure.start(), np.ones(len(structure.scheme.own_names(rows))))
    return structure, rows, start + rng.uniform(-0.5, 0.5, (3, len(start)))


def roughen(X, rng, is_closed=False):
    """Add losses on capture, and an occasion without a survey, each half of the time."""
    if rng.random() < 0.5 and not is_closed:
        X = X.assign(freq=np.where(rng.random(len(X)) < 0.1, -1, 1))
    if rng.random() < 0.5:
        X = X[X["ch"].str[2] == "0"]
        X = X.assign(ch=X["ch"].str[:2] + "." + X["ch"].str[3:])
    return X


def pick(rng, *options):
    return options[rng.integers(len(options))]


def animals(rng, n):
    return pd.DataFrame({"x": rng.normal(size=n), "sex": rng.choice(["F", "M"], n)})


def random_multistate(rng):
    memory, n_occasions = rng.random() < 0.25, pick(rng, 5, 5, 6, 65)
    options = {
        "states": "ABC" if memory else pick(rng, "ABC", "ABCDEF"),
        "unobservable": pick(rng, (), ["away"]),
        "impossible": pick(rng, (), [("B", "A")], [("A", "C"), ("C", "B"), ("B", "B")]),
        "memory": memory,
        "times": pick(rng, None, np.cumsum(rng.uniform(0.5, 2, n_occasions))),
    }
    truth = ec.MultistateCJS(1 - 1 / n_occasions, 0.5, 0.1, **options)
    X = truth.simulate(animals(rng, 80), n_occasions=n_occasions, random_state=rng)
    in_time = "Time" if n_occasions > 10 else "time"
    moves = [None, "~ 1", f"~ {in_time}", "~ x", "~ tostate + sex", "~ state:x", "~ Age", 0.1]
    moves.append(ec.Param("~ state", fixed={"state == 'A' and tostate == 'B'": 0.2}))
    rates = ["~ 1", "~ state", "~ x", f"~ state + {in_time}", "~ state * Age + x", 0.7]
    rates += [ec.Param("~ sex", link="probit", fixed={"state == 'B'": 0.6}), "~ (1 | state)"]
    settings = {"phi": pick(rng, *rates[:-1]), "p": pick(rng, *rates), "psi": pick(rng, *moves)}
    if settings["p"] == "~ (1 | state)":
        settings["method"] = "nuts"
    return truth.set_params(**settings), roughen(X, rng)


def random_traits(rng):
    family = pick(rng, ec.CormackJollySeber, ec.JollySeber, ec.ClosedPopulation)
    is_closed, n_occasions = family is ec.ClosedPopulation, pick(rng, 5, 5, 6, 65)
    rate = "p" if is_closed else pick(rng, "phi", "p")
    traits = [
        ec.LogitNormalHeterogeneity(rate, pick(rng, "~ 1", "~ sex"), n_nodes=5),
        ec.BetaHeterogeneity(rate, n_nodes=7),
        [ec.Mixture(2), ec.LogitNormalHeterogeneity(rate, n_nodes=3)],
    ]
    traits += [] if is_closed else [ec.TrueAge(4)]
    traits += [ec.Stopover(4)] if family is ec.JollySeber and n_occasions < 10 else []
    hidden = pick(rng, *traits)
    truth = ec.CormackJollySeber(0.4 if isinstance(hidden, ec.Stopover) else 0.85, 0.5)
    X = truth.simulate(animals(rng, 60), n_occasions=n_occasions, random_state=rng)
    X = X[~X["ch"].str.contains("1...+1")] if isinstance(hidden, ec.Stopover) else X
    formulas = ["~ 1", "~ x", "~ sex"]
    formulas += [] if isinstance(hidden, ec.BetaHeterogeneity) else ["~ Time + x", "~ Time"]
    formulas += ["~ mixture + x"] if isinstance(hidden, list) else []
    formulas += ["~ true_age"] if isinstance(hidden, ec.TrueAge) else []
    other = "c" if is_closed else "phi"
    model = family(hidden=hidden, p=pick(rng, *formulas), **{other: pick(rng, *formulas)})
    return model, roughen(X, rng, is_closed)


@pytest.mark.parametrize("draw", [random_multistate, random_traits])
@pytest.mark.parametrize("seed", [slow_unless(seed < 3, seed) for seed in range(100)])
def test_random_models_agree(draw, seed, use_wide):
    rng = np.random.default_rng(seed)
    assert_passes_agree(use_wide, *prepared(*draw(rng), rng))


@pytest.mark.parametrize("name", CASES)
@pytest.mark.mostly_slow
def test_every_model_of_the_catalogue_agrees(name, use_wide):
    structure = fitted(name).fit_.structure
    rows = structure.rows(parse_x(fitted(name), with_gaps(name)), fitting=True)
    assert_passes_agree(use_wide, structure, rows, random_points(name, 2))


@pytest.mark.parametrize("draw", [random_multistate, random_traits])
@pytest.mark.parametrize(
    ("library", "seed"),
    [
        slow_unless(library == "strict" and seed < 1, library, seed)
        for library in ("strict", "jax", "cupy")
        for seed in range(6)
    ],
)
def test_devices_agree(draw, library, seed, use_wide):
    rng, backend = np.random.default_rng(seed), backend_named(library)
    assert_passes_agree(use_wide, *prepared(*draw(rng), rng), backend)


@pytest.mark.slow
@pytest.mark.parametrize("library", ["strict", "jax"])
@pytest.mark.parametrize("name", ["robust", "dynamic", "occupancy", "js_full"])
def test_seasons_and_entry_agree_on_devices(name, library, use_wide):
    structure = fitted(name).fit_.structure
    rows = structure.rows(parse_x(fitted(name), with_gaps(name)), fitting=True)
    assert_passes_agree(use_wide, structure, rows, random_points(name, 2), backend_named(library))


@pytest.mark.parametrize("draw", [random_multistate, random_traits])
@pytest.mark.parametrize("seed", [slow_unless(seed < 1, seed) for seed in range(10)])
def test_samples_side_by_side_agree(draw, seed, use_wide):
    rng = np.random.default_rng(seed)
    structure, rows, points = prepared(*draw(rng), rng)
    every = np.arange(rows.n_observed)
    samples = HistorySamples.of(structure, rows.observed).then(rows.observed.take(every[::2]))
    results = []
    for wide in (False, True):
        use_wide(wide)
        results.append(np.column_stack(BatchedLikelihood(samples, HOST)(points, np.r_[1, 0, 1])))
    np.testing.assert_allclose(*results, rtol=1e-10, atol=1e-9)


class Ladder(ec.MultieventModel):
    """A user's model with every kind of arithmetic, and with operations that are not recorded."""

    phi: str = "~ rung + x"
    up: str = "~ time + rung"
    p: str = "~ time"

    _parameters = {
        "phi": ec.Survival(axes={"rung": range(8)}, numeric_axes=("rung",)),
        "up": ec.Probability(axes={"rung": range(8)}, numeric_axes=("rung",)),
        "p": ec.Probability(over="recaptures"),
    }

    def _release(self):
        return {(k, "1"): 0.25 for k in range(4)}

    def _transition(self, phi, up):
        cells = {("dead", "dead"): 1}
        for k in phi:
            lives = np.minimum(phi[k] ** (1 + k / 8), 0.6)
            climbs = np.sqrt(at_interval_end(up[k] / (1 + up[0])))
            cells[k, "dead"], cells[k, k] = 1 - lives, lives * (1 - climbs)
            cells[k, (k + 1) % 8] = climbs * lives
        return cells

    def _events(self, p):
        missed = {k: np.exp(-p * (k + 1)) / 2**p for k in range(8)}
        cells = {(k, "0"): chance for k, chance in missed.items()} | {("dead", "0"): 1}
        return cells | {(k, "1"): 1 - chance for k, chance in missed.items()}


def test_a_users_own_model_agrees(use_wide):
    rng = np.random.default_rng(0)
    X = ec.CormackJollySeber(0.7, 0.5).simulate(animals(rng, 50), n_occasions=5, random_state=0)
    assert_passes_agree(use_wide, *prepared(Ladder(), X, rng))


def test_certain_capture_has_a_finite_gradient(use_wide):
    model = ec.JollySeber(p=1.0, hidden=ec.LogitNormalHeterogeneity("phi", n_nodes=5))
    X = ["11100", "01100", "00111", "10000", "00011"]
    assert_passes_agree(use_wide, *prepared(model, X, np.random.default_rng(0)))


def test_an_impossible_history_scores_minus_infinity(use_wide):
    model = ec.MultistateCJS(p=1.0, states="ABC")
    structure, rows, points = prepared(model, ["ABC0", "A0BB"], np.random.default_rng(0))
    use_wide(True)
    logliks = by_block(structure, rows, points[:1])[0, -2:]
    assert sorted(np.isneginf(logliks)) == [False, True]
    assert not np.isnan(logliks).any()


def test_the_operations_do_not_grow_with_the_states(monkeypatch):
    """The wide pass is chosen unasked, and a step is one product of matrices."""
    backend, counts = backend_named("strict"), []
    array = type(backend.asarray(np.zeros(1)))
    multiply = array.__mul__
    for n_states in (6, 12):
        rng, states = np.random.default_rng(0), [chr(ord("A") + k) for k in range(n_states)]
        model = ec.MultistateCJS(0.8, 0.5, 0.02, states=states)
        X = model.simulate(animals(rng, 200), n_occasions=5, random_state=0)
        structure, rows, points = prepared(model.set_params(phi="~ x", p="~ 1", psi="~ 1"), X, rng)
        (block,), calls = HistoryLikelihood(structure, rows, backend).blocks, []
        block.loglik_and_gradient(backend.asarray(points))
        with monkeypatch.context() as patch:
            patch.setattr(array, "__mul__", lambda a, b, c=calls: c.append(1) or multiply(a, b))
            block.loglik_and_gradient(backend.asarray(points))
        counts.append(len(calls))
    assert 0 < counts[0] == counts[1]
