"""Data for the benchmarks."""

import os
import time
import tracemalloc
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd
from asv_runner.benchmarks.mark import SkipNotImplemented

import ecocapture as ec
from ecocapture import CormackJollySeber

DATA = Path(__file__).parents[1] / "data"


def shared_file(name: str) -> Path:
    """A file that may not be distributed. Benchmarks that need it are skipped without it."""
    path = Path(os.environ.get("ECOCAPTURE_SHARED", Path(__file__).parents[3] / "shared")) / name
    if not path.exists():
        raise SkipNotImplemented(f"{name} is not in ../shared or $ECOCAPTURE_SHARED")
    return path


def peak_megabytes(job: Callable[[], object]) -> float:
    """The most that a job holds at once, beyond what its inputs and the libraries take."""
    tracemalloc.start()
    job()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def cpu_seconds(job: Callable[[], object]) -> float:
    start = time.process_time()
    job()
    return time.process_time() - start


def warm_up() -> None:
    """Leaves out the libraries that the first fit imports."""
    CormackJollySeber().fit(["110", "101", "100", "111"])


def weight_model() -> CormackJollySeber:
    return CormackJollySeber(phi="~ time + weight", p="~ time")


def weighed_animals(n: int) -> pd.DataFrame:
    """Simulated histories over 15 occasions, in which no two animals have the same weight."""
    animals = pd.DataFrame({"weight": np.random.default_rng(0).normal(size=n)})
    truth = {"phi": {"Intercept": 1.0, "weight": 0.3}, "p": 0.5}
    return CormackJollySeber("~ weight").simulate(
        animals, n_occasions=15, values=truth, random_state=0
    )


def crossbill() -> pd.DataFrame:
    birds = pd.read_csv(shared_file("data/crossbill.csv"))
    columns = {"ele": birds["ele"], "forest": birds["forest"]}
    for season, year in enumerate([99, *range(8)], 1):
        for k in (1, 2, 3):
            columns[f"y{season}_{k}"] = birds[f"det{year:02}{k}"]
            columns[f"date{season}_{k}"] = birds[f"date{year:02}{k}"]
    return pd.DataFrame(columns)


def frog_model() -> ec.MultistateOccupancy:
    """The best model for Hyla versicolor in Challenger (2010, table 8.5), with 38 parameters."""
    temperature = "temp + I(temp**2)"
    pairs = "0 + state:event"
    return ec.MultistateOccupancy(
        transition=ec.AbundanceTransition("~ season", "~ season"),
        detection=ec.AbundanceDetection(
            p=ec.DayOfYearCosine(level=f"~ state + {temperature}", phase="~ 1"),
            beta=ec.DayOfYearCosine(level=f"~ {pairs} + {temperature}", amplitude=f"~ {pairs}"),
        ),
        surveys=3,
        n_states=4,
    )


def frog_calls() -> pd.DataFrame:
    """Simulated at that study's size: 2,867 sites and 6 seasons, with 55% of the surveys made."""
    rng, n = np.random.default_rng(0), 2867
    surveys = [f"{season}_{k}" for season in range(1, 7) for k in (1, 2, 3)]
    day = rng.uniform([45, 110, 150] * 6, [110, 150, 200] * 6, (n, 18)).round()
    made = np.repeat(rng.random((n, 6)) < 0.6, 3, axis=1) & (rng.random((n, 18)) < 0.925)
    columns = {
        "y": np.where(made, 0, np.nan),
        "day": day,
        "temp": rng.normal(0, 4, (n, 18)).round(1),
    }
    design = pd.concat(
        [pd.DataFrame(v, columns=surveys).add_prefix(k) for k, v in columns.items()], axis=1
    )
    pairs = [f"state[{state}]:event[{event}]" for state, event in ("21", "31", "32")]
    shared = {"level:temp": 0.15, "level:I(temp ** 2)": -0.015, "phase:Intercept": -2.7}
    p = {"level:Intercept": -2.0, "amplitude:Intercept": 2.8}
    p |= {f"{c}:state[T.{k}]": v for c, v in (("level", -0.3), ("amplitude", 0.2)) for k in (2, 3)}
    beta = {f"{c}:{pair}": v for c, v in (("level", -1.5), ("amplitude", 2.0)) for pair in pairs}
    beta |= {f"phase:season[T.{season}]": 0.05 * (-1) ** season for season in range(2, 7)}
    rates = {"psi": [0.4, 0.2, 0.2, 0.2], "decline": 0.2, "gamma": 0.2, "nu1": 0.6, "nu2": 0.6}
    values = rates | {"p": p | shared, "beta": beta | shared}
    return frog_model().simulate(design, values=values, random_state=0)
