"""The likeliest path of hidden states (Viterbi)."""

from collections.abc import Sequence

from ecocapture.hmm.backend import Array
from ecocapture.hmm.chain import Chain, first
from ecocapture.hmm.scan import join, scan

NOT_STARTED = -1


def decode(chain: Chain, ended: Array) -> Array:
    """The state numbers of each row's likeliest path; `NOT_STARTED` before the row starts.

    ``ended`` is true for the intervals after a row has left the study. Its state stays as it
    was there, so that a future which never happened does not sway the path.
    """
    xp, zeros, n_states, n_cells = chain.xp, chain.zeros, chain.n_states, len(chain.transition)
    sources = chain.links(1)
    late_states = [] if chain.waiting is None else list(chain.initial)
    never, nowhere = zeros - xp.inf, zeros + NOT_STARTED

    def best_of(options: list[tuple[Array, int]]) -> tuple[Array, Array]:
        best, origin = never, nowhere
        for score, state in options:
            origin = xp.where(score > best, float(state), origin)
            best = xp.maximum(best, score)
        return best, origin

    def advance(scores: list[Array], inputs: Sequence[Array]) -> tuple[list[Array], list[Array]]:
        late = dict(zip(late_states, inputs[n_cells + n_states :], strict=False))
        after, origins = [], []
        for state, links in enumerate(sources):
            options = [
                (scores[s] if cell is None else scores[s] + xp.log(zeros + inputs[cell]), s)
                for cell, s in links
            ]
            evidence = xp.log(inputs[n_cells + state])
            options = [(score + evidence, source) for score, source in options]
            if state in late:
                options.append((xp.log(late[state]), NOT_STARTED))
            best, origin = best_of(options)
            after.append(xp.where(inputs[-1], scores[state], best))
            origins.append(xp.where(inputs[-1], float(state), origin))
        return after, origins

    def retrace(carry: list[Array], origins: Sequence[Array]) -> tuple[list[Array], list[Array]]:
        previous = nowhere
        for state, origin in enumerate(origins):
            previous = xp.where(carry[0] == state, origin, previous)
        return [previous], [previous]

    scores = [
        xp.log(zeros + first(chain.initial[s])) if s in chain.initial else never
        for s in range(n_states)
    ]
    n_steps = chain.n_intervals
    if n_steps:
        scores, origins = scan(xp, advance, scores, [*chain.step_inputs(), ended], n_steps, zeros)
    path = best_of([(score, state) for state, score in enumerate(scores)])[1]
    if n_steps:
        path = join(
            xp, scan(xp, retrace, [path], origins, n_steps, zeros, reverse=True)[1][0], path
        )
    return xp.astype(path, xp.int64)
