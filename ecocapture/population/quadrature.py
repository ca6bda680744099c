"""A few weighted values that stand for many, in the mean of a smooth function of a covariate."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy import linalg

from ecocapture.design.parameter import ParameterDesign

# With this many nodes, the mean of any polynomial of degree 39 is exact.
_N_NODES = 20
# A formula is smooth in a variable that it takes as it is, or in one of these ways.
_SMOOTH = r"{0}|(scale|center|standardize)\({0}\)|poly\({0}, ?[23]\)|I\({0} ?(\*\*|\^) ?2\)"


def fewer_rows(animals: pd.DataFrame, designs: Sequence[ParameterDesign]) -> pd.DataFrame:
    """Return a table with ``freq`` whose one continuous covariate is replaced by a few nodes.

    With several such covariates, or a formula that may jump or bend sharply, all rows are kept.
    """
    if len(animals) <= 2 * _N_NODES:
        return animals
    many = [c for c in animals if c != "freq" and animals[c].nunique() > 2 * _N_NODES]
    if len(many) != 1 or animals[many[0]].dtype.kind not in "iuf":
        return animals
    if not all(_is_smooth(design, many[0]) for design in designs):
        return animals
    others = [column for column in animals if column not in ("freq", many[0])]
    groups = animals.groupby(others, observed=True, dropna=False) if others else [((), animals)]
    parts = []
    for _, group in groups:
        nodes, freq = gauss_nodes(group[many[0]].to_numpy(float), group["freq"].to_numpy(float))
        parts.append(group.iloc[[0] * len(nodes)].assign(**{many[0]: nodes}, freq=freq))
    return pd.concat(parts, ignore_index=True)


def _is_smooth(design: ParameterDesign, column: str) -> bool:
    if column not in design.variables:
        return True
    pattern = _SMOOTH.format(re.escape(column))
    factors = [factor for factor in design.form.factors if column in factor.variables]
    return (
        design.form.curve is None
        and not any(column in rule.variables for rule in design.rules)
        and all(re.fullmatch(pattern, factor.expression) for factor in factors)
    )


def gauss_nodes(values: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the nodes and weights of Gaussian quadrature for a sample (Golub and Welsch 1969)."""
    values, which = np.unique(values, return_inverse=True)
    weights = np.bincount(which, weights)
    if len(values) <= _N_NODES:
        return values, weights
    centre = np.average(values, weights=weights)
    # The Lanczos process: an orthonormal basis of the polynomials, on the sample.
    basis = np.sqrt(weights / weights.sum())[None]
    for _ in range(_N_NODES - 1):
        new = (values - centre) * basis[-1]
        for _ in range(2):  # The second pass removes what rounding left.
            new = new - (basis @ new) @ basis
        basis = np.vstack([basis, new / np.linalg.norm(new)])
    nodes, vectors = linalg.eigh(basis * (values - centre) @ basis.T)
    return nodes + centre, weights.sum() * vectors[0] ** 2
