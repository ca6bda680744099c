"""The scaled forward and backward passes: likelihood, exact gradient and smoothing."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from ecocapture.hmm.autodiff import product_like, sum_like
from ecocapture.hmm.backend import Array
from ecocapture.hmm.chain import Chain, first
from ecocapture.hmm.scan import Series, join, scan


@dataclass(frozen=True)
class Wanted:
    """The cells to differentiate.

    Attributes
    ----------
    transition
        ``(from, to, remainder)``. If ``remainder`` is a state, the cell leading to it is taken
        to fall as this one rises, as it does in a row that sums to 1. It then needs no
        derivative of its own.
    """

    initial: Sequence[int] = ()
    transition: Sequence[tuple[int, int, int | None]] = ()
    evidence: Sequence[int] = ()

    @property
    def sources(self) -> list[int]:
        return sorted({source for source, _, _ in self.transition})


@dataclass(frozen=True)
class Forward:
    """A forward pass: each row's log-likelihood, and what the backward pass reuses.

    ``kept`` has an entry per interval for: the wanted sources at its start, the predictions of
    the wanted evidence at its end, and the scale there.
    """

    loglik: Array
    first_scale: Array
    kept: list[Series]


def forward(chain: Chain, wanted: Wanted = Wanted()) -> Forward:
    """Filter the chain, rescaling at each step. An impossible row gets -inf."""
    xp, n_states, n_cells = chain.xp, chain.n_states, len(chain.transition)
    into, sources, zeros = chain.links(1), wanted.sources, chain.zeros
    late = [] if chain.waiting is None else list(enumerate(chain.initial, n_cells + n_states))

    def step(before: list[Array], inputs: Sequence[Array]) -> tuple[list[Array], list[Array]]:
        predicted = [_weighted_sum(links, inputs, before, zeros) for links in into]
        kept = [before[s] for s in sources] + [predicted[s] for s in wanted.evidence]
        joint = [p * inputs[k] for k, p in enumerate(predicted, n_cells)]
        for k, state in late:
            joint[state] = joint[state] + inputs[k]
        scale = 1.0 / (sum(joint, inputs[-1]) if late else sum(joint[1:], joint[0]))
        after = [mass * scale for mass in joint]
        return [*after, before[-1] - xp.log(scale)], [*kept, scale]

    start = {state: first(mass) for state, mass in chain.initial.items()}
    total = sum(start.values(), first(chain.waiting) if late else 0.0)
    scale, nothing = 1.0 / total, zeros[:, :1, :1]
    carry = [start[s] * scale if s in start else nothing for s in range(n_states)]
    carry, kept = [*carry, xp.log(total)], list[Series]()
    if chain.n_intervals:
        carry, kept = scan(xp, step, carry, chain.step_inputs(), chain.n_intervals, zeros)
    # A total of zero gives -inf, which the next step turns into NaN.
    return Forward(xp.where(xp.isnan(carry[-1]), zeros - xp.inf, carry[-1]), scale, kept)


def backward(chain: Chain, wanted: Wanted, passed: Forward, weight: Array) -> list[Array]:
    """The derivative of ``sum(weight * loglik)`` for each wanted cell in turn, in its shape."""
    xp, n_states, n_cells, zeros = chain.xp, chain.n_states, len(chain.transition), chain.zeros
    out_of, is_late = chain.links(0), chain.waiting is not None
    slot = {state: k for k, state in enumerate(wanted.sources, n_cells + n_states)}
    predictions = list(enumerate(wanted.evidence, n_cells + n_states + len(slot)))
    moves = [(slot[i], j, r, chain.transition[i, j].shape) for i, j, r in wanted.transition]
    moves = [(k, j, r, (1, *shape[1:])) for k, j, r, shape in moves]
    starts = wanted.initial if is_late else ()

    def step(after: list[Array], inputs: Sequence[Array]) -> tuple[list[Array], list[Array]]:
        scaled = [value * inputs[-1] for value in after]
        gain = [value * inputs[k] for k, value in enumerate(scaled, n_cells)]
        found = [scaled[state] for state in starts]
        for k, j, remainder, shape in moves:
            net = gain[j] if remainder is None else gain[j] - gain[remainder]
            found.append(product_like(xp, inputs[k], net, shape))
        found += [scaled[state] * inputs[k] for k, state in predictions]
        return [_weighted_sum(links, inputs, gain, zeros) for links in out_of], found

    cells = [chain.transition[i, j] for i, j, _ in wanted.transition]
    cells += [chain.evidence[state] for state in wanted.evidence]
    carry, found = [zeros + weight] * n_states, list[Series]()
    if chain.n_intervals:
        inputs = [*chain.transition.values(), *chain.evidence, *passed.kept]
        carry, found = scan(xp, step, carry, inputs, chain.n_intervals, zeros, reverse=True)
    initial = [carry[state] * passed.first_scale for state in wanted.initial]
    if is_late:
        initial = [join(xp, *pieces) for pieces in zip(initial, found, strict=False)]
    whole = [*initial, *(join(xp, series) for series in found[len(starts) :])]
    cells = [*(chain.initial[state] for state in wanted.initial), *cells]
    return [sum_like(xp, slope, cell.shape) for slope, cell in zip(whole, cells, strict=True)]


def smooth(chain: Chain) -> list[Array]:
    """For each state, its probability on each occasion given the whole history.

    All are zero on the occasions before a row starts. A state's probability is its cell times
    the cell's derivative, so this is the backward pass on cells made as large as the result.
    """
    xp, zeros, n = chain.xp, chain.zeros, chain.n_intervals
    steps = xp.broadcast_to(zeros, (n, *zeros.shape[1:]))
    initial = {state: zeros + mass for state, mass in chain.initial.items()}
    evidence = [steps + cell for cell in chain.evidence] if n else chain.evidence
    whole = Chain(xp, n, initial, chain.transition, evidence, chain.waiting)
    wanted = Wanted(list(initial), (), range(chain.n_states) if n else ())
    slopes = backward(whole, wanted, forward(whole, wanted), 1.0)
    starting = {
        state: initial[state] * slope for state, slope in zip(initial, slopes, strict=False)
    }
    found = []
    for state in range(chain.n_states):
        start: Array = starting.get(state, zeros)
        going_on = evidence[state] * slopes[len(initial) + state] if n else steps
        if start.shape[0] > 1:
            going_on = going_on + start[1:, ...]
        found.append(join(xp, first(start), going_on))
    return found


def _weighted_sum(
    links: list[tuple[int | None, int]], cells: Sequence[Any], values: Sequence[Array], zeros: Array
) -> Array:
    total = None
    for number, state in links:
        term = values[state] if number is None else values[state] * cells[number]
        total = term if total is None else total + term
    return zeros if total is None else total
