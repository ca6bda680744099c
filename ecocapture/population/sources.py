"""The integrated model's terms for productivity, nests and an earlier fit."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from ecocapture.base.results import Results
from ecocapture.hmm.autodiff import Traced
from ecocapture.hmm.operations import sum_over_time
from ecocapture.inference.intervals import label_columns
from ecocapture.inference.objective import difference, stencil
from ecocapture.likelihood.extension import data
from ecocapture.model.declaration import Values
from ecocapture.population.field_table import FieldTable, over_time
from ecocapture.population.nest_survival import Nests


def by_stage(value: Any, stages: Sequence[int]) -> Mapping[int, Traced]:
    """A capture model may have one rate for all stages."""
    return value if isinstance(value, Mapping) else dict.fromkeys(stages, value)


@dataclass(frozen=True)
class Productivity:
    """Poisson numbers of young. ``young`` and ``broods`` are totals by mother's stage and year."""

    young: np.ndarray
    broods: np.ndarray
    constant: float

    @classmethod
    def read(cls, table: FieldTable, years: np.ndarray, mothers: Sequence[int]) -> "Productivity":
        young, broods = table.numbers("young"), table.numbers("broods", default=1)
        table.refuse(
            (broods == 0) & (young > 0), "broods", "There are young, so give their broods."
        )
        if "censored" in table:
            cure = "The integrated model takes only whole broods. BroodSize takes censored ones."
            table.refuse(table.numbers("censored") > 0, "censored", cure)
        where = table.position("stage", mothers), table.position("time", years)
        totals = np.zeros((2, len(mothers), len(years)))
        for total, values in zip(totals, (young, broods), strict=True):
            np.add.at(total, where, table.freq * values)
        constant = table.freq @ (special.xlogy(young, broods) - special.gammaln(young + 1))
        return cls(totals[0], totals[1], float(constant))

    def loglik(self, values: Values) -> Traced:
        each = zip(values["f"].values(), self.young, self.broods, strict=True)
        terms = [f.apply("log") * data(over_time(y)) - f * data(over_time(b)) for f, y, b in each]
        return sum_over_time(sum(terms[1:], terms[0])) + self.constant

    def determined(self, values: Values) -> Sequence[Traced]:
        each = zip(values["f"].values(), self.broods, strict=True)
        return [f.apply("log") * data(over_time(broods > 0)) for f, broods in each]

    def observed(self) -> tuple[Sequence[np.ndarray], Any]:
        return [np.arange(self.young.size), self.young.ravel(), self.broods.ravel()], 1


@dataclass(frozen=True)
class NestsByYear:
    """Daily survival may differ between years, but not within one."""

    nests: Nests
    when: np.ndarray

    @classmethod
    def read(cls, table: Any, years: np.ndarray) -> "NestsByYear":
        nests = Nests.read(table)
        when = np.arange(len(years))[:, None, None] == nests.table.position("time", years)
        return cls(nests, 1.0 * when)

    def determined(self, values: Values) -> Sequence[Traced]:
        return [sum_over_time(values["S"].apply("log") * data(self.when))]

    def loglik(self, values: Values) -> Traced:
        (logs,), nests = self.determined(values), self.nests
        survived, doubtful = nests.last_alive - nests.found, nests.end - nests.last_alive
        return nests.loglik(logs * data(survived), logs * data(doubtful))

    def observed(self) -> tuple[Sequence[np.ndarray], Any]:
        return self.nests.observed()


@dataclass(frozen=True)
class EarlierFit:
    """A capture model's survival rates, as a joint normal prior on their logits.

    ``picks`` is ``(stage, interval, 1, rate)``: the cell that stands for each of those rates.
    """

    labels: Sequence[str]
    stages: Sequence[int]
    picks: np.ndarray
    mean: np.ndarray
    whitening: np.ndarray

    @classmethod
    def read(cls, model: Results, years: np.ndarray, stages: Sequence[int]) -> "EarlierFit":
        fit, table = model.fit_, model.estimates_["phi"]
        kept, labels = (table["status"] == "estimated").to_numpy(), label_columns(table)
        if not set(labels) <= {"stage", "time"}:
            raise ValueError(f"The earlier fit's phi varies by {labels}. Use only stage and time.")
        rows = FieldTable(table[kept], "the earlier fit's phi")
        stage = rows.position("stage", stages) if "stage" in rows else np.zeros(len(rows), int)
        time = rows.position("time", years[:-1]) if "time" in rows else np.zeros(len(rows), int)
        picks = np.zeros((len(stages), len(years) - 1, 1, len(rows)))
        picks[stage, time, 0, np.arange(len(rows))] = 1

        def logits(points: np.ndarray) -> np.ndarray:
            return special.logit(fit.estimands.quantity("phi", points).values[:, kept])

        point = fit.uncertainty.point
        axes, sizes, _ = np.linalg.svd(
            difference(logits(stencil(point))) @ fit.uncertainty.root, False
        )
        real = sizes > 1e-6 * sizes[0]
        return cls(labels, stages, picks, logits(point[None])[0], axes[:, real] / sizes[real])

    def determined(self, values: Values) -> Sequence[Traced]:
        each = zip(by_stage(values["phi"], self.stages).values(), self.picks, strict=True)
        first, *others = (sum_over_time(phi * data(pick)) for phi, pick in each)
        rates = sum(others, first)
        return [(rates / (1 - rates)).apply("log")]

    def loglik(self, values: Values) -> Traced:
        gap = self.determined(values)[0] - data(self.mean)
        whitening = data(self.whitening).value
        scores = gap.derive(gap.value @ whitening, (gap, lambda g: g @ whitening.T))
        return -0.5 * scores * scores

    def observed(self) -> tuple[Sequence[np.ndarray], Any]:
        return [self.mean], 1
