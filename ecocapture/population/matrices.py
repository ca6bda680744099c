"""Differentiable operations on small matrices, with their two axes first and the points last.

One array operation then serves every cell and every point. A vector is a matrix of one row, and a
number is a matrix of one cell, so that they all broadcast together.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from ecocapture.hmm.autodiff import Node, Traced, sum_like, value_of
from ecocapture.hmm.backend import Array, zeros


def derive_all(
    results: Sequence[Array], operands: Sequence[Traced], pullback: Callable[..., Sequence[Array]]
) -> list[Traced]:
    """Record an operation that has several results, and one pullback for all its operands.

    ``pullback`` takes each result's gradient, and returns each operand's. Those may still be
    broadcast.
    """
    xp, nodes = operands[0].xp, [(k, x.node) for k, x in enumerate(operands) if x.node]
    if not nodes:
        return [Traced(xp, result) for result in results]
    tape, gradients = nodes[0][1].tape, list[Array]()
    traced = [Traced(xp, result, Node(tape)) for result in results]

    def part(k: int, _: float) -> Array:
        if not gradients:
            gradients.extend(pullback(*[x.gradient for x in traced]))
        return sum_like(xp, gradients[k], operands[k].value.shape)

    # The results gather their gradients as inputs do. This node passes them on in its turn.
    Node(tape, [(node, partial(part, k)) for k, node in nodes]).seed(0.0)
    return traced


def matrix_of(cells: Mapping[tuple[int, int], Any], shape: tuple[int, int], like: Traced) -> Traced:
    """Return cells as one array, with the matrix's axes before theirs. The other cells are 0.

    Each cell is a number, or is traced with as many axes as ``like``.
    """
    xp, traced = like.xp, {pair: x for pair, x in cells.items() if isinstance(x, Traced)}
    common = np.broadcast_shapes((1,) * like.value.ndim, *{x.value.shape for x in traced.values()})
    blank = zeros(xp, common, like.value)
    pairs = ((i, j) for i in range(shape[0]) for j in range(shape[1]))
    flat = xp.stack([blank + value_of(cells[pair]) if pair in cells else blank for pair in pairs])

    def part(pair: tuple[int, int], g: Array) -> Array:
        return sum_like(xp, g[*pair, ...], traced[pair].value.shape)

    pullbacks = ((x, partial(part, pair)) for pair, x in traced.items())
    return like.derive(xp.reshape(flat, (*shape, *common)), *pullbacks)


def yearly_matrices(
    cells: Mapping[tuple[int, int], Any], shape: tuple[int, int], like: Traced, n_years: int
) -> list[Traced]:
    """Return a ``(row, column, point)`` matrix for each year, from ``(year, point, 1)`` cells."""
    x = matrix_of(cells, shape, like)
    xp, n_given = x.xp, x.value.shape[2]
    parts = [x.value[:, :, t, :, 0] for t in range(n_given)]
    each = derive_all(parts, [x], lambda *g: [xp.stack(g, axis=2)[..., None]])
    return each * n_years if n_given == 1 else each


def yearly_vectors(x: Traced, n_years: int) -> list[Traced]:
    """Return a ``(1, row, point)`` vector for each year, from a ``(year, point, row)`` value."""
    xp, turned = x.xp, x.xp.matrix_transpose(x.value)
    parts = [turned[t : t + 1, ...] for t in range(turned.shape[0])]
    each = derive_all(parts, [x], lambda *g: [xp.matrix_transpose(xp.concat(g, axis=0))])
    return each * n_years if len(each) == 1 else each


def joined(parts: Sequence[Traced]) -> Traced:
    """Return vectors of one shape as the rows of a matrix."""
    whole = parts[0].xp.concat([x.value for x in parts], axis=0)
    return derive_all([whole], parts, lambda g: [g[k : k + 1, ...] for k in range(len(parts))])[0]


def flipped(xp: Any, a: Array) -> Array:
    """Return the transpose of a plain matrix."""
    return a.swapaxes(0, 1) if xp is np else xp.permute_dims(a, (1, 0, *range(2, a.ndim)))


def transposed(x: Traced) -> Traced:
    """Return the transpose of a traced matrix."""
    return x.derive(flipped(x.xp, x.value), (x, partial(flipped, x.xp)))


def add_up(xp: Any, a: Array, axis: int) -> Array:
    """Return the sum of a plain matrix along an axis, which is kept."""
    # np.sum spends longer on its arguments than on a small array.
    return (np.add.reduce if xp is np else xp.sum)(a, axis=axis, keepdims=True)


def row_sums(x: Traced) -> Traced:
    """Return the sum of each row of a traced matrix."""
    xp, value = x.xp, x.value
    return x.derive(add_up(xp, value, 1), (x, lambda g: g + xp.zeros_like(value)))


def product(xp: Any, a: Array, b: Array) -> Array:
    """Return the product of two plain matrices."""
    if xp is np:
        return np.einsum("ij...,jk...->ik...", a, b)
    last, first = (*range(2, a.ndim), 0, 1), (a.ndim - 2, a.ndim - 1, *range(a.ndim - 2))
    return xp.permute_dims(xp.permute_dims(a, last) @ xp.permute_dims(b, last), first)


def dominant_shares(x: Traced, n_squarings: int) -> list[Traced]:
    """Return each column's share of the sum of a high power of a matrix."""
    xp, powers, totals = x.xp, [x.value], []
    for _ in range(n_squarings):
        square = product(xp, powers[-1], powers[-1])
        totals.append(add_up(xp, add_up(xp, square, 0), 1))
        powers.append(square / totals[-1])
    shares = add_up(xp, powers[-1], 0)

    def pullback(*of_shares: Array) -> list[Array]:
        # Shares are free of the scale, so the totals that were divided out count as constants.
        g = xp.stack(of_shares)[None, ...]
        g = xp.broadcast_to(g - add_up(xp, g * shares, 1), x.value.shape)
        for power, total in zip(powers[-2::-1], totals[::-1], strict=True):
            turned = flipped(xp, power)
            g = (product(xp, g, turned) + product(xp, turned, g)) / total
        return [g]

    return derive_all([shares[0, j, ...] for j in range(shares.shape[1])], [x], pullback)
