"""Studies with random effects, simulated with no code of the package."""

import numpy as np
import pandas as pd
from scipy.special import expit


def histories(first, phi, p, rng):
    """Follow animals from their first occasion. phi is (animal, interval), p (animal, occasion)."""
    n, n_intervals = len(first), np.shape(phi)[-1]
    phi, p = np.broadcast_to(phi, (n, n_intervals)), np.broadcast_to(p, (n, n_intervals + 1))
    seen, alive = np.arange(n_intervals + 1) == first[:, None], np.zeros(n, bool)
    for t in range(n_intervals):
        alive = (alive | (first == t)) & (rng.random(n) < phi[:, t])
        seen[:, t + 1] |= alive & (rng.random(n) < p[:, t + 1])
    return pd.DataFrame({"ch": ["".join(row) for row in np.where(seen, "1", "0")]})


def varying_years(n_years, rng, released=80, mean=0.5, sd=0.5, p=0.6):
    """Return histories over this many yearly intervals, and each year's true survival."""
    phi = expit(mean + sd * rng.standard_normal(n_years))
    return histories(np.repeat(np.arange(n_years), released), phi, p, rng), phi


def detections(psi, p, n_surveys, rng):
    found = (rng.random(len(psi)) < psi)[:, None] & (rng.random((len(psi), n_surveys)) < p)
    return pd.DataFrame(found.astype(int), columns=[f"y{k + 1}" for k in range(n_surveys)])


def grids(n_grids, rng, each=12, sd=0.9):
    """Return sites in grids whose occupancy varies, and each site's true occupancy."""
    grid, x = np.repeat(np.arange(n_grids), each), rng.normal(size=n_grids * each).round(2)
    psi = expit(0.2 + 0.6 * x + sd * rng.standard_normal(n_grids)[grid])
    return detections(psi, 0.6, 4, rng).assign(x=x, grid=grid), psi
