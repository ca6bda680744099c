"""Everything that takes n_jobs gives the same answer and warnings on every joblib backend."""

import inspect
import threading
import warnings
from contextlib import ExitStack
from functools import cache, partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from joblib import parallel_config
from threadpoolctl import threadpool_info, threadpool_limits

import ecocapture
from ecocapture import CormackJollySeber, KnownFate, Occupancy, model_selection
from ecocapture.model_selection import Contrast, ModelSet, running
from ecocapture.runtime.threads import ignored_warnings, recorded_warnings

SEEDED = {"n_replicates": 40, "random_state": 0, "progress": False}
FORMULAS = ["~ 1", "~ scale(mass) + time", "~ Age", "~ poly(mass, 2)", "~ age + log(mass)"]
slow = partial(pytest.param, marks=pytest.mark.slow)


@pytest.fixture(
    scope="module",
    params=["threading", *map(slow, ["sequential", "multiprocessing", "loky", "dask"])],
)
def backend(request):
    with ExitStack() as stack:
        if request.param == "dask":
            from distributed import Client

            workers = {"n_workers": 2, "threads_per_worker": 2, "dashboard_address": None}
            stack.enter_context(Client(processes=False, **workers))
        yield request.param


# JAX warns of every fork once another test has started it. These jobs do not use it.
pytestmark = pytest.mark.filterwarnings("ignore:.*fork")


@cache
def birds():
    mass = np.random.default_rng(0).uniform(10, 20, 150)
    animals = pd.DataFrame({"mass": mass})
    return CormackJollySeber(0.8, 0.5).simulate(animals, n_occasions=5, random_state=0)


@cache
def posterior():
    model = KnownFate(method="nuts", n_draws=500, n_warmup=200)
    return model.fit(["1010"] * 60 + ["1011"] * 15 + ["1100"] * 25)


def model_set(n_jobs):
    ranked = ModelSet(CormackJollySeber(), {"phi": FORMULAS}, n_jobs=n_jobs, progress=False)
    return ranked.fit(birds()).table_


def bootstrap_gof(n_jobs):
    return model_selection.bootstrap_gof(
        CormackJollySeber(), birds(), n_jobs=n_jobs, **SEEDED
    ).replicates


def bootstrap_intervals(n_jobs):
    return model_selection.bootstrap_intervals(
        CormackJollySeber(),
        birds(),
        quantity=lambda tables: -1 / np.log(tables["phi"]["estimate"]),
        n_jobs=n_jobs,
        **SEEDED,
    )


def median_c_hat(n_jobs):
    twins = birds().assign(freq=2)
    options = SEEDED | {"n_replicates": 200}
    return model_selection.median_c_hat(CormackJollySeber(), twins, n_jobs=n_jobs, **options).c_hat


def power_analysis(n_jobs):
    study = {"phi": 0.8, "p": 0.5}, {"n": [100, 200], "n_occasions": [5]}, Contrast("phi", null=0.7)
    return model_selection.power_analysis(
        CormackJollySeber(), *study, n_jobs=n_jobs, **SEEDED
    ).table


def seasonal_maxima(n_jobs):
    truth = {"psi": 0.6, "p": 0.5, "gamma": 0.2, "epsilon": 0.3}
    X = Occupancy(surveys=[3, 3]).simulate(n=200, values=truth, random_state=0)
    return model_selection.seasonal_maxima(
        Occupancy(surveys=3), X, n_jobs=n_jobs, **SEEDED
    ).replicates


def posterior_predictive_check(n_jobs):
    return model_selection.posterior_predictive_check(
        posterior(),
        statistic=lambda X: X["ch"].str.count("1").sum(),
        n_jobs=n_jobs,
        **(SEEDED | {"n_replicates": 200}),
    ).replicates


QUICK_JOBS = [model_set]
SLOW_JOBS = [
    bootstrap_gof,
    bootstrap_intervals,
    median_c_hat,
    power_analysis,
    seasonal_maxima,
    posterior_predictive_check,
]


def outcome(job, n_jobs):
    """Return a job's answer and warnings, and check that it leaves the process as it was."""
    with warnings.catch_warnings(record=True, action="always") as caught, threadpool_limits(2):
        before = list(warnings.filters), warnings.showwarning
        answer = job(n_jobs)
        assert (warnings.filters, warnings.showwarning) == before
        assert {pool["num_threads"] for pool in threadpool_info()} == {2}
    return answer, [str(each.message) for each in caught if "fork" not in str(each.message)]


@cache
def serial_outcome(job):
    job(None)  # Imports may add filters of their own.
    return outcome(job, None)


@pytest.mark.parametrize("job", [*QUICK_JOBS, *map(slow, SLOW_JOBS)])
def test_the_answer_is_the_same(backend, job, monkeypatch):
    monkeypatch.setattr(running, "_MOST_REPLICATES", 10)
    expected, expected_warnings = serial_outcome(job)
    with parallel_config(backend=backend):
        answer, caught = outcome(job, 2)
    np.testing.assert_equal(as_dict(answer), as_dict(expected))
    assert caught == expected_warnings


def as_dict(answer):
    return pd.DataFrame(np.atleast_1d(answer)).to_dict()


def test_every_job_with_workers_is_tried():
    public = (getattr(model_selection, name) for name in model_selection.__all__)
    parallel = [each for each in public if "n_jobs" in inspect.signature(each).parameters]
    tried = {job.__name__.replace("_", "") for job in QUICK_JOBS + SLOW_JOBS}
    assert {each.__name__.replace("_", "").lower() for each in parallel} == tried


def test_each_warning_names_its_own_model(backend):
    X = birds().assign(AGE=1)
    ranked = ModelSet(CormackJollySeber(), {"phi": FORMULAS}, n_jobs=3, progress=False)
    with parallel_config(backend=backend):
        _, caught = outcome(lambda _: ranked.fit(X), None)
    named = {message.split(", which")[0] for message in caught}
    assert named == {'phi(Age): phi uses "Age"', 'phi(age + log(mass)): phi uses "age"'}


def test_the_warnings_of_tasks_reach_the_caller_in_order(backend):
    tasks = [(1, partial(warnings.warn, f"task {k}")) for k in range(6)]
    with parallel_config(backend=backend):
        _, caught = outcome(lambda n_jobs: running.run(tasks, "task", n_jobs, False), 2)
    assert caught == [f"task {k}" for k in range(6)]


def test_overlapping_threads_keep_their_own_warnings():
    filters, step, recorded = list(warnings.filters), threading.Barrier(2, timeout=60), {}

    def enter_second_and_leave_last():
        step.wait()
        with recorded_warnings() as recorded["second"]:
            step.wait()
            step.wait()
            warnings.warn("second", stacklevel=1)
            step.wait()

    thread = threading.Thread(target=enter_second_and_leave_last)
    thread.start()
    with recorded_warnings() as recorded["first"]:
        step.wait()
        step.wait()
        warnings.warn("first", stacklevel=1)
    with pytest.raises(UserWarning, match="not recorded"):
        warnings.warn("not recorded", stacklevel=1)
    step.wait()
    step.wait()
    thread.join()
    assert {name: [str(w.message) for w in caught] for name, caught in recorded.items()} == {
        "first": ["first"],
        "second": ["second"],
    }
    assert warnings.filters == filters


def test_only_the_chosen_warnings_are_ignored():
    with recorded_warnings() as caught, ignored_warnings(FutureWarning, "old"):
        for text, category in ("old", FutureWarning), ("new", FutureWarning), ("old", UserWarning):
            warnings.warn(text, category, stacklevel=1)
    kept = [(str(each.message), each.category) for each in caught]
    assert kept == [("new", FutureWarning), ("old", UserWarning)]


def test_nothing_that_can_run_in_a_thread_swaps_the_filters():
    files = Path(ecocapture.__file__).parent.rglob("*.py")
    swapping = {path.name for path in files if "catch_warnings" in path.read_text()}
    assert swapping == {"threads.py", "command.py"}
