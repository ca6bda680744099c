"""Find the most likely path of hidden states, by the Viterbi algorithm."""

from collections.abc import Sequence

from ecocapture.hmm.backend import Array
from ecocapture.hmm.chain import Chain, first
from ecocapture.hmm.scan import join, scan

NOT_STARTED = -1


def decode(chain: Chain, ended: Array) -> Array:
    """Return each row's most likely sequence of states, as ``(occasion, batch, row)`` integers.

    This is the Viterbi algorithm, in logs. The state is `NOT_STARTED` before a row starts.

    ``ended`` is an ``(interval, batch, row)`` mask of the intervals after a row has left the study.
    The state stays the same in those, so that they do not affect the path.
    """
    xp, zeros, n_states, n_cells = chain.xp, chain.zeros, chain.n_states, len(chain.transition)
    into = chain.links(1)
    impossible, no_state = zeros - xp.inf, zeros + NOT_STARTED

    def log(chance: Array) -> Array:
        # A remainder such as 1 - a - b can round to just below 0, whose NaN would hide every path.
        return xp.log(xp.maximum(zeros + chance, zeros))

    def best_of(options: list[tuple[Array, int]]) -> tuple[Array, Array]:
        """Return the highest score among ``(score, state)`` options, and the state that has it."""
        best, origin = impossible, no_state
        for score, state in options:
            origin = xp.where(score > best, float(state), origin)
            best = xp.maximum(best, score)
        return best, origin

    def advance(scores: list[Array], inputs: Sequence[Array]) -> tuple[list[Array], list[Array]]:
        """Extend the best path into each state by one interval, and note where it came from."""
        late = dict(zip(chain.late_states, inputs[n_cells + n_states :], strict=False))
        after, origins = [], []
        for state, links in enumerate(into):
            options = [
                (scores[s] if cell is None else scores[s] + log(inputs[cell]), s)
                for cell, s in links
            ]
            evidence = log(inputs[n_cells + state])
            options = [(score + evidence, source) for score, source in options]
            if state in late:
                options.append((log(late[state]), NOT_STARTED))
            best, origin = best_of(options)
            after.append(xp.where(inputs[-1], scores[state], best))
            origins.append(xp.where(inputs[-1], float(state), origin))
        return after, origins

    def retrace(carry: list[Array], origins: Sequence[Array]) -> tuple[list[Array], list[Array]]:
        """Follow the back-pointers one interval back."""
        previous = no_state
        for state, origin in enumerate(origins):
            previous = xp.where(carry[0] == state, origin, previous)
        return [previous], [previous]

    scores = [
        log(first(chain.initial[s])) if s in chain.initial else impossible for s in range(n_states)
    ]
    n_steps = chain.n_intervals
    if n_steps:
        scores, origins = scan(xp, advance, scores, [*chain.step_inputs(), ended], n_steps, zeros)
    path = best_of([(score, state) for state, score in enumerate(scores)])[1]
    if n_steps:
        _, (earlier,) = scan(xp, retrace, [path], origins, n_steps, zeros, reverse=True)
        path = join(xp, earlier, path)
    return xp.astype(path, xp.int64)
