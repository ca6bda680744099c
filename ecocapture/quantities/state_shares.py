"""The shares of sites in each state by season, and their summaries."""

from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd

from ecocapture.hmm.autodiff import value_of
from ecocapture.hmm.backend import Backend
from ecocapture.hmm.forward_backward import smooth
from ecocapture.hmm.path_counts import draw_moves
from ecocapture.inference.intervals import Quantity, covariance_root
from ecocapture.likelihood.histories.block import Block
from ecocapture.likelihood.histories.likelihood import HistoryLikelihood
from ecocapture.model.history_design import HistoryDesign
from ecocapture.model.unique_histories import UniqueHistories
from ecocapture.quantities.actual import Actual
from ecocapture.quantities.functions import cross

# Past this many seasons, changes are given only from the season before and from the first.
_MOST_SEASONS_PAIRED = 50


class StateShares:
    """Means over the sites in the sample: projected from the rates, and smoothed by the data.

    A smoothed share predicts the actual share among these sites. So its variance includes that
    of their hidden states, carried by noise coordinates as in `Abundance`.

    Parameters
    ----------
    summaries
        For each summary, the value that it gives to each state.
    in_sample
        ``(row, season)``: the sites that each season's shares are taken over.
    """

    def __init__(
        self,
        structure: HistoryDesign,
        rows: UniqueHistories,
        point: np.ndarray,
        summaries: Mapping[str, np.ndarray],
        in_sample: np.ndarray,
    ) -> None:
        self.structure, self.rows, self.summaries = structure, rows, summaries
        self.likelihood = HistoryLikelihood(structure, rows, Backend())
        self.states, n_seasons = structure.declaration.states, len(structure.occasions)
        self.shape = (len(rows.group_labels), len(self.states), n_seasons)
        self.weight = (in_sample * rows.histories.weight[:, None]).T
        self.sizes = sum(self._members(block).sum(axis=1) for block in self.likelihood.blocks)
        with np.errstate(all="ignore"):
            self.spread, self.ranges = self._hidden_states(point)
        # No table joins two seasons' smoothed shares, so the seasons can share their noise.
        self.n_noise = self.shape[0] * self.shape[1]
        start, end = np.triu_indices(n_seasons, 1)
        kept = (n_seasons <= _MOST_SEASONS_PAIRED) | (start == 0) | (end == start + 1)
        self.pairs = start[kept], end[kept]

    @property
    def smoothed(self) -> list[str]:
        """The names of the smoothed tables."""
        return [f"{name}_smoothed{total}" for name in self.ranges for total in ("", "_total")]

    def _members(self, block: Block) -> np.ndarray:
        """``(season, row, group)`` numbers of sites."""
        which = block.window.rows
        return self.weight[:, which, None] * (
            self.rows.group[which, None] == np.arange(self.shape[0])
        )

    def _probabilities(self, block: Block, points: np.ndarray) -> np.ndarray:
        """``(projected or smoothed, state, season, point, row)``."""
        cells = block.cells(points)
        found = np.zeros((2, *self.shape[1:], len(points), len(block.window.rows)))
        for (state, _), cell in cells.initial.items():
            found[0, state, 0] = np.atleast_3d(value_of(cell))[0]
        moves = {pair: np.atleast_3d(value_of(cell)) for pair, cell in cells.transition.items()}
        for t in range(self.shape[2] - 1):
            for (source, target), move in moves.items():
                found[0, target, t + 1] += found[0, source, t] * move[min(t, len(move) - 1)]
        for state, probability in enumerate(smooth(block.evidence.chain(cells).bare)):
            found[1, state] = probability
        return found

    def _hidden_states(self, point: np.ndarray) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """Return what the histories leave open about the sites' states.

        That is the square roots of the counts' covariances, as ``(group, season, state, noise)``,
        and each table's range of sums over the sites, as ``(least or most, group, row, season)``.
        """
        # A state that is impossible at the start too is ruled out whatever the estimates.
        points = np.array([point, self.likelihood.objective().centre])
        scores = {"share": np.eye(len(self.states))}
        scores |= {name: values[None] for name, values in self.summaries.items()}
        ranges = {n: np.zeros((2, self.shape[0], len(s), self.shape[2])) for n, s in scores.items()}
        covariance = np.zeros((self.shape[0], self.shape[2], self.shape[1], self.shape[1]))
        for block in self.likelihood.blocks:
            smoothed, members = self._probabilities(block, points)[1], self._members(block)
            chance, possible = smoothed[:, :, 0], (smoothed != 0).any(axis=2)
            each = chance[:, None] * (np.eye(len(chance))[..., None, None] - chance)
            covariance += np.einsum("abtr,trg->gtab", each, members)
            for name, values in scores.items():
                allowed = np.where(possible, values[..., None, None], np.nan)
                ends = [np.fmin.reduce(allowed, axis=1), np.fmax.reduce(allowed, axis=1)]
                ranges[name] += np.einsum("eatr,trg->egat", ends, members)
        return covariance_root(covariance), ranges

    def _counts(self, points: np.ndarray) -> np.ndarray:
        """``(projected or smoothed, point, group, state, season)``."""
        counts = np.zeros((2, len(points), *self.shape))
        for block in self.likelihood.blocks:
            members = self._members(block)
            for part in self.likelihood.batches(block, len(points)):
                found = self._probabilities(block, points[part]) @ members
                counts[:, part] += found.transpose(0, 3, 4, 1, 2)
        return counts

    def _tables(self, counts: np.ndarray) -> Iterator[tuple[str, np.ndarray, float, float]]:
        """Each table's name, values as ``(point, group, ...)``, and limits."""
        sizes = np.transpose(self.sizes)[:, None]
        by_group = counts / sizes
        overall = counts.sum(axis=2, keepdims=True) / sizes.sum(axis=0)
        for total, (projected, smoothed) in (("", by_group), ("_total", overall)):
            for kind, shares in (("", projected), ("_smoothed", smoothed)):
                yield f"share{kind}{total}", shares, 0, 1
            for name, scores in self.summaries.items():
                mean, top = scores @ projected, float(scores.max())
                yield f"{name}{total}", mean, 0, top
                yield f"{name}_smoothed{total}", scores @ smoothed, 0, top
                if len(self.pairs[0]):
                    change = mean[..., self.pairs[1]] - mean[..., self.pairs[0]]
                    yield f"{name}_change{total}", change, -np.inf, np.inf

    def labels(self) -> dict[str, pd.DataFrame]:
        times, labels = self.structure.occasions.times, {}
        seasons = pd.DataFrame({"time": times})
        by_state = cross(pd.DataFrame({"state": self.states}), seasons)
        pairs = pd.DataFrame({"time": times[self.pairs[0]], "totime": times[self.pairs[1]]})
        with np.errstate(all="ignore"):
            for name, table, _, _ in self._tables(np.ones((2, 1, *self.shape))):
                inner = by_state if table.ndim == 4 else pairs if "_change" in name else seasons
                labels[name] = (
                    inner if name.endswith("_total") else cross(self.rows.group_labels, inner)
                )
        return labels

    def quantities(self, points: np.ndarray, noise: np.ndarray) -> dict[str, Quantity]:
        points, which = np.unique(points, axis=0, return_inverse=True)
        counts = self._counts(points)[:, which]
        counts[1] += np.einsum("gtsk,pgk->pgst", self.spread, noise.reshape(-1, *self.shape[:2]))
        return self._quantities(counts)

    def realised(self, points: np.ndarray, rng: np.random.Generator) -> dict[str, Quantity]:
        counts = self._counts(points)
        counts[1] = 0
        for block in self.likelihood.blocks:
            weight = self.rows.histories.weight[block.window.rows]
            members = self._members(block) / weight[:, None]
            for part in self.likelihood.batches(block, len(points)):
                sites = np.tile(weight.astype(np.int64), (len(points[part]), 1))
                for t, _, state, moving in draw_moves(block.chain(points[part]).bare, sites, rng):
                    counts[1, part, :, state, t] += moving @ members[t]
        return self._quantities(counts)

    def _quantities(self, counts: np.ndarray) -> dict[str, Quantity]:
        found = {
            name: Quantity(table.reshape(counts.shape[1], -1), lowest, highest)
            for name, table, lowest, highest in self._tables(counts)
        }
        sizes = np.transpose(self.sizes)[:, None]
        for name, sums in self.ranges.items():
            means = {"": sums / sizes, "_total": sums.sum(axis=1) / sizes.sum(axis=0)}
            for total, (least, most) in means.items():
                smoothed = found[key := f"{name}_smoothed{total}"]
                found[key] = Actual(
                    smoothed.values, 0, smoothed.highest, least=least.ravel(), most=most.ravel()
                )
        return found
