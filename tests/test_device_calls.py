"""Which array functions the device path calls, and how many times."""

import re
from pathlib import Path

import numpy as np
import pytest
from sklearn.base import clone

import ecocapture as ec
from asv_bench.benchmarks.counting import DEVICE, CountingNamespace
from asv_bench.benchmarks.device import OneGradient
from ecocapture.hmm.backend import Backend, to_host
from ecocapture.likelihood.histories.likelihood import HistoryLikelihood
from ecocapture.likelihood.histories.wide import WidePass
from ecocapture.model.blueprint import parse_x
from ecocapture.model_selection import bootstrap_gof
from tests.catalogue import CASES, EVERY_CASE, fitted, tables_of
from tests.population.test_exact import COUNTS, RELEASES
from tests.test_common import random_points, with_gaps
from tests.test_segments import at_any_cost

ELEMENTWISE = "abs conj cos exp expm1 isinf isnan log log1p maximum real round sin sqrt tanh where"
OPERATORS = "add radd sub rsub mul rmul truediv rtruediv pow neg matmul getitem"
LOGIC = "and or invert eq ne lt le gt ge"
# Each function, with its keyword arguments, was read against CuPy's source (August 2026) and
# array-api-compat 1.16. Before you add one, check in both that it exists, takes these arguments,
# and does not make the host wait. These did not pass:
#   vecdot: CuPy has none, and the stand-in copies both arrays at their broadcast size.
#   .mT: CuPy 13 has none.
CHECKED_AGAINST_CUPY = {
    **{name: set() for name in ELEMENTWISE.split()},
    **{f"__{name}__": set() for name in (*OPERATORS.split(), *LOGIC.split())},
    ".T": set(),
    "all": {"axis"},
    "asarray": {"device"},
    "astype": {"copy"},
    "broadcast_to": set(),
    "concat": {"axis"},
    "cumulative_sum": {"axis"},
    "fft.irfft": {"axis", "n"},
    "fft.rfft": {"axis", "n"},
    "flip": {"axis"},
    "matrix_transpose": set(),
    "max": {"axis", "keepdims"},
    "ones_like": set(),
    "permute_dims": set(),
    "reshape": set(),
    # The wrapper's sign makes the host wait. Only predictors that could overflow need it.
    "sign": set(),
    "stack": {"axis"},
    "sum": {"axis", "keepdims"},
    "take": {"axis"},
    "zeros": {"device", "dtype"},
    "zeros_like": set(),
}
CONSTANTS = {"bool", "complex128", "float64", "inf", "int64", "nan"}


def unchecked(xp):
    return {
        name: keywords
        for name, keywords in xp.used.items()
        if name not in CHECKED_AGAINST_CUPY or not keywords <= CHECKED_AGAINST_CUPY[name]
    }


def test_the_counts_of_a_small_calculation():
    xp = CountingNamespace()
    x = Backend(xp, DEVICE).asarray(np.arange(6.0).reshape(2, 3))
    y = xp.reshape(x.T, (6,))[1:] * 2
    assert to_host(xp.concat([y, 1 - y], axis=0)).tolist() == [6, 2, 8, 4, 10, -5, -1, -7, -3, -9]
    assert float(xp.vecdot(y, y).sum(keepdims=False)) == 220
    once = ("reshape", "__mul__", "__rsub__", "concat", "vecdot", ".sum")
    assert xp.operations == dict.fromkeys(once, 1)
    assert xp.views == {".T": 1, "__getitem__": 1}
    assert xp.transfers == {"to device": 1, "to host": 2}
    assert set(unchecked(xp)) == {"vecdot", ".sum", "__float__"}
    with pytest.raises(TypeError, match="NumPy array"):
        x + np.ones(3)


def test_a_gradient_takes_one_block_few_operations_and_two_transfers():
    job = OneGradient()
    job.setup(100_000)
    assert len(job.likelihood.blocks) == 1
    assert 100 < job.xp.operations.total() <= 300
    assert job.xp.transfers == {"to device": 1, "to host": 1}
    assert not unchecked(job.xp)


@pytest.mark.parametrize("name", list(EVERY_CASE))
def test_every_likelihood_calls_only_checked_functions(name):
    xp, fit = CountingNamespace(), fitted(name).fit_
    found, expected = (
        fit.likelihood.bind(backend)(fit.point + np.array([[0.0], [0.01]]))
        for backend in (Backend(xp, DEVICE), Backend())
    )
    np.testing.assert_allclose(found[1], expected[1], rtol=1e-9, atol=1e-8)
    assert xp.operations
    assert not unchecked(xp)


@pytest.mark.parametrize("name", list(CASES))
@pytest.mark.parametrize("way", ["plain", "wide", "segments"])
@pytest.mark.mostly_slow
def test_each_pass_calls_only_checked_functions(way, name, monkeypatch):
    xp, structure, points = CountingNamespace(), fitted(name).fit_.structure, random_points(name, 2)
    rows = structure.rows(parse_x(fitted(name), with_gaps(name)), fitting=True)
    monkeypatch.setattr("ecocapture.likelihood.histories.masks.FEWEST_WIDE_STATES", 0)
    monkeypatch.setattr(WidePass, "is_cheaper", lambda *_: way == "wide")
    likelihood = HistoryLikelihood(structure, rows, Backend(xp, DEVICE))
    if way != "segments":
        likelihood.segmented = None
    with at_any_cost():
        likelihood.row_logliks(points)
    xp.reset()
    likelihood(points)
    assert xp.transfers == {"to device": 1, "to host": 1}
    assert not unchecked(xp)


@pytest.mark.parametrize("name", list(CASES))
@pytest.mark.mostly_slow
def test_fits_predictions_and_refits_call_only_checked_functions(name):
    xp, X = CountingNamespace(), tables_of(name)["X"]
    model = clone(CASES[name].estimator).set_params(backend=xp.asarray([0.0]), n_starts=1).fit(X)
    for method in (model.score, model.predict, model.predict_proba):
        method(X)
    xp.reset()
    bootstrap_gof(model, n_replicates=2, random_state=0)
    assert xp.operations
    assert not unchecked(xp)


def test_the_exact_population_process_calls_only_checked_functions():
    xp = CountingNamespace()
    model = ec.IntegratedPopulation(
        phi=0.5, immigration=0.7, count_error="poisson", process="exact", max_total=150
    )
    model.set_params(backend=xp.asarray([0.0])).fit(counts=COUNTS, releases=RELEASES)
    assert xp.operations["fft.irfft"]
    assert not unchecked(xp)


def test_branches_that_no_test_takes_name_only_checked_functions():
    source = "".join(path.read_text() for path in Path(ec.__file__).parent.rglob("*.py"))
    named = set(re.findall(r"\bxp\.((?:fft\.|linalg\.)?[a-z]\w*)", source))
    # product_like keeps vecdot for NumPy and JAX.
    assert named - CONSTANTS - set(CHECKED_AGAINST_CUPY) == {"vecdot"}
    assert source.count("xp.vecdot") == 1
