"""The Jolly-Seber model in its superpopulation form."""

from ecocapture.base.declaration import Declared
from ecocapture.base.open_population import SuperpopulationModel
from ecocapture.capture.codes import SEEN, SEXED_AS_SEEN, UNSEEN
from ecocapture.design.kinds import Entry, Probability, Survival
from ecocapture.design.param import Setting
from ecocapture.hmm.autodiff import Traced


class JollySeber(SuperpopulationModel):
    """Survival, capture probability, entry and abundance in an open population (POPAN).

    Codes are 0 and 1. The codes U, F and M are read as 1. Beside the parameters,
    ``estimates_`` has ``N`` (present on each occasion), ``B`` (entrants) and ``N_super`` (all
    that ever enter) by group, and ``N_total``, ``B_total`` and ``N_super_total``.

    Parameters
    ----------
    phi : formula, number or Param, default "~ 1"
        The probability of surviving, and staying in the study area, for one unit of time.
    p : formula, number or Param, default "~ 1"
        The probability of capture.
    pent : formula, number or Param, default "~ time"
        The share of the superpopulation that is first present on each occasion. The first
        occasion takes the remainder.
    likelihood : {"conditional", "full"}, default "conditional"
        "conditional" models the animals seen and takes abundance by Horvitz-Thompson, which
        allows individual covariates. "full" estimates it in the likelihood, as MARK does.
    {options}

    Attributes
    ----------
    {attributes}

    References
    ----------
    Schwarz, C. J. and Arnason, A. N. (1996). A general methodology for the analysis of
    capture-recapture experiments in open populations. Biometrics 52, 860-873.

    Examples
    --------
    >>> truth = JollySeber(phi=0.8, p=0.5, pent=[0.4, 0.2, 0.2, 0.1, 0.1])
    >>> X = truth.simulate(n=1000, n_occasions=5, random_state=0)
    >>> JollySeber().fit(X).estimates_["N_super"].round()
       estimate    se  lower   upper     status
    0    1006.0  24.0  963.0  1059.0  estimated
    """

    phi: Setting = "~ 1"
    p: Setting = "~ 1"
    pent: Setting = "~ time"

    _parameters = {"phi": Survival(), "p": Probability(detection=True), "pent": Entry()}
    _synonyms = SEXED_AS_SEEN

    def _entry(self, pent: Traced) -> Declared:
        return {"alive": pent}

    def _transition(self, phi: Traced) -> Declared:
        return {("alive", "alive"): phi, ("alive", "dead"): 1 - phi, ("dead", "dead"): 1}

    def _events(self, p: Traced) -> Declared:
        return {("alive", SEEN): p, ("alive", UNSEEN): 1 - p, ("dead", UNSEEN): 1}
