"""Abundance in a closed or Jolly-Seber model, projected from the model's own cells."""

from collections.abc import Iterator, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from ecocapture.hmm.backend import Backend
from ecocapture.hmm.path_counts import draw_moves
from ecocapture.inference.intervals import Quantity
from ecocapture.likelihood.histories.block import Block
from ecocapture.likelihood.histories.likelihood import HistoryLikelihood
from ecocapture.model.declaration import Cells, Declaration
from ecocapture.model.history_design import HistoryDesign
from ecocapture.model.superpopulation import NOT_ENTERED, SeenAtLeastOnce
from ecocapture.model.unique_histories import UniqueHistories
from ecocapture.quantities.abundance_tables import (
    ARRIVED,
    ENTERED,
    PRESENT,
    AbundanceTables,
    Counting,
)
from ecocapture.quantities.actual import actual_count
from ecocapture.quantities.known_animals import Removals, after_removals, find_removals
from ecocapture.quantities.level_errors import LevelErrors
from ecocapture.quantities.projection import (
    at_unique_points,
    block_batches,
    expected_moves,
    group_membership,
)
from ecocapture.quantities.visits import Visits


def living_states(declaration: Declaration, dead: Sequence[Any]) -> list[Any]:
    """Return the states whose animals are counted, in the order of the model's event cells."""
    states = dict.fromkeys(declaration.states[state] for state, _ in declaration.trial.events)
    return [state for state in states if state not in (NOT_ENTERED, *dead)]


class Abundance:
    """The numbers of animals present and entering, as functions of the coefficients.

    A unit is a never-seen row: the animals that share their covariates and surveys. Its size is
    the number seen over the chance of being seen (Horvitz-Thompson), and the state projection
    spreads that over states and occasions.

    Which animals happen to be seen adds variance beyond that of the coefficients. It is carried
    by ``n_noise`` further coordinates, independent and standard normal, so that the delta method
    and profiles include it in any function of the abundances.
    """

    def __init__(
        self,
        counting: Counting,
        axis: str | tuple[str, ...] | None,
        structure: HistoryDesign,
        rows: UniqueHistories,
        point: np.ndarray,
    ) -> None:
        assert isinstance(structure.scheme, SeenAtLeastOnce)
        self.structure, self.scheme, self.rows = structure, structure.scheme, rows
        self.tables = AbundanceTables(counting, axis, structure, rows, self.scheme.closed)
        self.shape, self.level_of = self.tables.shape, self.tables.level_of
        states = structure.declaration.states
        self.not_entered = states.index(NOT_ENTERED) if NOT_ENTERED in states else None
        units = np.flatnonzero(rows.never_seen)
        self.seen, self.group = rows.unit_weight[units], rows.group[units]
        self.unseen = UniqueHistories(
            rows.histories.take(units), rows.start[units], rows.groups, np.zeros(0, int)
        )
        self.likelihood = HistoryLikelihood(structure, self.unseen, Backend())
        self.removals = list(find_removals(structure.declaration, rows))
        with np.errstate(all="ignore"):
            self.noise = self._sampling_noise(point)
            self.visits = {
                name: Visits(structure, rows, point, [states.index(state) for state in visited])
                for name, visited in counting.ever_in.items()
            }
        self.n_noise = len(self.noise) + sum(len(visits.root) for visits in self.visits.values())

    def _add_move(
        self, tallies: np.ndarray, t: int, source: int | None, target: int, moving: np.ndarray
    ) -> None:
        """Add the animals that reach ``target`` to ``(tally, level, occasion, ...)`` tallies."""
        level = self.level_of.get(target)
        if level is None:
            return
        tallies[PRESENT, level, t] += moving
        if source is None or source == self.not_entered:
            tallies[ENTERED, level, t] += moving
        if source is None or self.level_of.get(source) != level:
            tallies[ARRIVED, level, t] += moving

    def _unit_tallies(
        self, cells: Cells, sizes: np.ndarray, units: np.ndarray, removals: Sequence[Removals]
    ) -> np.ndarray:
        """Return ``(tally, level, occasion, point, unit)``, from ``(point, unit)`` sizes."""
        tallies = np.zeros((*self.shape[1:], *sizes.shape))
        remove = partial(after_removals, removals, cells, units)
        for move in expected_moves(cells, sizes, self.shape[-1], remove):
            self._add_move(tallies, *move)
        return tallies

    def _sampling_noise(self, point: np.ndarray) -> np.ndarray:
        """Return a square root of the tallies' covariance, were the coefficients known.

        It is ``(noise, group, tally, level, occasion)``, reduced by SVD to each group's rank.
        """
        roots = [np.zeros((0, np.prod(self.shape[1:])))] * self.shape[0]
        for block in self.likelihood.blocks:
            units = block.window.rows
            logliks = block.row_logliks(point[None])
            size_sd = np.sqrt(self.scheme.size_variance(self.seen[units], logliks))
            effects = self._unit_tallies(block.cells(point[None]), size_sd, units, [])
            effects = np.nan_to_num(effects.reshape(-1, len(units)).T, posinf=0)
            for group in np.unique(self.group[units]):
                stacked = np.concatenate([roots[group], effects[self.group[units] == group]])
                _, sizes, axes = np.linalg.svd(stacked, full_matrices=False)
                roots[group] = (sizes[:, None] * axes)[sizes > max(1e-7 * sizes[0], 1e-30)]
        noise = np.zeros((sum(map(len, roots)), *self.shape))
        groups = np.repeat(np.arange(len(roots)), [len(root) for root in roots])
        noise[np.arange(len(noise)), groups] = np.concatenate(roots).reshape(-1, *self.shape[1:])
        return noise

    def _by_unit(self, block: Block, points: np.ndarray) -> np.ndarray:
        """Return a block's expected ``(tally, level, occasion, point, unit)`` numbers."""
        units, log_unseen = block.window.rows, points[:, self.structure.own]
        if log_unseen.size:
            log_unseen = log_unseen[:, self.group[units]]
        sizes = self.scheme.unit_sizes(self.seen[units], block.row_logliks(points), log_unseen)
        return self._unit_tallies(block.cells(points), sizes, units, self.removals)

    def _expected_tallies(self, points: np.ndarray) -> np.ndarray:
        """Return ``(point, group, tally, level, occasion)``, summed over each group's units."""
        tallies = np.zeros((len(points), *self.shape))
        for block, batch in block_batches(self.likelihood, len(points)):
            in_group = group_membership(self.rows, self.rows.n_observed + block.window.rows)
            by_group = self._by_unit(block, points[batch]) @ in_group
            tallies[batch] += by_group.transpose(3, 4, 0, 1, 2)
        return tallies

    def add_level_noise(self, levels: LevelErrors) -> None:
        """Add the errors of the units' random effects to the noise."""

        def by_row(points: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
            return ((b.window.rows, self._by_unit(b, points)) for b in self.likelihood.blocks)

        root = levels.root(by_row, self.structure, self.unseen)
        self.noise = np.concatenate([self.noise, root])
        self.n_noise += len(root)
        for visits in self.visits.values():
            self.n_noise += visits.add_level_noise(levels)

    def labels(self) -> dict[str, pd.DataFrame]:
        return self.tables.labels()

    def quantities(self, points: np.ndarray, noise: np.ndarray) -> dict[str, Quantity]:
        """Return the tables at ``(point, coordinate)`` coefficients and noise."""
        tallies = at_unique_points(self._expected_tallies, points)
        tallies += np.tensordot(noise[:, : len(self.noise)], self.noise, 1)
        tables = self.tables.quantities(tallies)
        end = len(self.noise)
        for name, visits in self.visits.items():
            start, end = end, end + len(visits.root)
            table = at_unique_points(visits, points) + noise[:, start:end] @ visits.root
            tables[name] = actual_count(table, visits.certain)
            tables[f"{name}_total"] = actual_count(table.sum(axis=1), visits.certain.sum())
        return tables

    @cached_property
    def _all_rows(self) -> HistoryLikelihood:
        return HistoryLikelihood(self.structure, self.rows, Backend())

    def realised(self, points: np.ndarray, rng: np.random.Generator) -> dict[str, Quantity]:
        """Draw the numbers never seen and every animal's states, and return their tables."""
        rows = self.rows
        counts = np.tile(rows.histories.weight.astype(np.int64), (len(points), 1))
        log_missed = self.likelihood.row_logliks(points)
        counts[:, rows.never_seen] = self.scheme.draw_unseen(self.seen, log_missed, rng)
        tallies = np.zeros((*self.shape[1:], len(points), self.shape[0]))
        for block, batch in block_batches(self._all_rows, len(points)):
            which = block.window.rows
            in_group, last = group_membership(rows, which), rows.histories.end[which, None]
            counted = np.where(np.arange(self.shape[-1])[:, None, None] <= last, in_group, 0)
            moves = draw_moves(block.chain(points[batch]).bare, counts[batch, which], rng)
            for t, source, target, moving in moves:
                if target in self.level_of:
                    self._add_move(tallies[..., batch, :], t, source, target, moving @ counted[t])
        tallies = tallies.transpose(3, 4, 0, 1, 2)
        tables = self.tables.quantities(tallies)
        for name, visits in self.visits.items():
            levels = sorted({self.level_of[state] for state in visits.states})
            table = tallies[:, :, ARRIVED][:, :, levels].sum(axis=(2, 3))
            tables |= {name: actual_count(table), f"{name}_total": actual_count(table.sum(axis=1))}
        return tables
