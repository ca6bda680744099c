"""Individual heterogeneity that is normal on the logit scale: an individual random effect."""

from collections.abc import Mapping

import numpy as np

from ecocapture.capture.hidden.heterogeneity import Heterogeneity, shift_logit, unit_rate
from ecocapture.capture.hidden.trait import Branches
from ecocapture.design.kinds import Over, Positive, Probability
from ecocapture.design.param import Setting
from ecocapture.model.declaration import Values


class LogitNormalHeterogeneity(Heterogeneity):
    """Each animal adds its own normal deviate, for life, to the logit of a rate.

    The rate's table is then that of the median animal. ``estimates_`` gains ``p_sd`` or ``phi_sd``.

    Parameters
    ----------
    parameter : {"p", "phi"}, default "p"
    sd : formula, number or Param, default "~ 1"
    n_nodes : int, default 15
        For Gauss-Hermite quadrature. A large ``sd`` with long histories needs more: raise it
        until the estimates stop moving.

    References
    ----------
    Gimenez, O. and Choquet, R. (2010). Individual heterogeneity in studies on marked animals
    using numerical integration. Ecology 91, 951-957.

    Examples
    --------
    >>> from ecocapture import CormackJollySeber
    >>> CormackJollySeber(hidden=LogitNormalHeterogeneity("phi"))
    CormackJollySeber(hidden=LogitNormalHeterogeneity(parameter='phi'))
    """

    sd: Setting = "~ 1"
    n_nodes: int = 15

    @property
    def _arguments(self) -> Mapping[str, str]:
        return {f"{self.parameter}_sd": "sd"}

    def _declare(self, over: Over) -> Mapping[str, Probability]:
        return {f"{self.parameter}_sd": Positive(over="start", start=0.5)}

    def _branches(self, values: Values) -> Branches:
        """Return the nodes of Gauss-Hermite quadrature, each with its weight."""
        nodes, weights = np.polynomial.hermite_e.hermegauss(self.n_nodes)
        rate, sd = unit_rate(self.parameter, values), values[f"{self.parameter}_sd"]
        shares = (weights / weights.sum()).tolist()
        return {
            k: (shares[k], shift_logit(self.parameter, values, rate, sd * node))
            for k, node in enumerate(nodes.tolist())
        }
