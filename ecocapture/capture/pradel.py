"""Population growth and recruitment from capture histories."""

from collections.abc import Mapping, Sequence

from ecocapture.base.open_population import SuperpopulationModel
from ecocapture.capture.codes import SEEN, SEXED_AS_SEEN, UNSEEN
from ecocapture.design.kinds import Growth, Probability, Rate, Survival
from ecocapture.design.param import Setting
from ecocapture.histories.core import Histories
from ecocapture.hmm.autodiff import Operand, Traced
from ecocapture.hmm.operations import (
    after_a_zero,
    at_interval_end,
    at_interval_start,
    running_sum,
)
from ecocapture.model.declaration import Declared
from ecocapture.model.history_design import HistoryDesign
from ecocapture.model.inputs import RELEASED

_FORMS = {
    "gamma": Survival(labelled_by_end=True, throughout=True),
    "growth": Growth(start=1.1, default="~ 1", throughout=True),
    "f": Rate(start=0.35, throughout=True),
}


class Pradel(SuperpopulationModel):
    """Survival and the growth of an open population, by temporal symmetry.

    Codes are 0 and 1. Give one of ``gamma``, ``growth`` and ``f``; ``estimates_`` has all three,
    with ``growth = phi / gamma = phi + f``, and the abundances of `JollySeber`. Where animals are
    lost on capture, growth is what it would have been without those losses.

    Parameters
    ----------
    phi : formula, number or Param, default "~ 1"
        The probability of surviving, and staying in the study area, for one unit of time.
    p : formula, number or Param, default "~ 1"
        The probability of capture.
    gamma : formula, number or Param, optional
        Seniority: the probability that an animal was already present one unit of time before.
        It carries the label of the occasion that ends the interval.
    growth : formula, number or Param, default "~ 1" unless ``gamma`` or ``f`` is given
        The factor by which the population changes in one unit of time.
    f : formula, number or Param, optional
        The recruits per animal in one unit of time.
    {likelihood}
    {options}

    Attributes
    ----------
    {attributes}

    References
    ----------
    Pradel, R. (1996). Utilization of capture-mark-recapture for the study of recruitment and
    population growth rate. Biometrics 52, 703-709.

    Examples
    --------
    >>> X = Pradel(phi=0.7, p=0.5, growth=1.1).simulate(n=5000, n_occasions=6, random_state=0)
    >>> Pradel(f="~ 1").fit(X).estimates_["growth"]["estimate"].round(1).tolist()
    [1.1]
    """

    phi: Setting = "~ 1"
    p: Setting = "~ 1"
    gamma: Setting | None = None
    growth: Setting | None = None
    f: Setting | None = None

    _synonyms = SEXED_AS_SEEN
    _inputs = (RELEASED,)

    @property
    def _form(self) -> str:
        """Which of "gamma", "growth" and "f" is estimated. The other two are derived."""
        given = [name for name in _FORMS if getattr(self, name) is not None]
        if len(given) > 1:
            raise ValueError(f"{' and '.join(given)} each follow from the other. Give only one.")
        return given[0] if given else "growth"

    def _declare(self, histories: Histories) -> Mapping[str, Probability]:
        rates = {"phi": Survival(throughout=True), "p": Probability(detection=True)}
        return rates | {self._form: _FORMS[self._form]}

    @property
    def _derived(self) -> Mapping[str, Probability]:
        return {name: kind for name, kind in _FORMS.items() if name != self._form}

    def _entry(
        self,
        phi: Traced,
        p: Traced,
        released: Traced,
        occasions_left: Traced,
        gamma: Traced | None = None,
        growth: Traced | None = None,
        f: Traced | None = None,
        interval_lengths: Operand = 1,
    ) -> Declared:
        """Return entries in proportion to N (1 - gamma). On the first occasion all are new."""
        if f is not None:
            growth = (phi ** (1 / interval_lengths) + f) ** interval_lengths
        # Adding zeros gives a constant growth rate one value for each interval.
        growth = self._growth(phi, gamma, growth) + 0 * at_interval_end(occasions_left)
        not_removed = at_interval_start(1 - p * (1 - released))
        log_size = after_a_zero(running_sum((growth * not_removed).apply("log")))
        largest = Traced(phi.xp, phi.xp.max(log_size.value, axis=0, keepdims=True))
        return {"alive": (log_size - largest).apply("exp") * (1 - after_a_zero(phi / growth))}

    def _transition(self, phi: Traced) -> Declared:
        return {("alive", "alive"): phi, ("alive", "dead"): 1 - phi, ("dead", "dead"): 1}

    def _events(self, p: Traced) -> Declared:
        return {("alive", SEEN): p, ("alive", UNSEEN): 1 - p, ("dead", UNSEEN): 1}

    def _limits(self, phi: Traced, growth: Traced | None = None) -> Mapping[str, Sequence[Traced]]:  # type: ignore[override]
        return {} if growth is None else {"growth": [growth - phi]}

    def _growth(
        self,
        phi: Traced,
        gamma: Traced | None = None,
        growth: Traced | None = None,
        f: Operand = 0,
    ) -> Traced:
        if growth is not None:
            return growth
        return phi + f if gamma is None else phi / gamma

    def _gamma(self, phi: Traced, growth: Traced | None = None, f: Operand = 0) -> Traced:
        return phi / self._growth(phi, None, growth, f)

    def _f(self, phi: Traced, gamma: Traced | None = None, growth: Traced | None = None) -> Traced:
        return self._growth(phi, gamma, growth) - phi

    def _check_structure(self, structure: HistoryDesign, histories: Histories) -> None:
        if histories.lost.any() and "seen_last" in structure.designs["p"].variables:
            raise ValueError(
                "With losses on capture, Pradel needs one p for all that are present, but p uses "
                '"seen_last". Use JollySeber.'
            )
