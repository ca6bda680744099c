"""The device path: array-api-strict off its default device, JAX, and CuPy where there is a GPU."""

import pickle
import re
from collections import Counter
from pathlib import Path

import array_api_strict
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from sklearn.base import clone

import ecocapture as ec
from ecocapture import CormackJollySeber, JollySeber
from ecocapture.hmm.backend import Backend
from ecocapture.likelihood.histories.batched import BatchedLikelihood
from ecocapture.likelihood.histories.likelihood import HistoryLikelihood
from ecocapture.model.blueprint import parse_x
from ecocapture.model_selection import bootstrap_gof
from tests.by_hand import seen_matrix
from tests.catalogue import CASES, TABLE_CASES, fitted, simulated, slow_unless, tables_of
from tests.test_common import random_points, with_gaps

# One case of each estimator; JAX takes seconds to compile a model, so most of its cases are slow.
ONE_OF_EACH = list({type(case.estimator): name for name, case in reversed(CASES.items())}.values())
QUICK_TO_COMPILE = ("cjs", "js_full", "robust")


def backend_named(library):
    if library == "strict":
        return Backend(array_api_strict, array_api_strict.Device("device1"))
    module = pytest.importorskip(library, reason=f"{library} is not installed")
    if library == "cupy" and not module.is_available():
        pytest.skip("there is no GPU")
    return Backend.named(library)


@pytest.mark.parametrize(
    ("library", "name"),
    [
        slow_unless(library != "jax" or name in QUICK_TO_COMPILE, library, name)
        for library in ("strict", "jax", "cupy")
        for name in CASES
    ],
)
def test_likelihoods_and_gradients_agree_with_numpy(library, name):
    structure, points = fitted(name).fit_.structure, random_points(name, 2)
    rows = structure.rows(parse_x(fitted(name), with_gaps(name)), fitting=True)
    found, expected = (
        HistoryLikelihood(structure, rows, b)(points) for b in (backend_named(library), Backend())
    )
    for part, wanted in zip(found, expected, strict=True):
        np.testing.assert_allclose(part, wanted, rtol=1e-10, atol=1e-9)


@pytest.mark.parametrize("name", [slow_unless(name in ONE_OF_EACH, name) for name in CASES])
@pytest.mark.parametrize("library", ["strict", "cupy"])
@pytest.mark.mostly_slow
def test_fit_score_and_bootstrap_agree_with_numpy(library, name, monkeypatch):
    backend, X, host = backend_named(library), simulated(name), fitted(name)
    monkeypatch.setattr(backend.xp, "log", counting(backend.xp.log, devices := []))
    model = clone(host).set_params(backend=backend.asarray(np.zeros(1)), n_starts=1).fit(X)
    assert model.loglik_ == pytest.approx(host.loglik_, abs=1e-6)
    for key, table in host.estimates_.items():
        pd.testing.assert_frame_equal(model.estimates_[key], table, rtol=1e-3, atol=1e-6)
    for job in (
        lambda m: m.score(X),
        lambda m: bootstrap_gof(m, n_replicates=2, random_state=0).replicates,
    ):
        devices.clear()
        np.testing.assert_allclose(job(model), job(host), rtol=1e-4)
        assert devices
        assert all(device == backend.asarray(np.zeros(1)).device for device in devices)


@pytest.mark.parametrize("name", [slow_unless(n in ("nests", "broods"), n) for n in TABLE_CASES])
@pytest.mark.parametrize("library", ["strict", "cupy"])
def test_models_of_tables_agree_with_numpy(library, name):
    backend, model, tables = backend_named(library), fitted(name), tables_of(name)
    found = clone(model).set_params(backend=backend.asarray(np.zeros(1))).fit(**tables)
    assert found.score(**tables) == pytest.approx(model.score(**tables))
    for key, table in model.estimates_.items():
        pd.testing.assert_frame_equal(found.estimates_[key], table, rtol=1e-3, atol=1e-6)


def test_tables_are_sent_to_the_device_once(monkeypatch):
    fit, backend, sent = fitted("nests").fit_, backend_named("strict"), []
    terms = fit.likelihood.bind(backend)
    terms(fit.point[None])
    monkeypatch.setattr(backend.xp, "log", counting(backend.xp.log, devices := []))
    monkeypatch.setattr(array_api_strict, "asarray", counting(array_api_strict.asarray, sent))
    terms(fit.point[None] + 1)
    assert set(devices) == {backend.device}
    assert len(sent) == 1


def transfers_in_an_iteration(n_animals, monkeypatch):
    """The copies to and from the device, and their size, in a step of a fit and of refits."""
    animals = pd.DataFrame({"mass": np.random.default_rng(0).normal(size=n_animals)})
    X = JollySeber(0.8, 0.5, 0.2).simulate(animals, n_occasions=4, random_state=0)
    fit, backend = JollySeber("~ mass").fit(X).fit_, backend_named("strict")
    samples = fit.history.sampler(fit.point).draw(2, np.random.default_rng(0))
    likelihood, stack, seen = (
        HistoryLikelihood(fit.structure, fit.history.rows, backend),
        BatchedLikelihood(samples, backend),
        Counter(),
    )

    def counted(way, function):
        def copy(array, *args, **kwargs):
            seen.update({way: 1, "numbers": int(np.prod(array.shape))})
            return function(array, *args, **kwargs)

        return copy

    def step():
        likelihood(fit.point[None])
        stack(np.tile(fit.point, (2, 1)), np.arange(2))

    step()  # The first one sends the data.
    with monkeypatch.context() as patch:
        patch.setattr(array_api_strict, "asarray", counted("up", array_api_strict.asarray))
        patch.setattr(np, "from_dlpack", counted("down", np.from_dlpack))
        step()
    return seen, len(likelihood.blocks)


def test_transfers_do_not_grow_with_the_data(monkeypatch):
    monkeypatch.setattr("ecocapture.hmm.blocks._MOST_NUMBERS_ON_A_DEVICE", 7200)
    (few, n_few), (many, n_many) = (transfers_in_an_iteration(n, monkeypatch) for n in (100, 1500))
    assert n_many > 5 * n_few
    assert few == many
    assert (many["up"], many["down"]) == (3, 2)


def test_the_kernel_avoids_what_cupy_13_lacks():
    """Its arrays have no ``mT``, and neither array-api-compat nor array-api-strict notices."""
    root = Path(ec.__file__).parent
    on_device = [
        *root.glob("hmm/*.py"),
        *root.glob("likelihood/*/*.py"),
        *(root / "model" / f"{name}.py" for name in ("schemes", "superpopulation")),
    ]
    assert not [path for path in on_device if re.search(r"\.mT\b", path.read_text())]


def test_a_fit_opens_without_the_library_that_made_it():
    backend = backend_named("strict")
    assert pickle.loads(stored := pickle.dumps(backend)) == backend
    assert pickle.loads(stored.replace(b"array_api_strict", b"array_api_absent")) == Backend()


@pytest.mark.parametrize("library", ["strict", pytest.param("jax", marks=pytest.mark.slow), "cupy"])
@pytest.mark.parametrize(
    "model", [CormackJollySeber("~ time"), JollySeber(likelihood="full")], ids=repr
)
def test_x_on_a_device_is_fitted_there(library, model, monkeypatch):
    backend, matrix = backend_named(library), seen_matrix(simulated("js")).astype(np.int32)
    expected, X = clone(model).fit(matrix), backend.asarray(matrix)
    if library == "strict":
        monkeypatch.setattr(array_api_strict, "log", counting(array_api_strict.log, devices := []))
    found = clone(model).fit(X)
    pd.testing.assert_frame_equal(found.estimates_["phi"], expected.estimates_["phi"])
    assert found.score(X) == pytest.approx(expected.score(matrix))
    xr.testing.assert_allclose(found.predict_proba(X), expected.predict_proba(matrix))
    xr.testing.assert_equal(found.predict(X), expected.predict(matrix))
    if library == "strict":
        assert set(devices) == {backend.device}


def counting(function, devices):
    def counted(x, **options):
        devices.append(x.device)
        return function(x, **options)

    return counted


def test_jax_settings_are_left_alone():
    jax = pytest.importorskip("jax")
    assert CormackJollySeber(backend="jax").fit(simulated("cjs")).converged_
    assert jax.numpy.ones(1).dtype == np.float32
