"""Convert histories that are kept as a 4 x occasions x animals array of indicators."""

import warnings
from typing import Any

import numpy as np
import pandas as pd

from ecocapture.histories.containers import as_pandas
from ecocapture.histories.limits import check_size
from ecocapture.histories.messages import refuse_rows


def from_observation_array(observations: Any, *, repeated_deaths: str = "raise") -> pd.DataFrame:
    """Convert a 4 x T x M array of indicators to histories for ``JollySeber(r=...)``.

    On each occasion an animal has a 1 in one of four rows: seen alive, found dead, unobserved,
    or out of the study. The last two look the same to an observer, and become 0, as does an
    occasion with no 1 at all. An occasion that is NaN in all four was not surveyed.

    Parameters
    ----------
    observations : array-like of shape (4, n_occasions, n_animals)
    repeated_deaths : {"raise", "keep", "first"}, default "raise"
        For an animal recorded as dead on several occasions. Such records show that a carcass can
        be found after the year of the death: "keep" them, and fit with ``late_recoveries=True``.
        "first" keeps only the first, with a warning.

    Returns
    -------
    DataFrame
        With ``ch`` coded 0, 1 (alive) and 2 (found dead), and one row per animal.

    References
    ----------
    Hobbs, N. T., Misajon, K. and Monello, R. (2018). Modeling dynamics of the Nene population in
    Hawai'i Volcanoes National Park, section 2.1.

    Examples
    --------
    >>> rows = [3, 0, 2, 1]  # out of the study, alive, unobserved, dead
    >>> from_observation_array(np.eye(4)[:, rows, None])
         ch
    0  0102
    """
    if repeated_deaths not in ("raise", "keep", "first"):
        raise ValueError(f'repeated_deaths={repeated_deaths!r} is not "raise", "keep" or "first".')
    array = np.asarray(as_pandas(observations, "observations"), float)
    if array.ndim != 3 or len(array) != 4:
        raise ValueError(
            f"The array has shape {array.shape}. Put its axes in the order (4, occasions, animals)."
        )
    check_size(array.shape[2], array.shape[1])
    missing = np.isnan(array).all(axis=0)
    invalid = ~missing & (~np.isin(array, (0, 1)).all(axis=0) | (array.sum(axis=0) > 1))
    dead_again = (array[1] == 1) & (np.nancumsum(array[1], axis=0) > 1)
    checks = [(invalid, "Each occasion needs at most one 1, and otherwise 0.")]
    if repeated_deaths == "raise":
        cure = 'It was dead before: pass repeated_deaths="keep", and fit with late_recoveries=True.'
        checks.append((dead_again, cure))
    for bad, cure in checks:
        if len(animals := np.flatnonzero(bad.any(axis=0))):
            t = bad[:, animals[0]].argmax()
            indicators = array[:, t, animals[0]].tolist()
            problem = f"(of the last axis) has {indicators} on occasion {t + 1}"
            refuse_rows(animals.tolist(), None, problem, cure)
    dead = array[1] == 1
    if repeated_deaths == "first" and dead_again.any():
        dead &= ~dead_again
        warnings.warn(
            f"{dead_again.sum():,} later findings of {dead_again.any(axis=0).sum():,} carcasses "
            "were dropped. If a carcass can be found in a later year, so can a first finding be "
            "late, and the usual model then overestimates survival. Fit with late_recoveries=True; "
            'repeated_deaths="keep" then gives the same estimates without this warning.',
            stacklevel=2,
        )
    codes = np.select([missing, array[0] == 1, dead], [".", "1", "2"], "0")
    return pd.DataFrame({"ch": ["".join(animal) for animal in codes.T]})
