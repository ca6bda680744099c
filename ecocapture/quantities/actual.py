"""Quantities that predict an actual number, such as the sites that are really occupied."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ecocapture.inference.intervals import Quantity
from ecocapture.quantities.estimands import Derived

# A count that the data let drift is on its boundary when it is this near, in animals.
NEAR_COUNT = 0.01
_DRAWS_FOR_MEAN = 50


@dataclass(frozen=True)
class Actual(Quantity):
    """A prediction of an actual number. Its confidence limits stop at what the data prove.

    Attributes
    ----------
    least, most
        The range that the histories leave for each row, whatever the parameters. Unlike
        ``lowest`` and ``highest`` they do not shape the interval, which can end exactly on them.
    in_design
        Whether a study's design states the number, as it does a closed population's size.
    expected
        Rows that are expected numbers after all, as are a Jolly-Seber model's later entries.
    """

    least: np.ndarray | float = -math.inf
    most: np.ndarray | float = math.inf
    in_design: bool = False
    expected: np.ndarray | bool = False

    def bounded(self, unbounded: np.ndarray) -> np.ndarray:
        """Map values back to the natural scale, and cut them off at `interval_limits`."""
        return np.clip(super().bounded(unbounded), *interval_limits(self))


def actual_count(
    table: np.ndarray,
    lowest: np.ndarray | float = 0.0,
    highest: float = np.inf,
    status: np.ndarray | None = None,
) -> Actual:
    """Return a ``(point, ...)`` table of numbers of animals as a ``(point, row)`` quantity."""
    near = NEAR_COUNT if np.isinf(highest) else Quantity.near
    return Actual(table.reshape(len(table), -1), lowest, highest, near=near, status=status)


def predicts_actual(quantity: Quantity) -> np.ndarray:
    """Return, for each row, whether it predicts an actual number."""
    expected = quantity.expected if isinstance(quantity, Actual) else True
    return ~np.broadcast_to(expected, quantity.values.shape[1])


def interval_limits(quantity: Quantity) -> tuple[np.ndarray, np.ndarray]:
    """Return, for each row, the limits that no interval may pass.

    A number projected from rates that fit badly can itself lie beyond what was seen. The limit is
    then the estimate, so that the interval still holds it.
    """
    estimate = quantity.values[0]
    lower, upper = (np.broadcast_to(x, estimate.shape) for x in (quantity.lowest, quantity.highest))
    if isinstance(quantity, Actual):
        lower = np.maximum(lower, np.fmin(quantity.least, estimate))
        upper = np.minimum(upper, np.fmax(quantity.most, estimate))
    return lower, upper


def draw_actual(
    derived: Derived,
    names: Sequence[str],
    point: np.ndarray,
    rng: np.random.Generator,
    dispersion: float = 1.0,
) -> Mapping[str, np.ndarray]:
    """Draw a simulated sample's actual numbers, given its histories and the true ``point``.

    ``dispersion`` multiplies their variance, for samples whose animals move in clusters.
    """
    n_draws = 1 if dispersion == 1 else _DRAWS_FOR_MEAN
    with np.errstate(all="ignore"):
        drawn = derived.realised(np.tile(point, (n_draws, 1)), rng)
    actual = {}
    for name in names:
        mean = drawn[name].values.mean(axis=0)
        actual[name] = mean + np.sqrt(dispersion) * (drawn[name].values[0] - mean)
    return actual
