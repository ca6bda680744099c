"""The true values that a user states for a simulation."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd

from ecocapture.design.parameter import ParameterDesign
from ecocapture.histories.messages import suggest


def split_values(
    values: Mapping[str, Any], parameters: Collection[str]
) -> tuple[dict[str, Mapping[str, float]], dict[str, Any]]:
    """Return the values that are stated as coefficients, and those that are real values."""
    coefficients, real = dict[str, Mapping[str, float]](), dict[str, Any]()
    for name, value in values.items():
        if name not in parameters:
            raise ValueError(
                f'values has "{name}", which is not a parameter.{suggest(name, parameters)} '
                f"The parameters are {list(parameters)}."
            )
        by_term = isinstance(value, pd.Series) and pd.api.types.is_string_dtype(value.index)
        if by_term or isinstance(value, Mapping):
            coefficients[name] = dict(value)
        else:
            real[name] = value
    return coefficients, real


def coordinates_of(design: ParameterDesign, coefficients: Mapping[str, float] | None) -> np.ndarray:
    """Return the coordinates for a design's stated coefficients. A fixed design needs none."""
    columns, basis = design.form.columns, design.basis
    if coefficients is None:
        if design.n_coordinates:
            raise ValueError(
                f"{design.name} has no true value to simulate from. Fit the estimator first, or "
                f'give values={{"{design.name}": ...}}: a number, an array over its axes, or a '
                f"dict with the coefficients {columns}."
            )
        return np.zeros(0)
    required = [column for k, column in enumerate(columns) if k not in basis.aliased]
    if not set(required) <= set(coefficients) <= set(columns):
        raise ValueError(
            f"values gives {design.name} the coefficients {list(coefficients)}, but its formula "
            f"has {required}. Give each of these, on the link scale."
        )
    stated = np.array([coefficients.get(column, 0.0) for column in columns], float)
    working = design.form.stated(stated, inverse=True)
    return np.linalg.solve(basis.extended, working)[: design.n_coordinates]
