"""A Cormack-Jolly-Seber model in which each animal's stage follows from that at marking."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import pandas as pd

from ecocapture.capture.cormack_jolly_seber import CormackJollySeber
from ecocapture.capture.hidden.model import traits_of
from ecocapture.capture.hidden.trait import Branches, Trait
from ecocapture.histories.core import Histories
from ecocapture.model.declaration import Values


def _column(stage: int) -> str:
    return f"marked at stage {stage}"


class KnownStage(Trait):
    """A stage that is known at marking, and rises by one each year.

    With ``lag``, ``p`` takes the stage of the interval just ended, which needs one more level.
    """

    n_stages: int = 2
    lag: bool = False

    _axis = "stage"

    @property
    def _levels(self) -> Sequence[Hashable]:
        return range(1, self.n_stages + 1)

    def _branches(self, values: Values) -> Branches:
        branches: dict[Hashable, Any] = {}
        for age in range(1, self.n_stages + self.lag + 1):
            phi, p = values["phi"][min(age, self.n_stages)], values["p"][max(age - self.lag, 1)]
            branches[age] = values.get(_column(age), 0.0), {**values, "phi": phi, "p": p}
        return branches

    def _next(self, level: int) -> int:
        return min(level + 1, self.n_stages + self.lag)


class StagedCJS(CormackJollySeber):
    """The integrated model's default model of histories. Its one trait is a `KnownStage`."""

    @property
    def _stages(self) -> range:
        return range(1, len(traits_of(self)[0]._levels) + 1)

    @property
    def _columns(self) -> Mapping[str, float]:
        return {_column(stage): float(stage == 1) for stage in self._stages}

    @property
    def _first_values(self) -> Sequence[str]:
        return ["age", "stage"]

    def with_stages(self, histories: Histories) -> Histories:
        """Return the histories with a 0/1 column for each stage at marking."""
        if "stage" not in histories.covariates.columns and len(self._stages) > 1:
            raise ValueError('The histories have no column "stage". Add the stage at marking.')
        given = histories.covariates.get("stage", pd.Series(1, range(len(histories))))
        stage = pd.to_numeric(given.astype(object), errors="coerce")
        histories.refuse(
            ~stage.isin(self._stages).to_numpy(),
            lambda row: f'has stage "{given.iloc[row]}"',
            f"Give the stage at marking, one of {list(self._stages)}.",
        )
        marks = {_column(k): 1.0 * (stage == k) for k in self._stages}
        return replace(histories, covariates=histories.covariates.assign(**marks))

    def _as_recorded(self, histories: Histories) -> Histories:
        stage = sum(k * histories.covariates[_column(k)].astype(int) for k in self._stages)
        covariates = histories.covariates.drop(columns=list(self._columns)).assign(stage=stage)
        return replace(histories, covariates=covariates)
