"""Plan the matrix products of many segments, so that what they share is computed once.

Neighbouring steps are multiplied in pairs, then the pairs in pairs, and so on. The pairs line up
with the occasions, so segments that overlap share most of their products. T occasions take
log2(T) rounds, and there is no loop over time. Only non-zero entries are kept.
"""

from dataclasses import dataclass

import numpy as np

from ecocapture.hmm.segments import ranges, renumber

# The position of the number 1 among the inputs of every round.
ONE = 0


@dataclass(frozen=True)
class Round:
    """Sums of products: ``outputs[target] += inputs[left] * inputs[right]``.

    The first ``n_kept`` outputs are the inputs of the next round. The rest are the probabilities
    of the segments whose numbers are in ``finished``.
    """

    left: np.ndarray
    right: np.ndarray
    target: np.ndarray
    n_kept: int
    finished: np.ndarray


@dataclass(frozen=True)
class Terms:
    """The products that add up to the entries of some sparse matrices.

    Each adds ``inputs[left] * inputs[right]`` to the entry ``(source, target)`` of its ``matrix``.
    """

    matrix: np.ndarray
    source: np.ndarray
    target: np.ndarray
    left: np.ndarray
    right: np.ndarray


@dataclass(frozen=True)
class _Entries:
    """The non-zero entries of some matrices, in the order of a round's outputs after `ONE`.

    They are sorted by matrix and row. Row ``i`` of matrix ``m`` begins at ``starts[m, i]``, and
    the matrix ends at ``starts[m, -1]``.
    """

    source: np.ndarray
    target: np.ndarray
    starts: np.ndarray


def plan_products(
    terms: Terms, steps: np.ndarray, segment: np.ndarray, time: np.ndarray, most_products: float
) -> list[Round] | None:
    """Return the rounds that give each segment's probability; None if they need too many products.

    That probability is the sum of the entries in the product of the segment's steps.

    Parameters
    ----------
    terms
        The matrices of the distinct steps, in terms of the first round's inputs.
    steps, segment, time
        For each step of each segment in turn: its matrix, its segment and its occasion. No two
        segments may be equal.
    """
    n_states = int(max(terms.source.max(), terms.target.max())) + 1
    rounds: list[Round] = []
    while True:
        alone = np.bincount(segment)[segment] == 1
        round_, entries, number = _sum_up(terms, steps, alone, segment[alone], n_states)
        rounds.append(round_)
        most_products -= len(round_.left)
        if alone.all():
            return rounds if most_products >= 0 else None
        steps, segment, time = number[steps[~alone]], segment[~alone], time[~alone] // 2
        opens = np.append(True, (segment[1:] != segment[:-1]) | (time[1:] != time[:-1]))
        # A matrix without a partner in this round has the partner -1.
        partner = np.where(np.append(opens[1:], True), -1, np.append(steps[1:], -1))
        steps, pairs = renumber((steps * (len(number) + 1) + partner + 1)[opens])
        segment, time = segment[opens], time[opens]
        first, second = np.divmod(pairs, len(number) + 1)
        products = _multiply(entries, first, second - 1, most_products)
        if products is None:
            return None
        terms = products


def _sum_up(
    terms: Terms, steps: np.ndarray, alone: np.ndarray, finished: np.ndarray, n_states: int
) -> tuple[Round, _Entries, np.ndarray]:
    """Return the round that adds up the terms, the entries that it keeps, and each matrix's number.

    A step that is ``alone`` in its segment is summed to one probability. The others are kept.
    """
    n_matrices = int(steps.max()) + 1
    kept = np.bincount(steps[~alone], minlength=n_matrices) > 0
    number, n_kept = np.cumsum(kept) - 1, int(kept.sum())
    going_on = np.flatnonzero(kept[terms.matrix])
    row = number[terms.matrix[going_on]] * n_states + terms.source[going_on]
    entry, keys = renumber(row * n_states + terms.target[going_on])
    rows, target = np.divmod(keys, n_states)
    bounds = np.arange(n_kept)[:, None] * n_states + np.arange(n_states + 1)
    entries = _Entries(rows % n_states, target, np.searchsorted(rows, bounds))

    output = np.full(n_matrices, -1)
    output[steps[alone]] = 1 + len(keys) + np.arange(len(finished))
    ending = np.flatnonzero(output[terms.matrix] >= 0)
    used = np.concatenate([going_on, ending])
    targets = np.concatenate([[ONE], 1 + entry, output[terms.matrix[ending]]])
    left, right = np.append(ONE, terms.left[used]), np.append(ONE, terms.right[used])
    return Round(left, right, targets, 1 + len(keys), finished), entries, number


def _multiply(
    entries: _Entries, first: np.ndarray, second: np.ndarray, most_products: float
) -> Terms | None:
    """Return the terms of ``first @ second`` for each pair of matrices; None if there are too many.

    Where ``second`` is -1, the first matrix is passed on as it is.
    """
    starts = entries.starts
    sizes = starts[first, -1] - starts[first, 0]
    if sizes.sum() > most_products:
        return None
    pair, left = ranges(starts[first, 0], sizes)
    partner, via = second[pair], entries.target[left]
    begin = starts[partner, via]
    counts = np.where(partner < 0, 1, starts[partner, via + 1] - begin)
    if counts.sum() > most_products:
        return None
    which, right = ranges(np.where(partner < 0, -1, begin), counts)
    left = left[which]
    target = np.where(right < 0, via[which], entries.target[right])
    return Terms(pair[which], entries.source[left], target, left + 1, right + 1)
