"""A scenario for a forecast, and what it states for each future year."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ecocapture.design.column_types import has_categories
from ecocapture.histories.alignment import align_to_times, is_default
from ecocapture.histories.containers import as_pandas
from ecocapture.histories.limits import MOST_FORECAST_ANIMALS, check_limit
from ecocapture.histories.messages import suggest
from ecocapture.population.dynamics import RateKey

TREND = "Time"
# How far beyond the fitted range, as a share of that range, a covariate gets a warning.
_FAR_OUTSIDE = 0.5


@dataclass(frozen=True)
class Scenario:
    """What happens in each year of a forecast. Any number may be a list, with one a year.

    A Series or a dict with an entry for each year is matched to the forecast by those years.

    Parameters
    ----------
    releases, harvest : dict, optional
        By stage, the animals added or taken just before each census. With two sexes, the keys
        are pairs such as ``(1, "F")``.
    factors : dict, optional
        What a rate is multiplied by on the way to each census. Keys are "phi", "f" or
        "immigration"; a pair such as ``("phi", 1)`` for one stage, or ``("phi", "F")`` for one
        sex; or ``("phi", 1, "F")``. Survival is held to at most 1. `StateSpaceCounts` has
        "growth" and "growth_sd".
    covariates : DataFrame or dict, optional
        Future values of the columns of ``occasion_data``. As there, a year's value acts on the
        interval that starts in that year, so the first value is for the last fitted year. Values
        by year may leave that one to ``occasion_data``. ``{"Time": "continue"}`` lets a trend
        continue. Covariates that are not given are borrowed from a fitted year.

    Examples
    --------
    >>> Scenario(releases={1: 20}, factors={"f": 1.1}).releases
    {1: 20}
    >>> Scenario(covariates={"rain": [620, 580, 540], "Time": "continue"}).covariates["rain"]
    [620, 580, 540]
    """

    releases: Mapping[Any, Any] = field(default_factory=dict)
    harvest: Mapping[Any, Any] = field(default_factory=dict)
    factors: Mapping[Any, Any] = field(default_factory=dict)
    covariates: Any = field(default_factory=dict)


class Plan(NamedTuple):
    """A scenario, checked and laid out by the steps of a forecast.

    Attributes
    ----------
    factors, covariates
        A value for each step, by rate and by variable. Only what is stated has an entry.
    added
        The ``(class, step)`` animals that are released, less those taken.
    """

    factors: dict[RateKey, np.ndarray]
    added: np.ndarray
    covariates: dict[str, np.ndarray]

    def in_step(self, t: int) -> tuple[dict[str, Any], dict[RateKey, float]]:
        """Return the covariates and the factors of one step."""
        covariates = {name: values[t] for name, values in self.covariates.items()}
        return covariates, {key: values[t] for key, values in self.factors.items()}


def read_factors(
    scenario: Scenario, keys: Sequence[RateKey], years: np.ndarray
) -> dict[RateKey, np.ndarray]:
    """Return the factors on the way to each of these future ``years``, by rate."""
    factors: dict[RateKey, np.ndarray] = {}
    for stated, factor in as_pandas(scenario.factors, "factors").items():
        name, *labels = stated if isinstance(stated, tuple) and stated else (stated,)
        matching = [key for key in keys if key[0] == name and {*labels} <= {*key[1:]}]
        if not matching:
            known = [key if key[1:] else key[0] for key in keys]
            raise ValueError(f"A scenario changes {stated!r}, which is not one of {known}.")
        factors |= {key: factors.get(key, 1) * _amounts(factor, years) for key in matching}
    return factors


def read_added(scenario: Scenario, classes: Sequence[Any], years: np.ndarray) -> np.ndarray:
    """Return the ``(class, year)`` releases less the harvest. A class is a stage, or with a sex."""
    added = np.zeros((len(classes), len(years)))
    for sign, numbers in ((1, scenario.releases), (-1, scenario.harvest)):
        for stage, number in as_pandas(numbers, "A scenario").items():
            # Only pandas lets a column's name be a number.
            stage = int(stage) if isinstance(stage, str) and stage.isdecimal() else stage
            if stage not in classes:
                by_sex = isinstance(classes[0], tuple)
                cure = f"of the pairs {list(classes)}" if by_sex else f"from 1 to {len(classes)}"
                raise ValueError(f"A scenario has stage {stage!r}. Give one {cure}.")
            added[classes.index(stage)] += sign * _amounts(number, years)
    return added


def _amounts(value: Any, years: np.ndarray) -> np.ndarray:
    """Return a number of animals, or a factor, for each year."""
    n_years, value = len(years), as_pandas(value, "A scenario")
    value = pd.Series(value) if isinstance(value, Mapping) else value
    if isinstance(value, pd.Series):
        times = np.arange(1, n_years + 1) if _is_numbered(value, n_years) else years
        value = align_to_times(value, times, "A scenario", stated=True)
    if np.shape(value) not in ((), (n_years,)) or not np.all(np.asarray(value) >= 0):
        raise ValueError(f"A scenario has {value!r}. Give one number from 0, or {n_years}.")
    check_limit(np.max(value), MOST_FORECAST_ANIMALS, "animals in a scenario", "Correct it.")
    return np.broadcast_to(np.asarray(value, float), n_years)


def _is_numbered(values: pd.Series, n_years: int) -> bool:
    """Return whether the years of a forecast are numbered from 1."""
    return set(values.index) == set(range(1, n_years + 1))


def read_covariates(
    scenario: Scenario, fitted: pd.DataFrame, used: Sequence[str], n_years: int
) -> dict[str, np.ndarray]:
    """Return the stated values of the covariates that are ``used``, for each step.

    ``fitted`` has ``occasion_data`` and ``Time``, indexed by the fitted years.
    """
    given = as_pandas(scenario.covariates, "covariates")
    if not isinstance(given, Mapping | pd.DataFrame):
        raise ValueError(f"A scenario has covariates={given!r}. Give a table or a dict of columns.")
    columns = {name: as_pandas(given[name], "covariates") for name in given}
    for name in (name for name in ("time", "year") if name in columns and name not in used):
        times = np.asarray(columns.pop(name))
        columns = {key: _by_time(column, times, key) for key, column in columns.items()}
    covariates = {}
    for name, column in columns.items():
        if name not in fitted.columns:
            raise ValueError(
                f"A scenario has the covariate {name!r}, which is not a column of occasion_data, "
                f'nor "Time".{suggest(name, list(fitted.columns))} The rates use: '
                f"{', '.join(used) or 'no covariate'}."
            )
        if name not in used:
            warnings.warn(
                f'A scenario\'s "{name}" has no effect, since no rate that the forecast needs uses '
                "it. Add it to a formula, or leave it out.",
                stacklevel=4,
            )
        elif name == TREND and isinstance(column, str) and column == "continue":
            covariates[name] = fitted[name].iloc[-1] + np.arange(n_years)
        else:
            covariates[name] = _checked(_by_step(column, fitted[name], n_years), fitted[name])
    return covariates


def _by_time(column: Any, times: np.ndarray, name: str) -> Any:
    """Return a column of a scenario's table, indexed by that table's times."""
    if np.ndim(column) == 0:
        return column
    if np.shape(column) != times.shape:
        raise ValueError(f'A scenario has {len(column)} values of "{name}" for {times.size} times.')
    return pd.Series(np.asarray(column), times)


def _by_step(column: Any, fitted: pd.Series, n_years: int) -> pd.Series:
    """Return a covariate's values, indexed by the year in which each step starts."""
    starts = fitted.index[-1] + np.arange(n_years)
    needed = f"the years {starts[0]} to {starts[-1]}, since a year's value acts until the next"
    by_year = isinstance(column, Mapping)
    column = pd.Series(column) if by_year else column
    if isinstance(column, pd.Series) and isinstance(
        column.index, pd.DatetimeIndex | pd.PeriodIndex
    ):
        column = column.set_axis(column.index.year)
    if isinstance(column, pd.Series) and (by_year or not is_default(column.index)):
        if not column.index.is_unique:
            raise ValueError(f'A scenario has "{fitted.name}" twice in a year. Give each once.')
        if _is_numbered(column, n_years):
            column = column.sort_index().set_axis(starts)
        values = pd.Series(dict(fitted.iloc[-1:].dropna()) | dict(column.dropna())).reindex(starts)
    elif np.shape(column) in ((), (n_years,)):
        values = pd.Series(np.broadcast_to(column, n_years), starts)
    else:
        raise ValueError(
            f'A scenario has {np.size(column)} values of "{fitted.name}". Give one, or {n_years}: '
            f"for {needed}."
        )
    if values.isna().any():
        raise ValueError(
            f'A scenario has no "{fitted.name}" for {values.isna().idxmax()}. Give it for {needed}.'
        )
    return values


def _checked(values: pd.Series, fitted: pd.Series) -> np.ndarray:
    """Refuse values of another kind than the fitted ones, and warn of any far outside them."""
    name, known = fitted.name, fitted.dropna()
    if has_categories(known) or known.dtype.kind not in "iuf":
        if len(new := values[~values.isin(known.tolist())]):
            raise ValueError(
                f'A scenario has {name} "{new.iloc[0]}" in {new.index[0]}, which no fitted year '
                f"had. Give one of {known.drop_duplicates().tolist()}."
            )
        return values.to_numpy()
    numbers = pd.to_numeric(values, errors="coerce").astype(float)
    if len(bad := values[~np.isfinite(numbers)]):
        cure = 'a number, or "continue"' if name == TREND else "a number"
        raise ValueError(f'A scenario has {name} "{bad.iloc[0]}" in {bad.index[0]}. Give {cure}.')
    low, high = known.min(), known.max()
    margin = _FAR_OUTSIDE * (high - low)
    if len(far := numbers[(numbers < low - margin) | (numbers > high + margin)]):
        warnings.warn(
            f"A scenario has {name} {far.iloc[0]:g} in {far.index[0]}, far outside the fitted "
            f"range, {low:g} to {high:g}. The forecast takes the fitted relation to hold there. "
            "Check the units.",
            stacklevel=5,
        )
    return numbers.to_numpy()
