"""Whether a fit can be trusted, and what to try if not."""

from collections.abc import Mapping

import pandas as pd

from ecocapture.fitting.bayes import sampling
from ecocapture.fitting.fit import Fit
from ecocapture.inference.optimum import SAME_OPTIMUM


def starts_table(fit: Fit) -> pd.DataFrame:
    """Return a table of where each start of the optimiser ended."""
    starts = fit.optimum.starts
    lowest = starts.values.min() if fit.posterior else fit.optimum.value
    return pd.DataFrame(
        {
            "loglik": -starts.values,
            "converged": starts.converged,
            "n_iter": starts.n_iter,
            "best": starts.values <= lowest + SAME_OPTIMUM,
        }
    )


def judge(fit: Fit, tables: Mapping[str, pd.DataFrame]) -> tuple[bool, list[str]]:
    """Return whether a fit with these result tables converged, and the warnings to give."""
    converged, messages = _judge_search(fit, tables)
    return converged, [*messages, *fit.doubts]


def _judge_search(fit: Fit, tables: Mapping[str, pd.DataFrame]) -> tuple[bool, list[str]]:
    optimum = fit.optimum
    if fit.posterior is not None:
        mixed = sampling.worst_mixing(tables)[0].max() < sampling.R_HAT_FAILED
        return bool(mixed), sampling.complaints(fit.posterior, tables)
    if fit.warnings:
        return optimum.converged, list(fit.warnings)
    if not optimum.converged:
        advice = (
            "Raise max_iter, try" if optimum.n_iter >= fit.structure.options.max_iter else "Try"
        )
        return False, [
            f"{fit.facts.model} did not converge in {optimum.n_iter} iterations, so its "
            f"estimates cannot be trusted. {advice} n_starts=10, or simplify the model: sparse "
            "data may not support a value for every occasion."
        ]
    best = starts_table(fit)["best"]
    if len(best) > 1 and best.sum() == 1:
        return True, [
            f"Only 1 of {len(best)} starts reached the best likelihood (see starts_), so a better "
            "optimum may exist. Raise n_starts."
        ]
    return True, []
