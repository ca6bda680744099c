"""Encounter histories: their validated form, and the files and tables they come from."""

from ecocapture.histories.counts import expand_histories
from ecocapture.histories.description import describe_histories
from ecocapture.histories.files.inp_writer import write_inp
from ecocapture.histories.files.readers import read_histories, read_table
from ecocapture.histories.live_dead import from_recovery_matrix
from ecocapture.histories.observation_array import from_observation_array
from ecocapture.histories.pairs import PairHistories
from ecocapture.histories.reversal import reverse_histories
from ecocapture.histories.transformers.captures import CaptureHistories
from ecocapture.histories.transformers.reshaping import (
    AbundanceClasses,
    CollapseHistories,
    PoolOccasions,
    RecodeEvents,
)
from ecocapture.histories.transformers.surveys import SurveyHistories

__all__ = [
    "AbundanceClasses",
    "CaptureHistories",
    "CollapseHistories",
    "PairHistories",
    "PoolOccasions",
    "RecodeEvents",
    "SurveyHistories",
    "describe_histories",
    "expand_histories",
    "from_observation_array",
    "from_recovery_matrix",
    "read_histories",
    "read_table",
    "reverse_histories",
    "write_inp",
]
