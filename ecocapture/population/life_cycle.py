"""How vital rates become a stage matrix."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from numbers import Integral
from typing import Any

from ecocapture.histories.messages import check_choice, check_count
from ecocapture.population.flows import Flows

Cells = Mapping[tuple[int, int], Any]
CENSUSES = ("pre_breeding", "post_breeding")
_MOST_STAGES = 40


@dataclass(frozen=True)
class LifeCycle:
    """A stage matrix, declared from survival and fecundity.

    Parameters
    ----------
    function : callable
        Takes ``phi`` and ``f``, each a dict by stage, and returns two dicts keyed by ``(stage,
        next stage)``: each animal's chance of surviving into that stage, which is binomial; and
        its mean number of young there, which is Poisson. ``f`` already holds the female share,
        and any nest success. Define it with ``def`` if the fit is to be pickled.
    n_stages : int
        The stages are 1, 2, and so on. A marked animal moves up one each year, to the last.
    census : {"pre_breeding", "post_breeding"}
        Before breeding, the young that were marked at stage 1 are counted at stage 1 a year later.
        After breeding, they are counted at stage 1 as they are marked.
    mothers : list of int, optional
        The stages that have an ``f``; by default all.

    References
    ----------
    Caswell, H. (2001). Matrix population models, 2nd ed., chapter 2.

    Examples
    --------
    >>> def late_breeder(phi, f):
    ...     return {(1, 2): phi[1], (2, 3): phi[2], (3, 3): phi[3]}, {(3, 1): phi[3] * f[3]}
    >>> LifeCycle(late_breeder, 3, census="post_breeding", mothers=[3]).stages
    [1, 2, 3]
    """

    function: Callable[..., tuple[Cells, Cells]]
    n_stages: int
    _: KW_ONLY
    census: str
    mothers: Sequence[int] | None = None

    def __post_init__(self) -> None:
        check_choice("census", self.census, CENSUSES)
        check_count("n_stages", self.n_stages)
        if not set(self.breeders) <= set(self.stages):
            raise ValueError(f"mothers={self.mothers!r} must be some of {self.stages}.")

    @property
    def stages(self) -> list[int]:
        return list(range(1, self.n_stages + 1))

    @property
    def breeders(self) -> list[int]:
        return list(self.mothers or self.stages)


def flows_of(cycle: LifeCycle, phi: Mapping[int, Any], f: Mapping[int, Any]) -> Flows:
    """Return the flows that a life cycle makes of these rates."""
    moves, births = cycle.function(phi, f)
    if not {stage for pair in (*moves, *births) for stage in pair} <= set(cycle.stages):
        raise ValueError(f"The life cycle's keys must be pairs of the stages {cycle.stages}.")
    shifted = ({(i - 1, j - 1): v for (i, j), v in cells.items()} for cells in (moves, births))
    return Flows(cycle.n_stages, next(shifted), next(shifted))


def two_sex_flows(
    cycle: LifeCycle, phi: Sequence[Mapping[int, Any]], f: Sequence[Mapping[int, Any]]
) -> Flows:
    """Return the flows of the females' stages and then the males'. Only females have young.

    ``phi`` is that of the females and of the males, and ``f`` is the daughters and the sons.
    """
    n, (females, males) = cycle.n_stages, phi
    # Before breeding, stage 1's phi is that of the young themselves. Any other is the mother's.
    of_sons = {**females, 1: males[1]} if cycle.census == "pre_breeding" else females
    flows = flows_of(cycle, females, f[0])
    moves = {(i + n, j + n): cell for (i, j), cell in flows_of(cycle, males, f[1]).moves.items()}
    sons = {(i, j + n): cell for (i, j), cell in flows_of(cycle, of_sons, f[1]).births.items()}
    return Flows(2 * n, flows.moves | moves, flows.births | sons)


def _pre_breeding(phi: Mapping[int, Any], f: Mapping[int, Any]) -> tuple[Cells, Cells]:
    """Return the moves and births. Those counted at a stage have already survived it."""
    older = {stage: min(stage + 1, len(phi)) for stage in phi}
    moves = {(stage, later): phi[later] for stage, later in older.items()}
    return moves, {(stage, 1): f[stage] * phi[1] for stage in f}


def _nene(phi: Mapping[int, Any], f: Mapping[int, Any]) -> tuple[Cells, Cells]:
    """Return the nēnē's moves and births. Adults must live the half year until laying."""
    moves = {(stage, min(stage + 1, len(phi))): phi[stage] for stage in phi}
    return moves, {(stage, 1): f[stage] * phi[stage] ** 0.5 for stage in f}


_READY = ["pre_breeding", "nene"]


def life_cycle_of(stated: Any, n_stages: int | None = None) -> LifeCycle:
    """Return the life cycle that the argument ``life_cycle`` is or names."""
    if isinstance(stated, LifeCycle):
        if n_stages not in (None, stated.n_stages):
            raise ValueError(
                f"n_stages={n_stages!r}, but the LifeCycle has {stated.n_stages}. Leave it out."
            )
        return stated
    if stated not in _READY:
        raise ValueError(f"life_cycle={stated!r} is not a LifeCycle, nor one of {_READY}.")
    n = 2 if n_stages is None else n_stages
    if not isinstance(n, Integral) or not 2 <= n <= _MOST_STAGES:
        raise ValueError(
            f"n_stages={n!r} cannot be used. Give a whole number, 2 to {_MOST_STAGES}."
        )
    if stated == "pre_breeding":
        return LifeCycle(_pre_breeding, n, census="pre_breeding")
    return LifeCycle(_nene, n, census="post_breeding", mothers=range(2, n + 1))
