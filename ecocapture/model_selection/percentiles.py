"""Percentile intervals from the parametric bootstrap."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ecocapture.design.random_coordinates import with_new_effects
from ecocapture.fitting.fit import Fit
from ecocapture.histories.messages import check_count
from ecocapture.inference.intervals import RESULT_COLUMNS, Quantity, normal_quantile
from ecocapture.model_selection.fits import converged_fit
from ecocapture.model_selection.goodness_of_fit.bootstrap import count_failures
from ecocapture.model_selection.prediction_errors import with_error, with_scaled_error
from ecocapture.model_selection.running import pieces, run
from ecocapture.quantities.actual import draw_actual, predicts_actual
from ecocapture.quantities.estimands import COEFFICIENTS
from ecocapture.quantities.random_tables import CORRELATION
from ecocapture.replicates.refits import Refits
from ecocapture.replicates.simulator import Simulator
from ecocapture.results.tables import check_name, result_tables


def bootstrap_intervals(
    estimator: Any,
    X: Any = None,
    *,
    quantity: str | Callable[[Mapping[str, pd.DataFrame]], Any],
    level: float = 0.95,
    n_replicates: int = 1000,
    n_jobs: int | None = None,
    random_state: Any = None,
    progress: bool = True,
    **tables: Any,
) -> pd.DataFrame:
    """Return bootstrap confidence intervals for a table, or for any function of the tables.

    If the estimator has a ``c_hat_`` above 1, histories are simulated with that overdispersion.
    In a model with tables, each replicate's errors are multiplied by its square root instead.

    Abundance and smoothed occupancy predict actual numbers, which differ between replicates. Their
    intervals come from each replicate's error in predicting its own, and respect what was seen.

    Each replicate has new random effects. So the intervals of yearly or site values, and of all
    that rests on them, come from such errors too, on the link or log scale.

    Parameters
    ----------
    estimator : estimator
        Fitted, or else it is fitted to X.
    X : DataFrame, optional
        By default, the data of the fit.
    quantity : str or callable
        A key of ``estimates_``, or "coef". Or a function from tables like ``estimates_``, with
        their labels and ``estimate``, to a number, an array or a Series. Confounded estimates
        reach it as NaN.
    level : float, default 0.95
    n_replicates, n_jobs, random_state, progress
        As in `bootstrap_gof`.
    **tables : DataFrame
        For an `IntegratedPopulation`, the other tables that go with X.

    Returns
    -------
    DataFrame
        ``estimate``, ``se``, ``lower`` and ``upper``. Its ``attrs`` hold ``n_failed``.

    References
    ----------
    Buckland, S. T. and Garthwaite, P. H. (1991). Quantifying precision of mark-recapture
    estimates using the bootstrap and related methods. Biometrics 47, 255-268.

    Examples
    --------
    >>> from ecocapture import CormackJollySeber
    >>> X = CormackJollySeber(phi=0.8, p=0.5).simulate(n=2000, n_occasions=7, random_state=0)
    >>> lifespan = lambda tables: -1 / np.log(tables["phi"]["estimate"])
    >>> table = bootstrap_intervals(CormackJollySeber(), X, quantity=lifespan, n_replicates=100)
    >>> table.columns.tolist()
    ['estimate', 'se', 'lower', 'upper']
    """
    normal_quantile(level)
    check_count("n_replicates", n_replicates, 2)
    fit = converged_fit(estimator, X, **tables)
    estimates, coefficients, _ = result_tables(fit)
    known = _Recorded({name: estimates[name] for name in fit.estimands.labels}, coefficients)
    if isinstance(quantity, str):
        check_name(quantity, list(known))
    compute = quantity if callable(quantity) else lambda tables: tables[quantity]["estimate"]
    estimate = compute(known)
    names = list(known.used)
    if not names:
        raise ValueError('quantity reads no table. Use its argument, as in tables["phi"].')

    simulator = Simulator.like(fit.likelihood, fit.point)
    tasks = [
        (n, partial(_simulated_tables, fit, simulator, names, n, rng))
        for n, rng in pieces(simulator, n_replicates, random_state)
    ]
    replicates = [each for piece in run(tasks, "replicate", n_jobs, progress) for each in piece]
    n_failed = count_failures(np.array([each is None for each in replicates]))
    succeeded = [each for each in replicates if each is not None]
    if isinstance(quantity, str):
        table = known.tables[quantity].copy()
        draws = np.array([each[quantity] for each in succeeded])
        draws[:, table["status"].isin(["confounded", "boundary"])] = np.nan
    else:
        table = pd.Series(estimate if np.ndim(estimate) == 1 else np.ravel(estimate))
        table = table.to_frame("estimate")
        draws = np.array([np.ravel(compute(known.at(each))) for each in succeeded], float)
    # A replicate in which an SD is 0 has no estimate of its correlations.
    skipna = isinstance(quantity, str) and quantity.endswith(CORRELATION)
    by_row = [x[~np.isnan(x)] if skipna and np.isfinite(x).sum() > 1 else x for x in draws.T]
    table["se"] = [x.std(ddof=1) for x in by_row]
    ends = [np.quantile(x, [(1 - level) / 2, (1 + level) / 2]) for x in by_row]
    table["lower"], table["upper"] = np.reshape(ends, (-1, 2)).T
    table.attrs["n_failed"] = n_failed
    return table


class _Recorded(Mapping[str, pd.DataFrame]):
    """A fit's tables. It records which are read, so that replicates compute no others."""

    def __init__(self, estimates: dict[str, pd.DataFrame], coefficients: pd.DataFrame) -> None:
        self.tables = {**estimates, COEFFICIENTS: coefficients}
        self.used: dict[str, pd.DataFrame] = {}

    def __iter__(self) -> Iterator[str]:
        return iter(self.tables)

    def __len__(self) -> int:
        return len(self.tables)

    def __getitem__(self, name: str) -> pd.DataFrame:
        self.used[name] = self.tables[name].drop(columns=RESULT_COLUMNS)
        return self.at({name: self.tables[name]["estimate"].to_numpy()})[name]

    def at(self, values: Mapping[str, np.ndarray]) -> dict[str, pd.DataFrame]:
        """Return the tables with other estimates, which are NaN where they are confounded."""
        return {
            name: self.used[name].assign(
                estimate=np.where(self.tables[name]["status"] == "confounded", np.nan, column)
            )
            for name, column in values.items()
        }


def _simulated_tables(
    fit: Fit, simulator: Simulator, names: list[str], n: int, rng: np.random.Generator
) -> list[dict[str, np.ndarray] | None]:
    """Return each of ``n`` replicates' values of these tables, or None if its refit failed."""
    simulated_c_hat = fit.c_hat if simulator.has_clusters else 1.0
    true_points = simulator.true_points(n, rng)
    refits = Refits(fit, simulator.draw_at(true_points, rng, simulated_c_hat), n)
    # Overdispersion that cannot be simulated multiplies the errors instead.
    stretch = np.sqrt(fit.c_hat / simulated_c_hat)
    with np.errstate(all="ignore"):
        fitted = fit.estimands.quantities(names, fit.extended(fit.point)[None])
    predicted = [name for name in names if predicts_actual(fitted[name]).any()]
    varying = _rows_with_effects(fit, fitted) if simulator.varies else {}

    def tables(sample: int) -> dict[str, np.ndarray]:
        estimands, true_point = refits.estimands(sample, names), true_points[sample]

        def at(point: np.ndarray) -> dict[str, Quantity]:
            extended = np.pad(point, (0, estimands.noise.stop - estimands.n_fitted))
            return estimands.quantities(names, extended[None])

        optimum = refits.points[sample]
        estimates = at(optimum)
        stretched = estimates if stretch == 1 else at(_stretched(fit, optimum, stretch))
        values = {name: quantity.values[0] for name, quantity in stretched.items()}
        actual: Mapping[str, np.ndarray] = {}
        if estimands.derived is not None and predicted:
            actual = draw_actual(estimands.derived, predicted, true_point, rng, simulated_c_hat)
        if not varying:
            for name, numbers in actual.items():
                plausible = with_error(
                    fitted[name], stretch * (estimates[name].values[0] - numbers)
                )
                values[name] = np.where(predicts_actual(fitted[name]), plausible, values[name])
            return values
        true = at(true_point)
        if any(estimands.needs_rows(n) and not predicts_actual(fitted[n]).all() for n in varying):
            true |= _expected_tables(simulator, refits, sample, true_point)
        for name, rows in varying.items():
            if name in actual:
                numbers = np.where(predicts_actual(fitted[name]), actual[name], true[name].values)
                true[name] = replace(true[name], values=numbers)
            plausible = with_scaled_error(fitted[name], estimates[name], true[name], stretch)
            values[name] = np.where(rows, plausible, values[name])
        return values

    with np.errstate(all="ignore"):
        return [tables(k) if succeeded else None for k, succeeded in enumerate(refits.succeeded)]


def _rows_with_effects(fit: Fit, fitted: Mapping[str, Quantity]) -> dict[str, np.ndarray]:
    """Return the rows whose true values differ between replicates, for each table that has any."""
    terms = fit.structure.random
    # The generic point has no SD of 0 and no value at a limit, where effects would not show.
    points = with_new_effects(terms, np.tile(fit.generic_point, (2, 1)), np.random.default_rng(0))
    if (hidden := fit.structure.hidden) is not None:
        points[0, hidden.positions] += 0.5
    with np.errstate(all="ignore"):
        tables = fit.estimands.quantities(list(fitted), fit.extended(points))
    varying = {}
    for name, table in tables.items():
        first, second = table.values
        rows = ~np.isclose(first, second, 1e-10, 0, equal_nan=True) | predicts_actual(fitted[name])
        if rows.any():
            varying[name] = rows
    return varying


def _expected_tables(
    simulator: Simulator, refits: Refits, sample: int, true_point: np.ndarray
) -> dict[str, Quantity]:
    """Return the true values of a replicate's derived tables, without its sampling error."""
    point = true_point[: simulator.truth.structure.own.start]
    truth = simulator.to_scale([batch.term(sample) for batch in refits.batches], point)
    assert truth.derive is not None
    derived = truth.derive(truth, point)
    return derived.quantities(point[None], np.zeros((1, derived.n_noise)))


def _stretched(fit: Fit, optimum: np.ndarray, stretch: float) -> np.ndarray:
    """Return a replicate's optimum with its distance from the fit's multiplied."""
    optimum = optimum.copy()
    for placed in fit.structure.random:
        # The sign of each column of a Cholesky factor is arbitrary, so match it to the fit's.
        ours, fitted = placed.factor(np.array([optimum, fit.point]))
        is_flipped = np.diagonal(ours) * np.diagonal(fitted) < 0
        optimum[placed.spread] = np.where(is_flipped, -ours, ours)[placed.cells]
    return fit.point + stretch * (optimum - fit.point)
