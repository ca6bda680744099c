"""A likelihood: the sum of its terms."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cache, cached_property, partial
from typing import Any

import numpy as np

from ecocapture.design.row_grid import RowGrid
from ecocapture.hmm.backend import Backend
from ecocapture.inference.objective import Margins, Objective
from ecocapture.likelihood.local_axes import local_axes
from ecocapture.likelihood.term import Term
from ecocapture.model.model_design import ModelDesign

# A call on a block costs about as much as this many rows do.
_CALL_OVERHEAD = 2000


@dataclass(frozen=True)
class Likelihood:
    """Some terms, and the design that they share.

    Attributes
    ----------
    derive
        Given the likelihood and a point, it returns the tables that also depend on the data, such
        as abundance, or None. See `ecocapture.quantities.estimands.Derived`.
    """

    structure: ModelDesign
    terms: Sequence[Term]
    derive: Callable[["Likelihood", np.ndarray], Any] | None = None

    @property
    def size(self) -> float:
        """The number of independent units in all the terms."""
        return sum(term.size for term in self.terms) or 1.0

    def grids(self) -> dict[str, RowGrid]:
        """Return, for each design, the grid whose rows label its table."""
        grids = {name: self.structure.table_grid(name) for name in self.structure.table_rows}
        for term in self.terms:
            grids |= term.grids()
        return grids

    def own_names(self) -> list[tuple[str, str]]:
        """Return the labels of the coefficients that belong to no parameter."""
        return [name for term in self.terms for name in term.own_names()]

    def bind(self, backend: Backend | None = None, learn: bool = False) -> "BoundLikelihood":
        """Bind the terms to a device, by default the host. See `Term.bind` for ``learn``."""
        return BoundLikelihood(self, backend or Backend(), learn)


class BoundLikelihood:
    """A likelihood on a device: call it with a batch of points."""

    def __init__(self, likelihood: Likelihood, backend: Backend, learn: bool) -> None:
        self.likelihood, self.structure, self.backend = likelihood, likelihood.structure, backend
        if learn:
            self.structure.learn_from_tables()
        self.terms = [term.bind(term.backend_for(backend), learn) for term in likelihood.terms]

    def __call__(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the log-likelihood at each point, and its gradient."""
        return add_up(term(points) for term in self.terms)

    @cached_property
    def on_host(self) -> "BoundLikelihood":
        """The same likelihood in NumPy."""
        return self if self.backend.xp is np else self.likelihood.bind()

    def objective(self) -> Objective:
        """Return the negative log-likelihood, with what the optimiser should know about it."""
        start, size = self.structure.start(), self.likelihood.size
        centre = np.concatenate([start, *(term.own_start(start) for term in self.terms)])
        if (near := self.structure.near_optimum) is not None:
            fixed = self.structure.fixed_effects(len(centre))
            centre[fixed] = near[fixed]
        designs = self.structure.designs.values()
        spreads = [np.append(np.ones(d.n_random), d.basis.spread) for d in designs]
        spread = np.concatenate([*spreads, np.ones(len(centre) - len(start))])
        n_rows, n_calls = np.sum([term.work for term in self.terms], axis=0)

        def function(points: np.ndarray, problems: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            values, gradients = self(points)
            return -values, -gradients

        return Objective(
            function,
            centre,
            size,
            curvature=0.25 * size * spread**2,
            batch_cost=n_rows / (n_rows + _CALL_OVERHEAD * n_calls),
            margins=joint_margins(term.margins for term in self.terms),
            axes=cache(lambda: local_axes(self.structure, self.likelihood.grids(), len(centre))),
        )


def add_up(parts: Iterable[tuple[np.ndarray, np.ndarray]]) -> tuple[np.ndarray, np.ndarray]:
    """Return the sum of some values, and that of their gradients."""
    (value, *values), (gradient, *gradients) = zip(*parts, strict=True)
    return sum(values, value), sum(gradients, gradient)


def joint_margins(each: Iterable[Margins | None]) -> Margins | None:
    """Return one function for all these margins; None if there are none."""
    stated = [margins for margins in each if margins is not None]
    return partial(_side_by_side, stated) if stated else None


def _side_by_side(
    each: Sequence[Margins], points: np.ndarray
) -> tuple[np.ndarray, Callable[[np.ndarray], np.ndarray]]:
    """Return several terms' margins as one ``(point, margin)`` array, and its gradient rule."""
    values, pull_backs = zip(*(margins(points) for margins in each), strict=True)
    ends = np.cumsum([part.shape[1] for part in values[:-1]], dtype=int)

    def pull_back(weights: np.ndarray) -> np.ndarray:
        parts = zip(pull_backs, np.split(weights, ends, axis=1), strict=True)
        return np.sum([rule(part) for rule, part in parts], axis=0)

    return np.hstack(values), pull_back
