"""Choose the coordinates in which a formula's coefficients are optimised (QR reparameterisation).

The optimiser never sees the coefficients themselves. It sees combinations of them whose
columns are orthogonal on the data, and scaled so that one unit moves no linear predictor by
more than about one logit. Units and offsets of covariates then make no difference to a fit.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from ecocapture.design.predictor import Part
from ecocapture.inference.linear_algebra import triangle_of

# A cell's predictor on one block of rows, and the ``(time, row)`` mask of the entries that matter.
Cells = list[tuple[list[Part], np.ndarray]]

# The relative error of a column, from rounding in the data and in the decompositions.
_ROUNDING = 1e-14
# A direction is rescaled if one unit of it moves no predictor by more than this many logits.
_TOO_SHORT = 0.01


@dataclass(frozen=True)
class Basis:
    """The linear map between coefficients and coordinates.

    Attributes
    ----------
    matrix
        ``coefficients = matrix @ coordinates``. Its shape is ``(coefficient, coordinate)``.
    unseen
        The null space of the model matrix, as ``(coefficient, direction)``. These directions
        change no value that the data depend on.
    aliased
        For each of those directions, the column that earlier columns make redundant.
    constant
        The coordinates of the predictor that is nearest to 1 everywhere.
    spread
        The relative size of each coordinate's column, a guide to its curvature.
    rounding
        The error in a predictor, per unit of a coordinate. Uncentred powers make it large.
    has_outlier
        Whether a covariate has a value so large that it alone sets the scale of its slope.
    """

    matrix: np.ndarray
    unseen: np.ndarray
    aliased: np.ndarray
    constant: np.ndarray
    spread: np.ndarray
    rounding: float = 0.0
    has_outlier: bool = False

    @property
    def extended(self) -> np.ndarray:
        """``matrix`` with the ``unseen`` directions as further columns."""
        return np.concatenate([self.matrix, self.unseen], axis=1)


def find_basis(cells: Cells, n_columns: int, unit: float) -> Basis:
    """Return the coordinates for a formula, given its columns on the data.

    ``unit`` is the step on the link scale that does about as much as one logit.
    """
    cells = [(parts, mask) for parts, mask in cells if mask.any()]
    if not (n_columns and cells):
        empty = np.zeros((n_columns, 0))
        return Basis(empty, np.eye(n_columns), np.arange(n_columns), np.zeros(0), np.zeros(0))
    design, ones = _cross_product_root(cells, n_columns)
    errors = _ROUNDING * np.sqrt(sum(_squared_sizes(parts, mask) for parts, mask in cells))
    kept = _independent_columns(design, errors)
    aliased = np.setdiff1d(np.arange(n_columns), kept)

    orthogonal, triangle = np.linalg.qr(design[:, kept])
    matrix = np.zeros((n_columns, len(kept)))
    matrix[kept] = linalg.solve_triangular(triangle, np.eye(len(kept)))
    unseen = np.eye(n_columns)[:, aliased]
    unseen[kept] = -linalg.solve_triangular(triangle, orthogonal.T @ design[:, aliased])
    # Rounding must not tie a column to others that it has nothing to do with.
    rounding_error = np.outer(np.linalg.norm(matrix, axis=1), errors @ np.abs(unseen))
    unseen[np.abs(unseen) < rounding_error] = 0

    # One unit of an unseen direction is its column's own spread, whatever its offset.
    total, norms = np.linalg.norm(ones), np.linalg.norm(design[:, aliased], axis=0)
    centred = design[:, aliased] - np.outer(ones, ones @ design[:, aliased]) / total**2
    scale = np.maximum(np.linalg.norm(centred, axis=0), 1e-5 * norms) / total
    unseen /= np.where(norms > errors[aliased], scale, 1)

    reach = _reach(cells, matrix) / unit
    spread, constant = 1 / (reach * unit * total), (orthogonal.T @ ones) * reach
    rounding = float(np.max(errors @ np.abs(matrix) / reach, initial=0) / total)
    has_outlier = any(part.has_outlier for parts, _ in cells for part in parts)
    return Basis(matrix / reach, unseen, aliased, constant, spread, rounding, has_outlier)


def rescale_basis(basis: Basis, cells: Cells, unit: float) -> tuple[Basis, np.ndarray] | None:
    """Return a basis scaled to some of the entries, and the map from old coordinates to new.

    One huge covariate value sets the scale of its slope. Once that entry's probability has
    reached 0 or 1, only the other entries inform the slope, and one unit of it hardly moves them.
    ``cells`` holds those other entries, in the old coordinates. The result is None if the old
    scale suits them.
    """
    n = basis.matrix.shape[1]
    cells = [(parts, mask) for parts, mask in cells if mask.any()]
    if not cells:
        return None
    design, ones = _cross_product_root(cells, n)
    axes = np.linalg.svd(design)[2].T
    reach = _reach(cells, axes) / unit
    short = (reach < _TOO_SHORT) & (reach > 10 * basis.rounding / unit)
    if not short.any():
        return None
    reach = np.where(short, reach, 1)
    to_new = (axes * reach).T
    spread = np.linalg.norm(design @ axes, axis=0) / (reach * unit * np.linalg.norm(ones))
    rescaled = replace(
        basis,
        matrix=basis.matrix @ axes / reach,
        constant=to_new @ basis.constant,
        spread=np.maximum(spread, basis.spread.min()),
    )
    return rescaled, to_new


def _cross_product_root(cells: Cells, n_columns: int) -> tuple[np.ndarray, np.ndarray]:
    """Return R and Q'1, where QR is the model matrix X and 1 is a column of ones.

    R'R equals X'X, but forming X'X itself would lose half the digits.
    """
    root = np.zeros((0, n_columns + 1))
    for parts, mask in cells:
        root = triangle_of(root, _compressed_rows(parts, mask))
    return root[:, :-1], root[:, -1]


def _compressed_rows(parts: list[Part], mask: np.ndarray) -> np.ndarray:
    """Return a few rows with the cross-products of a block's model matrix and a column of 1."""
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


def _squared_sizes(parts: list[Part], mask: np.ndarray) -> np.ndarray:
    """Return each column's sum of squares if none of the numbers that make it cancelled."""
    sizes = np.zeros((1, 1))
    n_rows = mask.shape[1]
    for part in parts:
        typical = 1.0 if part.features is None else np.sqrt((part.features**2).mean(axis=2))
        sizes = sizes + (np.abs(part.loading) * typical).sum(axis=2)
        n_rows = max(n_rows, 1 if part.features is None else part.features.shape[2])
    return n_rows * (sizes**2 * mask.any(axis=1)).sum(axis=1)


def _independent_columns(design: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """Return the numbers of the linearly independent columns, by Gram-Schmidt.

    A column is kept if it differs from every combination of earlier ones by more than rounding
    error. The errors of the columns in that combination count too, so their order does not matter.
    """
    n_columns = design.shape[1]
    span, kept = np.zeros((n_columns, len(design))), list[int]()
    # Row j gives span[j] as a combination of the design's columns.
    combinations = np.zeros((n_columns, n_columns))
    for k, column in enumerate(design.T):
        residual, combination, n = column, np.eye(1, n_columns, k)[0], len(kept)
        for _ in range(2):
            projection = span[:n] @ residual
            residual = residual - projection @ span[:n]
            combination = combination - projection @ combinations[:n]
        size = np.linalg.norm(residual)
        if size > np.abs(combination) @ errors:
            span[n], combinations[n] = residual / size, combination / size
            kept.append(k)
    return np.array(kept, int)


def _reach(cells: Cells, directions: np.ndarray) -> np.ndarray:
    """Return how far one unit of each direction moves any predictor inside the masks."""
    moves = [move for parts, mask in cells for move in _largest_moves(parts, mask, directions)]
    return np.max(moves, axis=0)


def _largest_moves(
    parts: list[Part], mask: np.ndarray, directions: np.ndarray
) -> Iterator[np.ndarray]:
    """Yield the largest move in each direction, occasion by occasion to bound the memory."""
    slopes = [np.tensordot(directions.T, part.loading, 1) for part in parts]
    features = [np.ones((1, 1, 1)) if p.features is None else p.features for p in parts]
    if len(parts) == 1 and features[0].shape[1] <= 2:
        # A line is furthest from zero at one of its ends, so two rows stand for all.
        values, inside = np.broadcast_arrays(features[0][0, -1], mask)
        low, high = np.where(inside, values, np.inf), np.where(inside, values, -np.inf)
        ends = np.where(mask.any(axis=1), [low.min(axis=1), high.max(axis=1)], 0)[:, None]
        moves = slopes[0][..., 0] + slopes[0][..., 1:].sum(axis=2) * ends
        yield (np.abs(moves) * mask.any(axis=1)).max(axis=(0, 2))
        return
    n_times = max(*(s.shape[1] for s in slopes), *(len(f) for f in features))
    if n_times == 1:
        mask = np.any(mask, axis=0, keepdims=True)
    for t in range(n_times):
        pairs = zip(slopes, features, strict=True)
        moves = sum(s[:, t % s.shape[1]] @ f[t % len(f)] for s, f in pairs)
        yield (np.abs(moves) * mask[t % len(mask)]).max(axis=1)
