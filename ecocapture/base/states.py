"""Hidden states given each row's history."""

from typing import TYPE_CHECKING

import numpy as np

from ecocapture.base.likelihood import Block, Likelihood
from ecocapture.hmm.backend import to_host
from ecocapture.hmm.decoding import NOT_STARTED, decode
from ecocapture.hmm.forward_backward import smooth

if TYPE_CHECKING:
    import xarray as xr

UNMARKED, REMOVED = "not marked", "removed"


def state_probabilities(likelihood: Likelihood, point: np.ndarray) -> "xr.DataArray":
    rows, backend = likelihood.rows, likelihood.backend
    labels = _labels(likelihood)
    found = np.zeros((len(rows), rows.histories.n_occasions, len(labels)))
    with backend.scope():
        for block in _blocks(likelihood, point):
            chain, window = block.chain(backend.asarray(point[None])).bare, block.window
            for state, probability in enumerate(smooth(chain)):
                found[window.rows, window.start :, state] = to_host(probability)[:, 0].T
    for label, mask in _outside(likelihood).items():
        found[mask] = np.array(labels) == label
    return _per_row(likelihood, found, state=labels)


def likeliest_states(likelihood: Likelihood, point: np.ndarray) -> "xr.DataArray":
    rows, backend = likelihood.rows, likelihood.backend
    labels = _labels(likelihood)
    found = np.full(rows.histories.codes.shape, NOT_STARTED)
    with backend.scope():
        for block in _blocks(likelihood, point):
            chain, window = block.chain(backend.asarray(point[None])).bare, block.window
            t = np.arange(window.start + 1, rows.histories.n_occasions).reshape(-1, 1, 1)
            ended = backend.asarray(t > rows.histories.end[window.rows])
            found[window.rows, window.start :] = to_host(decode(chain, ended))[:, 0].T
    for label, mask in _outside(likelihood).items():
        found[mask] = labels.index(label)
    return _per_row(likelihood, np.array(labels)[found])


def _blocks(likelihood: Likelihood, point: np.ndarray) -> list[Block]:
    likelihood.rows.histories.refuse(
        np.isinf(likelihood.row_logliks(point[None])[0]),
        "has a history that is impossible under the fitted model",
        "It has no states to infer: correct or remove it.",
    )
    return likelihood.blocks


def _outside(likelihood: Likelihood) -> dict[str, np.ndarray]:
    """The occasions that the chain does not describe: before it starts, and after a removal."""
    rows = likelihood.rows
    t, masks = np.arange(rows.histories.n_occasions), {}
    if likelihood.structure.scheme.starts_at_capture:
        masks[UNMARKED] = t < rows.start[:, None]
    if rows.histories.lost.any():
        masks[REMOVED] = t > rows.histories.end[:, None]
    return masks


def _labels(likelihood: Likelihood) -> list[str]:
    states = likelihood.structure.declaration.states
    names = [" ".join(map(str, s)) if isinstance(s, tuple) else str(s) for s in states]
    return [*names, *_outside(likelihood)]


def _per_row(likelihood: Likelihood, found: np.ndarray, **more: list[str]) -> "xr.DataArray":
    import xarray as xr

    assert likelihood.rows.histories.source is not None
    original, became = likelihood.rows.histories.source
    coords = {
        "row": original.labels.to_numpy(),
        "time": likelihood.structure.occasions.times,
        **more,
    }
    return xr.DataArray(found[became], coords, list(coords))
