"""Square roots of cross-products and covariances."""

import numpy as np


def triangle_of(*matrices: np.ndarray) -> np.ndarray:
    """Return a small matrix with the same cross-products as all the rows of ``matrices``."""
    return np.asarray(np.linalg.qr(np.concatenate(matrices), mode="r"))
