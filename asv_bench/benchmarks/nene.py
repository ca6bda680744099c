"""The whole nēnē model, on a simulated study of 20 years and about 200 birds."""

import resource
import time
import warnings

import numpyro  # noqa: F401  Importing is not part of a fit.
import pandas as pd

from ecocapture import IntegratedPopulation, MultistateJS

from .common import DATA, warm_up


def tables() -> dict[str, pd.DataFrame]:
    """The study of ``tests/population/test_goose_coverage.py`` with seed 0."""
    years = pd.read_csv(DATA / "sim_geese_years.csv")
    return {
        "X": pd.read_csv(DATA / "sim_geese_histories.csv", dtype={"ch": str}),
        "counts": years[["time", "count"]],
        "classified": years[["time", "classified", "young"]],
    }


def model(**settings: object) -> IntegratedPopulation:
    return IntegratedPopulation(
        "nene",
        phi="~ stage + N_total + (0 + stage | time)",
        f="~ N_total + (1 | time)",
        p="~ (1 | time)",
        count_error="binomial",
    ).set_params(**settings)


CAPTURES = {
    "from first capture": None,
    "Jolly-Seber, entries by stage": MultistateJS(r="~ 1", pent="~ stage * I(Time > 0)"),
    "Jolly-Seber, entries by stage and year": MultistateJS(r="~ 1"),
}


class MaximumLikelihood:
    params = list(CAPTURES)
    param_names = ["captures"]
    timeout = 600
    number, repeat, rounds, warmup_time = 1, 1, 1, 0

    def setup(self, captures: str) -> None:
        self.model, self.tables = model(capture=CAPTURES[captures]), tables()
        warm_up()

    def time_fit(self, captures: str) -> None:
        self.model.fit(**self.tables)

    def peakmem_fit(self, captures: str) -> None:
        self.model.fit(**self.tables)


class Posterior:
    """A short run. The target is 400 effective draws in 2 minutes."""

    timeout = 900
    params = ["cpu_seconds", "ess", "r_hat", "megabytes"]
    param_names = ["measure"]

    def setup_cache(self) -> dict[str, float]:
        start = time.process_time()
        with warnings.catch_warnings(action="ignore"):
            fitted = model(method="nuts", n_draws=400, n_warmup=300).fit(**tables())
        found = pd.concat(fitted.estimates_)
        return {
            "cpu_seconds": time.process_time() - start,
            "ess": found["ess"].min(),
            "r_hat": found["r_hat"].max(),
            "megabytes": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024,
        }

    def track_posterior(self, found: dict[str, float], measure: str) -> float:
        return float(found[measure])
