"""Encounter histories: their validated form, and the files and tables they come from."""

from ecocapture.histories.counts import expand_histories
from ecocapture.histories.observation_array import from_observation_array
from ecocapture.histories.pairs import PairHistories
from ecocapture.histories.readers import read_histories

__all__ = ["PairHistories", "expand_histories", "from_observation_array", "read_histories"]
