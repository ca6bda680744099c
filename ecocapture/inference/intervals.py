"""Standard errors, intervals and status for any function of the coordinates (delta method)."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields
from typing import Any, Protocol, TypeAlias

import numpy as np
import pandas as pd
from scipy import special

from ecocapture.inference.objective import half_difference, half_stencil

RESULT_COLUMNS = ["estimate", "se", "lower", "upper", "status"]
DIAGNOSTIC_COLUMNS = ["r_hat", "ess"]
# For a probability of 0.5, this standard error is 100 logits.
_USELESS = 25.0


def label_columns(table: pd.DataFrame) -> list[str]:
    return [name for name in table.columns if name not in (*RESULT_COLUMNS, *DIAGNOSTIC_COLUMNS)]


class Link(Protocol):
    """A scale on which confidence intervals can be taken."""

    @property
    def forward(self) -> Callable[[np.ndarray], np.ndarray]:
        """The function from real values to this scale."""

    def to_real(self, predictor: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the real values at ``predictor``, and their slopes."""


@dataclass(frozen=True)
class Quantity:
    """A table's values at a batch of points, as ``(point, row)``.

    Attributes
    ----------
    lowest, highest
        The limits, for all rows or for each. They set the interval's shape: logit between two,
        log-normal above one, and symmetric without.
    link, predictor
        If given, intervals are taken on this scale instead.
    near
        How close to a limit counts as on it, for a value that the data let drift. It is 0 for
        a value in arbitrary units, such as a coefficient, which is never too small to matter.
    held_by
        Gradients of margins that are at their limit. A value that moves with one is on a boundary.
    status
        Where not empty, the status that the data themselves decide, unless it is confounded.
    power
        For a rate per unit time, the usual interval's length. Nearness to a limit is judged over
        such an interval, so that it does not depend on the unit.
    """

    values: np.ndarray
    lowest: np.ndarray | float = -math.inf
    highest: Any = math.inf
    link: Link | None = None
    predictor: np.ndarray | None = None
    near: float = 1e-3
    held_by: np.ndarray | None = None
    status: np.ndarray | None = None
    power: float = 1.0

    @property
    def room(self) -> np.ndarray:
        """Each row's distance from its nearer limit, at the first point."""
        value = self.values[0] if self.power == 1 else np.abs(self.values[0]) ** self.power
        return np.minimum(value - self.lowest, self.highest - value)

    @property
    def working(self) -> np.ndarray:
        """The scale on which derivatives are taken."""
        return self.values if self.predictor is None else self.predictor

    def unbounded(self) -> np.ndarray:
        """The values on a scale without limits."""
        if self.predictor is not None or np.isinf(self.lowest).all():
            return self.working
        if np.isinf(self.highest).all():
            return np.log(np.maximum(self.values - self.lowest, 1e-300))
        share = (self.values - self.lowest) / (self.highest - self.lowest)
        return special.logit(np.clip(share, 1e-15, 1 - 1e-15))

    def bounded(self, unbounded: np.ndarray) -> np.ndarray:
        """The inverse of `unbounded`."""
        if self.link is not None:
            return self.link.to_real(unbounded)[0]
        if np.isinf(self.lowest).all():
            return unbounded
        if np.isinf(self.highest).all():
            return self.lowest + np.exp(unbounded)
        return self.lowest + (self.highest - self.lowest) * special.expit(unbounded)


Quantities: TypeAlias = Callable[[np.ndarray], Mapping[str, Quantity]]


@dataclass(frozen=True)
class Uncertainty:
    """What the data say about the coordinates.

    Attributes
    ----------
    root, flat
        As in `Optimum`.
    elsewhere
        A random interior point.
    redundant
        The structurally redundant directions there.
    untested
        Those of them that might also take a value off its limit. The others were found not to.
    alternatives
        Other points that fit as well as ``point``, one per column.
    """

    point: np.ndarray
    root: np.ndarray
    flat: np.ndarray
    generic_point: np.ndarray
    redundant: np.ndarray
    untested: np.ndarray
    alternatives: np.ndarray

    def of(self, coordinates: np.ndarray) -> "Uncertainty":
        """The same, for quantities that depend on these coordinates alone."""
        return Uncertainty(*(getattr(self, part.name)[coordinates] for part in fields(self)))


def covariance_root(covariance: np.ndarray) -> np.ndarray:
    """``root @ root.mT`` gives back each matrix, which may be singular."""
    sizes, axes = np.linalg.eigh(np.nan_to_num(covariance))
    return axes * np.sqrt(np.maximum(sizes, 0))[..., None, :]


def normal_quantile(level: float) -> float:
    if not 0 < level < 1:
        raise ValueError(f"level={level!r} is not between 0 and 1; for 95% give 0.95.")
    return float(special.ndtri((1 + level) / 2))


def tabulate(
    quantities: Quantities, uncertainty: Uncertainty, level: float = 0.95
) -> dict[str, pd.DataFrame]:
    """The `RESULT_COLUMNS` of each quantity."""
    z, here, there = normal_quantile(level), uncertainty.point, uncertainty.generic_point
    around = half_stencil(there) if uncertainty.redundant.size else [there]
    with np.errstate(all="ignore"):
        found = quantities(np.concatenate([half_stencil(here), around, uncertainty.alternatives.T]))
        return {name: _table(quantity, uncertainty, z) for name, quantity in found.items()}


def _table(quantity: Quantity, uncertainty: Uncertainty, z: float) -> pd.DataFrame:
    """Return one table, from its values at the points that `tabulate` lists."""
    n, working, estimate = len(uncertainty.point), quantity.working, quantity.values[0]
    end = len(working) - uncertainty.alternatives.shape[1]
    jacobian = half_difference(working[: n + 1])
    error = np.linalg.norm(jacobian @ uncertainty.root, axis=1)
    drift = np.linalg.norm(jacobian @ uncertainty.flat, axis=1)
    swing = np.abs(working[n + 1] - working[0])
    size = np.maximum(np.abs(working[0]), quantity.near > 0)
    fixed = (swing <= 1e-12 * size) & (np.linalg.norm(jacobian, axis=1) <= 1e-7 * size)
    se, lower, upper = interval(quantity, error, z)

    around, room = working[n + 1 : end], quantity.room
    # Factors of a known product are confounded, unless the product leaves them no choice.
    confounded = np.where(
        room < 1e-3 * quantity.near,
        _is_redundant(quantity, around, uncertainty.untested),
        _is_redundant(quantity, around, uncertainty.redundant),
    )
    # A logit along a flat direction costs nothing; it must not matter beside the standard error.
    loose = ~(drift <= 0.01 * error)
    pinned = np.hypot(error, drift) <= 1e-6 * swing + 1e-8 * np.abs(working[0])
    # One share of many is settled once another reaches 0, though far from its own limits.
    settled = drift <= 1e-6 * np.abs(working[0])
    boundary = pinned | (loose & (settled | (room < quantity.near)))
    if quantity.held_by is not None:
        along = np.abs(jacobian @ quantity.held_by.T) / np.linalg.norm(quantity.held_by, axis=1)
        boundary |= along.max(axis=1, initial=0) > (1 - 1e-7) * np.linalg.norm(jacobian, axis=1)
    # A standard error that dwarfs the value's whole range marks a ridge all but in name.
    span = np.minimum(quantity.highest - quantity.lowest, np.maximum(np.abs(estimate), 1))
    confounded |= np.isfinite(quantity.lowest) & (se > _USELESS * span) & ~boundary
    same_within = np.where(boundary, 5 * quantity.near + 1e-4 * np.abs(estimate), 0.05 * se)
    confounded |= (np.abs(quantity.values[end:] - estimate) > same_within).any(axis=0)

    status = np.select(
        [fixed, confounded, boundary, loose],
        ["fixed", "confounded", "boundary", "confounded"],
        "estimated",
    )
    if quantity.status is not None:
        status = np.where(
            (quantity.status == "") | (status == "confounded"), status, quantity.status
        )
        fixed = status == "fixed"
    known = status == "estimated"
    # A margin holds to 1e-9, so a value held by one can lie that far outside its limit.
    estimate = np.where(pinned, np.clip(estimate, quantity.lowest, quantity.highest), estimate)
    columns = [
        estimate,
        np.where(known, se, np.where(fixed, 0.0, np.nan)),
        *(np.where(known, end, np.where(fixed, estimate, np.nan)) for end in (lower, upper)),
        status,
    ]
    return pd.DataFrame(dict(zip(RESULT_COLUMNS, columns, strict=True)))


def _is_redundant(quantity: Quantity, around: np.ndarray, directions: np.ndarray) -> np.ndarray:
    """Return which rows change along ``directions``, from their values on a half stencil."""
    if not directions.size:
        return np.zeros(around.shape[1], bool)
    slopes = half_difference(around)
    scale = np.linalg.norm(slopes, axis=1)
    if quantity.link is None and quantity.near > 0:
        # The slope along the noise of a runaway abundance would hide all the others.
        scale = np.minimum(scale, 10 * np.maximum(np.abs(around[0]), 1))
    return np.linalg.norm(slopes @ directions, axis=1) > 1e-5 * scale


def interval(
    quantity: Quantity, error: np.ndarray, z: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The standard error on the real scale, and the interval's ends."""
    se, above = error, quantity.values[0] - quantity.lowest
    if quantity.link is not None:
        se, half = error * np.abs(quantity.link.to_real(quantity.working[0])[1]), error
    elif np.isinf(quantity.lowest).all():
        half = error
    elif np.isinf(quantity.highest).all():
        half = np.sqrt(np.log1p((error / above) ** 2))
    else:
        half = error / above + error / (quantity.highest - quantity.values[0])
    centre = quantity.unbounded()[0]
    return se, quantity.bounded(centre - z * half), quantity.bounded(centre + z * half)
