"""Whole fits by NUTS: compilation, warm-up and every table included."""

import time
import warnings

import numpyro  # noqa: F401  Importing is not part of a fit.
import pandas as pd

from ecocapture import Beta, CormackJollySeber, MultistateJS, Param, read_histories

from .common import DATA


def stages() -> MultistateJS:
    phi = Param("~ stage", fixed={"stage == 2": 1})
    p = Param("~ stage", fixed={"stage == 1": 0.95, "stage == 2": 0})
    return MultistateJS(phi, p, method="nuts")


def stages_large() -> MultistateJS:
    between = "stage in (2, 3)"
    p = Param("~ stage", fixed={between: 0}, prior={"stage == 1": Beta(10, 10)})
    return MultistateJS(Param("~ stage", fixed={between: 1}), p, method="nuts")


def year_effects() -> CormackJollySeber:
    """A short run. The target is 400 effective draws in 30 seconds."""
    return CormackJollySeber("~ w + (1 | time)", method="nuts", n_draws=150, n_warmup=150)


JOBS = (stages, stages_large, year_effects)


class Posterior:
    timeout = 600

    def setup_cache(self) -> dict[str, dict[str, float]]:
        found = {}
        for job in JOBS:
            X = read_histories(DATA / f"sim_{job.__name__}.csv")
            start = time.process_time()
            with warnings.catch_warnings(action="ignore"):
                tables = pd.concat(job().fit(X).estimates_)
            seconds, ess = time.process_time() - start, tables["ess"].min()
            found[job.__name__] = {
                "cpu_seconds": seconds,
                "ess": ess,
                "ess_per_cpu_second": ess / seconds,
                "r_hat": tables["r_hat"].max(),
            }
        return found

    params = ([job.__name__ for job in JOBS], ["cpu_seconds", "ess", "ess_per_cpu_second", "r_hat"])
    param_names = ["job", "measure"]

    def track_posterior(self, found: dict[str, dict[str, float]], job: str, measure: str) -> float:
        return float(found[job][measure])
