"""The log prior of a model's parameters, and the objective that it penalises."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from ecocapture.design.prior_density import (
    RANDOM_SD,
    DirichletTerm,
    SpreadTerm,
    Term,
    effect_priors,
    prior_terms,
)
from ecocapture.hmm.autodiff import Node, Traced
from ecocapture.hmm.backend import Array
from ecocapture.inference.objective import Objective
from ecocapture.likelihood.total import Likelihood


class Penalty:
    """The log prior of the fixed effects, and any penalty on the SDs of random effects.

    With ``whole``, it is a density on the coordinates, as sampling needs: it includes the default
    priors and the Jacobians. Without, it is the penalty for a MAP estimate. That has only the
    stated priors, each on its own scale, so a flat one leaves the optimum where it was.

    Attributes
    ----------
    informed
        Rows that span the directions of the fixed effects on which the user stated a prior.
    cuts
        Whether any prior has hard limits.
    """

    def __init__(self, likelihood: Likelihood, whole: bool) -> None:
        self.whole = whole
        self.terms: list[tuple[slice, Term | DirichletTerm | SpreadTerm]] = []
        structure, grids = likelihood.structure, likelihood.grids()
        n = structure.own.start + len(likelihood.own_names())
        informed = [np.zeros((0, n))]
        for name, design in structure.designs.items():
            if design.priors or whole:
                grid, first = grids[name], structure.slices[name].start
                part = slice(first + design.n_random, structure.slices[name].stop)
                terms, stated = prior_terms(design, grid, design.spanning_rows(grid), whole)
                self.terms += [(part, term) for term in terms if term.rows.size]
                informed.append(np.pad(stated, ((0, 0), (part.start, n - part.stop))))
                for position, term in effect_priors(design).values():
                    self.terms.append((slice(first + position, first + position + 1), term))
        # A sampler has its own coordinates for the spreads, and applies their priors in those.
        for placed in () if whole else structure.random:
            if prior := structure.designs[placed.parameter].priors.get(RANDOM_SD):
                self.terms.append((placed.spread, SpreadTerm.of(prior, placed)))
        self.informed = np.concatenate(informed)
        self.cuts = any(getattr(term, "cuts", False) for _, term in self.terms)

    def log_density(self, xp: Any, points: Array) -> Array:
        """Return the log prior of each point."""
        parts = (t.log_density(Traced(xp, points[:, p]), self.whole).value for p, t in self.terms)
        return sum(parts, xp.zeros((len(points), 1)))[:, 0]

    def margins(self, xp: Any, points: Array) -> list[Array]:
        """Return ``(point, row)`` distances to the priors' hard limits; negative is outside."""
        return [
            r.value for part, term in self.terms for r in term.room(Traced(xp, points[:, part]))
        ]

    def apply(self, objective: Objective) -> Objective:
        """Return the objective minus the log prior, with the priors' limits as constraints."""
        if not self.terms:
            return objective

        def function(points: np.ndarray, problems: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            values, gradients = objective.function(points, problems)
            with np.errstate(all="ignore"):
                for part, term in self.terms:
                    x = Traced(np, points[:, part], Node([]))
                    density = term.log_density(x, self.whole)
                    density.backward(np.ones_like(density.value))
                    values = values - density.value[:, 0]
                    gradients[:, part] -= x.gradient
            return values, gradients

        def margins(points: np.ndarray) -> tuple[np.ndarray, Callable[[np.ndarray], np.ndarray]]:
            inner = objective.margins(points) if objective.margins else None
            of_priors = np.concatenate(self.margins(np, points), axis=1)

            def pull_back(weights: np.ndarray) -> np.ndarray:
                gradient = self._margin_gradient(points, weights)
                return gradient + inner[1](weights[:, of_priors.shape[1] :]) if inner else gradient

            return np.hstack([of_priors, inner[0]]) if inner else of_priors, pull_back

        return replace(
            objective, function=function, margins=margins if self.cuts else objective.margins
        )

    def _margin_gradient(self, points: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Return the gradient of the weighted sum of `margins`."""
        gradient, end = np.zeros_like(points), 0
        for part, term in self.terms:
            x = Traced(np, points[:, part], Node([]))
            for margin in term.room(x):
                assert margin.node
                start, end = end, end + margin.value.shape[1]
                margin.node.seed(weights[:, start:end])
            x.backward(np.zeros_like(x.value))
            gradient[:, part] += x.gradient
        return gradient
