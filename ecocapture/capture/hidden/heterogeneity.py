"""What the continuous kinds of heterogeneity share: each node of a quadrature is a level."""

from typing import Self

from ecocapture.capture.hidden.trait import Trait, check_whole
from ecocapture.design.kinds import Over
from ecocapture.histories.core import Histories
from ecocapture.hmm.autodiff import Traced
from ecocapture.model.declaration import Values
from ecocapture.model.inputs import INTERVALS


class Heterogeneity(Trait):
    parameter: str = "p"

    @property
    def _n_levels(self) -> int:
        return self.get_params()["n_nodes"]

    def _resolved(self, histories: Histories, over: Over) -> Self:
        if self.parameter not in ("phi", "p"):
            raise ValueError(
                f'{type(self).__name__} applies to "phi" or "p", not {self.parameter!r}.'
            )
        check_whole(self, "n_nodes", 3)
        return self

    def _rate(self, values: Values) -> Traced:
        """Survival is per unit time here, as in its formula."""
        rate = values[self.parameter]
        return rate ** (1 / values[INTERVALS]) if self._scaled(values) else rate

    def _shifted(self, values: Values, rate: Traced, logits: Traced) -> Values:
        factor = logits.apply("exp")

        def shift(chance: Traced) -> Traced:
            return (odds := chance * factor) / (odds + (1 - chance))

        shifted = {self.parameter: shift(rate)}
        if self._scaled(values):
            shifted["phi"] = shifted["phi"] ** values[INTERVALS]
        if self.parameter == "p" and "c" in values:
            shifted["c"] = shift(values["c"])
        return {**values, **shifted}

    def _scaled(self, values: Values) -> bool:
        return self.parameter == "phi" and INTERVALS in values
