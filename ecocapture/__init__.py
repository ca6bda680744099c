"""Animal survival, abundance and occupancy from imperfect detections."""

from ecocapture import datasets, model_selection, plotting
from ecocapture._version import __version__
from ecocapture.base import MultieventModel, SuperpopulationModel
from ecocapture.capture.closed_population import ClosedPopulation
from ecocapture.capture.cormack_jolly_seber import CormackJollySeber
from ecocapture.capture.dead_recovery import DeadRecovery
from ecocapture.capture.hidden import (
    BetaHeterogeneity,
    LogitNormalHeterogeneity,
    MissingGroup,
    Mixture,
    Stopover,
    TrueAge,
)
from ecocapture.capture.jolly_seber import JollySeber
from ecocapture.capture.known_fate import KnownFate
from ecocapture.capture.live_dead import LiveDead
from ecocapture.capture.multistate_cjs import MultistateCJS
from ecocapture.capture.multistate_js import MultistateJS
from ecocapture.capture.pradel import Pradel
from ecocapture.capture.rho_cjs import RhoCJS
from ecocapture.capture.robust_design import RobustDesign
from ecocapture.capture.sex_uncertain import SuperpopSexUncertain
from ecocapture.design import (
    Beta,
    Curve,
    DayOfYearCosine,
    Dirichlet,
    Entry,
    Gamma,
    Gompertz,
    HalfNormal,
    Hill,
    Multinomial,
    Normal,
    Param,
    Positive,
    Probability,
    StudentT,
    Survival,
    Uniform,
)
from ecocapture.histories import (
    PairHistories,
    expand_histories,
    from_observation_array,
    from_recovery_matrix,
    read_histories,
    reverse_histories,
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
from ecocapture.population import (
    BroodSize,
    IntegratedPopulation,
    LifeCycle,
    NestSurvival,
    Scenario,
    StateSpaceCounts,
)

__all__ = [
    "AbundanceDetection",
    "AbundanceInitial",
    "AbundanceTransition",
    "AnimalKFold",
    "Beta",
    "BetaHeterogeneity",
    "BroodSize",
    "ClosedPopulation",
    "CormackJollySeber",
    "Curve",
    "DayOfYearCosine",
    "DeadRecovery",
    "Dirichlet",
    "Entry",
    "FreeDetection",
    "FreeInitial",
    "FreeTransition",
    "Gamma",
    "Gompertz",
    "HalfNormal",
    "Hill",
    "IntegratedPopulation",
    "JollySeber",
    "KnownFate",
    "LifeCycle",
    "LiveDead",
    "LogitNormalHeterogeneity",
    "MissingGroup",
    "Mixture",
    "MultieventModel",
    "Multinomial",
    "MultistateCJS",
    "MultistateJS",
    "MultistateOccupancy",
    "NestSurvival",
    "Normal",
    "Occupancy",
    "PairHistories",
    "Param",
    "Positive",
    "Pradel",
    "PresenceDetection",
    "PresenceInitial",
    "PresenceTransition",
    "Probability",
    "ReproductionDetection",
    "ReproductionInitial",
    "ReproductionTransition",
    "RhoCJS",
    "RobustDesign",
    "Scenario",
    "StateSpaceCounts",
    "Stopover",
    "StudentT",
    "SuperpopSexUncertain",
    "SuperpopulationModel",
    "Survival",
    "TrueAge",
    "TwoSpeciesDetection",
    "TwoSpeciesInitial",
    "TwoSpeciesTransition",
    "Uniform",
    "__version__",
    "datasets",
    "expand_histories",
    "from_observation_array",
    "from_recovery_matrix",
    "model_selection",
    "plotting",
    "read_histories",
    "reverse_histories",
]
