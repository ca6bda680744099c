"""From coefficients to real parameters: formulas, constraints and links."""

from ecocapture.design.age_curves import Gompertz, Hill
from ecocapture.design.curves import Curve, DayOfYearCosine
from ecocapture.design.kinds import Entry, Multinomial, Positive, Probability, Survival
from ecocapture.design.param import Param
from ecocapture.design.priors import Beta, Dirichlet, Gamma, HalfNormal, Normal, StudentT, Uniform

__all__ = [
    "Beta",
    "Curve",
    "DayOfYearCosine",
    "Dirichlet",
    "Entry",
    "Gamma",
    "Gompertz",
    "HalfNormal",
    "Hill",
    "Multinomial",
    "Normal",
    "Param",
    "Positive",
    "Probability",
    "StudentT",
    "Survival",
    "Uniform",
]
