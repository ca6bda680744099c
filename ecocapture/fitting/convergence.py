"""Whether a fit can be trusted, and what to try if not."""

from typing import TYPE_CHECKING

import pandas as pd

from ecocapture.fitting.bayes import sampling
from ecocapture.fitting.fit import Fit
from ecocapture.inference.optimum import SAME_OPTIMUM

if TYPE_CHECKING:
    from ecocapture.base.results import Results


def starts_table(fit: Fit) -> pd.DataFrame:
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


def judge(model: "Results") -> tuple[bool, list[str]]:
    """Whether it converged, and the warnings to give."""
    fit, best = model.fit_, model.starts_["best"]
    if fit.posterior is not None:
        tables = {**model.estimates_, "the coefficients": model.coef_table_}
        mixed = sampling.worst_mixing(tables)[0].max() < sampling.R_HAT_FAILED
        return bool(mixed), sampling.complaints(fit.posterior, tables)
    if fit.warnings:
        return fit.optimum.converged, list(fit.warnings)
    if not fit.optimum.converged:
        advice = "Raise max_iter, try" if model.n_iter_ >= fit.structure.model.max_iter else "Try"
        return False, [
            f"{type(model).__name__} did not converge in {model.n_iter_} iterations, so its "
            f"estimates cannot be trusted. {advice} n_starts=10, or simplify the model: sparse "
            "data may not support a value for every occasion."
        ]
    lonely = (
        f"Only 1 of {len(best)} starts reached the best likelihood (see starts_), so a better "
        "optimum may exist. Raise n_starts."
    )
    return True, [lonely] * bool(best.sum() == 1 < len(best))
