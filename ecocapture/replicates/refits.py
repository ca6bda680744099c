"""Fitting a model again to many data sets like its own, all at once."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ecocapture.fitting.fit import Fit
from ecocapture.fitting.marginal_likelihood import without_tiny_spreads
from ecocapture.hmm.backend import Backend
from ecocapture.inference.constraints import solve
from ecocapture.inference.laplace import Marginal
from ecocapture.inference.optimum import describe
from ecocapture.likelihood.term import Samples
from ecocapture.likelihood.total import Likelihood, add_up, joint_margins
from ecocapture.quantities.estimands import Estimands
from ecocapture.quantities.level_errors import LevelErrors
from ecocapture.runtime.sharing import SharedWork

# A gradient that counts as zero. Standard errors need the fit's own, finer precision, which tells
# a boundary from an optimum just inside it.
_FOR_ESTIMATES = 1e-4
# How far a start is drawn in from a boundary, as a share of the way to the centre.
_INWARDS = 1e-3
# The least spread at a start, in coordinates. At 0 its gradient is 0, whatever the data.
_LEAST_SPREAD = 0.15
_PAST_LIMIT = 1e-6


class Refits:
    """Refits to ``n`` samples of each term. They start at the fit's optimum, and keep its design.

    With random effects, each maximises its own marginal likelihood.

    Attributes
    ----------
    batches
        For each term, the likelihoods of its samples.
    points
        Each sample's optimum, with its own shrunk effects.
    succeeded
        For each sample, whether it could be fitted and converged.
    """

    def __init__(
        self, fit: Fit, samples: Sequence[Samples], n: int, with_errors: bool = False
    ) -> None:
        self.fit, optimum, self._shared = fit, fit.optimum, SharedWork()
        # JAX would compile again each time that a sample finishes and the batch shrinks.
        backend = Backend() if fit.backend is None or fit.backend.is_jax else fit.backend
        terms = zip(fit.likelihood.terms, samples, strict=True)
        self.batches = [term.batch(drawn, backend) for term, drawn in terms]

        def function(points: np.ndarray, problems: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            values, gradients = add_up(batch(points, problems % n) for batch in self.batches)
            return -values, -gradients

        fitted = fit.likelihood.bind().objective()
        margins = joint_margins(batch.margins for batch in self.batches)
        objective = fit.penalty.apply(replace(fitted, function=function, margins=margins))
        self._marginal = None
        if fit.shrunk is not None:
            self._marginal = Marginal(objective, fit.shrunk.layout, one_function=False)
            objective = self._marginal.objective()
        self._objective = objective = replace(
            objective,
            precision=objective.precision if with_errors else _FOR_ESTIMATES,
            nearby=(optimum.root, optimum.flat) if optimum.is_regular else None,
        )
        start = _with_some_spread(fit)[fit.searched]
        starts = [start + _INWARDS * (objective.centre - start)]
        if not optimum.is_regular:
            # A start on a boundary can hold a sample there although its own optimum lies inside.
            starts.append(objective.centre)
        self.solution = solve(
            objective,
            np.repeat(starts, n, axis=0),
            fit.structure.options.max_iter,
            pull=not optimum.is_regular,
        )
        minima = self.solution.minima
        values = np.where(minima.converged, minima.values, np.inf).reshape(-1, n)
        self._best = values.argmin(axis=0) * n + np.arange(n)
        self.points, self.succeeded = minima.points[self._best], minima.converged[self._best]
        for batch in self.batches:
            self.succeeded &= batch.usable
        if self._marginal is not None:
            self._add_effects(self._marginal)

    def _add_effects(self, marginal: Marginal) -> None:
        """Complete the points with each sample's shrunk effects. A failed one gets the fit's."""
        fit, which = self.fit, np.flatnonzero(self.succeeded)
        best, optima = self._best[which], self.solution.minima.points
        optima[best] = without_tiny_spreads(
            self._objective, marginal.layout, fit.structure.random, optima[best], best
        )
        self.points = np.tile(fit.point, (len(self.points), 1))
        self.points[which] = marginal.points(optima[best], best)
        if (margins := marginal.conditional.margins) is not None:
            # The search holds only the values at effects of 0 inside their limits.
            self.succeeded &= margins(self.points)[0].min(axis=1) > -_PAST_LIMIT

    def loss_without(self, positions: np.ndarray) -> np.ndarray:
        """Return the log-likelihood that each sample loses if these coordinates are held at 0.

        It is NaN where either fit failed.
        """
        objective, minima = self._objective, self.solution.minima
        is_free, best = ~np.isin(self.fit.searched, positions), self._best[self.succeeded]

        def function(points: np.ndarray, problems: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            values, gradients = objective.function(points * is_free, best[problems])
            # A spring keeps the held coordinates from looking like a ridge.
            held = points * ~is_free
            return values + np.vecdot(held, held) / 2, gradients * is_free + held

        loss = np.full(len(self.points), np.nan)
        if len(best):
            reduced = replace(objective, function=function, precision=_FOR_ESTIMATES, nearby=None)
            max_iter = self.fit.structure.options.max_iter
            ends = solve(reduced, minima.points[best] * is_free, max_iter, pull=False).minima
            loss[self.succeeded] = (
                np.where(ends.converged, ends.values, np.nan) - minima.values[best]
            )
        return loss

    def statistics(self, names: Sequence[str]) -> dict[str, np.ndarray]:
        """Return each source's ``(statistic, sample)`` measures of goodness of fit."""
        each = (batch.statistics(names, self.points) for batch in self.batches)
        return {source: values for by_source in each for source, values in by_source.items()}

    def estimands(
        self, sample: int, names: Sequence[str], levels: LevelErrors | None = None
    ) -> Estimands:
        """Return one sample's estimands, complete enough to give these tables."""
        estimands = self.fit.estimands
        likelihood = self._likelihood(sample) if any(map(estimands.needs_rows, names)) else None
        normals = self.fit.whole_directions(self.solution.normals(self._best[sample]).T).T
        # The samples often have the same never-seen rows, whose designs are slow to build.
        with self._shared.in_use():
            return estimands.refitted(likelihood, self.points[sample], normals, levels)

    def _likelihood(self, sample: int) -> Likelihood:
        return replace(self.fit.likelihood, terms=[batch.term(sample) for batch in self.batches])

    def with_data(self, fit: Fit, sample: int) -> Fit:
        """Return a `complete` fit with its own sample's data, as a profile needs."""
        return fit.changed(likelihood=self._likelihood(sample))

    def complete(self, sample: int, names: Sequence[str]) -> Fit:
        """Return one sample's optimum and uncertainty, for these tables. Its data are the fit's."""
        problem, shrunk = int(self._best[sample]), self.fit.shrunk
        optimum = describe(self.solution, problem)[0]
        if shrunk is not None and self._marginal is not None:
            shrunk = replace(shrunk, conditional=self._marginal.given(optimum.point, problem))
        estimands = self.estimands(sample, names, shrunk.levels if shrunk else None)
        return self.fit.changed(estimands, optimum=optimum, shrunk=shrunk)


def _with_some_spread(fit: Fit) -> np.ndarray:
    """Return the fit's point, with no SD at 0 and no correlation at 1 or -1."""
    point = fit.point.copy()
    for placed in fit.structure.random:
        diagonal = placed.spread.start + np.flatnonzero(np.equal(*placed.cells))
        sizes = np.maximum(np.abs(point[diagonal]), _LEAST_SPREAD)
        point[diagonal] = np.copysign(sizes, point[diagonal])
    return point
