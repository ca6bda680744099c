"""Stopover models, in which rates depend on the unknown time since arrival."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Self

from sklearn.base import clone

from ecocapture.capture.hidden.trait import Trait, check_whole
from ecocapture.design.kinds import Over
from ecocapture.histories.core import Histories
from ecocapture.hmm.autodiff import Operand
from ecocapture.model.declaration import Values


class Stopover(Trait):
    """The occasions since an animal arrived, from 0, which formulas use as the number ``stay``.

    Animals present on the first occasion count as just arrived, and none is followed past the
    last, so the study should span the whole passage. ``estimates_`` gains ``mean_stay``, the mean
    number of occasions for which an animal is present.

    Parameters
    ----------
    max_stay : int, optional
        Longer stays count as this long. By default there is no limit.

    References
    ----------
    Pledger, S., Efford, M., Pollock, K., Collazo, J. and Lyons, J. (2009). Stopover duration
    analysis with departure probability dependent on unknown time since arrival. In Modeling
    demographic processes in marked populations, 349-363.

    Examples
    --------
    >>> from ecocapture import JollySeber
    >>> JollySeber(phi="~ stay", hidden=Stopover())
    JollySeber(hidden=Stopover(), phi='~ stay')
    """

    max_stay: int | None = None

    _axis = "stay"
    _numeric = True

    @property
    def _levels(self) -> Sequence[int]:
        return range((self.max_stay or 0) + 1)

    def _resolved(self, histories: Histories, over: Over) -> Self:
        if over != "entries":
            raise ValueError("Stopover needs a model of arrivals. Use JollySeber.")
        if self.max_stay is None:
            return clone(self).set_params(max_stay=max(histories.n_occasions - 1, 1))
        check_whole(self, "max_stay", 1)
        return self

    def _shares(self, values: Values) -> Mapping[Hashable, Operand]:
        return {0: 1}

    def _next(self, level: int) -> int:
        return min(level + 1, self._levels[-1])
