"""A seed always gives `simulate` the same data. Users' scripts and the docs rest on it."""

import zlib

import numpy as np
import pandas as pd
import pytest

import ecocapture as ec
from tests.catalogue import CASES, roughened, simulated, slow_unless


def checksum(X):
    return zlib.crc32(X.to_csv(lineterminator="\n").encode())


def with_losses(name):
    case = CASES[name]
    return case.estimator.simulate(roughened(simulated(name)), values=case.values, random_state=2)


def several_blocks():
    animals = pd.DataFrame({"mass": np.arange(9000) % 97 / 8 - 6, "age": np.arange(9000) % 3})
    values = {"phi": {"Intercept": 1, "mass": 0.2, "Age": -0.1}}
    model = ec.CormackJollySeber("~ mass + Age", 0.4)
    return model.simulate(animals, n_occasions=6, values=values, random_state=0)


STUDIES = {
    "states": lambda: with_losses("states"),
    "trap_response": lambda: with_losses("js_recoveries"),
    "seasons": lambda: with_losses("robust"),
    "several_blocks": several_blocks,
    "long": lambda: ec.CormackJollySeber(0.98, 0.2).simulate(
        n=25_000, n_occasions=200, random_state=0
    ),
}
CHECKSUMS = {
    "states": 524163839,
    "trap_response": 1207554460,
    "seasons": 1391347230,
    "several_blocks": 3923733667,
    "long": 2695552807,
}


@pytest.mark.parametrize("name", [slow_unless(name != "long", name) for name in STUDIES])
def test_a_seed_keeps_its_data(name):
    assert checksum(STUDIES[name]()) == CHECKSUMS[name]
