"""Whole fits: preparing the data, optimising, standard errors and tables."""

from typing import Any

from ecocapture import CormackJollySeber, JollySeber, Param, datasets, read_histories

from .common import DATA, shared_file, weighed_animals, weight_model

NO_SUMMER_ENTRY = Param("~ time", fixed={"time in (2, 4, 6)": 0})


def dipper() -> Any:
    return read_histories(shared_file("data/dipper.csv"))


JOBS = {
    "dipper_cjs": lambda: (CormackJollySeber("~ time", "~ time"), dipper()),
    "dipper_popan": lambda: (JollySeber(likelihood="full"), dipper()),
    "walleye_js": lambda: (JollySeber("~ 1", "~ time", NO_SUMMER_ENTRY), datasets.load_walleye()),
    "cjs_10000": lambda: (weight_model(), read_histories(DATA / "sim_cjs_10000.csv")),
    "cjs_100000": lambda: (weight_model(), weighed_animals(100_000)),
}


class Fit:
    params = list(JOBS)
    param_names = ["job"]
    timeout = 300

    def setup(self, job: str) -> None:
        self.model, self.X = JOBS[job]()
        # Leaves out the libraries that the first fit imports.
        CormackJollySeber().fit(["110", "101", "100", "111"])

    def time_fit(self, job: str) -> None:
        self.model.fit(self.X)

    def peakmem_fit(self, job: str) -> None:
        self.model.fit(self.X)

    def track_neg2loglik(self, job: str) -> float:
        return -2 * self.model.fit(self.X).loglik_

    track_neg2loglik.unit = "-2 log L"
