"""The power study of Challenger (2010, sections 9.2 and 9.3): permanent against temporary sites.

Mean abundance class falls by 30% between two seasons. How many surveys a season detect it?
"""

import sys

import matplotlib.pyplot as plt
import pandas as pd

from ecocapture import AbundanceTransition, FreeDetection, FreeInitial, MultistateOccupancy
from ecocapture.model_selection import power_analysis
from ecocapture.plotting import plot_power

FIRST_SEASON = [0.1, 0.2, 0.3, 0.4]
SECOND_SEASON = [0.3569, 0.159575, 0.2103037, 0.2732213]
# Table 9.1: the chance of each code, in classes 0 to 3.
EVENTS = {
    "anuran": [[1], [0.758, 0.242], [0.772, 0.149, 0.078], [0.647, 0.125, 0.149, 0.078]],
    "rockfish": [[1], [0.69, 0.31], [0.31, 0.38, 0.31], [0.018, 0.093, 0.579, 0.31]],
}
EFFORTS = {"anuran": [300, 420, 600, 840, 1200], "rockfish": [48, 84, 144, 240, 360]}
CONTRASTS = ["mean_class_change", "occupancy_change"]


def scenario(species: str, protocol: str) -> tuple[MultistateOccupancy, dict]:
    # The published rows are rounded, so they are scaled to sum to 1.
    p = [[x / sum(row) for x in row] + [None] * (4 - len(row)) for row in EVENTS[species]]
    options = {"detection": FreeDetection(), "n_states": 4, "protocol": protocol, "n_starts": 1}
    if protocol == "temporary":
        model = MultistateOccupancy(FreeInitial("~ 0 + state:season"), **options)
        return model, {"psi": list(zip(FIRST_SEASON, SECOND_SEASON, strict=True)), "p": p}
    model = MultistateOccupancy(FreeInitial(), AbundanceTransition(nu2="nu1"), **options)
    return model, {"psi": FIRST_SEASON, "decline": 0.35, "gamma": 0.035, "nu1": 0.15, "p": p}


def main(n_replicates: int = 200, figure: str = "occupancy_power.png") -> None:
    panels = plt.subplots(2, 4, figsize=(12, 5.5), sharey=True, layout="constrained")[1]
    least = {}
    for species, row in zip(EVENTS, panels, strict=True):
        designs = [
            {
                "n": [effort // k for effort in EFFORTS[species]],
                "surveys": [k],
                "n_occasions": [2 * k],
            }
            for k in range(2, 7)
        ]
        for column, protocol in enumerate(("permanent", "temporary")):
            model, truth = scenario(species, protocol)
            found = power_analysis(
                model,
                truth,
                designs,
                CONTRASTS,
                n_replicates=n_replicates,
                n_jobs=2,
                random_state=0,
            )
            print(f"{species}, {protocol} sites\n{found}\n", flush=True)
            table = found.least_effort(0.8, "n * surveys", by=["surveys"])
            least[species, protocol] = table.set_index(["contrast", "surveys"])["interpolated"]
            for ax, contrast in zip(row[column::2], CONTRASTS, strict=True):
                plot_power(found, "n * surveys", by=["surveys"], contrast=contrast, ax=ax)
                ax.set(title=f"{species}, {protocol}\n{contrast}", xlabel="surveys a season")
                ax.get_legend().set_visible(ax is panels[1, 0])
    print("Surveys a season for 80% power, by surveys of each site")
    print(pd.DataFrame(least).round(0))
    plt.savefig(figure, dpi=80)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:2]))
