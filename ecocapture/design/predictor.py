"""A linear predictor on one block of rows, as slopes per occasion times features per row."""

import math
from dataclasses import dataclass, replace

import numpy as np

from ecocapture.design.formula import Encoded
from ecocapture.hmm.backend import Array

# Enough rows to tell a feature's usual values.
_ROWS_SAMPLED = 31


@dataclass(frozen=True)
class Window:
    """The rows of one block, and the first occasion that it covers."""

    rows: np.ndarray
    start: int = 0

    def cut(self, array: np.ndarray, cell: int = 0) -> np.ndarray:
        """Return one cell's ``(time, row)`` part of a ``(cell, time, row)`` array."""
        array = array[cell if array.shape[0] > 1 else 0]
        if array.shape[0] > 1:
            array = array[self.start :]
        return self._columns(array) if array.shape[1] > 1 else array

    def _columns(self, array: np.ndarray) -> np.ndarray:
        return array.take(self.rows, axis=1)


@dataclass(frozen=True, kw_only=True)
class MergedWindow(Window):
    """A window in which each row stands for a set of rows that have the same values.

    A row lacks the values that it does not need, so each is taken from a row of the set that has
    it. ``members`` lists the sets in turn, and ``edges`` says where each begins.
    """

    members: np.ndarray
    edges: np.ndarray

    @classmethod
    def of(cls, sets: np.ndarray) -> "MergedWindow":
        """Return the window, given the number of each row's set."""
        members = np.argsort(sets, kind="stable")
        edges = np.flatnonzero(np.diff(sets[members], prepend=-1))
        return cls(members[edges], members=members, edges=edges)

    def _columns(self, array: np.ndarray) -> np.ndarray:
        # What is lacking is -1, False or NaN, and fmax passes over all three.
        return np.fmax.reduceat(array.take(self.members, axis=1), self.edges, axis=1)


@dataclass(frozen=True)
class Part:
    """One additive part of a predictor, as the arguments of `ecocapture.hmm.operations.linear`.

    Attributes
    ----------
    loading
        The slopes that each coefficient gives, as ``(coefficient, occasion, feature)``. It is None
        for a variable that a curve takes, whose values are then the only feature.
    features
        ``(occasion, feature, row)``, or None for a single feature of ones.
    slot
        The slot of the `Form` that this part adds to.
    """

    loading: Array
    features: Array | None
    slot: str = ""

    @property
    def largest_term(self) -> float:
        """The most that one feature adds to the predictor, for one unit of a coordinate."""
        if self.loading is None:
            return 0.0
        sizes = 1.0 if self.features is None else np.abs(self.features).max(axis=(0, 2))
        return float(np.max(np.abs(self.loading) * sizes, initial=0))

    @property
    def has_outlier(self) -> bool:
        """Whether a feature has a value a thousand times further out than is usual for it."""
        if self.loading is None or self.features is None:
            return False
        usual = np.sort(np.abs(_some_rows(self.features)), axis=1)
        usual = usual[:, 3 * usual.shape[1] // 4]
        return bool(((np.abs(self.features).max(axis=(0, 2)) > 1000 * usual) & (usual > 0)).any())

    def orthogonalised(self) -> "Part":
        """Return the same predictor, on features that are orthogonal to each other.

        Features such as x and x**2 far from zero nearly cancel. That rounding error is made once
        here, and not anew in each gradient, where it would swamp the standard errors.
        """
        if self.loading is None or self.features is None:
            return self
        n_ones = int((self.features[:, 0] == 1).all())
        varying = self.features[:, n_ones:]
        n_times, n_features, n_rows = varying.shape
        if n_features < 2:
            return self
        orthogonal, triangle = np.linalg.qr(varying.transpose(0, 2, 1).reshape(-1, n_features))
        features = orthogonal.reshape(n_times, n_rows, -1).transpose(0, 2, 1)
        loading = [self.loading[..., :n_ones], self.loading[..., n_ones:] @ triangle.T]
        return replace(
            self,
            loading=np.concatenate(loading, axis=2),
            features=np.concatenate([self.features[:, :n_ones], features], axis=1),
        )


def squeeze(array: np.ndarray) -> np.ndarray:
    """Shorten to length 1 the first and last axes, where the values do not vary along them."""
    if (array == array[..., :1]).all():
        array = array[..., :1]
    return array[:1] if (array == array[:1]).all() else array


def build_parts(terms: list[list[Encoded]], window: Window, cell: int) -> list[Part]:
    """Return one cell's predictor: a part with constant features, then any that vary in time.

    The first part's first feature is 1. Factors that are the same for all the block's rows go
    into the loading, so that only true differences between rows cost anything per row.
    """
    n_columns = sum(math.prod(factor.matrix.shape[1] for factor in term) for term in terms)
    positions = {f: filled(window.cut(f.position, cell)) for term in terms for f in term}
    # For each set of row-varying factors: (shared values, column numbers) of the terms using it.
    uses: dict[tuple[Encoded, ...], list[tuple[np.ndarray, np.ndarray]]] = {(): []}
    offset = 0
    for term in terms:
        widths = [factor.matrix.shape[1] for factor in term]
        columns = offset + np.arange(math.prod(widths)).reshape(widths)
        offset += columns.size
        varying = tuple(factor for factor in term if positions[factor].shape[1] > 1)
        constant = [factor for factor in term if factor not in varying]
        shared = column_products(constant, positions)[..., 0]
        if shared.any():
            order = [term.index(factor) for factor in [*constant, *varying]]
            columns = columns.transpose(order).reshape(shared.shape[1], -1)
            uses.setdefault(varying, []).append((shared, columns))

    n_times = max((len(shared) for used_by in uses.values() for shared, _ in used_by), default=1)
    intercept = np.zeros((n_columns, n_times, 1))
    # Each (loading, features), by whether the features vary in time.
    pieces: dict[bool, list[tuple[np.ndarray, np.ndarray]]] = {False: [], True: []}
    for varying, used_by in uses.items():
        features = column_products(list(varying), positions)
        loading = np.zeros((n_columns, n_times, features.shape[1]))
        for shared, columns in used_by:
            loading[columns, :, np.arange(features.shape[1])] = shared.T[:, None, :]
        # Centred, so that a covariate far from zero does not cost the gradient its precision.
        centre = _median(features)
        intercept += (loading @ centre)[..., None]
        features = features - centre[:, None]
        kept = features.any(axis=(0, 2))
        if kept.any():
            pieces[len(features) > 1].append((loading[..., kept], features[:, kept]))
    if pieces[False]:
        parts = [_joined([(intercept, np.ones((1, 1, len(window.rows)))), *pieces[False]])]
    else:
        parts = [Part(intercept, None)]
    return [*parts, _joined(pieces[True])] if pieces[True] else parts


def data_part(variable: Encoded, window: Window, cell: int, slot: str) -> Part:
    """Return the part that passes a variable's values to a curve."""
    values = variable.matrix[filled(window.cut(variable.position, cell))]
    return Part(None, values.transpose(0, 2, 1), slot)


def _median(features: np.ndarray) -> np.ndarray:
    """Return a middle value of each feature. One huge value would drag a mean away."""
    sample = np.sort(_some_rows(features), axis=1)
    return sample[:, sample.shape[1] // 2]


def _some_rows(features: np.ndarray) -> np.ndarray:
    """Return an evenly spaced ``(feature, row)`` sample."""
    return features[len(features) // 2, :, :: -(-features.shape[2] // _ROWS_SAMPLED)]


def filled(position: np.ndarray) -> np.ndarray:
    """Replace each -1 in ``(time, row)`` positions by a value that lets the array be squeezed."""
    known = position.max(axis=1, keepdims=True)
    return squeeze(np.where(position < 0, np.where(known < 0, known.max(), known), position))


def column_products(factors: list[Encoded], positions: dict[Encoded, np.ndarray]) -> np.ndarray:
    """Return all products of the factors' columns, as ``(time, column, row)``."""
    result = np.ones((1, 1, 1))
    for factor in factors:
        columns = factor.matrix[positions[factor]].transpose(0, 2, 1)
        result = result[:, :, None] * columns[:, None]
        result = result.reshape(result.shape[0], -1, result.shape[3])
    return result


def _joined(pieces: list[tuple[np.ndarray, np.ndarray]]) -> Part:
    """Return one part with the features of all the ``(loading, features)`` pieces."""
    loadings, features = zip(*pieces, strict=True)
    return Part(np.concatenate(loadings, axis=2), np.concatenate(features, axis=1))
