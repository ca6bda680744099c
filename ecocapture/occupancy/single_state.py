"""Single-season and multi-season (dynamic) occupancy of one species."""

from collections.abc import Sequence
from dataclasses import KW_ONLY

from ecocapture.design.param import Setting
from ecocapture.occupancy.parts import Part
from ecocapture.occupancy.presence import PresenceDetection, PresenceInitial, PresenceTransition
from ecocapture.occupancy.site_model import SiteModel


class Occupancy(SiteModel):
    """The share of sites that a species occupies, from repeated surveys that can miss it.

    A row is a site, with codes 0 and 1. There is one season unless ``surveys``, or columns
    named like ``y1_1``, say otherwise. This is `MultistateOccupancy` with the ``Presence``
    parts, and has its tables.

    Parameters
    ----------
    psi : formula, number or Param, default "~ 1"
        Occupancy in the first season, or in each season if the sites are temporary.
    p : formula, number, Param or Curve, default "~ 1"
        The probability of a detection in one survey of an occupied site.
    gamma, epsilon : formula, number or Param, default "~ 1"
        The probabilities of colonisation and extinction between seasons.
    {seasons}
    p_false, certain : formula, number or Param, optional
        False positives, and detections beyond doubt with code 2: see `PresenceDetection`.
    {options}

    Attributes
    ----------
    {attributes}

    References
    ----------
    MacKenzie, D. I. et al. (2002). Estimating site occupancy rates when detection probabilities
    are less than one. Ecology 83, 2248-2255.

    Examples
    --------
    >>> X = Occupancy(psi=0.6, p=0.4, surveys=4).simulate(n=3000, random_state=0)
    >>> Occupancy().fit(X).estimates_["psi"][["estimate", "status"]].round(1)
       estimate     status
    0       0.6  estimated
    """

    psi: Setting = "~ 1"
    p: Setting = "~ 1"
    gamma: Setting = "~ 1"
    epsilon: Setting = "~ 1"
    surveys: int | Sequence[int] | None = None
    _: KW_ONLY
    p_false: Setting | None = None
    certain: Setting | None = None

    def _parts(self, has_transitions: bool) -> dict[str, Part]:
        transition = PresenceTransition(self.gamma, self.epsilon)
        stated = [s for s in (self.gamma, self.epsilon) if not (isinstance(s, str) and s == "~ 1")]
        if stated and not has_transitions:
            raise ValueError(
                "gamma and epsilon need permanent sites and more than one season. Give the "
                "surveys per season in surveys=, or leave them out."
            )
        return {
            "initial": PresenceInitial(self.psi),
            **({"transition": transition} if has_transitions else {}),
            "detection": PresenceDetection(self.p, self.p_false, self.certain),
        }
