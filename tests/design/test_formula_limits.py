"""Formulas of absurd size are refused in a process with little memory and time."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from ecocapture import BroodSize, CormackJollySeber, JollySeber, NestSurvival, Occupancy, Param

N = 20_000
FORMULAS = [
    "~ id",
    "~ C(number)",
    "~ factor(number)",
    "~ I(id.str.upper())",
    "~ a * b",
    "~ a:b:C(number %% 90)",
    "~ poly(x, 100000)",
    "~ poly(x, 100000, raw=TRUE)",
    "~ poly(x=x, degree=10^9)",
    "~ poly(x[x > -9], 10^9)",
    "~ bs(x, df=1e6)",
    "~ bs(x, degree=100000)",
    "~ cr(x, df=1000000)",
    "~ bs(x, df=200):bs(number, df=200)",
    "~ cut(x, 10^9)",
    "~ qcut(x, 10^9)",
    "~ hashed(id, levels=10^9)",
    "~ C(number, levels=range(10^10))",
    "~ I(number %in% 1:10^10)",
    "~ " + " * ".join(f"I(x > {k})" for k in range(30)),
    "~ " + ":".join(f"C(x > {k / 30})" for k in range(30)),
    "~ (a + b + x + number)^1000",
]


def absurd_calls():
    rng = np.random.default_rng(0)
    number = np.arange(N)
    animals = pd.DataFrame({"number": number, "x": rng.normal(size=N)})
    for name, labels in (("id", number), ("a", number % 100), ("b", number // 200)):
        animals[name] = [f"{name}{label}" for label in labels]
    X = animals.assign(ch=rng.choice(["110", "101", "011", "100"], N))
    for formula in FORMULAS:
        yield lambda formula=formula: CormackJollySeber(formula).fit(X)
    nests = animals.assign(found=1, last_alive=5, last_checked=6, failed=1)
    cells = np.zeros((N, 1000), np.int8)
    yield from [
        lambda: CormackJollySeber("~ id").design_table(X, "phi"),
        lambda: CormackJollySeber("~ id", 0.5).simulate(animals, n_occasions=3),
        lambda: CormackJollySeber(Param(index=number[:, None]), groups="id").fit(X),
        lambda: CormackJollySeber(Param(index=cells), groups="id").fit(X),
        lambda: CormackJollySeber("~ (a | b)", 0.5).simulate(animals, n_occasions=3),
        lambda: JollySeber(p="~ id").fit(X),
        lambda: Occupancy("~ id").fit(X),
        lambda: NestSurvival("~ id").fit(nests),
        lambda: BroodSize("~ id").fit(animals.assign(young=2)),
    ]


def refuse_all():
    import resource

    resource.setrlimit(resource.RLIMIT_AS, (2 * 2**30, 2 * 2**30))
    resource.setrlimit(resource.RLIMIT_CPU, (60, 60))
    for call in absurd_calls():
        with pytest.raises(ValueError, match="and the limit is"):
            call()


@pytest.mark.skipif(sys.platform != "linux", reason="Only Linux enforces a cap on memory.")
@pytest.mark.slow
def test_absurd_formulas_are_refused_under_a_cap_on_memory_and_time():
    code = "from tests.design.test_formula_limits import refuse_all; refuse_all()"
    one_thread = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    done = subprocess.run(
        [sys.executable, "-c", code],
        cwd=Path(__file__).parents[2],
        env=one_thread,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr


def test_a_thousand_occasions_are_within_the_limits():
    X = ["1" * 1000, "10" * 500]
    assert len(CormackJollySeber("~ time").design_table(X, "phi")) == 999


def test_a_random_effect_for_every_animal_needs_no_column_for_each():
    X = pd.DataFrame({"ch": "111", "number": np.arange(N)})
    n_rows, n_columns = CormackJollySeber("~ (1 | number)").design_table(X, "phi").shape
    assert n_rows == 2 * N
    assert n_columns < 10
