"""The base of the models whose histories have two codes for each period (LDLD)."""

from ecocapture.base.estimator import MultieventModel
from ecocapture.design.occasions import Occasions
from ecocapture.histories.core import Histories
from ecocapture.model.schemes import SamplingScheme


class PeriodModel(MultieventModel):
    """The chain has one more occasion than there are periods: the end of the last."""

    def _occasions(self, histories: Histories) -> Occasions:
        return Occasions.of_periods(histories.n_occasions - 1, self.times, self.occasion_data)

    def _sample_size(self, scheme: SamplingScheme, histories: Histories) -> float:
        """The pairs that start with a live animal."""
        written = self._notation.write(histories)
        return float(written.seen[:, ::2].sum(axis=1) @ histories.weight)
