"""Square roots of cross-products and covariances."""

import numpy as np


def triangle_of(*matrices: np.ndarray) -> np.ndarray:
    """Return R of the QR decomposition of ``matrices``, stacked by rows.

    R has the same cross-products as the stack, and no more rows than columns.
    """
    return np.asarray(np.linalg.qr(np.concatenate(matrices), mode="r"))
