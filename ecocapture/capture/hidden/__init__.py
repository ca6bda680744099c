"""Traits of an animal that are hidden, or recorded for only some. Each combines with a model."""

from ecocapture.capture.hidden.beta import BetaHeterogeneity
from ecocapture.capture.hidden.logit_normal import LogitNormalHeterogeneity
from ecocapture.capture.hidden.missing_group import MissingGroup
from ecocapture.capture.hidden.mixture import Mixture
from ecocapture.capture.hidden.stopover import Stopover
from ecocapture.capture.hidden.true_age import TrueAge

__all__ = [
    "BetaHeterogeneity",
    "LogitNormalHeterogeneity",
    "MissingGroup",
    "Mixture",
    "Stopover",
    "TrueAge",
]
