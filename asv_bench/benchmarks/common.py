"""Data for the benchmarks."""

import os
from pathlib import Path

import numpy as np
import pandas as pd
from asv_runner.benchmarks.mark import SkipNotImplemented

from ecocapture import CormackJollySeber

DATA = Path(__file__).parents[1] / "data"


def shared_file(name: str) -> Path:
    """A file that may not be distributed. Benchmarks that need it are skipped without it."""
    path = Path(os.environ.get("ECOCAPTURE_SHARED", Path(__file__).parents[3] / "shared")) / name
    if not path.exists():
        raise SkipNotImplemented(f"{name} is not in ../shared or $ECOCAPTURE_SHARED")
    return path


def weight_model() -> CormackJollySeber:
    return CormackJollySeber(phi="~ time + weight", p="~ time")


def weighed_animals(n: int) -> pd.DataFrame:
    """Simulated histories over 15 occasions, in which no two animals have the same weight."""
    animals = pd.DataFrame({"weight": np.random.default_rng(0).normal(size=n)})
    truth = {"phi": {"Intercept": 1.0, "weight": 0.3}, "p": 0.5}
    return CormackJollySeber("~ weight").simulate(
        animals, n_occasions=15, values=truth, random_state=0
    )
