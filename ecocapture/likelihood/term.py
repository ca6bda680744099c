"""What every term of a likelihood can do. A term is one source of data under a model's design.

There are two kinds: encounter histories, in `ecocapture.likelihood.histories`, and tables, in
`ecocapture.likelihood.tables`. Fitting, simulation and goodness of fit use only what is here.

A point is a vector of the design's coordinates. Samples are several data sets for one term, in a
form that only its own kind reads. A source is named as the argument of ``fit`` that gave it.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Protocol, Self, TypeAlias

import numpy as np
import pandas as pd

from ecocapture.design.bound import BoundParameter
from ecocapture.design.row_grid import RowGrid
from ecocapture.hmm.backend import Array, Backend
from ecocapture.inference.objective import Margins
from ecocapture.model.model_design import ModelDesign

Samples: TypeAlias = Any
# Takes points, and says for each whether all its values are inside the model's limits.
Limits: TypeAlias = Callable[[np.ndarray], np.ndarray]


class BoundTerm(Protocol):
    """A term whose design matrices and data are on a device."""

    @property
    def margins(self) -> Margins | None:
        """The constraints that the links do not enforce, as values that must not be negative."""

    @property
    def work(self) -> tuple[float, float]:
        """The cost of evaluating one point: the number of rows, and of calls on blocks."""

    def __call__(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the log-likelihood at each point, and its gradient."""

    def unit_logliks(self, points: np.ndarray) -> dict[str, np.ndarray]:
        """Return each source's ``(point, unit)`` log-probabilities; see `Term.unit_weights`."""

    def identified(
        self, point: np.ndarray, rng: np.random.Generator, with_weak: bool = True
    ) -> Iterator[Callable[[np.ndarray], np.ndarray]]:
        """Yield functions of the points that these data can identify, for the rank test.

        Without ``with_weak``, leave out the data that `Term.weakness` warns of.
        """

    def bound_parameters(self, name: str) -> list[BoundParameter]:
        """Return a parameter as it is bound to each set of this term's rows, if it is used."""

    def own_start(self, point: np.ndarray) -> np.ndarray:
        """Return starting values for `Term.own_names`, given those of the designs."""

    def check(self, points: np.ndarray) -> None:
        """Refuse data that have no probability at any of these points."""

    def for_jax(self) -> tuple[Callable[[Array, Any], Array], Any]:
        """Return the log-likelihood of one point as JAX can differentiate it, and its data."""

    def margin_values(self, points: Array) -> list[Array]:
        """Return the margins as ``(time, point, row)`` arrays on the term's own device."""


class Batch(Protocol):
    """The likelihoods of several samples, side by side on the batch axis."""

    @property
    def margins(self) -> Margins | None:
        """As in `BoundTerm`."""

    @property
    def usable(self) -> np.ndarray:
        """For each sample, whether the model can be fitted to it."""

    def __call__(self, points: np.ndarray, which: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the log-likelihood of sample ``which[k]`` at ``points[k]``, and its gradient."""

    def term(self, sample: int) -> "Term":
        """Return one sample as a term."""

    def statistics(self, names: Sequence[str], points: np.ndarray) -> dict[str, np.ndarray]:
        """Return each source's ``(statistic, sample)`` measures of goodness of fit."""

    def observations(self) -> np.ndarray:
        """Return ``(sample, count)`` summaries of the data, for posterior predictive loss."""


class Sampler(Protocol):
    """Draws samples for one term from true values.

    Attributes
    ----------
    size
        The number of units in a sample.
    has_clusters
        Whether it can simulate overdispersion.
    """

    size: float
    has_clusters: bool

    @property
    def n_events(self) -> float:
        """The number of events in a sample's distinct rows, which sets its memory."""

    def draw(self, n: int, rng: np.random.Generator, dispersion: float = 1.0) -> Samples:
        """Return ``n`` samples, with their variance multiplied by ``dispersion``."""

    @property
    def limits(self) -> Limits | None:
        """The test that other true values must pass; None if the links keep them all valid."""

    def draw_each(
        self, points: np.ndarray, rng: np.random.Generator, dispersion: float = 1.0
    ) -> Samples:
        """Return one sample of the same population from each of these other true values."""

    def typical(self, point: np.ndarray, rng: np.random.Generator) -> "Term":
        """Return data like one sample from this point, but with as little noise as can be."""

    def to_scale(self, typical: "Term", point: np.ndarray) -> "Term":
        """Return the `typical` data, weighted so that this point implies the stated abundance."""

    def true_term(self, samples: Samples, sample: int, like: "Term") -> "Term":
        """Return one sample under the true design, in the groups of a fitted term."""


class Term(ABC):
    """One source of data, or several that share hidden states, under a model's design."""

    structure: ModelDesign
    # Whether the structural rank test is needed even where the curvature looks clear.
    hides_ridges = False
    # Whether the log-likelihood is minus infinity beyond some hard limit.
    has_limits = False
    # With more than one, local optima are common.
    n_living_states = 1

    @property
    @abstractmethod
    def size(self) -> float:
        """The number of independent units, which sets the scale of the log-likelihood."""

    @abstractmethod
    def bind(self, backend: Backend, learn: bool = False) -> BoundTerm:
        """Bind to a device. With ``learn``, designs that have no columns yet learn them here."""

    @abstractmethod
    def unit_weights(self) -> dict[str, np.ndarray]:
        """Return, by source, how many animals, nests, broods or counts each unit stands for."""

    @abstractmethod
    def row_units(self) -> dict[str, pd.Series]:
        """Return, by source, the unit of each row that the user gave, indexed by its label."""

    @abstractmethod
    def tables(self) -> dict[str, pd.DataFrame]:
        """Return the data as a user would give them to ``fit``, with a row for each unit."""

    @abstractmethod
    def difference(self, other: "Term") -> str | None:
        """Return why another term's likelihood cannot be compared with this one's, if so."""

    @abstractmethod
    def simulate(
        self, point: np.ndarray, rng: np.random.Generator, fitted: np.ndarray | None = None
    ) -> dict[str, pd.DataFrame]:
        """Return one new data set of the same design, as `tables` would.

        A population of unknown size is the one that the data imply at ``fitted``, or at ``point``.
        """

    @abstractmethod
    def sampler(self, point: np.ndarray) -> Sampler:
        """Return a sampler of data sets of the same design, from these true values."""

    @abstractmethod
    def draw_each(self, points: np.ndarray, rng: np.random.Generator) -> Samples:
        """Return one sample from each point."""

    @abstractmethod
    def repeated(self, n: int) -> Samples:
        """Return the observed data as ``n`` samples."""

    @abstractmethod
    def batch(self, samples: Samples, backend: Backend) -> Batch:
        """Bind samples to this term's design."""

    def bind_prior(self, backend: Backend) -> BoundTerm | None:
        """Bind any part of the log prior that only this term can compute, such as a joint prior.

        A sampler adds it to the parameters' own priors. It is no part of the likelihood.
        """
        return None

    def backend_for(self, backend: Backend) -> Backend:
        """Return the backend to optimise on, where the user chose ``backend``."""
        return backend

    def grids(self) -> dict[str, RowGrid]:
        """Return the grids that label the tables of parameters, where they are this term's."""
        return {}

    def own_names(self) -> list[tuple[str, str]]:
        """Return the labels of the coefficients that belong to no parameter."""
        return []

    def marginal(self) -> Self:
        """Return the term with any latent values summed out, so that its units are independent."""
        return self

    def informative(self) -> Self:
        """Return the term without the data that add nothing to its likelihood."""
        return self

    def weakness(self) -> str | None:
        """Return a warning if some of the data can be explained by any rate being 0."""
        return None

    def doubts(self, point: np.ndarray) -> list[str]:
        """Return a warning for each assumption that the data contradict, at the fitted point."""
        return []

    def sparse_share(self, point: np.ndarray) -> float:
        """Return the share of cells too sparse for Pearson's statistic to estimate c-hat."""
        return 0.0

    def require_whole_counts(self, cure: str) -> None:  # noqa: B027
        """Refuse fractional weights, which cannot be simulated."""
