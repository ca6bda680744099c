"""A simulator of a marked, counted goose population. It shares no code with the models."""

import numpy as np
import pandas as pd
from scipy import special

PHI, P, F, FIRST = np.array([0.6, 0.85]), 0.6, 0.28, (40, 160)
OPTIONS = {"life_cycle": "nene", "female_share": 1.0, "count_error": "poisson"}


def study(seed, sd_phi=0.0, sd_f=0.0, n_years=20, n_future=10, log_f=0.0, density=0.0):
    """Return the tables of a study, and the true ``(year, stage)`` numbers, with future years.

    ``log_f`` is added to each year's log fecundity, and so is ``density`` for each bird over 200.
    """
    rng, n = np.random.default_rng(seed), n_years + n_future
    phi = special.expit(special.logit(PHI) + rng.normal(0, sd_phi, (n, 1)))
    f, numbers = F * np.exp(rng.normal(0, sd_f, n) + log_f), [FIRST]
    for t in range(n):
        young, adults = numbers[-1]
        f[t] *= np.exp(density * (young + adults - 200))
        survivors = rng.binomial([young, adults], phi[t]).sum()
        numbers.append((rng.poisson(adults * f[t] * phi[t, 1] ** 0.5), survivors))
    numbers, years = np.array(numbers[:n]), np.arange(2001, 2001 + n_years)

    marked, stage = np.repeat(np.arange(n_years - 1), 20), np.tile([1, 2], 10 * (n_years - 1))
    seen, alive = np.zeros((len(marked), n_years), int), np.ones(len(marked), bool)
    for t in range(n_years):
        seen[:, t] = (marked == t) | ((marked < t) & alive & (rng.random(len(marked)) < P))
        chance = np.where((marked == t) & (stage == 1), *phi[t])
        alive &= (marked > t) | (rng.random(len(marked)) < chance)
    broods = {"time": years, "stage": 2, "broods": 60, "young": rng.poisson(60 * f[:n_years])}
    tables = {
        "X": pd.DataFrame({"ch": ["".join(map(str, row)) for row in seen], "stage": stage}),
        "counts": pd.DataFrame({"time": years, "count": rng.poisson(numbers[:n_years].sum(1))}),
        "productivity": pd.DataFrame(broods),
    }
    return tables, numbers
