"""The base of the Jolly-Seber family."""

from dataclasses import KW_ONLY

import numpy as np

from ecocapture.base.abundance import Abundance
from ecocapture.base.estimator import HistoryModel
from ecocapture.base.rows import Rows
from ecocapture.base.schemes import Scheme
from ecocapture.base.structure import Structure
from ecocapture.base.superpopulation import FullLikelihood, SeenAtLeastOnce

_SCHEMES = {"conditional": SeenAtLeastOnce, "full": FullLikelihood}


class SuperpopulationModel(HistoryModel):
    """A model that declares ``_entry``, the share that enters each state on each occasion.

    It gets the never-seen animals, and the tables ``N``, ``B`` and ``N_super``, from here.
    """

    _: KW_ONLY
    likelihood: str = "conditional"

    def _scheme(self) -> Scheme:
        if self.likelihood not in _SCHEMES:
            raise ValueError(f"likelihood={self.likelihood!r} is not one of {list(_SCHEMES)}.")
        return _SCHEMES[self.likelihood]()

    def _derive(self, structure: Structure, rows: Rows, point: np.ndarray) -> Abundance:
        return Abundance(structure, rows, point)
