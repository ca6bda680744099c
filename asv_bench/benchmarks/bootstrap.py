"""The parametric bootstrap of a fitted model: simulating, refitting and the statistic."""

from ecocapture import CormackJollySeber, Occupancy, datasets
from ecocapture.model_selection import bootstrap_gof

from .common import crossbill
from .fits import dipper, walleye_by_sex

JOBS = {
    "crossbill_100": lambda: (Occupancy().fit(crossbill()), 100),
    "dipper_1000": lambda: (CormackJollySeber("~ time").fit(dipper()), 1000),
    "walleye_100": lambda: (walleye_by_sex().fit(datasets.load_walleye()), 100),
}


class Bootstrap:
    params = list(JOBS)
    param_names = ["job"]
    timeout = 300

    def setup(self, job: str) -> None:
        self.model, self.n = JOBS[job]()

    def time_bootstrap(self, job: str) -> None:
        bootstrap_gof(self.model, n_replicates=self.n, random_state=0, progress=False)
