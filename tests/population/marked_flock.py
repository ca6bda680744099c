"""A simulator of a marked, counted goose population. It shares no code with the models."""

import numpy as np
import pandas as pd
from scipy import special

PHI, P, F, FIRST = np.array([0.6, 0.85]), 0.6, 0.28, np.array([[40], [160]])
OPTIONS = {"life_cycle": "nene", "female_share": 1.0, "count_error": "poisson"}


def project(first, n_years, rng, sd_phi, sd_f):
    """Return ``(year, stage, path)`` numbers from these first ones, and each year's phi and f."""
    n = np.shape(first)[1]
    phi = special.expit(special.logit(PHI)[:, None] + rng.normal(0, sd_phi, (n_years, 1, n)))
    f, numbers = F * np.exp(rng.normal(0, sd_f, (n_years, n))), [first]
    for t in range(n_years - 1):
        survivors = rng.binomial(numbers[-1], phi[t]).sum(axis=0)
        numbers.append(np.array([rng.poisson(numbers[-1][1] * f[t] * phi[t, 1] ** 0.5), survivors]))
    return np.array(numbers), phi, f


def study(seed, sd_phi=0.0, sd_f=0.0, n_years=20):
    """Return the tables of a study, and its true ``(year, stage)`` numbers."""
    rng, years = np.random.default_rng(seed), np.arange(2001, 2001 + n_years)
    numbers, phi, f = (x[..., 0] for x in project(FIRST, n_years, rng, sd_phi, sd_f))
    marked, stage = np.repeat(np.arange(n_years - 1), 20), np.tile([1, 2], 10 * (n_years - 1))
    seen, alive = np.zeros((len(marked), n_years), int), np.ones(len(marked), bool)
    for t in range(n_years):
        seen[:, t] = (marked == t) | ((marked < t) & alive & (rng.random(len(marked)) < P))
        chance = np.where((marked == t) & (stage == 1), *phi[t])
        alive &= (marked > t) | (rng.random(len(marked)) < chance)
    broods = {"time": years, "stage": 2, "broods": 60, "young": rng.poisson(60 * f)}
    tables = {
        "X": pd.DataFrame({"ch": ["".join(map(str, row)) for row in seen], "stage": stage}),
        "counts": pd.DataFrame({"time": years, "count": rng.poisson(numbers.sum(1))}),
        "productivity": pd.DataFrame(broods),
    }
    return tables, numbers


def share_covered(forecast, numbers, rng, sd_phi, sd_f):
    """Return the share of 2,000 true futures that lie in the last year's 95% interval."""
    last, ends = np.repeat(numbers[-1][:, None], 2000, axis=1), forecast.table().iloc[-1]
    totals = project(last, len(forecast.times), rng, sd_phi, sd_f)[0][-1].sum(axis=0)
    return np.mean((ends["lower"] <= totals) & (totals <= ends["upper"]))
