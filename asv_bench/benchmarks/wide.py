"""Models with many hidden states: sites, quadrature nodes and the totals of a population."""

from collections.abc import Callable
from unittest import mock

import numpy as np
import pandas as pd

import ecocapture as ec

from .common import cpu_seconds, peak_megabytes, warm_up
from .scaling import Job, with_states


def sites(**formulas: str | None) -> Job:
    """The 20 states of the scaling benchmark, with other formulas."""
    model, X = with_states(20)
    return model.set_params(**formulas), X


def quadrature(hidden: ec.LogitNormalHeterogeneity | ec.BetaHeterogeneity) -> Job:
    """5,000 animals over 10 occasions, whose capture depends on a covariate and a hidden trait."""
    animals = pd.DataFrame({"x": np.random.default_rng(0).normal(size=5000)})
    truth = ec.CormackJollySeber(0.8, 0.5, hidden=ec.LogitNormalHeterogeneity(sd=1.0))
    X = truth.simulate(animals, n_occasions=10, random_state=0)
    return ec.CormackJollySeber(p="~ x", hidden=hidden), X


JOBS: dict[str, Callable[[], Job]] = {
    "states_20": sites,
    "states_20_moves_by_time": lambda: sites(psi="~ time"),
    "states_20_moves_by_covariate": lambda: sites(psi="~ x"),
    "logit_normal": lambda: quadrature(ec.LogitNormalHeterogeneity()),
    "beta": lambda: quadrature(ec.BetaHeterogeneity()),
}


class ManyStates:
    params = list(JOBS)
    param_names = ["job"]
    timeout = 600
    repeat, number, rounds, warmup_time = (1, 5, 5), 1, 1, 0

    def setup(self, job: str) -> None:
        self.model, self.X = JOBS[job]()
        warm_up()

    def time_fit(self, job: str) -> None:
        self.model.fit(self.X)

    def track_speedup_over_the_plain_pass(self, job: str) -> float:
        wide = cpu_seconds(lambda: self.model.fit(self.X))
        with mock.patch("ecocapture.likelihood.histories.masks.FEWEST_WIDE_STATES", np.inf):
            return cpu_seconds(lambda: self.model.fit(self.X)) / wide

    track_speedup_over_the_plain_pass.unit = "ratio"

    def track_fit_memory(self, job: str) -> float:
        return peak_megabytes(lambda: self.model.fit(self.X))

    track_fit_memory.unit = "MB"


class ExactProcess:
    """Histories, broods and 20 years of Poisson counts, from a population of about 100."""

    params = [300, 3000]
    param_names = ["max_total"]
    timeout = 600
    repeat, number, rounds, warmup_time = (1, 5, 5), 1, 1, 0

    def setup(self, max_total: int) -> None:
        years, options = np.arange(1, 21), {"female_share": 0.5, "count_error": "poisson"}
        first_captures = ["0" * t + "1" + "0" * (19 - t) for t in range(19)]
        start = {"mean": [45, 55], "variance": [0, 0]}
        truth = ec.IntegratedPopulation(phi=[0.3, 0.55], p=0.6, f=3.0, initial=start, **options)
        self.tables = truth.simulate(
            pd.DataFrame({"ch": first_captures * 2, "stage": np.repeat([1, 2], 19), "freq": 15}),
            counts=pd.DataFrame({"time": years, "count": 100}),
            productivity=pd.DataFrame({"time": years, "stage": 2, "young": 0, "broods": 15}),
            random_state=0,
        )
        self.model = ec.IntegratedPopulation(process="exact", max_total=max_total, **options)
        warm_up()

    def time_fit(self, max_total: int) -> None:
        self.model.fit(**self.tables)

    def track_fit_memory(self, max_total: int) -> float:
        return peak_megabytes(lambda: self.model.fit(**self.tables))

    track_fit_memory.unit = "MB"
