"""One year's change in a population: its means and covariances, and exact draws."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ecocapture.histories.limits import MOST_FORECAST_ANIMALS, check_limit
from ecocapture.hmm.autodiff import Traced
from ecocapture.likelihood.histories.simulation import round_at_random
from ecocapture.population.matrices import dominant_shares, matrix_of

Pair = tuple[int, int]
# Long-lived males, or many ages, approach the stable distribution far more slowly than two stages.
_SQUARINGS, _SLOW_SQUARINGS = 6, 11


@dataclass(frozen=True)
class Flows:
    """The rates at which animals enter each stage. Stages count from 0.

    Each rate is a number, an array or a traced value, and may vary over the intervals.

    Attributes
    ----------
    moves, births
        ``(from, to)``: each animal's chance of ending there, and its Poisson mean of young.
    arrivals, known
        Into a stage: a Poisson mean, and a number that is added as it is.
    growth, spread
        A stage's own normal factor: its mean and standard deviation.
    process_sd
        The standard deviation of one factor, with mean 1, on all the survivors and young. It does
        not act on ``arrivals`` or ``known``. None if there is no such factor.
    """

    n_stages: int
    moves: dict[Pair, Any] = field(default_factory=dict)
    births: dict[Pair, Any] = field(default_factory=dict)
    arrivals: dict[int, Any] = field(default_factory=dict)
    known: dict[int, Any] = field(default_factory=dict)
    growth: dict[Pair, Any] = field(default_factory=dict)
    spread: dict[int, Any] = field(default_factory=dict)
    process_sd: Any = None

    @property
    def _groups(self) -> list[dict[Any, Any]]:
        return [self.moves, self.births, self.arrivals, self.known, self.growth, self.spread]

    @property
    def cells(self) -> list[Any]:
        """Every rate, in the order in which `map` visits them."""
        cells = [cell for group in self._groups for cell in group.values()]
        return cells if self.process_sd is None else [*cells, self.process_sd]

    def map(self, function: Callable[[Any], Any]) -> "Flows":
        """Return the flows with a function applied to every rate."""
        groups = [{key: function(cell) for key, cell in group.items()} for group in self._groups]
        mapped = Flows(self.n_stages, *groups)
        if self.process_sd is None:
            return mapped
        return replace(mapped, process_sd=function(self.process_sd))

    @property
    def matrix(self) -> dict[Pair, Any]:
        """``(from, to)``: the expected number next year for each animal now."""
        matrix: dict[Pair, Any] = {}
        for pair, cell in (*self.moves.items(), *self.births.items(), *self.growth.items()):
            matrix[pair] = matrix[pair] + cell if pair in matrix else cell
        return matrix

    def mean(self, numbers: Sequence[Any]) -> list[Any]:
        """Return each stage's expected number next year."""
        means = [0 * numbers[0]] * self.n_stages
        for (source, target), cell in self.matrix.items():
            means[target] = means[target] + numbers[source] * cell
        for target, cell in (*self.arrivals.items(), *self.known.items()):
            means[target] = means[target] + cell
        return means

    def covariance(self, numbers: Sequence[Any], squares: Sequence[Any]) -> dict[Pair, Any]:
        """Return next year's covariances, from the expected numbers now and their squares."""
        stages = range(self.n_stages)
        covariance: dict[Pair, Any] = {(j, k): 0 for j in stages for k in stages if j <= k}
        for (i, j), cell in self.births.items():
            covariance[j, j] = numbers[i] * cell + covariance[j, j]
        for (i, j), cell in self.moves.items():
            moving = numbers[i] * cell
            covariance[j, j] = moving * (1 - cell) + covariance[j, j]
            for (source, k), other in self.moves.items():
                if source == i and j < k:
                    covariance[j, k] = -moving * other + covariance[j, k]
        for j, cell in self.spread.items():
            covariance[j, j] = squares[j] * cell * cell + covariance[j, j]
        if self.process_sd is not None:
            means = replace(self, arrivals={}, known={}).mean(numbers)
            variance = self.process_sd * self.process_sd
            for (j, k), cell in covariance.items():
                covariance[j, k] = (means[j] * means[k] + cell) * variance + cell
        for j, cell in self.arrivals.items():
            covariance[j, j] = covariance[j, j] + cell
        return covariance

    def draw(self, numbers: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Draw next year's ``(stage, run)`` numbers. A harvest cannot take more than there are."""
        arrived = np.zeros_like(numbers)
        # A multinomial draw, as a binomial one for each stage among the animals that are left.
        left, unspent = numbers.copy(), np.ones(numbers.shape)
        for (i, j), chance in self.moves.items():
            if (unspent[i] - chance < -1e-9).any() or np.min(chance) < 0:
                raise ValueError("The chances of surviving into each stage must sum to 0 to 1.")
            moved = rng.binomial(left[i], np.minimum(chance / np.maximum(unspent[i], 1e-300), 1))
            arrived[j] += moved
            left[i] -= moved
            unspent[i] -= chance
        for (i, j), mean in self.births.items():
            expected = numbers[i] * mean
            cure = "Check f, and any slope on N_total."
            check_limit(np.max(expected), MOST_FORECAST_ANIMALS, "young in a year", cure)
            arrived[j] += rng.poisson(expected)
        if self.process_sd is not None and np.any(self.process_sd):
            # A log-normal factor has the stated mean and SD, and is never negative.
            variance = np.log1p(np.square(self.process_sd))
            factor = rng.lognormal(-variance / 2, np.sqrt(variance), numbers.shape[1])
            arrived[:] = round_at_random(arrived * factor, rng)
        for j, mean in self.arrivals.items():
            arrived[j] += rng.poisson(mean, numbers.shape[1])
        for j, number in self.known.items():
            arrived[j] += round_at_random(np.broadcast_to(number, numbers.shape[1]), rng)
        return np.maximum(arrived, 0)


def stable_shares(flows: Flows) -> list[Any]:
    """Return the stable stage distribution, by squaring the matrix plus the identity."""
    cells, n = flows.matrix, flows.n_stages
    n_squarings = _SQUARINGS if n <= 2 else _SLOW_SQUARINGS
    for j in range(n):
        cells[j, j] = cells.get((j, j), 0.0) + 1.0
    like = next((cell for cell in cells.values() if isinstance(cell, Traced)), None)
    if like is not None:
        return dominant_shares(matrix_of(cells, (n, n), like), n_squarings)
    arrays = [Traced(np, np.asarray(x, float)) for x in np.broadcast_arrays(*cells.values())]
    matrix = matrix_of(dict(zip(cells, arrays, strict=True)), (n, n), arrays[0])
    return [share.value for share in dominant_shares(matrix, n_squarings)]
