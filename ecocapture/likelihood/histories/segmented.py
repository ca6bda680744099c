"""The likelihood of some rows as a product of their segments, where that is the cheaper way."""

import math
from collections.abc import Callable, Mapping

import numpy as np
from scipy import sparse

from ecocapture.design.limits import TooLargeError
from ecocapture.design.predictor import MergedWindow
from ecocapture.hmm.autodiff import Traced
from ecocapture.hmm.backend import Array, Backend, to_host, zeros
from ecocapture.hmm.blocks import even_batches
from ecocapture.hmm.circuit import Circuit, tabulate
from ecocapture.likelihood.histories.cutting import Plan, cell_lengths, find_profiles, plan_segments
from ecocapture.likelihood.histories.masks import FEWEST_WIDE_STATES
from ecocapture.likelihood.histories.values import WindowValues
from ecocapture.model.history_design import HistoryDesign
from ecocapture.model.unique_histories import UniqueHistories
from ecocapture.runtime.sharing import shared

# Costs are counted in the plain pass's work on one cell, row and occasion. Its calls are worth
# this many further rows, and a segment's product or an entry of its table this many cells.
_ROWS_PER_CALL, _COST_OF_PRODUCT = 100, 2.0
# The calls that compute one cell and its gradient.
_COST_OF_CELL = 4000
# Less work than this does not repay the planning.
_LEAST_WORK = 15_000
# The products are not rescaled, so a smaller probability may have lost digits to underflow.
_SMALLEST = 1e-280
# The products that one batch of points should have, so that they stay in the cache.
_BATCH_PER_VECTOR = 32


def can_be_segmented(structure: HistoryDesign, backend: Backend) -> bool:
    """Return whether segments apply: not to seasons of surveys, nor under JAX.

    Compiled code could not turn back to the plain pass.
    """
    occasions = structure.occasions
    return occasions.surveys is None and len(occasions) > 1 and not backend.is_jax


def mended(results: np.ndarray, plain: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """Return each point's results by segments or, where they are not finite, by the plain pass.

    ``plain`` takes a mask of the points.
    """
    failed = ~np.isfinite(results).all(axis=1)
    if failed.any():
        results[failed] = plain(failed)
    return results


class SegmentedLikelihood(WindowValues):
    """The log-likelihood of some rows, from the counts of their distinct segments.

    A result is NaN where a segment's probability is too small to trust, or is 0. The caller then
    turns to the plain pass, which rescales.

    Attributes
    ----------
    membership
        A sparse ``(row, segment)`` matrix, with 1 where a row has a segment.
    cost
        The work for one point, in the plain pass's work on one cell, row and occasion.
    """

    def __init__(
        self,
        structure: HistoryDesign,
        rows: UniqueHistories,
        window: MergedWindow,
        plan: Plan,
        backend: Backend,
    ) -> None:
        parameters = {
            name: design.bind(structure.grid(name, rows.histories, rows.start), [window])[0]
            for name, design in structure.in_histories.items()
        }
        super().__init__(structure, rows, window, parameters, backend)
        self.backend = backend
        self._lengths = [1, *cell_lengths(structure.declaration.trial, len(structure.occasions))]
        self._n_profiles = len(window.rows)
        n_inputs = sum(self._lengths) * self._n_profiles
        self._circuit = Circuit(plan.rounds, n_inputs, backend)
        self.membership = plan.membership[:, self._circuit.order]
        self.cost = _COST_OF_PRODUCT * (self._circuit.n_products + n_inputs)
        self._arrays = {}
        for name, by_row in structure.scheme.row_arrays(rows, np.arange(len(rows))).items():
            summed = sparse.csr_array(by_row.reshape(-1, len(rows))) @ self.membership
            self._arrays[name] = backend.asarray(summed.toarray().reshape(*by_row.shape[:-1], -1))

    @classmethod
    def if_cheaper(
        cls, structure: HistoryDesign, rows: UniqueHistories, backend: Backend, n_steps: float
    ) -> "SegmentedLikelihood | None":
        """Return the likelihood by segments, or None if the plain pass should be used.

        ``n_steps`` is the rows times the occasions that the plain pass takes for one point.
        """
        trial, n_occasions = structure.declaration.trial, len(structure.occasions)
        n_samples = math.prod(rows.weight.shape[:-1])
        n_steps += _ROWS_PER_CALL * n_occasions / n_samples
        n_states, n_moves = len(structure.declaration.states), len(trial.transition)
        plain = n_steps * (n_moves + n_states)
        if n_states >= FEWEST_WIDE_STATES and n_moves > 2 * n_states:
            # The wide pass costs less for each step, and does not compute its cells one by one.
            plain = 3 * n_steps * n_states - _COST_OF_CELL * n_moves / n_samples
        # A Hessian takes a point for each coordinate.
        if plain * max(n_samples, structure.own.start / 2) < _LEAST_WORK or not can_be_segmented(
            structure, backend
        ):
            return None
        profile = find_profiles(structure, rows)
        n_inputs = (profile.max() + 1) * sum(cell_lengths(trial, n_occasions))
        most_products = plain / _COST_OF_PRODUCT - n_inputs
        # With half as many profiles as rows, few segments are equal.
        if 2 * n_inputs > most_products:
            return None
        pattern, at_capture = trial.map(lambda cell: 1), structure.scheme.starts_at_capture
        plan = shared(plan_segments, pattern, at_capture, rows, profile, most_products)
        if plan is None:
            return None
        try:
            return cls(structure, rows, MergedWindow.of(profile), plan, backend)
        except TooLargeError:
            # All the cohorts in one window can need more memory than a block for each.
            return None

    def _batches(self, n_points: int) -> list[slice]:
        """Return slices of the points, each small enough to run at once."""
        room = _BATCH_PER_VECTOR * self.backend.vector_length
        return even_batches(n_points, int(room * _COST_OF_PRODUCT / self.cost))

    def _chances(self, inputs: Mapping[str, Traced], points: Array) -> Traced:
        """Return the ``(segment, point)`` probabilities, from each parameter's coordinates."""
        cells = self.cells_of(inputs)
        each = [1, *cells.initial.values(), *cells.transition.values(), *cells.events.values()]
        blank = zeros(self.xp, (1, points.shape[0], self._n_profiles), points)
        return self._circuit(tabulate(self.xp, each, self._lengths, blank))

    def _logs(self, chances: Array) -> Array:
        """Return ``(point, segment)`` logs of ``(segment, point)`` probabilities."""
        return self.xp.log(self.xp.where(chances < _SMALLEST, self.xp.nan, chances)).T

    def _loglik_and_gradient(self, points: Array, samples: Array | None) -> Array:
        xp, inputs = self.xp, self.inputs(points, tape=[])
        chances = self._chances(inputs, points)
        arrays = self._arrays
        if samples is not None:
            arrays = {
                n: xp.take(a, samples, axis=1) if a.ndim == 3 else a for n, a in arrays.items()
            }
        logliks, own = self._logs(chances.value)[None, ...], points[:, self.own]
        terms, slope, own_slope = self.structure.scheme.block_term(xp, logliks, arrays, own)
        chances.backward(slope[0, ...].T / chances.value)
        value = xp.sum(terms, axis=2)[0, :, None]
        return xp.concat([value, *(x.gradient for x in inputs.values()), own_slope], axis=1)

    def row_logliks(self, points: np.ndarray) -> np.ndarray:
        """Return the ``(point, row)`` log-probabilities, on the host."""
        sent, parts = self.backend.asarray(points), []
        for batch in self._batches(len(points)):
            logliks = self._logs(self._chances(self.inputs(sent[batch, :]), sent[batch, :]).value)
            parts.append(to_host(logliks) @ self.membership.T)
        return np.concatenate(parts)

    def __call__(self, points: np.ndarray, samples: np.ndarray | None = None) -> np.ndarray:
        """Return ``(point, 1 + coordinate)`` on the host: the log-likelihood, then its gradient.

        If the rows hold several samples, ``samples`` says which one each point is for.
        """
        sent = self.backend.asarray(points)
        which = None if samples is None else self.backend.asarray(samples)
        parts = [
            self._loglik_and_gradient(sent[batch, :], None if which is None else which[batch])
            for batch in self._batches(len(points))
        ]
        return to_host(parts[0] if len(parts) == 1 else self.xp.concat(parts, axis=0)).copy()
