"""Density dependence: finding the formulas that use ``N_total``, and simulating with feedback."""

import re
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone

from ecocapture.design.curves import Curve
from ecocapture.design.hidden_totals import TOTAL
from ecocapture.design.occasions import Occasions
from ecocapture.design.param import Param
from ecocapture.histories.containers import as_frame
from ecocapture.likelihood.histories.simulation import round_at_random
from ecocapture.likelihood.tables.data import on_host
from ecocapture.model.declaration import Values

_TOTAL = re.compile(rf"(?<![\w.]){TOTAL}(?![\w.])")
_TOTAL_OR_BAR = re.compile(rf"{_TOTAL.pattern}|^\s*~.*\|")


def settings_with_total(model: Any) -> list[str]:
    """Return the arguments that use the hidden total, and not a user's column of that name."""
    if model.occasion_data is not None and TOTAL in as_frame(model.occasion_data, "occasion_data"):
        return []
    return [name for name in model.get_params(deep=False) if _mentions(getattr(model, name))]


def _mentions(setting: Any, pattern: re.Pattern[str] = _TOTAL) -> bool:
    """Return whether a formula, or any text inside a `Param` or a curve, has this pattern."""
    if isinstance(setting, Param | Curve):
        setting = setting.get_params(deep=False)
    if isinstance(setting, dict):
        return any(_mentions(part, pattern) for part in (*setting, *setting.values()))
    return isinstance(setting, str) and bool(pattern.search(setting))


def without_feedback(model: Any) -> Any:
    """Return a model that is quick to fit, and whose totals are near those of this one."""
    settings = model.get_params(deep=False)
    hard = [name for name, value in settings.items() if _mentions(value, _TOTAL_OR_BAR)]
    simple = {name: "~ stage" if name == "phi" else "~ 1" for name in hard}
    return clone(model).set_params(**simple, method="ml", process="normal", n_starts=1)


def with_reference(occasion_data: Any, times: np.ndarray, reference: np.ndarray) -> pd.DataFrame:
    """Return the occasions' covariates, with the reference totals as one more."""
    data = Occasions.parse(len(times), times, occasion_data).data
    return data.assign(**{TOTAL: reference, "time": times})


def paths_with_feedback(
    process: Any,
    values_at: Callable[[np.ndarray], Values],
    totals: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    """Return ``(class, sample, year)`` numbers, with each year's rates at that year's total.

    ``values_at`` gives the values for ``(sample, year)`` totals. ``totals`` is filled in too.
    """
    n, n_years = totals.shape
    path = [round_at_random(np.maximum(process.draw_start(values_at(totals), n, rng), 0), rng)]
    for t in range(n_years - 1):
        totals[:, t] = path[-1].sum(axis=0)
        flows = process.growth.flows(values_at(totals))
        flows = flows.map(partial(on_host, n_times=n_years - 1, n_points=n))
        path.append(flows.map(partial(np.take, indices=t, axis=0)).draw(path[-1], rng))
    totals[:, -1] = path[-1].sum(axis=0)
    return np.stack(path, axis=2)
