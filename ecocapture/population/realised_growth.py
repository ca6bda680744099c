"""A population's realised growth from year to year, and where its variance comes from.

The contributions are the transient life-table response experiment of Koons, Iles, Schaub and
Caswell (2016, Ecology Letters 19, 1023-1031).
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from ecocapture.fitting.fit import Fit
from ecocapture.hmm.autodiff import Node, Traced, value_of
from ecocapture.inference.intervals import RESULT_COLUMNS, covariance_root
from ecocapture.likelihood.tables.data import on_host
from ecocapture.model.declaration import Values
from ecocapture.population.dynamics import Dynamics
from ecocapture.population.exact import Exact
from ecocapture.population.kalman import Kalman
from ecocapture.population.process import Process
from ecocapture.quantities.actual import Actual

VITAL_RATES = ("phi", "f", "brood_sd", "brood_zero", "S", "immigration")
_TAILS = np.array([0.025, 0.975])
_MOST_DRAWS = 1000
# The most years times classes, whose joint covariance is a dense matrix.
_MOST_NUMBERS = 600
# The step of a difference, in standard errors.
_STEP = 1e-4
# A variance of the growth rate below this is rounding error.
_NONE = 1e-11


class RealisedGrowth:
    """The growth of the numbers themselves, N(t + 1) / N(t)."""

    def __init__(
        self, process: Process, dynamics: Dynamics, values_at: Callable[[np.ndarray], Values]
    ) -> None:
        # The exact process follows only the total, so the Kalman filter gives the covariances.
        self.process = process.by_method(Kalman) if isinstance(process, Exact) else process
        self.dynamics, self.values_at = dynamics, values_at
        self.n_intervals = process.counts.n_years - 1

    @property
    def has_contributions(self) -> bool:
        """Whether there are enough years for a variance, and few enough to work on jointly."""
        return 1 < self.n_intervals <= _MOST_NUMBERS / self.process.n_stages

    def _log_sds(self, points: np.ndarray) -> np.ndarray:
        """Return the ``(point, interval)`` SD of the log growth, given the counts and each point.

        It allows for the correlation between one year's numbers and the next's.
        """
        assert isinstance(self.process, Kalman)
        means, spreads, gains = self.process.smoother(self.values_at(points), len(points))
        totals = means.sum(axis=2)
        own = spreads.sum(axis=(2, 3)) / totals**2
        shared = (gains @ spreads[:, 1:]).sum(axis=(2, 3)) / (totals[:, :-1] * totals[:, 1:])
        return np.sqrt(np.fmax(own[:, :-1] + own[:, 1:] - 2 * shared, 0))

    def quantity(self, numbers: np.ndarray, points: np.ndarray, noise: np.ndarray) -> Actual:
        """Return the growth of ``(point, year, class)`` numbers, with a normal score for each."""
        totals, noisy = numbers.sum(axis=2), noise != 0
        with np.errstate(all="ignore"):
            growth = totals[:, 1:] / totals[:, :-1]
            if noisy.any() and isinstance(self.process, Kalman):
                growth[noisy] *= np.exp(self._log_sds(points[noisy]) * noise[noisy, None])
        return Actual(growth, 0.0)

    def _parts(self, values: Values, numbers: np.ndarray) -> dict[str, np.ndarray]:
        """Return what each rate adds to each year's growth, to first order, as ``(point, year)``.

        The last entry, "total", is the growth itself. ``numbers`` are ``(point, year, class)``.
        """
        n, totals, tape = len(numbers), numbers.sum(axis=2), list[Node]()
        shares = numbers[:, :-1] / totals[:, :-1, None]

        def by_year(cell: Any) -> np.ndarray:
            return on_host(cell, self.n_intervals, n).T

        rates = {key: by_year(cell) for key, cell in self.dynamics.rates(values).items()}
        means = {key: Traced(np, rate.mean(axis=1), Node(tape)) for key, rate in rates.items()}
        cells, usual = self.dynamics.matrix_flows(means).matrix.items(), shares.mean(axis=1)
        growth: Any = sum(cell * Traced(np, usual[:, source]) for (source, _), cell in cells)
        growth.backward(np.ones(n))
        parts = {
            f"{key[0]}[{', '.join(map(str, key[1:]))}]": rate * means[key].gradient[:, None]
            for key, rate in rates.items()
        }
        parts["stage structure"] = sum(
            np.reshape(value_of(cell), (-1, 1)) * shares[..., source] for (source, _), cell in cells
        )
        flows = self.dynamics.flows(values)
        for name, joining in (("immigration", flows.arrivals), ("known additions", flows.known)):
            if joining:
                parts[name] = sum(map(by_year, joining.values())) / totals[:, :-1]
        parts["total"] = totals[:, 1:] / totals[:, :-1]
        scale = np.sqrt(self.n_intervals - 1)
        return {name: (x - x.mean(axis=1, keepdims=True)) / scale for name, x in parts.items()}

    def contributions(self, fit: Fit, is_confounded: bool) -> pd.DataFrame:
        """Return the table of each rate's contribution to the variance of the realised growth."""
        with np.errstate(all="ignore"):
            if fit.posterior is None:
                names, columns = self._at_estimates(fit)
            else:
                points = fit.posterior.thinned(_MOST_DRAWS)
                values = self.values_at(points)
                parts = self._parts(values, self.process.smoothed(values, len(points))[0])
                names, x = list(parts), np.array(list(parts.values()))
                draws = np.array([np.vecdot(a, b) for a, b in _pairs(x)])
                columns = np.array([draws.mean(1), draws.std(1), *np.quantile(draws, _TAILS, 1)])
        is_zero = (np.abs(columns) < _NONE).all(axis=0)
        is_lost = is_confounded | ~np.isfinite(columns).all(axis=0)
        status = np.where(is_zero, "fixed", np.where(is_lost, "confounded", "estimated"))
        columns[1:, is_lost], columns[:, is_zero] = np.nan, 0
        table: dict[str, Any] = {"term": [*names[:-1], "demographic chance", "total"]}
        table |= dict(zip(RESULT_COLUMNS, [*columns, status], strict=True))
        unchecked = {} if fit.posterior is None else {"r_hat": np.nan, "ess": np.nan}
        return pd.DataFrame(table | unchecked)

    def _at_estimates(self, fit: Fit) -> tuple[list[str], np.ndarray]:
        """Return the parts' names, and the contributions' estimates, errors and limits.

        Shrunk rates and smoothed numbers vary less than the true ones did. So each contribution is
        its expectation given the data: that of a quadratic form in values with normal errors.
        """
        root = np.hstack([fit.root, fit.widening]) * np.sqrt(fit.c_hat)
        points = fit.point + _STEP * np.vstack([np.zeros(len(root)), root.T])
        values = self.values_at(points)
        assert isinstance(self.process, Kalman)
        numbers, spreads, gains = self.process.smoother(values, len(points))
        of_points = self._parts(values, numbers)
        errors = _joint_root(spreads[0], np.nan_to_num(gains[0]))
        of_numbers = self._parts(self.values_at(points[:1]), numbers[0] + _STEP * errors)
        x = np.array([np.vstack([of_points[name], of_numbers[name]]) for name in of_points])
        x[:, 1:] = (x[:, 1:] - x[:, :1]) / _STEP
        # The columns are the fixed effects' errors, the random effects', and those of intervals.
        kinds = np.searchsorted(
            [fit.optimum.root.shape[1], fit.root.shape[1], root.shape[1]],
            np.arange(x.shape[1] - 1),
            side="right",
        )
        designs = (fit.structure.designs[name] for name in VITAL_RATES if name in values)
        has_fixed_years = any(
            "time" in formula.variables for d in designs for formula in d.form.formulas.values()
        )
        rows = []
        for a, b in _pairs(x):
            form = a @ b.T
            form = (form + form.T) / 2
            # Fixed year effects vary more than the true ones, by their sampling error.
            excess = 2 * form.diagonal()[1:][kinds == 0].sum() * has_fixed_years
            kept = np.append(True, kinds != 2)
            mean, variance, _ = _cumulants(form[np.ix_(kept, kept)])
            rows.append([mean - excess, np.sqrt(variance), *_limits(*_cumulants(form)) - excess])
        return list(of_points), np.array(rows).T


def _pairs(x: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
    """Return, for each row of the table, the two series whose covariance it is.

    ``x`` has the parts along its first axis, and last the growth. What is left for chance is the
    variance of the growth less that of the parts' sum.
    """
    *parts, growth = x
    explained = x[:-1].sum(axis=0)
    chance = growth - explained, growth + explained
    return [*((part, explained) for part in parts), chance, (growth, growth)]


def _cumulants(form: np.ndarray) -> tuple[float, float, float]:
    """Return the first three cumulants of a quadratic form in 1 and standard normal variables."""
    slopes, square = form[0, 1:], form[1:, 1:]
    third = 24 * slopes @ square @ slopes + 8 * np.sum(square @ square * square)
    return np.trace(form), 4 * slopes @ slopes + 2 * np.sum(square**2), third


def _limits(mean: float, variance: float, third: float) -> np.ndarray:
    """Return the 95% limits of the shifted gamma distribution that has these cumulants."""
    if variance < _NONE**2:
        return np.full(2, mean)
    shape = min(4 * variance**3 / third**2, 1e6)
    scores = (special.gammaincinv(shape, _TAILS) - shape) / np.sqrt(shape)
    return mean + np.sqrt(variance) * (scores if third > 0 else -scores[::-1])


def _joint_root(spreads: np.ndarray, gains: np.ndarray) -> np.ndarray:
    """Return a ``(column, year, class)`` root of the smoothed numbers' joint covariance.

    Each year's error is the smoother's gain times the next year's, and an error of its own.
    """
    n_years, n_classes = spreads.shape[:2]
    own = spreads.copy()
    own[:-1] -= gains @ spreads[1:] @ gains.mT
    root, years = np.zeros((n_years, n_classes, n_years, n_classes)), np.arange(n_years)
    root[years, :, years] = covariance_root(own).mT
    for t in reversed(range(n_years - 1)):
        root[:, :, t] += root[:, :, t + 1] @ gains[t].T
    return root.reshape(-1, n_years, n_classes)
