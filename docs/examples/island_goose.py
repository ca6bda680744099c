"""From field tables to a management comparison, at the scale of the nene in Hawaii Volcanoes.

All the data are simulated. They are not observations of the nene.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy.special import expit

from ecocapture import CaptureHistories, IntegratedPopulation, Scenario
from ecocapture.model_selection import ModelSet, bootstrap_gof
from ecocapture.plotting import plot_forecast

YEARS = np.arange(1999, 2019)
GOAL = 250


def field_tables(rng: np.random.Generator) -> dict[str, pd.DataFrame]:
    """Return the sightings of banded birds, two observers' counts, the flocks aged, and the rain.

    Survival falls as the population grows, and varies between years. Wet years give more young.
    """
    rain = rng.normal(size=len(YEARS)).round(2)
    band, stage = np.arange(120), np.repeat([1, 2], [30, 90])
    banded, next_band = np.zeros(120, bool), 120
    sightings, counts, flocks = [], [], []
    for year, wetness in zip(YEARS, rain, strict=True):
        seen = rng.random(len(band)) < np.where(banded, 0.65, 0.4)
        banded |= seen
        sightings.append(pd.DataFrame({"band": band, "year": year, "stage": stage})[seen])
        for observer, chance in (("ranger", 0.8), ("volunteer", 0.6)):
            counts.append((year, observer, rng.binomial(len(band), chance)))
        aged = rng.choice(stage, 100)
        flocks.append((year, len(aged), (aged == 1).sum()))

        phi = expit(np.array([0.4, 1.7]) - 0.005 * (len(band) - 200) + rng.normal(0, 0.3))
        lives = rng.random(len(band)) < phi[stage - 1]
        found = banded & ~lives & (rng.random(len(band)) < 0.25) & (year < YEARS[-1])
        sightings.append(pd.DataFrame({"band": band[found], "year": year + 1, "stage": "D"}))
        n_young = rng.poisson((stage == 2).sum() * np.sqrt(phi[1]) * np.exp(-0.95 + 0.25 * wetness))
        band, next_band = (
            np.append(band[lives], next_band + np.arange(n_young)),
            next_band + n_young,
        )
        stage = np.repeat([2, 1], [lives.sum(), n_young])
        banded = np.append(banded[lives], np.zeros(n_young, bool))
    return {
        "sightings": pd.concat(sightings, ignore_index=True).astype({"stage": str}),
        "counts": pd.DataFrame(counts, columns=["year", "observer", "count"]),
        "flocks": pd.DataFrame(flocks, columns=["year", "classified", "young"]),
        "weather": pd.DataFrame({"year": YEARS, "rain": rain}),
    }


def show(title: str, table: pd.DataFrame) -> None:
    print(f"{title}\n{table.round(3).to_string()}\n")


def main() -> None:
    field = field_tables(np.random.default_rng(0))
    X = CaptureHistories("band", "year", state="stage").fit_transform(field["sightings"])
    tables = {"counts": field["counts"], "classified": field["flocks"]}

    base = IntegratedPopulation(
        "nene",
        count_error="binomial",
        count_p="~ observer",
        times=YEARS,
        occasion_data=field["weather"],
    )
    candidates = {
        "phi": ["~ stage", "~ stage + (1 | time)", "~ stage + N_total + (1 | time)"],
        "f": ["~ 1", "~ rain"],
    }
    ranked = ModelSet(base, candidates, progress=False).fit(X, **tables)
    show("The candidates", ranked.table_[["n_params", "delta", "weight"]])
    best = ranked.best_estimator_

    check = bootstrap_gof(best, n_replicates=50, random_state=0, progress=False)
    show("Goodness of fit by source: c-hat should be near 1", check.by_source)
    show("Coefficients", best.coef_table_)
    show("The SD of survival between years, in logits", best.estimates_["phi_random_sd"])
    show(
        "Survival by the population's size",
        best.predict_parameter("phi", {"N_total": [150, 250]}, random="mean"),
    )
    show("What makes the growth rate vary", best.estimates_["growth_contribution"])

    plans = {
        "no action": Scenario(),
        "release 15 young a year": Scenario(releases={1: 15}),
        "predator control": Scenario(factors={"f": 1.2, ("phi", 2): 1.02}),
        "a drier climate": Scenario(covariates={"rain": -1.0}),
    }
    future = best.forecast(10, plans, random_state=0)
    chances = future.goal(GOAL).groupby("scenario", sort=False).tail(1)
    show(f"The chance of {GOAL} birds in ten years", chances)
    plot_forecast(future, best).axhline(GOAL, color="0.5", linestyle=":")
    plt.legend(loc="upper left", fontsize="small")
    plt.title("A simulated goose population")
    plt.savefig("island_goose.png", dpi=80)


if __name__ == "__main__":
    main()
