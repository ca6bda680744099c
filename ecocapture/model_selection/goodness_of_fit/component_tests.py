"""The contingency-table tests that say how a recapture model fails."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from ecocapture.histories.core import Histories
from ecocapture.histories.counts import whole_counts
from ecocapture.histories.m_array import next_capture
from ecocapture.model.schemes import unsurveyed
from ecocapture.model.unique_histories import UniqueHistories
from ecocapture.model_selection.fits import grouped
from ecocapture.model_selection.goodness_of_fit.contingency import independence

# A test's name, the labels of one component, and its table.
Tables = Iterator[tuple[str, dict[str, Any], np.ndarray]]
_SIGNED = ("3.SR", "2.CT", "3G.SR")


@dataclass(frozen=True, repr=False)
class ComponentTests:
    """The result of `cjs_tests` or `multistate_tests`.

    Attributes
    ----------
    totals : DataFrame
        By test and overall: ``statistic``, ``df``, ``p_value``, and ``z``, the sum of the signed
        components over the root of their number.
    components : DataFrame
        The same for each group, occasion (from 1) and state; the ``method``; and whether the
        table was ``pooled``.
    """

    totals: pd.DataFrame
    components: pd.DataFrame

    @property
    def c_hat(self) -> float:
        """The overall statistic over its degrees of freedom."""
        statistic, df = self.totals.loc["overall", ["statistic", "df"]]
        return float(statistic / df) if df else np.nan

    def __repr__(self) -> str:
        return self.totals.to_string(float_format="{:.4g}".format, na_rep="")


def cjs_tests(X: Any, *, groups: str | Sequence[str] | None = None) -> ComponentTests:
    """Test the Cormack-Jolly-Seber model with survival and capture by time and group.

    3.SR asks whether new and old animals are as likely to be seen again; a positive ``z`` points
    to transients. 3.SM asks whether they are seen again as soon. 2.CT asks whether a capture
    changes the chance of the next; a negative ``z`` points to trap-happiness. 2.CL asks whether
    such an effect lasts. Every code but 0 is a capture.

    Parameters
    ----------
    X : DataFrame, list of str, or 2-D array
        Histories.
    groups : str or list of str, optional
        Columns within whose levels the tests are made.

    Returns
    -------
    ComponentTests

    References
    ----------
    Pradel, R., Gimenez, O. and Lebreton, J.-D. (2005). Principles and interest of GOF tests for
    multistate capture-recapture models. Animal Biodiversity and Conservation 28, 189-204.

    Examples
    --------
    >>> from ecocapture.datasets import load_walleye
    >>> cjs_tests(load_walleye()).totals.index.tolist()
    ['3.SR', '3.SM', '2.CT', '2.CL', 'overall']
    """
    return _run(grouped(X, groups), _cjs_tables, ["3.SR", "3.SM", "2.CT", "2.CL"])


def multistate_tests(X: Any, *, groups: str | Sequence[str] | None = None) -> ComponentTests:
    """Test the multistate model for transients (3G.SR) and for memory (WBWA).

    WBWA asks whether, among the animals now in one state, where they were last seen says
    anything of where they are next seen.

    Parameters
    ----------
    X : DataFrame, list of str, or 2-D array
        Histories, in which each code but 0 is a state.
    groups : str or list of str, optional
        Columns within whose levels the tests are made.

    Returns
    -------
    ComponentTests

    References
    ----------
    Pradel, R., Wintrebert, C. M. A. and Gimenez, O. (2003). A proposal for a goodness-of-fit test
    to the Arnason-Schwarz multisite capture-recapture model. Biometrics 59, 43-53.

    Examples
    --------
    >>> X = pd.DataFrame({"ch": ["ABA", "ABB", "BBA", "BBB"], "freq": [15, 5, 5, 15]})
    >>> float(multistate_tests(X).totals.loc["WBWA", "statistic"])
    10.0
    """
    return _run(grouped(X, groups), _multistate_tables, ["3G.SR", "WBWA"])


def _run(
    rows: UniqueHistories, tables: Callable[[Histories], Tables], names: list[str]
) -> ComponentTests:
    histories, found = rows.histories, []
    whole_counts(histories, "These tests cannot use fractional counts: round freq first.")
    for g, labels in enumerate(rows.group_labels.to_dict("records") or [{}]):
        surveyed = np.flatnonzero(_surveyed(rows, g))
        own = histories.take(np.flatnonzero(rows.group == g))
        for name, where, table in tables(replace(own, codes=own.codes[:, surveyed])):
            where["occasion"] = surveyed[where["occasion"]] + 1
            found.append({"test": name, **labels, **where, **asdict(independence(table))})
    if not found:
        raise ValueError("These tests need at least 3 surveyed occasions. Use bootstrap_gof.")
    components = pd.DataFrame(found).sort_values(
        "test", key=lambda test: test.map(names.index), kind="stable", ignore_index=True
    )
    components.loc[~components["test"].isin(_SIGNED), "z"] = np.nan
    by_test = components.groupby("test")
    totals = by_test[["statistic", "df"]].sum().reindex(names, fill_value=0)
    totals.loc["overall"] = totals.sum()
    totals["df"] = totals["df"].astype(int)
    totals["p_value"] = stats.chi2.sf(totals["statistic"], totals["df"])
    totals["z"] = by_test["z"].mean() * np.sqrt(by_test["z"].count())
    return ComponentTests(totals, components)


def _surveyed(rows: UniqueHistories, group: int) -> np.ndarray:
    """Return the occasions on which a group was surveyed, judging only after first captures."""
    histories, member = rows.histories, (rows.group == group)[:, None]
    marked = member & (np.arange(histories.n_occasions) >= histories.first[:, None])
    missing = unsurveyed(histories, rows.group)
    surveyed = (marked & ~missing).any(axis=0) | ~(member & missing).any(axis=0)
    histories.refuse(
        (marked & missing & surveyed).any(axis=1),
        'has "." on an occasion when others of its group were surveyed',
        "These tests need one set of surveys for each group: name the column that tells them "
        "apart in groups=, or use bootstrap_gof.",
    )
    return surveyed


def _cross(histories: Histories, among: np.ndarray, rows: np.ndarray, columns: Any) -> np.ndarray:
    table = np.zeros((max(rows.max() + 1, 2), max(columns.max() + 1, 2)))
    np.add.at(table, (1 * rows[among], 1 * columns[among]), histories.weight[among])
    return table


def _cjs_tables(histories: Histories) -> Tables:
    n, upcoming = histories.n_occasions, next_capture(histories.seen)
    for t in range(1, n - 1):
        caught, old, then = histories.seen[:, t], histories.first < t, upcoming[:, t]
        released, again = caught & (histories.end > t), then < n
        yield "3.SR", {"occasion": t}, _cross(histories, released, ~old, ~again)
        yield "3.SM", {"occasion": t}, _cross(histories, caught & again, old, then)
        alive = (old | caught) & again
        if t < n - 2:
            yield "2.CT", {"occasion": t}, _cross(histories, alive, caught, then == t + 1)[::-1]
        if t < n - 3:
            yield "2.CL", {"occasion": t}, _cross(histories, alive & (then > t + 1), caught, then)


def _multistate_tables(histories: Histories) -> Tables:
    n, upcoming = histories.n_occasions, next_capture(histories.seen)
    previous = n - 1 - next_capture(histories.seen[:, ::-1])[:, ::-1]
    for t in range(1, n - 1):
        old, again = previous[:, t] >= 0, upcoming[:, t] < n
        before, after = histories.code_at(previous[:, t]), histories.code_at(upcoming[:, t] % n)
        for state in sorted(histories.alphabet[1:]):
            here, where = histories.has(state)[:, t], {"occasion": t, "state": state}
            yield "3G.SR", dict(where), _cross(histories, here & (histories.end > t), ~old, ~again)
            yield "WBWA", dict(where), _cross(histories, here & old & again, before, after)
