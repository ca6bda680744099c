"""Abundance and recruitment where each season is a closed sample."""

import numpy as np
import pandas as pd

from ecocapture.hmm.autodiff import value_of
from ecocapture.hmm.backend import Backend
from ecocapture.inference.intervals import Quantity, covariance_root
from ecocapture.likelihood.histories.block import Block
from ecocapture.likelihood.histories.likelihood import HistoryLikelihood
from ecocapture.model.declaration import Cells
from ecocapture.model.history_design import HistoryDesign
from ecocapture.model.schemes import unsurveyed
from ecocapture.model.superpopulation import SeenAtLeastOnce, blank_kinds, chance_seen
from ecocapture.model.unique_histories import UniqueHistories
from ecocapture.quantities.abundance import at_time, count
from ecocapture.quantities.actual import Actual
from ecocapture.quantities.functions import cross


class SeasonalAbundance:
    """``N`` counts each animal caught in a season as 1 / P(caught) (Horvitz-Thompson).

    ``B`` is ``N`` less those expected from earlier seasons. See `Abundance` for ``n_noise``.
    """

    def __init__(self, structure: HistoryDesign, rows: UniqueHistories, point: np.ndarray) -> None:
        assert isinstance(structure.scheme, SeenAtLeastOnce)
        self.structure, self.scheme, self.rows = structure, structure.scheme, rows
        observed, occasions, n = rows.observed, structure.occasions, rows.n_observed
        ((self.here, _),) = structure.declaration.trial.initial
        ended = occasions.season[observed.end]
        missing = unsurveyed(observed, rows.group[:n]) | (occasions.season > ended[:, None])
        blank, start, kind = blank_kinds(observed, rows.start[:n], missing)
        self.kinds = UniqueHistories(blank, start, rows.groups)
        self.likelihood = HistoryLikelihood(structure, self.kinds, Backend())
        self.caught, self.removed = np.zeros((2, len(occasions), len(blank)))
        np.add.at(
            self.caught.T, kind, occasions.any_by_season(observed.seen) * observed.weight[:, None]
        )
        np.add.at(self.removed, (ended, kind), observed.weight * observed.lost)
        self.member = 1.0 * (self.kinds.group[:, None] == np.arange(len(rows.group_labels)))
        with np.errstate(all="ignore"):
            self.roots, self.sampled = self._sampling(point)
        self.n_noise = self.roots[..., 0].size

    def _missed(self, block: Block, cells: Cells, n_points: int) -> np.ndarray:
        """``(season, point, row)``: the log-probability that an animal present is not caught."""
        occasions, which = self.structure.occasions, block.window.rows
        surveyed = (self.kinds.histories.codes[which] == 0).T[:, None]
        logs = np.log(value_of(cells.events[self.here, 0])) + np.zeros((1, n_points, 1))
        return np.add.reduceat(np.where(surveyed, logs, 0), np.flatnonzero(occasions.survey == 1))

    def _with_entrants(self, cells: Cells, present: np.ndarray, left: np.ndarray) -> np.ndarray:
        """``(N or B, season, ...)``, from those present and those of them that were not removed."""
        counts = np.zeros((len(self.structure.declaration.states), *present.shape[1:]))
        entrants = present.copy()
        for t in range(len(present) - 1):
            counts[self.here] = left[t]
            before, counts = counts, np.zeros_like(counts)
            for (source, target), cell in cells.transition.items():
                counts[target] += before[source] * at_time(cell, t)
            entrants[t + 1] -= counts[self.here]
        return np.array([present, entrants])

    def _sampling(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each group, a root of the sums' covariance, and the seasons that sampled it."""
        n_seasons, n_groups = len(self.caught), self.member.shape[1]
        covariance = np.zeros((n_groups, 2 * n_seasons, 2 * n_seasons))
        sampled = np.zeros((n_groups, n_seasons), bool)
        for block in self.likelihood.blocks:
            which, cells = block.window.rows, block.cells(point[None])
            missed, caught = self._missed(block, cells, 1)[:, 0], self.caught[:, which]
            sampled |= ((missed < 0) @ self.member[which]).T > 0
            spread = np.nan_to_num(np.sqrt(self.scheme.size_variance(caught, missed)), posinf=0)
            shifts = np.eye(n_seasons)[..., None] * spread
            effects = self._with_entrants(cells, shifts, shifts)
            for g in np.unique(self.kinds.group[which]):
                own = effects[..., self.kinds.group[which] == g].reshape(2 * n_seasons, -1)
                covariance[g] += own @ own.T
        return covariance_root(covariance), sampled

    def _sums(self, points: np.ndarray, rng: np.random.Generator | None) -> np.ndarray:
        """``(point, group, N or B, season)``; with ``rng``, from draws of the numbers missed."""
        sums = np.zeros((2, len(self.caught), len(points), self.member.shape[1]))
        for block in self.likelihood.blocks:
            which = block.window.rows
            caught, removed = self.caught[:, None, which], self.removed[:, None, which]
            for part in self.likelihood.batches(block, len(points)):
                cells = block.cells(points[part])
                missed = np.where(caught > 0, self._missed(block, cells, len(points[part])), -1)
                if rng is None:
                    present = caught / chance_seen(missed)
                else:
                    present = caught + self.scheme.draw_unseen(caught, missed, rng)
                found = self._with_entrants(cells, present, present - removed)
                sums[:, :, part] += found @ self.member[which]
        return sums.transpose(2, 3, 0, 1)

    def labels(self) -> dict[str, pd.DataFrame]:
        times = pd.DataFrame({"time": self.structure.occasions.times})
        by_group = cross(self.rows.group_labels, times)
        return {"N": by_group, "B": by_group, "N_total": times, "B_total": times}

    def _quantities(self, sums: np.ndarray) -> dict[str, Quantity]:
        caught, found = (self.caught @ self.member).T, dict[str, Quantity]()
        together = sums.sum(axis=1, keepdims=True), caught.sum(axis=0), self.sampled.all(axis=0)
        for suffix, (table, least, sampled) in {
            "": (sums, caught, self.sampled),
            "_total": together,
        }.items():
            status = np.select([~sampled, least == 0], ["confounded", "boundary"], "").ravel()
            found[f"N{suffix}"] = count(table[:, :, 0], least.ravel(), status=status)
            # A season that was not sampled leaves it open when later animals arrived.
            unknown = np.logical_or.accumulate(~sampled, axis=-1).ravel()
            found[f"B{suffix}"] = Actual(
                table[:, :, 1].reshape(len(sums), -1),
                status=np.where(unknown, "confounded", ""),
                # In the first season the entrants are all those present.
                least=np.where(np.arange(least.shape[-1]) == 0, least, -np.inf).ravel(),
            )
        return found

    def quantities(self, points: np.ndarray, noise: np.ndarray) -> dict[str, Quantity]:
        points, which = np.unique(points, axis=0, return_inverse=True)
        sums = self._sums(points, None)[which]
        shifts = self.roots @ noise.reshape(len(noise), len(self.roots), -1, 1)
        return self._quantities(sums + shifts.reshape(sums.shape))

    def realised(self, points: np.ndarray, rng: np.random.Generator) -> dict[str, Quantity]:
        with np.errstate(divide="ignore", over="ignore"):
            return self._quantities(self._sums(points, rng))
