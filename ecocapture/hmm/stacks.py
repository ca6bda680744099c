"""Differentiable operations on stacks: arrays of shape ``(occasion, batch, member, row)``.

A stack holds many cells, so that one array operation serves them all.
"""

from collections.abc import Sequence
from functools import partial
from itertools import accumulate, pairwise
from typing import Any

import numpy as np

from ecocapture.hmm.autodiff import Traced, sum_like
from ecocapture.hmm.backend import Array, Backend, zeros


class Gather:
    """Picks members from a stack of ``n``, by an ``index`` that may repeat or skip some.

    The array API has no scatter, so the pullback gathers too: for each member, the places that it
    went to. Those lists are padded to one length with a place that holds zero.
    """

    def __init__(self, index: Sequence[int] | np.ndarray, n: int, backend: Backend) -> None:
        index, self.n = np.asarray(index), n
        self.is_identity = np.array_equal(index, np.arange(n))
        if self.is_identity:
            return
        counts, order = np.bincount(index, minlength=n), np.argsort(index, kind="stable")
        rank = np.arange(len(index)) - np.repeat(np.cumsum(counts) - counts, counts)
        places = np.full((n, counts.max()), len(index))
        places[index[order], rank] = order
        self._is_padded = places.size > len(index)
        self._index, self._places = backend.asarray(index), backend.asarray(places.ravel())

    def __call__(self, x: Traced) -> Traced:
        if self.is_identity:
            return x
        return x.derive(x.xp.take(x.value, self._index, axis=2), (x, partial(self._back, x.xp)))

    def _back(self, xp: Any, g: Array) -> Array:
        n_times, n_batch, _, n_rows = g.shape
        if self._is_padded:
            g = xp.concat([g, zeros(xp, (n_times, n_batch, 1, n_rows), g)], axis=2)
        g = xp.take(g, self._places, axis=2)
        if g.shape[2] == self.n:
            return g
        return xp.sum(xp.reshape(g, (n_times, n_batch, self.n, -1, n_rows)), axis=3)


def reshaped(x: Traced, shape: tuple[int, ...]) -> Traced:
    """Return ``x`` in another shape."""
    xp, before = x.xp, x.value.shape
    return x.derive(xp.reshape(x.value, shape), (x, lambda g: xp.reshape(g, before)))


def side_by_side(xp: Any, arrays: Sequence[Array]) -> Array:
    """Concatenate plain stacks along the member axis, broadcasting them along the others."""
    if len(arrays) == 1:
        return arrays[0]
    n_times, n_batch, _, n_rows = map(max, zip(*(a.shape for a in arrays), strict=True))
    shapes = [(n_times, n_batch, a.shape[2], n_rows) for a in arrays]
    pairs = zip(arrays, shapes, strict=True)
    return xp.concat([a if a.shape == s else xp.broadcast_to(a, s) for a, s in pairs], axis=2)


def concatenate(stacks: Sequence[Traced]) -> Traced:
    """Join stacks into one. A ``(occasion, batch, row)`` cell counts as a stack of one."""
    xp, values = stacks[0].xp, [x.value for x in stacks]
    if len(stacks) == 1 and values[0].ndim == 4:
        return stacks[0]
    widened = [v if v.ndim == 4 else v[:, :, None, :] for v in values]

    def part(start: int, stop: int, shape: tuple[int, ...], g: Array) -> Array:
        return sum_like(xp, g[:, :, start:stop, :] if len(shape) == 4 else g[:, :, start, :], shape)

    spans = pairwise(accumulate((v.shape[2] for v in widened), initial=0))
    pullbacks = [partial(part, *span, v.shape) for span, v in zip(spans, values, strict=True)]
    return stacks[0].derive(side_by_side(xp, widened), *zip(stacks, pullbacks, strict=True))


def split(x: Traced, lengths: Sequence[int]) -> list[Traced]:
    """Cut a stack into stacks of these lengths. Their gradients are joined in one operation."""
    if len(lengths) == 1:
        return [x]
    xp = x.xp
    parts = [x.value[:, :, a:b, :] for a, b in pairwise(accumulate(lengths, initial=0))]
    gradients: dict[int, Array] = {}

    def set_aside(k: int, g: Array) -> float:
        gradients[k] = g
        return 0.0

    def joined(_: float) -> Array:
        each = (
            gradients.pop(k) if k in gradients else xp.zeros_like(p) for k, p in enumerate(parts)
        )
        return side_by_side(xp, list(each))

    whole = x.derive(x.value, (x, joined))
    return [whole.derive(part, (whole, partial(set_aside, k))) for k, part in enumerate(parts)]


def sum_in_sets(x: Traced, size: int) -> Traced:
    """Return the sum of each run of ``size`` members."""
    xp, (n_times, n_batch, n, n_rows) = x.xp, x.value.shape
    sets = (n_times, n_batch, n // size, size, n_rows)

    def spread(g: Array) -> Array:
        return xp.reshape(xp.broadcast_to(g[:, :, :, None, :], sets), (n_times, n_batch, n, n_rows))

    return x.derive(xp.sum(xp.reshape(x.value, sets), axis=3), (x, spread))
