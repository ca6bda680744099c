"""From one row per capture to histories."""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import ecocapture as ec

from .common import peak_megabytes


def captures(n: int) -> pd.DataFrame:
    """Simulated, all as text: three captures an animal, at random minutes of 20 years."""
    rng = np.random.default_rng(0)
    animal = rng.integers(n // 3, size=n)
    minutes = np.datetime64("2001-01-01T00:00") + rng.integers(20 * 365 * 1440, size=n)
    columns = {
        "id": np.char.add("R", animal.astype(str)),
        "date": minutes.astype(str),
        "site": rng.choice(list("ABC"), n // 3)[animal],
        "sex": np.array(["F", "M"])[animal % 2],
        "fate": np.full(n, "alive"),
    }
    return pd.DataFrame(columns)


class Captures:
    params = [100_000, 1_000_000, 3_000_000]
    param_names = ["captures"]
    timeout = 300
    repeat, number, rounds, warmup_time = 3, 1, 1, 0

    def setup(self, n: int) -> None:
        self.table = captures(n)
        self.transformer = ec.CaptureHistories(state="site", fate="fate", covariates=["sex"])

    def time_convert(self, n: int) -> None:
        self.transformer.fit_transform(self.table)

    def track_convert_memory(self, n: int) -> float:
        return peak_megabytes(lambda: self.transformer.fit_transform(self.table))

    track_convert_memory.unit = "MB"


class CaptureFile:
    params = [100_000, 1_000_000]
    param_names = ["captures"]
    timeout = 300
    repeat, number, rounds, warmup_time = 1, 1, 1, 0

    def setup(self, n: int) -> None:
        self.folder = tempfile.TemporaryDirectory()
        captures(n).to_csv(Path(self.folder.name, "captures.csv"), index=False)

    def teardown(self, n: int) -> None:
        self.folder.cleanup()

    def time_read(self, n: int) -> None:
        ec.read_table(Path(self.folder.name, "captures.csv"))
