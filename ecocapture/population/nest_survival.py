"""Daily nest survival."""

from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from ecocapture.base.table_model import TableModel
from ecocapture.design.kinds import Survival
from ecocapture.design.newdata import complete
from ecocapture.design.param import Setting
from ecocapture.design.table_grid import RowVariables, TableRows
from ecocapture.histories.containers import as_frame, as_pandas
from ecocapture.histories.limits import MOST_NEST_DAYS, MOST_OCCASIONS, check_length, check_rows
from ecocapture.histories.messages import check_count
from ecocapture.inference.intervals import Quantity
from ecocapture.likelihood.assembly import Assembly
from ecocapture.model.options import generator
from ecocapture.population.field_table import FieldTable
from ecocapture.population.nests import DAILY_START, MARK_NAMES, Fates, NestsByDay
from ecocapture.quantities.estimands import ParameterAt
from ecocapture.quantities.functions import cross
from ecocapture.replicates.new_effects import table_to_simulate
from ecocapture.results.tables import labelled

# A nest's cohort is the day it was found. The table does not list its visits, so no seen_last.
_VARIABLES = RowVariables(
    "the nests", ("time", "age", "cohort"), "Remove it, or give X a column for it."
)


def _read(X: Any) -> FieldTable:
    """Return the table of nests. Its "year" stays a covariate, since "time" is the day here."""
    X = as_frame(X, "nests")
    table = FieldTable(X, "nests", MARK_NAMES)
    if "time" not in X.columns:
        table.frame = table.frame.rename(columns={"time": "year"})
    return table


class NestSurvival(TableModel):
    """The daily survival of nests that are visited now and then.

    X has a row for each nest: the days ``found``, ``last_alive`` and ``last_checked``, counted
    from 1; ``failed``, 1 or 0; optionally ``freq`` and ``age`` when found; and covariates.
    Program MARK's names for these columns are read too.

    Parameters
    ----------
    S : formula, number or Param, default "~ 1"
        The chance of surviving one day. ``Age`` is the nest's age or, without the column ``age``,
        the days since it was found. ``Time`` is the day less 1, and ``cohort`` the day found.
    {fitting}

    Attributes
    ----------
    {attributes}

    References
    ----------
    Dinsmore, S. J., White, G. C. and Knopf, F. L. (2002). Advanced techniques for modeling avian
    nest survival. Ecology 83, 3476-3488.

    Examples
    --------
    >>> X = {"found": [1, 2], "last_alive": [12, 10], "last_checked": [12, 11], "failed": [0, 1]}
    >>> NestSurvival().fit(X).estimates_["S"]["estimate"].round(3).tolist()
    [0.95]
    """

    S: Setting = "~ 1"

    def _assemble(self, tables: Mapping[str, Any], times: np.ndarray | None = None) -> Assembly:
        table = _read(tables["X"])
        fates = Fates.read(table)
        end = fates.end[0]
        cure = f"The limit is day {MOST_OCCASIONS:,}. Count the days from the season's start."
        table.refuse(end > MOST_OCCASIONS, "last_checked", cure)
        days = np.arange(1, max(end.max(), 2) + 1) if times is None else times
        check_rows(len(table), "nests", len(days))
        table.refuse(end > days[-1], "last_checked", f"The fit ends on day {days[-1]}.")
        covariates = table.covariates(["found", "last_alive", "last_checked", "failed", "freq"])
        rows = TableRows(_VARIABLES, covariates, table.freq, fates.found - 1, end - 1)
        return Assembly(
            days,
            [NestsByDay(rows, "X", table, fates, len(days))],
            {"S": Survival(start=DAILY_START)},
            {"S": self.S},
            {"S": rows},
            f"{table.freq.sum():,.0f} nests, of which {table.freq @ fates.failed[0]:,.0f} failed",
            "of each nest's fate, from the day it was found",
        )

    def _template(self, n: int | None, n_occasions: int | None) -> Any:
        if n is None or n_occasions is None:
            raise ValueError("Give the nests as n and their daily visits as n_occasions, or as X.")
        days = {"found": [1], "last_alive": [n_occasions], "last_checked": [n_occasions]}
        return {**days, "failed": [0], "freq": [n]}

    def fit(self, X: Any, y: Any = None) -> Self:
        """Fit to a table of nests.

        Parameters
        ----------
        X : DataFrame
        y : ignored

        Returns
        -------
        self
        """
        self._fit_assembly(self._assemble({"X": X}))
        structure = self.fit_.structure
        aged = {"age", "Age"} & {*structure.designs["S"].variables}
        if aged and "age" not in structure.table_rows["S"].covariates.columns:
            structure.notes.append('X has no column "age", so age counts from the day found.')
        return self

    def simulate(self, X: Any, *, interval: int = 1, random_state: Any = None) -> pd.DataFrame:
        """Draw new fates for some nests, from the fit.

        Random effects are drawn anew, with an independent effect for each level in X.

        Parameters
        ----------
        X : DataFrame
            For each nest its covariates, the day ``found``, and as ``last_checked`` the day on
            which it would fledge or be left.
        interval : int, default 1
            The days between visits.
        random_state : int or numpy.random.Generator, optional

        Returns
        -------
        DataFrame
            A table for `fit`, with one row for each nest.
        """
        check_is_fitted(self)
        table, rng = _read(X), generator(random_state)
        found, planned = table.days(["found", "last_checked"])
        each = table.repeated("nests", len(self.fit_.structure.occasions))
        nests = table.frame.assign(found=found, last_alive=planned, last_checked=planned, failed=0)
        nests = nests.iloc[each].assign(freq=1)
        term, point = table_to_simulate(self.fit_, self._terms(nests)[0], rng)
        assert isinstance(term.data, NestsByDay)
        values = term.values(point[None])
        fates = term.data.visit(values, check_count("interval", interval), rng)
        return fates.written(nests).reset_index(drop=True)

    def nest_success(
        self, ages: Sequence[int], newdata: Any = None, *, first_day: int | None = None
    ) -> pd.DataFrame:
        """Return the chance of surviving a whole nesting period.

        Parameters
        ----------
        ages : sequence of int
            The nest's age on each of the days that it must survive, such as ``range(1, 22)``.
        newdata : DataFrame or dict, optional
            The covariates that the formula uses.
        first_day : int, optional
            The first of those days. It is needed if survival varies with the date.

        Returns
        -------
        DataFrame
            A row for each row of ``newdata``.
        """
        check_is_fitted(self)
        check_length("ages", ages := as_pandas(ages, "ages"), MOST_NEST_DAYS)
        fit, days = self.fit_, pd.DataFrame({"Age": list(ages)})
        design, occasions = fit.structure.designs["S"], fit.structure.occasions
        if first_day is not None:
            days["time"] = first_day + np.arange(len(days))
        elif dated := set(design.variables) & set(occasions.names):
            raise ValueError(f'S varies with "{dated.pop()}". Give the date as first_day=.')
        given = cross() if newdata is None else as_frame(newdata, "newdata")
        table = complete(design, occasions, fit.estimands.labels["S"], cross(given, days))
        if len(table) != len(given) * len(days):
            raise ValueError(f"newdata must give each of {design.variables} but the age and date.")
        daily = ParameterAt(design, occasions, table)

        def success(points: np.ndarray) -> dict[str, Quantity]:
            each = daily(points).values.reshape(len(points), len(given), len(days))
            return {"success": Quantity(each.prod(axis=2), 0.0, 1.0)}

        return labelled(given, fit.tabulate(success, fit.estimands.positions["S"])["success"])
