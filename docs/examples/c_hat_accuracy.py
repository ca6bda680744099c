"""How close the bootstrap's c-hat comes to a true 1 and a true 3, in small studies.

A true 3 counts every animal or site three times: either those of the whole study, or those of a
study a third of its size. Run it with the number of data sets for each row, by default 200.
"""

import sys
from functools import partial

import numpy as np
import pandas as pd

from ecocapture import CormackJollySeber, Occupancy
from ecocapture.model_selection import bootstrap_gof

# The first releases of the dipper study, and its estimates.
RELEASES = np.array([22, 49, 52, 45, 41, 46, 39])
DIPPERS = {"phi": 0.56, "p": 0.9}
SITES = {"psi": 0.6, "p": 0.5, "gamma": 0.2, "epsilon": 0.3}
# The true c, and the share of the study's size that is independent.
CASES = [(1, 1), (3, 1), (3, 1 / 3)]


def dippers(share, seed):
    model, releases = CormackJollySeber(), np.round(RELEASES * share).astype(int).tolist()
    return model, model.simulate(n=releases, n_occasions=7, values=DIPPERS, random_state=seed)


def sites(surveys, share, seed):
    model = Occupancy(surveys=[surveys] * 3)
    return model, model.simulate(n=round(120 * share), values=SITES, random_state=seed)


def accuracy(study, c, share, n_data_sets):
    found = []
    for seed in range(n_data_sets):
        model, X = study(share, seed)
        gof = bootstrap_gof(model, X.assign(freq=c), n_replicates=99, random_state=10**6 + seed)
        found.append((gof.c_hat, gof.p_value))
    c_hat, p_value = np.transpose(found)
    return {
        "true c": c,
        "counted": len(X) * c,
        **dict(zip(["5%", "median", "95%"], np.percentile(c_hat, [5, 50, 95]), strict=True)),
        "within 30%": np.mean(abs(c_hat / c - 1) <= 0.3),
        "rejected": np.mean(p_value <= 0.05),
    }


if __name__ == "__main__":
    n_data_sets = int(sys.argv[1]) if len(sys.argv) > 1 else 200
    studies = {"dippers": dippers} | {f"{k} surveys": partial(sites, k) for k in (2, 3, 4)}
    rows = [
        {"study": name} | accuracy(study, c, share, n_data_sets)
        for name, study in studies.items()
        for c, share in CASES
    ]
    print(pd.DataFrame(rows).round(3).to_string(index=False))
