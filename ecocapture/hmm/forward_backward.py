"""The forward algorithm and the forward-backward algorithm, with scaling.

The forward pass gives the log-likelihood. The backward pass gives its exact gradient with respect
to the cells, and from that the smoothed state probabilities.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from ecocapture.hmm.autodiff import product_like, sum_like
from ecocapture.hmm.backend import Array
from ecocapture.hmm.chain import Chain, first
from ecocapture.hmm.scan import Series, join, scan


@dataclass(frozen=True)
class Wanted:
    """The cells whose derivatives are wanted.

    Attributes
    ----------
    initial, evidence
        State numbers.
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
        """The states that the wanted transitions leave from."""
        return sorted({source for source, _, _ in self.transition})


@dataclass(frozen=True)
class Forward:
    """The result of a forward pass, with the values that the backward pass reuses.

    Attributes
    ----------
    loglik
        The log-likelihood of each row, as ``(1, batch, row)``.
    first_scale
        The scaling factor on the first occasion.
    kept
        Series over the intervals. In order: the filtered probability of each of
        `Wanted.sources` at the interval's start, the predicted probability of each state in
        `Wanted.evidence` at its end, and the scaling factor at its end.
    """

    loglik: Array
    first_scale: Array
    kept: list[Series]


def forward(chain: Chain, wanted: Wanted = Wanted()) -> Forward:
    """Run the forward algorithm, rescaling the state probabilities to sum to 1 at each step.

    A row whose history is impossible gets a log-likelihood of -inf.
    """
    xp, n_states, n_cells = chain.xp, chain.n_states, len(chain.transition)
    into, sources, zeros = chain.links(1), wanted.sources, chain.zeros
    late_starts = list(enumerate(chain.late_states, n_cells + n_states))

    def step(before: list[Array], inputs: Sequence[Array]) -> tuple[list[Array], list[Array]]:
        """Predict and update. The carry is each state's probability, then the log-likelihood."""
        predicted = [_weighted_sum(links, inputs, before, zeros) for links in into]
        kept = [before[s] for s in sources] + [predicted[s] for s in wanted.evidence]
        joint = [p * inputs[k] for k, p in enumerate(predicted, n_cells)]
        for k, state in late_starts:
            joint[state] = joint[state] + inputs[k]
        scale = 1.0 / (sum(joint, inputs[-1]) if late_starts else sum(joint[1:], joint[0]))
        after = [mass * scale for mass in joint]
        return [*after, before[-1] - xp.log(scale)], [*kept, scale]

    start = {state: first(mass) for state, mass in chain.initial.items()}
    total = sum(start.values(), first(chain.waiting) if late_starts else 0.0)
    scale, zero = 1.0 / total, zeros[:, :1, :1]
    carry = [start[s] * scale if s in start else zero for s in range(n_states)]
    carry, kept = [*carry, xp.log(total)], list[Series]()
    if chain.n_intervals:
        carry, kept = scan(xp, step, carry, chain.step_inputs(), chain.n_intervals, zeros)
    # A total of zero gives -inf, which the next step turns into NaN.
    return Forward(xp.where(xp.isnan(carry[-1]), zeros - xp.inf, carry[-1]), scale, kept)


def backward(chain: Chain, wanted: Wanted, passed: Forward, weight: Array) -> list[Array]:
    """Run the backward pass, and return the gradient of ``sum(weight * loglik)``.

    ``passed`` is the forward pass with the same ``wanted``, and ``weight`` is ``(1, batch, row)``.
    There is one array for each wanted cell, in that cell's shape: first the initial cells, then
    the transitions, then the evidence.
    """
    xp, n_states, n_cells, zeros = chain.xp, chain.n_states, len(chain.transition), chain.zeros
    out_of, has_late_starts = chain.links(0), chain.waiting is not None
    source_input = {state: k for k, state in enumerate(wanted.sources, n_cells + n_states)}
    predictions = list(enumerate(wanted.evidence, n_cells + n_states + len(source_input)))
    step_shapes = [(1, *chain.transition[i, j].shape[1:]) for i, j, _ in wanted.transition]
    starts = wanted.initial if has_late_starts else ()

    def step(after: list[Array], inputs: Sequence[Array]) -> tuple[list[Array], list[Array]]:
        """Take the backward variables one interval back, and give that interval's gradients."""
        scaled = [value * inputs[-1] for value in after]
        weighted = [value * inputs[k] for k, value in enumerate(scaled, n_cells)]
        gradients = [scaled[state] for state in starts]
        for (i, j, remainder), shape in zip(wanted.transition, step_shapes, strict=True):
            net = weighted[j] if remainder is None else weighted[j] - weighted[remainder]
            gradients.append(product_like(xp, inputs[source_input[i]], net, shape))
        gradients += [scaled[state] * inputs[k] for k, state in predictions]
        return [_weighted_sum(links, inputs, weighted, zeros) for links in out_of], gradients

    cells = [chain.transition[i, j] for i, j, _ in wanted.transition]
    cells += [chain.evidence[state] for state in wanted.evidence]
    carry, gradients = [zeros + weight] * n_states, list[Series]()
    if chain.n_intervals:
        inputs = [*chain.transition.values(), *chain.evidence, *passed.kept]
        carry, gradients = scan(xp, step, carry, inputs, chain.n_intervals, zeros, reverse=True)
    initial = [carry[state] * passed.first_scale for state in wanted.initial]
    if has_late_starts:
        initial = [join(xp, *pieces) for pieces in zip(initial, gradients, strict=False)]
    joined = [*initial, *(join(xp, series) for series in gradients[len(starts) :])]
    cells = [*(chain.initial[state] for state in wanted.initial), *cells]
    return [sum_like(xp, g, cell.shape) for g, cell in zip(joined, cells, strict=True)]


def smooth(chain: Chain) -> list[Array]:
    """Return the smoothed state probabilities, by the forward-backward algorithm.

    For each state there is an ``(occasion, batch, row)`` array of its probability given the whole
    history, which is zero before a row starts. It equals the state's evidence times the derivative
    of the log-likelihood with respect to that evidence. The cells are therefore expanded to the
    shape of the result, and `backward` does the rest.
    """
    xp, zeros, n = chain.xp, chain.zeros, chain.n_intervals
    steps = xp.broadcast_to(zeros, (n, *zeros.shape[1:]))
    initial = {state: zeros + mass for state, mass in chain.initial.items()}
    evidence = [steps + cell for cell in chain.evidence] if n else chain.evidence
    expanded = Chain(xp, n, initial, chain.transition, evidence, chain.waiting)
    wanted = Wanted(list(initial), (), range(chain.n_states) if n else ())
    gradients = backward(expanded, wanted, forward(expanded, wanted), 1.0)
    starting = {state: mass * gradients[k] for k, (state, mass) in enumerate(initial.items())}
    probabilities = []
    for state in range(chain.n_states):
        start: Array = starting.get(state, zeros)
        continuing = evidence[state] * gradients[len(initial) + state] if n else steps
        if start.shape[0] > 1:
            continuing = continuing + start[1:, ...]
        probabilities.append(join(xp, first(start), continuing))
    return probabilities


def _weighted_sum(
    links: list[tuple[int | None, int]], cells: Sequence[Any], values: Sequence[Array], zeros: Array
) -> Array:
    """Return one element of a sparse matrix-vector product: the sum of cell times value."""
    total = None
    for number, state in links:
        term = values[state] if number is None else values[state] * cells[number]
        total = term if total is None else total + term
    return zeros if total is None else total
