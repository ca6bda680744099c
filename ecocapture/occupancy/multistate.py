"""The multi-season, multi-state occupancy model."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY
from typing import Any, Self

from sklearn.base import clone

from ecocapture.occupancy.free import FreeDetection, FreeInitial, FreeTransition
from ecocapture.occupancy.parts import Detection, Initial, Part, Transition
from ecocapture.occupancy.site_model import SiteModel, part_arguments

_ROLES = {
    "initial": (Initial, FreeInitial),
    "transition": (Transition, FreeTransition),
    "detection": (Detection, FreeDetection),
}


class MultistateOccupancy(SiteModel):
    """The states of sites over seasons, from repeated surveys that can miss or misread them.

    A row is a site, and its codes are the events recorded, from 0 for no detection. The state
    is fixed within a season. The model is made of three parts, each ``Free``, ``Presence``,
    ``TwoSpecies``, ``Reproduction`` or ``Abundance``, and any that agree on the states combine.

    Beside the parts' parameters, ``estimates_`` has ``share`` (of each state), ``occupancy``
    and ``mean_class`` by season and group; each of these ``_smoothed``, given the histories;
    the last two's ``_change`` between seasons; and each one's ``_total`` over groups.

    Parameters
    ----------
    initial, transition, detection : part, optional
        Such as ``AbundanceDetection(p="~ state + temp")``. By default, the ``Free`` ones.
    {seasons}
    n_states : int, optional
        By default the parts' number, or else one for each code from 0 to the highest.
    {options}

    Attributes
    ----------
    {attributes}

    References
    ----------
    Challenger, W. O. (2010). Modeling uncertainty and heterogeneity in mark-recapture and
    occupancy experiments, chapters 6 to 10. PhD thesis, Simon Fraser University.

    Examples
    --------
    >>> from ecocapture import AbundanceDetection
    >>> model = MultistateOccupancy(detection=AbundanceDetection(), surveys=4, n_states=3)
    >>> truth = {"psi": [0.2, 0.3, 0.5], "p": 0.6, "beta": 0.5}
    >>> X = model.simulate(n=4000, values=truth, random_state=0)
    >>> model.fit(X).estimates_["psi"][["state", "estimate"]].round(1)
       state  estimate
    0      0       0.2
    1      1       0.3
    2      2       0.5
    """

    initial: Initial | None = None
    transition: Transition | None = None
    detection: Detection | None = None
    surveys: int | Sequence[int] | None = None
    _: KW_ONLY
    n_states: int | None = None

    def _parts(self, has_transitions: bool) -> dict[str, Part]:
        if self.transition is not None and not has_transitions:
            raise ValueError(
                "A transition part needs permanent sites and more than one season. Give the "
                "surveys per season in surveys=, or leave the part out."
            )
        parts = {}
        for role, (base, default) in _ROLES.items():
            part = default() if getattr(self, role) is None else getattr(self, role)
            if not isinstance(part, base):
                raise ValueError(f"{role}={part!r} is not a part such as {default.__name__}().")
            if has_transitions or role != "transition":
                parts[role] = part
        return parts

    def _with_settings(self, settings: Mapping[str, Any]) -> Self:
        return clone(self).set_params(**part_arguments(self, settings))
