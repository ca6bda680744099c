"""How time and memory grow with the work, and what a second core or a GPU adds."""

import multiprocessing
import os
import time
from collections.abc import Callable

import numpy as np
import pandas as pd
from asv_runner.benchmarks.mark import SkipNotImplemented

import ecocapture as ec

from .common import peak_megabytes, warm_up, weighed_animals, weight_model

Job = tuple[ec.MultieventModel, pd.DataFrame]


def with_covariates(n_covariates: int, n_occasions: int) -> Job:
    """10,000 simulated animals, with a coefficient for each covariate and two more."""
    names = [f"x{k}" for k in range(n_covariates)]
    animals = pd.DataFrame(
        np.random.default_rng(0).normal(size=(10_000, n_covariates)), None, names
    )
    truth = ec.CormackJollySeber(phi=1 - 4 / n_occasions, p=0.5)
    X = truth.simulate(animals, n_occasions=n_occasions, random_state=0)
    return ec.CormackJollySeber(f"~ {' + '.join(names)}"), X


def with_states(n_states: int) -> Job:
    """Every move is possible, so ten times the states are a hundred times the cells."""
    states = [chr(ord("A") + k) for k in range(n_states)]
    model = ec.MultistateCJS("~ x", "~ 1", "~ 1", states=states, n_starts=1)
    animals = pd.DataFrame({"x": np.random.default_rng(0).normal(size=5000)})
    truth = {"phi": 0.8, "p": 0.5, "psi": 0.3 / (n_states - 1)}
    return model, model.simulate(animals, n_occasions=8, values=truth, random_state=0)


JOBS: dict[str, Callable[[], Job]] = {
    "animals_1x": lambda: (weight_model(), weighed_animals(10_000)),
    "animals_10x": lambda: (weight_model(), weighed_animals(100_000)),
    "animals_100x": lambda: (weight_model(), weighed_animals(1_000_000)),
    "occasions_1x": lambda: with_covariates(1, 15),
    "occasions_10x": lambda: with_covariates(1, 150),
    "states_1x": lambda: with_states(2),
    "states_10x": lambda: with_states(20),
    "coefficients_1x": lambda: with_covariates(4, 15),
    "coefficients_10x": lambda: with_covariates(58, 15),
}


class Scaling:
    params = list(JOBS)
    param_names = ["job"]
    timeout = 600
    repeat, number, rounds, warmup_time = (1, 5, 5), 1, 1, 0

    def setup(self, job: str) -> None:
        self.model, self.X = JOBS[job]()
        warm_up()

    def time_fit(self, job: str) -> None:
        self.model.fit(self.X)

    def track_fit_memory(self, job: str) -> float:
        return peak_megabytes(lambda: self.model.fit(self.X))

    track_fit_memory.unit = "MB"


class Million:
    timeout = 600

    def setup(self) -> None:
        self.X = weighed_animals(1_000_000)
        warm_up()

    def _seconds(self, n_threads: int) -> float:
        os.environ["OMP_NUM_THREADS"] = str(n_threads)
        start = time.perf_counter()
        weight_model().fit(self.X)
        return time.perf_counter() - start

    def track_speedup_on_two_cores(self) -> float:
        return float(np.median([self._seconds(1) / self._seconds(2) for _ in range(3)]))

    track_speedup_on_two_cores.unit = "ratio"

    def track_speedup_of_two_processes(self) -> float:
        """The hardware's ceiling: two independent fits at once, against one after the other."""
        alone = self._seconds(1)
        other = multiprocessing.get_context("fork").Process(target=self._seconds, args=(1,))
        start = time.perf_counter()
        other.start()
        self._seconds(1)
        other.join()
        return 2 * alone / (time.perf_counter() - start)

    track_speedup_of_two_processes.unit = "ratio"

    def peakmem_fit_on_two_cores(self) -> None:
        self._seconds(2)


class GPU:
    """No GPU has run these."""

    params = ["animals_10x", "animals_100x", "states_10x"]
    param_names = ["job"]
    timeout = 600

    def setup(self, job: str) -> None:
        try:
            import cupy
        except ImportError:
            raise SkipNotImplemented("CuPy is not installed") from None
        if not cupy.is_available():
            raise SkipNotImplemented("there is no GPU")
        model, self.X = JOBS[job]()
        self.model = model.set_params(backend="cupy").fit(self.X)

    def time_fit(self, job: str) -> None:
        self.model.fit(self.X)


class Import:
    repeat = 5

    def timeraw_package(self) -> str:
        return "import ecocapture"

    def timeraw_first_estimator(self) -> str:
        return "from ecocapture import JollySeber"

    def timeraw_scikit_learn_and_pandas_alone(self) -> str:
        return "import pandas, sklearn.base"
