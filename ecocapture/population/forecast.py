"""Forecasts of a fitted population, under management scenarios."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from ecocapture.design.random_coordinates import RandomCoordinates, with_new_effects
from ecocapture.fitting.fit import Fit
from ecocapture.histories.alignment import align_to_times
from ecocapture.histories.containers import as_pandas
from ecocapture.histories.limits import MOST_ARRAY_CELLS, MOST_FORECAST_ANIMALS, check_limit
from ecocapture.inference.intervals import covariance_root, normal_quantile
from ecocapture.likelihood.effect_layout import levels_on
from ecocapture.likelihood.histories.simulation import round_at_random
from ecocapture.likelihood.tables.data import on_host
from ecocapture.population.flows import stable_shares
from ecocapture.population.trajectory import Trajectory
from ecocapture.quantities.functions import cross
from ecocapture.replicates.new_effects import effects_given_data


@dataclass(frozen=True)
class Scenario:
    """What managers do in each year of a forecast. Any number may be a list, with one a year.

    A Series or a dict with an entry for each year is matched to the forecast by those years.

    Parameters
    ----------
    releases, harvest : dict, optional
        By stage, the animals added or taken just before each census.
    factors : dict, optional
        What a rate is multiplied by. Keys are "phi", "f" or "immigration", or a pair such as
        ``("phi", 1)`` for one stage. Survival is held to at most 1.

    Examples
    --------
    >>> Scenario(releases={1: 20}, factors={"f": 1.1}).releases
    {1: 20}
    """

    releases: Mapping[int, Any] = field(default_factory=dict)
    harvest: Mapping[int, Any] = field(default_factory=dict)
    factors: Mapping[Any, Any] = field(default_factory=dict)


@dataclass(frozen=True, repr=False)
class Forecast:
    """The result of ``IntegratedPopulation.forecast``.

    Attributes
    ----------
    times : ndarray
        The last fitted year, and those that follow.
    numbers : dict of ndarray
        By scenario, ``(run, time, stage)``.
    """

    times: np.ndarray
    numbers: Mapping[str, np.ndarray]

    def __repr__(self) -> str:
        return repr(self.table())

    def _labels(self) -> pd.DataFrame:
        return cross(
            pd.DataFrame({"scenario": list(self.numbers)}), pd.DataFrame({"time": self.times})
        )

    def table(self, level: float = 0.95) -> pd.DataFrame:
        """Return the total's ``mean``, ``median``, ``lower`` and ``upper`` by scenario and year."""
        normal_quantile(level)
        totals = np.hstack([runs.sum(axis=2) for runs in self.numbers.values()])
        median, lower, upper = np.quantile(totals, [0.5, 0.5 - level / 2, 0.5 + level / 2], axis=0)
        return self._labels().assign(mean=totals.mean(0), median=median, lower=lower, upper=upper)

    def _chance(self, happened: list[np.ndarray]) -> pd.DataFrame:
        chance = np.hstack(happened).mean(axis=0)
        error = np.sqrt(chance * (1 - chance) / len(happened[0]))
        return self._labels().assign(probability=chance, monte_carlo_se=error)

    def goal(self, total: float) -> pd.DataFrame:
        """Return the probability of at least ``total`` animals in each year."""
        return self._chance([runs.sum(axis=2) >= total for runs in self.numbers.values()])

    def quasi_extinction(self, threshold: float) -> pd.DataFrame:
        """Return the probability of having fallen below ``threshold`` by each year."""
        lowest = (np.minimum.accumulate(runs.sum(axis=2), 1) for runs in self.numbers.values())
        return self._chance([low < threshold for low in lowest])


def forecast(
    fit: Fit,
    n_years: int,
    scenarios: Mapping[str, Scenario],
    n_runs: int,
    rng: np.random.Generator,
) -> Forecast:
    """Project a fit. The scenarios share their parameters, starting numbers and years' rates."""
    trajectory = fit.estimands.derived
    assert isinstance(trajectory, Trajectory)
    process, dynamics, years = trajectory.process, trajectory.matrix, trajectory.times
    assert process is not None
    assert dynamics is not None
    n_numbers = int(n_runs) * (int(n_years) + len(years)) * process.n_stages * len(scenarios)
    cure = "Lower n_runs or n_years."
    check_limit(n_numbers, MOST_ARRAY_CELLS, "numbers in the forecast", cure)
    future = years[-1] + np.arange(1, n_years + 1)
    if fit.posterior is None:
        root = fit.optimum.root * np.sqrt(fit.c_hat)
        points = fit.optimum.point + rng.standard_normal((n_runs, root.shape[1])) @ root.T
        if fit.shrunk is not None:
            points = effects_given_data(fit.shrunk, points, rng, fit.c_hat)
    else:
        points = rng.choice(fit.posterior.pooled, n_runs)
    n_past, runs, rates = len(years) - 1, np.arange(n_runs), _rates(trajectory, points)
    with np.errstate(all="ignore"):
        parts = np.array_split(points, -(-n_runs // 100))
        ends = [process.smoothed(trajectory.values(part), len(part)) for part in parts]
    means, spreads = (np.concatenate([end[k][:, -1] for end in ends]) for k in (0, 1))
    noise = rng.standard_normal(means.shape)[:, None]
    last = (means + np.vecdot(covariance_root(spreads), noise)).T
    if len(last) < process.n_stages:
        last = last * np.array(
            stable_shares(dynamics.matrix_flows({k: v[-1] for k, v in rates.items()}))
        )
    start = round_at_random(np.maximum(last, 0), rng)
    borrowed_year = rng.integers(n_past, size=(n_years, n_runs))
    seed = rng.integers(2**63)
    yearly_terms, future_rates = _year_effects(fit, trajectory), []
    for year in borrowed_year:
        if yearly_terms:
            rates = _rates(trajectory, with_new_effects(yearly_terms, points, rng))
        future_rates.append({key: by_year[year, runs] for key, by_year in rates.items()})
    numbers = {}
    for name, scenario in scenarios.items():
        factors, added = _yearly(scenario, list(rates), process.n_stages, future)
        path, stream = [start], np.random.default_rng(seed)
        for t in range(n_years):
            now = {key: rate * factors[key][t] for key, rate in future_rates[t].items()}
            now |= {key: np.minimum(rate, 1) for key, rate in now.items() if key[0] == "phi"}
            arrivals = {stage - 1: v for (kind, stage), v in now.items() if kind == "immigration"}
            flows = replace(
                dynamics.matrix_flows(now), arrivals=arrivals, known=dict(enumerate(added[:, t]))
            )
            path.append(flows.draw(path[-1], stream))
            cure = "Lower n_years, or check the scenario."
            check_limit(
                path[-1].max(), MOST_FORECAST_ANIMALS, f"animals in a run by {future[t]}", cure
            )
        numbers[name] = np.array(path).transpose(2, 0, 1)
    return Forecast(years[-1] + np.arange(n_years + 1), numbers)


def _rates(trajectory: Trajectory, points: np.ndarray) -> dict[Any, np.ndarray]:
    """Return the ``(interval, point)`` vital rates, by their name and stage."""
    dynamics, values = trajectory.matrix, trajectory.values(points)
    assert dynamics is not None
    rates = dynamics.rates(values)
    if "immigration" in values:
        rates["immigration", dynamics.immigrant_stage] = values["immigration"]
    return {k: on_host(v, len(trajectory.times) - 1, len(points)) for k, v in rates.items()}


def _year_effects(fit: Fit, trajectory: Trajectory) -> list[RandomCoordinates]:
    """Return the random terms in which every level belongs to one year.

    Other levels, such as stages, last into the future, and keep their estimated effects.
    """
    assert trajectory.process is not None
    terms = []
    for placed in fit.structure.random:
        if placed.parameter in trajectory.values.parameters:
            grid = fit.structure.table_grid(placed.parameter, trajectory.process.rows)
            levels = levels_on(placed, grid)
            _, year, _ = np.nonzero(levels >= 0)
            n_years = pd.Series(year).groupby(levels[levels >= 0]).nunique()
            if levels.shape[1] > 1 and (n_years == 1).all():
                terms.append(placed)
    return terms


def _yearly(
    scenario: Scenario, keys: list[tuple[str, int]], n_stages: int, years: np.ndarray
) -> tuple[dict[Any, np.ndarray], np.ndarray]:
    """Return a scenario's yearly factors by rate, and the ``(stage, year)`` animals it adds."""
    n_years = len(years)

    def series(value: Any) -> np.ndarray:
        value = as_pandas(value, "A scenario")
        value = pd.Series(value) if isinstance(value, Mapping) else value
        if isinstance(value, pd.Series):
            # The years of a forecast may also be numbered from 1.
            numbered = set(value.index) == set(range(1, n_years + 1))
            times = np.arange(1, n_years + 1) if numbered else years
            value = align_to_times(value, times, "A scenario", stated=True)
        if np.shape(value) not in ((), (n_years,)) or not np.all(np.asarray(value) >= 0):
            raise ValueError(f"A scenario has {value!r}. Give one number from 0, or {n_years}.")
        check_limit(np.max(value), MOST_FORECAST_ANIMALS, "animals in a scenario", "Correct it.")
        return np.broadcast_to(np.asarray(value, float), n_years)

    factors, added = dict.fromkeys(keys, series(1)), np.zeros((n_stages, n_years))
    for stated, factor in as_pandas(scenario.factors, "factors").items():
        if not (matching := [key for key in keys if stated in (key, key[0])]):
            raise ValueError(f"A scenario changes {stated!r}, which is not one of {keys}.")
        factors |= {key: factors[key] * series(factor) for key in matching}
    for sign, numbers in ((1, scenario.releases), (-1, scenario.harvest)):
        for stage, number in as_pandas(numbers, "A scenario").items():
            # Only pandas lets a column's name be a number.
            stage = int(stage) if isinstance(stage, str) and stage.isdecimal() else stage
            if stage not in range(1, n_stages + 1):
                raise ValueError(f"A scenario has stage {stage!r}. Give one from 1 to {n_stages}.")
            added[stage - 1] += sign * series(number)
    return factors, added
