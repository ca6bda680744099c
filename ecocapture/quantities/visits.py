"""The number of animals that were ever in a state, given their histories."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from ecocapture.hmm.backend import Backend
from ecocapture.hmm.forward_backward import forward
from ecocapture.likelihood.histories.block import Block
from ecocapture.likelihood.histories.likelihood import HistoryLikelihood
from ecocapture.model.history_design import HistoryDesign
from ecocapture.model.superpopulation import SeenAtLeastOnce
from ecocapture.model.unique_histories import UniqueHistories
from ecocapture.quantities.level_errors import LevelErrors
from ecocapture.quantities.projection import block_batches, group_membership


class Visits:
    """Predicts how many of each group's animals ever visited any of some states.

    Each animal, seen or not, counts with the probability that it visited, given its history.

    Attributes
    ----------
    certain
        For each group, the number that are known to have visited.
    root
        A ``(noise, group)`` root of the covariance that would remain were the coefficients known.
        It comes from the uncertain visits and from the number never seen.
    """

    def __init__(
        self,
        structure: HistoryDesign,
        rows: UniqueHistories,
        point: np.ndarray,
        states: Sequence[int],
    ) -> None:
        assert isinstance(structure.scheme, SeenAtLeastOnce)
        self.structure, self.scheme, self.rows = structure, structure.scheme, rows
        self.states = states
        self.likelihood = HistoryLikelihood(structure, rows, Backend())
        total_variance, self.certain = np.zeros((2, len(rows.group_labels)))
        for block in self.likelihood.blocks:
            which = block.window.rows
            (chance,), (count,), (logliks,) = self._chances(block, point[None])
            missed = np.where(rows.never_seen[which], logliks, -np.inf)
            variance = count * chance * (1 - chance)
            variance += chance**2 * self.scheme.size_variance(rows.unit_weight[which], missed)
            np.add.at(total_variance, rows.group[which], variance)
            sure = which[chance == 1]
            np.add.at(self.certain, rows.group[sure], rows.histories.weight[sure])
        self.root = np.diag(np.sqrt(np.nan_to_num(total_variance, posinf=0)))

    def add_level_noise(self, levels: LevelErrors) -> int:
        """Add the errors of the rows' random effects to ``root``; return the noise added."""

        def by_row(points: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
            for block in self.likelihood.blocks:
                chance, count, _ = self._chances(block, points)
                yield block.window.rows, chance * count

        added = levels.root(by_row, self.structure, self.rows)
        self.root = np.concatenate([self.root, added])
        return len(added)

    def _chances(self, block: Block, points: np.ndarray) -> tuple[np.ndarray, ...]:
        """Return the chance of a visit, the number of animals and the log-likelihood.

        Each is ``(point, row)``. The chance is 1 less the share of the history's probability that
        comes from paths which avoid the states.
        """
        rows, which, chain = self.rows, block.window.rows, block.chain(points).bare
        removed = np.arange(1, chain.n_intervals + 1)[:, None, None] > rows.histories.end[which]
        avoiding = replace(
            chain,
            initial={
                s: 0 * mass if s in self.states else mass for s, mass in chain.initial.items()
            },
            evidence=[e * removed if s in self.states else e for s, e in enumerate(chain.evidence)],
        )
        shape = (len(points), len(which))
        logliks, without = (np.broadcast_to(forward(c).loglik[0], shape) for c in (chain, avoiding))
        log_unseen, seen = points[:, self.structure.own], rows.unit_weight[which]
        if log_unseen.size:
            log_unseen = log_unseen[:, rows.group[which]]
        sizes = self.scheme.unit_sizes(seen, logliks, log_unseen)
        count = np.where(rows.never_seen[which], sizes - seen, rows.histories.weight[which])
        return np.maximum(-np.expm1(without - logliks), 0), count, logliks

    def __call__(self, points: np.ndarray) -> np.ndarray:
        """Return the ``(point, group)`` numbers that visited."""
        totals = np.zeros((len(points), len(self.certain)))
        for block, batch in block_batches(self.likelihood, len(points)):
            chance, count, _ = self._chances(block, points[batch])
            totals[batch] += (chance * count) @ group_membership(self.rows, block.window.rows)
        return totals
