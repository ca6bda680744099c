"""Models of counts and productivity, and the integrated model that joins them to captures."""

from ecocapture.population.brood_size import BroodSize
from ecocapture.population.forecast import Forecast
from ecocapture.population.integrated import IntegratedPopulation
from ecocapture.population.life_cycle import LifeCycle
from ecocapture.population.nest_survival import NestSurvival
from ecocapture.population.scenario import Scenario
from ecocapture.population.state_space import StateSpaceCounts

__all__ = [
    "BroodSize",
    "Forecast",
    "IntegratedPopulation",
    "LifeCycle",
    "NestSurvival",
    "Scenario",
    "StateSpaceCounts",
]
