"""A posterior as ArviZ reads it."""

import warnings
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ecocapture._version import __version__
from ecocapture.fitting.fit import Fit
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
    groups |= _pointwise(fit, along)
    groups["posterior"].attrs = {
        "format_version": FORMAT_VERSION,
        "ecocapture_version": __version__,
    }
    return import_arviz().InferenceData(**groups)


def _pointwise(fit: Fit, along: dict[str, Any]) -> dict[str, "xr.Dataset"]:
    """Return the groups that hold the data, and the log-likelihood of each independent unit."""
    import xarray as xr

    assert fit.posterior is not None
    groups: dict[str, dict[str, Any]] = {}
    coords: dict[str, Any] = dict(along)
    for source, (logliks, weights) in fit.unit_logliks(fit.posterior.pooled).items():
        logliks, freq = logliks.reshape(*fit.posterior.points.shape[:2], -1), weights.astype(int)
        name, unit, each = source, f"{source}_row", f"{source}_unit"
        if fit.has_only_histories:
            name, unit, each = "ch", "history", "individual"
            written = fit.history.rows.observed.text()
            groups["observed_data"] = {name: (unit, written), "freq": (unit, freq)}
        # ArviZ takes each value as one observation, so a row that stands for many is repeated.
        if freq.sum() * logliks[..., 0].size <= _MOST_POINTWISE:
            coords[unit] = (each, rows := np.repeat(np.arange(len(freq)), freq))
            groups.setdefault("log_likelihood", {})[name] = ([*along, each], logliks[..., rows])
        else:
            groups.setdefault("constant_data", {})[f"{unit}_loglik"] = ([*along, unit], logliks)
    labelled = {"observed_data": {}, "log_likelihood": coords, "constant_data": along}
    return {group: xr.Dataset(variables, labelled[group]) for group, variables in groups.items()}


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
