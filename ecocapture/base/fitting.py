"""Maximum likelihood: from histories to an optimum and what the data determine about it."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg

from ecocapture.base.bayes.penalty import Penalty
from ecocapture.base.bayes.posterior import Posterior, at_draws
from ecocapture.base.extension import LATENT
from ecocapture.base.identifiability import redundancy, unsupported_directions
from ecocapture.base.impossible import refuse_impossible
from ecocapture.base.likelihood import Likelihood
from ecocapture.base.report import Report
from ecocapture.base.rows import Rows
from ecocapture.base.structure import Structure
from ecocapture.hmm.autodiff import Traced
from ecocapture.hmm.backend import Backend
from ecocapture.inference.diagnostics import summarise_draws
from ecocapture.inference.intervals import Quantities, Uncertainty, tabulate
from ecocapture.inference.objective import Objective
from ecocapture.inference.optimum import Optimum
from ecocapture.inference.starts import scatter, search


@dataclass(frozen=True)
class Fit:
    """``redundant`` spans the structurally redundant directions at the point ``elsewhere``.

    ``c_hat`` multiplies every variance. With a ``posterior``, the ``optimum`` holds its mean and
    covariance. ``unsupported`` replaces ``redundant`` in the tables, if a group has no recaptures.
    """

    structure: Structure
    rows: Rows
    optimum: Optimum
    elsewhere: np.ndarray
    redundant: np.ndarray
    penalty: Penalty
    c_hat: float = 1.0
    posterior: Posterior | None = None
    unsupported: np.ndarray | None = None
    backend: Backend | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in self.__dict__.items() if name != "report"}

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

    def points(self, n: int) -> np.ndarray:
        """What predictions are averaged over: up to ``n`` draws, or the optimum."""
        return self.point[None] if self.posterior is None else self.posterior.thinned(n)

    def point_to_simulate(self, rng: np.random.Generator) -> np.ndarray:
        """The optimum, or one draw from the posterior."""
        return self.point if self.posterior is None else rng.choice(self.posterior.pooled)

    def extended(self, points: np.ndarray) -> np.ndarray:
        more = np.zeros((*points.shape[:-1], self.report.noise.stop - points.shape[-1]))
        return np.concatenate([points, more], axis=-1)

    def objective(self) -> Objective:
        """What the optimum minimises, on the host."""
        return self.penalty.apply(Likelihood(self.structure, self.rows, Backend()).objective())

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
    def report(self) -> Report:
        return Report(self.structure, self.rows, self.point, self.optimum.normals)

    @cached_property
    def uncertainty(self) -> Uncertainty:
        """In the report's extended coordinates."""
        unseen, noise = self.report.unseen, self.report.noise
        n_unseen, n_noise = unseen.stop - unseen.start, noise.stop - noise.start

        def extend(directions: np.ndarray, with_unseen: bool, with_noise: bool) -> np.ndarray:
            return linalg.block_diag(
                directions,
                np.eye(n_unseen, n_unseen * with_unseen),
                np.eye(n_noise, n_noise * with_noise),
            )

        zeros = np.zeros(n_unseen + n_noise)
        return Uncertainty(
            np.append(self.point, zeros),
            extend(self.optimum.root, False, True) * np.sqrt(self.c_hat),
            extend(self.optimum.flat, True, False),
            np.append(self.elsewhere, zeros),
            extend(self.redundant if self.unsupported is None else self.unsupported, True, False),
        )


def fit_model(structure: Structure, rows: Rows, backend: Backend, rng: np.random.Generator) -> Fit:
    for name, design in structure.designs.items():
        if design.form.random:
            raise ValueError(f'{name} has a random effect, which needs method="nuts".')
    likelihood, objective, elsewhere, probe = prepare(structure, rows, backend)
    model, penalty = structure.model, Penalty(structure, rows, whole=False)
    optimum = search(penalty.apply(objective), model.n_starts, model.max_iter, rng)
    redundant = np.zeros((len(elsewhere), 0))
    if len(elsewhere) and (optimum.flat.size or optimum.normals.size or structure.extension):
        redundant = redundancy(likelihood, elsewhere, probe, penalty)
    unsupported = unsupported_directions(likelihood, optimum, elsewhere, redundant, penalty)
    return Fit(
        structure,
        rows,
        optimum,
        elsewhere,
        redundant,
        penalty,
        unsupported=unsupported,
        backend=backend,
    )


def prepare(
    structure: Structure, rows: Rows, backend: Backend
) -> tuple[Likelihood, Objective, np.ndarray, np.random.Generator]:
    """Learn the designs and check the data. Also gives a random point, and its stream."""
    structure.scheme.check_fit(rows)
    likelihood = Likelihood(structure, rows, backend, learn=True)
    objective = likelihood.objective()
    # Its own stream: what counts as a parameter must not depend on random_state.
    probe = np.random.default_rng(0)
    elsewhere = scatter(objective, 1, 0.4, probe)[0]
    _check_curves(likelihood, objective.centre)
    logliks = likelihood.row_logliks(np.array([objective.centre, elsewhere]))
    refuse_impossible(structure, rows, ~np.isfinite(logliks).any(axis=0))
    return likelihood, objective, elsewhere, probe


def _check_curves(likelihood: Likelihood, centre: np.ndarray) -> None:
    structure = likelihood.structure
    for name, design in structure.in_histories.items():
        for block in likelihood.on_host.blocks if design.form.curve else ():
            with np.errstate(all="ignore"):
                found = block.parameters[name].predictors(
                    Traced(np, centre[None, structure.slices[name]])
                )
            if not all(np.isfinite(cell.value).all() for cell in found):
                raise ValueError(f"The curve of {name} is not finite at its start. Give it start=.")
