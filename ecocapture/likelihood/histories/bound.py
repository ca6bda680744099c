"""The likelihood of histories, with the rest of what a fit needs from a term on a device."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from ecocapture.design.bound import BoundParameter
from ecocapture.histories.core import Histories, distinct_rows
from ecocapture.hmm.autodiff import Traced
from ecocapture.hmm.backend import Array, Backend
from ecocapture.likelihood.histories.impossible import refuse_impossible
from ecocapture.likelihood.histories.likelihood import HistoryLikelihood
from ecocapture.likelihood.histories.simulation import draw_histories
from ecocapture.model.unique_histories import UniqueHistories

_ROWS_PER_JACOBIAN = 20_000
# The cells of one row in a short study, which is the unit of `work`.
_COST_OF_ROW = 60
# Data that take less work than this many rows get more starts, which only small data need.
_FEW_ROWS = 100


class BoundHistories(HistoryLikelihood):
    """The term of histories on a device. `likelihood.term.BoundTerm` describes the methods."""

    @property
    def work(self) -> tuple[float, float]:
        if self.segmented is not None:
            return max(self.segmented.cost / _COST_OF_ROW, min(len(self.rows), _FEW_ROWS)), 1
        occasions = self.structure.occasions
        return len(self.rows) * occasions.n_columns / len(occasions), len(self.windows)

    def unit_logliks(self, points: np.ndarray) -> dict[str, np.ndarray]:
        return {"X": self.conditional_logliks(points)}

    def identified(
        self, point: np.ndarray, rng: np.random.Generator, with_weak: bool = True
    ) -> Iterator[Callable[[np.ndarray], np.ndarray]]:
        """Yield the log-probabilities of the histories seen, and of others that could have been."""
        structure, rows = self.structure, self.rows
        scheme, own = structure.scheme, structure.own
        if len(point[own]):
            yield lambda x: scheme.own_summary(rows, self.row_logliks(x), x[:, own])
        if with_weak and len(rows) <= _ROWS_PER_JACOBIAN:
            yield self.conditional_logliks
        else:
            yield from self._in_parts(rows.observed, with_weak)
        population = scheme.population(rows, self.row_logliks(point[None]), point[None, own])
        population = population.collapse(structure.columns, keep_empty=True)
        each = max(300, 30 * len(structure.fixed_effects(len(point)))) / len(population)
        population = replace(population, weight=np.full(len(population), each), source=None)
        drawn = draw_histories(structure, population, point, rng)[0]
        yield from self._in_parts(drawn, with_weak)

    def _in_parts(
        self, histories: Histories, with_weak: bool
    ) -> Iterator[Callable[[np.ndarray], np.ndarray]]:
        """Yield the log-probabilities of some histories, in parts that bound the memory."""
        structure = self.structure
        # A row from each group comes first, so that groups are numbered as in the data.
        known = self.rows.observed.take(distinct_rows([self.rows.group[: self.rows.n_observed]])[0])
        histories = known.append(histories).collapse(structure.columns)
        kept = np.arange(len(histories))
        if not with_weak:
            group = UniqueHistories(histories, histories.first, structure.groups).group
            kept = kept[~without_recaptures(self.rows)[group]]
        for first in range(0, len(kept), _ROWS_PER_JACOBIAN):
            some = histories.take(kept[first : first + _ROWS_PER_JACOBIAN])
            part = structure.scheme.rows(some, structure.groups)
            yield HistoryLikelihood(structure, part, Backend()).conditional_logliks

    def bound_parameters(self, name: str) -> list[BoundParameter]:
        return self.bound.get(name, [])

    def own_start(self, point: np.ndarray) -> np.ndarray:
        if not self.structure.scheme.own_names(self.rows):
            return np.zeros(0)
        return self.structure.scheme.own_start(self.rows, self.row_logliks(point[None]))

    def check(self, points: np.ndarray) -> None:
        """Refuse a curve that is not finite at its start, and histories that are impossible."""
        structure = self.structure
        for name in (n for n, design in structure.in_histories.items() if design.form.curve):
            start = Traced(np, points[:1, structure.slices[name]])
            with np.errstate(all="ignore"):
                cells = [cell for bound in self.bound[name] for cell in bound.predictors(start)]
            if not all(np.isfinite(cell.value).all() for cell in cells):
                raise ValueError(f"The curve of {name} is not finite at its start. Give it start=.")
        refuse_impossible(structure, self.rows, ~np.isfinite(self.row_logliks(points)).any(axis=0))

    def for_jax(self) -> tuple[Callable[[Array, Any], Array], Any]:
        """Return the log-likelihood as a JAX function of points and data, and those data.

        Its gradient is the kernel's own backward pass, which JAX takes as given.
        """
        import jax

        def loglik(points: Array, data: Any) -> Array:
            frozen = jax.lax.stop_gradient(points)
            held = (b.holding(b.evidence, own) for b, own in zip(self.blocks, data, strict=True))
            both: Array = sum(block.loglik_and_gradient(frozen)[0] for block in held)
            return both[0] + (points - frozen)[0] @ both[1:]

        return loglik, [block.arrays for block in self.blocks]

    def margin_values(self, points: Array) -> list[Array]:
        blocks = self.blocks if self.margins else ()
        return [margin.value for block in blocks for margin in block.margins(points)[0]]


def without_recaptures(rows: UniqueHistories) -> np.ndarray:
    """Return, for each group, whether none of its animals was seen twice."""
    again = rows.observed.first < rows.observed.last
    counts = np.bincount(rows.group[: rows.n_observed] + 1, again, len(rows.group_labels) + 1)
    return counts[1:] == 0
