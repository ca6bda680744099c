"""One likelihood with its gradient, beside a loop written by hand for this one model."""

import runpy
import timeit

import numpy as np
import pandas as pd

from ecocapture.histories.parsing import parse_histories
from ecocapture.hmm.backend import Backend
from ecocapture.likelihood.histories.likelihood import HistoryLikelihood
from ecocapture.model.history_design import HistoryDesign

from .common import shared_file, weighed_animals, weight_model


def prepare(X: pd.DataFrame) -> tuple[HistoryLikelihood, np.ndarray]:
    histories = parse_histories(X)
    structure = HistoryDesign(weight_model(), histories)
    likelihood = HistoryLikelihood(
        structure, structure.rows(histories, fitting=True), Backend(), learn=True
    )
    point = structure.start()[None]
    likelihood(point)  # The first call also builds the blocks.
    return likelihood, point


class Kernel:
    def setup(self) -> None:
        self.likelihood, self.point = prepare(weighed_animals(100_000))

    def time_likelihood_and_gradient(self) -> None:
        self.likelihood(self.point)

    def peakmem_likelihood_and_gradient(self) -> None:
        self.likelihood(self.point)


class BesideTheFloor:
    """Both on the floor's own 100,000 animals."""

    def setup(self) -> None:
        script = runpy.run_path(str(shared_file("baselines/cjs_floor.py")))
        seen, first, weight = script["simulate"](100_000)
        arguments = (seen, first, weight, np.ones(14), 0.3, np.zeros(14))
        self.floor = lambda: script["loglik_and_gradient"](*arguments)
        X = pd.DataFrame(seen.T, columns=[f"y{t}" for t in range(1, 16)]).assign(weight=weight)
        likelihood, point = prepare(X)
        self.ours = lambda: likelihood(point)

    def time_floor(self) -> None:
        self.floor()

    def time_ecocapture(self) -> None:
        self.ours()

    def track_ratio_to_floor(self) -> float:
        """Timed in turns, so that a busy machine slows both alike."""
        turns = [[timeit.timeit(f, number=1) for f in (self.ours, self.floor)] for _ in range(60)]
        return float(np.median([ours / floor for ours, floor in turns]))

    track_ratio_to_floor.unit = "ratio"
