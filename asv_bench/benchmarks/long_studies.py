"""Long studies and large samples without individual covariates, which go by segments."""

import runpy

import numpy as np
import pandas as pd

from ecocapture import CormackJollySeber, MultistateCJS

from .common import cpu_seconds, shared_file, warm_up


def daily_floor() -> dict:
    return runpy.run_path(str(shared_file("baselines/m_array_floor.py")))


def daily(n_occasions: int) -> tuple[CormackJollySeber, pd.DataFrame]:
    """3,000 simulated animals that are seldom caught, and live a quarter of the study."""
    truth = CormackJollySeber(1 - 3.65 / n_occasions, 0.05)
    X = truth.simulate(n=3000, n_occasions=n_occasions, random_state=0)
    return CormackJollySeber(p="~ time"), X


def by_time(n: int, n_occasions: int) -> tuple[CormackJollySeber, pd.DataFrame]:
    X = CormackJollySeber(0.8, 0.5).simulate(n=n, n_occasions=n_occasions, random_state=0)
    return CormackJollySeber("~ time", "~ time"), X


def three_states(n_occasions: int) -> tuple[MultistateCJS, pd.DataFrame]:
    truth = MultistateCJS(0.98, 0.1, 0.05 + 0.85 * np.eye(3), states="ABC")
    X = truth.simulate(n=5000, n_occasions=n_occasions, random_state=0)
    return MultistateCJS(n_starts=1), X


JOBS = {
    "daily_3000x365": lambda: daily(365),
    "by_time_20000x40": lambda: by_time(20_000, 40),
    "by_time_500000x30": lambda: by_time(500_000, 30),
    "three_states_5000x30": lambda: three_states(30),
    "three_states_5000x300": lambda: three_states(300),
}


class LongStudies:
    params = list(JOBS)
    param_names = ["job"]
    timeout = 300

    def setup_cache(self) -> None:
        """Simulate in another process, so that its memory does not count."""
        for job, simulate in JOBS.items():
            pd.to_pickle(simulate(), f"{job}.pickle")

    def setup(self, job: str) -> None:
        self.model, self.X = pd.read_pickle(f"{job}.pickle")
        warm_up()

    def time_fit(self, job: str) -> None:
        self.model.fit(self.X)

    def peakmem_fit(self, job: str) -> None:
        self.model.fit(self.X)


class BesideTheMArray:
    """The daily study, on the floor's own data."""

    timeout = 300

    def setup(self) -> None:
        script = daily_floor()
        seen = script["simulate"]()
        self.floor = lambda: script["fit"](seen)
        self.ours = lambda: CormackJollySeber(p="~ time").fit(seen.astype(int))
        warm_up()

    def time_floor(self) -> None:
        self.floor()

    def time_ecocapture(self) -> None:
        self.ours()

    def track_ratio_to_floor(self) -> float:
        return float(
            np.median([cpu_seconds(self.ours) / cpu_seconds(self.floor) for _ in range(3)])
        )

    track_ratio_to_floor.unit = "ratio"
