"""Share the tasks of one likelihood among the CPU's cores, by threads."""

import os
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import Any

import numpy as np
from joblib import cpu_count
from threadpoolctl import ThreadpoolController

from ecocapture.runtime.threads import ProcessSetting

# On shorter vectors, threads spend more time waiting for the interpreter's lock than they save.
WORTH_A_THREAD = 20_000
_MOST_THREADS = 4

# BLAS's own threads would compete with ours for the cores, and change the order of its sums.
_libraries = cache(ThreadpoolController)
_ONE_BLAS_THREAD = ProcessSetting(lambda: _libraries().limit(limits=1, user_api="blas"))


def n_threads() -> int:
    """Return how many threads a fit may use: ``OMP_NUM_THREADS`` or 4, and at most the cores."""
    limit = os.environ.get("OMP_NUM_THREADS", "")
    wanted = int(limit) if limit.isdecimal() else _MOST_THREADS
    return min(cpu_count(), wanted) if wanted > 1 else 1


def map_on_cores(function: Callable[[Any], Any], tasks: Sequence[Any]) -> list[Any]:
    """Return ``function(task)`` for each task in order, whatever the number of threads.

    Each thread takes the next task when it is free. The calling thread is one of them: it would
    otherwise wake for every result, and its memory would lie idle.
    """
    results: list[Any] = [None] * len(tasks)
    waiting, errors = deque(range(len(tasks))), np.geterr()

    def work() -> None:
        try:
            with np.errstate(**errors):
                while (k := _take(waiting)) is not None:
                    results[k] = function(tasks[k])
        finally:
            # After an error or Ctrl-C, the other threads must find nothing more to do.
            waiting.clear()

    n_helpers = min(n_threads(), len(tasks)) - 1
    with _ONE_BLAS_THREAD, ThreadPoolExecutor(max(n_helpers, 1)) as pool:
        helpers = [pool.submit(work) for _ in range(n_helpers)]
        work()
        for helper in helpers:
            helper.result()
    return results


def _take(waiting: deque[int]) -> int | None:
    """Return the next task's number, or None. Only the removal itself is safe between threads."""
    try:
        return waiting.popleft()
    except IndexError:
        return None
