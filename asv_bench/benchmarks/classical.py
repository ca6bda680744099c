"""The slowest reference fit of each classical model."""

import ecocapture as ec

from .common import shared_file

YOUNG = "~ I((marked_as == 'young') & (Age == 0))"
LAST_TWO_EQUAL = "~ C(np.minimum(Time, 2))"
JOBS = {
    "pradel": (ec.Pradel("~ time", growth="~ time"), "dipper"),
    "seber": (ec.DeadRecovery("~ time"), "brownie"),
    "california_43": (ec.DeadRecovery(f="~ time"), "california_mallard"),
    "california_83": (ec.DeadRecovery("~ time", f="~ time"), "california_mallard"),
    "live_dead": (ec.LiveDead(YOUNG, fidelity=YOUNG), "ld1"),
    "known_fate": (ec.KnownFate("~ time"), "blackduck"),
    "closed": (ec.ClosedPopulation("~ Time", "~ Time", likelihood="full"), "edwards_eberhardt"),
    "robust": (
        ec.RobustDesign("~ time", LAST_TWO_EQUAL, LAST_TWO_EQUAL, "~ season", surveys=3),
        "rd_simple1",
    ),
}


class Classical:
    params = list(JOBS)
    param_names = ["job"]

    def setup(self, job: str) -> None:
        self.model, file = JOBS[job]
        self.X = ec.read_histories(shared_file(f"data/{file}.csv"))
        self.model.fit(self.X)

    def time_fit(self, job: str) -> None:
        self.model.fit(self.X)
