"""Cut histories into segments wherever they leave only one possible state, and merge equal ones.

A known state makes the past irrelevant to the future, so a history's probability is the product
of its segments' probabilities. Counting the distinct segments gives the m-array, for any model.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

# The symbol of an occasion on which a row is not in the study.
OUTSIDE = -1


@dataclass(frozen=True)
class Segments:
    """The distinct segments of some rows, each given by one row that has it.

    Attributes
    ----------
    row, first, last
        For each segment, such a row, and the first and last occasion that the segment covers.
    membership
        A sparse ``(row, segment)`` matrix, with 1 where a row has a segment.
    """

    row: np.ndarray
    first: np.ndarray
    last: np.ndarray
    membership: sparse.csr_array

    def __len__(self) -> int:
        return len(self.row)

    @property
    def lengths(self) -> np.ndarray:
        """The number of occasions in each segment."""
        return self.last - self.first + 1


def cut(steps: np.ndarray, ends: np.ndarray, profile: np.ndarray) -> Segments:
    """Return the distinct segments of some rows.

    Parameters
    ----------
    steps
        ``(occasion, row)`` numbers that are equal where rows take the same step, from the same
        possible states to the same possible states. They are `OUTSIDE` where there is no step.
    ends
        An ``(occasion, row)`` mask of the steps that end a segment, as each row's last one must.
    profile
        For each row, a number that it shares with the rows that have the same cells.
    """
    n_profiles = int(profile.max()) + 1
    # Numbers below n_profiles stand for an empty segment, and the others for one that is open.
    so_far, began = profile.astype(np.int64), np.zeros(len(profile), int)
    rows, segments, examples, firsts, n_segments = [], [], [], [], 0
    for t, (step, ending) in enumerate(zip(steps, ends, strict=True)):
        active = np.flatnonzero(step != OUTSIDE)
        before = so_far[active]
        began[active[before < n_profiles]] = t
        taken, kinds = renumber(step[active])
        after, distinct = renumber(before * len(kinds) + taken)
        is_ending = ending[active]
        so_far[active] = np.where(is_ending, profile[active], after + n_profiles)

        ended, closed = active[is_ending], after[is_ending]
        example = np.full(len(distinct), -1)
        example[closed] = ended
        rows.append(ended)
        segments.append((n_segments + np.cumsum(example >= 0) - 1)[closed])
        examples.append(example[example >= 0])
        firsts.append(began[examples[-1]])
        n_segments += len(examples[-1])
    entries = np.concatenate(rows), np.concatenate(segments)
    membership = sparse.csr_array((np.ones(len(entries[0])), entries), (len(profile), n_segments))
    last = np.repeat(np.arange(len(steps)), [len(example) for example in examples])
    return Segments(np.concatenate(examples), np.concatenate(firsts), last, membership)


def ranges(starts: np.ndarray, lengths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Lay ranges of integers end to end. Return the range that each came from, and the integers."""
    owner = np.repeat(np.arange(len(lengths)), lengths)
    return owner, np.arange(len(owner)) + (starts - np.cumsum(lengths) + lengths)[owner]


def renumber(keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each non-negative key's position among the distinct keys, and those keys, sorted."""
    if int(keys.max(initial=0)) > 4 * len(keys) + 1000:
        distinct, positions = np.unique(keys, return_inverse=True)
        return positions, distinct
    present = np.bincount(keys) > 0
    return (np.cumsum(present) - 1)[keys], np.flatnonzero(present)
