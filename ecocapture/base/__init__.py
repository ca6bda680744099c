"""The estimator base classes, and everything that they do with a model's declaration."""

from ecocapture.base.estimator import MultieventModel
from ecocapture.base.open_population import SuperpopulationModel
from ecocapture.hmm.operations import at_interval_end, at_interval_start, from_interval_before

__all__ = [
    "MultieventModel",
    "SuperpopulationModel",
    "at_interval_end",
    "at_interval_start",
    "from_interval_before",
]
