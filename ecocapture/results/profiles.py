"""Profile-likelihood confidence intervals for the rows of a result table."""

from dataclasses import replace

import numpy as np
import pandas as pd

from ecocapture.design.fixing import rows_where
from ecocapture.fitting.fit import Fit
from ecocapture.inference.intervals import normal_quantile
from ecocapture.inference.objective import difference, stencil
from ecocapture.inference.profile import profile_limits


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

    fitted, n_fitted = fit.objective(), estimands.n_fitted
    derived = estimands.derived is not None and name in estimands.derived.labels()
    # Only the coordinates beyond the fitted ones that this quantity can depend on.
    extra = np.arange(len(uncertainty.point))[estimands.noise if derived else estimands.unseen]

    def function(x: np.ndarray, problems: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values, gradients = fitted.function(x[:, :n_fitted], problems)
        # The noise in a derived quantity is standard normal. Other extra coordinates are free.
        noise = x[:, n_fitted:] if derived else np.zeros_like(x[:, n_fitted:])
        return values + np.vecdot(noise, noise) / 2, np.hstack([gradients, noise])

    def extend(x: np.ndarray) -> np.ndarray:
        """Return full points, with 0 for the coordinates that the profile does not move."""
        points = np.zeros((len(x), len(uncertainty.point)))
        points[:, np.append(np.arange(n_fitted), extra)] = x
        return points

    objective = replace(
        fitted,
        function=function,
        centre=np.append(fitted.centre, np.zeros(len(extra))),
        curvature=np.append(fitted.curvature, np.ones(len(extra))),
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
        slopes = difference(targets(stencil(uncertainty.point)))
        errors = np.linalg.norm(slopes @ uncertainty.root, axis=1)
        saturating = bool(np.isfinite(best.lowest).all()) and not real_scale
        has_usable_se = (table["status"].to_numpy()[rows] == "estimated") & (
            (errors < 1) | (not saturating)
        )
        limits = np.zeros((2, len(table)))
        limits[:, rows] = profile_limits(
            objective,
            np.append(fit.point, np.zeros(len(extra))),
            lambda x: targets(extend(x)),
            np.where(has_usable_se, errors, 0.05 if real_scale else 1.0),
            z,
            saturating,
        )
        limits = np.clip(limits, best.lowest, best.highest) if real_scale else best.bounded(limits)
    table.iloc[rows, table.columns.get_indexer(["lower", "upper"])] = limits.T[rows]
    return table[chosen]
