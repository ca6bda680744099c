"""Project a fitted population, year by year."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from operator import itemgetter

import numpy as np

from ecocapture.design.random_coordinates import RandomCoordinates, with_new_effects
from ecocapture.fitting.fit import Fit
from ecocapture.histories.limits import MOST_FORECAST_ANIMALS, check_limit
from ecocapture.inference.intervals import covariance_root
from ecocapture.likelihood.histories.simulation import round_at_random
from ecocapture.population.flows import Flows, stable_shares
from ecocapture.population.future_rates import FutureRates
from ecocapture.population.scenario import Plan
from ecocapture.replicates.new_effects import effects_given_data

_SMOOTHED_AT_ONCE = 100
# Where a rate rises with N_total, a run can pass any number within a few years. It is held here.
_CEILING = 10**12
# A run this many times both the start and the median run has run away.
_RUNAWAY = 100


def project(
    rates: FutureRates,
    plans: Mapping[str, Plan],
    n_years: int,
    n_runs: int,
    rng: np.random.Generator,
) -> dict[str, np.ndarray]:
    """Return each scenario's ``(run, time, class)`` numbers, from the last fitted year on.

    The scenarios share their parameters, starting numbers, borrowed years and year effects.
    """
    fit, terms, hidden = rates.fit, rates.year_effects(), rates.fit.structure.hidden
    points = draw_points(fit, n_runs, rng)
    start = _last_numbers(rates, points, rng)
    borrowed = rng.integers(rates.n_intervals, size=(n_years, n_runs))
    seed = rng.integers(2**63)
    paths = {name: [start] for name in plans}
    streams = {name: np.random.default_rng(seed) for name in plans}
    runs, latest = np.arange(n_runs), dict[str, Flows]()
    for t in range(n_years):
        this_year = _with_new_year(fit, terms, points, rng)
        for name, plan in plans.items():
            numbers, now = paths[name][-1], this_year
            if hidden is not None:
                # Whichever year a run borrows, it meets its own total there.
                now = hidden.with_totals(now, numbers.sum(axis=0)[:, None])
            if not t or terms or hidden or plan.in_step(t) != plan.in_step(t - 1):
                with np.errstate(over="ignore", invalid="ignore"):
                    latest[name] = rates.by_interval(now, *plan.in_step(t))
            flows = latest[name].map(itemgetter((borrowed[t], runs)))
            flows = replace(flows, known=dict(enumerate(plan.added[:, t])))
            step = _step if hidden is None else _step_below_ceiling
            paths[name].append(step(flows, numbers, streams[name]))
            what = f"animals in a run by {rates.trajectory.times[-1] + t + 1}"
            cure = "Lower n_years, or check the scenario."
            check_limit(paths[name][-1].max(), MOST_FORECAST_ANIMALS, what, cure)
    for name, path in paths.items() if hidden else ():
        _warn_of_runaways(name, np.sum(path, axis=1))
    return {name: np.array(path).transpose(2, 0, 1) for name, path in paths.items()}


def draw_points(fit: Fit, n: int, rng: np.random.Generator) -> np.ndarray:
    """Return ``n`` points from the posterior, or from the distribution of the estimates."""
    if fit.posterior is not None:
        return rng.choice(fit.posterior.pooled, n)
    points = fit.draw_searched(n, rng)
    if fit.shrunk is not None:
        points = effects_given_data(fit.shrunk, points, rng, fit.c_hat)
    if fit.widening.size:
        widening = fit.widening * np.sqrt(fit.c_hat)
        points = points + rng.standard_normal((n, widening.shape[1])) @ widening.T
    return points


def _with_new_year(
    fit: Fit, terms: Sequence[RandomCoordinates], points: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Return the points with new year effects.

    By maximum likelihood an SD from few years is too small, so the effects also get the variance
    that widens the confidence interval of a new level.
    """
    points = with_new_effects(terms, points, rng)
    for placed in terms if fit.widening.size else ():
        added = fit.widening[placed.positions[:, -1]]
        scores = rng.standard_normal((len(points), *placed.positions.shape))
        points[:, placed.positions] += covariance_root(added @ added.T) @ scores
    return points


def _last_numbers(rates: FutureRates, points: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Return a ``(class, run)`` draw of the last fitted year's numbers, given each point."""
    process, values = rates.process, rates.trajectory.values
    parts = np.array_split(points, -(-len(points) // _SMOOTHED_AT_ONCE))
    with np.errstate(all="ignore"):
        ends = [process.smoothed(values(part), len(part)) for part in parts]
    means, spreads = (np.concatenate([end[k][:, -1] for end in ends]) for k in (0, 1))
    noise = rng.standard_normal(means.shape)[:, None]
    last = np.maximum(means + np.vecdot(covariance_root(spreads), noise), 0).T
    if rates.dynamics is None:
        return last
    if len(last) < process.n_stages:
        final = rates.by_interval(points, {}, {}).map(itemgetter(-1))
        last = last * np.array(stable_shares(final))
    return round_at_random(last, rng)


def _step(flows: Flows, numbers: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Draw next year's numbers: whole animals by stage, or one total times a normal factor."""
    if not flows.growth:
        return flows.draw(numbers, rng)
    factor = np.maximum(rng.normal(flows.growth[0, 0], flows.spread[0]), 0)
    return np.maximum(numbers * factor + flows.known[0], 0)


def _step_below_ceiling(flows: Flows, numbers: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Draw next year's numbers, but hold at the ceiling any run that has reached it or would."""
    with np.errstate(over="ignore", invalid="ignore"):
        expected = sum(flows.mean(list(numbers)))
    held = ~(expected < _CEILING) | (numbers.sum(axis=0) >= _CEILING)
    drawn = _step(flows.map(lambda cell: np.where(held, 0, cell)), numbers, rng)
    return np.where(held, -(-_CEILING // len(numbers)), drawn)


def _warn_of_runaways(scenario: str, totals: np.ndarray) -> None:
    """Warn if any of the ``(time, run)`` totals is so large that it distorts the mean."""
    usual = np.maximum(np.median(totals, axis=1, keepdims=True), max(totals[0].max(), 1))
    ran_away = (totals >= np.minimum(_RUNAWAY * usual, _CEILING)).any(axis=0)
    if ran_away.any():
        warnings.warn(
            f'In "{scenario}", {ran_away.sum()} of {len(ran_away)} runs grow without limit, as '
            "when the fit allows a rate to rise with N_total. Any that reach 10^12 are held there. "
            "Use the median and the probabilities, not the mean.",
            stacklevel=4,
        )
