"""Abundance in a superpopulation model, projected from the model's own cells."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ecocapture.histories.core import distinct_rows
from ecocapture.hmm.autodiff import Operand, value_of
from ecocapture.hmm.backend import Backend
from ecocapture.hmm.path_counts import draw_moves
from ecocapture.inference.intervals import Quantity
from ecocapture.likelihood.histories.block import Block
from ecocapture.likelihood.histories.likelihood import HistoryLikelihood
from ecocapture.likelihood.histories.masks import possible_states
from ecocapture.model.declaration import Cells
from ecocapture.model.history_design import HistoryDesign
from ecocapture.model.superpopulation import NOT_ENTERED, SeenAtLeastOnce
from ecocapture.model.unique_histories import UniqueHistories
from ecocapture.quantities.actual import Actual
from ecocapture.quantities.functions import cross
from ecocapture.quantities.visits import Visits

if TYPE_CHECKING:
    from ecocapture.base.open_population import AbundanceModel

# A count that the data let drift is on its boundary when it is this near, in animals.
_NEAR = 0.01
_ROWS_AT_ONCE = 8192


@dataclass(frozen=True)
class _Losses:
    """``counts`` by occasion and unit of animals removed with ``event``, in one of ``states``."""

    states: list[int]
    event: int
    counts: np.ndarray


class Abundance:
    """Numbers present and entering, summed over the units: the distinct never-seen rows.

    The sums are of those present, entering, and arriving from any other state.

    Which animals happen to be seen adds variance beyond that of the coefficients. It is carried
    by ``n_noise`` further coordinates, independent and standard normal, so that the delta method
    and profiles include it in any function of the abundances.
    """

    def __init__(
        self,
        model: "AbundanceModel",
        structure: HistoryDesign,
        rows: UniqueHistories,
        point: np.ndarray,
    ) -> None:
        assert isinstance(structure.scheme, SeenAtLeastOnce)
        self.structure, self.scheme, self.rows = structure, structure.scheme, rows
        self.model, states = model, structure.declaration.states
        self.outside = states.index(NOT_ENTERED) if NOT_ENTERED in states else None
        gone = (NOT_ENTERED, *model._dead)
        self.living = [k for k, state in enumerate(states) if state not in gone]
        self.living.sort(
            key=list(dict.fromkeys(s for s, _ in structure.declaration.trial.events)).index
        )
        shown = [model._state_level(states[k]) for k in self.living]
        self.levels = list(dict.fromkeys(shown))
        self.level = dict(zip(self.living, map(self.levels.index, shown), strict=True))
        units = np.flatnonzero(rows.never_seen)
        self.seen, self.group = rows.unit_weight[units], rows.group[units]
        unseen = UniqueHistories(
            rows.histories.take(units), rows.start[units], rows.groups, np.zeros(0, int)
        )
        self.likelihood = HistoryLikelihood(structure, unseen, Backend())
        self.shape = (len(rows.group_labels), 3, len(self.levels), len(structure.occasions))
        self.losses, self.known = list(self._find_losses()), self._known_present()
        with np.errstate(all="ignore"):
            self.noise = self._sampling_noise(point)
            self.visits = {
                name: Visits(structure, rows, point, states.index(state))
                for name, state in model._ever_in(self.levels).items()
            }
        self.n_noise = len(self.noise) + len(self.visits) * self.shape[0]

    def _find_losses(self) -> Iterator[_Losses]:
        rows, histories = self.rows, self.rows.histories
        assert rows.unit is not None
        if not len(lost := np.flatnonzero(histories.lost)):
            return
        when = histories.last[lost]
        possible = possible_states(self.structure.declaration, rows, lost, False)
        possible = possible[:, when, np.arange(len(lost))]
        event = histories.codes[lost, when]
        examples, kind = distinct_rows([event, *possible])
        for k, example in enumerate(examples):
            counts, these = np.zeros((histories.n_occasions, len(self.seen))), kind == k
            np.add.at(counts, (when[these], rows.unit[lost[these]]), histories.weight[lost[these]])
            yield _Losses(np.flatnonzero(possible[:, example]).tolist(), event[example], counts)

    def _known_present(self) -> np.ndarray:
        """Count the animals that their histories place in each living state, and in any.

        The result is ``(group, living state or any, occasion)``.
        """
        rows, declaration = self.rows, self.structure.declaration
        level = np.array([self.level.get(k, -1) for k in range(len(declaration.states))])
        others = [*(level != k for k in range(len(self.levels))), level < 0]
        known = np.zeros((self.shape[0], len(others), self.shape[-1]))
        for start in range(0, rows.n_observed, _ROWS_AT_ONCE):
            which = np.arange(start, min(start + _ROWS_AT_ONCE, rows.n_observed))
            possible = possible_states(declaration, rows, which, False)
            in_study = np.arange(self.shape[-1])[:, None] <= rows.histories.end[which]
            certain = np.array([~possible[other].any(axis=0) & in_study for other in others])
            counts = np.moveaxis(certain * rows.histories.weight[which], 2, 0)
            for group in np.unique(rows.group[which]):
                known[group] += counts[rows.group[which] == group].sum(axis=0)
        return known

    def _least(self) -> dict[str, np.ndarray]:
        """Return the numbers known to be present or entering, by the rows of their tables."""
        by_group = self.known[:, :-1] if self.model._state_axis else self.known[:, -1]
        least = {}
        for total, present in {"": by_group, "_total": self.known[:, -1].sum(axis=0)}.items():
            least[f"N{total}"] = (present[..., 0] if self.scheme.closed else present).ravel()
            if not self.scheme.closed:
                # Only on the first occasion must everyone present have just entered.
                least[f"B{total}"] = (present * (np.arange(self.shape[-1]) == 0)).ravel()
        return least

    def _project(
        self, cells: Cells, sizes: np.ndarray, units: np.ndarray, losses: list[_Losses]
    ) -> np.ndarray:
        """``(sum, living state, occasion, point, unit)`` from each unit's size."""
        found = np.zeros((*self.shape[1:], *sizes.shape))
        counts = np.zeros((len(self.structure.declaration.states), *sizes.shape))
        for (state, _), cell in cells.initial.items():
            counts[state] = sizes * at_time(cell, 0)
            self._tally(found, 0, None, state, counts[state])
        for t in range(self.shape[-1] - 1):
            before, counts = self._after_losses(counts, cells, t, units, losses), 0 * counts
            for (source, target), cell in cells.transition.items():
                counts[target] += (moving := before[source] * at_time(cell, t))
                self._tally(found, t + 1, source, target, moving)
        return found

    def _tally(
        self, sums: np.ndarray, t: int, source: int | None, target: int, moving: np.ndarray
    ) -> None:
        if (level := self.level.get(target)) is not None:
            entered = source is None or source == self.outside
            arrived = entered or self.level.get(source or 0) != level
            sums[np.array([True, entered, arrived]), level, t] += moving

    def _after_losses(
        self, counts: np.ndarray, cells: Cells, t: int, units: np.ndarray, losses: list[_Losses]
    ) -> np.ndarray:
        """Animals of uncertain state are shared out as such captures are expected to be."""
        left = counts.copy()
        for loss in losses:
            if (removed := loss.counts[t, units]).any():
                expected = np.ones((1, *counts.shape[1:]))
                if len(loss.states) > 1:
                    chances = [at_time(cells.events[s, loss.event], t) for s in loss.states]
                    expected = np.array(
                        [
                            c * np.maximum(n, 1e-9)
                            for c, n in zip(chances, counts[loss.states], strict=True)
                        ]
                    )
                share = expected / expected.sum(axis=0)
                left[loss.states] -= np.where(removed > 0, removed * share, 0)
        return left

    def _sampling_noise(self, point: np.ndarray) -> np.ndarray:
        """A square root of the covariance that the sums have for known coefficients."""
        roots = [np.zeros((0, np.prod(self.shape[1:])))] * self.shape[0]
        for block in self.likelihood.blocks:
            units = block.window.rows
            logliks = block.row_logliks(point[None])
            spread = np.sqrt(self.scheme.size_variance(self.seen[units], logliks))
            found = self._project(block.cells(point[None]), spread, units, [])
            found = np.nan_to_num(found.reshape(-1, len(units)).T, posinf=0)
            for g in np.unique(self.group[units]):
                stacked = np.concatenate([roots[g], found[self.group[units] == g]])
                _, sizes, axes = np.linalg.svd(stacked, full_matrices=False)
                roots[g] = (sizes[:, None] * axes)[sizes > max(1e-7 * sizes[0], 1e-30)]
        noise = np.zeros((sum(map(len, roots)), *self.shape))
        owner = np.repeat(np.arange(len(roots)), [len(root) for root in roots])
        noise[np.arange(len(noise)), owner] = np.concatenate(roots).reshape(-1, *self.shape[1:])
        return noise

    def _block_sums(self, block: Block, points: np.ndarray) -> np.ndarray:
        units, own = block.window.rows, points[:, self.structure.own]
        own = own[:, self.group[units]] if own.size else own
        sizes = self.scheme.unit_sizes(self.seen[units], block.row_logliks(points), own)
        found = self._project(block.cells(points), sizes, units, self.losses)
        member = self.group[units, None] == np.arange(self.shape[0])
        return (found @ member.astype(float)).transpose(3, 4, 0, 1, 2)

    def _sums(self, points: np.ndarray) -> np.ndarray:
        """``(point, group, sum, living state, occasion)``."""
        sums = np.zeros((len(points), *self.shape))
        for block in self.likelihood.blocks:
            for part in self.likelihood.batches(block, len(points)):
                sums[part] += self._block_sums(block, points[part])
        return sums

    def _tables(self, sums: np.ndarray) -> dict[str, tuple[np.ndarray, float]]:
        """Each table as ``(point, group, [state], [occasion])``, with its upper limit."""
        present, entering = (
            s if self.model._state_axis else s.sum(axis=2) for s in (sums[:, :, 0], sums[:, :, 1])
        )
        tables = {"N": present, "B": entering, "N_super": sums[:, :, 1].sum(axis=(2, 3))}
        if self.scheme.closed:
            tables = {"N": present[..., 0]}
        limits = dict.fromkeys(tables, np.inf)
        by_state = {
            name: dict(zip(self.levels, np.moveaxis(sums[:, :, k], 2, 0), strict=True))
            for k, name in enumerate(("N", "B", "arrivals"))
        }
        for name, kind in self.model._from_abundance.items():
            found = self.structure.declaration.hooks(f"_{name}", by_state)
            tables[name] = np.stack(list(found.values()), 2) if isinstance(found, dict) else found
            limits[name] = kind.bounds[1]
        return {name: (table, limits[name]) for name, table in tables.items()}

    def _with_totals(self, sums: np.ndarray) -> Iterator[tuple[str, np.ndarray, float, bool]]:
        for name, (table, highest) in self._tables(sums).items():
            yield name, table, highest, True
        for name, (table, highest) in self._tables(sums.sum(axis=1, keepdims=True)).items():
            if name in ("N", "B") and self.model._state_axis:
                table = table.sum(axis=2)
            yield f"{name}_total", table, highest, False

    def labels(self) -> dict[str, pd.DataFrame]:
        axes = [pd.DataFrame({self.model._state_axis: self.levels})]
        axes += [pd.DataFrame({"time": self.structure.occasions.times})] * (not self.scheme.closed)
        labels = {
            name: cross(*[self.rows.group_labels] * grouped, *axes[len(axes) + 2 - table.ndim :])
            for name, table, _, grouped in self._with_totals(np.ones((1, *self.shape)))
        }
        for name in self.visits:
            labels |= {name: labels["N_super"], f"{name}_total": cross()}
        return dict(sorted(labels.items(), key=lambda item: item[0].endswith("_total")))

    def _quantities(self, sums: np.ndarray) -> dict[str, Quantity]:
        seen = self.rows.group_weight
        floors = {"N_super": seen, "N_super_total": seen.sum()}
        if self.scheme.closed:
            floors = {"N": 0.0 if self.model._state_axis else seen, "N_total": seen.sum()}
        found = {
            name: count(table, floors.get(name, 0.0), highest)
            for name, table, highest, _ in self._with_totals(sums)
        }
        for name, least in self._least().items():
            later = np.arange(len(least)) % self.shape[-1] > 0
            found[name] = replace(found[name], least=least, expected=later & name.startswith("B"))
        for name in self.model._from_abundance:
            found |= {key: replace(found[key], expected=True) for key in (name, f"{name}_total")}
        for name, floor in floors.items():
            found[name] = replace(found[name], in_design=bool(np.any(floor)))
        # Where nobody can have been missed, the total is so near its floor that it never moves.
        if any(d.kind.detection and d.n_coordinates for d in self.structure.designs.values()):
            for name, floor in floors.items():
                status = np.where(found[name].values[0] - floor < _NEAR**2, "boundary", "")
                found[name] = replace(found[name], status=status)
        return dict(found)

    @cached_property
    def _everyone(self) -> HistoryLikelihood:
        return HistoryLikelihood(self.structure, self.rows, Backend())

    def realised(self, points: np.ndarray, rng: np.random.Generator) -> dict[str, Quantity]:
        rows, likelihood = self.rows, self._everyone
        counts = np.tile(rows.histories.weight.astype(np.int64), (len(points), 1))
        missed = self.likelihood.row_logliks(points)
        counts[:, rows.never_seen] = self.scheme.draw_unseen(self.seen, missed, rng)
        sums = np.zeros((*self.shape[1:], len(points), self.shape[0]))
        for block in likelihood.blocks:
            which = block.window.rows
            member = 1.0 * (rows.group[which, None] == np.arange(self.shape[0]))
            present = (
                member
                * (np.arange(self.shape[-1])[:, None] <= rows.histories.end[which])[..., None]
            )
            for part in likelihood.batches(block, len(points)):
                moves = draw_moves(block.chain(points[part]).bare, counts[part, which], rng)
                for t, source, target, moving in moves:
                    if target in self.level:
                        self._tally(sums[..., part, :], t, source, target, moving @ present[t])
        sums = sums.transpose(3, 4, 0, 1, 2)
        found = self._quantities(sums)
        for name, visits in self.visits.items():
            table = sums[:, :, 2, self.level[visits.state]].sum(axis=2)
            found |= {name: count(table), f"{name}_total": count(table.sum(axis=1))}
        return found

    def quantities(self, points: np.ndarray, noise: np.ndarray) -> dict[str, Quantity]:
        # A step along a noise coordinate leaves the point as it is, and needs no new projection.
        points, which = np.unique(points, axis=0, return_inverse=True)
        sums = self._sums(points)[which] + np.tensordot(noise[:, : len(self.noise)], self.noise, 1)
        seen, found = self.rows.group_weight, self._quantities(sums)
        own_noise = noise[:, len(self.noise) :].reshape(len(noise), len(self.visits), len(seen))
        for k, (name, visits) in enumerate(self.visits.items()):
            table = visits(points)[which] + own_noise[:, k] * visits.spread
            found[name] = count(table, visits.certain)
            found[f"{name}_total"] = count(table.sum(axis=1), visits.certain.sum())
        return found


def count(
    table: np.ndarray,
    lowest: np.ndarray | float = 0.0,
    highest: float = np.inf,
    status: np.ndarray | None = None,
) -> Actual:
    values = table.reshape(len(table), -1)
    near = _NEAR if np.isinf(highest) else Quantity.near
    return Actual(values, lowest, highest, near=near, status=status)


def at_time(cell: Operand, t: int) -> np.ndarray | float:
    value = value_of(cell)
    return value if isinstance(value, int | float) else value[t if len(value) > 1 else 0]
