"""The true values of a power analysis's contrasts."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ecocapture.likelihood.term import Term
from ecocapture.model_selection.fits import aligned
from ecocapture.model_selection.power.contrasts import Contrast, labels_of
from ecocapture.quantities.estimands import Estimands
from ecocapture.quantities.random_tables import CORRELATION, EFFECTS, SD
from ecocapture.replicates.simulator import Simulator


class Truth:
    """Gives a contrast's true value, from the rows of the true tables that match the fitted ones.

    Parameters
    ----------
    typical
        Typical data under the true design, for the tables that depend on the data.
    fitted
        The tables of the model that the studies are analysed with.
    """

    def __init__(self, simulator: Simulator, typical: Sequence[Term], fitted: Estimands) -> None:
        self._simulator, self._typical, self._fitted = simulator, typical, fitted
        self._no_limits = np.zeros((0, len(simulator.point)))
        likelihood = replace(simulator.truth, terms=typical)
        self._true = Estimands(likelihood, simulator.point, self._no_limits)

    def __call__(self, contrast: Contrast, weights: np.ndarray, point: np.ndarray) -> float:
        """Return the value at a true point, or NaN if the rows mix different true values."""
        name, estimands = contrast.name, self._true
        if name.endswith((SD, CORRELATION, EFFECTS)) and name not in estimands.labels:
            # The fitted model has random effects that the truth lacks.
            return np.nan if name.endswith(CORRELATION) else 0.0
        if estimands.needs_rows(name):
            scaled = self._simulator.to_scale(self._typical, point)
            estimands = estimands.refitted(scaled, point, self._no_limits)
        extended = np.pad(point, (0, estimands.noise.stop - len(point)))[None]
        with np.errstate(all="ignore"):
            values = estimands.quantity(name, extended).values[0]
        table = labels_of(contrast, estimands)[: len(values)].assign(truth=values)
        labels = labels_of(contrast, self._fitted)
        # "season" and "time" are synonyms, and a table takes the one that its formula uses.
        if "season" in labels and "season" not in table:
            table = table.rename(columns={"time": "season"})
        shared = [table[column] for column in labels.columns if column in table.columns]
        by_row = table["truth"].groupby(shared or np.zeros(len(table)))
        table.loc[by_row.transform("max") - by_row.transform("min") > 1e-9, "truth"] = np.nan
        truths = aligned(labels, table, ["truth"])["truth"].to_numpy()
        return float(truths[weights != 0] @ weights[weights != 0])
