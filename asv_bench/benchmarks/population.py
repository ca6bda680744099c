"""The integrated model of the woodchat shrikes."""

import time
import warnings

import numpyro  # noqa: F401  Importing is not part of a fit.
import pandas as pd

from ecocapture import IntegratedPopulation, Param, Uniform
from ecocapture.model_selection import bootstrap_gof

from .common import shared_file, warm_up


def woodchats() -> dict[str, pd.DataFrame]:
    names = {"age": "stage", "mother_age": "stage", "fledglings": "young"}
    files = {"X": "capture_histories", "counts": "counts", "productivity": "productivity"}
    return {
        key: pd.read_csv(shared_file(f"data/woodchat5_{file}.csv")).rename(columns=names)
        for key, file in files.items()
    }


class Woodchat:
    timeout = 600

    def setup(self) -> None:
        self.tables = woodchats()
        self.model = IntegratedPopulation(f="~ stage", female_share=0.5)

    def time_ml(self) -> None:
        self.model.fit(**self.tables)

    def time_bootstrap_200(self) -> None:
        """The fit and 200 replicates. The target is 20 seconds."""
        bootstrap_gof(self.model, **self.tables, n_replicates=200, random_state=0, progress=False)

    def track_ess_per_cpu_second(self) -> float:
        """The smallest over the parameters, in 10,000 draws, with compilation."""
        self.model.set_params(method="nuts", n_draws=2500, initial=Uniform(0.5, 300.5))
        self.model.set_params(count_sd=Param(prior=Uniform(0.5, 100)))
        start = time.process_time()
        with warnings.catch_warnings(action="ignore"):
            tables = self.model.fit(**self.tables).estimates_
        ess = min(tables[name]["ess"].min() for name in ("phi", "p", "f", "count_sd"))
        return float(ess / (time.process_time() - start))


class WoodchatYears:
    """Year effects on survival and fecundity: one for both stages, or one for each."""

    params = ["(1 | time)", "(0 + stage || time)"]
    param_names = ["term"]
    timeout = 300

    def setup(self, term: str) -> None:
        self.tables, formula = woodchats(), f"~ stage + {term}"
        self.model = IntegratedPopulation(phi=formula, f=formula, female_share=0.5)
        warm_up()

    def time_ml(self, term: str) -> None:
        self.model.fit(**self.tables)

    def peakmem_ml(self, term: str) -> None:
        self.model.fit(**self.tables)
