"""The labelled tables of a fit: estimates, coefficients, predictions and profile intervals."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import special

from ecocapture.base.fitting import Fit
from ecocapture.base.functions import cross
from ecocapture.base.likelihood import Likelihood
from ecocapture.base.report import COEFFICIENTS, ParameterAt
from ecocapture.base.structure import Structure
from ecocapture.design.fixing import Condition
from ecocapture.design.grid import PointGrid
from ecocapture.design.newdata import complete
from ecocapture.design.parameter import distinct_labels
from ecocapture.histories.core import Histories
from ecocapture.histories.messages import suggest
from ecocapture.hmm.backend import Backend
from ecocapture.inference.intervals import RESULT_COLUMNS, Uncertainty, normal_quantile, tabulate
from ecocapture.inference.objective import difference, stencil
from ecocapture.inference.profile import profile_limits

_NUMBERS_PER_CHUNK = 2_000_000


def _labelled(labels: pd.DataFrame, results: pd.DataFrame) -> pd.DataFrame:
    if clash := [name for name in labels.columns if name in RESULT_COLUMNS]:
        raise ValueError(f'The result tables have their own column "{clash[0]}". Rename yours.')
    return pd.concat([labels, results.set_axis(labels.index)], axis=1)


def result_tables(fit: Fit) -> tuple[dict[str, pd.DataFrame], pd.DataFrame, pd.DataFrame]:
    """The estimates by name, the table of coefficients, and their covariance."""
    report, results = fit.report, tabulate(fit.report, fit.uncertainty)
    estimates = {name: _labelled(labels, results[name]) for name, labels in report.labels.items()}
    if fit.rows.unit is not None and fit.rows.histories.lost.any():
        estimates["loss_rate"] = _loss_rates(fit)
    labels = report.coefficient_labels
    coefficients = results[COEFFICIENTS].set_axis(labels)

    # A coefficient has no limit to be near. It is on a boundary if it drifts only because
    # a value of its parameter is running out to one.
    redundant = np.linalg.norm(report.coefficient_map @ fit.uncertainty.redundant, axis=1)
    structural = redundant > 1e-5 * np.linalg.norm(report.coefficient_map, axis=1)
    at_limit = {name for name, table in estimates.items() if (table["status"] == "boundary").any()}
    at_limit |= {"f0"} if "N_super" in at_limit else set()
    drifting = (coefficients["status"] == "confounded").to_numpy() & ~structural
    coefficients.loc[drifting & labels.isin(at_limit, level=0), "status"] = "boundary"

    root = report.coefficient_map @ fit.uncertainty.root
    root[(coefficients["status"] != "estimated").to_numpy()] = np.nan
    return estimates, coefficients, pd.DataFrame(root @ root.T, labels, labels)


def _loss_rates(fit: Fit) -> pd.DataFrame:
    """The share of captures not released. It is binomial, and apart from the likelihood."""
    caught, lost = (counts[:-1].ravel() for counts in fit.rows.loss_rates())
    labels = cross(fit.rows.group_labels, pd.DataFrame({"time": fit.structure.occasions.times}))
    labels, rate, caught = (
        labels[caught > 0],
        lost[caught > 0] / caught[caught > 0],
        caught[caught > 0],
    )
    inside = (rate > 0) & (rate < 1)
    se = np.where(inside, np.sqrt(np.abs(rate * (1 - rate)) / caught), np.nan)
    half = normal_quantile(0.95) / (caught * se)
    lower, upper = (special.expit(special.logit(rate) + side * half) for side in (-1, 1))
    columns = [rate, se, lower, upper, np.where(inside, "estimated", "boundary")]
    results = pd.DataFrame(dict(zip(RESULT_COLUMNS, columns, strict=True)))
    return _labelled(labels.reset_index(drop=True), results)


def check_name(name: str, known: list[str]) -> None:
    if name not in known:
        raise ValueError(f"{name!r} is not one of {known}.{suggest(name, known)}")


def predict_parameter(fit: Fit, name: str, newdata: object, level: float) -> pd.DataFrame:
    structure, whole = fit.structure, fit.uncertainty
    check_name(name, list(structure.ties))
    design, own = (
        structure.designs[structure.ties[name]],
        fit.report.positions[structure.ties[name]],
    )
    table = fit.report.labels[name]
    if newdata is not None:
        table = complete(design, structure.occasions, table, pd.DataFrame(newdata))
    uncertainty = Uncertainty(
        whole.point[own],
        whole.root[own],
        whole.flat[own],
        whole.elsewhere[own],
        whole.redundant[own],
    )
    spread = len(structure.occasions) if "time" in design.kind.shared_axes else 1
    chunk = max(1, _NUMBERS_PER_CHUNK // ((4 * len(own) + 2) * len(design.kind.cells) * spread))
    held_by = fit.report.held_by[design.name][:, own]

    def results(rows: pd.DataFrame) -> pd.DataFrame:
        at = ParameterAt(design, structure.occasions, rows)
        return tabulate(lambda x: {name: replace(at(x), held_by=held_by)}, uncertainty, level)[name]

    parts = (results(table.iloc[start : start + chunk]) for start in range(0, len(table), chunk))
    return _labelled(table, pd.concat(parts))


def profile_table(
    fit: Fit, table: pd.DataFrame, name: str, where: str | None, level: float
) -> pd.DataFrame:
    """``table`` with its Wald intervals replaced, on the rows for which ``where`` holds."""
    z, report, uncertainty = normal_quantile(level), fit.report, fit.uncertainty
    chosen = np.ones(len(table), bool)
    if where is not None:
        chosen = Condition(where, 1.0, []).values(table.reset_index()) == 1
        if not chosen.any():
            raise ValueError(f"where={where!r} holds for no row of {name}. Correct it.")
    table = table.copy()
    if not len(rows := np.flatnonzero(chosen & (table["status"] != "fixed").to_numpy())):
        return table[chosen]

    fitted, n = Likelihood(fit.structure, fit.rows, Backend()).objective(), report.n_fitted
    derived = report.derived is not None and name in report.derived.labels()
    # Only the coordinates beyond the fitted ones that this quantity can depend on.
    extra = np.arange(len(uncertainty.point))[report.noise if derived else report.unseen]
    weight = float(derived)

    def function(x: np.ndarray, problems: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values, gradients = fitted.function(x[:, :n], problems)
        noise = weight * x[:, n:]
        return values + np.vecdot(noise, noise) / 2, np.hstack([gradients, noise])

    def extend(x: np.ndarray) -> np.ndarray:
        points = np.zeros((len(x), len(uncertainty.point)))
        points[:, np.append(np.arange(n), extra)] = x
        return points

    objective = replace(
        fitted,
        function=function,
        centre=np.append(fitted.centre, np.zeros(len(extra))),
        curvature=np.append(fitted.curvature, np.ones(len(extra))),
    )
    # A link that reaches its limits has no unbounded scale there, so the real one is used.
    design = fit.structure.designs[fit.structure.ties[name]] if name in fit.structure.ties else None
    as_is = design is not None and (design.can_leave_bounds or design.link.name == "sin")

    def targets(points: np.ndarray) -> np.ndarray:
        quantity = report.quantity(name, points)
        return (quantity.values if as_is else quantity.unbounded())[:, rows]

    with np.errstate(all="ignore"):
        best = report.quantity(name, uncertainty.point[None])
        slopes = difference(targets(stencil(uncertainty.point)))
        errors = np.linalg.norm(slopes @ uncertainty.root, axis=1)
        saturating = bool(np.isfinite(best.lowest).all()) and not as_is
        known = (table["status"].to_numpy()[rows] == "estimated") & (
            (errors < 1) | (not saturating)
        )
        limits = np.zeros((2, len(table)))
        limits[:, rows] = profile_limits(
            objective,
            np.append(fit.point, np.zeros(len(extra))),
            lambda x: targets(extend(x)),
            np.where(known, errors, 0.05 if as_is else 1.0),
            z,
            saturating,
        )
        limits = np.clip(limits, best.lowest, best.highest) if as_is else best.bounded(limits)
    table.iloc[rows, table.columns.get_indexer(["lower", "upper"])] = limits.T[rows]
    return table[chosen]


def design_table(structure: Structure, histories: Histories, name: str) -> pd.DataFrame:
    design, rows = structure.designs[structure.ties[name]], structure.rows(histories)
    grid = structure.grid(design.name, rows.histories, rows.start)
    names = [*structure.groups, *design.kind.axes, "time", "Time", *design.variables]
    # A built-in name that a column has taken is an error only once a formula uses it.
    taken = {*histories.covariates.columns, *structure.occasions.data.columns}
    optional = ["cohort", "age", "Age"] * structure.scheme.starts_at_capture
    if "age" in taken and not pd.api.types.is_numeric_dtype(histories.covariates.get("age")):
        optional = optional[:1]
    elif "age" in histories.covariates.columns:
        rows = structure.scheme.rows(
            histories.collapse([*{*structure.columns, "age"}]), structure.groups
        )
        grid = structure.grid(design.name, rows.histories, rows.start)
        taken.remove("age")
    names = [
        n for n in dict.fromkeys([*names, *optional]) if n not in taken or n not in grid.built_in
    ]
    table = distinct_labels({n: grid.variable(n) for n in names}, grid)
    by_time = structure.occasions.data.set_axis(structure.occasions.times)
    for column in by_time.columns.difference(table.columns, sort=False):
        table[column] = by_time[column].loc[table["time"]].to_numpy()
    points = PointGrid(design.name, design.kind, structure.occasions, table)
    return table.assign(fixed=points.pick(design.fixed(points)))
