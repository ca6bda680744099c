"""Sharing tasks among threads."""

import threading

import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from ecocapture.hmm.autodiff import Node, Traced
from ecocapture.hmm.cores import WORTH_A_THREAD, map_on_cores, n_threads
from ecocapture.hmm.operations import linear


@pytest.fixture(autouse=True)
def three_cores(monkeypatch):
    monkeypatch.setattr("ecocapture.hmm.cores.cpu_count", lambda: 3)
    monkeypatch.setenv("OMP_NUM_THREADS", "2")


@pytest.mark.parametrize(("limit", "expected"), [("1", 1), ("2", 2), ("8", 3), ("", 3), ("0", 1)])
def test_the_environment_and_the_cores_limit_the_threads(limit, expected, monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", limit)
    assert n_threads() == expected


def test_two_tasks_run_at_once_under_the_callers_error_state():
    both = threading.Barrier(2, timeout=60)

    def divide(k):
        both.wait()
        return k / np.float64(0), k

    with np.errstate(all="ignore"):
        assert map_on_cores(divide, range(1, 7)) == [(np.inf, k) for k in range(1, 7)]


@pytest.mark.parametrize("in_caller", [True, False])
def test_an_error_in_either_thread_reaches_the_caller(in_caller):
    both, caller = threading.Barrier(2, timeout=60), threading.current_thread()

    def task(_):
        both.wait()
        if (threading.current_thread() is caller) == in_caller:
            raise IndexError("from a task")

    with pytest.raises(IndexError, match="from a task"):
        map_on_cores(task, range(2))


def test_blas_has_one_thread_inside_and_its_own_number_afterwards():
    def blas_threads(_=None):
        return [pool["num_threads"] for pool in threadpool_info() if "numpy" in pool["filepath"]]

    with threadpool_limits(2):
        before = blas_threads()
        assert map_on_cores(blas_threads, range(2)) == [[1] * len(before)] * 2
        assert blas_threads() == before


@pytest.mark.parametrize("n_feature_times", [1, 4])
def test_long_rows_give_the_gradient_of_the_written_sum(n_feature_times):
    rng = np.random.default_rng(0)
    features = rng.normal(size=(n_feature_times, 3, WORTH_A_THREAD))
    loading, weights = rng.normal(size=(5, 4, 3)), rng.normal(size=(4, 2, WORTH_A_THREAD))
    coef = Traced(np, rng.normal(size=(2, 5)), Node([]))
    linear(coef, loading, features).backward(weights)
    expected = np.einsum("tbr,ctf,tfr->bc", weights, loading, features * np.ones((4, 1, 1)))
    np.testing.assert_allclose(coef.gradient, expected, rtol=1e-9)
