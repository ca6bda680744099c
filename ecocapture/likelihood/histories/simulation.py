"""Simulation of histories from a model's design and true values."""

from dataclasses import dataclass, replace

import numpy as np

from ecocapture.design.occasions import Occasions
from ecocapture.histories.core import UNSURVEYED, Histories
from ecocapture.histories.limits import MOST_ROWS
from ecocapture.hmm.autodiff import Operand, value_of
from ecocapture.hmm.backend import Array, Backend
from ecocapture.hmm.sampling import Dynamics, draw, sample
from ecocapture.likelihood.histories.likelihood import HistoryLikelihood
from ecocapture.model.declaration import Cells
from ecocapture.model.history_design import HistoryDesign
from ecocapture.model.inputs import MARKED
from ecocapture.model.losses import LossPattern, loss_groups
from ecocapture.model.unique_histories import UniqueHistories


@dataclass(frozen=True)
class HistorySimulator:
    """Draws the histories of a population, under a design with true coordinates ``point``.

    Attributes
    ----------
    population
        The animals or sites, as `SamplingScheme.population` gives them.
    losses, group
        The rates of loss on capture, if any, and the group there of each row of the population.
    keeps_cohorts
        Whether an animal is in the data only if it is first seen when its row starts.
    """

    structure: HistoryDesign
    point: np.ndarray
    population: Histories
    losses: LossPattern | None = None
    group: np.ndarray | None = None
    keeps_cohorts: bool = False

    @classmethod
    def like(
        cls, structure: HistoryDesign, rows: UniqueHistories, point: np.ndarray
    ) -> "HistorySimulator":
        """Return a simulator of the same study: its numbers, surveys and losses on capture."""
        logliks = None
        if rows.unit is not None:
            logliks = HistoryLikelihood(structure, rows, Backend()).row_logliks(point[None])
        with np.errstate(divide="ignore"):
            population = structure.scheme.population(rows, logliks, point[None, structure.own])
        if not rows.histories.lost.any():
            return cls(structure, point, population, keeps_cohorts=True)

        def groups(histories: Histories) -> np.ndarray:
            group = UniqueHistories(histories, histories.first, structure.groups).group
            return loss_groups(group, structure.given_first_event(histories))

        losses = LossPattern.of(rows.observed, groups(rows.observed))
        return cls(structure, point, population, losses, groups(population), keeps_cohorts=True)

    def take(self, rows: np.ndarray, weight: np.ndarray) -> "HistorySimulator":
        """Return a simulator of some rows of the population, with other numbers of animals."""
        population = replace(self.population.take(rows), weight=weight)
        group = None if self.group is None else self.group[rows]
        return replace(self, population=population, group=group)

    def draw(self, rng: np.random.Generator) -> tuple[Histories, np.ndarray]:
        """Draw histories as `draw_histories` does, and then the losses on capture."""
        drawn, origin = draw_histories(self.structure, self.population, self.point, rng)
        start = self.structure.scheme.start
        if self.keeps_cohorts:
            kept = start(drawn) == start(self.population)[origin]
            if not kept.all():
                drawn, origin = drawn.take(np.flatnonzero(kept)), origin[kept]
        if self.losses is None or self.group is None:
            return drawn, origin
        return self.losses.draw(drawn, self.group[origin], rng), origin


def round_at_random(values: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Round each value up or down at random, so that its mean is unchanged."""
    return np.floor(values + rng.random(values.shape)).astype(np.int64)


def draw_histories(
    structure: HistoryDesign, population: Histories, point: np.ndarray, rng: np.random.Generator
) -> tuple[Histories, np.ndarray]:
    """Draw a history for each animal in the data, and give its row in ``population``.

    A fractional weight is rounded up or down at random.
    """
    if not population.weight.sum() <= MOST_ROWS:
        raise ValueError(
            f"The population to simulate has {population.weight.sum():.3g} animals, and the limit "
            f"is {MOST_ROWS:,}. If it comes from a fit, its abundance may not be estimable."
        )
    counts = round_at_random(population.weight, rng)
    origin = np.repeat(np.arange(len(population)), counts)
    animals = replace(population.take(origin), weight=np.ones(len(origin)))
    codes, start = animals.codes.copy(), structure.scheme.start(population)
    given = structure.given_first_event(animals)
    offsets = np.cumsum(counts) - counts
    likelihoods = [
        HistoryLikelihood(structure, UniqueHistories(variant, start, structure.groups), Backend())
        for variant in _regimes(structure, population, start)
    ]
    with np.errstate(all="ignore"):
        for blocks in zip(*(likelihood.blocks for likelihood in likelihoods), strict=True):
            cells = [_by_survey(block.cells(point[None]), structure.occasions) for block in blocks]
            window = blocks[0].window
            for t in np.unique(start[window.rows]):
                inside = np.flatnonzero(start[window.rows] == t)
                n = counts[window.rows[inside]]
                shift = offsets[window.rows[inside]] - (np.cumsum(n) - n)
                which = np.repeat(shift, n) + np.arange(n.sum())
                cohort = [_select(c, t - window.start, np.repeat(inside, n)) for c in cells]
                codes[which, t:] = _draw_cohort(
                    cohort, codes[which, t:], given[which], _remembers(structure.occasions)[t:], rng
                )
    animals = replace(animals, codes=codes)
    kept = np.flatnonzero(animals.ever_seen | structure.scheme.keeps_unseen)
    return animals.take(kept), origin[kept]


def _regimes(structure: HistoryDesign, population: Histories, start: np.ndarray) -> list[Histories]:
    """Return the population and, if the cells depend on past captures, two variants of it.

    In those, animals were caught at their first survey, and at every survey. `sample` switches
    between their cells as each animal's history unfolds.
    """
    responds = any("seen_last" in design.variables for design in structure.designs.values())
    if not (responds or MARKED in structure.declaration.inputs):
        return [population]
    if not structure.scheme.starts_at_capture:
        population = replace(population, codes=np.minimum(population.codes, 0))
    surveyed = (np.arange(population.n_occasions) >= start[:, None]) & (population.codes >= 0)
    sightings = (surveyed & ~structure.occasions.earlier_in_season(surveyed), surveyed)
    unseen = population.codes == 0
    return [
        population,
        *(replace(population, codes=population.codes + (s & unseen)) for s in sightings),
    ]


def _remembers(occasions: Occasions) -> np.ndarray:
    """Return, for each step between columns, 1 if earlier captures still affect the cells."""
    within = (np.diff(occasions.season) == 0) | (occasions.surveys is None)
    return 1.0 * within[:, None, None]


def _select(cells: Cells, offset: int, columns: np.ndarray) -> Cells:
    """Return the cells from occasion ``offset`` on, for the rows ``columns`` of a block."""

    def cut(cell: Operand) -> Array:
        value = value_of(cell)
        if isinstance(value, int | float):
            return value
        if not ((value > -1e-8) & (value < 1 + 1e-8)).all():
            raise ValueError("The values to simulate from give probabilities outside 0 to 1.")
        value = value[offset:] if len(value) > 1 else value
        return value[..., columns] if value.shape[2] > 1 else value

    return cells.map(cut)


def _by_survey(cells: Cells, occasions: Occasions) -> Cells:
    """Return cells with a transition after each survey. Within a season, no state changes."""
    if occasions.surveys is None:
        return cells
    season, within = occasions.season[:-1], (np.diff(occasions.season) == 0)[:, None, None]
    stays = {(state, state): 0 for pair in cells.transition for state in pair}
    moves: dict[tuple[int, int], Array] = {}
    for (source, target), cell in (stays | cells.transition).items():
        values = np.atleast_3d(value_of(cell))
        moves[source, target] = np.where(
            within, float(source == target), values[np.minimum(season, len(values) - 1)]
        )
    return replace(cells, transition=moves)


def _draw_cohort(
    regimes: list[Cells],
    design: np.ndarray,
    given: np.ndarray,
    remembers: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    """Draw the ``(animal, occasion)`` events of animals that start on the same occasion.

    ``design`` holds the missing surveys, and the first events, which are kept where ``given``.
    """
    n_animals, n_occasions = design.shape
    uniforms, cells = rng.random((2, n_occasions, 1, n_animals)), regimes[0]

    def on_first(cell: Array) -> Array:
        return cell if isinstance(cell, int | float) else cell[:1]

    at_capture = all(event is not None for _, event in cells.initial)
    options = {
        (0, k): on_first(cell) * (~given | (design[:, 0] == event))
        for k, ((_, event), cell) in enumerate(cells.initial.items())
    }
    chosen = draw(np, options, np.zeros(1), uniforms[0, :1]).astype(int)
    state = np.array([float(state) for state, _ in cells.initial])[chosen]
    if at_capture:
        event = np.array([event for _, event in cells.initial], float)[chosen]
    else:
        first_events = {key: on_first(cell) for key, cell in cells.events.items()}
        event = draw(np, first_events, state, uniforms[1, :1])
    dynamics = [Dynamics(regime.transition, regime.events) for regime in regimes]
    recorded = (design != UNSURVEYED).T[:, None]
    later = (uniforms[0, 1:], uniforms[1, 1:])
    events = sample(np, state, event, dynamics, recorded, later, remembers)[1]
    return np.where(recorded, events, UNSURVEYED)[:, 0].T
