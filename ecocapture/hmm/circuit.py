"""Run a plan of products on a device, and carry a gradient back through it."""

from collections.abc import Sequence
from itertools import accumulate, pairwise
from typing import Any

import numpy as np
from scipy import sparse

from ecocapture.hmm.autodiff import Operand, Pullback, Traced, sum_like, value_of
from ecocapture.hmm.backend import Array, Backend, zeros
from ecocapture.hmm.products import Round


class Circuit:
    """The `Round` objects of a plan, with their indices on a device.

    Attributes
    ----------
    order
        The segment that each output belongs to.
    n_products
        The number of multiplications for each point.
    """

    def __init__(self, rounds: Sequence[Round], n_inputs: int, backend: Backend) -> None:
        self.xp = backend.xp
        self.order = np.concatenate([round_.finished for round_ in rounds])
        self.n_products = sum(len(round_.left) for round_ in rounds)
        self._rounds = []
        for round_ in rounds:
            factors = backend.asarray(np.concatenate([round_.left, round_.right]))
            to_outputs = _SumByIndex(round_.target, round_.n_kept + len(round_.finished), backend)
            # The derivative of a product with respect to one factor is the other factor.
            to_inputs = _SumByIndex(np.concatenate([round_.right, round_.left]), n_inputs, backend)
            self._rounds.append((factors, to_outputs, to_inputs, round_.n_kept))
            n_inputs = round_.n_kept

    def __call__(self, inputs: Traced) -> Traced:
        """Return the ``(segment, batch)`` probabilities, from ``(input, batch)`` values."""
        xp, values, n_batch = self.xp, inputs.value, inputs.value.shape[1]
        saved, outputs = [], []
        for factors, to_outputs, _, n_kept in self._rounds:
            both = xp.reshape(xp.take(values, factors, axis=0), (2, -1, n_batch))
            sums = to_outputs(both[0, ...] * both[1, ...])
            values = sums[:n_kept, :]
            outputs.append(sums[n_kept:, :] if n_kept < sums.shape[0] else sums[:0, :])
            saved.append(both if inputs.node else None)

        def pullback(g: Array) -> Array:
            later, end = xp.zeros_like(values), g.shape[0]
            for (_, to_outputs, to_inputs, _), output in zip(
                self._rounds[::-1], outputs[::-1], strict=True
            ):
                if n_finished := output.shape[0]:
                    later = xp.concat([later, g[end - n_finished : end, :]], axis=0)
                    end -= n_finished
                by_product = xp.take(later, to_outputs.index, axis=0)
                later = to_inputs(xp.reshape(saved.pop() * by_product, (-1, n_batch)))
            return later

        return inputs.derive(xp.concat(outputs, axis=0), (inputs, pullback))


def tabulate(xp: Any, cells: Sequence[Operand], lengths: Sequence[int], blank: Array) -> Traced:
    """Return the cells as one ``(entry, batch)`` table, by cell, then time, then profile.

    Each cell is broadcast to its length in time, and to ``blank``: ``(1, batch, profile)`` zeros.
    """
    _, n_batch, n_profiles = blank.shape
    blanks = {n: xp.broadcast_to(blank, (n, n_batch, n_profiles)) for n in set(lengths)}
    filled = [blanks[n] + value_of(cell) for cell, n in zip(cells, lengths, strict=True)]
    stacked = Traced(xp, xp.concat(filled, axis=0))

    def part(cell: Any, start: int, stop: int) -> Pullback:
        return lambda g: sum_like(xp, g[start:stop, ...], cell.value.shape)

    spans = pairwise(accumulate(lengths, initial=0))
    pullbacks = ((cell, part(cell, *span)) for cell, span in zip(cells, spans, strict=True))
    stacked = stacked.derive(stacked.value, *pullbacks)

    def untabulate(g: Array) -> Array:
        return xp.permute_dims(xp.reshape(g, (-1, n_profiles, n_batch)), (0, 2, 1))

    table = xp.reshape(xp.permute_dims(stacked.value, (0, 2, 1)), (-1, n_batch))
    return stacked.derive(table, (stacked, untabulate))


class _SumByIndex:
    """Adds each row of a ``(row, batch)`` array to the bin that ``index`` gives it.

    The array API has no scatter. So a bin's rows are gathered into a few padded groups, and those
    are summed, until each bin has one group. On NumPy, a sparse matrix does the same in one step.
    """

    def __init__(self, index: np.ndarray, n_bins: int, backend: Backend) -> None:
        self.xp, self.index, n = backend.xp, backend.asarray(index), len(index)
        if backend.xp is np:
            self._matrix = sparse.csc_array((np.ones(n), index, np.arange(n + 1)), (n_bins, n))
            return
        self._gathers: list[tuple[Array, int]] = []
        while not self._gathers or len(index) > n_bins:
            counts, order = np.bincount(index, minlength=n_bins), np.argsort(index, kind="stable")
            width = int(min(counts.max(), 4 * -(-len(index) // n_bins)))
            n_groups = np.maximum(-(-counts // width), 1)
            shift = width * (np.cumsum(n_groups) - n_groups) - (np.cumsum(counts) - counts)
            members = np.full(width * n_groups.sum(), len(index))
            members[np.arange(len(index)) + shift[index[order]]] = order
            self._gathers.append((backend.asarray(members), width))
            index = np.repeat(np.arange(n_bins), n_groups)

    def __call__(self, rows: Array) -> Array:
        xp, n_batch = self.xp, rows.shape[1]
        if xp is np:
            return self._matrix @ rows
        for members, width in self._gathers:
            padded = xp.concat([rows, zeros(xp, (1, n_batch), rows)], axis=0)
            groups = xp.reshape(xp.take(padded, members, axis=0), (-1, width, n_batch))
            rows = xp.sum(groups, axis=1)
        return rows
