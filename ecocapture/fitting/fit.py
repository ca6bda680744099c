"""A fitted model: its optimum or posterior, and what the data determine about it."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg

from ecocapture.fitting.bayes.penalty import Penalty
from ecocapture.fitting.bayes.posterior import Posterior, at_draws
from ecocapture.hmm.backend import Backend
from ecocapture.inference.diagnostics import summarise_draws
from ecocapture.inference.intervals import Quantities, Uncertainty, tabulate
from ecocapture.inference.objective import Objective
from ecocapture.inference.optimum import Optimum
from ecocapture.likelihood.extension import LATENT
from ecocapture.likelihood.histories.likelihood import HistoryLikelihood
from ecocapture.model.history_design import HistoryDesign
from ecocapture.model.unique_histories import UniqueHistories
from ecocapture.quantities.estimands import Estimands

# How many logits a value may move along a ridge. Towards a boundary it soon stops changing.
_RIDGE_LENGTH = 30.0


@dataclass(frozen=True)
class Fit:
    """``redundant`` spans the structurally redundant directions at the point ``generic_point``.

    ``c_hat`` multiplies every variance. With a ``posterior``, the ``optimum`` holds its mean and
    covariance. ``unsupported`` replaces ``redundant`` in the tables, if a group has no recaptures.
    ``warnings`` say what is doubtful about the fit.
    """

    structure: HistoryDesign
    rows: UniqueHistories
    optimum: Optimum
    generic_point: np.ndarray
    redundant: np.ndarray
    penalty: Penalty
    c_hat: float = 1.0
    posterior: Posterior | None = None
    unsupported: np.ndarray | None = None
    warnings: tuple[str, ...] = ()
    backend: Backend | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in self.__dict__.items() if name != "estimands"}

    @property
    def point(self) -> np.ndarray:
        return self.optimum.point

    @property
    def n_params(self) -> int:
        latent = self.point[self.structure.slices.get(LATENT, slice(0))]
        return len(self.point) - len(latent) - self.redundant.shape[1]

    @property
    def loglik(self) -> float:
        if self.posterior is not None:
            return -self.optimum.value
        return -self.optimum.value - float(self.penalty.log_density(np, self.point[None])[0])

    @property
    def confounding(self) -> np.ndarray:
        """The directions, at ``generic_point``, along which a value is marked confounded."""
        return self.redundant if self.unsupported is None else self.unsupported

    def changed(self, **changes: Any) -> "Fit":
        """Return a copy with other fields, but the same point and so the same `estimands`."""
        fit = replace(self, **changes)
        vars(fit)["estimands"] = self.estimands
        return fit

    def points(self, n: int) -> np.ndarray:
        """What predictions are averaged over: up to ``n`` draws, or the optimum."""
        return self.point[None] if self.posterior is None else self.posterior.thinned(n)

    def point_to_simulate(self, rng: np.random.Generator) -> np.ndarray:
        """The optimum, or one draw from the posterior."""
        return self.point if self.posterior is None else rng.choice(self.posterior.pooled)

    def extended(self, points: np.ndarray) -> np.ndarray:
        more = np.zeros((*points.shape[:-1], self.estimands.noise.stop - points.shape[-1]))
        return np.concatenate([points, more], axis=-1)

    def objective(self) -> Objective:
        """What the optimum minimises, on the host."""
        return self.penalty.apply(
            HistoryLikelihood(self.structure, self.rows, Backend()).objective()
        )

    def tabulate(
        self, quantities: Quantities, own: Any = slice(None), level: float = 0.95
    ) -> dict[str, pd.DataFrame]:
        """Result columns, for functions of the extended coordinates at ``own``."""
        found = tabulate(quantities, self.uncertainty.of(own), level)
        if self.posterior is None:
            return found
        draws = at_draws(quantities, self.extended(self.posterior.points)[..., own])
        return {name: summarise_draws(draws[name], t["status"], level) for name, t in found.items()}

    def require_ml(self, what: str, instead: str) -> None:
        if self.posterior is not None:
            raise ValueError(f'{what} is for method="ml". Under "nuts", {instead}.')

    @cached_property
    def estimands(self) -> Estimands:
        return Estimands(self.structure, self.rows, self.point, self.optimum.normals)

    @cached_property
    def uncertainty(self) -> Uncertainty:
        """In the report's extended coordinates."""
        unseen, noise = self.estimands.unseen, self.estimands.noise
        n_unseen, n_noise = unseen.stop - unseen.start, noise.stop - noise.start

        def extend(directions: np.ndarray, with_unseen: bool, with_noise: bool) -> np.ndarray:
            return linalg.block_diag(
                directions,
                np.eye(n_unseen, n_unseen * with_unseen),
                np.eye(n_noise, n_noise * with_noise),
            )

        optimum, flat = self.optimum, self.optimum.flat
        if optimum.ridges is not None:
            flat = np.hstack([flat, _RIDGE_LENGTH * optimum.ridges])
        others = self.point[None][:0] if optimum.alternatives is None else optimum.alternatives
        untested = self.confounding[:, :0] if optimum.limits_tested else self.confounding
        return Uncertainty(
            self.extended(self.point),
            extend(optimum.root, False, True) * np.sqrt(self.c_hat),
            extend(flat, True, False),
            self.extended(self.generic_point),
            extend(self.confounding, True, False),
            extend(untested, True, False),
            self.extended(others).T,
        )
