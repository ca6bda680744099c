"""A declaration joined to a user's settings: everything about a model but its coefficients."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from ecocapture.design.column_types import factorize, is_categorical
from ecocapture.design.history_grid import HistoryGrid
from ecocapture.design.occasions import parse_surveys
from ecocapture.design.parameter import ParameterDesign
from ecocapture.histories.core import UNSURVEYED, Histories
from ecocapture.histories.messages import suggest
from ecocapture.likelihood.extension import LATENT, Extension
from ecocapture.model.declaration import Declaration
from ecocapture.model.inputs import RELEASED, ReleaseRates
from ecocapture.model.unique_histories import UniqueHistories

if TYPE_CHECKING:
    from ecocapture.base.estimator import MultieventModel


class HistoryDesign:
    """``model`` is a private copy of the estimator, so later changes to it do not reach here.

    Attributes
    ----------
    designs
        The design of each parameter that is not tied to another.
    ties
        For each parameter, the name of the design that gives its values.
    notes
        What was done to the data that the summary must say.
    """

    def __init__(
        self, model: "MultieventModel", histories: Histories, extension: Extension | None = None
    ) -> None:
        self.model, self.scheme, self.extension = model, model._scheme(), extension
        parameters = dict(model._declare(histories))
        if extension is not None:
            parameters |= extension.parameters
            parameters |= {n: replace(parameters[n], start=v) for n, v in extension.starts.items()}
        self.declaration = Declaration(model, parameters, self.scheme.compose)
        self.occasions = model._occasions(histories)
        self.scheme = self.scheme.on(self.occasions)
        self.ties = {name: self._tied_to(name) for name in parameters}
        self.notes: list[str] = []

        stated = stated_groups(model.groups, histories)
        start = self.scheme.start(histories)
        grids = {
            name: self.grid(name, histories, start) for name in dict.fromkeys(self.ties.values())
        }
        self.designs = {
            name: ParameterDesign(self._setting(name), grid, stated or [])
            for name, grid in grids.items()
        }
        self.groups = self._categorical_columns(histories) if stated is None else stated
        used = [column for design in self.in_histories.values() for column in design.x_columns]
        self.has_individual_covariates = not set(used) <= {*self.groups, *model._columns}
        self.columns = list(dict.fromkeys([*self.groups, *model._columns, *used]))
        for name, design in self.in_histories.items():
            self.scheme.check_design(design, grids[name], self.groups)
        if RELEASED in self.declaration.inputs:
            self.release_rates = ReleaseRates(UniqueHistories(histories, start, self.groups))
        model._check_structure(self, histories)

    def _setting(self, name: str) -> Any:
        added = self.extension.settings if self.extension else {}
        return added[name] if name in added else self.model._setting(name)

    @property
    def in_histories(self) -> dict[str, ParameterDesign]:
        """The designs that the histories' own likelihood uses."""
        added = self.extension.parameters if self.extension else ()
        return {name: design for name, design in self.designs.items() if name not in added}

    @property
    def description(self) -> str:
        return self.extension.likelihood if self.extension else self.scheme.description

    def _tied_to(self, name: str) -> str:
        parameters, setting = self.declaration.parameters, self._setting(name)
        if not (isinstance(setting, str) and setting in parameters):
            return name
        if self.extension is not None:
            raise ValueError(f"{name} cannot be tied to {setting} here. Give it a formula.")
        own, other, onward = parameters[name], parameters[setting], self._setting(setting)
        if isinstance(onward, str) and onward in parameters:
            raise ValueError(f"{name} is tied to {setting}, which is tied too. Give one a formula.")
        over = other.over if (own.over, other.over) == ("recaptures", "occasions") else own.over
        covered = own.labelled_by_end == other.labelled_by_end and other.skips in (
            own.skips,
            (0, 0),
        )
        if not covered or (type(own), over, own.cells) != (type(other), other.over, other.cells):
            raise ValueError(
                f"{name} cannot be tied to {setting}: they do not apply at the same times, or "
                "have different axes. Give each its own formula."
            )
        return setting

    def _categorical_columns(self, histories: Histories) -> list[str]:
        found = []
        for design in self.in_histories.values():
            as_labels = {
                name
                for factor in design.form.factors
                for name in factor.variables
                if factor.makes_labels
            }
            for column in design.x_columns:
                if column in design.variables and column not in ("age", *design.kind.axes):
                    found += [column] * (
                        column in as_labels or is_categorical(histories.covariates[column])
                    )
        return list(dict.fromkeys(found))

    def grid(self, name: str, histories: Histories, start: np.ndarray) -> HistoryGrid:
        if self.extension is not None and name in self.extension.parameters:
            return self.extension.grid(name, self)
        kind = self.declaration.parameters[name]
        return HistoryGrid(name, kind, self.occasions, histories, start, self.model._first_values)

    def given_first_event(self, histories: Histories) -> np.ndarray:
        """For each row, whether the likelihood takes its first event as given."""
        given = self.model._given_first_event(histories)
        usual = self.scheme.starts_at_capture and self.declaration.given_first_event
        return np.full(len(histories), usual) if given is None else given

    @property
    def settings(self) -> dict[str, Any]:
        """Each parameter's setting, or the name that it is tied to."""
        return {
            name: self.designs[name].setting if name == tie else tie
            for name, tie in self.ties.items()
            if name != LATENT
        }

    @property
    def slices(self) -> dict[str, slice]:
        """Where each design's coordinates lie. The scheme's own come after them all."""
        ends = np.cumsum([0, *(design.n_coordinates for design in self.designs.values())])
        return {name: slice(int(ends[k]), int(ends[k + 1])) for k, name in enumerate(self.designs)}

    @property
    def own(self) -> slice:
        return slice(sum(design.n_coordinates for design in self.designs.values()), None)

    def rows(
        self, histories: Histories, fitting: bool = False, keep_empty: bool = True
    ) -> UniqueHistories:
        """Check histories against the model and collapse them. A fit keeps no rows of weight 0."""
        keep_empty &= not fitting
        if histories.n_occasions != self.occasions.n_columns:
            added = histories.notation.n_added
            raise ValueError(
                f"X has {histories.n_occasions - added} occasions but the model was fitted to "
                f'{self.occasions.n_columns - added}. Give the same occasions, with "." where not '
                "surveyed."
            )
        if histories.surveys is not None:
            stated = self.occasions.surveys
            parse_surveys(
                None if stated is None else stated.tolist(),
                histories.n_occasions,
                histories.surveys,
            )
        for column in self.columns:
            if column not in histories.covariates.columns:
                raise ValueError(
                    f'X has no column "{column}", which the model uses.'
                    f"{suggest(column, histories.covariates.columns)} Add it."
                )
        notes: list[str] = []
        synonyms = self.model._synonyms
        if pooled := [code for code in histories.alphabet if code in synonyms]:
            read_as = (f"{code} as {synonyms[code]}" for code in pooled)
            notes.append(f"Codes were read as follows: {', '.join(read_as)}.")
        histories = histories.recode(self.declaration.alphabet, synonyms, self.model._rules)
        self.scheme.check_histories(histories)
        histories = self.model._prepare(histories, notes)
        if self.model.on_missing == "unsurveyed":
            histories = self._without_lacking_surveys(histories, notes)
            self.scheme.check_histories(histories)
        if self.model.groups is not None:
            refuse_missing_groups(histories, self.groups)
        if not (keep_empty or histories.weight.any()):
            raise ValueError("Every freq or sample_weight is zero. Give at least one animal.")
        rows = self.scheme.rows(histories.collapse(self.columns, keep_empty), self.groups)
        if fitting:
            self.notes = (
                notes + self.scheme.notes(histories) + _empty_groups(histories, self.groups)
            )
        return rows

    def _without_lacking_surveys(self, histories: Histories, notes: list[str]) -> Histories:
        lacking, start = np.zeros(histories.codes.shape, bool), self.scheme.start(histories)
        for name, design in self.in_histories.items():
            if design.kind.over in ("occasions", "recaptures"):
                lacking |= design.lacking(self.grid(name, histories, start)).any(axis=0).T
        if lacking.any():
            surveys, seen = (
                histories.weight @ m.sum(axis=1) for m in (lacking, lacking & histories.seen)
            )
            notes.append(
                f"{surveys:g} surveys that lacked a covariate, {seen:g} of them with a detection, "
                "were treated as not made."
            )
        codes = np.where(lacking, UNSURVEYED, histories.codes).astype(histories.codes.dtype)
        return replace(histories, codes=codes)


def _empty_groups(histories: Histories, groups: list[str]) -> list[str]:
    notes = []
    for group in groups:
        index, levels = factorize(histories.covariates[group])
        counts = np.bincount(index.astype(int) + 1, histories.weight, len(levels) + 1)[1:]
        if empty := levels[counts == 0].tolist():
            notes.append(f"{group} {empty} has no data, and so no estimates.")
    return notes


def stated_groups(groups: Any, histories: Histories) -> list[str] | None:
    if groups is None:
        return None
    names = [groups] if isinstance(groups, str) else list(groups)
    for name in names:
        if name not in histories.covariates.columns:
            raise ValueError(
                f'groups names "{name}", which is not a column of X.'
                f"{suggest(name, histories.covariates.columns)} Give the names of X's columns."
            )
    return names


def refuse_missing_groups(histories: Histories, groups: list[str]) -> None:
    for column in groups:
        histories.refuse(
            histories.covariates[column].isna().to_numpy(),
            f'has no value (NaN) for its group "{column}"',
            'Fill it in, with a label such as "unknown" if need be.',
        )
