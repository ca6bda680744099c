"""From histories to a posterior, and what to say when the sampler struggled."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from ecocapture.fitting.bayes.penalty import Penalty
from ecocapture.fitting.bayes.posterior import Posterior, at_draws
from ecocapture.fitting.bayes.target import Target
from ecocapture.fitting.fit import Facts, Fit
from ecocapture.fitting.identifiability import redundancy
from ecocapture.fitting.maximum_likelihood import prepare
from ecocapture.fitting.mixtures import local_optima
from ecocapture.hmm.backend import Backend
from ecocapture.inference import nuts
from ecocapture.inference.linear_algebra import triangle_of
from ecocapture.inference.optimum import Optimum
from ecocapture.inference.starts import search
from ecocapture.likelihood.total import Likelihood
from ecocapture.quantities.estimands import COEFFICIENTS

R_HAT_DOUBTFUL, R_HAT_FAILED, LEAST_ESS = 1.01, 1.05, 400
# Random effects make a funnel, whose neck needs shorter steps.
_ACCEPT, _ACCEPT_WITH_RANDOM = 0.8, 0.95


def sample_model(likelihood: Likelihood, facts: Facts, rng: np.random.Generator) -> Fit:
    """Draw from the posterior by NUTS, and tabulate every quantity at each draw."""
    nuts.require_bayes()
    bound, _, generic_point, rank_rng = prepare(likelihood, Backend())
    if not len(generic_point):
        raise ValueError(
            'Every parameter is fixed, so there is nothing to sample. Use method="ml".'
        )
    for term in likelihood.terms:
        term.require_whole_counts('method="nuts" cannot use fractional counts: round freq first.')
    target = Target(likelihood, penalty := Penalty(likelihood, whole=True))
    samples, stats, mode = draw(target, rng)
    pooled = samples.reshape(-1, target.size)
    points = target.points(np, pooled)
    mean, nothing = points.mean(axis=0), np.zeros((target.n, 0))
    root = triangle_of((points - mean) / np.sqrt(len(points) - 1)).T
    value = -float(bound(mean[None])[0][0])
    optimum = replace(mode, point=mean, value=value, root=root, flat=nothing, normals=nothing.T)
    redundant = redundancy(bound, generic_point, rank_rng, penalty)
    fit = Fit(likelihood, facts, optimum, generic_point, redundant, penalty)

    points, estimands = points.reshape(*samples.shape[:2], -1), fit.estimands
    tables = parameter_draws(fit, points)
    if (derived := estimands.derived) is not None:
        tables |= at_draws(lambda x: derived.realised(x, rng), points)
    spreads = target.spreads(pooled)
    tables |= {name: v.reshape(*samples.shape[:2], -1) for name, (_, v) in spreads.items()}
    labels = {name: table for name, (table, _) in spreads.items()}
    return fit.changed(
        posterior=Posterior(samples, points, stats, tables, labels, target.has_limits)
    )


def parameter_draws(fit: Fit, points: np.ndarray) -> dict[str, np.ndarray]:
    """The tables that depend on the coordinates alone."""
    estimands = fit.estimands
    names = [COEFFICIENTS, *(name for name in estimands.labels if not estimands.needs_rows(name))]
    return at_draws(lambda x: estimands.quantities(names, x), fit.extended(points))


def draw(
    target: Target, rng: np.random.Generator, with_data: bool = True
) -> tuple[np.ndarray, dict[str, np.ndarray], Optimum]:
    """The samples, their statistics, and the mode that they started around."""
    model, objective = target.structure.options, target.at_start(with_data)
    n_starts = model.n_starts if with_data else 1
    mode = search(objective, n_starts, model.max_iter, rng, local_optima(target.likelihood))
    accept = model.target_accept or (_ACCEPT_WITH_RANDOM if target.effects else _ACCEPT)
    settings = nuts.Settings(model.n_draws, model.n_warmup, model.n_chains, accept)
    with Backend.named("jax").scope():
        samples, stats = nuts.sample(
            *target.potential(with_data),
            *target.approximation(objective, mode.point),
            lambda x: target.log_density(x, with_data),
            settings,
            rng,
        )
    return samples, stats, mode


def worst_mixing(tables: Mapping[str, pd.DataFrame]) -> tuple[pd.Series, pd.Series]:
    """Each table's largest R-hat and smallest ESS."""
    r_hat = pd.Series({name: table["r_hat"].max() for name, table in tables.items()})
    return r_hat, pd.Series({name: table["ess"].min() for name, table in tables.items()})


def complaints(posterior: Posterior, tables: Mapping[str, pd.DataFrame]) -> list[str]:
    (r_hat, ess), found = worst_mixing(tables), []
    diverging, steps = posterior.stats["diverging"], posterior.stats["n_steps"]
    # A trajectory that leaves a hard limit is flagged too, and then does no harm.
    if diverging.any() and not posterior.has_limits:
        found.append(
            f"{diverging.sum():.0f} of {diverging.size} transitions diverged, so part of the "
            "posterior may be missed. Set target_accept=0.99, or give tighter priors to what "
            "the data say little about."
        )
    if r_hat.max() > R_HAT_DOUBTFUL:
        found.append(
            f"The chains disagree: R-hat is {r_hat.max():.3f} for {r_hat.idxmax()}, and should be "
            f"under {R_HAT_DOUBTFUL}. Raise n_warmup and n_draws. If it stays high, the posterior "
            "has several modes: simplify the model or tighten its priors."
        )
    if ess.min() < LEAST_ESS:
        needed = np.ceil(steps.shape[1] * 1.5 * LEAST_ESS / ess.min() / 500) * 500
        found.append(
            f"There are only {ess.min():.0f} effective draws for {ess.idxmin()}, and intervals "
            f"need {LEAST_ESS}. Set n_draws={needed:.0f}."
        )
    return found
