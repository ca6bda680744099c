"""Tests of independence in small tables that may be sparse."""

from dataclasses import dataclass

import numpy as np
from scipy import stats

_LEAST_EXPECTED = 2


@dataclass(frozen=True)
class TableTest:
    """The result of a test of independence.

    ``z`` is the signed root of a 2 by 2 table's statistic: positive if its diagonal is heavy.
    """

    statistic: float = 0.0
    df: int = 0
    p_value: float = np.nan
    z: float = np.nan
    method: str = "none"
    pooled: bool = False


def independence(table: np.ndarray) -> TableTest:
    """Return Pearson's test after pooling, or Fisher's if a 2 by 2 table is still sparse."""
    table = table[table.sum(axis=1) > 0][:, table.sum(axis=0) > 0]
    if min(table.shape) < 2:
        return TableTest()
    shape = table.shape
    while _is_sparse(table) and table.size > 4:
        table = _pool(table)
    df = (table.shape[0] - 1) * (table.shape[1] - 1)
    if _is_sparse(table):
        method, p_value = "Fisher", float(stats.fisher_exact(np.rint(table).astype(int)).pvalue)
        statistic = float(stats.chi2.isf(min(p_value, 1), 1))
    else:
        expected = stats.contingency.expected_freq(table)
        method, statistic = "Pearson", float(((table - expected) ** 2 / expected).sum())
        p_value = float(stats.chi2.sf(statistic, df))
    z = np.nan
    if shape == (2, 2):
        z = np.sign(table[0, 0] * table[1, 1] - table[0, 1] * table[1, 0]) * np.sqrt(statistic)
    return TableTest(statistic, df, p_value, z + 0.0, method, table.shape != shape)


def _is_sparse(table: np.ndarray) -> bool:
    return bool(stats.contingency.expected_freq(table).min() < _LEAST_EXPECTED - 1e-9)


def _pool(table: np.ndarray) -> np.ndarray:
    """Add the emptiest row or column to the next emptiest, leaving at least two of each."""
    by_axis = [lines for lines in (table, table.T) if len(lines) > 2]
    lines = min(by_axis, key=lambda lines: lines.mean(axis=1).min())
    smallest, next_smallest = np.argsort(lines.sum(axis=1), kind="stable")[:2]
    merged = lines.copy()
    merged[next_smallest] += merged[smallest]
    merged = np.delete(merged, smallest, axis=0)
    return merged if lines is table else merged.T
