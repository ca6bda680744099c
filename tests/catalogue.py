"""The models that the common tests run on. Every public estimator needs an entry."""

from dataclasses import dataclass, field
from functools import cache

import numpy as np
import pandas as pd
from sklearn.base import clone

from ecocapture import CormackJollySeber, JollySeber, Param

TWO_KINDS = pd.DataFrame({"sex": ["F", "M"], "mass": [18.0, 23.0], "freq": 1500})


@dataclass(frozen=True)
class Case:
    """An estimator, and the true values and animals from which its data are simulated."""

    estimator: object
    values: dict
    animals: pd.DataFrame = field(default_factory=lambda: TWO_KINDS)
    n_occasions: int = 4


CASES = {
    "cjs": Case(CormackJollySeber("~ time", "~ sex"), {"phi": [0.8, 0.6, 0.7], "p": 0.55}),
    "cjs_age_trap_intervals": Case(
        CormackJollySeber(
            Param("~ I(Age > 0) + mass", link="probit"), "~ seen_last", times=[0, 1, 1.5, 3.5]
        ),
        {"phi": 0.75, "p": {"Intercept": -0.5, "seen_last": 1.0}},
    ),
    "js": Case(
        JollySeber("~ mass", Param("~ seen_last", link="cloglog")),
        {"phi": 0.75, "p": 0.5, "pent": [0.4, 0.2, 0.3, 0.1]},
    ),
    "js_full": Case(
        JollySeber(
            "~ sex",
            pent=Param("~ sex + time", fixed={"time == 3": 0}),
            likelihood="full",
            times=[1, 2, 3, 5],
        ),
        {"phi": 0.75, "p": 0.5, "pent": [0.5, 0.2, 0.0, 0.3]},
    ),
}


@cache
def simulated(name):
    case = CASES[name]
    return case.estimator.simulate(
        case.animals, n_occasions=case.n_occasions, values=case.values, random_state=1
    )


@cache
def fitted(name):
    return clone(CASES[name].estimator).fit(simulated(name))


def roughened(X, seed=0):
    """X with some losses on capture."""
    lost = np.random.default_rng(seed).random(len(X)) < 0.1
    return X.assign(freq=np.where(lost, -1, 1))
