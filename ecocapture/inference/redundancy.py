"""Find parameter redundancy: the directions in which no history's probability changes.

The test is the rank of the Jacobian of the histories' log-probabilities (Catchpole and Morgan
1997), taken at a random interior point so that boundaries and coincidences play no part.
"""

from collections.abc import Callable, Iterable

import numpy as np

from ecocapture.inference.linear_algebra import triangle_of
from ecocapture.inference.objective import difference, stencil

# Differences are good to about 1e-10 of the largest singular value.
_RANK_TOLERANCE = 1e-7
# More histories cannot lower the rank, and would have to outweigh these 100 times to hide it.
_CLEARLY_FULL = 100 * _RANK_TOLERANCE


def redundant_directions(
    summaries: Iterable[Callable[[np.ndarray], np.ndarray]], point: np.ndarray
) -> np.ndarray:
    """Return the null space of the summaries' Jacobian, as orthonormal ``(coordinate, direction)``.

    Each summary maps ``(point, coordinate)`` points to ``(point, history)`` log-probabilities. They
    are taken one at a time to bound memory, and only until the rank is clearly full.
    """
    root = np.zeros((len(point), len(point)))
    for summary in summaries:
        jacobian = difference(summary(stencil(point)))
        if not len(jacobian):
            continue
        root = triangle_of(root, jacobian)
        singular_values = np.linalg.svd(root, compute_uv=False)
        if singular_values[-1] > _CLEARLY_FULL * max(singular_values[0], 1.0):
            return root[:, :0]
    _, singular_values, axes = np.linalg.svd(root)
    return axes[singular_values <= _RANK_TOLERANCE * max(singular_values[0], 1.0)].T
