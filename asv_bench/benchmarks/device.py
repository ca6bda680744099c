"""What one gradient asks of a GPU. These are counts, so they need no GPU and no quiet machine."""

import numpy as np
import pandas as pd

from ecocapture import CormackJollySeber
from ecocapture.histories.parsing import parse_histories
from ecocapture.hmm.backend import Backend
from ecocapture.likelihood.histories.likelihood import HistoryLikelihood
from ecocapture.model.history_design import HistoryDesign

from .counting import DEVICE, CountingNamespace


class OneGradient:
    """CJS with an individual covariate, on 10 occasions."""

    params = [100_000, 1_000_000]
    param_names = ["animals"]
    timeout = 300

    def setup(self, n_animals: int) -> None:
        animals = pd.DataFrame({"mass": np.random.default_rng(0).normal(size=n_animals)})
        X = CormackJollySeber(0.75, 0.5).simulate(animals, n_occasions=10, random_state=0)
        histories, self.xp = parse_histories(X), CountingNamespace()
        structure = HistoryDesign(CormackJollySeber("~ time + mass", "~ time"), histories)
        rows, backend = structure.rows(histories, fitting=True), Backend(self.xp, DEVICE)
        self.likelihood = HistoryLikelihood(structure, rows, backend, learn=True)
        # The first call also sends the data.
        self.likelihood(structure.start()[None])
        self.xp.reset()
        self.likelihood(structure.start()[None])

    def track_blocks(self, n_animals: int) -> int:
        return len(self.likelihood.blocks)

    def track_operations(self, n_animals: int) -> int:
        """Functions, operators and methods that give a new array. Views are left out."""
        return self.xp.operations.total()

    def track_views(self, n_animals: int) -> int:
        return self.xp.views.total()

    def track_transfers(self, n_animals: int) -> int:
        return self.xp.transfers.total()

    track_blocks.unit, track_operations.unit = "blocks", "operations"
    track_views.unit, track_transfers.unit = "views", "transfers"
