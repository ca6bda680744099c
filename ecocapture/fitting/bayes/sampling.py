"""Fitting by NUTS, and the warnings to give when the sampler struggled."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from ecocapture.fitting.bayes.penalty import Penalty
from ecocapture.fitting.bayes.posterior import Posterior, at_draws
from ecocapture.fitting.bayes.start import Start, find_start
from ecocapture.fitting.bayes.target import Target
from ecocapture.fitting.fit import Facts, Fit
from ecocapture.fitting.identifiability import redundancy
from ecocapture.fitting.maximum_likelihood import prepare
from ecocapture.hmm.backend import Backend
from ecocapture.inference import nuts
from ecocapture.inference.linear_algebra import triangle_of
from ecocapture.likelihood.total import Likelihood
from ecocapture.quantities.estimands import COEFFICIENTS

R_HAT_DOUBTFUL, R_HAT_FAILED, LEAST_ESS = 1.01, 1.05, 400
_ACCEPT = 0.8
# Much of a prior with hard limits lies near them, where trajectories are cut short and mix slowly.
_THINNING_AT_LIMITS = 10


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
    penalty = Penalty(likelihood, whole=True)
    target = Target(likelihood, penalty)
    draws, stats, start = draw(target, rng)
    points = target.points(np, start.whitening.samples(np, draws.reshape(-1, target.size))[0])
    mean, empty = points.mean(axis=0), np.zeros((target.size, 0))
    root = triangle_of((points - mean) / np.sqrt(len(points) - 1)).T
    value = -float(bound(mean[None])[0][0])
    optimum = replace(start.mode, point=mean, value=value, root=root, flat=empty, normals=empty.T)
    redundant = redundancy(bound, generic_point, rank_rng, penalty)
    fit = Fit(likelihood, facts, optimum, generic_point, redundant, penalty)

    points, estimands = points.reshape(*draws.shape[:2], -1), fit.estimands
    tables = parameter_draws(fit, points)
    if (derived := estimands.derived) is not None:
        tables |= at_draws(lambda x: derived.realised(x, rng), points)
    posterior = Posterior(draws, points, stats, tables, target.has_limits, start.whitening)
    return fit.changed(posterior=posterior)


def parameter_draws(fit: Fit, points: np.ndarray) -> dict[str, np.ndarray]:
    """Return the ``(chain, draw, row)`` values of the tables that need only the coordinates."""
    estimands = fit.estimands
    names = [COEFFICIENTS, *(name for name in estimands.labels if not estimands.needs_rows(name))]
    return at_draws(lambda x: estimands.quantities(names, x), fit.extended(points))


def draw(
    target: Target, rng: np.random.Generator, with_data: bool = True
) -> tuple[np.ndarray, dict[str, np.ndarray], Start]:
    """Return ``(chain, draw, size)`` draws, their statistics, and where they started.

    The start's ``whitening`` turns the draws into samples of the target.
    """
    options, start = target.structure.options, find_start(target, with_data, rng)
    accept, is_close = options.target_accept or _ACCEPT, bool(target.effects)
    thin = _THINNING_AT_LIMITS if target.has_limits and not with_data else 1
    settings = nuts.Settings(
        thin * options.n_draws, thin * options.n_warmup, options.n_chains, accept, is_close
    )
    backend = Backend.named("jax")
    with backend.scope():
        potential, data = target.potential(with_data)
        draws, stats = nuts.sample(
            start.whitening.potential(backend.xp, potential),
            data,
            start.centre,
            start.root,
            start.whitening.log_density(lambda x: target.log_density(x, with_data)),
            settings,
            rng,
        )
    return draws[:, ::thin], {name: x[:, ::thin] for name, x in stats.items()}, start


def worst_mixing(tables: Mapping[str, pd.DataFrame]) -> tuple[pd.Series, pd.Series]:
    """Return each table's largest R-hat and its smallest effective sample size."""
    r_hat = pd.Series({name: table["r_hat"].max() for name, table in tables.items()})
    return r_hat, pd.Series({name: table["ess"].min() for name, table in tables.items()})


def complaints(posterior: Posterior, tables: Mapping[str, pd.DataFrame]) -> list[str]:
    """Return warnings of divergences, of a high R-hat, and of too few effective draws."""
    r_hat, ess = worst_mixing(tables)
    messages = []
    diverging, steps = posterior.stats["diverging"], posterior.stats["n_steps"]
    # A trajectory that leaves a hard limit is flagged too, and then does no harm.
    if diverging.any() and not posterior.has_limits:
        messages.append(
            f"{diverging.sum():.0f} of {diverging.size} transitions diverged, so part of the "
            "posterior may be missed. Set target_accept=0.99, or give tighter priors to what "
            "the data say little about."
        )
    if r_hat.max() > R_HAT_DOUBTFUL:
        messages.append(
            f"The chains disagree: R-hat is {r_hat.max():.3f} for {r_hat.idxmax()}, and should be "
            f"under {R_HAT_DOUBTFUL}. Raise n_warmup and n_draws. If it stays high, the posterior "
            "has several modes: simplify the model or tighten its priors."
        )
    if ess.min() < LEAST_ESS:
        needed = np.ceil(steps.shape[1] * 1.5 * LEAST_ESS / ess.min() / 500) * 500
        messages.append(
            f"There are only {ess.min():.0f} effective draws for {ess.idxmin()}, and credible "
            f"intervals need {LEAST_ESS}. Set n_draws={needed:.0f}."
        )
    return messages
