"""A matrix of cells, cut into a few pieces that each act on a whole range of states at once."""

from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import count
from typing import Any

import numpy as np

from ecocapture.hmm.autodiff import Traced, product_like, sum_like
from ecocapture.hmm.backend import Array, zeros
from ecocapture.hmm.recording import Deferred
from ecocapture.hmm.stacks import side_by_side

Matrix = Mapping[tuple[int, int], Deferred]

# The cost of a piece, forward and back, is counted in elementwise operations on one number. These
# are its array operations, its passes over a range of states, and the cost of one matrix entry.
_CALLS, _PASSES, _MATRIX_ENTRY = 12, 6, 0.25


@dataclass(frozen=True)
class _Piece:
    """Takes a range of ``sources`` to a range of ``targets``.

    The sources are multiplied by ``weights``, if there are any, which may differ between rows. A
    ``matrix`` that all rows share then takes them to the targets. Without one, the piece is a line
    of the whole matrix: a diagonal, a row (one source) or a column (one target).
    """

    sources: range
    targets: range
    weights: list[Deferred] | None
    matrix: list[Deferred] | None = None

    def cost(self, call: float) -> float:
        """Return the cost for each row, where an array operation's overhead is ``call``."""
        n_sources, n_targets = len(self.sources), len(self.targets)
        entries = n_sources * n_targets if self.matrix else 0
        return _CALLS * call + _PASSES * max(n_sources, n_targets) + _MATRIX_ENTRY * entries


class PiecewiseMatrix:
    """A `wide.Operator` that is a sum of pieces. Its inputs are their weights and matrices.

    Attributes
    ----------
    shape
        The numbers of sources and of targets.
    n_calls, cost
        Its array operations, and their cost for each row, forward and back.
    """

    def __init__(self, xp: Any, pieces: Sequence[_Piece], shape: tuple[int, int]) -> None:
        self.xp, self.shape, numbers = xp, shape, count()
        # For each piece: its sources and targets, and the input numbers of its weights and matrix.
        self._pieces = [
            (
                piece.sources,
                piece.targets,
                next(numbers) if piece.weights else None,
                next(numbers) if piece.matrix else None,
            )
            for piece in pieces
        ]
        self.n_inputs, self.n_calls = next(numbers), _CALLS * len(pieces)
        self._source_layers = _layers([piece.sources for piece in pieces])
        self._target_layers = _layers([piece.targets for piece in pieces])
        n_sums = len(self._source_layers) * shape[0] + len(self._target_layers) * shape[1]
        self.cost = sum(piece.cost(0) for piece in pieces) + n_sums - sum(shape)

    def apply(self, x: Array, inputs: Sequence[Array]) -> Array:
        xp, parts = self.xp, []
        for sources, targets, weights, matrix in self._pieces:
            y = _within(x, sources)
            if weights is not None:
                y = y * inputs[weights]
            if matrix is not None:
                y = _as_matrix(xp, inputs[matrix], targets) @ y
            elif len(targets) < len(sources):
                y = xp.sum(y, axis=2, keepdims=True)
            parts.append((targets, y))
        return _added(xp, parts, self._target_layers, self.shape[1])

    def pull_back(
        self, g: Array, x: Array, inputs: Sequence[Array], wanted: Sequence[int]
    ) -> list[Array]:
        parts, gradients = self._gradients(g, x, inputs, wanted, to_sources=True)
        return [_added(self.xp, parts, self._source_layers, self.shape[0]), *gradients]

    def times(self, x: Array, inputs: Sequence[Traced]) -> Traced:
        """Return the image of a constant, traced so that its gradient reaches the inputs."""
        values = [each.value for each in inputs]

        def pullback(k: int, g: Array) -> Array:
            return self._gradients(g, x, values, [k], to_sources=False)[1][0]

        pullbacks = ((each, partial(pullback, k)) for k, each in enumerate(inputs))
        return inputs[0].derive(self.apply(x, values), *pullbacks)

    def _gradients(
        self, g: Array, x: Array, inputs: Sequence[Array], wanted: Sequence[int], to_sources: bool
    ) -> tuple[list[tuple[range, Array]], list[Array]]:
        """Return each piece's gradient for its sources, if asked, and those of wanted inputs."""
        xp, parts, gradients = self.xp, [], {}
        for sources, targets, weights, matrix in self._pieces:
            if not (to_sources or weights in wanted or matrix in wanted):
                continue
            before, h = _within(x, sources), _within(g, targets)
            if matrix is not None and matrix in wanted:
                moving = before if weights is None else before * inputs[weights]
                by_entry = h @ xp.matrix_transpose(moving)
                by_entry = xp.reshape(by_entry, (*by_entry.shape[:2], -1, 1))
                gradients[matrix] = sum_like(xp, by_entry, inputs[matrix].shape)
            if matrix is not None and (to_sources or weights in wanted):
                h = xp.matrix_transpose(_as_matrix(xp, inputs[matrix], targets)) @ h
            if weights is not None and weights in wanted:
                gradients[weights] = product_like(xp, h, before, inputs[weights].shape)
            if to_sources:
                h = h if weights is None else h * inputs[weights]
                is_row = h.shape[2] > len(sources)
                parts.append((sources, xp.sum(h, axis=2, keepdims=True) if is_row else h))
        return parts, [gradients[k] for k in wanted]


def cut_matrix(
    xp: Any, cells: Matrix, shape: tuple[int, int], call: float
) -> tuple[PiecewiseMatrix, list[list[Deferred]]]:
    """Return the operator with these cells, keyed by (source, target), and its inputs' values.

    ``call`` is the overhead of an array operation, in elementwise operations on each row.
    """
    pieces = _cut(cells, call)
    inputs = [values for piece in pieces for values in (piece.weights, piece.matrix) if values]
    return PiecewiseMatrix(xp, pieces, shape), inputs


def _within(x: Array, states: range) -> Array:
    return x if len(states) == x.shape[2] else x[:, :, states.start : states.stop, :]


def _as_matrix(xp: Any, stack: Array, targets: range) -> Array:
    """Return a stack of cells that all rows share as ``(occasion, batch, target, source)``."""
    return xp.reshape(stack, (*stack.shape[:2], len(targets), -1))


def _layers(ranges: Sequence[range]) -> list[list[int]]:
    """Return the numbers of the ranges, in as few sorted lists without overlaps as possible."""
    layers: list[list[int]] = []
    for k in sorted(range(len(ranges)), key=lambda k: ranges[k].start):
        free = (layer for layer in layers if ranges[layer[-1]].stop <= ranges[k].start)
        if (layer := next(free, None)) is None:
            layers.append([k])
        else:
            layer.append(k)
    return layers


def _added(xp: Any, parts: Sequence[tuple[range, Array]], layers: list[list[int]], n: int) -> Array:
    """Return the sum of arrays that each cover a range of ``n`` states."""
    total = None
    for layer in layers:
        arrays, end = [], 0
        for states, array in (parts[k] for k in layer):
            if states.start > end:
                arrays.append(zeros(xp, (1, 1, states.start - end, 1), array))
            arrays.append(array)
            end = states.stop
        if end < n:
            arrays.append(zeros(xp, (1, 1, n - end, 1), arrays[-1]))
        whole = side_by_side(xp, arrays)
        total = whole if total is None else total + whole
    return total


def _cut(cells: Matrix, call: float) -> list[_Piece]:
    """Return pieces that add up to the matrix: matrix products while they save time, then lines."""
    pieces, lines = [], _lines(cells)
    while cells:
        options = []
        for chosen in _matrix_candidates(cells):
            rest = {pair: cell for pair, cell in cells.items() if pair not in chosen}
            options.append((rest, [_matrix_piece(chosen), *_lines(rest)]))
        costs = [sum(piece.cost(call) for piece in option) for _, option in options]
        if min(costs) >= sum(line.cost(call) for line in lines):
            break
        cells, (piece, *lines) = options[int(np.argmin(costs))]
        pieces.append(piece)
    return pieces + lines


Factored = dict[tuple[int, int], tuple[Deferred, Deferred]]


def _matrix_candidates(cells: Matrix) -> list[Factored]:
    """Return the sets of cells that one matrix product could serve, as their `Deferred.factors`.

    The cells of one source must have the same factor that differs between rows. One set takes each
    source's most common factor, and the other takes the cells that have none.
    """
    factored = {pair: cell.factors() for pair, cell in cells.items()}
    counts: dict[int, Counter[int]] = defaultdict(Counter)
    for (source, _), (varying, _) in factored.items():
        counts[source][id(varying)] += 1
    usual = {source: tally.most_common(1)[0][0] for source, tally in counts.items()}
    common = {pair: f for pair, f in factored.items() if id(f[0]) == usual[pair[0]]}
    shared = {pair: f for pair, f in factored.items() if not f[0].varies_by_row}
    return [common, shared] if shared and shared.keys() != common.keys() else [common]


def _span(states: Sequence[int] | np.ndarray) -> range:
    return range(min(states), max(states) + 1)


def _matrix_piece(cells: Factored) -> _Piece:
    sources, targets = map(_span, zip(*cells, strict=True))
    zero = next(iter(cells.values()))[0].recording.deferred(0)
    varying = {source: factor for (source, _), (factor, _) in cells.items()}
    weights = [varying.get(source, zero) for source in sources]
    matrix = [cells[s, t][1] if (s, t) in cells else zero for t in targets for s in sources]
    needs_weights = any(factor.varies_by_row for factor in weights)
    return _Piece(sources, targets, weights if needs_weights else None, matrix)


def _lines(cells: Matrix) -> list[_Piece]:
    """Cover the cells with diagonals, rows and columns, always taking the fullest next."""
    if not cells:
        return []
    values, (source, target) = list(cells.values()), np.array(list(cells)).T
    zero, left, lines = values[0].recording.deferred(0), np.arange(len(values)), []
    directions = [target - source + source.max(), target, source]
    while len(left):
        counts = [np.bincount(direction[left]) for direction in directions]
        best = int(np.argmax([tally.max() for tally in counts]))
        on_line = directions[best][left] == counts[best].argmax()
        chosen, left = left[on_line], left[~on_line]
        sources, targets = _span(source[chosen].tolist()), _span(target[chosen].tolist())
        weights = [zero] * max(len(sources), len(targets))
        offsets = np.maximum(source[chosen] - sources.start, target[chosen] - targets.start)
        for offset, k in zip(offsets.tolist(), chosen.tolist(), strict=True):
            weights[offset] = values[k]
        lines.append(_Piece(sources, targets, weights))
    return lines
