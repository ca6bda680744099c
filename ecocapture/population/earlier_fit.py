"""An earlier fit's survival rates, as data for the two-step fit of an integrated model."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import special

from ecocapture.base.results import Results
from ecocapture.design.table_grid import TableRows
from ecocapture.hmm.autodiff import Traced
from ecocapture.hmm.operations import sum_over_time
from ecocapture.inference.intervals import label_columns
from ecocapture.inference.objective import difference, stencil
from ecocapture.likelihood.tables.data import Moments, TableData, by_row
from ecocapture.model.declaration import Values
from ecocapture.population.dynamics import by_stage
from ecocapture.population.field_table import FieldTable


@dataclass(frozen=True)
class EarlierFit(TableData):
    """Estimates of survival whose logits are jointly normal around the true ones.

    Attributes
    ----------
    labels
        What the estimates vary by: "stage", "time", both or neither.
    picks
        ``(stage, interval, 1, rate)``: the cell of ``phi`` that stands for each estimate.
    whitening
        ``(rate, score)``: it turns the errors of the logits into independent standard normals.
    logits
        ``(sample, rate)``.
    is_shrunk
        Whether random effects have drawn the estimates towards their mean.
    """

    rows: TableRows
    labels: Sequence[str]
    stages: Sequence[int]
    picks: np.ndarray
    whitening: np.ndarray
    logits: np.ndarray
    is_shrunk: bool = False

    uses = ("phi",)

    @classmethod
    def read(
        cls, model: Results, rows: TableRows, years: np.ndarray, stages: Sequence[int]
    ) -> Self:
        fit, table = model.fit_, model.estimates_["phi"]
        kept, labels = (table["status"] == "estimated").to_numpy(), label_columns(table)
        if not set(labels) <= {"stage", "time"}:
            raise ValueError(f"The earlier fit's phi varies by {labels}. Use only stage and time.")
        rates = FieldTable(table[kept], "the earlier fit's phi")
        first = np.zeros(len(rates), int)
        stage = rates.position("stage", stages) if "stage" in rates else first
        time = rates.position("time", years[:-1]) if "time" in rates else first
        picks = np.zeros((len(stages), len(years) - 1, 1, len(rates)))
        picks[stage, time, 0, np.arange(len(rates))] = 1

        def logits(points: np.ndarray) -> np.ndarray:
            return special.logit(fit.estimands.quantity("phi", points).values[:, kept])

        point, root = fit.uncertainty.point, fit.uncertainty.root
        # Only phi's own coordinates matter, and another parameter may have thousands.
        own = fit.estimands.positions[fit.structure.ties["phi"]]
        around = np.tile(point, (2 * len(own), 1))
        around[:, own] = stencil(point[own])
        root = difference(logits(around)) @ root[own]
        axes, sds, _ = np.linalg.svd(root, full_matrices=False)
        real = sds > 1e-6 * sds[0]
        whitening = axes[:, real] / sds[real]
        is_shrunk = bool(fit.structure.designs[fit.structure.ties["phi"]].random)
        return cls(rows, labels, stages, picks, whitening, logits(point[None]), is_shrunk)

    @property
    def size(self) -> float:
        return 0.0

    def arrays(self) -> Mapping[str, np.ndarray]:
        picks = {f"pick {k}": pick for k, pick in enumerate(self.picks)}
        return {"logits": by_row(self.logits), "whitening": self.whitening[:, None], **picks}

    def _true_logits(self, values: Values) -> Traced:
        each = enumerate(by_stage(values["phi"], self.stages).values())
        first, *others = (sum_over_time(phi * values[f"pick {k}"]) for k, phi in each)
        rates = sum(others, first)
        return (rates / (1 - rates)).apply("log")

    def _scores(self, values: Values) -> Traced:
        error = values["logits"] - self._true_logits(values)
        whitening = values["whitening"].value[:, 0, :]
        return error.derive(error.value @ whitening, (error, lambda g: g @ whitening.T))

    def loglik(self, values: Values) -> Traced:
        scores = self._scores(values)
        return -0.5 * scores * scores

    def identified(self, values: Values) -> Sequence[Traced]:
        return [self._true_logits(values)]

    def unit_logliks(self, values: Values) -> dict[str, np.ndarray]:
        return {"X": self.loglik(values).value[0]}

    def unit_weights(self) -> dict[str, np.ndarray]:
        return {"X": np.ones(self.whitening.shape[1])}

    def moments(self, values: Values) -> dict[str, Moments]:
        return {"X": Moments(self._scores(values).value[0], np.zeros(1), np.ones(1))}

    def observed(self) -> tuple[Sequence[np.ndarray], Any]:
        return [self.logits[0]], 1

    def draw(self, values: Values, n: int, rng: np.random.Generator) -> Self:
        scores = rng.standard_normal((n, self.whitening.shape[1]))
        errors = scores @ np.linalg.pinv(self.whitening)
        return replace(self, logits=self._true_logits(values).value[0] + errors)

    def sample(self, k: int) -> Self:
        return replace(self, logits=self.logits[[k]])

    def tables(self) -> dict[str, pd.DataFrame]:
        return {}

    def simulate(self, values: Values, rng: np.random.Generator) -> dict[str, pd.DataFrame]:
        return {}
