"""The base of the models whose data are tables, with or without histories."""

import warnings
from collections.abc import Mapping
from dataclasses import fields
from numbers import Real
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, clone
from sklearn.utils.validation import check_is_fitted

from ecocapture.base.estimator import MultieventModel, generator
from ecocapture.base.results import Results
from ecocapture.histories.core import Histories
from ecocapture.hmm.backend import Backend
from ecocapture.likelihood.extension import BoundExtension, Extension
from ecocapture.model.declaration import Declared, Values
from ecocapture.model.history_design import HistoryDesign
from ecocapture.model.options import Options
from ecocapture.population.field_table import whole_span


class NoCaptures(MultieventModel):
    """It gives the occasions, and adds nothing to the likelihood."""

    def _release(self) -> Declared:
        return {("alive", "1"): 1}

    def _transition(self) -> Declared:
        return {("alive", "alive"): 1}

    def _events(self) -> Declared:
        return {("alive", "0"): 1}


class TableModel(Options, Results, BaseEstimator):
    """A subclass turns its tables into an `Extension` of a capture model, or of none."""

    def _structure(
        self,
        extension: Extension,
        times: np.ndarray,
        model: MultieventModel | None = None,
        histories: Histories | None = None,
    ) -> tuple[HistoryDesign, Histories]:
        self._check_options()
        options = {option.name: getattr(self, option.name) for option in fields(Options)}
        inner = clone(model or NoCaptures()).set_params(**options, times=times)
        histories = whole_span(len(times)) if histories is None else histories
        return HistoryDesign(inner, histories, extension), histories

    def _fit_tables(self, structure: HistoryDesign, histories: Histories) -> Self:
        backend = Backend.chosen(self.backend)
        rows = structure.rows(histories, fitting=True)
        return self._fit_rows(structure, rows, backend, generator(self.random_state))

    def _point_out_unused(self, reasons: Mapping[str, str]) -> None:
        """Warn of each of these arguments that was given, and note it in the summary."""
        defaults = {option.name: option.default for option in fields(self)}
        for name, reason in reasons.items():
            value, default = getattr(self, name), defaults[name]
            if isinstance(value, type(default)) and value == default:
                continue
            self.fit_.structure.notes.append(said := f"{name} has no effect {reason}.")
            # A search over count_error needs the fixed sizes of all the errors at once.
            if not (name in ("count_sd", "count_dispersion") and isinstance(value, Real)):
                warnings.warn(f"{said} Leave it out.", stacklevel=3)

    def _bound(self, extension: Extension) -> BoundExtension:
        check_is_fitted(self)
        return BoundExtension(self.fit_.structure, extension, Backend())

    def _loglik(self, extension: Extension) -> float:
        fit = self.fit_
        return float(extension.on_device(fit.structure, fit.backend)(fit.point[None])[0][0])

    def _mean_loglik(self, extension: Extension) -> float:
        return self._loglik(extension) / extension.size

    def _values_to_simulate(self, extension: Extension, rng: Any) -> Values:
        return self._bound(extension).values(self.fit_.point_to_simulate(rng)[None])
