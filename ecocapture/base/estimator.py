"""The scikit-learn interface that every model shares."""

import warnings
from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, DensityMixin, clone
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.validation import check_is_fitted

from ecocapture.base import convergence, export, prediction, profiles, scenario, states, tables
from ecocapture.base.bayes import sampling
from ecocapture.base.bayes.inference_data import to_inference_data
from ecocapture.base.blueprint import Blueprint
from ecocapture.base.design_table import design_table
from ecocapture.base.fitting import Fit, fit_model
from ecocapture.base.impossible import refuse_out_of_order
from ecocapture.base.likelihood import Likelihood
from ecocapture.base.report import COEFFICIENTS
from ecocapture.base.structure import Structure
from ecocapture.base.summary import Summary, summarise
from ecocapture.histories.parsing import parse_histories
from ecocapture.hmm.backend import Backend
from ecocapture.inference.criteria import check_c_hat, small_sample_term

if TYPE_CHECKING:
    import xarray as xr

_PREDICTIVE_DRAWS = 500


class MultieventModel(Blueprint, DensityMixin, BaseEstimator):
    """The base of every model, and of your own: a hidden Markov model of encounter histories.

    A subclass lists its parameters as annotated attributes, which become constructor arguments,
    and describes each in ``_parameters``. Three methods then return the non-zero cells of its
    matrices, as arithmetic on the parameters that their arguments name:

    ``_release``
        ``{(state, event): probability}`` at first capture. These sum to 1, in all or for each
        event; in the second case the likelihood takes the first event as given.
    ``_transition``
        ``{(state, next state): probability}``.
    ``_events``
        ``{(state, event): probability}`` after first capture. The event "0" is not seen.

    ``_derived`` may describe further tables; each ``name`` there needs a method ``_name``.

    Parameters
    ----------
    {options}

    Attributes
    ----------
    {attributes}

    References
    ----------
    Pradel, R. (2005). Multievent: an extension of multistate capture-recapture models to
    uncertain states. Biometrics 61, 442-447.

    Examples
    --------
    >>> from ecocapture import Survival
    >>> class AlwaysSeen(MultieventModel):
    ...     phi: str = "~ 1"
    ...     _parameters = {"phi": Survival()}
    ...     def _release(self):
    ...         return {("alive", "1"): 1}
    ...     def _transition(self, phi):
    ...         return {("alive", "alive"): phi, ("alive", "dead"): 1 - phi, ("dead", "dead"): 1}
    ...     def _events(self):
    ...         return {("alive", "1"): 1, ("dead", "0"): 1}
    >>> AlwaysSeen().fit(["111", "110", "100"]).estimates_["phi"].round(2)
       estimate    se  lower  upper     status
    0       0.6  0.22    0.2    0.9  estimated
    """

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.categorical = tags.input_tags.positive_only = True
        tags.input_tags.allow_nan = tags.input_tags.string = True
        return tags

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Fit by maximum likelihood, or draw from the posterior.

        Parameters
        ----------
        X : DataFrame, list of str, or 2-D array
            One row per animal. A DataFrame has a text column ``ch`` (or ``y1 ... yT``), an
            optional ``freq``, and any covariates. 0 is not seen; ".", "-" or NaN is not
            surveyed; a negative ``freq`` is not released after the last capture.
        y : ignored
        sample_weight : array-like, optional
            Multiplies ``freq``.

        Returns
        -------
        self
        """
        self._check_options()
        histories = parse_histories(X, sample_weight)
        structure = Structure(clone(self), histories)
        rows = structure.rows(histories, fitting=True)
        if self.method == "nuts":
            fit = sampling.sample_model(structure, rows, generator(self.random_state))
        else:
            fit = fit_model(structure, rows, self._backend_for(X), generator(self.random_state))
        self._set_tables(fit)
        self.n_occasions_ = histories.n_occasions
        self.n_features_in_ = X.shape[1] if getattr(X, "ndim", 1) == 2 else 1
        self._set_criteria(fit)
        self.starts_, self.n_iter_ = convergence.starts_table(fit), fit.optimum.n_iter
        self.starts_agree_ = bool(self.starts_["best"].all() or len(self.starts_) == 1)
        self.converged_, complaints = convergence.judge(self)
        for complaint in complaints:
            warnings.warn(complaint, ConvergenceWarning, stacklevel=2)
        return self

    @property
    def posterior_(self) -> Any:
        if getattr(getattr(self, "_fit", None), "posterior", None) is None:
            raise AttributeError('posterior_ exists after a fit with method="nuts".')
        return to_inference_data(self._fit)

    def _set_tables(self, fit: Fit) -> None:
        self.estimates_, self.coef_table_, self.cov_ = tables.result_tables(fit)
        self.coef_ = self.coef_table_["estimate"].rename("coef")
        self._fit, self.c_hat_ = fit, fit.c_hat

    def with_c_hat(self, c_hat: float) -> Self:
        """A copy of the fit whose standard errors and intervals allow for overdispersion.

        Parameters
        ----------
        c_hat : float
            The factor on every variance, 1 or more. It replaces any given before.

        Returns
        -------
        estimator
        """
        check_is_fitted(self)
        if c_hat != 1:
            self._fit.require_ml("c_hat", "model the extra variation as a random effect")
        inflated = copy(self)
        if check_c_hat(c_hat) != self.c_hat_:
            inflated._set_tables(replace(self._fit, c_hat=float(c_hat)))
        return inflated

    def _backend_for(self, X: Any) -> Backend:
        if self.backend is not None:
            return Backend.named(self.backend)
        return Backend.of(X.data if hasattr(X, "coords") else X)

    def _set_criteria(self, fit: Fit) -> None:
        structure, k = fit.structure, fit.n_params
        n = self.effective_sample_size or structure.scheme.sample_size(fit.rows.observed)
        self.loglik_, self.n_params_, self.effective_sample_size_ = fit.loglik, k, float(n)
        self.aic_ = -2 * self.loglik_ + 2 * k if fit.posterior is None else np.nan
        self.aicc_ = self.aic_ + small_sample_term(k, n)
        saturated = 0.0
        if not structure.has_individual_covariates:
            observed = fit.rows.observed
            first = observed.code_at(observed.first) * structure.given_first_event(observed)
            strata = [first, *(observed.covariates[column] for column in self._columns)]
            saturated = structure.scheme.saturated(fit.rows, strata)
        self.deviance_ = 2 * (saturated - self.loglik_)

    def _likelihood_of(self, X: Any, sample_weight: Any = None) -> Likelihood:
        check_is_fitted(self)
        rows = self._fit.structure.rows(parse_histories(X, sample_weight))
        return Likelihood(self._fit.structure, rows, self._backend_for(X))

    def _logliks(self, likelihood: Likelihood) -> np.ndarray:
        each = likelihood.conditional_logliks(self._fit.points(_PREDICTIVE_DRAWS))
        logliks = np.logaddexp.reduce(each) - np.log(len(each))
        refuse_out_of_order(likelihood.structure, likelihood.rows, np.isinf(logliks))
        return logliks

    def score_samples(self, X: Any) -> np.ndarray:
        """The log-probability of each row's history, for one animal.

        It is conditional on what put the row in the data: its first capture or, in a
        Jolly-Seber model under either likelihood, being seen at least once.

        Parameters
        ----------
        X : DataFrame, list of str, or 2-D array
            Histories, as in `fit`.

        Returns
        -------
        ndarray of shape (n_rows,)
        """
        likelihood = self._likelihood_of(X)
        assert likelihood.rows.histories.source is not None
        became = likelihood.rows.histories.source[1]
        return self._logliks(likelihood)[became]

    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """The mean of `score_samples`, weighted by the absolute ``freq``.

        Parameters
        ----------
        X : DataFrame, list of str, or 2-D array
            Histories, as in `fit`.
        y : ignored
        sample_weight : array-like, optional
            Multiplies ``freq``.

        Returns
        -------
        float
        """
        likelihood = self._likelihood_of(X, sample_weight)
        weight = likelihood.rows.observed.weight
        if not weight.any():
            raise ValueError("Every freq or sample_weight is zero. Give at least one animal.")
        logliks = self._logliks(likelihood)
        return float(np.average(logliks[weight > 0], weights=weight[weight > 0]))

    def predict_proba(self, X: Any) -> "xr.DataArray":
        """The probability of each hidden state on each occasion, given the whole history.

        Parameters
        ----------
        X : DataFrame, list of str, or 2-D array
            Histories, as in `fit`.

        Returns
        -------
        xarray.DataArray with dimensions (row, time, state)
            Beside the model's states are "not marked", if the model starts at first capture,
            and "removed", if X has losses on capture.
        """
        return states.state_probabilities(
            self._likelihood_of(X), self._fit.points(_PREDICTIVE_DRAWS)
        )

    def predict(self, X: Any) -> "xr.DataArray":
        """The likeliest path of hidden states for each history (Viterbi).

        Parameters
        ----------
        X : DataFrame, list of str, or 2-D array
            Histories, as in `fit`.

        Returns
        -------
        xarray.DataArray with dimensions (row, time)
            State labels, as in `predict_proba`.
        """
        return states.likeliest_states(self._likelihood_of(X), self._fit.point)

    def predict_parameter(
        self, name: str, newdata: Any = None, *, level: float = 0.95
    ) -> pd.DataFrame:
        """A parameter at new covariate values, with the transforms learned in `fit`.

        Parameters
        ----------
        name : str
            The parameter, such as "phi", or a table derived from parameters alone.
        newdata : DataFrame or dict, optional
            The covariates that its formula uses. Each row is repeated over any built-in
            variable, such as ``time``, that is left out. By default, the rows of ``estimates_``.
        level : float, default 0.95
            The intervals' coverage.

        Returns
        -------
        DataFrame
            With the columns of ``estimates_[name]``, and the index of ``newdata``.
        """
        check_is_fitted(self)
        return prediction.predict_parameter(self._fit, name, newdata, level)

    def profile_interval(
        self, name: str, where: str | None = None, *, level: float = 0.95
    ) -> pd.DataFrame:
        """Profile-likelihood intervals, which also hold on and near a boundary.

        Parameters
        ----------
        name : str
            A key of ``estimates_``, or "coef" for the coefficients.
        where : str, optional
            A condition that chooses rows, such as ``"time == 3"``.
        level : float, default 0.95
            The intervals' coverage.

        Returns
        -------
        DataFrame
            The rows of ``estimates_[name]``, with ``lower`` and ``upper`` from the profile.
        """
        check_is_fitted(self)
        self._fit.require_ml("profile_interval", "the intervals in estimates_ hold near a boundary")
        known = {**self.estimates_, COEFFICIENTS: self.coef_table_}
        tables.check_name(name, [*self._fit.report.labels, COEFFICIENTS])
        return profiles.profile_table(self._fit, known[name], name, where, level)

    def simulate(
        self,
        X: Any = None,
        *,
        n: int | Sequence[int] | None = None,
        n_occasions: int | None = None,
        values: Mapping[str, Any] | None = None,
        random_state: Any = None,
    ) -> pd.DataFrame:
        """Draw histories: from the fit and its design, or from stated values and a stated design.

        Parameters
        ----------
        X : DataFrame, optional
            The design. Histories give their releases (or, in a Jolly-Seber model, the
            population that they imply), surveys, covariates and rates of loss on capture.
            A table without histories lists the animals: their covariates, ``freq`` and,
            optionally, the ``cohort`` in which they are released.
        n : int or list of int, optional
            In place of X: the number of animals (in a Jolly-Seber model, the superpopulation),
            or the number first released on each occasion.
        n_occasions : int, optional
            The length of a history. Needed unless a fit, histories, ``times``, ``surveys`` or
            a list ``n`` gives it.
        values : dict, optional
            True values by parameter: a number, an array over its axes, or a dict of its
            formula's coefficients. Others come from the fit, or from fixed values.
        random_state : int or numpy.random.Generator, optional

        Returns
        -------
        DataFrame
            An X with one row for each animal seen.
        """
        fit, rng = getattr(self, "_fit", None), generator(random_state)
        return scenario.simulate(self, fit, X, n, n_occasions, values or {}, rng)

    def design_table(self, X: Any, name: str) -> pd.DataFrame:
        """The rows that a parameter's formula and conditions see. Needs no fit.

        Parameters
        ----------
        X : DataFrame, list of str, or 2-D array
            Histories, as in `fit`.
        name : str
            The parameter.

        Returns
        -------
        DataFrame
            The distinct combinations of the built-in variables, ``occasion_data``, the groups
            and the covariates in use; then ``fixed``, the fixed value or NaN.
        """
        histories = parse_histories(X)
        structure = Structure(clone(self), histories)
        tables.check_name(name, list(structure.ties))
        return design_table(structure, histories, name)

    def summary(self) -> Summary:
        """The fit's criteria and estimates.

        Returns
        -------
        str
            Print it; a notebook shows it as tables.
        """
        check_is_fitted(self)
        return summarise(self)

    def to_xarray(self) -> "xr.Dataset":
        """The estimates, coefficients and criteria; ``.to_netcdf(path)`` stores them.

        Returns
        -------
        xarray.Dataset
            For each quantity, variables such as ``phi``, ``phi_se``, ``phi_lower``,
            ``phi_upper`` and ``phi_status``. The attribute ``format_version`` names the layout.
        """
        check_is_fitted(self)
        return export.to_dataset(self)


def generator(random_state: Any) -> np.random.Generator:
    if isinstance(random_state, np.random.RandomState):
        random_state = random_state.randint(2**31)
    return np.random.default_rng(random_state)
