"""Fitting a model again to many samples like its own."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ecocapture.fitting.fit import Fit
from ecocapture.histories.core import distinct_rows
from ecocapture.hmm.backend import Backend
from ecocapture.inference.constraints import solve
from ecocapture.inference.optimum import describe
from ecocapture.likelihood.histories.batched import BatchedLikelihood
from ecocapture.likelihood.histories.likelihood import HistoryLikelihood
from ecocapture.likelihood.histories.samples import HistorySamples
from ecocapture.quantities.estimands import Estimands

# Gradients that count as zero. Telling a boundary by its curvature needs the finer one.
_FOR_ESTIMATES, _FOR_ERRORS = 1e-4, 1e-5
# How far a start is drawn in from a boundary, as a share of the way to the centre.
_INWARDS = 1e-3


class Refits:
    """Each starts at the fit's optimum, and learns nothing new of the design.

    Attributes
    ----------
    samples
        Those given, and then one with a row from each group, so that no group can be absent.
    succeeded
        For each sample given, whether it has every group and converged.
    """

    def __init__(self, fit: Fit, samples: HistorySamples, with_errors: bool = False) -> None:
        structure, optimum, n = fit.structure, fit.optimum, samples.n
        one_of_each = fit.rows.observed.take(distinct_rows([fit.rows.group])[0])
        self.fit, self.samples = fit, replace(samples, structure=structure).then(one_of_each)
        # JAX would compile again each time that a sample finishes and the batch shrinks.
        backend = Backend() if fit.backend is None or fit.backend.is_jax else fit.backend
        self.stack = BatchedLikelihood(self.samples, backend)
        like = HistoryLikelihood(structure, fit.rows, Backend()).objective()
        on_edge = not optimum.is_regular
        objective = fit.penalty.apply(
            replace(
                like,
                function=lambda points, problems: self.stack(points, problems % n),
                margins=self.stack.likelihood.margins if like.margins else None,
                precision=_FOR_ERRORS if with_errors else _FOR_ESTIMATES,
                nearby=None if on_edge else (optimum.root, optimum.flat),
            )
        )
        # A start on a boundary can hold a sample there although its own optimum lies inside.
        starts = [fit.point + _INWARDS * (like.centre - fit.point)] + [like.centre] * on_edge
        self.solution = solve(objective, np.repeat(starts, n, 0), structure.model.max_iter, on_edge)
        minima = self.solution.minima
        values = np.where(minima.converged, minima.values, np.inf).reshape(-1, n)
        self._best = values.argmin(axis=0) * n + np.arange(n)
        self.points = np.vstack([minima.points[self._best], fit.point])
        seen = self.stack.rows.group_weight[:n]
        self.succeeded = minima.converged[self._best] & (seen > 0).all(axis=1)

    def estimands(self, sample: int, names: Sequence[str]) -> Estimands:
        """A report that can give these tables."""
        estimands = self.fit.estimands
        rows = self.samples.rows(sample) if any(map(estimands.needs_rows, names)) else None
        return estimands.refitted(
            rows, self.points[sample], self.solution.normals(self._best[sample])
        )

    def complete(self, sample: int, names: Sequence[str]) -> Fit:
        """One sample's optimum and uncertainty, for these tables. Its rows are still the fit's."""
        fit = replace(self.fit, optimum=describe(self.solution, self._best[sample])[0])
        vars(fit)["estimands"] = self.estimands(sample, names)
        return fit
