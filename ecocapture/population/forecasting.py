"""The ``forecast`` method of the models of a population."""

import warnings
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from sklearn.utils.validation import check_is_fitted

from ecocapture.base.table_model import TableModel
from ecocapture.histories.limits import MOST_ARRAY_CELLS, check_argument, check_limit
from ecocapture.inference.intervals import label_columns
from ecocapture.model.options import generator
from ecocapture.population.forecast import Forecast
from ecocapture.population.future_rates import FutureRates, yearly_covariates
from ecocapture.population.projection import project
from ecocapture.population.realised_growth import VITAL_RATES
from ecocapture.population.scenario import (
    TREND,
    Plan,
    Scenario,
    read_added,
    read_covariates,
    read_factors,
)
from ecocapture.population.yearly_variation import omitted_variation


class Forecasting(TableModel):
    """A fitted model of a population's numbers, which can project them."""

    def _uninformed(self) -> list[str]:
        """Return the vital rates that are confounded, and where.

        The last year's breeding is left out, since it reaches no census and nothing uses it.
        """
        uninformed = []
        for name in (name for name in (*VITAL_RATES, "growth") if name in self.estimates_):
            table = self.estimates_[name]
            if not len(table := table[table["status"] == "confounded"]):
                continue
            earlier = yearly_covariates(self.fit_.structure.occasions)[:-1]
            earlier = earlier.assign(time=earlier.index).filter(label_columns(table))
            if len(earlier.columns):
                table = table.merge(earlier.drop_duplicates())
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
        """Project the population, with the uncertainty of its parameters and its numbers.

        Each run draws its parameters and its last year's numbers. Each future year draws new
        random year effects, and a rate that uses ``N_total`` follows that run's own total. Any
        covariate or trend that a scenario does not give is borrowed from a fitted year chosen at
        random, as are fixed year effects. Past releases, harvest and listed immigrants do not
        continue: put them in a scenario. It warns if the data show variation between years that
        the model leaves out.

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
        totals, uninformed = self.estimates_.get("N_total"), self._uninformed()
        if totals is None or totals["status"].iloc[-1] == "confounded":
            raise _undetermined(uninformed or ["the number of animals"])
        rates, scenarios = FutureRates(self.fit_), _checked(scenarios)
        times = rates.trajectory.times
        n_numbers = int(n_runs) * (int(n_years) + len(times)) * len(rates.classes) * len(scenarios)
        cure = "Lower n_runs or n_years."
        check_limit(n_numbers, MOST_ARRAY_CELLS, "numbers in the forecast", cure)
        years, plans = times[-1] + np.arange(n_years + 1), {}
        keys = list(rates.vital_rates(rates.trajectory.at_estimates))
        for name, scenario in scenarios.items():
            plans[name] = Plan(
                read_factors(scenario, keys, years[1:]),
                read_added(scenario, rates.classes, years[1:]),
                read_covariates(scenario, rates.fitted_covariates, rates.variables, n_years),
            )
            _check_determined(rates, plans[name], uninformed)
        if variation := omitted_variation(rates):
            warnings.warn(variation, stacklevel=2)
        numbers = project(rates, plans, n_years, n_runs, generator(random_state))
        return Forecast(years, numbers, tuple(_notes(rates, plans)))


def _checked(scenarios: Any) -> Mapping[str, Scenario]:
    scenarios = scenarios or {"no action": Scenario()}
    named = isinstance(scenarios, Mapping)
    if not (named and all(isinstance(each, Scenario) for each in scenarios.values())):
        raise ValueError('Give the scenarios by name, as in {"dry": Scenario(covariates=...)}.')
    return scenarios


def _undetermined(names: list[str]) -> ValueError:
    return ValueError(
        f"A forecast needs {', '.join(names)}, which the data given cannot determine."
    )


def _check_determined(rates: FutureRates, plan: Plan, uninformed: list[str]) -> None:
    """Refuse a scenario whose outcome depends on something that the data do not determine."""
    for t in range(plan.added.shape[1] if plan.covariates or plan.factors else 1):
        covariates, factors = plan.in_step(t)
        if unseen := rates.unseen(covariates):
            raise ValueError(
                f"A scenario sets {', '.join(covariates)}, whose effect on {unseen[0]} the data "
                "cannot tell from that of its other terms. If one of those is time, make it "
                "random: (1 | time)."
            )
        if uninformed and not rates.are_determined(covariates, factors):
            raise _undetermined(uninformed)
        # Whether a raised survival reaches 1 depends on that survival itself.
        raised = any(key[0] == "phi" and factor > 1 for key, factor in factors.items())
        if raised and (survival := [name for name in uninformed if name.startswith("phi")]):
            raise _undetermined(survival)


def _notes(rates: FutureRates, plans: Mapping[str, Plan]) -> Iterator[str]:
    """Yield what each scenario takes from the fitted years."""
    for name, plan in plans.items():
        if borrowed := [each for each in rates.variables if each not in plan.covariates]:
            trend = ", so the trend does not continue" * (TREND in borrowed)
            yield (
                f'In "{name}", each future year borrows {", ".join(borrowed)} from a fitted year '
                f"chosen at random{trend}."
            )
