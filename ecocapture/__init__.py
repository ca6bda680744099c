"""Animal survival and abundance from imperfect detections, in the style of scikit-learn."""

from ecocapture import datasets, model_selection
from ecocapture._version import __version__
from ecocapture.capture.cormack_jolly_seber import CormackJollySeber
from ecocapture.capture.jolly_seber import JollySeber
from ecocapture.design.param import Param
from ecocapture.histories import expand_histories, read_histories
from ecocapture.model_selection import AnimalKFold

__all__ = [
    "AnimalKFold",
    "CormackJollySeber",
    "JollySeber",
    "Param",
    "__version__",
    "datasets",
    "expand_histories",
    "model_selection",
    "read_histories",
]
