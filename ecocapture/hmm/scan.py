"""The time loop, written once so that JAX can replace it with ``lax.scan``."""

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import array_api_compat

from ecocapture.hmm.backend import Array

# One value per step: an array over occasions, a list that `scan` returned, or a constant.
Series: TypeAlias = Any
Step: TypeAlias = Callable[[list[Array], Sequence[Array]], tuple[list[Array], list[Array]]]


def scan(
    xp: Any,
    step: Step,
    carry: list[Array],
    inputs: Sequence[Series],
    length: int,
    zeros: Array,
    reverse: bool = False,
) -> tuple[list[Array], list[Series]]:
    """Run ``carry, outputs = step(carry, inputs at t)`` for ``length`` steps (at least one).

    Each input at ``t`` is ``(1, batch, row)``. This returns the last carry, and one series for each
    output, in time order. A series can be the input of another scan, and `join` makes an array of
    it. ``zeros`` has the shape of the carry once it is fully broadcast.
    """
    if array_api_compat.is_jax_namespace(xp):
        return _compiled_scan(step, [zeros + value for value in carry], inputs, length, reverse)
    slices = list(zip(*(_split(series, length) for series in inputs), strict=True))
    outputs = []
    for values in reversed(slices) if reverse else slices:
        carry, output = step(carry, values)
        outputs.append(output)
    if reverse:
        outputs.reverse()
    return carry, [list(series) for series in zip(*outputs, strict=True)]


def join(xp: Any, *pieces: Series) -> Array:
    """Concatenate arrays and series along the occasion axis."""
    arrays = [a for piece in pieces for a in (piece if isinstance(piece, list) else [piece])]
    if len({array.shape[1:] for array in arrays}) > 1:
        shape = tuple(max(array.shape[k] for array in arrays) for k in (1, 2))
        arrays = [xp.broadcast_to(array, (array.shape[0], *shape)) for array in arrays]
    return arrays[0] if len(arrays) == 1 else xp.concat(arrays, axis=0)


def _is_constant(series: Series) -> bool:
    return isinstance(series, int | float) or series.shape[0] == 1


def _split(series: Series, length: int) -> list[Array]:
    """Return a series as a list with one value for each step."""
    if isinstance(series, list):
        return series
    if _is_constant(series):
        return [series] * length
    return [series[t : t + 1, ...] for t in range(length)]


def _compiled_scan(
    step: Step, carry: list[Array], inputs: Sequence[Series], length: int, reverse: bool
) -> tuple[list[Array], list[Series]]:
    """Run `scan` with JAX's ``lax.scan``, which compiles the step only once."""
    from jax import lax

    varying = {k: series[:, None] for k, series in enumerate(inputs) if not _is_constant(series)}

    def body(carry: list[Array], slices: dict[int, Array]) -> tuple[list[Array], list[Array]]:
        return step(carry, [slices.get(k, series) for k, series in enumerate(inputs)])

    carry, outputs = lax.scan(body, carry, varying, length=length, reverse=reverse)
    return carry, [series[:, 0] for series in outputs]
