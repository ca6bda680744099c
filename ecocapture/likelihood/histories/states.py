"""Hidden states given each row's history."""

from typing import TYPE_CHECKING, Any

import numpy as np

from ecocapture.hmm.backend import to_host
from ecocapture.hmm.decoding import NOT_STARTED, decode
from ecocapture.hmm.forward_backward import smooth
from ecocapture.likelihood.histories.block import Block
from ecocapture.likelihood.histories.impossible import refuse_impossible
from ecocapture.likelihood.histories.likelihood import HistoryLikelihood

if TYPE_CHECKING:
    import xarray as xr

UNMARKED, REMOVED = "not marked", "removed"


def state_probabilities(likelihood: HistoryLikelihood, points: np.ndarray) -> "xr.DataArray":
    """Averaged over the points."""
    rows, backend = likelihood.rows, likelihood.backend
    labels, shown = _labels(likelihood)
    found = np.zeros((len(rows), len(likelihood.structure.occasions), len(labels)))
    with backend.scope():
        for block in _blocks(likelihood, points[0]):
            for part in likelihood.batches(block, len(points)):
                chain, window = block.chain(backend.asarray(points[part])).bare, block.window
                share = (part.stop - part.start) / len(points)
                for state, probability in zip(shown, smooth(chain), strict=True):
                    mean = to_host(probability).mean(axis=1).T
                    found[window.rows, window.start :, state] += share * mean
    for label, mask in _outside(likelihood).items():
        found[mask] = np.array(labels) == label
    return _per_row(likelihood, found, np.nan, state=labels)


def likeliest_states(likelihood: HistoryLikelihood, point: np.ndarray) -> "xr.DataArray":
    rows, backend = likelihood.rows, likelihood.backend
    labels, shown = _labels(likelihood)
    found = np.full((len(rows), n_occasions := len(likelihood.structure.occasions)), NOT_STARTED)
    season = likelihood.structure.occasions.season
    with backend.scope():
        for block in _blocks(likelihood, point):
            chain, window = block.chain(backend.asarray(point[None])).bare, block.window
            t = np.arange(window.start + 1, n_occasions).reshape(-1, 1, 1)
            ended = backend.asarray(t > season[rows.histories.end[window.rows]])
            found[window.rows, window.start :] = shown[to_host(decode(chain, ended))[:, 0].T]
    for label, mask in _outside(likelihood).items():
        found[mask] = labels.index(label)
    return _per_row(likelihood, np.array(labels)[found], NOT_STARTED)


def _blocks(likelihood: HistoryLikelihood, point: np.ndarray) -> list[Block]:
    impossible = np.isinf(likelihood.row_logliks(point[None])[0])
    refuse_impossible(likelihood.structure, likelihood.rows, impossible)
    return likelihood.blocks


def _outside(likelihood: HistoryLikelihood) -> dict[str, np.ndarray]:
    """The occasions that the chain does not describe: before it starts, and after a removal."""
    rows, occasions = likelihood.rows, likelihood.structure.occasions
    t, masks = np.arange(len(occasions)), {}
    if likelihood.structure.scheme.has_cohorts:
        masks[UNMARKED] = t < occasions.season[rows.start, None]
    if rows.histories.lost.any():
        masks[REMOVED] = t > occasions.season[rows.histories.end, None]
    return masks


def _labels(likelihood: HistoryLikelihood) -> tuple[list[Any], np.ndarray]:
    """The names shown, and each hidden state's position among them."""
    structure = likelihood.structure
    names = structure.state_names()
    labels = list(dict.fromkeys([*names, *_outside(likelihood)]))
    return labels, np.array([labels.index(name) for name in names])


def _per_row(
    likelihood: HistoryLikelihood, found: np.ndarray, nothing: float, **more: list[Any]
) -> "xr.DataArray":
    import xarray as xr

    structure = likelihood.structure
    if (
        mask := structure.scheme.stateless(likelihood.rows.histories, structure.occasions)
    ) is not None:
        found[mask] = nothing
    assert likelihood.rows.histories.source is not None
    original, became = likelihood.rows.histories.source
    coords = {
        "row": original.labels.to_numpy(),
        "time": likelihood.structure.occasions.times,
        **more,
    }
    return xr.DataArray(found[became], coords, list(coords))
