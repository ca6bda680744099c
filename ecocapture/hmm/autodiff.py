"""Reverse-mode automatic differentiation of the arithmetic that builds a chain's cells.

Each operation on a `Traced` array is recorded on a tape with its pullbacks. A pullback (a
vector-Jacobian product) takes the gradient with respect to the result, written ``g``, and returns
the gradient with respect to one operand, in that operand's shape.
"""

import math
import operator
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np
from array_api_compat import is_jax_namespace

from ecocapture.hmm.backend import Array

Operand: TypeAlias = "Traced | float"
Pullback: TypeAlias = Callable[[Array], Array]


class Node:
    """One operation on a tape, with a pullback to each of its parents.

    A node does not hold its value, so arrays that no pullback needs are freed early.
    """

    __slots__ = ("gradient", "parents", "tape")

    def __init__(self, tape: "list[Node]", parents: "Sequence[tuple[Node, Pullback]]" = ()) -> None:
        self.tape, self.parents = tape, parents
        self.gradient: Array | None = None
        if parents:
            tape.append(self)

    def seed(self, gradient: Array) -> None:
        """Add to the gradient that has reached this node."""
        self.gradient = gradient if self.gradient is None else self.gradient + gradient


def unwind(tape: list[Node]) -> None:
    """Run the reverse pass: carry all seeded gradients back to the inputs, and empty the tape."""
    while tape:
        node = tape.pop()
        incoming, parents = node.gradient, node.parents
        node.gradient, node.parents = None, ()
        if incoming is not None:
            for parent, pullback in parents:
                parent.seed(pullback(incoming))


class Traced:
    """An array that remembers how it was computed from the inputs on a tape.

    Without a node it is a constant, and remembers nothing. It supports ``+ - * / **`` and
    NumPy's ``exp``, ``log``, ``log1p``, ``expm1``, ``sqrt``, ``sin``, ``cos``, ``tanh``,
    ``minimum`` and ``maximum``, whatever library holds the numbers.
    """

    __slots__ = ("node", "value", "xp")

    def __init__(self, xp: Any, value: Array, node: Node | None = None) -> None:
        self.xp, self.value, self.node = xp, value, node

    def derive(self, value: Array, *parents: tuple[Operand, Pullback]) -> "Traced":
        """Return ``value`` as a traced result, given each operand with its pullback."""
        on_tape = [(p.node, back) for p, back in parents if isinstance(p, Traced) and p.node]
        return Traced(self.xp, value, Node(on_tape[0][0].tape, on_tape) if on_tape else None)

    def backward(self, gradient: Array) -> None:
        """Backpropagate this array's ``gradient``, which sets the `gradient` of every input."""
        if self.node:
            self.node.seed(gradient)
            unwind(self.node.tape)

    @property
    def gradient(self) -> Array:
        """The gradient with respect to this input after `backward`, in the shape of its value."""
        if self.node is None or self.node.gradient is None:
            return self.xp.zeros_like(self.value)
        return self.node.gradient

    def _sum_to(self, operand: Operand) -> Pullback:
        """Return the pullback that undoes the broadcasting of ``operand``."""
        xp, shape = self.xp, _shape(operand)
        return lambda g: sum_like(xp, g, shape)

    def __add__(self, other: Operand) -> "Traced":
        if isinstance(other, int) and other == 0:
            return self
        value = self.value + value_of(other)
        return self.derive(value, (self, self._sum_to(self)), (other, self._sum_to(other)))

    def __sub__(self, other: Operand) -> "Traced":
        to_other = self._sum_to(other)
        value = self.value - value_of(other)
        return self.derive(value, (self, self._sum_to(self)), (other, lambda g: -to_other(g)))

    def __rsub__(self, other: float) -> "Traced":
        return self.derive(other - self.value, (self, operator.neg))

    def __neg__(self) -> "Traced":
        return self.derive(-self.value, (self, operator.neg))

    def __mul__(self, other: Operand) -> "Traced":
        if isinstance(other, int) and other == 1:
            return self
        xp, a, b = self.xp, self.value, value_of(other)
        a_shape, b_shape = a.shape, _shape(other)
        return self.derive(
            a * b,
            (self, lambda g: product_like(xp, g, b, a_shape)),
            (other, lambda g: product_like(xp, g, a, b_shape)),
        )

    def __truediv__(self, other: Operand) -> "Traced":
        xp, a, b = self.xp, self.value, value_of(other)
        ratio = a / b
        return self.derive(
            ratio,
            (self, lambda g: sum_like(xp, g / b, a.shape)),
            (other, lambda g: -product_like(xp, g, ratio, b.shape) / b),
        )

    def __rtruediv__(self, other: float) -> "Traced":
        ratio = other / self.value
        return self.derive(ratio, (self, lambda g: -g * ratio / self.value))

    def __pow__(self, other: Operand) -> "Traced":
        xp, a, b = self.xp, self.value, value_of(other)
        power = a**b

        def to_base(g: Array) -> Array:
            slope = b * a ** (b - 1)
            # A root's slope at 0 is infinite; a base is exactly 0 only where it is fixed.
            return product_like(xp, g, xp.where(xp.isinf(slope), 0.0, slope), a.shape)

        def to_exponent(g: Array) -> Array:
            return product_like(xp, g, power * xp.log(xp.where(a == 0, 1.0, a)), b.shape)

        return self.derive(power, (self, to_base), (other, to_exponent))

    def __rpow__(self, other: float) -> "Traced":
        return (self * math.log(other)).apply("exp")

    __radd__ = __add__
    __rmul__ = __mul__

    def __bool__(self) -> bool:
        raise TypeError("A parameter is an array of values: use arithmetic on it, not `if`.")

    def apply(self, name: str) -> "Traced":
        """Apply an elementwise function, named as in `_DERIVATIVES`."""
        xp, x = self.xp, self.value
        y = getattr(xp, name)(x)
        return self.derive(y, (self, lambda g: g * _DERIVATIVES[name](xp, x, y)))

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **kwargs: Any) -> Any:
        """Let NumPy's functions, such as ``np.exp``, take a traced array."""
        name = ufunc.__name__
        operands = [x if isinstance(x, Traced) else float(x) for x in inputs]
        if method == "__call__" and not kwargs:
            if name in _DERIVATIVES:
                return self.apply(name)
            if name in _OPERATORS:
                return _OPERATORS[name](*operands)
        raise TypeError(
            f"np.{name} cannot be applied to a parameter; use + - * / ** or one of "
            f"{sorted([*_DERIVATIVES, 'minimum', 'maximum', 'sqrt'])}."
        )


def value_of(operand: Operand) -> Array:
    """Return the plain array or number that an operand holds."""
    return operand.value if isinstance(operand, Traced) else operand


def _shape(operand: Operand) -> tuple[int, ...]:
    return operand.value.shape if isinstance(operand, Traced) else ()


def where(condition: Array, a: Operand, b: Operand) -> Traced:
    """Return ``a`` where a plain boolean array is true, else ``b``. One of them must be traced."""
    traced = a if isinstance(a, Traced) else b
    assert isinstance(traced, Traced)
    xp, first, second = traced.xp, value_of(a), value_of(b)
    return traced.derive(
        xp.where(condition, first, second),
        (a, lambda g: sum_like(xp, xp.where(condition, g, 0.0), first.shape)),
        (b, lambda g: sum_like(xp, xp.where(condition, 0.0, g), second.shape)),
    )


def sum_like(xp: Any, array: Array, shape: tuple[int, ...]) -> Array:
    """Undo broadcasting: sum over the axes on which ``shape`` has length 1."""
    if array.shape == shape:
        return array
    axes = tuple(k for k, length in enumerate(shape) if length == 1 and array.shape[k] != 1)
    return xp.sum(array, axis=axes, keepdims=True) if axes else array


def product_like(xp: Any, a: Array, b: Array, shape: tuple[int, ...]) -> Array:
    """Return ``sum_like(a * b, shape)``, as a dot product if the rows are summed.

    CuPy has no ``vecdot``. Its stand-in in array-api-compat copies both arrays at their broadcast
    size and multiplies them as stacks of matrices, so a device takes the product and its sum.
    """
    sums_rows = shape[-1] == 1 and not isinstance(b, int | float) and a.shape[-1] == b.shape[-1] > 1
    if sums_rows and (xp is np or is_jax_namespace(xp)):
        return sum_like(xp, xp.vecdot(a, b)[..., None], shape)
    return sum_like(xp, a * b, shape)


# The derivative of each function y = f(x).
_DERIVATIVES: dict[str, Callable[[Any, Array, Array], Array]] = {
    "exp": lambda xp, x, y: y,
    "expm1": lambda xp, x, y: y + 1,
    "log": lambda xp, x, y: 1 / x,
    "log1p": lambda xp, x, y: 1 / (1 + x),
    "sin": lambda xp, x, y: xp.cos(x),
    "cos": lambda xp, x, y: -xp.sin(x),
    "tanh": lambda xp, x, y: 1 - y * y,
}
_OPERATORS: dict[str, Callable[..., Any]] = {
    "add": operator.add,
    "subtract": operator.sub,
    "multiply": operator.mul,
    "divide": operator.truediv,
    "power": operator.pow,
    "negative": operator.neg,
    "sqrt": lambda a: a**0.5,
    "minimum": lambda a, b: where(value_of(a) <= value_of(b), a, b),
    "maximum": lambda a, b: where(value_of(a) >= value_of(b), a, b),
}
