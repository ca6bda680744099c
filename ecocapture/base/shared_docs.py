"""The parts of their docstrings that all estimators share."""

import re
import textwrap

_SHARED = {
    "seasons": """\
surveys : int or list of int, optional
    The number of surveys in each season. By default one season, or as the names of columns
    such as ``y1_1`` say. ``times`` and ``time`` then refer to seasons.
protocol : {"permanent", "temporary"}, default "permanent"
    Whether the same sites are followed, or each season is a new sample without transitions.""",
    "likelihood": """\
likelihood : {"conditional", "full"}, default "conditional"
    "conditional" models the animals seen and takes abundance by Horvitz-Thompson, which
    allows individual covariates. "full" estimates it in the likelihood, as MARK does.""",
    "options": """\
times : list of float, optional
    The time of each occasion, 1 to T by default. Survival is per unit of this time.
occasion_data : DataFrame or dict, optional
    Covariates with one row per occasion. An interval takes the row that starts it.
groups : str or list of str, optional
    The columns of X for which abundance and the saturated model are taken. By default, the
    categorical columns that the formulas use.
on_missing : {"raise", "unsurveyed"}, default "raise"
    Whether a survey that lacks a covariate is an error, or is treated as not made.
effective_sample_size : float, optional
    The n of AICc, in place of Program MARK's rule for the model.
n_starts : int or "auto"
    How many starts to optimise from; all but the first are random. "auto" uses up to 32,
    where the data are small or the first ends on a boundary or a ridge, or fails.
max_iter : int, default 1000
    The most iterations from each start.
backend : {"numpy", "cupy", "jax"}, optional
    The array library. By default, the one that holds X.
random_state : int, numpy.random.Generator or None, default 0
    Seeds the random starts.""",
    "attributes": """\
estimates_ : dict of DataFrame
    For each real and derived quantity: its labels, then ``estimate``, ``se``, the 95% interval
    ``lower`` and ``upper``, and ``status``. The status is "estimated", "fixed", "boundary" or
    "confounded"; the last two have no standard error, and a confounded estimate means nothing.
coef_, coef_table_, cov_ : Series, DataFrame, DataFrame
    The link-scale coefficients by parameter and term, their table, and their covariance.
loglik_, aic_, aicc_, deviance_, effective_sample_size_ : float
    The log-likelihood has no term that depends on the data alone.
c_hat_ : float
    The factor on every variance: 1, unless set by ``with_c_hat``.
n_params_ : int
    The number of structurally identifiable parameters, those on a boundary included.
converged_, n_iter_ : bool, int
starts_, starts_agree_ : DataFrame, bool
    Where each start ended, and whether all reached the same likelihood.
n_occasions_, n_features_in_ : int
    The numbers of occasions and of columns in X.""",
}


def fill_docstring(doc: str) -> str:
    """Replace lines such as ``{options}``."""
    pattern = r"^( *)\{(" + "|".join(_SHARED) + r")\}$"
    return re.sub(pattern, lambda m: textwrap.indent(_SHARED[m[2]], m[1]), doc, flags=re.MULTILINE)
