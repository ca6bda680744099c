"""Drawing whole data sets, with every source, from true values."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ecocapture.design.random_coordinates import RandomCoordinates
from ecocapture.likelihood.term import Sampler, Samples, Term
from ecocapture.likelihood.total import Likelihood
from ecocapture.replicates.new_effects import draw_effects, draw_totals


@dataclass(frozen=True)
class Simulator:
    """A true model, and a sampler for each of its terms.

    Attributes
    ----------
    truth
        The true design and its derived tables. Its terms are not used.
    known_tables
        Further arguments of ``fit`` that are known, and not simulated, such as a harvest.
    stated_effects
        The parameters whose random effects stay as ``point`` has them. Each sample draws the rest.
    """

    truth: Likelihood
    point: np.ndarray
    samplers: Sequence[Sampler]
    known_tables: Mapping[str, Any] = field(default_factory=dict)
    stated_effects: Collection[str] = ()

    @classmethod
    def like(cls, likelihood: Likelihood, point: np.ndarray) -> "Simulator":
        """Return a simulator of the same study again."""
        return cls(likelihood, point, [term.sampler(point) for term in likelihood.terms])

    @property
    def size(self) -> float:
        """The number of animals, sites, nests, broods and counts in one data set."""
        return sum(sampler.size for sampler in self.samplers)

    @property
    def n_events(self) -> float:
        """The number of events in one data set's distinct rows, which sets its memory."""
        return sum(sampler.n_events for sampler in self.samplers)

    @property
    def has_clusters(self) -> bool:
        """Whether every source can be simulated with overdispersion."""
        return all(sampler.has_clusters for sampler in self.samplers)

    @property
    def random(self) -> list[RandomCoordinates]:
        """The random terms whose effects each sample draws anew."""
        terms = self.truth.structure.random
        return [placed for placed in terms if placed.parameter not in self.stated_effects]

    @property
    def varies(self) -> bool:
        """Whether samples differ in their true values: in random effects, or in hidden totals."""
        return bool(self.random or self.truth.structure.hidden)

    def true_points(self, n: int, rng: np.random.Generator) -> np.ndarray:
        """Return the true values of ``n`` samples, which differ only in their random effects."""
        if not self.varies:
            return np.broadcast_to(self.point, (n, len(self.point)))
        return draw_effects(self.random, self.point, n, rng, [s.limits for s in self.samplers])

    def draw(self, n: int, rng: np.random.Generator, dispersion: float = 1.0) -> list[Samples]:
        """Return ``n`` samples for each term. A ``dispersion`` needs `has_clusters`."""
        return self.draw_at(self.true_points(n, rng), rng, dispersion)

    def draw_at(
        self, points: np.ndarray, rng: np.random.Generator, dispersion: float = 1.0
    ) -> list[Samples]:
        """Return, for each term, a sample from each of the `true_points`.

        Any hidden totals are drawn first, since the rates follow them, and replace the points' own.
        """
        if self.varies:
            drawn = draw_totals(self.samplers, points, rng) if self.truth.structure.hidden else {}
            return [
                drawn[k] if k in drawn else sampler.draw_each(points, rng, dispersion)
                for k, sampler in enumerate(self.samplers)
            ]
        return [sampler.draw(len(points), rng, dispersion) for sampler in self.samplers]

    def to_scale(self, terms: Sequence[Term], point: np.ndarray) -> Likelihood:
        """Return the truth with these data, weighted so that a point implies the true abundance."""
        pairs = zip(self.samplers, terms, strict=True)
        return replace(self.truth, terms=[sampler.to_scale(term, point) for sampler, term in pairs])
