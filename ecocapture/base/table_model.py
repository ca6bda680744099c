"""The base of the models whose data are tables, with or without histories."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import fields, replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, clone
from sklearn.utils.validation import check_is_fitted

from ecocapture.base.results import Results, fit_likelihood, private_copy
from ecocapture.fitting.fit import Facts
from ecocapture.histories.containers import as_frame
from ecocapture.histories.labels import find_column
from ecocapture.hmm.backend import Backend
from ecocapture.likelihood.assembly import Assembly
from ecocapture.likelihood.term import Term
from ecocapture.likelihood.total import Likelihood
from ecocapture.model.options import Options, check_options
from ecocapture.replicates.simulator import Simulator
from ecocapture.replicates.true_values import coordinates_of, split_values


class TableModel(Options, Results, BaseEstimator):
    """A model of tables. A subclass reads them into an `Assembly`, and the rest follows."""

    def _assemble(self, tables: Mapping[str, Any], times: np.ndarray | None = None) -> Assembly:
        """Read the arguments of ``fit``. After a fit, ``times`` are its occasions."""
        raise TypeError(f"{type(self).__name__} must define the method _assemble.")

    def _template(self, n: int | None, n_occasions: int | None) -> Any:
        """Return an X that lays out a study of this size."""
        raise ValueError(f"{type(self).__name__} takes its design as tables, like those of fit.")

    def _fit_assembly(self, assembly: Assembly) -> None:
        check_options(self)
        likelihood = assembly.likelihood(private_copy(self))
        facts = Facts(
            type(self).__name__,
            assembly.data_in_words,
            assembly.likelihood_in_words,
            len(assembly.times),
            likelihood.size,
        )
        fit_likelihood(self, likelihood, facts)
        warn_of_unused(self, assembly.unused)

    def _terms(self, X: Any = None, **tables: Any) -> Sequence[Term]:
        check_is_fitted(self)
        structure = self.fit_.structure
        return self._assemble({"X": X, **tables}, structure.occasions.times).terms(structure)

    def _simulator(self, layout: Mapping[str, Any], values: Mapping[str, Any]) -> Simulator:
        tables = dict(layout)
        size = tables.pop("n", None), tables.pop("n_occasions", None)
        if not tables:
            tables["X"] = self._template(*size)
        elif size != (None, None):
            raise ValueError("Give the design as tables, or as n and n_occasions, not both.")
        names = self._assemble(tables).likelihood(clone(self)).structure.settings
        coefficients, fixed = split_values(values, names)
        arguments = {name: fixed[name] for name in fixed.keys() & self.get_params()}
        true = clone(self).set_params(**arguments)
        assembly = true._assemble(tables)
        truth = replace(assembly, settings={**assembly.settings, **fixed}).likelihood(true)
        truth.bind(learn=True)
        designs = truth.structure.designs.items()
        point = np.concatenate([coordinates_of(d, coefficients.get(name)) for name, d in designs])
        return replace(Simulator.like(truth, point), known_tables=assembly.known_tables)

    def score(self, X: Any, y: Any = None) -> float:
        """Return the log-likelihood at the estimates, for each brood, count or day of exposure.

        Parameters
        ----------
        X : DataFrame
            A table, as in `fit`.
        y : ignored

        Returns
        -------
        float
        """
        return mean_loglik(self._terms(X), self.fit_.point)

    def score_samples(self, X: Any) -> np.ndarray:
        """Return the log-probability at the estimates of each row, whatever its ``freq``.

        A count's is given the counts before it, so that they add up to the log-likelihood.

        Parameters
        ----------
        X : DataFrame
            A table, as in `fit`.

        Returns
        -------
        ndarray of shape (n_rows,)
        """
        return row_logliks(self._terms(each_row_once(X, "X")), self.fit_.point).to_numpy()


def mean_loglik(terms: Sequence[Term], point: np.ndarray) -> float:
    """Return the log-likelihood of some terms over their size, with latent values summed out."""
    total = 0.0
    for term in terms:
        weights = term.unit_weights()
        for source, logliks in term.marginal().bind(Backend()).unit_logliks(point[None]).items():
            total += logliks[0] @ weights[source]
    return float(total / Likelihood(terms[0].structure, terms).size)


def row_logliks(terms: Sequence[Term], point: np.ndarray) -> pd.Series:
    """Return the log-probability of each row that the user gave, by source and row."""
    by_source = {}
    for term in terms:
        logliks = term.marginal().bind(Backend()).unit_logliks(point[None])
        for source, units in term.row_units().items():
            by_source[source] = pd.Series(logliks[source][0, units], units.index)
    return pd.concat(by_source, names=["source", "row"]).rename("loglik")


def each_row_once(table: Any, name: str) -> pd.DataFrame:
    """Return a table without its ``freq``, so that no row is left out or counted twice."""
    frame = as_frame(table, name)
    column = find_column(frame.columns.tolist(), "freq")
    return frame if column is None else frame.drop(columns=column)


def warn_of_unused(model: TableModel, reasons: Mapping[str, str]) -> None:
    """Warn of each of these arguments that was given, and note it in the summary."""
    defaults = {option.name: option.default for option in fields(model)}
    for name, reason in reasons.items():
        value, default = getattr(model, name), defaults[name]
        if isinstance(value, type(default)) and value == default:
            continue
        message = f"{name} has no effect {reason}."
        model.fit_.structure.notes.append(message)
        # A search over count_error needs the fixed sizes of all the errors at once.
        if not (name in ("count_sd", "count_dispersion") and isinstance(value, Real)):
            warnings.warn(f"{message} Leave it out.", stacklevel=4)
