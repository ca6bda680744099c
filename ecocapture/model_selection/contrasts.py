"""What a power analysis tests."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ecocapture.base.report import COEFFICIENTS, Report
from ecocapture.base.tables import check_name
from ecocapture.design.fixing import rows_where
from ecocapture.inference.intervals import Quantity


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
        text = self.name + f"[{self.where}]" * (self.where is not None)
        text += f" - {self.name}[{self.minus}]" * (self.minus is not None)
        return text + f" against {self.null:g}" * (self.null != 0)

    def _labels(self, report: Report) -> pd.DataFrame:
        check_name(self.name, [*report.labels, COEFFICIENTS])
        if self.name == COEFFICIENTS:
            return report.coefficient_labels.to_frame(index=False)
        return report.labels[self.name]

    def _weights(self, report: Report) -> np.ndarray:
        labels = self._labels(report)
        if self.where is None and len(labels) > 1:
            raise ValueError(
                f"{self.name} has {len(labels)} rows, by {list(labels.columns)}. Choose among them "
                f'with Contrast("{self.name}", where=...).'
            )

        def mean(condition: str) -> np.ndarray:
            chosen = rows_where(condition, labels, self.name)
            return chosen / chosen.sum()

        weights = np.ones(1) if self.where is None else mean(self.where)
        return weights if self.minus is None else weights - mean(self.minus)


def combine(quantity: Quantity, weights: np.ndarray) -> Quantity:
    """A single row keeps the interval that ``estimates_`` gives it."""
    rows = np.flatnonzero(weights)
    if len(rows) > 1 or weights.sum() != 1:
        return Quantity(quantity.values[:, rows] @ weights[rows, None])
    return replace(
        quantity,
        values=quantity.values[:, rows],
        lowest=np.broadcast_to(quantity.lowest, len(weights))[rows],
        predictor=None if quantity.predictor is None else quantity.predictor[:, rows],
        held_by=None,
    )
