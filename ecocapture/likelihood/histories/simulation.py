"""Simulation of histories, animal by animal, from a model's design and true values."""

from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np

from ecocapture.histories.core import UNSURVEYED, Histories
from ecocapture.histories.limits import MOST_ROWS
from ecocapture.hmm.backend import Backend
from ecocapture.hmm.sampling import sample_animals
from ecocapture.likelihood.histories.dynamics import dynamics_by_block, limits_of
from ecocapture.likelihood.histories.likelihood import HistoryLikelihood
from ecocapture.likelihood.term import Limits
from ecocapture.model.history_design import HistoryDesign
from ecocapture.model.losses import LossPattern, loss_groups
from ecocapture.model.unique_histories import UniqueHistories


@dataclass(frozen=True)
class HistorySimulator:
    """Draws the histories of a population, under a design with true coordinates ``point``.

    Attributes
    ----------
    population
        The animals or sites, as `SamplingScheme.population` gives them.
    losses
        The rates of loss on capture, if any.
    keeps_cohorts
        Whether an animal is in the data only if it is first seen when its row starts.
    stated_effects
        The parameters whose random effects every data set keeps as ``point`` has them.
    """

    structure: HistoryDesign
    point: np.ndarray
    population: Histories
    losses: LossPattern | None = None
    keeps_cohorts: bool = False
    stated_effects: Collection[str] = ()

    @classmethod
    def like(
        cls, structure: HistoryDesign, rows: UniqueHistories, point: np.ndarray
    ) -> "HistorySimulator":
        """Return a simulator of the same study: its numbers, surveys and losses on capture."""
        (population,) = populations(structure, rows, point[None])
        return cls(structure, point, population, observed_losses(structure, rows), True)

    @property
    def limits(self) -> Limits | None:
        """The test that other true values must pass; None if the links keep them all valid."""
        return limits_of(self.structure, self.population)

    def draw(self, rng: np.random.Generator) -> Histories:
        """Draw a history for each animal as `draw_histories` does, and then the losses."""
        drawn, origin = draw_histories(self.structure, self.population, self.point, rng)
        if self.keeps_cohorts:
            start = self.structure.scheme.start
            kept = start(drawn) == start(self.population)[origin]
            if not kept.all():
                drawn, origin = drawn.take(np.flatnonzero(kept)), origin[kept]
        if self.losses is None:
            return drawn
        return self.losses.draw(drawn, loss_group(self.structure, self.population)[origin], rng)


def populations(
    structure: HistoryDesign, rows: UniqueHistories, points: np.ndarray
) -> list[Histories]:
    """Return the population that the data imply at each point; or one, if it is known."""
    scheme, own = structure.scheme, points[:, None, structure.own]
    if rows.unit is None:
        return [scheme.population(rows, None, own[0])]
    logliks = HistoryLikelihood(structure, rows, Backend()).row_logliks(points)[:, None]
    with np.errstate(divide="ignore"):
        return [scheme.population(rows, *each) for each in zip(logliks, own, strict=True)]


def observed_losses(structure: HistoryDesign, rows: UniqueHistories) -> LossPattern | None:
    """Return the rates of loss on capture in the data, or None if no animal was lost."""
    if not rows.histories.lost.any():
        return None
    return LossPattern.of(rows.observed, loss_group(structure, rows.observed))


def loss_group(structure: HistoryDesign, histories: Histories) -> np.ndarray:
    """Return each row's group in a `LossPattern`."""
    group = UniqueHistories(histories, histories.first, structure.groups).group
    return loss_groups(group, structure.given_first_event(histories))


def check_population(n_animals: float) -> None:
    """Refuse to simulate a population that is too large, or whose size is not a number."""
    if not n_animals <= MOST_ROWS:
        raise ValueError(
            f"The population to simulate has {n_animals:.3g} animals, and the limit "
            f"is {MOST_ROWS:,}. If it comes from a fit, its abundance may not be estimable."
        )


def round_at_random(values: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Round each value up or down at random, so that its mean is unchanged."""
    return np.floor(values + rng.random(values.shape)).astype(np.int64)


def draw_histories(
    structure: HistoryDesign, population: Histories, point: np.ndarray, rng: np.random.Generator
) -> tuple[Histories, np.ndarray]:
    """Draw a history for each animal in the data, and give its row in ``population``.

    A fractional weight is rounded up or down at random.
    """
    check_population(population.weight.sum())
    counts = round_at_random(population.weight, rng)
    origin, offsets = np.repeat(np.arange(len(population)), counts), np.cumsum(counts) - counts
    codes = population.codes[origin]
    for window, _, dynamics in dynamics_by_block(structure, population, point[None]):
        by_start = np.argsort(dynamics.start, kind="stable")
        n = counts[window.rows[by_start]]
        shift = offsets[window.rows[by_start]] - (np.cumsum(n) - n)
        which = np.repeat(shift, n) + np.arange(n.sum())
        events = sample_animals(dynamics, np.repeat(by_start, n), rng)
        codes[which, window.start :] = with_missing_surveys(events, codes[which, window.start :])
    kept = np.flatnonzero((codes > 0).any(axis=1) | structure.scheme.keeps_unseen)
    animals = replace(population.take(origin[kept]), codes=codes[kept], weight=np.ones(len(kept)))
    return animals, origin[kept]


def with_missing_surveys(events: np.ndarray, design: np.ndarray) -> np.ndarray:
    """Return drawn events with all the missing surveys of the ``design``, even before the start."""
    return np.where(design == UNSURVEYED, design, events.astype(design.dtype))
