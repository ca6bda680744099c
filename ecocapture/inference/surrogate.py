"""A stand-in for the marginal likelihood that needs no pass over the data.

It takes the log-likelihood to be quadratic in the fixed and the random effects, which makes the
model a linear mixed one, and adds a linear term so that its value and gradient are right at one
point. Unlike a quadratic in the outer coordinates, it follows the SDs over their whole range.
"""

from dataclasses import dataclass, replace

import numpy as np

from ecocapture.inference.arrow import Arrow
from ecocapture.inference.joint import Layout
from ecocapture.inference.objective import Objective


@dataclass(frozen=True)
class Surrogate:
    """Minus the log of the stand-in, as a `Function` of the outer coordinates.

    Attributes
    ----------
    outer, value, gradient
        The point at which it was made, and the true value and gradient there.
    curvature, pull, pull_slopes
        The quadratic model of `Modes`, and the ``(outer coordinate, entry)`` slopes of its pull.
    outer_curvature
        The Hessian of minus the log-likelihood in the outer coordinates.
    """

    layout: Layout
    outer: np.ndarray
    value: float
    gradient: np.ndarray
    curvature: Arrow
    pull: np.ndarray
    pull_slopes: np.ndarray
    outer_curvature: np.ndarray

    def objective(self, like: Objective) -> Objective:
        """Return it as an objective, with the limits of the true one."""
        (value,), (gradient,) = self._mixed_model(self.outer[None])

        def function(outer: np.ndarray, problems: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            values, gradients = self._mixed_model(outer)
            tilt = self.gradient - gradient
            return values - value + self.value + (outer - self.outer) @ tilt, gradients + tilt

        work = self.layout.directions.size * self.layout.directions.shape[1]
        batch_cost = work / (work + 50_000)
        return replace(like, function=function, batch_cost=batch_cost, error=0.0, nearby=None)

    def points(self, outer: np.ndarray, errors: np.ndarray | None = None) -> np.ndarray:
        """Return whole points, in which the effects are shrunk as these outer points would have it.

        ``errors`` moves the effects from their modes, in standard errors.
        """
        layout = self.layout
        root = layout.root(outer, self.curvature, smooth=errors is not None)
        scores = layout.quadratic_mode(outer, root, self._pulls(outer))
        if errors is not None:
            scores += root.times(errors[..., None])[..., 0]
        return layout.points(outer, scores)[:, :-1]

    def _pulls(self, outer: np.ndarray) -> np.ndarray:
        return self.pull + (outer - self.outer) @ self.pull_slopes

    def _mixed_model(self, outer: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the linear mixed model's values and gradients, up to a linear function."""
        layout, moves, pulls = self.layout, outer - self.outer, self._pulls(outer)
        root = layout.root(outer, self.curvature)
        scores = layout.quadratic_mode(outer, root, pulls)
        effects = layout.points(outer, scores)[:, layout.effects]
        slopes = moves @ self.outer_curvature
        with np.errstate(all="ignore"):
            logs = np.log(root.eigenvalues).sum(axis=1)
        values = (np.vecdot(slopes, moves) - np.vecdot(pulls, effects) + logs) / 2
        # Half the log-determinant has the slopes of the quadratic form of each column of the root.
        columns = root.columns().mT
        n_points, n_columns, _ = columns.shape
        repeated, columns = np.repeat(outer, n_columns, axis=0), columns.reshape(-1, len(self.pull))
        products = self.curvature.times(layout.points(repeated, columns)[:, layout.effects])
        of_spreads = layout.spread_slopes(products, columns).reshape(n_points, n_columns, -1).sum(1)
        of_spreads += layout.spread_slopes(self.curvature.times(effects) - pulls, scores)
        gradients = slopes - effects @ self.pull_slopes.T + of_spreads
        return np.where(np.isfinite(values), values, np.inf), gradients
