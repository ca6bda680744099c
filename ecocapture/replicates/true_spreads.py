"""The standard deviations and correlations that a user states for random effects."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ecocapture.design.parameter import ParameterDesign
from ecocapture.inference.intervals import covariance_root
from ecocapture.quantities.random_tables import CORRELATION, SD

_ROUNDING = 1e-9


def spreads_of(
    design: ParameterDesign, sds: Any, correlations: Any, fitted: np.ndarray | None
) -> Iterator[np.ndarray]:
    """Yield the spread of each random term. What is None comes from the ``fitted`` coordinates."""
    name, terms = design.name, design.random
    if fitted is not None and sds is None:
        sds = np.concatenate([placed.sds(fitted[None])[0] for placed in terms])
    if fitted is not None and correlations is None:
        # An effect whose SD was estimated as 0 has no correlation with any other.
        each = [placed.correlations(fitted[None])[0] for placed in terms if placed.pairs]
        correlations = np.nan_to_num(np.concatenate([[], *each]))
    effects = [f"{effect} in {p.term.text}" for p in terms for effect in p.term.effects]
    pairs = [
        f"{p.term.effects[i]} with {p.term.effects[j]} in {p.term.text}"
        for p in terms
        for i, j in p.pairs
    ]
    sds = _numbers(name + SD, sds, effects, (0, np.inf))
    correlations = _numbers(name + CORRELATION, correlations, pairs, (-1, 1))
    for placed in terms:
        own_sds, sds = np.split(sds, [len(placed.units)])
        own_correlations, correlations = np.split(correlations, [len(placed.pairs)])
        matrix = np.eye(len(own_sds))
        for (i, j), correlation in zip(placed.pairs, own_correlations, strict=True):
            matrix[i, j] = matrix[j, i] = correlation
        if np.linalg.eigvalsh(matrix)[0] < -_ROUNDING:
            raise ValueError(
                f'"{name}{CORRELATION}" gives {placed.term.text} the correlations '
                f"{own_correlations.tolist()}, which cannot all hold at once. Move them towards 0."
            )
        # Unlike Cholesky's method, this also works for a correlation of 1 or -1.
        factor = np.linalg.qr(covariance_root(matrix).T)[1].T
        yield (factor * (own_sds / placed.units)[:, None])[placed.cells]


def _numbers(key: str, stated: Any, rows: list[str], limits: tuple[float, float]) -> np.ndarray:
    """Return a checked number for each of a table's rows."""
    span = "from 0" if np.isinf(limits[1]) else f"from {limits[0]} to {limits[1]}"
    if not rows:
        cure = "No random term has correlated effects, so leave it out."
    elif len(rows) == 1:
        cure = f"Give one number {span}, for {rows[0]}."
    else:
        cure = f"Give a list of {len(rows)} numbers {span}, for: {'; '.join(rows)}."
    if stated is None and rows:
        raise ValueError(f'values lacks "{key}", which is needed to draw random effects. {cure}')
    numbers = np.ravel([] if stated is None else stated)
    usable = numbers.dtype.kind in "iuf" and len(numbers) == len(rows)
    if not (usable and np.all(np.isfinite(numbers) & (numbers == np.clip(numbers, *limits)))):
        raise ValueError(f'values has "{key}": {stated!r}, which cannot be used. {cure}')
    return numbers.astype(float)
