"""Running long work in parallel, with a progress bar and the same result for any ``n_jobs``."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np
from joblib import Parallel, delayed
from threadpoolctl import threadpool_limits
from tqdm.auto import tqdm

from ecocapture.model.options import generator
from ecocapture.replicates.simulator import Simulator

Result = TypeVar("Result")

# A piece has at most this many replicates, and about this many simulated events.
_MOST_REPLICATES, _MOST_EVENTS = 500, 1_500_000
_SECONDS_BEFORE_BAR = 2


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
    """Run tasks and return their results in order. Each comes with its size, for the bar."""
    finished = []
    total = sum(size for size, _ in tasks)
    with tqdm(total=total, unit=unit, delay=_SECONDS_BEFORE_BAR, disable=not progress) as bar:
        calls = (delayed(_on_one_thread)(k, task) for k, (_, task) in enumerate(tasks))
        for k, result in Parallel(n_jobs, return_as="generator_unordered")(calls):
            finished.append((k, result))
            bar.update(tasks[k][0])
    return [result for _, result in sorted(finished, key=lambda pair: pair[0])]


def _on_one_thread(number: int, task: Callable[[], Result]) -> tuple[int, Result]:
    # The order of a threaded sum would otherwise vary with the number of workers.
    with threadpool_limits(1):
        return number, task()
