"""Traced operations that are not elementwise: along time, from coefficients, and the kernel."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial, reduce
from typing import Any

from array_api_compat import is_jax_namespace

from ecocapture.hmm.autodiff import Operand, Traced, sum_like, value_of
from ecocapture.hmm.backend import Array, zeros
from ecocapture.hmm.chain import Chain
from ecocapture.hmm.forward_backward import Wanted, backward, forward
from ecocapture.hmm.scan import join, scan


def _span(x: Traced, start: int, stop: int) -> Traced:
    xp, length = x.xp, x.value.shape[0]
    if length == 1:
        return x

    def pad(g: Array) -> Array:
        before, after = (zeros(xp, (n, *g.shape[1:]), g) for n in (start, length - stop))
        return xp.concat([before, g, after], axis=0)

    return x.derive(x.value[start:stop, ...], (x, pad))


def on_first_occasion(x: Traced) -> Traced:
    """The first of a value over occasions."""
    return _span(x, 0, 1)


def on_occasion(x: Traced, t: int) -> Traced:
    """One of a value over occasions or intervals."""
    return _span(x, t, t + 1)


def at_interval_end(x: Traced) -> Traced:
    """A value over occasions, for each interval, on the occasion that ends it."""
    return _span(x, 1, x.value.shape[0])


def at_interval_start(x: Traced) -> Traced:
    """A value over occasions, for each interval, on the occasion that starts it."""
    return _span(x, 0, x.value.shape[0] - 1)


def from_interval_before(x: Traced) -> Traced:
    """A value over intervals, for each occasion; the first borrows the first interval's."""
    xp, value = x.xp, x.value
    if value.shape[0] == 1:
        return x
    return x.derive(
        xp.concat([value[:1, ...], value], axis=0),
        (x, lambda g: xp.concat([g[:1, ...] + g[1:2, ...], g[2:, ...]], axis=0)),
    )


def _sums_from_the_end(xp: Any, array: Array) -> Array:
    return xp.flip(xp.cumulative_sum(xp.flip(array, axis=0), axis=0), axis=0)


def sum_from_here(x: Traced) -> Traced:
    """On each occasion, the sum over it and all later ones. ``x`` must span the occasions."""
    xp = x.xp
    return x.derive(_sums_from_the_end(xp, x.value), (x, lambda g: xp.cumulative_sum(g, axis=0)))


def running_sum(x: Traced) -> Traced:
    """At each time, the sum over it and all earlier ones. ``x`` must span the times."""
    xp = x.xp
    return x.derive(xp.cumulative_sum(x.value, axis=0), (x, partial(_sums_from_the_end, xp)))


def after_a_zero(x: Traced) -> Traced:
    """A value that spans the intervals, on the occasions that end them; 0 on the first."""
    xp, value = x.xp, x.value
    padded = xp.concat([zeros(xp, (1, *value.shape[1:]), value), value], axis=0)
    return x.derive(padded, (x, lambda g: g[1:, ...]))


def sum_over_time(x: Traced) -> Traced:
    """The sum over the occasions, which ``x`` must span."""
    xp, shape = x.xp, x.value.shape
    total = xp.sum(x.value, axis=0, keepdims=True)
    return x.derive(total, (x, lambda g: xp.broadcast_to(g, shape)))


def sum_over_rows(x: Traced) -> Traced:
    xp, shape = x.xp, x.value.shape
    total = xp.sum(x.value, axis=2, keepdims=True)
    return x.derive(total, (x, lambda g: xp.broadcast_to(g, shape)))


def iterate(
    step: Callable[[list[Traced], list[Any]], list[Traced]],
    first: list[Traced],
    inputs: Sequence[Operand],
    length: int,
) -> list[Traced]:
    """Each state over time, from ``state = step(state, inputs at t)``. JAX keeps no tape here."""
    xp = first[0].xp
    if is_jax_namespace(xp):

        def bare(state: list[Array], now: Sequence[Array]) -> tuple[list[Array], list[Array]]:
            given = [x if isinstance(x, int | float) else Traced(xp, x) for x in now]
            after = [x.value for x in step([Traced(xp, x) for x in state], given)]
            return after, after

        start, series = [x.value for x in first], [value_of(x) for x in inputs]
        later = scan(xp, bare, start, series, length, 0 * sum(start))[1]
        return [Traced(xp, join(xp, *pieces)) for pieces in zip(start, later, strict=True)]
    states = [first]
    for t in range(length):
        states.append(
            step(states[-1], [on_occasion(x, t) if isinstance(x, Traced) else x for x in inputs])
        )

    def joined(parts: Sequence[Traced]) -> Traced:
        rules = ((x, partial(_row_like, xp, t, x.value.shape)) for t, x in enumerate(parts))
        return parts[0].derive(join(xp, [x.value for x in parts]), *rules)

    return [joined(parts) for parts in zip(*states, strict=True)]


def _row_like(xp: Any, t: int, shape: tuple[int, ...], whole: Array) -> Array:
    return sum_like(xp, whole[t : t + 1, ...], shape)


def linear(coef: Traced, loading: Array, features: Array | None) -> Traced:
    """A linear predictor, as small per-occasion slopes applied to per-row features.

    ``coef`` is ``(batch, coefficient)``, ``loading`` is ``(coefficient, occasion, feature)``
    and ``features`` is ``(occasion, feature, row)``, or None for a single feature of ones.
    """
    xp, (n_coef, n_times, n_features) = coef.xp, loading.shape
    n_batch = coef.value.shape[0]
    flat = xp.reshape(loading, (n_coef, n_times * n_features))
    slopes = xp.reshape(coef.value @ flat, (n_batch, n_times, n_features))
    slopes = xp.permute_dims(slopes, (1, 0, 2))

    def pullback(g: Array) -> Array:
        if features is not None:
            g = sum_like(xp, _matmul(xp, g, xp.matrix_transpose(features)), slopes.shape)
        return xp.reshape(xp.permute_dims(g, (1, 0, 2)), (n_batch, flat.shape[1])) @ flat.T

    value = slopes if features is None else _matmul(xp, slopes, features)
    return coef.derive(value, (coef, pullback))


def _matmul(xp: Any, a: Array, b: Array) -> Array:
    """``a @ b`` for stacks of matrices, as one product where ``b`` is a single matrix."""
    if a.shape[2] == 1:
        return a * b
    if b.shape[0] != 1:
        return a @ b
    flat = xp.reshape(a, (a.shape[0] * a.shape[1], a.shape[2])) @ b[0, ...]
    return xp.reshape(flat, (a.shape[0], a.shape[1], b.shape[2]))


def select(cells: Sequence[Operand], indicators: Array, xp: Any) -> Traced:
    """The sum of each cell times its indicator.

    These are ``(occasion, cell, row)`` or, if they differ along the batch, ``(occasion, cell,
    batch, row)``.
    """
    values = [value_of(cell) for cell in cells]
    shapes = [(1, 1, 1) if isinstance(value, int | float) else value.shape for value in values]
    n_times, n_batch, n_rows = map(max, zip(*shapes, strict=True))
    if len(cells) == 1 or n_rows > 1 or indicators.ndim == 4:
        batched = indicators if indicators.ndim == 4 else indicators[:, :, None, :]
        terms = [Traced(xp, batched[:, k, :, :]) * cell for k, cell in enumerate(cells)]
        return sum(terms[1:], terms[0])
    # Cells that all rows share form a small table, and one matrix product picks from it.
    shape = (n_times, n_batch, 1)
    blank = zeros(xp, shape, indicators)
    columns = [
        v if s == shape and v is not c else blank + v
        for v, s, c in zip(values, shapes, cells, strict=True)
    ]
    table = xp.concat(columns, axis=2)
    rules = (partial(_column_like, xp, k, shape) for k, shape in enumerate(shapes))
    traced = Traced(xp, table).derive(table, *zip(cells, rules, strict=True))
    return traced.derive(
        table @ indicators, (traced, lambda g: g @ xp.matrix_transpose(indicators))
    )


def _column_like(xp: Any, k: int, shape: tuple[int, ...], table: Array) -> Array:
    return sum_like(xp, table[..., k : k + 1], shape)


def multiply_within_seasons(
    evidence: Sequence[Traced], season: Array, members: Array
) -> tuple[list[Traced], Array]:
    """Each state's product over the surveys of each season, and the log of what was factored out.

    ``season`` gives each survey's season. ``members`` is ``(season, most surveys)``: their
    numbers, padded with the number of surveys. The product is taken in logs and scaled by the
    largest state's, so that a season of any length does not underflow.
    """
    xp, n_surveys = evidence[0].xp, season.shape[0]
    totals = []
    for cell in evidence:
        logs = xp.broadcast_to(xp.log(cell.value), (n_surveys, *cell.value.shape[1:]))
        if members.shape[0] * members.shape[1] != n_surveys:
            padded = xp.concat([logs, zeros(xp, (1, *logs.shape[1:]), logs)], axis=0)
            logs = xp.take(padded, xp.reshape(members, (-1,)), axis=0)
        totals.append(xp.sum(xp.reshape(logs, (*members.shape, *logs.shape[1:])), axis=1))
    largest = reduce(xp.maximum, totals)

    def pull(cell: Array, product: Array, g: Array) -> Array:
        spread = xp.take(sum_like(xp, g * product, (0, *cell.shape[1:])), season, axis=0)
        # Evidence that is exactly 0 is fixed there, and has no derivative to pass on.
        return sum_like(xp, spread / xp.where(cell == 0, 1.0, cell), cell.shape)

    products = [xp.exp(total - largest) for total in totals]
    found = [
        cell.derive(product, (cell, partial(pull, cell.value, product)))
        for cell, product in zip(evidence, products, strict=True)
    ]
    return found, xp.sum(largest, axis=0, keepdims=True)


class TracedChain:
    """A `Chain` whose cells are traced, so that its likelihood is too.

    Each state's transitions must sum to 1 whatever the inputs are. ``offset`` is the log of a
    factor that was taken out of the evidence.
    """

    def __init__(
        self,
        n_intervals: int,
        initial: Mapping[int, Traced],
        transition: Mapping[tuple[int, int], Operand],
        evidence: Sequence[Traced],
        waiting: Array | None,
        offset: Array | None = None,
    ) -> None:
        self._offset = offset
        self._initial, self._transition, self._evidence = initial, transition, evidence
        self.bare = Chain(
            evidence[0].xp,
            n_intervals,
            {state: cell.value for state, cell in initial.items()},
            {pair: value_of(cell) for pair, cell in transition.items()},
            [cell.value for cell in evidence],
            waiting,
        )

    def loglik(self) -> Traced:
        """Each row's log-likelihood. Its derivative is one backward pass, shared by all cells."""
        chain, moves = self.bare, dict[int, list[int]]()
        for (source, target), cell in self._transition.items():
            if isinstance(cell, Traced) and cell.node:
                moves.setdefault(source, []).append(target)
        wanted = Wanted(
            [state for state, cell in self._initial.items() if cell.node],
            [(i, j, targets[-1]) for i, targets in moves.items() for j in targets[:-1]],
            [state for state, cell in enumerate(self._evidence) if cell.node and chain.n_intervals],
        )
        cells: list[Operand] = [self._initial[state] for state in wanted.initial]
        cells += [self._transition[i, j] for i, j, _ in wanted.transition]
        cells += [self._evidence[state] for state in wanted.evidence]
        passed, slopes = forward(chain, wanted), list[Array]()

        def pull(k: int, weight: Array) -> Array:
            if not slopes:
                slopes.extend(backward(chain, wanted, passed, weight))
            return slopes[k]

        rules = ((cell, partial(pull, k)) for k, cell in enumerate(cells))
        loglik = passed.loglik
        if self._offset is not None:
            loglik = chain.xp.where(loglik > -chain.xp.inf, loglik + self._offset, loglik)
        return self._evidence[0].derive(loglik, *rules)
