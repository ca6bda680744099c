"""Individual differences that are normal on the logit scale."""

from collections.abc import Mapping

import numpy as np

from ecocapture.capture.hidden.heterogeneity import Heterogeneity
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
        nodes, weights = np.polynomial.hermite_e.hermegauss(self.n_nodes)
        rate, sd = self._rate(values), values[f"{self.parameter}_sd"]
        return {
            k: (float(weights[k] / weights.sum()), self._shifted(values, rate, sd * float(node)))
            for k, node in enumerate(nodes)
        }
