"""The forward-backward algorithm for chains with many states, which lie on one array axis.

Arrays here have four axes, ``(occasion, batch, state, row)``. One step costs a few array
operations however many states there are, where `forward_backward` takes several for each cell.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Protocol

from ecocapture.hmm.autodiff import Traced, sum_like
from ecocapture.hmm.backend import Array, zeros
from ecocapture.hmm.chain import first, later
from ecocapture.hmm.scan import Series, join, scan


class Operator(Protocol):
    """A linear map along the state axis, which depends on some arrays: its ``inputs``."""

    def apply(self, x: Array, inputs: Sequence[Array]) -> Array:
        """Return the image of ``x``."""

    def pull_back(
        self, g: Array, x: Array, inputs: Sequence[Array], wanted: Sequence[int]
    ) -> list[Array]:
        """Return the gradient of ``sum(g * apply(x, inputs))``.

        It is with respect to ``x``, and then to each of the ``wanted`` inputs, in their shapes.
        """


@dataclass(frozen=True)
class WideChain:
    """A batch of hidden Markov models for many rows, with the states on one axis.

    Attributes
    ----------
    initial
        The joint probability of each state and of the first observation. With ``waiting`` it
        covers every occasion, and is zero except where a row starts.
    move, inputs
        The transition: an operator, and its inputs in each interval. Without one, nothing moves.
    evidence
        The probability of what was observed at the end of each interval. None without intervals.
    waiting
        1 on the occasions before a row starts, else 0. None if all rows start together.
    """

    n_intervals: int
    initial: Traced
    move: Operator | None
    inputs: Sequence[Traced]
    evidence: Traced | None
    waiting: Array | None = None

    def loglik(self) -> Traced:
        """Return each row's log-likelihood, as ``(1, batch, row)``: -inf if it is impossible."""
        xp, operands = self.initial.xp, self._operands
        wanted = [k for k, operand in enumerate(operands) if operand.node]
        totals, kept = self._forward(keep=bool(wanted))
        loglik = xp.sum(xp.log(totals), axis=0)[None, :, 0, :]
        gradients: dict[int, Array] = {}

        def pullback(k: int, weight: Array) -> Array:
            if not gradients:
                gradients.update(self._backward(wanted, totals, kept, weight[:, :, None, :]))
                kept.clear()
            return gradients.pop(k)

        # A total of zero gives -inf, which the next step turns into NaN.
        loglik = xp.where(xp.isnan(loglik), -xp.inf, loglik)
        return self.initial.derive(loglik, *((operands[k], partial(pullback, k)) for k in wanted))

    def logliks_by_occasion(self) -> Array:
        """Return each observation's ``(occasion, batch, row)`` log-probability, given the past."""
        return self.initial.xp.log(self._forward(keep=False)[0][:, :, 0, :])

    def smooth(self) -> Array:
        """Return the probability of each state on each occasion, given the whole history.

        It is the filtered probability times the backward variable.
        """
        xp = self.initial.xp
        totals, kept = self._forward(keep=True)
        masses = self._backward([], totals, kept, 1.0, smoothing=True)
        return join(xp, *masses.values())

    @property
    def _operands(self) -> list[Traced]:
        if not self.n_intervals:
            return [self.initial]
        assert self.evidence is not None
        return [self.initial, self.evidence, *self.inputs]

    @property
    def _zeros(self) -> Array:
        """Zeros in the full shape of the state probabilities on one occasion."""
        shapes = [operand.value.shape for operand in self._operands]
        n_batch, n_rows = (max(shape[axis] for shape in shapes) for axis in (1, 3))
        xp, initial = self.initial.xp, self.initial.value
        shape = (1, n_batch, max(shape[2] for shape in shapes[:2]), n_rows)
        return xp.broadcast_to(zeros(xp, (1, 1, 1, 1), initial), shape)

    def _forward(self, keep: bool) -> tuple[Array, list[Series]]:
        """Run the forward algorithm, rescaling the state probabilities to sum to 1 at each step.

        Returns the ``(occasion, batch, 1, row)`` totals that were divided out. With ``keep`` it
        also returns, for each interval, the filtered probabilities at its start, the predicted
        ones at its end, and the scaling factor there.
        """
        xp, move, blank = self.initial.xp, self.move, self._zeros
        initial, *series = (operand.value for operand in self._operands)
        n_series = len(series)

        def step(carry: list[Array], now: Sequence[Array]) -> tuple[list[Array], list[Array]]:
            (before,) = carry
            predicted = before if move is None else move.apply(before, now[1:n_series])
            joint = predicted * now[0]
            if self.waiting is None:
                total = xp.sum(joint, axis=2, keepdims=True)
            else:
                joint = joint + now[-2]
                total = xp.sum(joint, axis=2, keepdims=True) + now[-1]
            scale = 1.0 / total
            return [joint * scale], [total, before, predicted, scale] if keep else [total]

        start = xp.broadcast_to(first(initial), blank.shape)
        total = xp.sum(start, axis=2, keepdims=True)
        if self.waiting is not None:
            total = total + first(self.waiting)
            series += [later(initial), later(self.waiting)]
        if not self.n_intervals:
            return total, []
        _, (totals, *kept) = scan(xp, step, [start / total], series, self.n_intervals, blank)
        return join(xp, total, totals), kept

    def _backward(
        self,
        wanted: Sequence[int],
        totals: Array,
        kept: list[Series],
        weight: Array,
        smoothing: bool = False,
    ) -> dict[int, Array]:
        """Return the gradient of ``sum(weight * loglik)`` for each of the ``wanted`` operands.

        When ``smoothing``, return the smoothed probabilities instead: on the first occasion, and
        then on any others.
        """
        xp, move, blank = self.initial.xp, self.move, self._zeros
        values = [operand.value for operand in self._operands]
        wanted_inputs = [k - 2 for k in wanted if k >= 2]
        starts_late = self.waiting is not None

        def step(carry: list[Array], now: Sequence[Array]) -> tuple[list[Array], list[Array]]:
            before, predicted, scale, start, evidence, *inputs = now
            scaled = carry[0] * scale
            weighted = scaled * evidence
            g, *outputs = (
                [weighted]
                if move is None
                else move.pull_back(weighted, before, inputs, wanted_inputs)
            )
            if smoothing:
                outputs = [weighted * predicted + (scaled * start if starts_late else 0.0)]
            if 1 in wanted:
                outputs.insert(0, scaled * predicted)
            if 0 in wanted and starts_late:
                outputs.insert(0, scaled)
            return [g], outputs

        g, outputs = xp.broadcast_to(blank[:, :, :1, :] + weight, blank.shape), list[Series]()
        if self.n_intervals:
            series = [*kept, later(values[0]), *values[1:]]
            (g,), outputs = scan(xp, step, [g], series, self.n_intervals, blank, reverse=True)
        at_start = g / first(totals)
        if smoothing:
            return dict(enumerate([at_start * first(values[0]), *outputs]))
        if 0 in wanted:
            later_starts = [outputs.pop(0)] if starts_late and outputs else []
            outputs.insert(0, join(xp, at_start, *later_starts))
        return {
            k: _gathered(self.initial, series, values[k].shape)
            for k, series in zip(wanted, outputs, strict=True)
        }


def _gathered(like: Traced, series: Series, shape: tuple[int, ...]) -> Array:
    """Return a series of gradients as one array, summed to the shape of their operand."""
    if shape[0] == 1 and isinstance(series, list):
        series = sum(series[1:], series[0])
    return sum_like(like.xp, join(like.xp, series), shape)


def multiply_within_seasons(
    evidence: Traced, season: Array, members: Array
) -> tuple[Traced, Array]:
    """Multiply the evidence over the surveys of each season, in logs so that it cannot underflow.

    This is `operations.multiply_within_seasons` for an array with a state axis. It returns the
    products, each divided by the largest among the states, and the ``(1, batch, row)`` log of all
    that was divided out.
    """
    xp, cells = evidence.xp, evidence.value
    logs = xp.broadcast_to(xp.log(cells), (season.shape[0], *cells.shape[1:]))
    if members.shape[0] * members.shape[1] != season.shape[0]:
        padded = xp.concat([logs, zeros(xp, (1, *logs.shape[1:]), logs)], axis=0)
        logs = xp.take(padded, xp.reshape(members, (-1,)), axis=0)
    totals = xp.sum(xp.reshape(logs, (*members.shape, *logs.shape[1:])), axis=1)
    largest = xp.max(totals, axis=2, keepdims=True)
    products = xp.exp(totals - largest)

    def pullback(g: Array) -> Array:
        by_survey = xp.take(g * products, season, axis=0)
        # Evidence that is exactly 0 is fixed there, and has no derivative to pass on.
        return sum_like(xp, by_survey / xp.where(cells == 0, 1.0, cells), cells.shape)

    offset = xp.sum(largest, axis=0)[None, :, 0, :]
    return evidence.derive(products, (evidence, pullback)), offset
