"""Each model's information criteria, and the model weights that follow from them."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from scipy import special

from ecocapture.inference.criteria import CRITERIA, criteria
from ecocapture.model_selection.fits import Model
from ecocapture.model_selection.goodness_of_fit.predictive import predictive_loss
from ecocapture.model_selection.ranking.posterior_criteria import information_criteria, log_evidence

POSTERIOR_CRITERIA = ("LOO", "WAIC", "DIC", "PPL", "probability")
_ON_REQUEST = {"PPL": predictive_loss, "probability": log_evidence}


def choose_criterion(stated: str, c_hat: float, sampled: bool) -> str:
    """Return the column that ranks the models, or refuse one that does not suit their method."""
    usable = POSTERIOR_CRITERIA if sampled else CRITERIA
    criterion = ("LOO" if sampled else "AICc") if stated == "auto" else stated
    if criterion not in usable:
        method = "nuts" if sampled else "ml"
        raise ValueError(
            f'criterion={stated!r} is not one of {list(usable)}, for method="{method}".'
        )
    if sampled and c_hat != 1:
        raise ValueError('c_hat is for method="ml". Model the extra variation as a random effect.')
    return f"Q{criterion}" if c_hat != 1 and criterion.startswith("AIC") else criterion


def describe_fit(
    model: Model, criterion: str, c_hat: float, known: dict[str, pd.Series]
) -> dict[str, float]:
    """Return a model's row of the table. ``known`` caches the costly criteria between calls."""
    row: dict[str, float] = {"n_params": model.n_params_}
    if model.fit_.posterior is None:
        row |= {"neg2loglik": -2 * model.loglik_, "deviance": model.deviance_}
        return row | criteria(model.loglik_, model.n_params_, model.effective_sample_size_, c_hat)
    if "LOO" not in known:
        known["LOO"] = information_criteria(model)
    if criterion in _ON_REQUEST and criterion not in known:
        known[criterion] = _ON_REQUEST[criterion](model.fit_)
    return row | known["LOO"].to_dict() | known.get(criterion, known["LOO"]).to_dict()


def weighed(
    table: pd.DataFrame, criterion: str, model_prior: Mapping[str, float] | None
) -> pd.DataFrame:
    """Return the table with the columns ``delta`` and ``weight``, best model first."""
    if criterion == "probability":
        prior = pd.Series(1.0 if model_prior is None else model_prior, table.index, float)
        if not (prior > 0).all():
            raise ValueError(
                f"model_prior needs a positive number for each of {list(table.index)}."
            )
        table = table.assign(prior=prior / prior.sum())
        scores = -2 * (table["log_evidence"] + np.log(table["prior"]))
    elif model_prior is not None:
        raise ValueError('model_prior applies only with criterion="probability".')
    else:
        scores = table[criterion]
    if np.isinf(scores.min()):
        raise ValueError(f'{criterion} is infinite for every model. Use criterion="AIC".')
    delta = scores - scores.min()
    # A loss in squared counts is no likelihood, so it ranks the models but cannot weight them.
    weight = np.nan if criterion == "PPL" else special.softmax(-delta / 2)
    return table.assign(delta=delta, weight=weight).sort_values("delta", kind="stable")
