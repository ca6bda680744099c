"""The ``forecast`` method of the models of a population."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from sklearn.utils.validation import check_is_fitted

from ecocapture.base.table_model import TableModel
from ecocapture.histories.limits import check_argument
from ecocapture.inference.intervals import label_columns
from ecocapture.model.options import generator
from ecocapture.population.forecast import Forecast, Scenario, forecast

VITAL_RATES = ("phi", "f", "brood_sd", "brood_zero", "S", "immigration")


class Forecasting(TableModel):
    """A fitted model of a population's numbers, which can project them."""

    def _uninformed(self) -> list[str]:
        """Return the vital rates that are confounded, and where."""
        uninformed = []
        for name in (name for name in VITAL_RATES if name in self.estimates_):
            table = self.estimates_[name].query("status == 'confounded'")
            where = table[label_columns(table)].to_dict("list")
            at = "".join(f" at {label} {sorted(set(levels))}" for label, levels in where.items())
            if len(table):
                uninformed.append(name + at)
        return uninformed

    def forecast(
        self,
        n_years: int,
        scenarios: Mapping[str, Scenario] | None = None,
        *,
        n_runs: int = 2000,
        random_state: Any = None,
    ) -> Forecast:
        """Project the population, with exact Poisson and binomial draws.

        Each run draws its parameters and its last year's numbers. Each future year takes the
        rates of a fitted year chosen at random, so trends do not continue. Past releases,
        harvest and listed immigrants do not either: put them in a scenario. Random year effects
        are not borrowed: each future year draws its own, from that run's SDs and correlations.

        Parameters
        ----------
        n_years : int
        scenarios : dict of Scenario, optional
            By name. By default, one with no action.
        n_runs : int, default 2000
        random_state : int or numpy.random.Generator, optional

        Returns
        -------
        Forecast
        """
        check_is_fitted(self)
        if not all(isinstance(n, int | np.integer) and n > 0 for n in (n_years, n_runs)):
            raise ValueError("n_years and n_runs must be whole numbers from 1.")
        check_argument("n_years", n_years)
        check_argument("n_runs", n_runs)
        totals = self.estimates_.get("N_total")
        if totals is None or (totals["status"] == "confounded").any() or self._uninformed():
            lacking = ", ".join(self._uninformed()) or "the number of animals"
            raise ValueError(f"A forecast needs {lacking}, which the data given cannot determine.")
        scenarios = scenarios or {"no action": Scenario()}
        return forecast(self.fit_, n_years, scenarios, n_runs, generator(random_state))
