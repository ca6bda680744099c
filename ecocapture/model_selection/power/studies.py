"""One design of a power analysis: its truth, and simulated studies of it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from sklearn.base import clone

from ecocapture.base.results import simulator_of
from ecocapture.design import Curve, Param
from ecocapture.fitting.fit import Fit
from ecocapture.histories.containers import as_pandas
from ecocapture.histories.parsing import has_named_columns
from ecocapture.inference.intervals import Quantity, tabulate
from ecocapture.likelihood.term import Samples, Term
from ecocapture.model_selection.fits import Model, aligned
from ecocapture.model_selection.power.contrasts import Contrast, combine, labels_of, weights_of
from ecocapture.quantities.actual import Actual, draw_actual, predicts_actual
from ecocapture.quantities.estimands import Estimands
from ecocapture.replicates.refits import Refits
from ecocapture.replicates.simulator import Simulator

OUTCOMES = ["estimate", "se", "lower", "upper", "target"]


@dataclass(frozen=True)
class Study:
    """One design, ready to be simulated.

    Attributes
    ----------
    pilot
        A fit to typical data. It gives the simulated studies their columns and their start.
    weights
        They pick each contrast from its table.
    truth
        Each contrast's true value; NaN where the true values do not settle it.
    """

    simulator: Simulator
    pilot: Fit
    contrasts: Sequence[Contrast]
    weights: Sequence[np.ndarray]
    truth: np.ndarray

    @classmethod
    def prepare(
        cls,
        estimator: Model,
        values: Mapping[str, Any],
        design: Mapping[str, Any],
        contrasts: Sequence[Contrast],
        rng: np.random.Generator,
    ) -> "Study":
        """Fit typical data of a design, and refuse a contrast that no such study can estimate."""
        model, simulator = _apply(estimator, values, design)
        typical = [sampler.typical(rng) for sampler in simulator.samplers]
        tables = {name: table for term in typical for name, table in term.tables().items()}
        pilot = clone(model).fit(**simulator.known_tables, **tables).fit_
        weights = [weights_of(contrast, pilot.estimands) for contrast in contrasts]
        for contrast, row in zip(contrasts, _results(pilot, contrasts, weights), strict=True):
            if (status := row["status"]) in ("confounded", "fixed"):
                raise ValueError(
                    f"{contrast} is {status} in this model, however large the study. Choose "
                    "another contrast, or change the estimator's formulas."
                )
        truth = _truth(simulator, typical, pilot.estimands, contrasts, weights)
        return cls(simulator, pilot, contrasts, weights, truth)

    def simulate(self, n: int, level: float, rng: np.random.Generator) -> np.ndarray:
        """Simulate and fit ``n`` studies, and return ``(study, contrast, OUTCOMES)``.

        The target is the truth or, for a contrast that predicts an actual number, the study's own
        number. A study without an interval has NaN.
        """
        samples = self.simulator.draw(n, rng)
        refits = Refits(self.pilot, samples, n, with_errors=True)
        names = [contrast.name for contrast in self.contrasts]
        outcomes, varying = np.full((n, len(names), len(OUTCOMES)), np.nan), self._varying()
        names_varying = [name for name, varies in zip(names, varying, strict=True) if varies]
        for k in np.flatnonzero(refits.succeeded).tolist():
            fit = refits.complete(k, names)
            actual = self._actual(samples, k, names_varying, rng) if names_varying else {}
            for c, row in enumerate(_results(fit, self.contrasts, self.weights, level)):
                if fit.optimum.converged and row["status"] == "estimated":
                    name, used = names[c], self.weights[c] != 0
                    row["target"] = self.truth[c]
                    if varying[c]:
                        row["target"] = actual[name][used] @ self.weights[c][used]
                    outcomes[k, c] = [row[part] for part in OUTCOMES]
        return outcomes

    def _varying(self) -> list[bool]:
        """Say for each contrast whether it predicts a number that differs between studies."""
        names, pilot = [contrast.name for contrast in self.contrasts], self.pilot
        with np.errstate(all="ignore"):
            tables = pilot.estimands.quantities(names, pilot.extended(pilot.point)[None])
        picked = (combine(tables[name], w) for name, w in zip(names, self.weights, strict=True))
        return [isinstance(q, Actual) and predicts_actual(q)[0] and not q.in_design for q in picked]

    def _actual(
        self, samples: Sequence[Samples], k: int, names: Sequence[str], rng: np.random.Generator
    ) -> Mapping[str, np.ndarray]:
        """Draw one study's actual numbers from the true model, in the fitted model's groups."""
        truth = self.simulator.truth
        each = zip(self.simulator.samplers, samples, self.pilot.likelihood.terms, strict=True)
        terms = [sampler.true_term(drawn, k, fitted) for sampler, drawn, fitted in each]
        point = self.simulator.point[: truth.structure.own.start]
        assert truth.derive is not None
        return draw_actual(truth.derive(replace(truth, terms=terms), point), names, point, rng)


def _results(
    fit: Fit, contrasts: Sequence[Contrast], weights: Sequence[np.ndarray], level: float = 0.95
) -> list[dict[str, Any]]:
    """Return each contrast's estimate, standard error, confidence interval and status."""

    def quantities(points: np.ndarray) -> dict[str, Quantity]:
        tables = fit.estimands.quantities([contrast.name for contrast in contrasts], points)
        pairs = enumerate(zip(contrasts, weights, strict=True))
        return {str(k): combine(tables[contrast.name], w) for k, (contrast, w) in pairs}

    return [dict(t.iloc[0]) for t in tabulate(quantities, fit.uncertainty, level).values()]


def layout_of(estimator: Model, design: Mapping[str, Any]) -> dict[str, Any]:
    """Return the part of a design that lays out the study: its size, or its tables."""
    arguments = estimator.get_params()
    return {
        key: value
        for key, value in design.items()
        if key in ("X", "n", "n_occasions")
        or (key not in arguments and has_named_columns(as_pandas(value, key)))
    }


def _apply(
    estimator: Model, values: Mapping[str, Any], design: Mapping[str, Any]
) -> tuple[Model, Simulator]:
    """Return a design's estimator and simulator.

    Its keys are its layout, true values, or else arguments of the estimator.
    """
    layout, arguments = layout_of(estimator, design), estimator.get_params()
    rest = {key: value for key, value in design.items() if key not in layout}
    stated = {k: v for k, v in rest.items() if not isinstance(v, str | Param | Curve)}
    true = {key: value for key, value in stated.items() if key in values or key not in arguments}

    def build() -> tuple[Model, Simulator]:
        model = clone(estimator).set_params(**{k: v for k, v in rest.items() if k not in true})
        return model, simulator_of(model, layout, {**values, **true})

    # Only a built model can say which of its arguments are parameters.
    parameters = build()[1].truth.structure.kinds
    true |= {key: value for key, value in stated.items() if key in parameters}
    return build()


def _truth(
    simulator: Simulator,
    typical: Sequence[Term],
    fitted: Estimands,
    contrasts: Sequence[Contrast],
    weights: Sequence[np.ndarray],
) -> np.ndarray:
    """Return each contrast's true value, or NaN if its rows mix different true values."""
    point, no_limits = simulator.point, np.zeros((0, len(simulator.point)))
    scaled = [s.to_scale(term) for s, term in zip(simulator.samplers, typical, strict=True)]
    estimands = Estimands(replace(simulator.truth, terms=typical), point, no_limits)
    estimands = estimands.refitted(replace(simulator.truth, terms=scaled), point, no_limits)
    extended = np.pad(point, (0, estimands.noise.stop - len(point)))[None]
    truths = []
    for contrast, w in zip(contrasts, weights, strict=True):
        with np.errstate(all="ignore"):
            values = estimands.quantity(contrast.name, extended).values[0]
        table = labels_of(contrast, estimands)[: len(values)].assign(truth=values)
        labels = labels_of(contrast, fitted)
        # "season" and "time" are synonyms, and a table takes the one that its formula uses.
        if "season" in labels and "season" not in table:
            table = table.rename(columns={"time": "season"})
        shared = [table[name] for name in labels.columns if name in table.columns]
        by_row = table["truth"].groupby(shared or np.zeros(len(table)))
        table.loc[by_row.transform("max") - by_row.transform("min") > 1e-9, "truth"] = np.nan
        truths.append(aligned(labels, table, ["truth"])["truth"].to_numpy()[w != 0] @ w[w != 0])
    return np.array(truths)
