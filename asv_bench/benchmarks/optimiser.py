"""The optimiser's work as the coefficients grow, and on a model with many local optima."""

from collections import Counter
from typing import Any
from unittest.mock import patch

import numpy as np

from ecocapture import CormackJollySeber, MultistateCJS, read_histories
from ecocapture.likelihood.total import BoundLikelihood

from .common import shared_file, warm_up
from .long_studies import daily_floor


def evaluations(model: Any, X: Any) -> Counter:
    """Fit a model, and count the calls of its likelihood and the points in them."""
    counts, evaluate = Counter(), BoundLikelihood.__call__

    def counted(likelihood: BoundLikelihood, points: np.ndarray) -> Any:
        counts.update(calls=1, points=len(points))
        return evaluate(likelihood, points)

    with patch.object(BoundLikelihood, "__call__", counted):
        model.fit(X)
    return counts


class Iterations:
    """A daily study with p by time, and so one coefficient for each occasion."""

    params = [36, 365]
    param_names = ["n_coefficients"]

    def setup(self, n: int) -> None:
        self.floor = daily_floor()
        self.seen = self.floor["simulate"](3000 * n // 365, n)
        self.model, self.X = CormackJollySeber(p="~ time", random_state=0), self.seen.astype(int)

    def track_iterations(self, n: int) -> int:
        """Those of the first start."""
        return int(self.model.fit(self.X).starts_["n_iter"].iloc[0])

    def track_iterations_of_floor(self, n: int) -> int:
        return self.floor["fit"](self.seen)[1]

    def track_calls(self, n: int) -> int:
        """Those of the whole fit, with its extra starts and standard errors."""
        return evaluations(self.model, self.X)["calls"]

    def track_points(self, n: int) -> int:
        return evaluations(self.model, self.X)["points"]

    track_iterations.unit = track_iterations_of_floor.unit = "iterations"
    track_calls.unit, track_points.unit = "calls", "points"


class Recruitment:
    """Two states and 92 parameters, some of which end on a boundary."""

    timeout = 300

    def setup(self) -> None:
        X = read_histories(shared_file("data/multistate_recruitment.csv"))
        self.X = X[~X["ch"].str.contains("2.*1")]
        self.model = MultistateCJS(
            phi="~ C(np.where(state == 2, 2, np.minimum(Age, 1))) * time",
            p="~ state + time",
            psi="~ C(np.minimum(Age, 3))",
            impossible=[(2, 1)],
            random_state=0,
        )
        warm_up()

    def time_fit(self) -> None:
        self.model.fit(self.X)

    def peakmem_fit(self) -> None:
        self.model.fit(self.X)

    def track_neg2loglik(self) -> float:
        return -2 * self.model.fit(self.X).loglik_

    def track_points(self) -> int:
        return evaluations(self.model, self.X)["points"]

    track_neg2loglik.unit, track_points.unit = "-2 log L", "points"
