"""`Param`, by which a user gives a parameter's formula, link, fixed values and prior."""

from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
from sklearn.base import BaseEstimator

from ecocapture.design.curves import Curve


class Param(BaseEstimator):
    """A parameter's formula or index matrix, with its link, fixed values and prior.

    Parameters
    ----------
    formula : str or Curve, optional
        A formula such as ``"~ sex + time"``. Without it or ``index``, ``"~ 1"``, or
        the model's own choice for a parameter whose default is None.
    link : {"logit", "log", "identity", "sin", "probit", "cloglog", "loglog", "mlogit"}, optional
        By default the model's own: "mlogit" for probabilities that sum to 1, else "logit".
    fixed : dict, optional
        Conditions on the parameter's design table, and the value where each holds.
    index : array-like of int, optional
        Program MARK's index matrix, over the parameter's axes with time last. Cells with the
        same number share a value. Further leading axes are the columns in ``groups``; a
        triangular list of lists is cohort by time. None marks a cell that is not estimated.
    prior : prior or dict, optional
        Such as ``Beta(10, 10)``, for every value. A dict's keys are conditions, names of
        coefficients, or "sd" for the random effects. Under ``method="ml"`` it is a penalty.

    References
    ----------
    White, G. C. and Burnham, K. P. (1999). Program MARK: survival estimation from populations
    of marked animals. Bird Study 46, S120-S139.

    Examples
    --------
    >>> Param("~ time", fixed={"time in (2, 4, 6)": 0})
    Param(fixed={'time in (2, 4, 6)': 0}, formula='~ time')
    >>> Param(index=[0, 1, 1, 0])
    Param(index=[0, 1, 1, 0])
    """

    def __init__(
        self,
        formula: str | Curve | None = None,
        *,
        link: str | None = None,
        fixed: Mapping[str, float] | None = None,
        index: Any = None,
        prior: Any = None,
    ) -> None:
        self.formula = formula
        self.link = link
        self.fixed = fixed
        self.index = index
        self.prior = prior


# A formula, another parameter's name, a Param, or fixed values: one, or an array over the axes.
Setting: TypeAlias = str | float | Param | Curve | Sequence[Any] | np.ndarray
