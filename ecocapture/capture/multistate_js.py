"""The Jolly-Seber model with age stages."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, replace
from typing import Any

import numpy as np
import pandas as pd

from ecocapture.base.open_population import SuperpopulationModel
from ecocapture.capture.codes import DEAD_IN_STAGES, UNSEEN
from ecocapture.capture.deaths import (
    dead_name,
    dying,
    findings,
    first_findings,
    recovery_inputs,
    recovery_parameter,
    recovery_rules,
)
from ecocapture.capture.late_findings import late_finding_doubts
from ecocapture.design.kinds import Entry, Positive, Probability, Survival
from ecocapture.design.param import Setting
from ecocapture.histories.core import Histories
from ecocapture.histories.limits import MOST_CODES, check_length, check_limit
from ecocapture.hmm.autodiff import Operand, Traced
from ecocapture.hmm.operations import at_interval_end, at_interval_start
from ecocapture.model.declaration import Declared
from ecocapture.model.history_design import HistoryDesign
from ecocapture.model.inputs import MARKED
from ecocapture.model.unique_histories import UniqueHistories
from ecocapture.quantities.abundance_tables import Counting

ByStage = dict[int, Traced]


class MultistateJS(SuperpopulationModel):
    """Jolly-Seber survival, entry and abundance by age stage, from newborn to adult.

    A survivor moves up one stage on each occasion until it is an adult, the last stage. Codes
    are the stage seen; or 0 and 1, with a column ``stage`` for the first capture. Beside the
    tables of `JollySeber`, with ``N`` and ``B`` by stage, ``estimates_`` has ``B_adult`` (new
    adults, by entry or by maturing), ``N_ever_adult`` (all that were ever adults) and
    ``phi_to_adult`` (survival from birth to adulthood).

    Parameters
    ----------
    phi, p : formula, number or Param, default "~ stage"
        Survival per unit time, and capture probability. They have the axis ``stage``, from 1.
        If newborns enter freely, their ``p`` is confounded unless it is fixed.
    pent : formula, number or Param, default "~ stage * time"
        The share of the superpopulation that enters in each stage on each occasion. The lowest
        stage on the first occasion takes the remainder.
    r : formula, number or Param, optional
        The probability that a marked animal which dies in an interval is found by its end, and
        gets the code D. Its axis ``stage`` is the animal's stage when it died.
    {late_recoveries}
    n_stages : int, optional
        By default, the highest stage in the data.
    entry_stages : sequence of int, optional
        The stages in which animals can enter, or be present at the start. By default, the first
        and the last.
    {likelihood}
    {options}

    Attributes
    ----------
    {attributes}

    References
    ----------
    Halverson-Duncan, B. (2021). A multistate extension of the Jolly-Seber model: combining adult
    mark-recapture data with juvenile data. MSc thesis, University of Victoria.

    Examples
    --------
    >>> from ecocapture import Param
    >>> truth = MultistateJS(phi=[0.5, 0.9], p=[0.8, 0.5], pent=0.1, n_stages=2)
    >>> X = truth.simulate(n=4000, n_occasions=5, random_state=0)
    >>> model = MultistateJS(p=Param("~ stage", fixed={"stage == 1": 0.8})).fit(X)
    >>> model.estimates_["phi"][["stage", "estimate"]].round(1)
       stage  estimate
    0      1       0.5
    1      2       0.9
    """

    phi: Setting = "~ stage"
    p: Setting = "~ stage"
    pent: Setting = "~ stage * time"
    r: Setting | None = None
    _: KW_ONLY
    late_recoveries: bool = False
    n_stages: int | None = None
    entry_stages: Sequence[int] | None = None

    _state_axis = "stage"
    _first_values = ("stage",)
    _derived = {"phi_to_adult": Probability()}
    _rules = (
        "Codes are stages, which rise by one on each occasion up to n_stages, from one of the "
        'entry_stages. Histories of 0 and 1 need a column "stage" for the first capture. '
    ) + recovery_rules(DEAD_IN_STAGES)

    def _declare(self, histories: Histories) -> Mapping[str, Probability]:
        n = self.n_stages
        if n is None:
            seen = [int(code) for code in histories.alphabet if code.isdecimal()]
            n = max([*seen, *_first_stages(histories, np.iinfo(np.int32).max)])
        if not isinstance(n, int | np.integer) or n < 1:
            raise ValueError(f"n_stages is {n!r}. State it, as a whole number from 1.")
        check_limit(n, MOST_CODES, "stages", 'Check n_stages, the codes and the column "stage".')
        check_length("entry_stages", self.entry_stages, MOST_CODES)
        stages = list(range(1, n + 1))
        entering = sorted({1, n} if self.entry_stages is None else set(self.entry_stages))
        if not entering or not set(entering) <= set(stages):
            raise ValueError(f"entry_stages={self.entry_stages!r} must be some of {stages}.")
        return {
            "phi": Survival(axes={"stage": stages}),
            "p": Probability(axes={"stage": stages}, detection=True),
            "pent": Entry(axes={"stage": entering}),
            **recovery_parameter(self.r, self.late_recoveries, {"stage": stages}),
        }

    def _entry(self, pent: ByStage) -> Declared:
        return dict(pent)

    def _transition(
        self, phi: ByStage, r: ByStage | None = None, marked: Operand = 1, surveyed: Operand = 1
    ) -> Declared:
        cells: Declared = {}
        for stage in phi:
            cells[stage, min(stage + 1, len(phi))] = phi[stage]
            cells |= dying(
                stage,
                phi[stage],
                r[stage] if r else None,
                self.late_recoveries,
                stage=stage,
                marked=marked,
                surveyed=surveyed,
            )
        return cells | {("dead", "dead"): 1}

    def _events(self, p: ByStage, r: ByStage | None = None, marked: Operand = 1) -> Declared:
        cells: Declared = {("dead", UNSEEN): 1}
        for stage in p:
            cells |= {(stage, stage): p[stage], (stage, UNSEEN): 1 - p[stage]}
        for stage, rate in (r or {}).items():
            cells |= findings(
                DEAD_IN_STAGES, rate, self.late_recoveries, stage=stage, marked=marked
            )
        return cells

    @property
    def _inputs(self) -> Sequence[str]:
        marked = [MARKED] if self.r is not None else []
        return [*marked, *recovery_inputs(self.late_recoveries)]

    def _state_name(self, state: Any) -> Any:
        return dead_name(state) or str(state)

    def _doubts(
        self, structure: HistoryDesign, rows: UniqueHistories, point: np.ndarray
    ) -> Sequence[str]:
        if self.r is None or self.late_recoveries:
            return ()
        return late_finding_doubts(structure, rows, point, DEAD_IN_STAGES)

    def _phi_to_adult(self, phi: ByStage) -> Traced:
        """Return, by birth occasion, the product of each stage's survival in its own interval."""
        reaches_adult = phi[1] if len(phi) > 1 else phi[1] ** 0
        for stage in range(2, len(phi)):
            survival = phi[stage]
            for _ in range(stage - 1):
                survival = at_interval_end(survival)
            reaches_adult = at_interval_start(reaches_adult) * survival
        return reaches_adult

    def _counting(self, living: Sequence[int]) -> Counting:
        living = [state for state in living if not dead_name(state)]
        stages = {stage: stage for stage in living}
        return Counting(stages, {"B_adult": Positive()}, ever_in={"N_ever_adult": max(living)})

    def _B_adult(self, arrivals: dict[int, np.ndarray]) -> np.ndarray:
        return arrivals[max(arrivals)]

    def _prepare(self, histories: Histories, notes: list[str]) -> Histories:
        """Recode captures as stages, if a column "stage" gives the stage at first capture."""
        histories = first_findings(histories, DEAD_IN_STAGES, self.late_recoveries, notes)
        if "stage" not in histories.covariates.columns:
            return histories
        n = sum(code.isdecimal() for code in histories.alphabet) - 1
        alive = histories.seen & (histories.codes <= n)
        first = _first_stages(histories, n)
        since = np.arange(histories.n_occasions) - histories.first[:, None]
        staged = np.where(alive, np.minimum(first[:, None] + since, n), histories.codes)
        histories.refuse(
            (alive & (histories.codes > 1)).any(axis=1) & (histories.codes != staged).any(axis=1),
            lambda row: f"has stage {first[row]} at first capture, which its codes contradict",
            self._rules,
        )
        return replace(histories, codes=staged.astype(histories.codes.dtype))


def _first_stages(histories: Histories, highest: float) -> np.ndarray:
    """Return the checked column "stage", or an empty array if X has none."""
    if "stage" not in histories.covariates.columns:
        return np.zeros(0, int)
    given = histories.covariates["stage"]
    stages = pd.to_numeric(given.astype(object), errors="coerce").to_numpy(float)
    histories.refuse(
        ~((stages >= 1) & (stages <= highest) & (stages == np.round(stages))),
        lambda row: f'has stage "{given.iloc[row]}"',
        "Give the stage at first capture, as a whole number from 1 to n_stages.",
    )
    return stages.astype(int)
