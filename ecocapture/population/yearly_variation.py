"""Test whether the data vary between years in a way that the model leaves out.

Each rate without year effects gets a score test for the variance of random ones (Lin 1997,
Biometrika 84, 309-326). It needs no refit, but only the gradient and curvature at the estimates.
"""

from collections.abc import Sequence
from copy import copy
from dataclasses import replace

import numpy as np
from scipy import special

from ecocapture.design.param import Param
from ecocapture.design.random_effects import split_random
from ecocapture.fitting.fit import Fit
from ecocapture.inference.objective import STEP
from ecocapture.likelihood.total import Likelihood
from ecocapture.population.future_rates import FutureRates

_RATES = ("phi", "f", "S", "immigration")
# The chance of a false alarm, which the rates share; and that from the counts.
_LEVEL, _LEVEL_OF_COUNTS = 0.04, 0.01
# An information below this, per squared logit, is rounding error.
_LEAST_INFORMATION = 1e-3
_NARROW = "so the forecast's intervals are too narrow"


def omitted_variation(rates: FutureRates) -> str | None:
    """Return a warning that names the rates that vary more than the model lets them, if any do."""
    designs = rates.fit.structure.designs
    names = [
        name
        for name in _RATES
        if name in rates.names
        and designs[name].n_coordinates
        and designs[name].form.curve is None
        and "time" not in designs[name].form.variables
    ]
    if varying := _varying_rates(rates.fit, names):
        found = " and ".join(f"{name} (p = {p:.1g})" for name, p in varying.items())
        cure = " and ".join(_with_year_effects(name, designs[name].setting) for name in varying)
        return (
            f"The data show yearly variation in {found} that the model leaves out, {_NARROW}. "
            f"Refit with {cure}."
        )
    if (p := _p_of_counts(rates)) < _LEVEL_OF_COUNTS:
        cure = "Add (1 | time) to a rate's formula" if rates.dynamics else "Estimate growth_sd"
        return (
            f"The counts vary more between years than the model allows (p = {p:.1g}), {_NARROW}. "
            f"{cure}; or, if it is the counting that varies, choose another count_error."
        )
    return None


def _with_year_effects(name: str, setting: object) -> str:
    """Return the argument that adds random year effects to a rate."""
    if not isinstance(setting, str):
        stated = isinstance(setting, Param) and setting.index is not None
        return f"{'a formula and ' * stated}(1 | time) in the Param of {name}"
    terms = setting.strip().removeprefix("~").strip()
    return f'{name}="~ {"" if terms == "1" else f"{terms} + "}(1 | time)"'


def _varying_rates(fit: Fit, names: Sequence[str]) -> dict[str, float]:
    """Return the p-value of each rate whose test is significant.

    The counts see every rate, so the clearest is taken first, and the rest are tested with that
    one free to vary.
    """
    if not names:
        return {}
    score, information, owner = _scores(fit, names)
    varying: dict[str, float] = {}
    while len(owner):
        p_values = {
            str(name): _p_value(score[own], information[np.ix_(own, own)])
            for name in np.unique(owner)
            for own in [owner == name]
        }
        name = min(p_values, key=p_values.__getitem__)
        if not p_values[name] < _LEVEL / len(names):
            break
        varying[name], own = p_values[name], owner == name
        # Its effects get a prior with an SD of about 1 logit, which keeps this invertible.
        among = information[np.ix_(own, own)] + np.eye(own.sum())
        shared = information[np.ix_(own, ~own)]
        weights = np.linalg.solve(among, shared).T
        score = score[~own] - weights @ score[own]
        information, owner = information[np.ix_(~own, ~own)] - weights @ shared, owner[~own]
    return varying


def _scores(fit: Fit, names: Sequence[str]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the scores of yearly effects on these rates, their covariance, and each one's rate.

    The covariance allows for all that the fit estimated.
    """
    structure, grids, terms = copy(fit.structure), fit.likelihood.grids(), {}
    structure.designs = dict(structure.designs)
    for name in names:
        design = structure.designs[name] = copy(structure.designs[name])
        (terms[name],) = split_random("~ (1 | time)", name, ["time"])[1].values()
        grid = grids[name]
        terms[name].encode(grid, np.isnan(design.fixed(grid)) & grid.exists, learn=True)
        design.form = copy(design.form)
        design.form.random = [*design.form.random, terms[name]]
        design.variables = list(dict.fromkeys([*design.variables, "time"]))
    added = [placed for placed in structure.random if placed.term in terms.values()]
    is_fitted = np.ones(len(fit.point) + sum(p.effects.stop - p.start for p in added), bool)
    for placed in added:
        is_fitted[placed.start : placed.effects.stop] = False
    effects = np.concatenate([placed.positions[0, :-1] for placed in added])
    owner = np.concatenate([[placed.parameter] * placed.term.n_levels for placed in added])

    points = np.zeros((len(effects) + 1, len(is_fitted)))
    points[:, is_fitted] = fit.point
    points[np.arange(1, len(points)), effects] = STEP
    wider = [replace(term.marginal(), structure=structure) for term in fit.likelihood.terms]  # type: ignore[type-var]
    with np.errstate(all="ignore"):
        gradients = np.nan_to_num(Likelihood(structure, wider).bind()(points)[1])
    curvature = (gradients[0] - gradients[1:]) / STEP
    explained = curvature[:, is_fitted] @ fit.root
    information = curvature[:, effects] - explained @ explained.T
    # Away from their optimum, year effects can have a negative curvature.
    values, axes = np.linalg.eigh((information + information.T) / 2)
    information = (axes * np.maximum(values, 0)) @ axes.T
    return gradients[0, effects] / np.sqrt(fit.c_hat), information, owner


def _p_value(score: np.ndarray, information: np.ndarray) -> float:
    """Return the chance of so large a sum of squared scores, by Pearson's three-moment fit."""
    weights = np.linalg.eigvalsh(information)
    if weights.max() < _LEAST_INFORMATION:
        return 1.0
    first, second, third = (np.sum(weights**k) for k in (1, 2, 3))
    df = second**3 / third**2
    return float(special.chdtrc(df, max((score @ score - first) * second / third + df, 0)))


def _p_of_counts(rates: FutureRates) -> float:
    """Return the p-value of the counts' squared innovations, their errors of prediction."""
    with np.errstate(all="ignore"):
        by_source = rates.process.marginal().moments(rates.trajectory.at_estimates)
    if "counts" not in by_source:
        return 1.0
    counts, is_counted = by_source["counts"], rates.process.unit_weights()["counts"] > 0
    with np.errstate(all="ignore"):
        squares = ((counts.observed - counts.mean) ** 2 / counts.variance)[0, is_counted]
    # The first count goes to estimate the first year's number.
    return float(special.chdtrc(max(len(squares) - 1, 1), squares.sum() / rates.fit.c_hat))
