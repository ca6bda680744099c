"""Fitting a model again to many data sets like its own, all at once."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ecocapture.fitting.fit import Fit
from ecocapture.hmm.backend import Backend
from ecocapture.inference.constraints import solve
from ecocapture.inference.optimum import describe
from ecocapture.likelihood.term import Samples
from ecocapture.likelihood.total import add_up, joint_margins
from ecocapture.quantities.estimands import Estimands
from ecocapture.runtime.sharing import SharedWork

# A gradient that counts as zero. Standard errors need the fit's own, finer precision, which tells
# a boundary from an optimum just inside it.
_FOR_ESTIMATES = 1e-4
# How far a start is drawn in from a boundary, as a share of the way to the centre.
_INWARDS = 1e-3


class Refits:
    """Refits to ``n`` samples of each term. They start at the fit's optimum, and keep its design.

    Attributes
    ----------
    batches
        For each term, the likelihoods of its samples.
    points
        Each sample's optimum.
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
        objective = replace(
            fitted,
            function=function,
            margins=joint_margins(batch.margins for batch in self.batches),
            precision=fitted.precision if with_errors else _FOR_ESTIMATES,
            nearby=(optimum.root, optimum.flat) if optimum.is_regular else None,
        )
        starts = [fit.point + _INWARDS * (fitted.centre - fit.point)]
        if not optimum.is_regular:
            # A start on a boundary can hold a sample there although its own optimum lies inside.
            starts.append(fitted.centre)
        self.solution = solve(
            fit.penalty.apply(objective),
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

    def statistics(self, names: Sequence[str]) -> dict[str, np.ndarray]:
        """Return each source's ``(statistic, sample)`` measures of goodness of fit."""
        each = (batch.statistics(names, self.points) for batch in self.batches)
        return {source: values for by_source in each for source, values in by_source.items()}

    def estimands(self, sample: int, names: Sequence[str]) -> Estimands:
        """Return one sample's estimands, complete enough to give these tables."""
        estimands, likelihood = self.fit.estimands, None
        if any(map(estimands.needs_rows, names)):
            likelihood = replace(self.fit.likelihood, terms=[b.term(sample) for b in self.batches])
        normals = self.solution.normals(self._best[sample])
        # The samples often have the same never-seen rows, whose designs are slow to build.
        with self._shared.in_use():
            return estimands.refitted(likelihood, self.points[sample], normals)

    def complete(self, sample: int, names: Sequence[str]) -> Fit:
        """Return one sample's optimum and uncertainty, for these tables. Its data are the fit's."""
        optimum = describe(self.solution, self._best[sample])[0]
        return self.fit.changed(self.estimands(sample, names), optimum=optimum)
