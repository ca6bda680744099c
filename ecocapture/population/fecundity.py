"""The mean young of a nesting attempt, from nest survival and the distribution of brood sizes."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

from ecocapture.hmm.autodiff import Traced
from ecocapture.model.declaration import Values
from ecocapture.population.brood_distribution import BroodDistribution

# The integrated model's parameters of a brood's distribution, by their names in BroodSize.
BROOD_PARAMETERS = {"f": "f", "sd": "brood_sd", "zero": "brood_zero"}
FECUNDITY_PARAMETERS = (*BROOD_PARAMETERS.values(), "S")


@dataclass(frozen=True)
class Fecundity:
    """How ``f`` becomes the young that the stage matrix needs.

    Attributes
    ----------
    nest_days
        The days that a nest must survive. With them, the broods are those of successful nests.
    truncated
        Whether broods without young were left out.
    """

    nest_days: int | None
    truncated: bool

    def young_per_attempt(self, values: Values) -> dict[int, Traced]:
        """Return, by the mother's stage, the ``(year, point, 1)`` mean young of an attempt."""
        # Without nest survival, the empty broods that were left out are attempts too.
        truncated = self.truncated and bool(self.nest_days)
        means = {}
        for stage in values["f"]:
            rates = {k: values[n][stage] for k, n in BROOD_PARAMETERS.items() if n in values}
            means[stage] = BroodDistribution(**rates, truncated=truncated).mean()
        if not self.nest_days:
            return means
        success = nest_success(values["S"], self.nest_days)
        return {stage: mean * success for stage, mean in means.items()}


def nest_success(daily: Traced | Mapping[object, Traced], nest_days: int) -> Traced:
    """Return the chance of surviving ages 1 to ``nest_days``, from one rate or one for each age."""
    if not isinstance(daily, Mapping):
        return daily**nest_days
    first, *later = list(daily.values())[:nest_days]
    return math.prod(later, start=first)
