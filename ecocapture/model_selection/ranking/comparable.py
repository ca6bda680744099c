"""Whether two fits' likelihoods can be compared."""

from collections.abc import Mapping
from itertools import combinations

import numpy as np

from ecocapture.likelihood.extension import Extension, Term
from ecocapture.model_selection.fits import Model, same_counts, same_data


def check_comparable(models: Mapping[str, Model]) -> None:
    (first_name, first), *others = models.items()
    for name, model in others:
        if problem := _difference(first, model):
            raise ValueError(f'"{first_name}" and "{name}" cannot be compared: {problem}')


def check_same_occasions(models: Mapping[str, Model]) -> None:
    """Refuse to average models in which one label, such as a time, stands for different things."""
    every = [(name, model.fit_.structure.occasions) for name, model in models.items()]
    for (one, ours), (other, theirs) in combinations(every, 2):
        differing = ["times"] * (not np.array_equal(ours.times, theirs.times))
        for a, b in (ours.data, theirs.data), (ours.survey_data, theirs.survey_data):
            differing += [
                f'values of "{column}" in occasion_data'
                for column in a.columns.intersection(b.columns)
                if not a[column].astype(object).equals(b[column].astype(object))
            ]
        if differing:
            raise ValueError(
                f'"{one}" and "{other}" cannot be averaged: they have different {differing[0]}. '
                "Give every model the same, and different covariates different names."
            )


def _difference(first: Model, second: Model) -> str | None:
    a, b = first.fit_, second.fit_
    if (a.posterior is None) != (b.posterior is None):
        return 'one has method="ml", and the other "nuts". Use one method.'
    for ours, theirs in (a.structure, b.structure), (a.structure.scheme, b.structure.scheme):
        if (one := ours.description) != (other := theirs.description):
            return f"one likelihood is {one}, and the other {other}. Use one kind."
    if not _same_tables(a.structure.extension, b.structure.extension):
        return "they were fitted to different tables. Give every model the same rows and sources."
    if not same_data(a.rows.observed, b.rows.observed):
        return (
            "they were fitted to different data, or read them differently. Pooled codes, weights "
            "and surveys left out for a missing covariate all count. Give every model the same "
            'histories, with "." wherever any of them lacks a covariate.'
        )
    given = [
        fit.structure.given_first_event(fit.rows.observed) @ fit.rows.observed.weight
        for fit in (a, b)
    ]
    if len(a.rows.histories.alphabet) > 2 and not np.isclose(*given):
        return "only one of them takes the first event as given. Use models of one kind."
    if len(a.point[a.structure.own]) and set(a.structure.groups) != set(b.structure.groups):
        return (
            "each group has its own number never seen, and their groups differ. Give both the "
            "same groups=."
        )
    if not np.isclose(first.effective_sample_size_, second.effective_sample_size_):
        return "their effective sample sizes differ. Give both the same effective_sample_size=."
    return None


def _same_tables(first: Extension | None, second: Extension | None) -> bool:
    ours, theirs = (extension.terms if extension else () for extension in (first, second))
    return len(ours) == len(theirs) and all(map(_same_rows, ours, theirs))


def _same_rows(first: Term, second: Term) -> bool:
    if type(first) is not type(second):
        return False
    (a, a_counts), (b, b_counts) = first.observed(), second.observed()
    keys = [np.append(x, y) for x, y in zip(a, b, strict=True)]
    return same_counts(keys, a_counts * np.ones(len(a[0])), b_counts * np.ones(len(b[0])))
