"""A structure's priors, and the objective that they penalise."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from ecocapture.design.prior_density import DirichletTerm, Term, prior_terms
from ecocapture.hmm.autodiff import Node, Traced
from ecocapture.hmm.backend import Array
from ecocapture.inference.objective import Objective
from ecocapture.likelihood.total import Likelihood


class Penalty:
    """The priors on all but random effects.

    With ``whole``, it is a density on the coordinates, with the defaults. Without, it has the
    stated priors alone, each on its own scale: so a flat one leaves the optimum where it was.

    Attributes
    ----------
    informed
        Rows that span the directions on which the user stated a prior or a random effect.
    """

    def __init__(self, likelihood: Likelihood, whole: bool) -> None:
        self.whole, self.terms = whole, list[tuple[slice, Term | DirichletTerm]]()
        structure, grids = likelihood.structure, likelihood.grids()
        n = structure.own.start + len(likelihood.own_names())
        informed = [np.zeros((0, n))]
        for name, design in structure.designs.items():
            if design.priors or whole:
                grid, part = grids[name], structure.slices[name]
                terms, stated = prior_terms(design, grid, design.spanning_rows(grid), whole)
                self.terms += [(part, term) for term in terms if term.rows.size]
                n_random = sum(effect.size for effect in design.form.random)
                informed += [stated @ np.eye(n)[part], np.eye(n)[part.stop - n_random : part.stop]]
        self.informed = np.concatenate(informed)
        self.cuts = any(getattr(term, "cuts", False) for _, term in self.terms)

    def log_density(self, xp: Any, points: Array) -> Array:
        found = (t.log_density(Traced(xp, points[:, p]), self.whole).value for p, t in self.terms)
        return sum(found, xp.zeros((len(points), 1)))[:, 0]

    def room(self, xp: Any, points: Array) -> list[Array]:
        return [
            r.value for part, term in self.terms for r in term.room(Traced(xp, points[:, part]))
        ]

    def apply(self, objective: Objective) -> Objective:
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
            own = np.concatenate(self.room(np, points), axis=1)

            def pull_back(weights: np.ndarray) -> np.ndarray:
                gradient = self._room_gradient(points, weights)
                return gradient + inner[1](weights[:, own.shape[1] :]) if inner else gradient

            return np.hstack([own, inner[0]]) if inner else own, pull_back

        return replace(
            objective, function=function, margins=margins if self.cuts else objective.margins
        )

    def _room_gradient(self, points: np.ndarray, weights: np.ndarray) -> np.ndarray:
        gradient, end = np.zeros_like(points), 0
        for part, term in self.terms:
            x = Traced(np, points[:, part], Node([]))
            for room in term.room(x):
                assert room.node
                room.node.seed(weights[:, end : (end := end + room.value.shape[1])])
            x.backward(np.zeros_like(x.value))
            gradient[:, part] += x.gradient
        return gradient
