"""What every fitted estimator holds and offers."""

import warnings
from copy import copy
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.validation import check_is_fitted

from ecocapture.fitting import convergence
from ecocapture.fitting.bayes import sampling
from ecocapture.fitting.fit import Fit
from ecocapture.fitting.maximum_likelihood import fit_model
from ecocapture.histories.containers import as_frame
from ecocapture.hmm.backend import Backend
from ecocapture.inference.criteria import check_c_hat, small_sample_term
from ecocapture.model.history_design import HistoryDesign
from ecocapture.model.unique_histories import UniqueHistories
from ecocapture.quantities.estimands import COEFFICIENTS
from ecocapture.results import export, prediction, profiles, tables
from ecocapture.results.inference_data import to_inference_data
from ecocapture.results.summary import Summary, summarise

if TYPE_CHECKING:
    import xarray as xr


class Results:
    def _fit_rows(
        self,
        structure: HistoryDesign,
        rows: UniqueHistories,
        backend: Backend,
        rng: np.random.Generator,
    ) -> Self:
        if structure.model.method == "nuts":
            fit = sampling.sample_model(structure, rows, rng)
        else:
            fit = fit_model(structure, rows, backend, rng)
        self._set_tables(fit)
        self.n_occasions_ = rows.histories.n_occasions - rows.histories.notation.n_added
        self._set_criteria(fit)
        self.starts_, self.n_iter_ = convergence.starts_table(fit), fit.optimum.n_iter
        self.starts_agree_ = bool(self.starts_["best"].all() or len(self.starts_) == 1)
        self.converged_, complaints = convergence.judge(self)
        for complaint in complaints:
            warnings.warn(complaint, ConvergenceWarning, stacklevel=3)
        return self

    @property
    def posterior_(self) -> Any:
        if getattr(getattr(self, "fit_", None), "posterior", None) is None:
            raise AttributeError('posterior_ exists after a fit with method="nuts".')
        return to_inference_data(self.fit_)

    def _set_tables(self, fit: Fit) -> None:
        self.estimates_, self.coef_table_, self.cov_ = tables.result_tables(fit)
        self.coef_ = self.coef_table_["estimate"].rename("coef")
        self.fit_, self.c_hat_ = fit, fit.c_hat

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
            self.fit_.require_ml("c_hat", "model the extra variation as a random effect")
        inflated = copy(self)
        if check_c_hat(c_hat) != self.c_hat_:
            inflated._set_tables(replace(self.fit_, c_hat=float(c_hat)))
        return inflated

    def _set_criteria(self, fit: Fit) -> None:
        structure, k = fit.structure, fit.n_params
        extension = structure.extension
        usual = structure.model._sample_size(structure.scheme, fit.rows.observed)
        usual = extension.size if extension else usual
        n = structure.model.effective_sample_size or usual
        self.loglik_, self.n_params_, self.effective_sample_size_ = fit.loglik, k, float(n)
        self.aic_ = -2 * self.loglik_ + 2 * k if fit.posterior is None else np.nan
        self.aicc_ = self.aic_ + small_sample_term(k, n)
        saturated = 0.0
        if not (structure.has_individual_covariates or extension):
            observed = fit.rows.observed
            first = observed.code_at(observed.first) * structure.given_first_event(observed)
            strata = [first, *(observed.covariates[column] for column in structure.model._columns)]
            saturated = structure.scheme.saturated(fit.rows, strata)
        self.deviance_ = 2 * (saturated - self.loglik_)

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
        newdata = None if newdata is None else as_frame(newdata, "newdata")
        return prediction.predict_parameter(self.fit_, name, newdata, level)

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
        self.fit_.require_ml("profile_interval", "the intervals in estimates_ hold near a boundary")
        known = {**self.estimates_, COEFFICIENTS: self.coef_table_}
        tables.check_name(name, [*self.fit_.estimands.labels, COEFFICIENTS])
        return profiles.profile_table(self.fit_, known[name], name, where, level)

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
