"""Daily nest survival."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from ecocapture.base.estimator import generator
from ecocapture.design.kinds import Survival
from ecocapture.design.newdata import complete
from ecocapture.design.param import Setting
from ecocapture.histories.containers import as_frame, as_pandas
from ecocapture.histories.limits import MOST_NEST_DAYS, MOST_OCCASIONS, check_length, check_rows
from ecocapture.histories.messages import check_count
from ecocapture.hmm.autodiff import Traced
from ecocapture.hmm.operations import sum_over_time
from ecocapture.inference.intervals import Quantity
from ecocapture.likelihood.extension import Extension, RowVariables, data
from ecocapture.model.declaration import Values
from ecocapture.population.field_table import FieldTable
from ecocapture.population.table_model import TableModel
from ecocapture.quantities.estimands import ParameterAt
from ecocapture.quantities.functions import cross
from ecocapture.results.tables import labelled

_MARK_NAMES = {
    "FirstFound": "found",
    "LastPresent": "last_alive",
    "LastChecked": "last_checked",
    "Fate": "failed",
    "Freq": "freq",
    "AgeFound": "age",
}
DAILY_START = 0.95
# A nest's cohort is the day it was found. The table does not list its visits, so no seen_last.
_VARIABLES = RowVariables(
    "the nests", ("time", "age", "cohort"), "Remove it, or give X a column for it."
)


@dataclass(frozen=True)
class Nests:
    table: FieldTable
    found: np.ndarray
    last_alive: np.ndarray
    end: np.ndarray
    failed: np.ndarray
    freq: np.ndarray

    @classmethod
    def read(cls, X: Any) -> "Nests":
        table = FieldTable(X, "nests", _MARK_NAMES)
        found, alive, checked = table.days(["found", "last_alive", "last_checked"])
        failed = table.numbers("failed")
        table.refuse(failed > 1, "failed", "Give 1 for a nest that failed, and 0 otherwise.")
        table.refuse(alive < found, "last_alive", "It cannot be before the day found.")
        table.refuse(checked < alive, "last_checked", "It cannot be before last_alive.")
        cure = "A failed nest must be checked after the last day on which it was alive."
        table.refuse((checked == alive) & (failed == 1), "last_checked", cure)
        cure = f"The limit is {MOST_NEST_DAYS:,} days after the day found. Check it for a typo."
        table.refuse(checked - found > MOST_NEST_DAYS, "last_checked", cure)
        end = np.where(failed == 1, checked, alive)
        return cls(table, found, alive, end, failed, table.freq)

    @property
    def size(self) -> float:
        """Program MARK's effective sample size: days known survived, and failures."""
        return float(self.freq @ (self.last_alive - self.found + self.failed))

    def loglik(self, survived: Traced, doubtful: Traced) -> Traced:
        """From the log-survival over the days known alive, and over those in which it failed."""
        lost = (-(doubtful - data(1 - self.failed)).apply("expm1")).apply("log")
        return (survived + lost * data(self.failed)) * data(self.freq[None, None])

    def observed(self) -> tuple[Sequence[np.ndarray], Any]:
        return [self.found, self.last_alive, self.end], self.freq


@dataclass(frozen=True)
class _ByDay:
    nests: Nests
    days: np.ndarray

    def _sums(self, values: Values) -> list[Traced]:
        nests, day, logs = self.nests, self.days[:-1, None, None], values["S"].apply("log")
        spans = (nests.found, nests.last_alive), (nests.last_alive, nests.end)
        return [sum_over_time(logs * data((start <= day) & (day < stop))) for start, stop in spans]

    def loglik(self, values: Values) -> Traced:
        return self.nests.loglik(*self._sums(values))

    def determined(self, values: Values) -> Sequence[Traced]:
        return self._sums(values)

    def observed(self) -> tuple[Sequence[np.ndarray], Any]:
        return self.nests.observed()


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

    def _extension(self, X: Any, n_days: int | None = None) -> Extension:
        nests = Nests.read(X := as_frame(X, "nests"))
        cure = f"The limit is day {MOST_OCCASIONS:,}. Count the days from the season's start."
        nests.table.refuse(nests.end > MOST_OCCASIONS, "last_checked", cure)
        days = np.arange(1, (n_days or max(nests.end.max(), 2)) + 1)
        check_rows(len(nests.table), "nests", len(days))
        nests.table.refuse(nests.end > days[-1], "last_checked", f"The fit ends on day {days[-1]}.")
        visits = (days == nests.found[:, None]) | (days == nests.end[:, None])
        used = ["found", "last_alive", "last_checked", "failed", "freq"]
        renamed = nests.table.as_rows(visits, used)
        covariates = renamed.covariates
        if "time" not in X.columns:
            covariates = covariates.rename(columns={"time": "year"})
        rows = replace(renamed, covariates=covariates, weight=nests.freq)
        return Extension(
            {"S": Survival(start=DAILY_START)},
            {"S": self.S},
            {"S": rows},
            {"S": _VARIABLES},
            [_ByDay(nests, days)],
            nests.size,
            f"{nests.freq.sum():,.0f} nests, of which {nests.freq @ nests.failed:,.0f} failed",
            "of each nest's fate, from the day it was found",
        )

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
        extension = self._extension(X)
        days = np.arange(1, extension.rows["S"].n_occasions + 1)
        structure, histories = self._structure(extension, days)
        self._fit_tables(structure, histories)
        aged = {"age", "Age"} & {*structure.designs["S"].variables}
        if aged and "age" not in extension.rows["S"].covariates.columns:
            structure.notes.append('X has no column "age", so age counts from the day found.')
        return self

    def score(self, X: Any, y: Any = None) -> float:
        """The log-likelihood of a table of nests, for each day of exposure."""
        check_is_fitted(self)
        return self._mean_loglik(self._extension(X, len(self.fit_.structure.occasions)))

    def simulate(self, X: Any, *, interval: int = 1, random_state: Any = None) -> pd.DataFrame:
        """New fates for some nests, from the fit.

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
        X, n_days = as_frame(X, "nests"), len(self.fit_.structure.occasions)
        table, rng = FieldTable(X, "nests", _MARK_NAMES), generator(random_state)
        found, planned = table.days(["found", "last_checked"])
        each = table.repeated("nests", n_days)
        nests = table.frame.assign(found=found, last_alive=planned, last_checked=planned, failed=0)
        if "time" not in X.columns:
            nests = nests.rename(columns={"time": "year"})
        nests, found, planned = nests.iloc[each].assign(freq=1), found[each], planned[each]
        daily = self._values_to_simulate(self._extension(nests, n_days), rng)["S"].value[:, 0]
        day = np.arange(1, n_days)[:, None]
        dies = (day >= found) & (day < planned) & (rng.random((len(day), len(each))) >= daily)
        last_day, failed = dies.argmax(axis=0) + 1, dies.any(axis=0)
        seen_alive = last_day - (last_day - found) % check_count("interval", interval)
        return nests.assign(
            last_alive=np.where(failed, seen_alive, planned),
            last_checked=np.where(failed, np.minimum(seen_alive + interval, planned), planned),
            failed=failed.astype(int),
        ).reset_index(drop=True)

    def nest_success(
        self, ages: Sequence[int], newdata: Any = None, *, first_day: int | None = None
    ) -> pd.DataFrame:
        """The chance of surviving a whole nesting period.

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
