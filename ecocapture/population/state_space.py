"""Counts alone: exponential growth with process and observation error."""

from dataclasses import KW_ONLY
from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from ecocapture.base.estimator import generator
from ecocapture.design.kinds import Positive
from ecocapture.design.param import Setting
from ecocapture.histories.containers import as_frame
from ecocapture.histories.messages import check_choice
from ecocapture.likelihood.extension import Extension, RowVariables
from ecocapture.model.declaration import Values
from ecocapture.population.counts import Counts, unused_by_error
from ecocapture.population.field_table import FieldTable, whole_span, years_spanned
from ecocapture.population.flows import Flows, on_host
from ecocapture.population.kalman import Kalman
from ecocapture.population.process import Process, Sampled
from ecocapture.population.table_model import TableModel
from ecocapture.population.trajectory import Trajectory

_ERRORS = ("normal", "lognormal", "poisson", "negative_binomial")
_VARIABLES = RowVariables("the counts", cure="Remove it, or give it by year in occasion_data.")


def _flows(values: Values) -> Flows:
    return Flows(1, growth={(0, 0): values["growth"]}, spread={0: values["growth_sd"]})


class StateSpaceCounts(TableModel):
    """A population that is multiplied each year by a normal factor, and counted with error.

    X has ``time`` and ``count``; years may be missing. ``estimates_["N"]`` holds the numbers,
    given all the counts.

    Parameters
    ----------
    growth, growth_sd : formula, number or Param, default "~ 1"
        The mean and standard deviation of the yearly factor.
    count_sd, count_dispersion : formula, number or Param, default "~ 1"
    count_error : {"normal", "lognormal", "poisson", "negative_binomial"}, default "normal"
    initial : prior or dict, optional
        As in `IntegratedPopulation`.
    {fitting}

    Attributes
    ----------
    {attributes}

    References
    ----------
    Kéry, M. and Schaub, M. (2012). Bayesian population analysis using WinBUGS, chapter 5.

    Examples
    --------
    >>> X = {"time": [1, 2, 3, 4, 5, 6], "count": [100, 113, 118, 136, 143, 163]}
    >>> StateSpaceCounts(growth_sd=0.01).fit(X).estimates_["growth"]["estimate"].round(1).tolist()
    [1.1]
    """

    growth: Setting = "~ 1"
    growth_sd: Setting = "~ 1"
    count_sd: Setting = "~ 1"
    count_dispersion: Setting = "~ 1"
    _: KW_ONLY
    count_error: str = "normal"
    initial: Any = None

    def _extension(self, X: Any, years: np.ndarray, sampled: bool) -> tuple[Extension, Process]:
        check_choice("count_error", self.count_error, _ERRORS)
        counts = Counts.read(self.count_error, years, FieldTable(X, "X"), None)
        if counts.size < 3:
            raise ValueError(f"X has {counts.size} counts. Give at least 3.")
        process = (Sampled if sampled else Kalman)(_flows, 1, counts, self.initial)
        kinds, settings = process.declare()
        own = {
            "growth": Positive(over="intervals", start=1.0),
            "growth_sd": Positive(over="intervals", start=0.05),
            **counts.kinds(),
        }
        return Extension(
            own | kinds,
            {name: getattr(self, name) for name in own} | settings,
            dict.fromkeys(own | kinds, whole_span(len(years))),
            dict.fromkeys(own | kinds, _VARIABLES),
            [process],
            counts.size,
            f"{counts.size} counts in {len(years)} years",
            "of the counts" + ", by the Kalman filter" * (not sampled),
            tables=partial(Trajectory, process, None),
            spreads=[name for name in own if name.endswith("_sd")],
        ), process

    def fit(self, X: Any, y: Any = None) -> Self:
        """Fit to a table of counts.

        Parameters
        ----------
        X : DataFrame
        y : ignored

        Returns
        -------
        self
        """
        years = years_spanned(FieldTable(X := as_frame(X, "X"), "X"))
        extension, _ = self._extension(X, years, self.method == "nuts")
        self._fit_tables(*self._structure(extension, years))
        self._point_out_unused(unused_by_error(self.count_error, ("count_sd", "count_dispersion")))
        return self

    def score(self, X: Any, y: Any = None) -> float:
        """The Kalman log-likelihood of counts in the fitted years, for each count."""
        check_is_fitted(self)
        return self._mean_loglik(self._extension(X, self.fit_.structure.occasions.times, False)[0])

    def simulate(self, *, random_state: Any = None) -> pd.DataFrame:
        """A new population from the fit: its ``time``, ``count`` and true ``N`` in every year."""
        check_is_fitted(self)
        structure, rng = self.fit_.structure, generator(random_state)
        assert structure.extension is not None
        process, n = structure.extension.terms[0], len(structure.occasions)
        assert isinstance(process, Process)
        values = self._values_to_simulate(structure.extension, rng)
        (mean,), (variance,) = process.start(values, _flows(values))
        factors = rng.normal(*(on_host(values[k], n - 1, 1)[:, 0] for k in ("growth", "growth_sd")))
        numbers = np.cumprod([rng.normal(mean.value.item(), variance**0.5), *factors])
        if numbers.min() < 0:
            raise ValueError("The population went negative: growth_sd is too large for this model.")
        errors = {k: on_host(v, n, 1)[:, 0] for k, v in process.errors(values).items()}
        counts = process.counts.draw(numbers[None], errors, rng)[0]
        return pd.DataFrame({"time": structure.occasions.times, "count": counts, "N": numbers})
