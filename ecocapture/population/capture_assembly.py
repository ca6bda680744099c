"""From the integrated model's histories and settings to the model of those histories."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn.base import clone

from ecocapture.base.estimator import MultieventModel
from ecocapture.capture.codes import DEAD_IN_STAGES
from ecocapture.capture.hidden.missing_group import MissingGroup
from ecocapture.capture.jolly_seber import JollySeber
from ecocapture.histories.core import Histories
from ecocapture.model.history_design import HistoryDesign, declared_parameters
from ecocapture.population.integrated_options import IntegratedOptions
from ecocapture.population.life_cycle import LifeCycle
from ecocapture.population.stage_codes import (
    UNKNOWN,
    first_stages,
    highest_stage,
    is_coded_by_stage,
    without_stage_codes,
)
from ecocapture.population.staged_captures import KnownStage, PooledStagesJS, StagedCJS, with_stages

STAGE_NAMES = ("stage", "Stage")
_USUAL_R = "~ 1"


@dataclass(frozen=True)
class Captures:
    """The model of the histories, the histories as it takes them, and notes for the summary."""

    model: MultieventModel
    histories: Histories
    notes: Sequence[str] = ()

    def trial_design(self, ipm: IntegratedOptions, years: np.ndarray, **more: Any) -> HistoryDesign:
        """Return a design from which to read the variables that the formulas use."""
        model = clone(self.model).set_params(times=years, occasion_data=ipm.occasion_data, **more)
        return HistoryDesign(model, self.histories)


def captures_of(
    ipm: IntegratedOptions, cycle: LifeCycle, histories: Histories, years: np.ndarray
) -> Captures:
    """Return the default model of the histories, or else ``capture`` with the model's settings."""
    # Only the ready life cycles are certain to have stages that are ages.
    highest = cycle.n_stages
    if ipm.n_stages is not None and not isinstance(ipm.life_cycle, LifeCycle):
        highest = min(max(highest_stage(histories), 2), highest)
    if ipm.capture is not None:
        return _stated(ipm, cycle, histories, highest)
    first = first_stages(histories, highest)
    stage, notes = _stage_trait(first, histories.weight, highest, cycle.n_stages)
    model = StagedCJS(ipm.phi, ipm.p, hidden=[stage, *_traits(ipm, ipm.hidden, histories)])
    if _uses_recoveries(ipm, histories):
        model.set_params(r=ipm.r, late_recoveries=ipm.late_recoveries)
    staged = with_stages(without_stage_codes(histories), first, cycle.n_stages)
    captures = Captures(model, staged, notes)
    if cycle.census == "pre_breeding":
        variables = captures.trial_design(ipm, years, phi=1).designs["p"].variables
        stage.set_params(lag=any(name in variables for name in STAGE_NAMES))
    return captures


def _stage_trait(
    first: np.ndarray, weight: np.ndarray, highest: int, n_stages: int
) -> tuple[KnownStage, list[str]]:
    """Return the trait for these stages at marking, and notes on those that are uncertain."""
    stage, notes = KnownStage(n_stages), []
    if (first == UNKNOWN).any():
        if n_stages == 1:
            raise ValueError('The life cycle has one stage. Remove the column "stage".')
        stage.set_params(young="~ 1", older="~ 1" if n_stages > 2 else None)
        notes.append(
            f"{weight @ (first == UNKNOWN):g} animals have no stage at marking. marked_young is "
            "the share of them that were in stage 1, estimated from their fates."
        )
    if highest < n_stages and (first == highest).any():
        stage.set_params(highest=highest, older="~ 1")
        notes.append(
            f"The highest stage in X is {highest}, so the {weight @ (first == highest):g} animals "
            f"marked in it are taken as of unknown age, from stage {highest} to {n_stages}."
        )
    return stage, notes


def _has_deaths(histories: Histories) -> bool:
    return any(code.upper() == DEAD_IN_STAGES for code in histories.alphabet)


def _uses_recoveries(ipm: IntegratedOptions, histories: Histories) -> bool:
    """Return whether deaths can be found: some were, or ``r`` is fixed, as it is to simulate."""
    return _has_deaths(histories) or np.asarray(ipm.r).dtype.kind in "iuf"


def _traits(ipm: IntegratedOptions, hidden: Any, histories: Histories) -> list[Any]:
    """Return the stated traits, and one for sex if some animals lack it."""
    traits = (
        [] if hidden is None else list(hidden) if isinstance(hidden, list | tuple) else [hidden]
    )
    if ipm.sexes is None or "sex" not in histories.covariates.columns:
        return traits
    sex = histories.covariates["sex"]
    histories.refuse(
        ~(sex.isin(ipm.sexes) | sex.isna()).to_numpy(),
        lambda row: f'has sex "{sex.iloc[row]}"',
        f"Give one of {list(ipm.sexes)}, or NaN if it is unknown.",
    )
    is_stated = any(isinstance(t, MissingGroup) and t.column == "sex" for t in traits)
    if sex.isna().any() and not is_stated:
        return [MissingGroup("sex", list(ipm.sexes)), *traits]
    return traits


def _stated(
    ipm: IntegratedOptions, cycle: LifeCycle, histories: Histories, highest: int
) -> Captures:
    """Return the user's own capture model, with the integrated model's settings."""
    arguments = ipm.capture.get_params() if isinstance(ipm.capture, MultieventModel) else {}
    if not {"phi", "p"} <= set(arguments):
        raise ValueError(
            "capture must be None, or an estimator with phi and p, such as JollySeber()."
        )
    model = clone(ipm.capture).set_params(phi=ipm.phi, p=ipm.p)
    own_r, own_traits = arguments.get("r"), arguments.get("hidden")
    has_r = not (isinstance(ipm.r, str) and ipm.r == _USUAL_R)
    if (has_r and own_r is not None) or (ipm.hidden is not None and own_traits is not None):
        name = "r" if has_r and own_r is not None else "hidden"
        raise ValueError(f"{name} is given both here and in capture. Give it once.")
    settings: dict[str, Any] = {}
    if traits := _traits(ipm, ipm.hidden if own_traits is None else own_traits, histories):
        settings["hidden"] = traits
    if own_r is None and _uses_recoveries(ipm, histories):
        settings["r"] = ipm.r
    if ipm.late_recoveries and (own_r is not None or "r" in settings):
        settings["late_recoveries"] = True
    if lacking := [name for name in settings if name not in arguments]:
        raise ValueError(
            f"capture={type(model).__name__}() does not take {lacking[0]}, which these data or "
            "settings need. Leave capture out, or use JollySeber or MultistateJS."
        )
    model.set_params(**settings)
    if "n_stages" in arguments:
        if highest < cycle.n_stages:
            raise ValueError(
                f"The highest stage in X is {highest}, so its adults are of unknown age, which "
                f"capture={type(model).__name__}() cannot take. Leave capture or n_stages out."
            )
        model.set_params(n_stages=cycle.n_stages)
    elif own_r is None or _has_deaths(histories):
        # With an r of its own and no D, a model keeps its code 2 for a death.
        if is_coded_by_stage(histories):
            first_stages(histories, highest)
            histories = without_stage_codes(histories)
        if type(model) is JollySeber and model.r is not None:
            model = PooledStagesJS(**model.get_params(deep=False))
    axes = {"stage", *(getattr(trait, "_axis", None) for trait in traits)}
    if not set(declared_parameters(model, histories)["phi"].axes) <= axes:
        raise ValueError("The capture model's phi has axes other than stage. Use a simpler one.")
    return Captures(model, histories)


def unused_by_captures(captures: Captures | None) -> dict[str, str]:
    """Return the arguments that these histories leave without a use, each with the reason."""
    recoveries = ["r", "late_recoveries"]
    if captures is None:
        return dict.fromkeys(["p", "capture", "hidden", *recoveries], "without histories")
    if getattr(captures.model, "r", None) is None:
        return dict.fromkeys(recoveries, 'without deaths ("D") in the histories')
    return {}
