"""How many animals were ever in a state, given their histories."""

from dataclasses import replace

import numpy as np

from ecocapture.hmm.backend import Backend
from ecocapture.hmm.forward_backward import forward
from ecocapture.likelihood.histories.block import Block
from ecocapture.likelihood.histories.likelihood import HistoryLikelihood
from ecocapture.model.history_design import HistoryDesign
from ecocapture.model.superpopulation import SeenAtLeastOnce
from ecocapture.model.unique_histories import UniqueHistories


class Visits:
    """The actual number in each group, and not its expectation.

    Each animal, seen or not, counts with the probability that it visited the state. Beside the
    coefficients' variance there is that of these visits and of the number never seen: ``spread``.

    Attributes
    ----------
    certain
        The number that are known to have visited.
    """

    def __init__(
        self, structure: HistoryDesign, rows: UniqueHistories, point: np.ndarray, state: int
    ) -> None:
        assert isinstance(structure.scheme, SeenAtLeastOnce)
        self.structure, self.scheme, self.rows, self.state = (
            structure,
            structure.scheme,
            rows,
            state,
        )
        self.likelihood = HistoryLikelihood(structure, rows, Backend())
        self.spread, self.certain = np.zeros((2, len(rows.group_labels)))
        for block in self.likelihood.blocks:
            which = block.window.rows
            (chance,), (count,), (logliks,) = self._chances(block, point[None])
            missed = np.where(rows.never_seen[which], logliks, -np.inf)
            variance = count * chance * (1 - chance)
            variance += chance**2 * self.scheme.size_variance(rows.unit_weight[which], missed)
            np.add.at(self.spread, rows.group[which], variance)
            np.add.at(self.certain, rows.group[which], rows.histories.weight[which] * (chance == 1))
        self.spread = np.sqrt(np.nan_to_num(self.spread, posinf=0))

    def _chances(self, block: Block, points: np.ndarray) -> tuple[np.ndarray, ...]:
        """For each point and row: the chance of a visit, the animals, and the log-likelihood."""
        rows, which, chain = self.rows, block.window.rows, block.chain(points).bare
        removed = np.arange(1, chain.n_intervals + 1)[:, None, None] > rows.histories.end[which]
        avoiding = replace(
            chain,
            initial={s: mass * (s != self.state) for s, mass in chain.initial.items()},
            evidence=[e * removed if s == self.state else e for s, e in enumerate(chain.evidence)],
        )
        shape = (len(points), len(which))
        logliks, without = (np.broadcast_to(forward(c).loglik[0], shape) for c in (chain, avoiding))
        own, seen = points[:, self.structure.own], rows.unit_weight[which]
        sizes = self.scheme.unit_sizes(
            seen, logliks, own[:, rows.group[which]] if own.size else own
        )
        count = np.where(rows.never_seen[which], sizes - seen, rows.histories.weight[which])
        return np.maximum(-np.expm1(without - logliks), 0), count, logliks

    def __call__(self, points: np.ndarray) -> np.ndarray:
        """``(point, group)``."""
        totals = np.zeros((len(points), len(self.spread)))
        for block in self.likelihood.blocks:
            member = 1.0 * (self.rows.group[block.window.rows, None] == np.arange(len(self.spread)))
            for part in self.likelihood.batches(block, len(points)):
                chance, count, _ = self._chances(block, points[part])
                totals[part] += (chance * count) @ member
        return totals
