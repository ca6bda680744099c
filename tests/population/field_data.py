"""Simulators of field tables that share no code with the package."""

import numpy as np
import pandas as pd

YEARS = np.arange(2001, 2009)


def nests(n, seed, daily=0.96, interval=4):
    """Nests found at any age to 11 days, and visited at an interval until they fledge at 22.

    ``daily`` is a number, or a function of the day found.
    """
    rng = np.random.default_rng(seed)
    found, age = rng.integers(1, 25, n), rng.integers(1, 12, n)
    lived = rng.geometric(1 - (daily(found) if callable(daily) else daily), n) - 1
    to_fledge, seen_alive = 22 - age, lived - lived % interval
    failed = lived < to_fledge
    noticed = np.minimum(seen_alive + interval, to_fledge)
    return pd.DataFrame(
        {
            "found": found,
            "last_alive": found + np.where(failed, seen_alive, to_fledge),
            "last_checked": found + np.where(failed, noticed, to_fledge),
            "failed": failed.astype(int),
            "age": age,
            "habitat": rng.choice(["marsh", "meadow"], n),
        }
    )


def broods(n, seed, sd=0.0, zero=0.0, most=np.inf):
    """Broods with a median of 3 young, which are counted up to ``most``."""
    rng = np.random.default_rng(seed)
    young = rng.poisson(3 * rng.lognormal(0, sd, n)) * (rng.random(n) >= zero)
    return pd.DataFrame({"young": np.minimum(young, most), "censored": (young >= most).astype(int)})


def counts(n_years, seed):
    """A population of 200 that grows by a factor of 1.02 ± 0.1, counted to ± 5."""
    rng = np.random.default_rng(seed)
    true = 200 * np.cumprod([1, *rng.normal(1.02, 0.1, n_years - 1)])
    return pd.DataFrame({"time": np.arange(1, n_years + 1), "count": rng.normal(true, 5)})


def population(seed, phi=(0.3, 0.55), f=3.1, years=YEARS, overdispersed=None, c=4):
    """Histories, Poisson counts of about 300 females before breeding, and 15 broods a stage a year.

    In the ``overdispersed`` source, each random event happens ``c`` times over, which multiplies
    the variance by ``c`` and leaves the mean alone.
    """
    rng, n_years = np.random.default_rng(seed), len(years)
    clusters = {name: c if name == overdispersed else 1 for name in ("X", "counts", "productivity")}

    def poisson(mean, source):
        return clusters[source] * rng.poisson(mean / clusters[source])

    totals = [300]
    for _ in years[1:]:
        totals.append(rng.poisson(totals[-1] * f / 2 * phi[0]) + rng.binomial(totals[-1], phi[1]))
    stage = np.repeat([1, 2], n_years)
    young = poisson(np.full(len(stage), 15 * f), "productivity")

    n_marked = 48 // clusters["X"]
    first = np.tile(np.repeat(np.arange(n_years - 1), n_marked), 2)
    marked_as = np.repeat([1, 2], len(first) // 2)
    t = np.arange(n_years)
    survival = np.where((marked_as == 1)[:, None] & (t == first[:, None] + 1), phi[0], phi[1])
    alive = ((t <= first[:, None]) | (rng.random(survival.shape) < survival)).cumprod(axis=1)
    seen = (t == first[:, None]) | (t > first[:, None]) & alive & (rng.random(alive.shape) < 0.6)
    histories = ["".join(map(str, row)) for row in seen.astype(int)]
    return {
        "X": pd.DataFrame({"ch": histories * clusters["X"], "stage": [*marked_as] * clusters["X"]}),
        "counts": pd.DataFrame(
            {"time": years, "count": poisson(np.array(totals), "counts"), "N": totals}
        ),
        "productivity": pd.DataFrame(
            {"time": np.tile(years, 2), "stage": stage, "young": young, "broods": 15}
        ),
    }
