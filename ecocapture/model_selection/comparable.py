"""Whether two fits' likelihoods can be compared."""

from collections.abc import Mapping

import numpy as np

from ecocapture.base import MultieventModel
from ecocapture.model_selection.fits import same_data


def check_comparable(models: Mapping[str, MultieventModel]) -> None:
    (first_name, first), *others = models.items()
    for name, model in others:
        if problem := _difference(first, model):
            raise ValueError(f'"{first_name}" and "{name}" cannot be compared: {problem}')


def _difference(first: MultieventModel, second: MultieventModel) -> str | None:
    a, b = first._fit, second._fit
    if (a.posterior is None) != (b.posterior is None):
        return 'one has method="ml", and the other "nuts". Use one method.'
    schemes = a.structure.scheme.description, b.structure.scheme.description
    if schemes[0] != schemes[1]:
        return f"one likelihood is {schemes[0]}, and the other {schemes[1]}. Use one kind."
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
