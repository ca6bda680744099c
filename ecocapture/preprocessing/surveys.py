"""Build the detection histories of sites from a table with one row per survey."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.utils.validation import check_is_fitted

from ecocapture.histories.labels import as_names
from ecocapture.histories.limits import check_length, check_size
from ecocapture.preprocessing.calendar import Calendar
from ecocapture.preprocessing.records import Records, side_by_side

_WORDS = {"true": 1, "yes": 1, "present": 1, "false": 0, "no": 0, "absent": 0}


@dataclass(repr=False, eq=False)
class SurveyHistories(TransformerMixin, BaseEstimator):
    """Turn a log with one row per survey into a table with one row per site.

    The log must list every survey made, those that found nothing too: a survey that it lacks
    counts as not made.

    Parameters
    ----------
    site, visit, result : str
        The columns for the site; for the survey's number or date; and for what was found, as a
        whole number from 0, or yes and no. Surveys numbered from 1 keep their numbers. Dated
        ones are counted in order within each site and season.
    season : str, optional
        For several seasons, the column with the year, the season's label, or a date.
    occasions, first_month
        How that column is divided into seasons, as in `CaptureHistories`.
    surveys : int or list of int, optional
        The number of surveys in each season. By default, the most that `fit` finds there.
    covariates, varying : list of str, optional
        Columns that are fixed for a site, and that become a run with a value for each survey.
    day_first, match_case
        As in `CaptureHistories`.

    Attributes
    ----------
    surveys_ : list of int
        The number in each season.
    occasions_ : DataFrame
        If there are seasons, the ``start`` and ``end`` of each.

    References
    ----------
    MacKenzie, D. I. et al. (2002). Estimating site occupancy rates when detection probabilities
    are less than one. Ecology 83, 2248-2255.

    Examples
    --------
    >>> log = pd.DataFrame({"site": list("aab"), "visit": [1, 2, 2], "result": [0, 1, 0]})
    >>> SurveyHistories().fit_transform(log)
      site   y1   y2
    0    a  0.0  1.0
    1    b  NaN  0.0
    """

    site: str = "site"
    visit: str = "visit"
    result: str = "result"
    _: KW_ONLY
    season: str | None = None
    occasions: str | Sequence[Any] = "year"
    first_month: int | None = None
    surveys: int | Sequence[int] | None = None
    covariates: Sequence[str] | None = None
    varying: Sequence[str] | None = None
    day_first: bool | None = None
    match_case: bool = False

    def fit(self, X: Any, y: Any = None) -> Self:
        """Find the seasons, and the number of surveys in each."""
        return self._fit(*self._read(X))

    def transform(self, X: Any) -> pd.DataFrame:
        """Return one row for each site, in the order in which they first appear."""
        check_is_fitted(self)
        return self._convert(*self._read(X, self._calendar))

    def fit_transform(self, X: Any, y: Any = None) -> pd.DataFrame:
        """Run `fit` and then `transform`, reading the log once."""
        log = self._read(X)
        return self._fit(*log)._convert(*log)

    def conflicts(self, X: Any) -> pd.DataFrame:
        """List each site whose records disagree, and say how."""
        records, *_ = self._read(X)
        self._site_covariates(records)
        return records.conflicts(self.site)

    def _read(
        self, X: Any, calendar: Calendar | None = None
    ) -> tuple[Records, Calendar | None, np.ndarray, np.ndarray]:
        """Return the records, the seasons, and each record's season and survey, counted from 0.

        The seasons are found from the records, unless ``calendar`` gives them.
        """
        yearly = isinstance(self.occasions, str) and self.occasions == "year"
        if self.season is None and not (yearly and self.first_month is None):
            raise ValueError(
                "occasions= and first_month= divide a column into seasons. Name it in season=."
            )
        check_length("surveys", self.surveys)
        records = Records.read(X, self.site, "site", self.match_case)
        season = np.zeros(len(records.owner), int)
        if self.season is not None:
            moments = records.moments(self.season, "season", self.day_first)
            if calendar is None:
                calendar = Calendar.learn(moments, self.occasions, self.first_month, self.day_first)
            season, during = calendar.place(moments)
            records.refuse(~during, moments, "That is in no season: correct it, or occasions=.")
        return records, calendar, season, self._number_surveys(records, season)

    def _fit(
        self, records: Records, calendar: Calendar | None, season: np.ndarray, survey: np.ndarray
    ) -> Self:
        """Store the seasons, and the number of surveys in each."""
        self._calendar = calendar
        n_surveys = np.ones(1 if calendar is None else len(calendar), int)
        stated = np.asarray(self.surveys)
        if self.surveys is None:
            np.maximum.at(n_surveys, season, survey + 1)
        elif stated.shape in ((), n_surveys.shape) and stated.dtype.kind in "iu":
            n_surveys *= self.surveys
        else:
            raise ValueError(
                f"surveys={self.surveys!r} is not a whole number, or {len(n_surveys)} of them."
            )
        check_size(len(records.ids), sum(n_surveys.tolist()))
        self.surveys_ = n_surveys.tolist()
        if self._calendar is not None:
            self.occasions_ = self._calendar.table()
        return self

    def _convert(
        self, records: Records, calendar: Calendar | None, season: np.ndarray, survey: np.ndarray
    ) -> pd.DataFrame:
        """Return a row for each site, with its detections and covariates."""
        counts = np.array(self.surveys_)
        check_size(len(records.ids), int(counts.sum()))
        cure = "That is more surveys than the season has: give a larger number in surveys=."
        records.refuse(survey >= counts[season], records.column(self.visit, "visit"), cure)
        slot = (np.cumsum(counts) - counts)[season] + survey
        kept = self._site_covariates(records)
        records.refuse_conflicts(self.site, "Correct them. Number the surveys of one day apart.")
        suffixes = [
            f"{k + 1}" if calendar is None else f"{s + 1}_{k + 1}"
            for s, n in enumerate(self.surveys_)
            for k in range(n)
        ]
        runs = {"y": self._results(records)}
        runs |= {f"{name}_": records.labels(name, "varying") for name in as_names(self.varying)}
        y, *others = (
            records.pivot(v, slot, [stem + s for s in suffixes]) for stem, v in runs.items()
        )
        return side_by_side(pd.DataFrame({self.site: records.ids}), y, kept, *others)

    def _site_covariates(self, records: Records) -> pd.DataFrame:
        """Return the site covariates, and note a conflict where a site has two values."""
        order, names = np.arange(len(records.owner)), as_names(self.covariates)
        return pd.DataFrame(
            {n: records.first_values(records.labels(n, "covariates"), order) for n in names}
        )

    def _number_surveys(self, records: Records, season: np.ndarray) -> np.ndarray:
        """Return each record's survey within its site and season, counted from 0."""
        visits = records.moments(self.visit, "visit", self.day_first)
        if visits.dtype.kind == "O":
            records.refuse(visits.notna(), visits, "Give the survey's number or date.")
        site_season = records.owner * (season.max() + 1) + season
        survey = visits.groupby(site_season).rank(method="dense").to_numpy(int) - 1
        # Numbers that run far past any site's count are days of the year, and not visits.
        if visits.dtype.kind != "M" and visits.isin(range(1, 2 * survey.max() + 3)).all():
            survey = visits.to_numpy(int) - 1
        repeated = pd.DataFrame({"site_season": site_season, "survey": survey}).duplicated()
        records.note_conflict(
            np.flatnonzero(repeated),
            lambda k: f"two records for {self.visit} {visits.iloc[k]!s}".removesuffix(" 00:00:00"),
        )
        return survey

    def _results(self, records: Records) -> pd.Series:
        """Return what each survey found as a count, or NaN if the survey was not made."""
        values = records.column(self.result, "result")
        which, labels = pd.factorize(values)
        translated = pd.Series([_WORDS.get(str(x).lower(), x) for x in labels], dtype=object)
        known = pd.to_numeric(translated, errors="coerce")
        counts = np.append(known.to_numpy(float), np.nan)[which]
        cure = "Give a whole number from 0, or NA for a survey that was not made."
        records.refuse((which >= 0) & ~((counts >= 0) & (np.floor(counts) == counts)), values, cure)
        return pd.Series(counts, values.index)
