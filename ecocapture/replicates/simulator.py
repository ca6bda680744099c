"""Drawing whole data sets, with every source, from true values."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ecocapture.likelihood.term import Sampler, Samples
from ecocapture.likelihood.total import Likelihood


@dataclass(frozen=True)
class Simulator:
    """A true model, and a sampler for each of its terms.

    Attributes
    ----------
    truth
        The true design and its derived tables. Its terms are not used.
    known_tables
        Further arguments of ``fit`` that are known, and not simulated, such as a harvest.
    """

    truth: Likelihood
    point: np.ndarray
    samplers: Sequence[Sampler]
    known_tables: Mapping[str, Any] = field(default_factory=dict)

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

    def draw(self, n: int, rng: np.random.Generator, dispersion: float = 1.0) -> list[Samples]:
        """Return ``n`` samples for each term. A ``dispersion`` needs `has_clusters`."""
        return [sampler.draw(n, rng, dispersion) for sampler in self.samplers]
