"""The scaled forward and backward passes: likelihood, exact gradient and smoothing."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any

from ecocapture.hmm.autodiff import product_like, sum_like
from ecocapture.hmm.backend import Array
from ecocapture.hmm.chain import Chain, first, later
from ecocapture.hmm.scan import Series, join, scan


@dataclass(frozen=True)
class Forward:
    """A forward pass: each row's log-likelihood, and what the backward pass reuses."""

    loglik: Array
    first_predicted: list[Array]
    first_scale: Array
    # One entry per interval: the state at its start, then the prediction and scale at its end.
    filtered: list[Series]
    predicted: list[Series]
    scale: Series


def forward(chain: Chain) -> Forward:
    """Filter the chain, rescaling at each step. An impossible row gets -inf."""
    xp, zeros, n_states, n_cells = chain.xp, chain.zeros, chain.n_states, len(chain.transition)
    sources = chain.links(1)
    late_states = [] if chain.waiting is None else list(chain.initial)

    def observe(
        predicted: list[Array], evidence: Sequence[Array], waiting: Array | None
    ) -> tuple[list[Array], Array]:
        joint = [p * e for p, e in zip(predicted, evidence, strict=True)]
        total = sum(joint[1:], start=joint[0])
        scale = 1.0 / (total if waiting is None else total + waiting)
        return [j * scale for j in joint], scale

    def step(carry: list[Array], inputs: Sequence[Array]) -> tuple[list[Array], list[Array]]:
        *before, loglik = carry
        predicted = [_weighted_sum(links, inputs, before, zeros) for links in sources]
        late = inputs[n_cells + n_states :]
        for state, mass in zip(late_states, late, strict=False):
            predicted[state] = predicted[state] + mass
        evidence = inputs[n_cells : n_cells + n_states]
        after, scale = observe(predicted, evidence, late[-1] if late else None)
        return [*after, loglik - xp.log(scale)], [*before, *predicted, scale]

    start = [
        zeros + first(chain.initial[s]) if s in chain.initial else zeros for s in range(n_states)
    ]
    waiting = None if chain.waiting is None else first(chain.waiting)
    filtered, scale = observe(start, [first(e) for e in chain.evidence], waiting)
    carry: list[Array] = [*filtered, -xp.log(scale)]
    saved: list[Series] = [[] for _ in range(2 * n_states + 1)]
    if chain.n_occasions > 1:
        carry, saved = scan(xp, step, carry, chain.step_inputs(), chain.n_occasions - 1)
    # A total of zero gives -inf, which the next step turns into NaN.
    loglik = xp.where(xp.isnan(carry[-1]), -xp.inf, carry[-1])
    return Forward(loglik, start, scale, saved[:n_states], saved[n_states:-1], saved[-1])


class Backward:
    """The derivative of ``sum(weight * loglik)`` with respect to each cell, in its shape.

    ``evidence_states`` names the states whose evidence will be asked for.
    """

    def __init__(
        self, chain: Chain, passed: Forward, weight: Array, evidence_states: Collection[int]
    ) -> None:
        self._chain, self._passed = chain, passed
        self._joined: dict[tuple[str, int], Array] = {}
        n_states, n_cells, zeros = chain.n_states, len(chain.transition), chain.zeros
        targets = chain.links(0)

        def observe(
            after: list[Array], scale: Array, evidence: Sequence[Array], predicted: Sequence[Array]
        ) -> list[Array]:
            """Derivatives for each state's prediction, then for the wanted evidence."""
            scaled = [value * scale for value in after]
            return [
                *(value * e for value, e in zip(scaled, evidence, strict=True)),
                *(scaled[s] * predicted[s] for s in evidence_states),
            ]

        def step(after: list[Array], inputs: Sequence[Array]) -> tuple[list[Array], list[Array]]:
            evidence = inputs[n_cells : n_cells + n_states]
            found = observe(after, inputs[-1], evidence, inputs[n_cells + n_states : -1])
            return [_weighted_sum(links, inputs, found, zeros) for links in targets], found

        carry = [zeros + weight] * n_states
        rest: list[Series] = [[] for _ in range(n_states + len(evidence_states))]
        if chain.n_occasions > 1:
            inputs = [*chain.transition.values(), *map(later, chain.evidence), *passed.predicted]
            carry, rest = scan(
                chain.xp, step, carry, [*inputs, passed.scale], chain.n_occasions - 1, reverse=True
            )
        evidence = [first(e) for e in chain.evidence]
        self._first = observe(carry, passed.first_scale, evidence, passed.first_predicted)
        self._rest = rest
        self._evidence_slot = {s: n_states + k for k, s in enumerate(evidence_states)}

    def initial(self, state: int) -> Array:
        xp, whole = self._chain.xp, self._first[state]
        if self._chain.waiting is not None:
            whole = join(xp, whole, self._rest[state])
        return sum_like(xp, whole, self._chain.initial[state].shape)

    def transition(self, source: int, target: int) -> Array:
        chain = self._chain
        cell = chain.transition[source, target]
        if chain.n_occasions == 1:
            return chain.xp.zeros_like(cell)
        before = self._join_once("before", source, self._passed.filtered)
        return product_like(
            chain.xp, before, self._join_once("after", target, self._rest), cell.shape
        )

    def evidence(self, state: int) -> Array:
        xp, slot = self._chain.xp, self._evidence_slot[state]
        whole = join(xp, self._first[slot], self._rest[slot])
        return sum_like(xp, whole, self._chain.evidence[state].shape)

    def _join_once(self, side: str, state: int, series: list[Series]) -> Array:
        if (side, state) not in self._joined:
            self._joined[side, state] = join(self._chain.xp, series[state])
        return self._joined[side, state]

    def smoothed(self, state: int) -> Array:
        """The weight times the probability of ``state`` given each row's whole history."""
        xp, slot = self._chain.xp, self._evidence_slot[state]
        return join(xp, self._first[slot], self._rest[slot]) * self._chain.evidence[state]


def smooth(chain: Chain) -> list[Array]:
    """For each state, its probability on each occasion given the whole history.

    All are zero on the occasions before a row starts.
    """
    states = range(chain.n_states)
    backward = Backward(chain, forward(chain), 1.0, states)
    return [backward.smoothed(state) for state in states]


def _weighted_sum(
    links: list[tuple[int, int]], cells: Sequence[Any], values: Sequence[Array], zeros: Array
) -> Array:
    total = None
    for number, state in links:
        cell = cells[number]
        term = values[state] if type(cell) is int and cell == 1 else values[state] * cell
        total = term if total is None else total + term
    return zeros if total is None else total
