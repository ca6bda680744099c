"""Prior-posterior overlap, a check for weakly identifiable parameters."""

from typing import Any

import numpy as np
import pandas as pd

from ecocapture.fitting.bayes.sampling import parameter_draws
from ecocapture.model.options import generator
from ecocapture.model_selection.fits import posterior_fit
from ecocapture.model_selection.ranking.posterior_criteria import prior_samples
from ecocapture.quantities.estimands import COEFFICIENTS
from ecocapture.quantities.random_tables import EFFECTS

_BINS, _WEAK = 40, 0.35


def prior_overlap(
    estimator: Any, X: Any = None, *, random_state: Any = None, **tables: Any
) -> pd.DataFrame:
    """Return the area that each value's prior and posterior densities share.

    It is taken over 40 bins of equal prior probability, so it is never below 0.025.

    Parameters
    ----------
    estimator : estimator
        With ``method="nuts"``. If it is not fitted, it is fitted to X.
    X : DataFrame, optional
        By default, the data of the fit.
    random_state : int or numpy.random.Generator, optional
    **tables : DataFrame
        For an `IntegratedPopulation`, the other tables that go with X.

    Returns
    -------
    DataFrame
        For each ``quantity`` and its labels, unless fixed: ``overlap``, and ``weak``, which is
        true above 0.35. The data say little about such a value beyond what the prior does.

    References
    ----------
    Gimenez, O., Morgan, B. J. T. and Brooks, S. P. (2009). Weak identifiability in models for
    mark-recapture-recovery data. In Modeling demographic processes in marked populations.

    Examples
    --------
    >>> from ecocapture import KnownFate
    >>> model = KnownFate(method="nuts").fit(["1010"] * 60 + ["1011"] * 15 + ["1100"] * 25)
    >>> prior_overlap(model, random_state=0)["weak"].any().item()
    False
    """
    fit = posterior_fit(estimator, X, **tables)
    assert fit.posterior is not None
    target, samples = prior_samples(fit, generator(random_state))
    pooled = samples.reshape(-1, target.size)
    priors = parameter_draws(fit, target.points(np, pooled)[None])
    priors = {n: v for n, v in priors.items() if n != COEFFICIENTS and not n.endswith(EFFECTS)}
    labels, tables = fit.estimands.labels, {}
    for name, (prior,) in priors.items():
        posterior = fit.posterior.tables[name].reshape(-1, prior.shape[1])
        edges = np.quantile(prior, np.arange(1, _BINS) / _BINS, axis=0)
        bins = [np.searchsorted(e, values) for e, values in zip(edges.T, posterior.T, strict=True)]
        shares = np.array([np.bincount(b, minlength=_BINS) for b in bins]) / len(posterior)
        table = labels[name].astype(object).assign(overlap=np.minimum(shares, 1 / _BINS).sum(1))
        tables[name] = table[np.ptp(prior, axis=0) > 1e-12]
    result = pd.concat(tables, names=["quantity"]).reset_index("quantity").reset_index(drop=True)
    overlap = result.pop("overlap")
    return result.assign(overlap=overlap, weak=overlap > _WEAK)
