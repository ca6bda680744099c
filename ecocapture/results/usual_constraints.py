"""Suggest the usual constraints for a first or last detection probability that is confounded."""

import re
from collections.abc import Mapping
from typing import Any

import pandas as pd

from ecocapture.design.grid import tidy
from ecocapture.design.param import Param
from ecocapture.design.parameter import ParameterDesign
from ecocapture.fitting.fit import Fit

_TIME = re.compile(r"(?<![\w.`'\"])time(?![\w.`'\"])")


def usual_constraints(fit: Fit, estimates: Mapping[str, pd.DataFrame]) -> list[tuple[str, str]]:
    """Return advice, each with an argument to paste, for a fully time-dependent model."""
    cures: list[tuple[str, str]] = []
    if not fit.redundant.size or fit.structure.occasions.surveys is not None:
        return cures
    for name, design in fit.structure.designs.items():
        by_time = design.kind.detection and "time" in design.form.variables
        ends = _confounded_ends(estimates[name]) if by_time else []
        if ends:
            cures += _cures(fit, design, sorted(set(estimates[name]["time"].tolist())), ends)
    return cures


def _confounded_ends(table: pd.DataFrame) -> list[Any]:
    """Return the first and last times, where more is confounded there than in between."""
    counts = (table["status"] == "confounded").groupby(table["time"]).sum()
    usual = counts.iloc[1:-1].min() if len(counts) > 2 else counts.min()
    return [time for time in counts.index[[0, -1]].tolist() if counts[time] > usual]


def _cures(
    fit: Fit, design: ParameterDesign, times: list[Any], ends: list[Any]
) -> list[tuple[str, str]]:
    """Return the cures for one parameter: tie each end to its neighbour, or fix it at 1."""
    name, setting = design.name, design.setting
    stated = (setting if isinstance(setting, Param) else Param(str(setting))).get_params(deep=False)
    first, last = times[0] in ends, times[-1] in ends
    where = "first occasion" if first else "last occasion"
    if first and last:
        where = "first and last occasions"
    condition = f"time in {tuple(ends)}" if len(ends) > 1 else f"time == {ends[0]}"
    cures = []
    equal = _equal_ends(fit, design, stated, times, first, last) if len(times) > len(ends) else None
    if equal:
        advice = (
            f"{name} on the {where} is confounded with other rates that vary by time. The usual "
            "cure is to assume that it equals that of the next occasion inwards. To do so, "
            f"replace the argument {name} with:"
        )
        cures.append((advice, equal))
    advice = (
        f"{'Or fix' if cures else 'Fix'} {name} at 1 on the {where}, as is common in Program "
        "MARK. That assumes that no animal was missed there, so what was confounded will come "
        "out too low:"
    )
    cures.append((advice, stated | {"fixed": {**(stated["fixed"] or {}), condition: 1}}))
    return [(advice, f"{name}={_as_code(arguments)}") for advice, arguments in cures]


def _equal_ends(
    fit: Fit,
    design: ParameterDesign,
    stated: dict[str, Any],
    times: list[Any],
    first: bool,
    last: bool,
) -> dict[str, Any] | None:
    """Return the arguments of a `Param` that ties each confounded end to its neighbour."""
    low, high = int(first), len(times) - 1 - last
    if design.variables == ["time"] and not design.kind.axes and not design.rules:
        index = [min(max(k, low), high) - low for k in range(len(times))]
        return stated | {"formula": None, "index": index}
    bare = all(f.expression == "time" for f in design.form.factors if "time" in f.variables)
    if not (bare and isinstance(stated["formula"], str)):
        return None
    study = fit.structure.occasions.times
    since_start = dict(zip(study.tolist(), tidy(study - study[0]).tolist(), strict=True))
    pooled = f"C(np.clip(Time, {since_start[times[low]]}, {since_start[times[high]]}))"
    return stated | {"formula": _TIME.sub(pooled, stated["formula"])}


def _as_code(arguments: Mapping[str, Any]) -> str:
    """Return the Python code for a `Param` with these arguments."""
    given = {name: value for name, value in arguments.items() if value is not None}
    formula = [repr(given.pop("formula"))] if "formula" in given else []
    return f"Param({', '.join([*formula, *(f'{k}={v!r}' for k, v in given.items())])})"
