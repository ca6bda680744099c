"""Running long work in parallel, with a progress bar and the same result for any ``n_jobs``."""

import warnings
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any, TypeVar

import numpy as np
from joblib import Parallel, delayed, wrap_non_picklable_objects
from threadpoolctl import threadpool_limits
from tqdm.auto import tqdm

from ecocapture.model.options import generator
from ecocapture.replicates.simulator import Simulator
from ecocapture.runtime.threads import ROUTING, ProcessSetting, recorded_warnings

Result = TypeVar("Result")

# A piece has at most this many replicates, and about this many simulated events.
_MOST_REPLICATES, _MOST_EVENTS = 500, 1_500_000
_SECONDS_BEFORE_BAR = 2
# The order of a threaded sum would otherwise vary with the number of workers.
_ONE_BLAS_THREAD = ProcessSetting(partial(threadpool_limits, 1))


def pieces(
    simulator: Simulator, n_replicates: int, random_state: Any
) -> list[tuple[int, np.random.Generator]]:
    """Divide replicates into pieces, and return each piece's size and random generator."""
    events = np.float64(simulator.n_events)
    most = int(np.clip(np.nan_to_num(_MOST_EVENTS / events), 1, _MOST_REPLICATES))
    sizes = [len(part) for part in np.array_split(range(n_replicates), -(-n_replicates // most))]
    seeds = np.random.SeedSequence(generator(random_state).integers(2**63)).spawn(len(sizes))
    return [(size, np.random.default_rng(seed)) for size, seed in zip(sizes, seeds, strict=True)]


def run(
    tasks: Sequence[tuple[int, Callable[[], Result]]], unit: str, n_jobs: int | None, progress: bool
) -> list[Result]:
    """Run tasks and return their results in order. Each comes with its size, for the bar.

    The tasks' warnings are given here afterwards, since another process would not show them.
    """
    finished = {}
    total = sum(size for size, _ in tasks)
    bar = tqdm(total=total, unit=unit, delay=_SECONDS_BEFORE_BAR, disable=not progress)
    with bar, ROUTING, _ONE_BLAS_THREAD:
        for k, result, caught in _as_finished([task for _, task in tasks], n_jobs):
            finished[k] = result, caught
            bar.update(tasks[k][0])
    in_order = [finished[k] for k in range(len(tasks))]
    for warning in (warning for _, caught in in_order for warning in caught):
        warnings.warn(warning, stacklevel=3)
    return [result for result, _ in in_order]


def _as_finished(tasks: Sequence[Callable[[], Any]], n_jobs: int | None) -> Iterable[Any]:
    """Return what `_run_one` gives for each task, as soon as the joblib backend has it."""
    try:
        workers = Parallel(n_jobs, return_as="generator_unordered")
    except ValueError:
        # The multiprocessing backend returns everything at the end, and cannot pickle a lambda.
        workers = Parallel(n_jobs)
        tasks = [wrap_non_picklable_objects(task, keep_wrapper=False) for task in tasks]
    return workers(delayed(_run_one)(k, task) for k, task in enumerate(tasks))


def _run_one(number: int, task: Callable[[], Result]) -> tuple[int, Result, list[Warning | str]]:
    """Return a task's number, its result and its warnings."""
    with _ONE_BLAS_THREAD, recorded_warnings() as caught:
        return number, task(), [each.message for each in caught]
