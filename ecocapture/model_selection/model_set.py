"""Ranking and averaging a set of models."""

import warnings
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import special, stats
from sklearn.base import BaseEstimator, MetaEstimatorMixin, clone
from sklearn.exceptions import FitFailedWarning
from sklearn.model_selection import ParameterGrid
from sklearn.utils.validation import check_is_fitted

from ecocapture.base import MultieventModel
from ecocapture.base.structure import Structure
from ecocapture.base.tables import check_name
from ecocapture.histories.parsing import parse_histories
from ecocapture.inference.criteria import CRITERIA, check_c_hat, criteria
from ecocapture.inference.intervals import RESULT_COLUMNS
from ecocapture.inference.optimum import SAME_OPTIMUM
from ecocapture.model_selection.averaging import average_tables
from ecocapture.model_selection.comparable import check_comparable
from ecocapture.model_selection.fits import final_step
from ecocapture.model_selection.running import run

# A fit, or None; what went wrong, if anything; and the warnings that fitting gave.
_Outcome = tuple[MultieventModel | None, str, list[Warning]]


class ModelSet(MetaEstimatorMixin, BaseEstimator):
    """Fit several models to one data set, rank them by an information criterion, and average them.

    Parameters
    ----------
    estimator : estimator, list of estimators, or dict of them by name
    param_grid : dict or list of dict, optional
        As in ``GridSearchCV``. Every estimator is fitted with every combination.
    criterion : {"AICc", "AIC", "QAICc", "QAIC", "BIC"}, default "AICc"
        What ranks and weights the models. With ``c_hat`` above 1, AIC and AICc become QAIC and
        QAICc, and BIC divides -2 log L by it too.
    c_hat : float, default 1
        Overdispersion, which also multiplies every variance. It and ``criterion`` can be
        changed after `fit`, with no refit.
    n_jobs : int, optional
    progress : bool, default True

    Attributes
    ----------
    table_ : DataFrame
        By model, best first: ``n_params``, ``neg2loglik``, ``deviance``, the five criteria,
        ``delta`` and ``weight``. A model that failed comes last, with its ``problem``.
    estimators_ : dict
        The fits that succeeded, by name, best first.
    best_estimator_ : estimator
    criterion_ : str
        The column that ranks the table.

    References
    ----------
    Burnham, K. P. and Anderson, D. R. (2002). Model selection and multimodel inference, 2nd ed.

    Examples
    --------
    >>> from ecocapture import CormackJollySeber, datasets
    >>> ranked = ModelSet(CormackJollySeber(), {"p": ["~ 1", "~ time"]})
    >>> ranked.fit(datasets.load_walleye()).table_[["n_params", "weight"]].round(2)
             n_params  weight
    model
    p(time)         6     1.0
    p(.)            2     0.0
    """

    def __init__(
        self,
        estimator: Any,
        param_grid: Any = None,
        *,
        criterion: str = "AICc",
        c_hat: float = 1.0,
        n_jobs: int | None = None,
        progress: bool = True,
    ) -> None:
        self.estimator = estimator
        self.param_grid = param_grid
        self.criterion = criterion
        self.c_hat = c_hat
        self.n_jobs = n_jobs
        self.progress = progress

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_fits")

    @classmethod
    def from_fitted(cls, estimators: Any, **options: Any) -> Self:
        """Rank models that are already fitted.

        Parameters
        ----------
        estimators : list of estimators, or dict of them by name
        **options
            As for the constructor.

        Returns
        -------
        ModelSet
        """
        ranked = cls(estimators, **options)
        named = _named(estimators, None)
        for model in named.values():
            check_is_fitted(model)
        return ranked._keep({name: (model, "", []) for name, model in named.items()})

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Fit every model, each with the union of their groups.

        Parameters
        ----------
        X, y, sample_weight
            As for an estimator.

        Returns
        -------
        self
        """
        self._check_options()
        models = {name: clone(m) for name, m in _named(self.estimator, self.param_grid).items()}
        _share_groups(list(models.values()), X, sample_weight)
        tasks = [(1, partial(_fit_one, model, X, sample_weight)) for model in models.values()]
        outcomes = run(tasks, "model", self.n_jobs, self.progress)
        return self._keep(dict(zip(models, outcomes, strict=True)))

    def _check_options(self) -> None:
        check_c_hat(self.c_hat)
        if self.criterion not in CRITERIA:
            raise ValueError(f"criterion={self.criterion!r} is not one of {list(CRITERIA)}.")

    def _keep(self, outcomes: Mapping[str, _Outcome]) -> Self:
        fits, problems = {}, {}
        for name, (model, problem, caught) in outcomes.items():
            if model is None or not model.converged_:
                problems[name] = problem or "It did not converge. Raise max_iter or n_starts."
                continue
            fits[name] = model
            for warning in caught:
                warnings.warn(f"{name}: {warning}", type(warning), stacklevel=3)
        said = "\n".join(f"{name}: {problem}" for name, problem in problems.items())
        if not fits:
            raise ValueError(f"Every model failed.\n{said}")
        check_comparable(fits)
        if problems:
            warnings.warn(f"These models have no weight.\n{said}", FitFailedWarning, stacklevel=3)
        self._fits, self._problems = fits, problems
        return self

    @property
    def criterion_(self) -> str:
        self._check_options()
        quasi = self.c_hat != 1 and self.criterion.startswith("AIC")
        return "Q" * quasi + self.criterion

    @property
    def table_(self) -> pd.DataFrame:
        check_is_fitted(self)
        criterion = self.criterion_
        rows = {
            name: {"n_params": m.n_params_, "neg2loglik": -2 * m.loglik_, "deviance": m.deviance_}
            | criteria(m.loglik_, m.n_params_, m.effective_sample_size_, self.c_hat)
            for name, m in self._fits.items()
        }
        table = pd.DataFrame.from_dict(rows, orient="index").sort_values(criterion, kind="stable")
        if np.isinf(table[criterion].min()):
            raise ValueError(f'{criterion} is infinite for every model. Use criterion="AIC".')
        table["delta"] = table[criterion] - table[criterion].min()
        table["weight"] = special.softmax(-table["delta"] / 2)
        table = table.reindex([*table.index, *self._problems]).rename_axis("model")
        table["problem"] = [self._problems.get(name, "") for name in table.index]
        return table.astype({"n_params": "Int64"})

    @property
    def estimators_(self) -> dict[str, MultieventModel]:
        return {name: self._inflated(name) for name in self.table_.index if name in self._fits}

    @property
    def best_estimator_(self) -> MultieventModel:
        return self._inflated(self.table_.index[0])

    def _inflated(self, name: str) -> MultieventModel:
        if self._fits[name].c_hat_ != self.c_hat:
            self._fits[name] = self._fits[name].with_c_hat(self.c_hat)
        return self._fits[name]

    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """The best model's ``score``."""
        return self.best_estimator_.score(X, sample_weight=sample_weight)

    def average(self, name: str, newdata: Any = None, *, level: float = 0.95) -> pd.DataFrame:
        """A table averaged over the models, with standard errors that include their disagreement.

        Parameters
        ----------
        name : str
            A key of every model's ``estimates_``.
        newdata : DataFrame or dict, optional
            Covariate values, as in ``predict_parameter``.
        level : float, default 0.95

        Returns
        -------
        DataFrame
            As in ``estimates_``, and ``weight``: that of the models which can estimate the row.
            A row is "confounded" if that is under half, and "boundary" if most of it is on one.
        """
        models, tables = self.estimators_, []
        for label, model in models.items():
            if name not in model.estimates_:
                raise ValueError(f'"{label}" has no table "{name}", only {list(model.estimates_)}.')
            found = model.estimates_[name]
            tables.append(found if newdata is None else _predicted(model, name, newdata))
        fit, limits = self.best_estimator_._fit, (0.0, 1.0)
        if name in fit.report.labels:
            with np.errstate(all="ignore"):
                quantity = fit.report.quantity(name, fit.uncertainty.point[None])
            limits = float(np.min(quantity.lowest)), quantity.highest
        return average_tables(tables, self.table_["weight"][list(models)].to_numpy(), limits, level)

    def likelihood_ratio_test(self, reduced: str, general: str) -> pd.Series:
        """Test a model against one that contains it. It is for you to know that it does.

        Parameters
        ----------
        reduced, general : str
            Names in ``table_``.

        Returns
        -------
        Series
            ``statistic``, divided by ``c_hat``; ``df``; and the chi-squared ``p_value``.
        """
        check_is_fitted(self)
        for name in (reduced, general):
            check_name(name, list(self._fits))
        small, large = self._fits[reduced], self._fits[general]
        gain, df = large.loglik_ - small.loglik_, large.n_params_ - small.n_params_
        if df < 1 or gain < -SAME_OPTIMUM:
            raise ValueError(
                f'"{reduced}" is not nested in "{general}", which would then have more parameters '
                "and no lower a likelihood. Give the simpler model first, or raise n_starts."
            )
        statistic = 2 * max(gain, 0) / check_c_hat(self.c_hat)
        return pd.Series(
            {"statistic": statistic, "df": df, "p_value": stats.chi2.sf(statistic, df)}
        )


def _predicted(model: MultieventModel, name: str, newdata: Any) -> pd.DataFrame:
    """With all of newdata's columns, whichever this model uses."""
    given = pd.DataFrame(newdata).reset_index(drop=True)
    found = model.predict_parameter(name, given)
    added = found.drop(
        columns=[c for c in given.columns if c not in RESULT_COLUMNS], errors="ignore"
    )
    return given.join(added)


def _fit_one(model: MultieventModel, X: Any, sample_weight: Any) -> _Outcome:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            model.fit(X, sample_weight=sample_weight)
        except (ValueError, ArithmeticError) as error:
            return None, str(error), []
    return model, "", [w.message for w in caught if isinstance(w.message, Warning)]


def _share_groups(models: Sequence[MultieventModel], X: Any, sample_weight: Any) -> None:
    histories, groups = parse_histories(X, sample_weight), dict[str, None]()
    for model in models:
        try:
            groups |= dict.fromkeys(Structure(clone(model), histories).groups)
        except ValueError:
            continue  # Its fit gives the same error, which the table then shows.
    for model in models:
        stated = [model.groups] if isinstance(model.groups, str) else model.groups or []
        model.set_params(groups=list(groups | dict.fromkeys(stated)) or model.groups)


def _named(estimators: Any, grid: Any) -> dict[str, MultieventModel]:
    """Names say what differs between the models, as in ``phi(time) p(.)``."""
    if not isinstance(estimators, Mapping | Sequence):
        estimators = [estimators]
    stems = list(estimators) if isinstance(estimators, Mapping) else [""] * len(estimators)
    bases = list(estimators.values() if isinstance(estimators, Mapping) else estimators)
    if not bases:
        raise ValueError("There are no models. Give at least one estimator.")
    for base in bases:
        if final_step(base) is not base:
            raise ValueError("Make the ModelSet the last step of the Pipeline, not the reverse.")
    points = list(ParameterGrid(grid or {}))
    models = [clone(b).set_params(**point) if point else b for b in bases for point in points]
    settings = [
        {k: _short(v) for k, v in m.get_params().items() if not isinstance(v, BaseEstimator)}
        for m in models
    ]
    order = [*(grid if isinstance(grid, Mapping) else ()), *(k for s in settings for k in s)]
    keys = [k for k in dict.fromkeys(order) if len({s[k] for s in settings if k in s}) > 1]
    if isinstance(estimators, Mapping):
        keys = [key for key in keys if any(key in point for point in points)]
    named: dict[str, MultieventModel] = {}
    one_class = len({type(model) for model in models}) == 1
    for k, (model, setting) in enumerate(zip(models, settings, strict=True)):
        stem = str(stems[k // len(points)]) or type(model).__name__ * (not (one_class and keys))
        parts = [f"{key.rpartition('__')[2]}({setting[key]})" for key in keys if key in setting]
        name = " ".join([stem, *parts]).strip()
        named[f"{name} #{k + 1}" if name in named else name] = model
    return named


def _short(setting: Any) -> str:
    text = " ".join(str(setting).split())
    return "." if text.replace(" ", "") == "~1" else text.removeprefix("~").strip()
