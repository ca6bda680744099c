"""Traced operations that are not elementwise: along time, from coefficients, and the kernel."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

from ecocapture.hmm.autodiff import Operand, Traced, sum_like, value_of
from ecocapture.hmm.backend import Array
from ecocapture.hmm.chain import Chain
from ecocapture.hmm.forward_backward import Backward, forward


def _span(x: Traced, start: int, stop: int) -> Traced:
    xp, value = x.xp, x.value
    if value.shape[0] == 1:
        return x

    def pad(g: Array) -> Array:
        zeros = xp.zeros_like(value)
        return xp.concat([zeros[:start, ...], g, zeros[stop:, ...]], axis=0)

    return x.derive(value[start:stop, ...], (x, pad))


def on_first_occasion(x: Traced) -> Traced:
    """The first of a value over occasions."""
    return _span(x, 0, 1)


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


def sum_from_here(x: Traced) -> Traced:
    """On each occasion, the sum over it and all later ones. ``x`` must span the occasions."""
    xp = x.xp
    total = xp.flip(xp.cumulative_sum(xp.flip(x.value, axis=0), axis=0), axis=0)
    return x.derive(total, (x, lambda g: xp.cumulative_sum(g, axis=0)))


def sum_over_time(x: Traced) -> Traced:
    """The sum over the occasions, which ``x`` must span."""
    xp, shape = x.xp, x.value.shape
    total = xp.sum(x.value, axis=0, keepdims=True)
    return x.derive(total, (x, lambda g: xp.broadcast_to(g, shape)))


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
            g = sum_like(xp, _matmul(xp, g, features.mT), slopes.shape)
        return xp.reshape(xp.permute_dims(g, (1, 0, 2)), (n_batch, flat.shape[1])) @ flat.mT

    value = slopes if features is None else _matmul(xp, slopes, features)
    return coef.derive(value, (coef, pullback))


def _matmul(xp: Any, a: Array, b: Array) -> Array:
    """``a @ b`` for stacks of matrices, as one product where ``b`` is a single matrix."""
    if b.shape[0] != 1:
        return a @ b
    flat = xp.reshape(a, (a.shape[0] * a.shape[1], a.shape[2])) @ b[0, ...]
    return xp.reshape(flat, (a.shape[0], a.shape[1], b.shape[2]))


class TracedChain:
    """A `Chain` whose cells are traced, so that its likelihood is too."""

    def __init__(
        self,
        n_occasions: int,
        initial: Mapping[int, Traced],
        transition: Mapping[tuple[int, int], Operand],
        evidence: Sequence[Traced],
        waiting: Array | None,
    ) -> None:
        self._initial, self._transition, self._evidence = initial, transition, evidence
        self.bare = Chain(
            evidence[0].xp,
            n_occasions,
            {state: cell.value for state, cell in initial.items()},
            {pair: value_of(cell) for pair, cell in transition.items()},
            [cell.value for cell in evidence],
            waiting,
        )

    def loglik(self) -> Traced:
        """Each row's log-likelihood. Its derivative is one backward pass, shared by all cells."""
        passed = forward(self.bare)
        wanted = [state for state, cell in enumerate(self._evidence) if cell.tape is not None]
        shared: list[Backward] = []

        def pull(part: Callable[..., Array], key: tuple[int, ...], weight: Array) -> Array:
            if not shared:
                shared.append(Backward(self.bare, passed, weight, wanted))
            return part(shared[0], *key)

        return self._evidence[0].derive(
            passed.loglik,
            *((cell, partial(pull, Backward.initial, (s,))) for s, cell in self._initial.items()),
            *(
                (cell, partial(pull, Backward.transition, k))
                for k, cell in self._transition.items()
            ),
            *((self._evidence[s], partial(pull, Backward.evidence, (s,))) for s in wanted),
        )
