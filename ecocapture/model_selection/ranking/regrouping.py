"""Giving fits the same groups, so that their totals can be averaged."""

from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import replace

import numpy as np
import pandas as pd

from ecocapture.base.results import with_fit
from ecocapture.fitting.bayes.posterior import at_draws
from ecocapture.fitting.fit import Fit
from ecocapture.histories.core import Histories
from ecocapture.likelihood.histories.term import history_likelihood
from ecocapture.model_selection.fits import Model


def with_columns(sets: Sequence[Histories], columns: Sequence[str]) -> Histories | None:
    """Return the animals with all these covariates, or None if that cannot be pieced together.

    Each fit keeps only the columns that it uses. So the fits' original rows are laid side by
    side, matched by their labels in X.
    """
    originals = [rows.source[0] if rows.source else rows for rows in sets]
    for rows in originals:
        if set(columns) <= set(rows.covariates.columns):
            return rows
    joined = originals[0]
    for rows in originals[1:]:
        if (covariates := _side_by_side(joined, rows)) is not None:
            joined = replace(joined, covariates=covariates)
    return joined if set(columns) <= set(joined.covariates.columns) else None


def _side_by_side(first: Histories, second: Histories) -> pd.DataFrame | None:
    """Return the covariates of both, if they are the same rows of X."""
    if not first.labels.equals(second.labels):
        if not second.labels.is_unique:
            return None
        if (position := second.labels.get_indexer(first.labels)).min() < 0:
            return None
        second = second.take(position)
    ours, theirs = (rows.covariates.reset_index(drop=True) for rows in (first, second))
    shared = ours.columns.intersection(theirs.columns)
    same = (
        np.array_equal(first.text(), second.text())
        and np.array_equal(first.weight, second.weight)
        and np.array_equal(first.lost, second.lost)
        and ours[shared].astype(object).equals(theirs[shared].astype(object))
    )
    return ours.join(theirs.drop(columns=shared)) if same else None


def with_shared_groups(models: Mapping[str, Model], name: str) -> dict[str, Model]:
    """Return copies of the models, tabulated by the union of their groups. Nothing is refitted."""
    fits = [model.fit_ for model in models.values()]
    groups = list(dict.fromkeys(group for fit in fits for group in fit.structure.groups))
    regrouped = dict(models)
    for label, model in models.items():
        if set(model.fit_.structure.groups) == set(groups):
            continue
        if (fit := _regrouped(model.fit_, groups, fits)) is None:
            raise ValueError(
                f'Some models give "{name}" by {groups}, and "{label}" cannot be split that way. '
                f"Fit every model to the same X with groups={groups}, as ModelSet.fit does, or "
                'average a table whose name ends in "_total".'
            )
        regrouped[label] = with_fit(model, fit)
    return regrouped


def _regrouped(fit: Fit, groups: list[str], others: Sequence[Fit]) -> Fit | None:
    """Return a fit tabulated by other groups, or None if that would change its likelihood."""
    structure = copy(fit.history.structure)
    structure.groups = groups
    structure.columns = list(dict.fromkeys([*groups, *structure.columns]))
    histories = with_columns([f.history.rows.histories for f in (fit, *others)], structure.columns)
    if histories is None or len(fit.point[structure.own]):
        return None
    histories = histories.recode(structure.declaration.alphabet, {}, "")
    rows = structure.scheme.rows(histories.collapse(structure.columns), groups)
    likelihood = history_likelihood(structure, rows)
    # Groups can enter a likelihood: they say which surveys a removed animal would have had.
    before, after = (each.bind()(fit.point[None])[0][0] for each in (fit.likelihood, likelihood))
    if not np.isclose(before, after, rtol=1e-9):
        return None
    fit = replace(fit, likelihood=likelihood)
    if fit.posterior is None or (derived := fit.estimands.derived) is None:
        return fit
    # Seeded, so that the same fits always give the same average.
    rng = np.random.default_rng(0)
    drawn = at_draws(lambda points: derived.realised(points, rng), fit.posterior.points)
    return replace(fit, posterior=replace(fit.posterior, tables={**fit.posterior.tables, **drawn}))
