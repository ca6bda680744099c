"""Profile-likelihood confidence intervals for the rows of a result table."""

from dataclasses import replace

import numpy as np
import pandas as pd

from ecocapture.design.fixing import rows_where
from ecocapture.fitting.fit import Fit
from ecocapture.inference.intervals import normal_quantile
from ecocapture.inference.objective import difference, stencil
from ecocapture.inference.profile import profile_limits
from ecocapture.quantities.estimands import COEFFICIENTS
from ecocapture.results.spread_profiles import is_spread, spread_limits


def profile_table(
    fit: Fit, table: pd.DataFrame, name: str, where: str | None, level: float
) -> pd.DataFrame:
    """Return the rows for which ``where`` holds, with profile intervals in place of Wald ones."""
    # Overdispersion widens the cut-off, so it must not also scale the standard errors.
    z = normal_quantile(level) * np.sqrt(fit.c_hat)
    fit = replace(fit, c_hat=1.0)
    estimands, uncertainty = fit.estimands, fit.uncertainty
    chosen = np.ones(len(table), bool)
    if where is not None:
        chosen = rows_where(where, table.reset_index(), name)
    table = table.copy()
    rows = np.flatnonzero(chosen & (table["status"] != "fixed").to_numpy())
    if not len(rows):
        return table[chosen]

    if is_spread(fit, name):
        limits = spread_limits(fit, name, rows, z)
        table.iloc[rows, table.columns.get_indexer(["lower", "upper"])] = limits.T
        return table[chosen]

    fitted, optimum, n_searched = fit.objective(), fit.optimum.point, len(fit.optimum.point)
    # With few levels their SD is uncertain, and so the size of their errors must follow it.
    has_few = fit.shrunk is not None and fit.shrunk.levels is None and name != COEFFICIENTS
    n_errors = len(fit.shrunk.layout.effects) if fit.shrunk and has_few else 0
    normal, free = _further_directions(fit, name, n_errors)
    further, n_further = np.hstack([normal, free]), normal.shape[1] + free.shape[1]

    def function(x: np.ndarray, problems: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values, gradients = fitted.function(x[:, :n_searched], problems)
        noise = x[:, n_searched:] * (np.arange(n_further) < normal.shape[1])
        return values + np.vecdot(noise, noise) / 2, np.hstack([gradients, noise])

    def extend(x: np.ndarray) -> np.ndarray:
        """Return the extended points that the profile's own stand for."""
        moved, errors = x[:, :n_searched], x[:, n_searched : n_searched + n_errors]
        if fit.shrunk is not None:
            moved = fit.shrunk.conditional.surrogate.points(moved, errors if n_errors else None)
        return fit.extended(moved) + x[:, n_searched:] @ further.T

    objective = replace(
        fitted,
        function=function,
        centre=np.append(fitted.centre, np.zeros(n_further)),
        curvature=np.append(fitted.curvature, np.ones(n_further)),
    )
    # A link that reaches its limits has no unbounded scale there, so the real one is used.
    design = fit.structure.designs[fit.structure.ties[name]] if name in fit.structure.ties else None
    real_scale = design is not None and (design.can_leave_bounds or design.link.name == "sin")

    def targets(points: np.ndarray) -> np.ndarray:
        """Return the values to profile, of shape (n_points, n_rows)."""
        quantity = estimands.quantity(name, points)
        return (quantity.values if real_scale else quantity.unbounded())[:, rows]

    with np.errstate(all="ignore"):
        best = estimands.quantity(name, uncertainty.point[None])
        around = stencil(np.zeros(uncertainty.root.shape[1])) @ uncertainty.root.T
        errors = np.linalg.norm(difference(targets(uncertainty.point + around)), axis=1)
        saturating = bool(np.isfinite(best.lowest).all()) and not real_scale
        has_usable_se = (table["status"].to_numpy()[rows] == "estimated") & (
            (errors < 1) | (not saturating)
        )
        limits = np.zeros((2, len(table)))
        limits[:, rows] = profile_limits(
            objective,
            np.append(optimum, np.zeros(n_further)),
            lambda x: targets(extend(x)),
            np.where(has_usable_se, errors, 0.05 if real_scale else 1.0),
            z,
            saturating,
        )
        limits = np.clip(limits, best.lowest, best.highest) if real_scale else best.bounded(limits)
    table.iloc[rows, table.columns.get_indexer(["lower", "upper"])] = limits.T[rows]
    return table[chosen]


def _further_directions(fit: Fit, name: str, n_errors: int) -> tuple[np.ndarray, np.ndarray]:
    """Return how a table moves while the optimum stays, as ``(coordinate, direction)``.

    The first directions are standard normal: the errors of shrunk effects, and the noise of derived
    tables. The others are free, since the data do not reach them. The first ``n_errors`` are
    left as zeros, for `Surrogate.points` to apply.
    """
    estimands, root = fit.estimands, fit.uncertainty.root[:, fit.optimum.root.shape[1] :]
    unseen, noise = estimands.unseen, estimands.noise
    free = np.eye(noise.stop, unseen.stop - unseen.start, -unseen.start)
    zeros, root = 0 * root[:, :n_errors], root[:, n_errors:]
    if estimands.derived is not None and name in estimands.derived.labels():
        return np.hstack([zeros, root]), free[:, :0]
    moves_effects = root[: estimands.n_fitted].any(axis=0) & (name != COEFFICIENTS)
    return np.hstack([zeros, root[:, moves_effects]]), free
