"""Finds the cross-validation that is about to fit a model, so that the model can refuse it.

scikit-learn turns an error in ``fit`` or ``score`` into a score of NaN, and a search whose scores
are all NaN picks its first candidate. It never shows a model the splitter or the scorer. But it
clones the model before any fit, and lets errors in ``clone`` through. So a model that is being
cloned looks up the call stack for scikit-learn's documented arguments, such as ``cv``.
"""

import inspect
from collections.abc import Iterator, Mapping
from copy import deepcopy
from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn.model_selection import check_cv

USE_AIC = "Compare models with ModelSet, or with scoring=AICScorer() and cv=NoSplit()."
_SETTINGS = ("estimator", "cv", "scoring")


class InSampleScorer:
    """The base of scorers that apply only to the data that a model was fitted to."""


@dataclass(frozen=True)
class Search:
    """The arguments of a call to ``cross_validate``, ``GridSearchCV.fit`` or the like."""

    estimator: Any
    cv: Any
    scoring: Any
    X: Any
    y: Any
    groups: Any
    params: Mapping[str, Any]
    has_grid: bool

    def folds(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Return the positions of each fold's training and test rows."""
        # The copy leaves the splitter's random generator as it was.
        splitter = deepcopy(check_cv(self.cv))
        return iter(splitter.split(self.X, self.y, self.groups))

    def holds_out_rows(self) -> bool:
        """Return whether any fold is scored on other rows than it is fitted to."""
        return any(not np.array_equal(train, test) for train, test in self.folds())


def running_searches(model: Any) -> Iterator[Search]:
    """Yield each search or cross-validation that is cloning a model in order to fit it."""
    frame = inspect.currentframe()
    splitters: list[Any] = []
    while frame is not None:
        if frame.f_globals.get("__name__", "").startswith("sklearn.model_selection"):
            arguments = frame.f_locals
            has_grid = "self" in arguments
            settings = vars(arguments["self"]) if has_grid else arguments
            if "X" in arguments and all(name in settings for name in _SETTINGS):
                estimator, cv, scoring = (settings[name] for name in _SETTINGS)
                # scikit-learn has used up a generator of folds, to make a splitter of it.
                values = (*arguments.values(), *settings.values())
                splitters += [value for value in values if hasattr(type(value), "get_n_splits")]
                if isinstance(cv, Iterator) and splitters:
                    cv = splitters[-1]
                if scoring is None:  # A search within this one scores with its own scorer.
                    scoring = getattr(estimator, "scoring", None)
                params = dict(arguments.get("params") or {})
                groups = params.pop("groups", arguments.get("groups"))
                # A user's own wrapper may fit and score the model in any way.
                if estimator is model or estimator.__module__.startswith(("sklearn", "ecocapture")):
                    X, y = arguments["X"], arguments.get("y")
                    yield Search(estimator, cv, scoring, X, y, groups, params, has_grid)
        elif frame.f_code.co_name == "fit":
            return  # Any search further up has begun its fits, and so has been checked.
        frame = frame.f_back


def check_in_sample_scorer(search: Search, is_bayesian: bool) -> None:
    """Refuse AIC as the score of rows that are held out, or of a posterior."""
    scorers = search.scoring.values() if isinstance(search.scoring, dict) else [search.scoring]
    if not any(isinstance(scorer, InSampleScorer) for scorer in scorers):
        return
    if is_bayesian:
        raise ValueError('AIC needs method="ml". Compare posteriors with ModelSet.')
    if search.holds_out_rows():
        raise ValueError(
            "AIC is for the data of the fit, but this cv holds rows out. Use cv=NoSplit(), or "
            "leave scoring out to cross-validate."
        )
