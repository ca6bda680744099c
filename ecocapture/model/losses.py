"""Losses on capture: how often each kind of capture ends an animal's part in the study."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import xlogy

from ecocapture.histories.core import Histories


@dataclass(frozen=True)
class LossPattern:
    """The captures and losses of a data set, by group, occasion, recapture or not, and code.

    The likelihoods have no term for losses. Whatever needs the chance of a whole history, losses
    included, takes each kind of capture to be lost at its observed rate.

    Attributes
    ----------
    caught, lost
        ``(group, occasion, recapture, code)`` counts. Index 0 of ``recapture`` is an animal's
        first capture. The last group holds the rows whose group is -1.
    """

    caught: np.ndarray
    lost: np.ndarray

    @classmethod
    def of(cls, histories: Histories, group: np.ndarray) -> "LossPattern":
        """Count the captures and losses, given each row's group."""
        shape = (group.max(initial=-1) + 2, histories.n_occasions, 2, len(histories.alphabet))
        row, t, kind = _captures(histories, group)
        position, weight = np.ravel_multi_index(kind, shape, "wrap"), histories.weight[row]
        ended = histories.lost[row] & (t == histories.last[row])
        caught, lost = (np.bincount(position, w, np.prod(shape)) for w in (weight, weight * ended))
        return cls(caught.reshape(shape), lost.reshape(shape))

    @cached_property
    def rates(self) -> np.ndarray:
        """The share of each kind of capture that was lost; 0 where there was no such capture."""
        return self.lost / np.where(self.lost > 0, self.caught, 1)

    @property
    def n_params(self) -> int:
        """The number of rates strictly between 0 and 1."""
        return int(np.count_nonzero((self.lost > 0) & (self.lost < self.caught)))

    @property
    def loglik(self) -> float:
        """The binomial log-likelihood of the losses, at the observed rates."""
        released = np.maximum(self.caught - self.lost, 0)
        return float((xlogy(self.lost, self.rates) + xlogy(released, 1 - self.rates)).sum())

    def risks(self, histories: Histories, group: np.ndarray) -> np.ndarray:
        """Return the ``(row, occasion)`` chance of a loss, which is 0 without a capture."""
        row, t, kind = _captures(histories, group)
        risks = np.zeros(histories.codes.shape)
        risks[row, t] = self.rates[kind]
        return risks

    def chances(self, histories: Histories, group: np.ndarray) -> np.ndarray:
        """Return each row's chance of being released, or lost, at its captures as it was."""
        risks = self.risks(histories, group)
        at_last = np.arange(histories.n_occasions) == histories.last[:, None]
        return np.where(at_last & histories.lost[:, None], risks, 1 - risks).prod(axis=1)

    def draw(self, histories: Histories, group: np.ndarray, rng: np.random.Generator) -> Histories:
        """Return histories that had no losses, each cut short at a randomly drawn loss, if any."""
        removed = rng.random(histories.codes.shape) < self.risks(histories, group)
        return _cut_short(histories, np.where(removed.any(axis=1), removed.argmax(axis=1), -1))

    def draw_counts(
        self, histories: Histories, group: np.ndarray, rng: np.random.Generator
    ) -> tuple[Histories, np.ndarray]:
        """Do as `draw` does, where each row's weight is a whole number of animals.

        Each row is split by the occasion of loss. Returns the parts in order, and the row of each.
        """
        risks, left = self.risks(histories, group), histories.weight.astype(np.int64)
        parts = []
        for t in np.flatnonzero(risks.any(axis=0)):
            at_risk = np.flatnonzero(risks[:, t])
            lost = rng.binomial(left[at_risk], np.minimum(risks[at_risk, t], 1))
            left[at_risk] -= lost
            parts.append((at_risk, np.full(len(lost), t), lost))
        parts.append((np.arange(len(left)), np.full(len(left), -1), left))
        row, occasion, count = map(np.concatenate, zip(*parts, strict=True))
        order = np.flatnonzero(count)[np.argsort(row[count > 0], kind="stable")]
        split = replace(histories.take(row[order]), weight=count[order].astype(float))
        return _cut_short(split, occasion[order]), row[order]


def _cut_short(histories: Histories, occasion: np.ndarray) -> Histories:
    """Return the histories with each row lost on its ``occasion``; or not lost, if that is -1."""
    lost = occasion >= 0
    afterwards = lost[:, None] & (np.arange(histories.n_occasions) > occasion[:, None])
    codes = np.where(afterwards, np.minimum(histories.codes, 0), histories.codes)
    return replace(histories, codes=codes, lost=lost)


def loss_groups(group: np.ndarray, given_first_event: np.ndarray) -> np.ndarray:
    """Return the groups that have their own rates of loss.

    Where only some rows have their first event taken as given, those rows are kept apart. They
    need not be in the data at all if they were lost at first capture, and the others must be.
    """
    return 2 * (group + 1) + given_first_event


def _captures(
    histories: Histories, group: np.ndarray
) -> tuple[np.ndarray, np.ndarray, tuple[np.ndarray, ...]]:
    """Return the row, occasion and `LossPattern` index of each capture that could be a loss."""
    row, t = np.nonzero(histories.can_end)
    recapture = (t > histories.first[row]).astype(int)
    return row, t, (group[row], t, recapture, histories.codes[row, t])


def informative(
    histories: Histories, given_first_event: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return which rows, and which losses, have any bearing on the likelihood.

    A row has none if it ends with a first capture that the likelihood takes as given. A loss has
    none if it is on the last occasion.
    """
    rows = ~given_first_event | (histories.first < histories.end)
    return rows, histories.end < histories.n_occasions - 1
