"""An earlier fit's survival and detection, as data for the two-step fit of an integrated model."""

import warnings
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
from ecocapture.model.model_design import ModelDesign
from ecocapture.population.classes import Classes, Label
from ecocapture.population.dynamics import by_class
from ecocapture.population.field_table import FieldTable


@dataclass(frozen=True)
class EarlierFit(TableData):
    """Estimates of phi, and perhaps p, whose logits are jointly normal around the true ones.

    Attributes
    ----------
    labels
        For each parameter, what its estimates vary by: some of "stage", "sex" and "time".
    picks
        For each parameter, ``(class, time, 1, estimate)``: the cell that stands for each estimate.
    whitening
        ``(estimate, score)``: it turns the errors of the logits into independent standard normals.
    logits
        ``(sample, estimate)``.
    shrunk
        The parameters whose estimates random effects have drawn towards their mean.
    """

    rows: TableRows
    labels: Mapping[str, Sequence[str]]
    classes: Sequence[Label]
    picks: Mapping[str, np.ndarray]
    whitening: np.ndarray
    logits: np.ndarray
    shrunk: Sequence[str] = ()

    @property
    def uses(self) -> Sequence[str]:  # type: ignore[override]
        return list(self.picks)

    @classmethod
    def read(
        cls, model: Results, rows: TableRows, years: np.ndarray, classes: Classes, with_p: bool
    ) -> Self:
        fit, names = model.fit_, ["phi", "p"] if with_p else ["phi"]
        kept, labels, cells = {}, {}, {}
        for name in names:
            kept[name], labels[name], cells[name] = _estimates(model, name, years, classes)
        picks, ends = {}, np.cumsum([0, *(mask.sum() for mask in kept.values())])
        for k, name in enumerate(names):
            shape = (len(classes.labels), len(years) - 1) if name == "phi" else (1, len(years))
            picks[name] = np.zeros((*shape, 1, ends[-1]))
            picks[name][*cells[name], 0, np.arange(ends[k], ends[k + 1])] = 1

        def logits(points: np.ndarray) -> np.ndarray:
            each = (fit.estimands.quantity(name, points).values[:, kept[name]] for name in names)
            return special.logit(np.hstack(list(each)))

        point, root = fit.uncertainty.point, fit.uncertainty.root
        # Only these rates' own coordinates matter, and another parameter may have thousands.
        ties = {name: fit.structure.ties[name] for name in names}
        own = np.concatenate([fit.estimands.positions[tie] for tie in ties.values()])
        around = np.tile(point, (2 * len(own), 1))
        around[:, own] = stencil(point[own])
        root = difference(logits(around)) @ root[own]
        axes, sds, _ = np.linalg.svd(root, full_matrices=False)
        real = sds > 1e-6 * sds[0]
        whitening = axes[:, real] / sds[real]
        shrunk = [name for name, tie in ties.items() if fit.structure.designs[tie].random]
        return cls(rows, labels, classes.labels, picks, whitening, logits(point[None]), shrunk)

    def check(self, structure: ModelDesign) -> None:
        """Refuse a formula that needs more than these estimates give. Warn of shrinking twice."""
        meaning = dict.fromkeys(structure.occasions.names, "time")
        meaning |= {"stage": "stage", "Stage": "stage", "sex": "sex"}
        for name, labels in self.labels.items():
            design = structure.designs[name]
            varying = sorted(meaning.keys() & design.variables)
            if not {meaning[variable] for variable in varying} <= {*labels}:
                raise ValueError(f"{name} varies with {varying}, and the earlier fit's does not.")
            if name in self.shrunk and design.form.random:
                warnings.warn(
                    f"{name} has random effects both here and in the earlier fit, so its values "
                    "are shrunk twice, and their SD is too small. Use fixed effects, such as "
                    '"~ time", in one of the two; or give the histories themselves as X.',
                    stacklevel=6,
                )

    @property
    def size(self) -> float:
        return 0.0

    def arrays(self) -> Mapping[str, np.ndarray]:
        picks = {f"pick {n} {k}": x for n, each in self.picks.items() for k, x in enumerate(each)}
        return {"logits": by_row(self.logits), "whitening": self.whitening[:, None], **picks}

    def _true_logits(self, values: Values) -> Traced:
        phi = by_class(values["phi"], self.classes)
        cells = [(phi[label], f"pick phi {k}") for k, label in enumerate(self.classes)]
        cells += [(values["p"], "pick p 0")] if "p" in self.picks else []
        first, *others = (sum_over_time(cell * values[pick]) for cell, pick in cells)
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


def check_ages(model: Results, n_stages: int) -> None:
    """Refuse an earlier fit whose last stage pools several of the life cycle's."""
    table = model.estimates_["phi"]
    if "stage" in table and (highest := pd.to_numeric(table["stage"]).max()) < n_stages:
        raise ValueError(
            f"n_stages={n_stages}, but the earlier fit's phi pools the ages from stage {highest}. "
            "Give the histories themselves as X."
        )


def _estimates(
    model: Results, name: str, years: np.ndarray, classes: Classes
) -> tuple[np.ndarray, list[str], tuple[np.ndarray, np.ndarray]]:
    """Return which rows of a rate's table are estimates, its labels, and their class and time."""
    cure = " Give count_p its own formula, or a value." if name == "p" else ""
    if name not in model.fit_.structure.ties:
        raise ValueError(f"The earlier fit has no {name}.{cure}")
    table, usable = model.estimates_[name], [*classes.axes, "time"] if name == "phi" else ["time"]
    kept, labels = (table["status"] == "estimated").to_numpy(), label_columns(table)
    if not set(labels) <= {*usable}:
        raise ValueError(
            f"The earlier fit's {name} varies by {labels}. Use only {' and '.join(usable)}.{cure}"
        )
    if not kept.any():
        raise ValueError(f"The earlier fit has no {name} with a standard error.{cure}")
    if f"{name}_sd" in model.estimates_:
        warnings.warn(
            f"The earlier fit's {name} is that of the median animal, and the population needs the "
            "mean. Give the histories themselves as X, with hidden=.",
            stacklevel=6,
        )
    rates = FieldTable(table[kept], f"the earlier fit's {name}")
    first = np.zeros(len(rates), int)
    stage = rates.position("stage", classes.stages) if "stage" in rates else first
    sex = classes.sex_positions(rates) if "sex" in rates else first
    times = years[:-1] if name == "phi" else years
    time = rates.position("time", times) if "time" in rates else first
    return kept, labels, (stage + len(classes.stages) * sex, time)
