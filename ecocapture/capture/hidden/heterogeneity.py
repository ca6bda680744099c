"""The base of continuous individual heterogeneity, which is integrated out by quadrature."""

from collections.abc import Mapping, Sequence
from typing import Self

from ecocapture.capture.hidden.trait import Trait, check_whole
from ecocapture.design.kinds import Over
from ecocapture.histories.core import Histories
from ecocapture.hmm.autodiff import Traced
from ecocapture.model.declaration import Values
from ecocapture.model.inputs import INTERVALS


class Heterogeneity(Trait):
    """A rate that varies continuously among animals. Each quadrature node is one level."""

    parameter: str = "p"

    @property
    def _levels(self) -> Sequence[int]:
        return range(self.get_params()["n_nodes"])

    def _resolved(self, histories: Histories, over: Over) -> Self:
        if self.parameter not in ("phi", "p"):
            raise ValueError(
                f'{type(self).__name__} applies to "phi" or "p", not {self.parameter!r}.'
            )
        check_whole(self, "n_nodes", 3)
        return self


def unit_rate(parameter: str, values: Values) -> Traced:
    """Return a rate as its formula gives it, which for survival is per unit time."""
    if parameter == "phi" and INTERVALS in values:
        return values["phi"] ** (1 / values[INTERVALS])
    return values[parameter]


def at_stage(parameter: str, values: Values, stage: int) -> Values:
    """Return ``values`` with one stage's rate in place of the rates by stage."""
    return {**values, parameter: values[parameter][stage]}


def shift_stages(parameter: str, values: Values, shifts: Mapping[int, Traced]) -> Values:
    """Do as `shift_logit` does to rates by stage. Stages without a shift keep their rates."""
    rates = dict(values[parameter])
    for stage, shift in shifts.items():
        own = at_stage(parameter, values, stage)
        rates[stage] = shift_logit(parameter, own, unit_rate(parameter, own), shift)[parameter]
    return {**values, parameter: rates}


def shift_logit(parameter: str, values: Values, rate: Traced, shift: Traced) -> Values:
    """Return ``values`` with ``shift`` added to the logit of a `unit_rate`. ``c`` follows ``p``."""
    odds_ratio = shift.apply("exp")

    def moved(chance: Traced) -> Traced:
        odds = chance * odds_ratio
        return odds / (odds + (1 - chance))

    shifted = {**values, parameter: moved(rate)}
    if parameter == "phi" and INTERVALS in values:
        shifted["phi"] = shifted["phi"] ** values[INTERVALS]
    if parameter == "p" and "c" in values:
        shifted["c"] = moved(values["c"])
    return shifted
