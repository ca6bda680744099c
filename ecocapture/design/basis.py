"""Working coordinates for a formula's coefficients.

The optimiser never sees the coefficients themselves. It sees combinations of them whose
columns are orthogonal on the data, and scaled so that one unit moves no linear predictor by
more than about one logit. Units and offsets of covariates then make no difference to a fit.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from ecocapture.design.predictor import Part

# A column is a combination of earlier ones if less than this share of it is left by them.
_COLLINEAR = 1e-9


@dataclass(frozen=True)
class Basis:
    """``coefficients = matrix @ coordinates``.

    Attributes
    ----------
    unseen
        Further directions, which change no value that the data depend on.
    aliased
        For each of these, the column that earlier columns make redundant.
    constant
        The coordinates of the predictor that is nearest to 1 everywhere.
    spread
        The relative size of each coordinate's column, a guide to its curvature.
    """

    matrix: np.ndarray
    unseen: np.ndarray
    aliased: np.ndarray
    constant: np.ndarray
    spread: np.ndarray

    @property
    def extended(self) -> np.ndarray:
        return np.concatenate([self.matrix, self.unseen], axis=1)


def find_basis(cells: list[tuple[list[Part], np.ndarray]], n_columns: int, unit: float) -> Basis:
    """From each block's and cell's predictor and its ``(time, row)`` mask of needed entries."""
    cells = [(parts, mask) for parts, mask in cells if mask.any()]
    if not (n_columns and cells):
        nothing = np.zeros((n_columns, 0))
        return Basis(nothing, np.eye(n_columns), np.arange(n_columns), np.zeros(0), np.zeros(0))
    # A square root of X'X, with a last column of ones. X'X itself would lose half the digits.
    root = np.zeros((0, n_columns + 1))
    for parts, mask in cells:
        root = triangle_of(root, _compressed_rows(parts, mask))
    design, ones = root[:, :-1], root[:, -1]
    kept = _independent_columns(design)
    aliased = np.setdiff1d(np.arange(n_columns), kept)
    orthogonal, triangle = np.linalg.qr(design[:, kept])
    matrix = np.zeros((n_columns, len(kept)))
    matrix[kept] = linalg.solve_triangular(triangle, np.eye(len(kept)))

    norms = np.linalg.norm(design, axis=0)
    unseen = np.eye(n_columns)[:, aliased] - matrix @ (orthogonal.T @ design[:, aliased])
    negligible = np.abs(unseen) * norms[:, None] < _COLLINEAR * norms[aliased]
    unseen = np.where(negligible, 0.0, unseen)
    # One unit of an unseen direction is its column's own spread, whatever its offset.
    total = np.linalg.norm(ones)
    centred = design[:, aliased] - np.outer(ones, ones @ design[:, aliased]) / total**2
    scale = np.maximum(np.linalg.norm(centred, axis=0), 1e-5 * norms[aliased]) / total
    unseen /= np.where(scale > 0, scale, 1)

    reach = np.max([_reach(parts, mask, matrix) for parts, mask in cells], axis=0) / unit
    spread = 1 / (reach * unit * total)
    return Basis(matrix / reach, unseen, aliased, (orthogonal.T @ ones) * reach, spread)


def triangle_of(*matrices: np.ndarray) -> np.ndarray:
    """A small matrix with the same cross-products as all the rows of ``matrices``."""
    return np.asarray(np.linalg.qr(np.concatenate(matrices), mode="r"))


def _compressed_rows(parts: list[Part], mask: np.ndarray) -> np.ndarray:
    """A few rows with the same cross-products as the block's model matrix and a column of 1."""
    features = [np.ones((1, 1, 1)) if p.features is None else p.features for p in parts]
    n_times = max(len(mask), *(len(f) for f in features))
    n_rows = max(mask.shape[1], *(f.shape[2] for f in features))
    stacked = np.concatenate(
        [np.broadcast_to(f, (n_times, f.shape[1], n_rows)) for f in features], axis=1
    )
    triangles = np.linalg.qr((stacked * mask[:, None]).mT, mode="r")
    loading = np.concatenate([p.loading for p in parts], axis=2)
    ones = np.zeros((1, *loading.shape[1:]))
    ones[..., 0] = 1
    rows = triangles @ np.concatenate([loading, ones]).transpose(1, 2, 0)
    return rows.reshape(-1, rows.shape[2])


def _independent_columns(design: np.ndarray) -> np.ndarray:
    """The columns that are not combinations of earlier ones."""
    span, kept = np.zeros((design.shape[1], len(design))), list[int]()
    for k, column in enumerate(design.T):
        rest = column
        for _ in range(2):
            rest = rest - (span[: len(kept)] @ rest) @ span[: len(kept)]
        if (size := np.linalg.norm(rest)) > _COLLINEAR * np.linalg.norm(column):
            span[len(kept)] = rest / size
            kept.append(k)
    return np.array(kept, int)


def _reach(parts: list[Part], mask: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """For each coordinate, a bound on how far one unit moves a needed linear predictor."""
    total = np.zeros((matrix.shape[1], 1))
    for part in parts:
        slopes = np.abs(np.tensordot(matrix.T, part.loading, 1))
        largest = 1.0 if part.features is None else np.abs(part.features).max(axis=2)
        total = total + (slopes * largest).sum(axis=2)
    return (total * mask.any(axis=1)).max(axis=1)
