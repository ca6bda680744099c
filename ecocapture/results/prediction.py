"""Predict parameters, and tables derived from them, at new covariate values."""

from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from ecocapture.design.newdata import complete, require
from ecocapture.fitting.bayes.posterior import DRAWS_AT_ONCE, at_draws
from ecocapture.fitting.fit import Fit
from ecocapture.inference.intervals import Quantity
from ecocapture.quantities.estimands import ParameterAt
from ecocapture.quantities.functions import FunctionAt, fitted_profiles
from ecocapture.results.levels import COLUMN, KNOWN, Levels
from ecocapture.results.tables import check_name, labelled

_NUMBERS_PER_CHUNK = 2_000_000
# Takes rows of newdata. Returns their labels, and a function from points to their values.
Evaluator = Callable[[pd.DataFrame], tuple[pd.DataFrame, Callable[[np.ndarray], Quantity]]]


def predict_parameter(
    fit: Fit, name: str, newdata: object, level: float, random: str | Mapping[str, str] = KNOWN
) -> pd.DataFrame:
    """Return a table of estimates for the rows of ``newdata``, in chunks that bound the memory."""
    check_name(name, [*fit.structure.ties, *fit.estimands.functions])
    given = None if newdata is None else pd.DataFrame(newdata)
    if given is not None and not len(given):
        raise ValueError("newdata has no rows. Give at least one.")
    table, coordinates, row_size, evaluator = _plan(fit, name, given, random)
    n_effects = fit.uncertainty.is_effect[coordinates].sum()
    n_axes = len(coordinates) - max(n_effects - 2 * fit.uncertainty.root.shape[1], 0)
    n_points = max(2 * n_axes + 2, len(fit.points(DRAWS_AT_ONCE)))
    chunk = max(1, _NUMBERS_PER_CHUNK // (n_points * row_size))

    def results(rows: pd.DataFrame) -> pd.DataFrame:
        labels, quantity = evaluator(rows)
        return labelled(
            labels, fit.tabulate(lambda x: {name: quantity(x)}, coordinates, level)[name]
        )

    return pd.concat(results(table.iloc[k : k + chunk]) for k in range(0, len(table), chunk))


def predicted_values(
    fit: Fit, name: str, newdata: pd.DataFrame
) -> tuple[Quantity, np.ndarray | None]:
    """Return the predicted values at the estimates, and their posterior draws if there are any."""
    table, coordinates, _, evaluator = _plan(fit, name, newdata, KNOWN)
    quantity, draws = evaluator(table)[1], None
    if fit.posterior is not None:
        points = fit.extended(fit.posterior.points)[..., coordinates]
        draws = at_draws(lambda x: {name: quantity(x)}, points)[name]
    with np.errstate(all="ignore"):
        return quantity(fit.extended(fit.point)[None, coordinates]), draws


def _plan(
    fit: Fit, name: str, newdata: pd.DataFrame | None, random: str | Mapping[str, str]
) -> tuple[pd.DataFrame, np.ndarray, int, Evaluator]:
    """Prepare any prediction, as `_for_parameter` does, with its choice of random effects."""
    structure, is_parameter = fit.structure, name in fit.structure.ties
    used = [name] if is_parameter else fit.estimands.functions[name].uses
    levels = Levels(structure, [structure.ties[parameter] for parameter in used], random)
    optional = levels.optional([] if newdata is None else list(newdata.columns))
    plan = _for_parameter if is_parameter else _for_function
    table, coordinates, row_size, evaluator = plan(fit, name, newdata, optional)
    if not levels.terms or (newdata is None and {*levels.choices.values()} == {KNOWN}):
        return table, coordinates, row_size, evaluator
    if newdata is None:
        table = table.drop(columns=levels.unused(), errors="ignore")
        table = (table.drop_duplicates() if table.shape[1] else table[:1]).reset_index(drop=True)
    # A derived table has a row for every occasion.
    by_time = () if is_parameter else structure.occasions.names
    absent = [variable for variable in optional if variable not in (*table.columns, *by_time)]

    def with_levels(rows: pd.DataFrame) -> tuple[pd.DataFrame, Callable[[np.ndarray], Quantity]]:
        rows = rows.assign(**dict.fromkeys(absent, np.nan))
        labels, quantity = evaluator(rows)
        kinds = np.repeat(levels.of(rows), len(labels) // len(rows), axis=0)
        labels = labels.drop(columns=absent).assign(**{COLUMN: levels.in_words(kinds)})
        return labels, levels.applied(quantity, kinds, coordinates)

    return table, coordinates, row_size, with_levels


def _for_parameter(
    fit: Fit, name: str, newdata: pd.DataFrame | None, optional: list[str]
) -> tuple[pd.DataFrame, np.ndarray, int, Evaluator]:
    """Prepare the prediction of a parameter.

    Return the rows to predict, the positions of the coordinates that they depend on, how many
    numbers one row holds in memory, and the function that evaluates rows. The ``optional``
    variables may be missing from ``newdata``.
    """
    structure, estimands = fit.structure, fit.estimands
    design, table = structure.designs[structure.ties[name]], estimands.labels[name]
    coordinates = estimands.positions[design.name]
    held_by = estimands.held_by[design.name][:, coordinates]
    if newdata is not None:
        table = complete(design, structure.occasions, table, newdata, optional)

    def evaluator(rows: pd.DataFrame) -> tuple[pd.DataFrame, Callable[[np.ndarray], Quantity]]:
        at = ParameterAt(design, structure.occasions, rows)
        return rows, lambda x: replace(at(x), held_by=held_by)

    n_times = len(structure.occasions) if "time" in design.kind.shared_axes else 1
    return table, coordinates, len(design.kind.cells) * n_times, evaluator


def _for_function(
    fit: Fit, name: str, newdata: pd.DataFrame | None, optional: list[str]
) -> tuple[pd.DataFrame, np.ndarray, int, Evaluator]:
    """Prepare the prediction of a derived table, as `_for_parameter` does for a parameter."""
    structure, estimands, function = fit.structure, fit.estimands, fit.estimands.functions[name]
    table = fitted_profiles(function, structure, estimands.labels)
    row_size = 4 * len(estimands.labels[name]) // len(table)
    if newdata is not None:
        timed = [c for c in newdata.columns if c in structure.occasions.names]
        if timed:
            raise ValueError(
                f'{name} is given for every occasion, so leave "{timed[0]}" out of newdata, and '
                "choose rows from the result."
            )
        require(newdata, [column for column in table.columns if column not in optional], name)
        table = newdata[[column for column in table.columns if column in newdata.columns]]
    used = {structure.ties[parameter] for parameter in function.uses}
    coordinates = np.unique(np.concatenate([estimands.positions[design] for design in used]))
    positions = {
        design: np.searchsorted(coordinates, estimands.positions[design]) for design in used
    }

    def evaluator(rows: pd.DataFrame) -> tuple[pd.DataFrame, Callable[[np.ndarray], Quantity]]:
        at = FunctionAt(function, structure, rows, positions)
        return at.labels, at

    return table, coordinates, row_size, evaluator
