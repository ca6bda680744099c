"""Symmetric matrices that are block diagonal but for a border (arrowhead matrices).

The Hessian of random effects has this form: a block for each site, since sites share no data, and
a border for effects such as years, which all sites share. Every array starts with a batch axis. A
vector holds the entries of the blocks, one block after another, and then those of the border.
"""

from dataclasses import dataclass, fields
from typing import Any, Self

import numpy as np

# An eigenvalue is taken to be at least this far above zero.
_LEAST_EIGENVALUE = 1e-6


class _Batched:
    """A dataclass of arrays that is indexed along their first axis."""

    def _arrays(self: Any) -> list[np.ndarray]:
        return [getattr(self, part.name) for part in fields(self)]

    def __getitem__(self, which: Any) -> Self:
        return type(self)(*(array[which] for array in self._arrays()))

    def __setitem__(self, which: Any, other: Self) -> None:
        for ours, theirs in zip(self._arrays(), other._arrays(), strict=True):
            ours[which] = theirs

    @classmethod
    def joined(cls, parts: list[Self]) -> Self:
        """Return one batch with the members of all these."""
        return cls(*map(np.concatenate, zip(*(part._arrays() for part in parts), strict=True)))


@dataclass(frozen=True)
class Arrow(_Batched):
    """A batch of matrices, each with ``m`` blocks of size ``k`` and a border of width ``s``.

    Attributes
    ----------
    blocks, cross, border
        ``(batch, m, k, k)``, ``(batch, m, k, s)`` and ``(batch, s, s)``.
    """

    blocks: np.ndarray
    cross: np.ndarray
    border: np.ndarray

    def times(self, vectors: np.ndarray) -> np.ndarray:
        """Return each matrix times its ``(batch, entry)`` vector."""
        inner, outer = _split(vectors[..., None], self.cross.shape)
        top = self.blocks @ inner + self.cross @ outer[:, None]
        return _join(top, _flat(self.cross).mT @ _flat(inner) + self.border @ outer)[..., 0]

    def among(self, entries: np.ndarray) -> np.ndarray:
        """Return the first matrix's ``(set, entry, entry)`` parts, for ``(set, entry)`` entries.

        Either each set lies in one block, or all lie in the border.
        """
        _, m, k, _ = self.cross.shape
        rows, columns = entries[:, :, None], entries[:, None, :]
        if entries.max() < m * k:
            return self.blocks[0, rows // k, rows % k, columns % k]
        return self.border[0, rows - m * k, columns - m * k]

    def scaled(self, blocks: np.ndarray, border: np.ndarray) -> "Arrow":
        """Return I + F'AF, for the block diagonal F with these blocks and this last one."""
        return Arrow(
            blocks.mT @ self.blocks @ blocks + np.eye(blocks.shape[-1]),
            blocks.mT @ self.cross @ border[:, None],
            border.mT @ self.border @ border + np.eye(border.shape[-1]),
        )

    def inverse_root(self, smooth: bool = False) -> "InverseRoot":
        """Return L, such that L L' is the inverse. A negative eigenvalue has its sign changed.

        Its columns follow the eigenvalues; or, with ``smooth``, vary smoothly with the matrix.
        """
        blocks, inner = _inverse_root(self.blocks, smooth)
        cross = blocks.mT @ self.cross
        border, outer = _inverse_root(self.border - _flat(cross).mT @ _flat(cross), smooth)
        values = np.concatenate([inner.reshape(len(inner), -1), outer], axis=1)
        return InverseRoot(blocks, cross, border, values)


@dataclass(frozen=True)
class InverseRoot(_Batched):
    """A square root L of the inverse of each matrix in an `Arrow`.

    Attributes
    ----------
    eigenvalues
        Those of the blocks, and of the border given the blocks. Their product is the determinant.
    """

    blocks: np.ndarray
    cross: np.ndarray
    border: np.ndarray
    eigenvalues: np.ndarray

    def times(self, columns: np.ndarray) -> np.ndarray:
        """Return L times ``(batch, entry, column)`` vectors."""
        inner, outer = _split(columns, self.cross.shape)
        outer = self.border @ outer
        return _join(self.blocks @ (inner - self.cross @ outer[:, None]), outer)

    def transposed_times(self, columns: np.ndarray) -> np.ndarray:
        """Return the transpose of L times ``(batch, entry, column)`` vectors."""
        inner, outer = _split(columns, self.cross.shape)
        inner = self.blocks.mT @ inner
        return _join(inner, self.border.mT @ (outer - _flat(self.cross).mT @ _flat(inner)))

    def solve(self, vectors: np.ndarray) -> np.ndarray:
        """Return each inverse times its ``(batch, entry)`` vector."""
        return self.times(self.transposed_times(vectors[..., None]))[..., 0]

    def columns(self) -> np.ndarray:
        """Return the columns of L as ``(batch, entry, k + s)``, with all the blocks' added up."""
        n_batch, m, k, s = self.cross.shape
        return self.times(np.broadcast_to(directions(m, k, s), (n_batch, m * k + s, k + s)))


def directions(m: int, k: int, s: int) -> np.ndarray:
    """Return ``(entry, k + s)`` axes: one for each place in all the blocks, then the border's."""
    axes = np.eye(k + s)
    return np.concatenate([np.tile(axes[:k], (m, 1)), axes[k:]])


def from_products(products: np.ndarray, m: int, k: int) -> Arrow:
    """Return the matrices whose ``(batch, entry, k + s)`` products with `directions` these are."""
    top, border = _split(products, (len(products), m, k, products.shape[2] - k))
    blocks, border = top[..., :k], border[..., k:]
    return Arrow((blocks + blocks.mT) / 2, top[..., k:].copy(), (border + border.mT) / 2)


def _inverse_root(matrices: np.ndarray, symmetric: bool) -> tuple[np.ndarray, np.ndarray]:
    """Return a root of each matrix's inverse, and its eigenvalues."""
    matrices = np.nan_to_num(matrices, posinf=0, neginf=0)
    if matrices.shape[-1] == 1:
        values, vectors = matrices[..., 0], np.ones_like(matrices)
    else:
        values, vectors = np.linalg.eigh(matrices)
    root = vectors / np.sqrt(np.maximum(np.abs(values), _LEAST_EIGENVALUE))[..., None, :]
    return root @ vectors.mT if symmetric else root, values


def _split(columns: np.ndarray, shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    """Return the blocks' entries as ``(batch, m, k, column)``, and the border's."""
    _, m, k, _ = shape
    return columns[:, : m * k].reshape(len(columns), m, k, columns.shape[2]), columns[:, m * k :]


def _flat(by_block: np.ndarray) -> np.ndarray:
    n_batch, m, k, n_columns = by_block.shape
    return by_block.reshape(n_batch, m * k, n_columns)


def _join(by_block: np.ndarray, border: np.ndarray) -> np.ndarray:
    return np.concatenate([_flat(by_block), border], axis=1)
