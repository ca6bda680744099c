"""Whole fits: preparing the data, optimising, standard errors and tables."""

from typing import Any

import numpy as np
import pandas as pd

from ecocapture import (
    CormackJollySeber,
    FreeDetection,
    JollySeber,
    MultistateCJS,
    MultistateOccupancy,
    Occupancy,
    Param,
    RhoCJS,
    SuperpopSexUncertain,
    datasets,
    read_histories,
)

from .common import (
    DATA,
    crossbill,
    frog_calls,
    frog_model,
    shared_file,
    warm_up,
    weighed_animals,
    weight_model,
)

NO_SUMMER_ENTRY = Param("~ time", fixed={"time in (2, 4, 6)": 0})


def dipper() -> Any:
    return read_histories(shared_file("data/dipper.csv"))


def walleye_by_sex() -> SuperpopSexUncertain:
    return SuperpopSexUncertain(
        phi=Param(index=[[0, 1, 2, 3, 2], [3, 4, 5, 6, 5]]),
        p="~ sex * time",
        delta=Param(index=[[0, 1] * 3, [2, 3] * 3]),
        pi=Param(index=[0, 1, 1, 1, 1, 1]),
        pent=NO_SUMMER_ENTRY,
        on_conflict="male",
    )


def crossbill_model() -> Occupancy:
    rate = "~ season + forest"
    detection = "~ season + date + I(date**2)"
    return Occupancy("~ ele + forest", detection, rate, rate, on_missing="unsurveyed")


def four_states() -> MultistateOccupancy:
    return MultistateOccupancy(detection=FreeDetection("~ 0 + state:event + state:event:x"))


def pairs_model() -> RhoCJS:
    return RhoCJS("~ sex + time", "~ sex + time", rho_survival="~ 1")


def pairs() -> Any:
    """Simulated histories of 1,500 pairs and 500 single animals, over 8 occasions."""
    animals = pd.DataFrame({"paired": [1, 0], "freq": [1500, 500]})
    truth = {"phi": [0.7, 0.8], "p": [0.5, 0.6], "rho": 0.3, "rho_survival": 0.2}
    model = RhoCJS("~ sex", "~ sex", rho_survival="~ 1")
    return model.simulate(animals, n_occasions=8, values=truth, random_state=0)


def sites_in_grids(n_grids: int) -> Any:
    """Simulated surveys of 12 sites in each grid, whose occupancy varies."""
    x = np.random.default_rng(0).normal(size=12 * n_grids)
    sites = pd.DataFrame({"x": x, "grid": np.arange(len(x)) // 12})
    truth = {"psi": {"Intercept": 0.2, "x": 0.6}, "psi_random_sd": 0.9, "p": 0.6}
    model = Occupancy("~ x + (1 | grid)")
    return model.simulate(sites, n_occasions=4, values=truth, random_state=0)


JOBS = {
    "dipper_cjs": lambda: (CormackJollySeber("~ time", "~ time"), dipper()),
    "dipper_popan": lambda: (JollySeber(likelihood="full"), dipper()),
    "walleye_js": lambda: (JollySeber("~ 1", "~ time", NO_SUMMER_ENTRY), datasets.load_walleye()),
    "walleye_by_sex": lambda: (walleye_by_sex(), datasets.load_walleye()),
    "geese": lambda: (MultistateCJS(), read_histories(shared_file("data/geese.csv"))),
    "rho_cjs_2000": lambda: (pairs_model(), pairs()),
    "crossbill": lambda: (crossbill_model(), crossbill()),
    "four_states_2867": lambda: (four_states(), read_histories(DATA / "sim_occupancy_2867.csv")),
    "frog_cosine": lambda: (frog_model(), frog_calls()),
    "cjs_10000": lambda: (weight_model(), read_histories(DATA / "sim_cjs_10000.csv")),
    "cjs_100000": lambda: (weight_model(), weighed_animals(100_000)),
    "year_effects": lambda: (
        CormackJollySeber("~ w + (1 | time)"),
        read_histories(DATA / "sim_year_effects.csv"),
    ),
    "grid_effects": lambda: (
        Occupancy("~ x + (1 | grid)"),
        read_histories(DATA / "sim_grid_effects.csv"),
    ),
    "grids_1000": lambda: (Occupancy("~ x + (1 | grid)"), sites_in_grids(1000)),
    "grids_10000": lambda: (Occupancy("~ x + (1 | grid)"), sites_in_grids(10_000)),
}


class Fit:
    params = list(JOBS)
    param_names = ["job"]
    timeout = 300

    def setup(self, job: str) -> None:
        self.model, self.X = JOBS[job]()
        warm_up()

    def time_fit(self, job: str) -> None:
        self.model.fit(self.X)

    def peakmem_fit(self, job: str) -> None:
        self.model.fit(self.X)

    def track_neg2loglik(self, job: str) -> float:
        return -2 * self.model.fit(self.X).loglik_

    track_neg2loglik.unit = "-2 log L"
