"""From estimators and a grid to a set of named models."""

from collections.abc import Mapping, Sequence
from typing import Any

from sklearn.base import clone
from sklearn.model_selection import ParameterGrid
from sklearn.pipeline import Pipeline

from ecocapture.model_selection.fits import Model


def named(estimators: Any, grid: Any) -> dict[str, Model]:
    """Names say what differs between the models, as in ``phi(time) p(.)``."""
    if not isinstance(estimators, Mapping | Sequence):
        estimators = [estimators]
    stems = list(estimators) if isinstance(estimators, Mapping) else [""] * len(estimators)
    bases = list(estimators.values() if isinstance(estimators, Mapping) else estimators)
    if not bases:
        raise ValueError("There are no models. Give at least one estimator.")
    for base in bases:
        if isinstance(base, Pipeline):
            raise ValueError("Make the ModelSet the last step of the Pipeline, not the reverse.")
        if not isinstance(base, Model):
            raise ValueError(f"Give models, such as JollySeber(), not a {type(base).__name__}.")
    points = list(ParameterGrid(grid or {}))
    models = [clone(b).set_params(**point) if point else b for b in bases for point in points]
    settings = [{k: _short(v) for k, v in m.get_params().items()} for m in models]
    order = [*(grid if isinstance(grid, Mapping) else ()), *(k for s in settings for k in s)]
    keys = [k for k in dict.fromkeys(order) if len({s[k] for s in settings if k in s}) > 1]
    # A whole that differs only in its parts is named by them; any other, as a whole.
    for key in [key for key in keys if any(other.startswith(f"{key}__") for other in keys)]:
        parts = [other for other in keys if other.startswith(f"{key}__")]
        alike = all(part in setting for part in parts for setting in settings)
        keys = [other for other in keys if other not in ([key] if alike else parts)]
    if isinstance(estimators, Mapping):
        keys = [key for key in keys if any(key in point for point in points)]
    found: dict[str, Model] = {}
    one_class = len({type(model) for model in models}) == 1
    for k, (model, setting) in enumerate(zip(models, settings, strict=True)):
        stem = str(stems[k // len(points)]) or type(model).__name__ * (not (one_class and keys))
        parts = [
            f"{key.removesuffix('__formula').rpartition('__')[2]}({setting[key]})"
            for key in keys
            if key in setting
        ]
        name = " ".join([stem, *parts]).strip()
        found[f"{name} #{k + 1}" if name in found else name] = model
    return found


def _short(setting: Any) -> str:
    text = " ".join(str(setting).split())
    return "." if text.replace(" ", "") == "~1" else text.removeprefix("~").strip()
