"""Turn coefficients into real parameters, through formulas, fixed values, links and priors.

Terms used throughout the package:

- A cell is one combination of a parameter's own axes, such as a pair of states.
- A grid is everything that a parameter varies over, ``(cell, time, row)``. An entry is one place
  on it. An array over a grid has length 1 on any axis along which it is constant.
- A block is a set of rows that are evaluated together.
- Coordinates are the rescaled coefficients that the optimiser sees; see `basis`.
- To learn is to take levels, means, knots and the like from the data of the fit, so that new data
  are coded in the same way.
"""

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
