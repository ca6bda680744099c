"""What the continuous kinds of heterogeneity share: each node of a quadrature is a level."""

from typing import Self

from ecocapture.base.declaration import INTERVALS, Values
from ecocapture.capture.hidden.trait import RATES, Trait, check_whole
from ecocapture.design.kinds import Over
from ecocapture.histories.core import Histories
from ecocapture.hmm.autodiff import Traced


class Heterogeneity(Trait):
    parameter: str = "p"

    def _resolved(self, histories: Histories, over: Over) -> Self:
        if self.parameter not in RATES:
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
        odds = rate * logits.apply("exp")
        shifted = odds / (odds + (1 - rate))
        if self._scaled(values):
            shifted = shifted ** values[INTERVALS]
        return {**values, self.parameter: shifted}

    def _scaled(self, values: Values) -> bool:
        return self.parameter == "phi" and INTERVALS in values
