"""A posterior as ArviZ reads it."""

import warnings
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ecocapture._version import __version__
from ecocapture.fitting.fit import Fit
from ecocapture.hmm.backend import Backend
from ecocapture.likelihood.histories.likelihood import HistoryLikelihood
from ecocapture.quantities.estimands import COEFFICIENTS
from ecocapture.results.export import FORMAT_VERSION, spread_over_labels

if TYPE_CHECKING:
    import xarray as xr

_MOST_POINTWISE = 25_000_000


def import_arviz() -> Any:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)
        import arviz
    return arviz


def pointwise_logliks(fit: Fit) -> np.ndarray:
    """``(chain, draw, distinct history)``, each for one animal."""
    assert fit.posterior is not None
    found = HistoryLikelihood(fit.structure, fit.rows, Backend()).conditional_logliks(
        fit.posterior.pooled
    )
    return found.reshape(*fit.posterior.points.shape[:2], -1)


def to_inference_data(fit: Fit) -> Any:
    import xarray as xr

    posterior = fit.posterior
    assert posterior is not None
    n_chains, n_draws = posterior.points.shape[:2]
    along = {"chain": np.arange(n_chains), "draw": np.arange(n_draws)}
    stats = {name: (list(along), values) for name, values in posterior.stats.items()}
    stats["diverging"] = (list(along), posterior.stats["diverging"] > 0)
    groups = {
        "posterior": _draws(fit).assign_coords(along),
        "sample_stats": xr.Dataset(stats, along),
    }
    if fit.structure.extension is None:
        groups |= _pointwise(fit, along)
    groups["posterior"].attrs = {
        "format_version": FORMAT_VERSION,
        "ecocapture_version": __version__,
    }
    return import_arviz().InferenceData(**groups)


def _pointwise(fit: Fit, along: dict[str, Any]) -> dict[str, "xr.Dataset"]:
    import xarray as xr

    histories, logliks = fit.rows.observed, pointwise_logliks(fit)
    freq = histories.weight.astype(int)
    data = {"ch": ("history", histories.text()), "freq": ("history", freq)}
    groups = {"observed_data": xr.Dataset(data)}
    # ArviZ takes each value as one observation, so a row that stands for many must be repeated.
    if freq.sum() * logliks[..., 0].size <= _MOST_POINTWISE:
        history = np.repeat(np.arange(len(freq)), freq)
        each = {"ch": ([*along, "individual"], logliks[..., history])}
        groups["log_likelihood"] = xr.Dataset(each, along | {"history": ("individual", history)})
    else:
        groups["constant_data"] = xr.Dataset(
            {"history_loglik": ([*along, "history"], logliks)}, along
        )
    return groups


def _draws(fit: Fit) -> "xr.Dataset":
    """Tables share a dimension whose labels are the same; else it takes the table's name."""
    import xarray as xr

    assert fit.posterior is not None
    terms = [f"{parameter}:{term}" for parameter, term in fit.estimands.coefficient_labels]
    labels = {**fit.estimands.labels, **fit.posterior.extra_labels}
    labels[COEFFICIENTS] = pd.DataFrame({"coefficient": terms})
    variables, coords = {}, dict[str, np.ndarray]()
    for name, table in labels.items():
        levels, positions = spread_over_labels(table)
        values = fit.posterior.tables[name]
        array = np.full((*values.shape[:2], *map(len, levels.values())), np.nan)
        where: Any = (..., *positions)
        array[where] = values if levels else values[..., 0]
        dims = []
        for dim, found in levels.items():
            shared = dim not in labels and np.array_equal(coords.get(dim, found), found)
            dims.append(dim if shared else f"{name}_{dim}")
            coords[dims[-1]] = found
        variables[name] = (["chain", "draw", *dims], array)
    return xr.Dataset(variables, coords)
