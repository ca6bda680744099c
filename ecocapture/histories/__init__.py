"""Encounter histories: their validated form, and the files and tables they come from."""

from ecocapture.histories.counts import expand_histories
from ecocapture.histories.live_dead import from_recovery_matrix
from ecocapture.histories.observation_array import from_observation_array
from ecocapture.histories.pairs import PairHistories
from ecocapture.histories.readers import read_histories
from ecocapture.histories.reversal import reverse_histories

__all__ = [
    "PairHistories",
    "expand_histories",
    "from_observation_array",
    "from_recovery_matrix",
    "read_histories",
    "reverse_histories",
]
