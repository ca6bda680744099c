"""Bias and coverage of MultistateJS in the 14 scenarios of Halverson-Duncan (2021, table 3.1).

Each data set has 1,000 newborns and 1,000 adults, which enter evenly at random over 7 occasions.
They are simulated here without ecocapture, so that the true numbers are known.

Usage: python stage_scenarios.py [data sets per scenario]
"""

import sys

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

from ecocapture import MultistateJS, Param

N_OCCASIONS = 7
# Survival of the three stages, then capture of newborns and adults. Stage 2 is never seen.
SCENARIOS = [
    *(
        (phi, (p1, p3))
        for phi in [(0.5, 0.7, 0.9), (0.3, 0.4, 0.5)]
        for p1 in (0.95, 0.5)
        for p3 in (0.9, 0.5, 0.2)
    ),
    *(((0.3, 0.5, 0.6), (p1, 0.35)) for p1 in (0.95, 0.5)),
]


def simulate(phi: tuple, p: tuple, rng: np.random.Generator) -> tuple[np.ndarray, int]:
    """The histories of the animals seen, and the number that were ever adults."""
    entry_stage, entry_time = np.repeat([1, 3], 1000), rng.integers(N_OCCASIONS, size=2000)
    stage, stages = np.zeros(2000, int), []
    for t in range(N_OCCASIONS):
        survives = rng.random(2000) < np.array([0, *phi])[stage]
        stage = np.where(entry_time == t, entry_stage, survives * np.minimum(stage + 1, 3))
        stages.append(stage)
    truth = np.transpose(stages)
    codes = truth * (rng.random(truth.shape) < np.array([0, p[0], 0, p[1]])[truth])
    return codes[codes.any(axis=1)], int((truth == 3).any(axis=1).sum())


def run(scenario: int, replicate: int) -> dict:
    phi, p = SCENARIOS[scenario - 1]
    X, ever_adult = simulate(phi, p, np.random.default_rng([scenario, replicate]))
    model = MultistateJS(
        # Only the product of the two young stages' survivals is estimable.
        phi=Param("~ stage", fixed={"stage == 2": 1}),
        p=Param("~ stage", fixed={"stage == 1": p[0], "stage == 2": 0}),
    ).fit(X)
    result = {"scenario": scenario, "converged": model.converged_}
    for name, table, truth in [
        ("ever adult", "N_ever_adult", ever_adult),
        ("to adult", "phi_to_adult", phi[0] * phi[1]),
        ("adult phi", "phi", phi[2]),
    ]:
        row = model.estimates_[table].iloc[-1]
        result[f"{name}: bias"] = row["estimate"] / truth - 1
        result[f"{name}: cover"] = row["lower"] <= truth <= row["upper"]
    return result


def show_time_varying_fit() -> None:
    phi, p = SCENARIOS[1]
    model = MultistateJS(
        phi=Param("~ I(stage == 3) + I(stage == 3):time", fixed={"stage == 2": 1}),
        p=Param("~ time", fixed={"stage == 1": p[0], "stage == 2": 0}),
    ).fit(simulate(phi, p, np.random.default_rng(0))[0])
    print("\nScenario 2 fitted with adult rates that vary by time:")
    for name in ("N", "N_ever_adult", "N_super"):
        table = model.estimates_[name]
        table = table[table["stage"] == 3] if "stage" in table else table
        print(f"  {name}: {', '.join(table['status'])}")


if __name__ == "__main__":
    n_sets = int(sys.argv[1]) if len(sys.argv) > 1 else 100
    jobs = (delayed(run)(s + 1, k) for s in range(len(SCENARIOS)) for k in range(n_sets))
    results = pd.DataFrame(Parallel(n_jobs=-1)(jobs))
    summary = results.groupby("scenario").mean()
    summary.loc["all"] = results.drop(columns="scenario").mean()
    print("Per cent:")
    print((100 * summary).round(1).to_string())
    show_time_varying_fit()
