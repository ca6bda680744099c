"""Choosing between models, checking them, and planning studies."""

from ecocapture.histories import expand_histories
from ecocapture.model_selection.goodness_of_fit.bootstrap import BootstrapGOF, bootstrap_gof
from ecocapture.model_selection.goodness_of_fit.component_tests import (
    ComponentTests,
    cjs_tests,
    multistate_tests,
)
from ecocapture.model_selection.goodness_of_fit.expected import expected_counts
from ecocapture.model_selection.goodness_of_fit.maxima import SeasonalMaxima, seasonal_maxima
from ecocapture.model_selection.goodness_of_fit.overdispersion import (
    MedianCHat,
    fletcher_c_hat,
    median_c_hat,
)
from ecocapture.model_selection.goodness_of_fit.overlap import prior_overlap
from ecocapture.model_selection.goodness_of_fit.predictive import (
    PredictiveCheck,
    posterior_predictive_check,
)
from ecocapture.model_selection.goodness_of_fit.recaptures import m_array
from ecocapture.model_selection.percentiles import bootstrap_intervals
from ecocapture.model_selection.power.analysis import PowerAnalysis, power_analysis
from ecocapture.model_selection.power.contrasts import Contrast
from ecocapture.model_selection.ranking.model_set import ModelSet
from ecocapture.model_selection.ranking.posterior_criteria import information_criteria
from ecocapture.model_selection.ranking.scoring import AICScorer, NoSplit
from ecocapture.model_selection.splitting.animals import AnimalKFold

__all__ = [
    "AICScorer",
    "AnimalKFold",
    "BootstrapGOF",
    "ComponentTests",
    "Contrast",
    "MedianCHat",
    "ModelSet",
    "NoSplit",
    "PowerAnalysis",
    "PredictiveCheck",
    "SeasonalMaxima",
    "bootstrap_gof",
    "bootstrap_intervals",
    "cjs_tests",
    "expand_histories",
    "expected_counts",
    "fletcher_c_hat",
    "information_criteria",
    "m_array",
    "median_c_hat",
    "multistate_tests",
    "posterior_predictive_check",
    "power_analysis",
    "prior_overlap",
    "seasonal_maxima",
]
