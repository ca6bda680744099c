"""Animal survival, abundance and occupancy from imperfect detections."""

from ecocapture import datasets, model_selection, plotting
from ecocapture._version import __version__
from ecocapture.base import MultieventModel, SuperpopulationModel
from ecocapture.capture.cormack_jolly_seber import CormackJollySeber
from ecocapture.capture.jolly_seber import JollySeber
from ecocapture.capture.multistate_cjs import MultistateCJS
from ecocapture.capture.multistate_js import MultistateJS
from ecocapture.capture.rho_cjs import RhoCJS
from ecocapture.capture.sex_uncertain import SuperpopSexUncertain
from ecocapture.design import (
    Curve,
    DayOfYearCosine,
    Entry,
    Multinomial,
    Param,
    Positive,
    Probability,
    Survival,
)
from ecocapture.histories import (
    PairHistories,
    expand_histories,
    from_observation_array,
    read_histories,
)
from ecocapture.model_selection import AnimalKFold
from ecocapture.occupancy import (
    AbundanceDetection,
    AbundanceInitial,
    AbundanceTransition,
    FreeDetection,
    FreeInitial,
    FreeTransition,
    MultistateOccupancy,
    Occupancy,
    PresenceDetection,
    PresenceInitial,
    PresenceTransition,
    ReproductionDetection,
    ReproductionInitial,
    ReproductionTransition,
    TwoSpeciesDetection,
    TwoSpeciesInitial,
    TwoSpeciesTransition,
)

__all__ = [
    "AbundanceDetection",
    "AbundanceInitial",
    "AbundanceTransition",
    "AnimalKFold",
    "CormackJollySeber",
    "Curve",
    "DayOfYearCosine",
    "Entry",
    "FreeDetection",
    "FreeInitial",
    "FreeTransition",
    "JollySeber",
    "MultieventModel",
    "Multinomial",
    "MultistateCJS",
    "MultistateJS",
    "MultistateOccupancy",
    "Occupancy",
    "PairHistories",
    "Param",
    "Positive",
    "PresenceDetection",
    "PresenceInitial",
    "PresenceTransition",
    "Probability",
    "ReproductionDetection",
    "ReproductionInitial",
    "ReproductionTransition",
    "RhoCJS",
    "SuperpopSexUncertain",
    "SuperpopulationModel",
    "Survival",
    "TwoSpeciesDetection",
    "TwoSpeciesInitial",
    "TwoSpeciesTransition",
    "__version__",
    "datasets",
    "expand_histories",
    "from_observation_array",
    "model_selection",
    "plotting",
    "read_histories",
]
