"""From coefficients to real parameters: formulas, constraints and links."""

from ecocapture.design.curves import Curve, DayOfYearCosine
from ecocapture.design.kinds import Entry, Multinomial, Positive, Probability, Survival
from ecocapture.design.param import Param

__all__ = [
    "Curve",
    "DayOfYearCosine",
    "Entry",
    "Multinomial",
    "Param",
    "Positive",
    "Probability",
    "Survival",
]
