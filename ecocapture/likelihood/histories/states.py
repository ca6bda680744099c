"""The hidden states given each row's history: smoothed probabilities, and Viterbi paths."""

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
    """Return smoothed ``(row, time, state)`` probabilities, averaged over the points."""
    rows, backend = likelihood.rows, likelihood.backend
    labels, shown = _labels(likelihood)
    values = np.zeros((len(rows), len(likelihood.structure.occasions), len(labels)))
    with backend.scope():
        for block in _blocks(likelihood, points[0]):
            for part in likelihood.batches(block, len(points)):
                chain, window = block.chain(backend.asarray(points[part])).bare, block.window
                share = (part.stop - part.start) / len(points)
                for state, probability in zip(shown, smooth(chain), strict=True):
                    mean = to_host(probability).mean(axis=1).T
                    values[window.rows, window.start :, state] += share * mean
    for label, mask in _outside(likelihood).items():
        values[mask] = np.array(labels) == label
    return _per_row(likelihood, values, np.nan, state=labels)


def likeliest_states(likelihood: HistoryLikelihood, point: np.ndarray) -> "xr.DataArray":
    """Return each row's most likely sequence of states (Viterbi), as ``(row, time)``."""
    rows, backend = likelihood.rows, likelihood.backend
    labels, shown = _labels(likelihood)
    n_occasions = len(likelihood.structure.occasions)
    values = np.full((len(rows), n_occasions), NOT_STARTED)
    season = likelihood.structure.occasions.season
    with backend.scope():
        for block in _blocks(likelihood, point):
            chain, window = block.chain(backend.asarray(point[None])).bare, block.window
            t = np.arange(window.start + 1, n_occasions).reshape(-1, 1, 1)
            ended = backend.asarray(t > season[rows.histories.end[window.rows]])
            values[window.rows, window.start :] = shown[to_host(decode(chain, ended))[:, 0].T]
    for label, mask in _outside(likelihood).items():
        values[mask] = labels.index(label)
    return _per_row(likelihood, np.array(labels)[values], NOT_STARTED)


def _blocks(likelihood: HistoryLikelihood, point: np.ndarray) -> list[Block]:
    """Return the likelihood's blocks, but refuse any history that is impossible at ``point``."""
    impossible = np.isinf(likelihood.row_logliks(point[None])[0])
    refuse_impossible(likelihood.structure, likelihood.rows, impossible)
    return likelihood.blocks


def _outside(likelihood: HistoryLikelihood) -> dict[str, np.ndarray]:
    """Return ``(row, occasion)`` masks for before a row's chain starts, and after its removal."""
    rows, occasions = likelihood.rows, likelihood.structure.occasions
    t, masks = np.arange(len(occasions)), {}
    if likelihood.structure.scheme.has_cohorts:
        masks[UNMARKED] = t < occasions.season[rows.start, None]
    if rows.histories.lost.any():
        masks[REMOVED] = t > occasions.season[rows.histories.end, None]
    return masks


def _labels(likelihood: HistoryLikelihood) -> tuple[list[Any], np.ndarray]:
    """Return the labels that users see, and each hidden state's position among them."""
    structure = likelihood.structure
    names = structure.state_names()
    labels = list(dict.fromkeys([*names, *_outside(likelihood)]))
    return labels, np.array([labels.index(name) for name in names])


def _per_row(
    likelihood: HistoryLikelihood, values: np.ndarray, no_state: float, **more: list[Any]
) -> "xr.DataArray":
    """Label an array over the distinct histories, and expand it to the rows of X."""
    import xarray as xr

    structure = likelihood.structure
    mask = structure.scheme.stateless(likelihood.rows.histories, structure.occasions)
    if mask is not None:
        values[mask] = no_state
    assert likelihood.rows.histories.source is not None
    original, became = likelihood.rows.histories.source
    coords = {
        "row": original.labels.to_numpy(),
        "time": likelihood.structure.occasions.times,
        **more,
    }
    return xr.DataArray(values[became], coords, list(coords))
