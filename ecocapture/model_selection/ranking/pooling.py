"""The weighted mean of several models' estimates (Burnham and Anderson 2002, equation 6.12)."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ecocapture.inference.intervals import (
    DIAGNOSTIC_COLUMNS,
    Link,
    Quantity,
    interval,
    normal_quantile,
)
from ecocapture.quantities.actual import interval_limits

_BISECTIONS = 60


@dataclass(frozen=True)
class Estimates:
    """One model's table, with what its intervals rest on.

    Attributes
    ----------
    table
        Labels and results. A row that the model lacks has no status.
    limits
        ``(row, 4)``: the two limits that shape each interval, and the two that it may not pass.
    link
        The scale of the intervals, if they have one.
    draws
        ``(draw, row)``, from a posterior.
    is_skewed
        Whether the table's intervals are symmetric on no scale, so that each side is averaged.
    """

    table: pd.DataFrame
    limits: np.ndarray
    link: Link | None = None
    draws: np.ndarray | None = None
    is_skewed: bool = False

    @classmethod
    def of(cls, table: pd.DataFrame, quantity: Quantity, draws: np.ndarray | None) -> "Estimates":
        """Collect a table, its quantity at the estimate, and any ``(chain, draw, row)`` draws."""
        limits = np.broadcast_arrays(quantity.lowest, quantity.highest, *interval_limits(quantity))
        pooled = None if draws is None else draws.reshape(-1, len(table))
        return cls(table.reset_index(drop=True), np.column_stack(limits), quantity.link, pooled)

    def take(self, rows: np.ndarray) -> "Estimates":
        """Return the rows at these positions, where -1 gives an empty row."""
        return replace(
            self,
            table=self.table.reindex(rows).reset_index(drop=True),
            limits=np.where(rows[:, None] < 0, np.nan, self.limits[rows]),
            draws=None if self.draws is None else self.draws[:, rows],
        )

    def with_zeros(self, rows: np.ndarray) -> "Estimates":
        """Return a copy in which the rows of a mask are fixed at 0."""
        table = self.table.copy()
        table.loc[rows, ["estimate", "se"]], table.loc[rows, "status"] = 0.0, "fixed"
        draws = None if self.draws is None else np.where(rows, 0.0, self.draws)
        return replace(self, table=table, draws=draws)


def pool(
    models: Sequence[Estimates], weights: np.ndarray, level: float, coefficients: bool = False
) -> pd.DataFrame:
    """Average estimates whose rows are aligned, and return the result columns and ``weight``.

    A model that cannot estimate a row is left out of it, and the row is confounded if under half
    the weight remains. For ``coefficients``, that is half the weight of the models that have it.
    One on a boundary is left out too, since its size says only where the search stopped.
    """
    value, se, status = (
        np.array([model.table[column] for model in models])
        for column in ("estimate", "se", "status")
    )
    # A weight that has underflowed to 0 must still count where no other model has the row.
    present = np.maximum(weights, np.finfo(float).tiny)[:, None] * pd.notna(status)
    share = present * (status != "confounded")
    weight = share.sum(axis=0)
    confounded = weight < 0.5 * (present.sum(axis=0) if coefficients else 1)
    # An estimate on a boundary brings no variance, so it must not carry most of the weight.
    on_boundary = (share * (status == "boundary")).sum(axis=0) > 0.5 * weight
    if coefficients:
        share = share * (on_boundary | (status != "boundary"))
        weight = share.sum(axis=0)
    # Where all are confounded, the average shows their arbitrary values, as each model does.
    share = np.where(weight > 0, share, present)
    with np.errstate(all="ignore"):
        share = share / share.sum(axis=0)
        value, se = np.where(share > 0, value, 0), np.where(share > 0, np.nan_to_num(se), 0)
        estimate = (share * value).sum(axis=0)
        error = np.sqrt((share * (se**2 + (value - estimate) ** 2)).sum(axis=0))
    fixed = ((status == "fixed") | (share == 0)).all(axis=0)
    fixed &= error <= 1e-12 * np.maximum(np.abs(estimate), 1)
    verdict = np.select(
        [confounded, on_boundary, fixed], ["confounded", "boundary", "fixed"], "estimated"
    )
    if models[0].draws is None:
        if models[0].is_skewed:
            limits = _skewed_interval(models, share, estimate, level)
        else:
            limits = _wald_interval(models, estimate, error, level)
        spread = np.array([error, *limits])
        spread[:, verdict != "estimated"] = np.nan
    else:
        spread = np.array([error, *_credible_interval(models, share, level)])
    spread = np.where(verdict == "fixed", [np.zeros(len(estimate)), estimate, estimate], spread)
    table = pd.DataFrame(
        {"estimate": estimate, "se": spread[0], "lower": spread[1], "upper": spread[2]}
    ).assign(status=verdict)
    for column, worst in zip(DIAGNOSTIC_COLUMNS, (np.fmax, np.fmin), strict=True):
        if column in models[0].table:
            table[column] = worst.reduce([model.table[column] for model in models])
    return table.assign(weight=weight)


def _wald_interval(
    models: Sequence[Estimates], estimate: np.ndarray, error: np.ndarray, level: float
) -> np.ndarray:
    """Return ``(2, row)`` Wald confidence intervals, on the link scale if the models share one."""
    limits = np.array([model.limits for model in models])
    lowest, least = np.fmin.reduce(limits[..., ::2]).T
    highest, most = np.fmax.reduce(limits[..., 1::2]).T
    # A model that fixes the whole table has no say in the scale.
    estimating = [model for model in models if (model.table["status"] != "fixed").any()]
    links = {model.link for model in estimating}
    with np.errstate(all="ignore"):
        quantity = Quantity(estimate[None], lowest, highest)
        if len(links) == 1 and (link := links.pop()) is not None:
            predictor = link.forward(estimate)
            quantity = replace(quantity, link=link, predictor=predictor[None])
            error = error / np.abs(link.to_real(predictor)[1])
        return np.clip(interval(quantity, error, normal_quantile(level))[1:], least, most)


def _skewed_interval(
    models: Sequence[Estimates], share: np.ndarray, estimate: np.ndarray, level: float
) -> np.ndarray:
    """Return ``(2, row)`` limits, averaging each side of the 95% intervals as if it were an SE."""
    value, *limits = (
        np.nan_to_num([model.table[column] for model in models])
        for column in ("estimate", "lower", "upper")
    )
    sides = (np.array(limits) - value) / normal_quantile(0.95)
    sides *= [(model.table["status"] == "estimated") for model in models]
    errors = np.sqrt((share * (sides**2 + (value - estimate) ** 2)).sum(axis=1))
    return estimate + normal_quantile(level) * errors * [[-1], [1]]


def _credible_interval(models: Sequence[Estimates], share: np.ndarray, level: float) -> np.ndarray:
    """Return ``(2, row)`` quantiles of the weighted mixture of the posteriors, by bisection."""
    chances = np.array([0.5 - level / 2, 0.5 + level / 2])
    ordered = [np.sort(model.draws.T) for model in models if model.draws is not None]
    ends = np.full((2, share.shape[1]), np.nan)
    for row, shares in enumerate(share.T):
        mixed = [(w, draws[row]) for w, draws in zip(shares, ordered, strict=True) if w > 0]
        if not mixed:
            continue
        with np.errstate(invalid="ignore"):
            quantiles = np.array([np.quantile(draws, chances) for _, draws in mixed])
        low, high = quantiles.min(axis=0), quantiles.max(axis=0)
        curves = [(w, draws, np.linspace(0, 1, len(draws))) for w, draws in mixed]
        for _ in range(_BISECTIONS if len(mixed) > 1 else 0):
            middle = (low + high) / 2
            below = sum(w * np.interp(middle, x, y) for w, x, y in curves) < chances
            low, high = np.where(below, middle, low), np.where(below, high, middle)
        ends[:, row] = high
    return ends
