"""Averaging coefficients over models, where they mean the same in each."""

from collections.abc import Iterator, Mapping
from itertools import combinations

import numpy as np
import pandas as pd

from ecocapture.design.factors import Index
from ecocapture.design.parameter import ParameterDesign
from ecocapture.inference.intervals import Quantity
from ecocapture.model_selection.fits import Model
from ecocapture.model_selection.ranking.pooling import Estimates, pool
from ecocapture.quantities.estimands import COEFFICIENTS

# A coefficient's name, and the variables that its column is made from.
_Terms = dict[str, set[str]]


def average_coefficients(
    models: Mapping[str, Model], weights: np.ndarray, absent: str, level: float
) -> pd.DataFrame:
    """Return the model-averaged coefficients. See `ModelSet.average`."""
    names = [key for model in models.values() for key in model.coef_table_.index]
    parameters = list(dict.fromkeys(parameter for parameter, _ in names))
    names = sorted(dict.fromkeys(names), key=lambda key: parameters.index(key[0]))
    index = pd.MultiIndex.from_tuples(names, names=["parameter", "term"])
    notes: dict[tuple[str, str], str] = {}
    for parameter in parameters:
        designs = {label: _design(model, parameter) for label, model in models.items()}
        estimating = {label: d for label, d in designs.items() if d is not None and d.form.columns}
        _check_alike(estimating, parameter)
        notes |= {(parameter, term): note for term, note in _notes(estimating)}
    aligned = [_aligned(model, index, absent) for model in models.values()]
    table = pool(aligned, weights, level, coefficients=True).set_axis(index)
    return table.assign(note=[notes.get(key, "") for key in names])


def _design(model: Model, parameter: str) -> ParameterDesign | None:
    """Return the design behind a parameter, or None if the model lacks it."""
    structure = model.fit_.structure
    return structure.designs[structure.ties[parameter]] if parameter in structure.ties else None


def _aligned(model: Model, index: pd.MultiIndex, absent: str) -> Estimates:
    """Return a model's values for these coefficients. A tied parameter has those of its tie."""
    fit, table = model.fit_, model.coef_table_
    draws = fit.posterior.tables[COEFFICIENTS] if fit.posterior else None
    estimates = Estimates.of(table, Quantity(table["estimate"].to_numpy()[None]), draws)
    tied = [(fit.structure.ties.get(parameter, parameter), term) for parameter, term in index]
    positions = table.index.get_indexer(tied)
    if absent == "skip":
        return estimates.take(positions)
    # A parameter that is fixed, or not in the model, has no effects; but its level is not 0.
    estimated = set(table.index.get_level_values("parameter"))
    is_zero = np.array(
        [
            tie in estimated or _is_effect(key, index)
            for (tie, _), key in zip(tied, index, strict=True)
        ]
    )
    return estimates.take(positions).with_zeros((positions < 0) & is_zero)


def _is_effect(key: tuple[str, str], index: pd.MultiIndex) -> bool:
    """Return whether a term is a departure from an intercept, and not itself a level."""
    return key[1] != "Intercept" and (key[0], "Intercept") in index


def _check_alike(designs: Mapping[str, ParameterDesign], parameter: str) -> None:
    """Refuse to average coefficients that mean different things in different models."""
    for (one, ours), (other, theirs) in combinations(designs.items(), 2):
        if difference := _difference(ours, theirs):
            raise ValueError(
                f'The coefficients of {parameter} do not mean the same in "{one}" and "{other}", '
                f"which have different {difference}. Write the models alike, or average the real "
                f'values with average("{parameter}").'
            )


def _difference(first: ParameterDesign, second: ParameterDesign) -> str | None:
    """Return what gives two designs' coefficients different meanings, if anything does."""
    if first.link.name != second.link.name:
        return f"links ({first.link.name} and {second.link.name})"
    curves = [c and (c.curve_class, c.variables) for c in (first.form.curve, second.form.curve)]
    if curves[0] != curves[1]:
        return "curves"
    indices = [getattr(design.setting, "index", None) for design in (first, second)]
    numbered = [any(isinstance(f, Index) for f in d.form.factors) for d in (first, second)]
    if any(numbered) and not (all(numbered) and _same_index(*indices)):
        return "index matrices"
    if _baseline(first) != _baseline(second):
        return 'baselines, as "~ 0 + sex" and "~ sex" do'
    ours, theirs = (_reference_levels(design) for design in (first, second))
    for expression in ours.keys() & theirs.keys():
        if ours[expression] != theirs[expression]:
            return f'reference levels of "{expression}"'
    return None


def _same_index(first: object, second: object) -> bool:
    return pd.DataFrame(first).equals(pd.DataFrame(second))


def _baseline(design: ParameterDesign) -> set[tuple[str, frozenset[str]]]:
    """Return the terms that set the level: the intercept, or categories coded in its place."""
    return {
        (slot, frozenset(expression for expression, _ in term))
        for slot, formula in design.form.formulas.items()
        for term in formula.terms
        if all(formula.factors[e].spans_intercept and not reduced for e, reduced in term)
    }


def _reference_levels(design: ParameterDesign) -> dict[str, str]:
    """Return the first level of each categorical factor that is coded by contrasts."""
    formulas = design.form.formulas.values()
    return {
        expression: formula.factors[expression].columns[False][0]
        for formula in formulas
        for term in formula.terms
        for expression, reduced in term
        if reduced and formula.factors[expression].spans_intercept
    }


def _notes(designs: Mapping[str, ParameterDesign]) -> Iterator[tuple[str, str]]:
    """Yield the terms whose meaning depends on the model, each with the reason."""
    every: dict[str, _Terms] = {
        label: dict(zip(design.form.columns, design.form.column_variables, strict=True))
        for label, design in designs.items()
    }
    for term, variables in {t: v for terms in every.values() for t, v in terms.items()}.items():
        # Its value depends on the terms that contain its variables: all of them, for an intercept.
        related = {
            label: {t for t, v in terms.items() if v >= variables and t != term}
            for label, terms in every.items()
        }
        having = [related[label] for label, terms in every.items() if term in terms]
        lacking = [related[label] for label, terms in every.items() if term not in terms]
        if varying := sorted(set.union(*having) - set.intersection(*having)):
            yield term, f"only some models adjust it for {_some(varying)}"
        elif instead := sorted(set().union(*lacking) - set.union(*having)):
            yield term, f"some models have {_some(instead)} in its place"


def _some(terms: list[str]) -> str:
    return f"{terms[0]} and {len(terms) - 1} more" if len(terms) > 1 else terms[0]
