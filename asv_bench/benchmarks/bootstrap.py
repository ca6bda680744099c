"""The parametric bootstrap of a fitted model: simulating, refitting and the statistic."""

import numpy as np
import pandas as pd

from ecocapture import CormackJollySeber, Occupancy, datasets
from ecocapture.model_selection import bootstrap_gof

from .common import crossbill
from .fits import dipper, walleye_by_sex

JOBS = {
    "crossbill_100": lambda: (Occupancy().fit(crossbill()), 100),
    "dipper_1000": lambda: (CormackJollySeber("~ time").fit(dipper()), 1000),
    "walleye_100": lambda: (walleye_by_sex().fit(datasets.load_walleye()), 100),
}


class Bootstrap:
    params = list(JOBS)
    param_names = ["job"]
    timeout = 300

    def setup(self, job: str) -> None:
        self.model, self.n = JOBS[job]()

    def time_bootstrap(self, job: str) -> None:
        bootstrap_gof(self.model, n_replicates=self.n, random_state=0, progress=False)

    def peakmem_bootstrap(self, job: str) -> None:
        self.time_bootstrap(job)


class Replicates:
    """Drawing 100 replicates of one cohort on 8 occasions, which should not depend on its size."""

    params = [10_000, 10_000_000]
    param_names = ["n_animals"]

    def setup(self, n_animals: int) -> None:
        X = CormackJollySeber(phi=0.8, p=0.5).simulate(n=[1000], n_occasions=8, random_state=0)
        fit = CormackJollySeber().fit(X.assign(freq=n_animals // 1000)).fit_
        self.sampler = fit.history.sampler(fit.point)

    def time_draw(self, n_animals: int) -> None:
        self.sampler.draw(100, np.random.default_rng(0))


class LongSimulation:
    """11,000 animals on 365 occasions, one by one, as the rank test of a daily study draws them."""

    def setup(self) -> None:
        releases = ["0" * t + "1" + "0" * (364 - t) for t in range(364)]
        self.X = pd.DataFrame({"ch": releases, "freq": 30})

    def time_simulate(self) -> None:
        CormackJollySeber(phi=0.99, p=0.1).simulate(self.X, random_state=0)
