"""A linear predictor on one block of rows, as slopes per occasion times features per row."""

import math
from dataclasses import dataclass

import numpy as np

from ecocapture.design.formula import Encoded
from ecocapture.hmm.backend import Array


@dataclass(frozen=True)
class Window:
    """A block: its rows, and the first occasion that it covers."""

    rows: np.ndarray
    start: int = 0

    def cut(self, array: np.ndarray, cell: int = 0) -> np.ndarray:
        """One cell's ``(time, row)`` part of a grid array; of length 1 where it is constant."""
        array = array[cell if array.shape[0] > 1 else 0]
        if array.shape[0] > 1:
            array = array[self.start :]
        return array.take(self.rows, axis=1) if array.shape[1] > 1 else array


@dataclass(frozen=True)
class Part:
    """The arguments of `ecocapture.hmm.operations.linear`, and the slot of the form it adds to.

    Without a loading, ``features`` is a variable's values, as ``(occasion, 1, row)``.
    """

    loading: Array
    features: Array | None
    slot: str = ""


def squeeze(array: np.ndarray) -> np.ndarray:
    """Shorten to length 1 the first and last axes, where the values do not vary along them."""
    if (array == array[..., :1]).all():
        array = array[..., :1]
    return array[:1] if (array == array[:1]).all() else array


def build_parts(terms: list[list[Encoded]], window: Window, cell: int) -> list[Part]:
    """The predictor of one cell: a part with fixed features, and one with features over time.

    The first part's first feature is 1. Factors that are the same for all the block's rows go
    into the loading, so that only true differences between rows cost anything per row.
    """
    n_columns = sum(math.prod(factor.matrix.shape[1] for factor in term) for term in terms)
    positions = {f: _fill(window.cut(f.position, cell)) for term in terms for f in term}
    # For each set of row-varying factors: (shared values, column numbers) of the terms using it.
    uses: dict[tuple[Encoded, ...], list[tuple[np.ndarray, np.ndarray]]] = {(): []}
    offset = 0
    for term in terms:
        widths = [factor.matrix.shape[1] for factor in term]
        columns = offset + np.arange(math.prod(widths)).reshape(widths)
        offset += columns.size
        varying = tuple(factor for factor in term if positions[factor].shape[1] > 1)
        constant = [factor for factor in term if factor not in varying]
        shared = _product(constant, positions)[..., 0]
        if shared.any():
            order = [term.index(factor) for factor in [*constant, *varying]]
            columns = columns.transpose(order).reshape(shared.shape[1], -1)
            uses.setdefault(varying, []).append((shared, columns))

    n_times = max((len(shared) for found in uses.values() for shared, _ in found), default=1)
    level = np.zeros((n_columns, n_times, 1))
    pieces: dict[bool, list[tuple[np.ndarray, np.ndarray]]] = {False: [], True: []}
    for varying, found in uses.items():
        features = _product(list(varying), positions)
        loading = np.zeros((n_columns, n_times, features.shape[1]))
        for shared, columns in found:
            loading[columns, :, np.arange(features.shape[1])] = shared.T[:, None, :]
        # Centred, so that a covariate far from zero does not cost the gradient its precision.
        centre = features.mean(axis=(0, 2))
        level += (loading @ centre)[..., None]
        features = features - centre[:, None]
        if (kept := features.any(axis=(0, 2))).any():
            pieces[len(features) > 1].append((loading[..., kept], features[:, kept]))
    if pieces[False]:
        parts = [_joined([(level, np.ones((1, 1, len(window.rows)))), *pieces[False]])]
    else:
        parts = [Part(level, None)]
    return [*parts, _joined(pieces[True])] if pieces[True] else parts


def data_part(variable: Encoded, window: Window, cell: int, slot: str) -> Part:
    values = variable.matrix[_fill(window.cut(variable.position, cell))]
    return Part(None, values.transpose(0, 2, 1), slot)


def _fill(position: np.ndarray) -> np.ndarray:
    """Give entries that have no value, and so do not matter, one that keeps arrays small."""
    known = position.max(axis=1, keepdims=True)
    return squeeze(np.where(position < 0, np.where(known < 0, known.max(), known), position))


def _product(factors: list[Encoded], positions: dict[Encoded, np.ndarray]) -> np.ndarray:
    """All products of the factors' columns, as ``(time, column, row)``."""
    result = np.ones((1, 1, 1))
    for factor in factors:
        columns = factor.matrix[positions[factor]].transpose(0, 2, 1)
        result = result[:, :, None] * columns[:, None]
        result = result.reshape(result.shape[0], -1, result.shape[3])
    return result


def _joined(pieces: list[tuple[np.ndarray, np.ndarray]]) -> Part:
    loadings, features = zip(*pieces, strict=True)
    return Part(np.concatenate(loadings, axis=2), np.concatenate(features, axis=1))
