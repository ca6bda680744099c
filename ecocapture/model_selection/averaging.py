"""Averaging tables over models (Burnham and Anderson 2002, equation 6.12)."""

from collections.abc import Sequence
from functools import reduce

import numpy as np
import pandas as pd

from ecocapture.base.functions import cross
from ecocapture.inference.intervals import Quantity, interval, label_columns, normal_quantile
from ecocapture.model_selection.fits import aligned


def average_tables(
    tables: Sequence[pd.DataFrame],
    weights: np.ndarray,
    limits: tuple[float, float],
    level: float,
) -> pd.DataFrame:
    """The rows are every combination of labels that the models tell apart.

    A model that cannot estimate a row is left out of it, and ``weight`` says how much is left.
    """
    labels = reduce(_join, (table[label_columns(table)] for table in tables))
    labels = labels.sort_values(list(labels.columns), kind="stable").reset_index(drop=True)
    found = [aligned(labels, table, ["estimate", "se", "status"]) for table in tables]
    value, se, status = (np.array([t[c] for t in found]) for c in ("estimate", "se", "status"))
    share = weights[:, None] * (pd.notna(status) & (status != "confounded"))
    weight = share.sum(axis=0)
    with np.errstate(all="ignore"):
        share, value = share / weight, np.where(share > 0, value, 0)
        estimate = (share * value).sum(axis=0)
        error = np.sqrt((share * (np.nan_to_num(se) ** 2 + (value - estimate) ** 2)).sum(axis=0))
        _, lower, upper = interval(Quantity(estimate[None], *limits), error, normal_quantile(level))
    # An estimate on a boundary brings no variance, so it must not carry most of the weight.
    on_boundary = (share * (status == "boundary")).sum(axis=0) > 0.5
    fixed = ((status == "fixed") | (share == 0)).all(axis=0) & (error < 1e-12)
    verdict = np.select(
        [weight < 0.5, on_boundary, fixed], ["confounded", "boundary", "fixed"], "estimated"
    )
    known = verdict == "estimated"
    return labels.assign(
        estimate=estimate,
        se=np.where(known, error, np.where(verdict == "fixed", 0, np.nan)),
        lower=np.where(known, lower, np.where(verdict == "fixed", estimate, np.nan)),
        upper=np.where(known, upper, np.where(verdict == "fixed", estimate, np.nan)),
        status=verdict,
        weight=weight,
    )


def _join(first: pd.DataFrame, second: pd.DataFrame) -> pd.DataFrame:
    if not len(shared := first.columns.intersection(second.columns)):
        return cross(first, second)
    joined = first.drop_duplicates().merge(second.drop_duplicates(), "outer", list(shared))
    return joined.dropna() if first.notna().all(axis=None) else joined
