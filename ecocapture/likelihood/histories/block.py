"""Some rows on a device: from coordinates to their cells, likelihood and gradient."""

from collections.abc import Mapping
from copy import copy

import numpy as np

from ecocapture.design.bound import BoundParameter
from ecocapture.design.predictor import Window, squeeze
from ecocapture.design.variables import any_like
from ecocapture.hmm.autodiff import Node, Traced
from ecocapture.hmm.backend import Array, Backend
from ecocapture.hmm.operations import TracedChain
from ecocapture.likelihood.histories.masks import ObservationMasks
from ecocapture.model.declaration import Cells, Values, by_cell
from ecocapture.model.history_design import HistoryDesign
from ecocapture.model.inputs import block_inputs
from ecocapture.model.unique_histories import UniqueHistories


class Block:
    """Some rows, with everything on the device that their likelihood needs."""

    def __init__(
        self,
        structure: HistoryDesign,
        rows: UniqueHistories,
        window: Window,
        parameters: Mapping[str, BoundParameter],
        backend: Backend,
    ) -> None:
        self.structure, self.window, self.xp = structure, window, backend.xp
        self._slices, self._own = structure.slices, structure.own
        self._on_host = parameters
        self.parameters = {name: bound.on(backend) for name, bound in parameters.items()}
        scheme = structure.scheme
        self.evidence = ObservationMasks.build(
            structure.declaration,
            rows,
            window,
            scheme.starts_at_capture,
            structure.occasions,
            backend,
        )
        self.data = {
            name: Traced(self.xp, backend.asarray(squeeze(values)[:, None]))
            for name, values in block_inputs(
                structure.declaration.inputs,
                structure.occasions,
                rows,
                window,
                structure.release_rates,
            ).items()
        }
        arrays = scheme.row_arrays(rows, window.rows)
        self.arrays = {name: backend.asarray(array) for name, array in arrays.items()}
        self.loglik_and_gradient = backend.compile(self._loglik_and_gradient)
        self.row_logliks = backend.compile(self._row_logliks)

    def holding(self, evidence: ObservationMasks, arrays: dict[str, Array]) -> "Block":
        """The same design with other observations."""
        block = copy(self)
        block.evidence, block.arrays = evidence, arrays
        block.loglik_and_gradient = block._loglik_and_gradient
        block.row_logliks = block._row_logliks
        return block

    def _inputs(self, points: Array, tape: list[Node] | None = None) -> dict[str, Traced]:
        return {
            name: Traced(self.xp, points[:, part], None if tape is None else Node(tape))
            for name, part in self._slices.items()
        }

    def _values(self, inputs: Mapping[str, Traced]) -> Values:
        values = {
            name: by_cell(bound.kind, bound.per_interval(bound.values(inputs[name])))
            for name, bound in self.parameters.items()
        }
        return self.data | {
            n: values[tie] for n, tie in self.structure.ties.items() if tie in values
        }

    def _cells(self, inputs: Mapping[str, Traced]) -> Cells:
        return self.structure.declaration.cells(self._values(inputs))

    def cells(self, points: Array) -> Cells:
        return self._cells(self._inputs(points))

    def chain(self, points: Array) -> TracedChain:
        return self.evidence.chain(self.cells(points))

    def _row_logliks(self, points: Array) -> Array:
        loglik = self.chain(points).loglik().value[0, ...]
        return self.xp.broadcast_to(loglik, (points.shape[0], len(self.window.rows)))

    def _loglik_and_gradient(self, points: Array) -> Array:
        """For each point, the log-likelihood followed by its gradient."""
        xp, inputs = self.xp, self._inputs(points, tape=[])
        loglik = self.evidence.chain(self._cells(inputs)).loglik()
        terms, slope, own_slope = self.structure.scheme.block_term(
            xp, loglik.value, self.arrays, points[:, self._own]
        )
        if loglik.value.shape[2] == 1:
            slope = xp.sum(slope, axis=2, keepdims=True)
        loglik.backward(slope)
        value = xp.broadcast_to(xp.sum(terms, axis=2)[0, :, None], (points.shape[0], 1))
        return xp.concat([value, *(x.gradient for x in inputs.values()), own_slope], axis=1)

    def margins(self, points: Array) -> tuple[list[Traced], dict[str, Traced]]:
        """How far inside its bounds each value is, where its link does not see to that."""
        inputs, found = self._inputs(points, tape=[]), []
        for name, bound in self.parameters.items():
            if self.structure.designs[name].can_leave_bounds:
                lowest, highest = bound.kind.bounds
                cells = self._on_host[name].cells
                for value, cell in zip(bound.values(inputs[name]), cells, strict=True):
                    room = [value - lowest] * (bound.link.span[0] < lowest)
                    room += [highest - value] * (bound.link.span[1] > highest)
                    found += [(r, cell.estimated) for r in room if cell.parts]
        if (declaration := self.structure.declaration).limited:
            for name, room in declaration.limits(self._values(inputs)).items():
                needed = self._on_host[self.structure.ties[name]].cells[0].needed
                found += [(r, needed) for r in room if r.node]
        masks = [(room, Traced(np, 1.0 * any_like(mask, room.value.shape))) for room, mask in found]
        return [room * mask + (1 - mask) for room, mask in masks], inputs
