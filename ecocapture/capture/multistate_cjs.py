"""The Arnason-Schwarz model: survival, capture and movement between states."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from numbers import Integral
from typing import Any

from ecocapture.base.estimator import MultieventModel
from ecocapture.capture.codes import UNSEEN
from ecocapture.design.kinds import Multinomial, Probability, Survival
from ecocapture.design.param import Setting
from ecocapture.histories.core import Histories
from ecocapture.histories.limits import MOST_CODES, check_length, check_size
from ecocapture.hmm.autodiff import Traced
from ecocapture.model.declaration import Declared

ByState = dict[Hashable, Traced]
# Keyed by (state, tostate) or, with memory, (previous, state, tostate).
Moves = dict[tuple[Hashable, ...], Traced]


@dataclass(frozen=True)
class _AllowedMoves:
    """Says whether a path of states avoids the impossible moves. Unlike a lambda, it pickles."""

    impossible: frozenset[tuple[str, str]]

    def __call__(self, *path: Hashable) -> bool:
        steps = zip(map(str, path), map(str, path[1:]), strict=False)
        return self.impossible.isdisjoint(steps)


def _unknown(states: list[Any]) -> Hashable:
    """Return the label, of the states' own type, for the state before first capture."""
    return "unknown" if isinstance(states[0], str) else 0


class MultistateCJS(MultieventModel):
    """Survival, capture and movement between sites or states, conditional on first capture.

    Codes are the state seen, as letters or digits. An animal survives in the state that it is
    in, and then moves.

    Parameters
    ----------
    phi, p : formula, number or Param, default "~ state"
        Survival per unit time, and recapture probability. They have the axis ``state``.
    psi : formula, number or Param, optional
        The probability that a survivor moves from ``state`` to ``tostate`` in an interval,
        whatever its length. Staying takes the remainder. By default each move has its own value.
    states : sequence, optional
        The observable states, in order. By default the codes in the data, sorted, and labelled
        by integers if these and ``unobservable`` are all numbers.
    unobservable : sequence, default ()
        Further states, in which animals live but cannot be caught.
    impossible : sequence of pairs, default ()
        The moves that cannot happen, such as ``[("A", "J")]``.
    memory : bool, default False
        Whether moves also depend on the state before: ``psi`` gains the first axis ``previous``,
        which is "unknown" (0 among integer labels) for the interval after first capture.
    {options}

    Attributes
    ----------
    {attributes}

    References
    ----------
    Lebreton, J.-D. and Pradel, R. (2002). Multistate recapture models: modelling incomplete
    individual histories. Journal of Applied Statistics 29, 353-369.

    Examples
    --------
    >>> truth = MultistateCJS(phi=0.8, p=0.6, psi=[[0.7, 0.3], [0.1, 0.9]], states="AB")
    >>> X = truth.simulate(n=4000, n_occasions=5, random_state=0)
    >>> MultistateCJS().fit(X).estimates_["psi"][["state", "tostate", "estimate"]].round(1)
      state tostate  estimate
    0     A       A       0.7
    1     A       B       0.3
    2     B       A       0.1
    3     B       B       0.9
    """

    phi: Setting = "~ state"
    p: Setting = "~ state"
    psi: Setting | None = None
    _: KW_ONLY
    states: Sequence[Any] | None = None
    unobservable: Sequence[Any] = ()
    impossible: Sequence[Sequence[Any]] = ()
    memory: bool = False

    _rules = "Codes are the observable states, and no history may need a move in impossible=."

    def _declare(self, histories: Histories) -> Mapping[str, Probability]:
        observable, states = self._label_states(histories)
        names = list(map(str, states))
        impossible = [tuple(map(str, move)) for move in self.impossible]
        for move in impossible:
            if len(move) != 2 or not set(move) <= set(names):
                raise ValueError(f"impossible has {move}. List pairs of states from {names}.")
        allowed = _AllowedMoves(frozenset((a, b) for a, b in impossible))
        trapped = [a for a in names if not any(allowed(a, b) for b in names)]
        if trapped:
            raise ValueError(f'impossible rules out every move from "{trapped[0]}". Allow one.')
        axes = {"previous": [_unknown(states), *states]} if self.memory else {}
        axes |= {"state": states, "tostate": states}
        each_move = f"~ 0 + {':'.join(axes)}"
        return {
            "phi": Survival(axes={"state": states}),
            "p": Probability(over="recaptures", axes={"state": observable}, detection=True),
            "psi": Multinomial(
                over="intervals", axes=axes, stay=True, possible=allowed, default=each_move
            ),
        }

    def _label_states(self, histories: Histories) -> tuple[list[Any], list[Any]]:
        """Return the labels of the observable states, and those of all living states."""
        check_length("states", self.states, MOST_CODES)
        check_length("unobservable", self.unobservable, MOST_CODES)
        hidden = list(self.unobservable)
        seen: list[Any] = [code for code in histories.alphabet[1:] if code not in map(str, hidden)]
        if self.states is not None:
            seen = list(self.states)
        elif all(code.isdecimal() for code in seen):
            seen = [int(code) for code in seen]
        check_size(1, 1, len(seen) + len(hidden))
        names = [str(state) for state in [*seen, *hidden]]
        if not seen or len({*names} - {UNSEEN, ".", "-", "dead", "unknown"}) < len(names):
            raise ValueError(
                f"The states are {seen} and unobservable is {hidden}. Give states= at least one "
                'code, and use no label twice, nor 0, "dead" or "unknown".'
            )
        if not all(isinstance(state, Integral) for state in [*seen, *hidden]):
            return names[: len(seen)], names
        return seen, [*seen, *hidden]

    # A hidden state is (state,) or, with memory, (previous, state).

    def _release(self, p: ByState) -> Declared:
        previous = (_unknown(list(p)),) if self.memory else ()
        return {((*previous, state), state): 1 for state in p}

    def _transition(self, phi: ByState, psi: Moves) -> Declared:
        cells: Declared = {(move[:-1], move[1:]): phi[move[-2]] * psi[move] for move in psi}
        living = dict.fromkeys(move[:-1] for move in psi)
        cells |= {(hidden, "dead"): 1 - phi[hidden[-1]] for hidden in living}
        return cells | {("dead", "dead"): 1}

    def _events(self, p: ByState, psi: Moves) -> Declared:
        missed = {state: 1 - chance for state, chance in p.items()}
        cells: Declared = {("dead", UNSEEN): 1}
        for hidden in dict.fromkeys(move[:-1] for move in psi):
            state = hidden[-1]
            cells[hidden, UNSEEN] = missed.get(state, 1)
            if state in p:
                cells[hidden, state] = p[state]
        return cells

    def _state_name(self, state: Any) -> str:
        return str(state[-1] if isinstance(state, tuple) else state)
