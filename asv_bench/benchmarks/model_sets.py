"""Many small fits, whose time is mostly overhead: 64 dipper models, with marked beside them."""

import numpy as np
import pandas as pd

import ecocapture as ec
from ecocapture.model_selection import ModelSet

from .common import cpu_seconds, shared_file
from .peers import require, run_peer

FORMULAS = [
    "~ 1",
    "~ time",
    "~ sex",
    "~ Time",
    "~ flood",
    "~ sex + time",
    "~ sex * time",
    "~ sex + flood",
]


def rank_dipper_models(X: pd.DataFrame) -> pd.DataFrame:
    """Fit every pair of formulas for phi and p, each with its tables and standard errors."""
    model = ec.CormackJollySeber(occasion_data=pd.DataFrame({"flood": [0, 1, 1, 0, 0, 0, 0]}))
    return ModelSet(model, {"phi": FORMULAS, "p": FORMULAS}, progress=False).fit(X).table_


class DipperSet:
    timeout = 300
    repeat, number, rounds, warmup_time = 5, 1, 1, 0

    def setup(self) -> None:
        self.X = ec.read_histories(shared_file("data/dipper.csv"))
        rank_dipper_models(self.X)

    def time_64_models(self) -> None:
        rank_dipper_models(self.X)


class DipperSetBesideMarked:
    timeout = 1200

    def setup(self) -> None:
        require("marked")
        X = ec.read_histories(shared_file("data/dipper.csv"))
        self.ours = lambda: rank_dipper_models(X)
        self.ours()

    def track_times_faster_per_model(self) -> float:
        """marked's time for phi(time) p(time), over our mean time for a model of the set."""
        before = cpu_seconds(self.ours)
        theirs = run_peer("marked", "dipper_cjs", shared_file("data/dipper.csv"))
        ours = np.median([before, cpu_seconds(self.ours), cpu_seconds(self.ours)])
        return float(theirs / (ours / len(FORMULAS) ** 2))

    track_times_faster_per_model.unit = "ratio"
