"""The study's occasions: their times and covariates."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd


@dataclass(frozen=True)
class Occasions:
    times: np.ndarray
    data: pd.DataFrame

    @classmethod
    def parse(cls, n_occasions: int, times: Any, occasion_data: Any) -> "Occasions":
        labels = np.arange(1, n_occasions + 1) if times is None else _parse_times(times)
        if len(labels) != n_occasions:
            raise ValueError(
                f"times has {len(labels)} values but the histories have {n_occasions} occasions. "
                "Give the time of each occasion, not the lengths of the intervals."
            )
        if occasion_data is None:
            return cls(labels, pd.DataFrame(index=range(n_occasions)))
        data = pd.DataFrame(occasion_data).reset_index(drop=True)
        if len(data) != n_occasions:
            raise ValueError(
                f"occasion_data has {len(data)} rows but the histories have {n_occasions} "
                "occasions. Give one row per occasion; an interval takes the row of the occasion "
                "that starts it, so the last row of such a covariate may be NaN."
            )
        if "time" in data.columns:
            if list(data["time"]) != list(labels):
                raise ValueError(
                    f'occasion_data has the "time" column {data["time"].tolist()} but the '
                    f"occasions are {labels.tolist()}. Pass the same values as times=, in the "
                    "same order, or rename the column."
                )
            data = data.drop(columns="time")
        return cls(labels, data)

    def __len__(self) -> int:
        return len(self.times)

    @property
    def intervals(self) -> np.ndarray:
        return np.diff(self.times).astype(float)


def _parse_times(times: Any) -> np.ndarray:
    labels = np.array(times)
    if labels.ndim != 1 or labels.dtype.kind not in "iuf" or not np.isfinite(labels).all():
        raise ValueError(
            f"times={times!r} is not a list of numbers. Give each occasion's time in the unit "
            "that survival should have, such as years."
        )
    labels = labels.astype(float if labels.dtype.kind == "f" else np.int64)
    if len(steps := np.flatnonzero(np.diff(labels) <= 0)):
        t = steps[0]
        raise ValueError(
            f"times must increase, but {labels[t + 1]} follows {labels[t]}. Give the time of each "
            "occasion, not the lengths of the intervals."
        )
    return labels
