"""Checks on finite mixtures for individual heterogeneity: local optima, and collapsed classes."""

import itertools
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import linalg

from ecocapture.design.kinds import Multinomial
from ecocapture.fitting.fit import Fit
from ecocapture.inference.objective import half_difference, half_stencil
from ecocapture.inference.starts import LocalOptima
from ecocapture.likelihood.total import Likelihood
from ecocapture.model.model_design import ModelDesign

# Classes whose rates differ by less are equal, and one with a smaller share is empty.
_NEGLIGIBLE = 1e-3


def local_optima(likelihood: Likelihood) -> LocalOptima:
    """Return how prone a model is to local optima, from the states that it declares."""
    if _class_axis(likelihood.structure):
        return LocalOptima.USUAL
    several = all(term.n_living_states > 1 for term in likelihood.terms)
    return LocalOptima.COMMON if several else LocalOptima.RARE


def _class_axis(structure: ModelDesign) -> str | None:
    """Return the name of the axis that holds a mixture's classes, if the model has one."""
    kinds = structure.kinds.values()
    return next((kind.class_axis for kind in kinds if kind.class_axis), None)


def examine_classes(fit: Fit) -> Fit:
    """Return the fit, with a warning if two classes of a mixture are equal or one is empty.

    Equal classes fit as well as one class and an empty one with any rates. So the differences
    between them become ridges, and each class's own rates are marked confounded.
    """
    axis = _class_axis(fit.structure)
    if axis is None or not fit.optimum.converged:
        return fit
    rates, shares = _by_class(fit, axis)
    if not rates:
        return fit
    signs, contrasts = [], []
    for a, b in itertools.combinations(rates, 2):
        difference = rates[a] - rates[b]
        slopes = half_difference(difference)
        if slopes.any() and np.abs(difference[0]).max() < _NEGLIGIBLE:
            signs.append(f"classes {a} and {b} have equal rates")
            contrasts.append(slopes)
    signs += [f"class {k} is empty" for k, share in shares.items() if share[0].max() < _NEGLIGIBLE]
    if not signs:
        return fit
    optimum = fit.optimum
    if contrasts:
        apart = linalg.orth(optimum.root @ (np.vstack(contrasts) @ optimum.root).T, 1e-6)
        ridges = apart if optimum.ridges is None else np.hstack([optimum.ridges, apart])
        optimum = replace(optimum, flat=np.hstack([optimum.flat, apart]), ridges=ridges)
    warning = (
        f"The mixture has collapsed: {', and '.join(signs)}. These data show no sign of so many "
        "classes, and the rates of each mean nothing. Use fewer classes or none; or raise "
        "n_starts, in case a better optimum was missed."
    )
    return fit.changed(optimum=optimum, warnings=(*fit.warnings, warning))


def _by_class(fit: Fit, axis: str) -> tuple[dict[object, np.ndarray], dict[object, np.ndarray]]:
    """Return each class's rates, and its shares, as ``(point, row)`` on a half stencil."""
    estimands = fit.estimands
    around = fit.extended(fit.whole(half_stencil(fit.optimum.point)))
    rates: dict[object, list[np.ndarray]] = {}
    shares: dict[object, np.ndarray] = {}
    for name, at in estimands.parameters.items():
        if axis not in (labels := estimands.labels[name]).columns:
            continue
        with np.errstate(all="ignore"):
            values = estimands.quantity(name, around).values
        for level in pd.unique(labels[axis]).tolist():
            of_class = values[:, (labels[axis] == level).to_numpy()]
            if isinstance(kind := at.design.kind, Multinomial) and axis in kind.shared_axes:
                shares[level] = of_class
            else:
                rates.setdefault(level, []).append(of_class)
    return {level: np.hstack(parts) for level, parts in rates.items()}, shares
