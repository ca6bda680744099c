"""A test of the assumption that a carcass is found in the interval of the death, or never."""

from dataclasses import replace

import numpy as np

from ecocapture.histories.core import UNSURVEYED, Histories
from ecocapture.hmm.backend import Backend
from ecocapture.likelihood.histories.likelihood import HistoryLikelihood
from ecocapture.model.history_design import HistoryDesign
from ecocapture.model.unique_histories import UniqueHistories

# The normal deviate beyond which to warn, and the fewest late deaths for which it is near normal.
_CRITICAL, _FEWEST = 3.5, 5
# The most distinct histories to test, which bounds the cost on large data.
_MOST_ROWS = 500


def late_finding_doubts(
    structure: HistoryDesign, rows: UniqueHistories, point: np.ndarray, code: str
) -> list[str]:
    """Return a warning if deaths are found much longer after the last sighting than expected.

    The expectation is the fitted model's, given each history up to its last live sighting and
    given that the animal was found dead. The test ignores that the model was fitted to the same
    data, which makes it conservative. ``code`` is that for "found dead".
    """
    histories = rows.observed
    dead = histories.has(code)
    which = np.flatnonzero(dead.any(axis=1))
    alive = histories.seen & ~dead
    last_alive = histories.n_occasions - 1 - alive[:, ::-1].argmax(axis=1)
    waits, weight = (histories.last - last_alive)[which], histories.weight[which]
    if weight[waits > 1].sum() < _FEWEST:
        return []
    # Under the assumption, deaths follow a sighting about as soon as resightings do. Most data
    # pass this cheap comparison.
    n_resightings = histories.weight @ (alive.sum(axis=1) - 1)
    usual = histories.weight @ (last_alive - histories.first) / max(n_resightings, 1)
    if weight @ (waits - usual) < np.sqrt(weight @ (waits - usual) ** 2):
        return []

    some = slice(None, None, -(-len(which) // _MOST_ROWS))
    which, waits, weight = which[some], waits[some], weight[some]
    chances = _chances_of_finding(structure, histories, which, last_alive[which], point)
    if chances is None:
        return []
    possible_waits = np.arange(histories.n_occasions) - last_alive[which, None]
    expected = (chances * possible_waits).sum(axis=1)
    variance = (chances * (possible_waits - expected[:, None]) ** 2).sum(axis=1)
    if not weight @ (waits - expected) > _CRITICAL * np.sqrt(weight @ variance) + 1:
        return []
    return [
        f"Animals were found dead {np.average(waits, weights=weight):.1f} occasions after their "
        f"last sighting on average, but the model expects "
        f"{np.average(expected, weights=weight):.1f}. It assumes that a carcass is found in the "
        "interval of the death or never, so late findings make survival too high and p too low. "
        "If carcasses can be found later, use late_recoveries=True. Other causes are animals that "
        "die outside the area searched for live ones, and differences in p that the model lacks."
    ]


def _chances_of_finding(
    structure: HistoryDesign,
    histories: Histories,
    which: np.ndarray,
    last_alive: np.ndarray,
    point: np.ndarray,
) -> np.ndarray | None:
    """Return the ``(row, occasion)`` chance that each death of the rows ``which`` is found then.

    Returns None if covariates are lacking for the time after a death.
    """
    found, t = histories.take(which), np.arange(histories.n_occasions)
    code, after = found.code_at(found.last), t > found.last[:, None]
    # Some users end a history with dots at a death. The study's surveys then stand in for them.
    dotted = after.any(axis=1) & ((found.codes == UNSURVEYED) | ~after).all(axis=1)
    if (dotted | found.lost).any() and found.covariates.isna().any(axis=None):
        return None
    surveyed = (histories.codes != UNSURVEYED).any(axis=0)
    blank = (t == found.last[:, None]) | (after & dotted[:, None] & surveyed)
    codes = np.where(blank, 0, found.codes)
    row, when = np.nonzero((t > last_alive[:, None]) & (codes == 0))
    moved = codes[row]
    moved[np.arange(len(row)), when] = code[row]
    variants = replace(found.take(row), codes=moved, lost=np.zeros(len(row), bool))
    unique = UniqueHistories(variants, structure.scheme.start(variants), structure.groups)
    logliks = np.full(codes.shape, -np.inf)
    with np.errstate(all="ignore"):
        logliks[row, when] = HistoryLikelihood(structure, unique, Backend()).row_logliks(
            point[None]
        )
        chances = np.exp(logliks - logliks.max(axis=1, keepdims=True))
        return chances / chances.sum(axis=1, keepdims=True)
