"""From field tables to a management comparison, at the scale of the nene in Hawaii Volcanoes.

All the data are simulated. They are not observations of the nene.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

from ecocapture import IntegratedPopulation, Scenario
from ecocapture.plotting import plot_forecast

YEARS = np.arange(2004, 2019)
GOAL = 250


def field_tables() -> dict[str, pd.DataFrame]:
    """Each year 15 young and 8 adults are banded, the flock is counted, and 100 birds are aged."""
    n = len(YEARS)
    first_seen = ["0" * t + "1" + "0" * (n - 1 - t) for t in range(n - 1)]
    banded = pd.concat(
        pd.DataFrame({"ch": first_seen, "stage": stage, "freq": freq})
        for stage, freq in ((1, 15), (2, 8))
    )
    truth = IntegratedPopulation(
        "nene",
        phi=[0.6, 0.87],
        p=0.75,
        f=0.22,
        count_error="binomial",
        initial={"mean": [35, 175], "variance": [0, 0]},
    )
    return truth.simulate(
        banded,
        counts=pd.DataFrame({"time": YEARS, "count": 0}),
        classified=pd.DataFrame({"time": YEARS, "classified": 100, "young": 0}),
        random_state=0,
    )


def main() -> None:
    ipm = IntegratedPopulation("nene", count_error="binomial").fit(**field_tables())
    for name in ("phi", "f", "growth_rate", "elasticity"):
        print(f"{name}\n{ipm.estimates_[name].round(3)}\n")
    plans = {
        "no action": Scenario(),
        "release 15 young a year": Scenario(releases={1: 15}),
        "predator control": Scenario(factors={"f": 1.2, ("phi", 2): 1.02}),
    }
    future = ipm.forecast(10, plans, random_state=0)
    print(f"The chance of {GOAL} birds in ten years")
    print(future.goal(GOAL).groupby("scenario", sort=False).tail(1).round(2))
    plot_forecast(future, ipm).axhline(GOAL, color="0.5", linestyle=":")
    plt.title("A simulated goose population")
    plt.savefig("island_goose.png", dpi=80)


if __name__ == "__main__":
    main()
