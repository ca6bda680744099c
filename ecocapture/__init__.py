"""Animal survival and abundance from imperfect detections, in the style of scikit-learn."""

from ecocapture import datasets, model_selection
from ecocapture._version import __version__
from ecocapture.base import MultieventModel, SuperpopulationModel
from ecocapture.capture.cormack_jolly_seber import CormackJollySeber
from ecocapture.capture.jolly_seber import JollySeber
from ecocapture.capture.multistate_cjs import MultistateCJS
from ecocapture.capture.multistate_js import MultistateJS
from ecocapture.capture.rho_cjs import RhoCJS
from ecocapture.capture.sex_uncertain import SuperpopSexUncertain
from ecocapture.design import Entry, Multinomial, Param, Positive, Probability, Survival
from ecocapture.histories import (
    PairHistories,
    expand_histories,
    from_observation_array,
    read_histories,
)
from ecocapture.model_selection import AnimalKFold

__all__ = [
    "AnimalKFold",
    "CormackJollySeber",
    "Entry",
    "JollySeber",
    "MultieventModel",
    "Multinomial",
    "MultistateCJS",
    "MultistateJS",
    "PairHistories",
    "Param",
    "Positive",
    "Probability",
    "RhoCJS",
    "SuperpopSexUncertain",
    "SuperpopulationModel",
    "Survival",
    "__version__",
    "datasets",
    "expand_histories",
    "from_observation_array",
    "model_selection",
    "read_histories",
]
