"""What a power analysis tests."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ecocapture.design.fixing import rows_where
from ecocapture.inference.intervals import Quantity
from ecocapture.quantities.actual import Actual, interval_limits, predicts_actual
from ecocapture.quantities.estimands import COEFFICIENTS, Estimands
from ecocapture.results.tables import check_name


@dataclass(frozen=True)
class Contrast:
    """A row of a result table, or the difference between two rows, and its value under the null.

    Parameters
    ----------
    name : str
        A key of ``estimates_``, or "coef".
    where : str, optional
        A condition on the table's labels. If it holds for several rows, their mean is taken.
    minus : str, optional
        Another such condition, whose rows are subtracted.
    null : float, default 0

    Examples
    --------
    >>> print(Contrast("phi", "sex == 'F'", minus="sex == 'M'"))
    phi[sex == 'F'] - phi[sex == 'M']
    """

    name: str
    where: str | None = None
    minus: str | None = None
    null: float = 0.0

    def __str__(self) -> str:
        text = self.name if self.where is None else f"{self.name}[{self.where}]"
        if self.minus is not None:
            text += f" - {self.name}[{self.minus}]"
        return f"{text} against {self.null:g}" if self.null else text


def labels_of(contrast: Contrast, estimands: Estimands) -> pd.DataFrame:
    """Return the labels of the table that a contrast is taken from."""
    check_name(contrast.name, [*estimands.labels, COEFFICIENTS])
    if contrast.name == COEFFICIENTS:
        return estimands.coefficient_labels.to_frame(index=False)
    return estimands.labels[contrast.name]


def weights_of(contrast: Contrast, estimands: Estimands) -> np.ndarray:
    """Return the weights that make a contrast of its table's rows."""
    labels = labels_of(contrast, estimands)
    if contrast.where is None and len(labels) > 1:
        raise ValueError(
            f"{contrast.name} has {len(labels)} rows, by {list(labels.columns)}. Choose among them "
            f'with Contrast("{contrast.name}", where=...).'
        )

    def mean(condition: str) -> np.ndarray:
        chosen = rows_where(condition, labels, contrast.name)
        return chosen / chosen.sum()

    weights = np.ones(1) if contrast.where is None else mean(contrast.where)
    weights = weights if contrast.minus is None else weights - mean(contrast.minus)
    is_smoothed = contrast.name in getattr(estimands.derived, "smoothed", ())
    if is_smoothed and labels["time"][weights != 0].nunique() > 1:
        raise ValueError(
            f"{contrast} joins several seasons, but smoothed values have a standard error only "
            "within one. Choose one time, or use a table of rates, such as "
            '"occupancy_change" or "growth_rate".'
        )
    return weights


def combine(quantity: Quantity, weights: np.ndarray) -> Quantity:
    """Return the weighted sum of a table's rows. One row keeps its interval in ``estimates_``."""
    rows = np.flatnonzero(weights)
    least, most = (limit[rows] for limit in interval_limits(quantity))
    actual = predicts_actual(quantity)[rows].all()
    if len(rows) > 1 or weights.sum() != 1:
        values = quantity.values[:, rows] @ weights[rows, None]
        if not (actual and isinstance(quantity, Actual)):
            return Quantity(values, near=quantity.near)
        ends = np.sort([least * weights[rows], most * weights[rows]], axis=0).sum(axis=1)
        return Actual(values, least=ends[0], most=ends[1], in_design=quantity.in_design)
    if isinstance(quantity, Actual):
        quantity = replace(quantity, least=least, most=most, expected=not actual)
    return replace(
        quantity,
        values=quantity.values[:, rows],
        lowest=np.broadcast_to(quantity.lowest, len(weights))[rows],
        highest=np.broadcast_to(quantity.highest, len(weights))[rows],
        status=None if quantity.status is None else quantity.status[rows],
        predictor=None if quantity.predictor is None else quantity.predictor[:, rows],
        held_by=None,
    )
