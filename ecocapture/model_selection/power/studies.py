"""One design of a power analysis: its truth, and simulated studies of it."""

from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from sklearn.base import clone

from ecocapture.base import MultieventModel
from ecocapture.design import Curve, Param
from ecocapture.fitting.fit import Fit
from ecocapture.histories.core import Histories
from ecocapture.inference.intervals import Quantity, tabulate
from ecocapture.likelihood.histories.samples import HistorySamples
from ecocapture.likelihood.histories.simulation import HistorySimulator
from ecocapture.model.unique_histories import UniqueHistories
from ecocapture.model_selection.fits import aligned
from ecocapture.model_selection.power.contrasts import Contrast, combine
from ecocapture.quantities.actual import Actual, draw_actual, predicts_actual
from ecocapture.quantities.estimands import Estimands
from ecocapture.replicates.refits import Refits
from ecocapture.replicates.scenario import as_x, source_of

_LAYOUT = ("X", "n", "n_occasions")
OUTCOMES = ["estimate", "se", "lower", "upper", "target"]
_PILOT_ANIMALS, _MOST_PILOTS = 20_000, 50


@dataclass(frozen=True)
class Study:
    """``pilot`` is a fit to many simulated studies pooled, weighted to the size of one.

    It gives the studies their columns and their start. ``weights`` pick each contrast from its
    table, and ``truth`` is NaN where the true values do not settle it.
    """

    source: HistorySimulator
    pilot: Fit
    contrasts: Sequence[Contrast]
    weights: Sequence[np.ndarray]
    truth: np.ndarray

    @classmethod
    def prepare(
        cls,
        estimator: MultieventModel,
        values: Mapping[str, Any],
        design: Mapping[str, Any],
        contrasts: Sequence[Contrast],
        rng: np.random.Generator,
    ) -> "Study":
        model, source = _apply(estimator, values, design)
        size = source.population.weight.sum()
        n_pooled = int(np.clip(_PILOT_ANIMALS // size, 1, _MOST_PILOTS))
        pooled = HistorySamples.draw(source, n_pooled, rng).histories
        pooled = replace(pooled, weight=pooled.weight / n_pooled)
        pilot = clone(model).fit(as_x(pooled, source.structure), sample_weight=pooled.weight).fit_
        weights = [contrast._weights(pilot.estimands) for contrast in contrasts]
        for contrast, found in zip(contrasts, _results(pilot, contrasts, weights), strict=True):
            if (status := found["status"]) in ("confounded", "fixed"):
                raise ValueError(
                    f"{contrast} is {status} in this model, however large the study. Choose "
                    "another contrast, or change the estimator's formulas."
                )
        truth = _truth(source, pooled, pilot.estimands, contrasts, weights)
        return cls(source, pilot, contrasts, weights, truth)

    def simulate(self, n: int, level: float, rng: np.random.Generator) -> np.ndarray:
        """Simulate and fit ``n`` studies, and return ``(study, contrast, OUTCOMES)``.

        The target is the truth or, for a contrast that predicts an actual number, the study's own
        number. A study without an interval has NaN.
        """
        samples, alphabet = (
            HistorySamples.draw(self.source, n, rng),
            self.pilot.rows.histories.alphabet,
        )
        histories = samples.histories.recode(alphabet, {}, "")
        refits = Refits(self.pilot, replace(samples, histories=histories), with_errors=True)
        names = [contrast.name for contrast in self.contrasts]
        found, varying = np.full((n, len(names), len(OUTCOMES)), np.nan), self._varying()
        names_varying = [name for name, varies in zip(names, varying, strict=True) if varies]
        for k in np.flatnonzero(refits.succeeded).tolist():
            fit = refits.complete(k, names)
            actual = self._actual(samples[k], names_varying, rng) if names_varying else {}
            for c, row in enumerate(_results(fit, self.contrasts, self.weights, level)):
                if fit.optimum.converged and row["status"] == "estimated":
                    name, used = names[c], self.weights[c] != 0
                    row["target"] = self.truth[c]
                    if varying[c]:
                        row["target"] = actual[name][used] @ self.weights[c][used]
                    found[k, c] = [row[part] for part in OUTCOMES]
        return found

    def _varying(self) -> list[bool]:
        """Say for each contrast whether it predicts a number that differs between studies."""
        names, pilot = [contrast.name for contrast in self.contrasts], self.pilot
        with np.errstate(all="ignore"):
            tables = pilot.estimands.quantities(names, pilot.extended(pilot.point)[None])
        picked = (combine(tables[name], w) for name, w in zip(names, self.weights, strict=True))
        return [isinstance(q, Actual) and predicts_actual(q)[0] and not q.in_design for q in picked]

    def _actual(
        self, sample: Histories, names: Sequence[str], rng: np.random.Generator
    ) -> Mapping[str, np.ndarray]:
        """Draw one study's actual numbers from the true model, in the fitted model's groups."""
        true, fitted = copy(self.source.structure), self.pilot.structure
        true.groups = fitted.groups
        true.columns = list(dict.fromkeys([*true.columns, *fitted.columns]))
        rows = true.scheme.rows(sample.collapse(true.columns), true.groups)
        point = self.source.point[: true.own.start]
        derived = true.model._population_tables(true, rows, point)
        assert derived is not None
        return draw_actual(derived, names, point, rng)


def _results(
    fit: Fit, contrasts: Sequence[Contrast], weights: Sequence[np.ndarray], level: float = 0.95
) -> list[dict[str, Any]]:
    def quantities(points: np.ndarray) -> dict[str, Quantity]:
        tables = fit.estimands.quantities([contrast.name for contrast in contrasts], points)
        pairs = enumerate(zip(contrasts, weights, strict=True))
        return {str(k): combine(tables[contrast.name], w) for k, (contrast, w) in pairs}

    return [dict(t.iloc[0]) for t in tabulate(quantities, fit.uncertainty, level).values()]


def _apply(
    estimator: MultieventModel, values: Mapping[str, Any], design: Mapping[str, Any]
) -> tuple[MultieventModel, HistorySimulator]:
    """A design's keys are its layout, true values, or else arguments of the estimator."""
    layout = [design.get(key) for key in _LAYOUT]
    rest = {key: value for key, value in design.items() if key not in _LAYOUT}
    arguments = estimator.get_params()
    stated = {k: v for k, v in rest.items() if not isinstance(v, str | Param | Curve)}
    true = {key: value for key, value in stated.items() if key in values or key not in arguments}

    def build() -> tuple[MultieventModel, HistorySimulator]:
        model = clone(estimator).set_params(**{k: v for k, v in rest.items() if k not in true})
        return model, source_of(model, None, layout[0], layout[1], layout[2], {**values, **true})

    # Only a built model can say which of its arguments are parameters.
    parameters = build()[1].structure.declaration.parameters
    true |= {key: value for key, value in stated.items() if key in parameters}
    return build()


def _truth(
    source: HistorySimulator,
    pooled: Histories,
    fitted: Estimands,
    contrasts: Sequence[Contrast],
    weights: Sequence[np.ndarray],
) -> np.ndarray:
    structure, point = source.structure, source.point
    rows, no_limits = (
        structure.rows(structure.model._as_recorded(pooled)),
        np.zeros((0, len(point))),
    )
    estimands = Estimands(structure, rows, point, no_limits)
    estimands = estimands.refitted(_to_scale(source, rows), point, no_limits)
    extended = np.pad(point, (0, estimands.noise.stop - len(point)))[None]
    found = []
    for contrast, w in zip(contrasts, weights, strict=True):
        with np.errstate(all="ignore"):
            values = estimands.quantity(contrast.name, extended).values[0]
        table = contrast._labels(estimands)[: len(values)].assign(truth=values)
        labels = contrast._labels(fitted)
        shared = [table[name] for name in labels.columns if name in table.columns]
        by_row = table["truth"].groupby(shared or np.zeros(len(table)))
        table.loc[by_row.transform("max") - by_row.transform("min") > 1e-9, "truth"] = np.nan
        found.append(aligned(labels, table, ["truth"])["truth"].to_numpy()[w != 0] @ w[w != 0])
    return np.array(found)


def _to_scale(source: HistorySimulator, rows: UniqueHistories) -> UniqueHistories:
    """Reweighted so that, at the true values, each group's abundance is exactly the stated one."""
    structure = source.structure

    def sizes(population: Histories) -> np.ndarray:
        return UniqueHistories(population, population.first, structure.groups).group_weight

    implied = HistorySimulator.like(structure, rows, source.point).population
    factor = (sizes(source.population) / sizes(implied))[rows.group]
    return replace(rows, histories=replace(rows.histories, weight=rows.histories.weight * factor))
