"""An array library that computes with NumPy, and counts what a GPU would be asked to do."""

from collections import Counter, defaultdict
from collections.abc import Callable
from functools import partial
from types import ModuleType, SimpleNamespace
from typing import Any

import numpy as np

DEVICE = "counted"
_BINARY = ("add", "sub", "mul", "truediv", "floordiv", "mod", "pow", "matmul", "and", "or", "xor")
_OPERATORS = (
    *_BINARY,
    *(f"r{name}" for name in _BINARY),
    *("lt", "le", "gt", "ge", "eq", "ne", "neg", "pos", "abs", "invert", "getitem"),
)
# These make the host wait for the device, and copy a value back.
_READS = ("bool", "float", "int", "index")


class CountingNamespace:
    """An array-API namespace that records every function, operator, method and attribute used.

    Attributes
    ----------
    operations
        By name, the calls that gave a new array. Each is at least one kernel launch on a GPU.
    views
        By name, the calls whose result shares an argument's memory, such as slices. They launch
        nothing. A reshape that has to copy is an operation.
    transfers
        The copies ``"to device"`` and ``"to host"``.
    used
        Each name that was used, with the keyword arguments that it was given. An index that
        holds an array is recorded as the keyword ``array``.
    """

    __name__ = "counting"

    def __init__(self) -> None:
        self.operations, self.views, self.transfers = Counter(), Counter(), Counter()
        self.used: dict[str, set[str]] = defaultdict(set)

    def reset(self) -> None:
        """Set the counts to zero."""
        for counter in (self.operations, self.views, self.transfers):
            counter.clear()

    def __deepcopy__(self, memo: dict[int, Any]) -> "CountingNamespace":
        """Stay one object, as a module does, when a model that holds an array is cloned."""
        return self

    def __getattr__(self, name: str) -> Any:
        member = getattr(np, name)
        if isinstance(member, ModuleType):
            functions = ((f, getattr(member, f)) for f in member.__all__)
            return SimpleNamespace(
                **{f: partial(self.call, f"{name}.{f}", g) for f, g in functions}
            )
        if callable(member) and not isinstance(member, type):
            return partial(self.call, name, member)
        return member

    def asarray(self, values: Any, device: str | None = None, **options: Any) -> "CountedArray":
        if isinstance(values, CountedArray):
            return self.call("asarray", np.asarray, values, **options)
        self.transfers["to device"] += 1
        self.used["asarray"] |= {"device", *options}
        return CountedArray(self, np.array(values, **options))

    def call(self, name: str, function: Callable[..., Any], *args: Any, **options: Any) -> Any:
        """Run a NumPy function on counted arrays, and record it."""
        self.used[name] |= set(options)
        options.pop("device", None)
        inputs: list[np.ndarray] = []
        args = _unwrap(args, inputs)
        if name == "__getitem__" and len(inputs) > 1:
            self.used[name].add("array")
        result = function(*args, **{k: _unwrap(v, inputs) for k, v in options.items()})
        return self._wrap(name, result, inputs)

    def _wrap(self, name: str, result: Any, inputs: list[np.ndarray]) -> Any:
        if isinstance(result, list | tuple):
            return type(result)(self._wrap(name, part, inputs) for part in result)
        if not isinstance(result, np.ndarray | np.generic):
            return result
        is_view = not result.size or any(np.may_share_memory(result, array) for array in inputs)
        (self.views if is_view else self.operations)[name] += 1
        return CountedArray(self, np.asarray(result))


class CountedArray:
    """An array of a `CountingNamespace`. It cannot be written to, or mixed with NumPy's arrays."""

    device = DEVICE
    # NumPy's scalars then leave an operator to this class.
    __array_ufunc__ = None

    def __init__(self, namespace: CountingNamespace, values: np.ndarray) -> None:
        self._namespace, self._values = namespace, values
        self.shape, self.ndim = values.shape, values.ndim
        self.size, self.dtype = values.size, values.dtype

    def __array_namespace__(self, api_version: str | None = None) -> CountingNamespace:
        return self._namespace

    def __array__(self, *args: Any, **options: Any) -> np.ndarray:
        raise TypeError("An array on the device was passed to NumPy without to_host.")

    def to_device(self, device: str, stream: None = None) -> np.ndarray:
        self._namespace.transfers["to host"] += 1
        return self._values.copy()

    def __getattr__(self, name: str) -> Any:
        """Return a counted method, or the value of an attribute such as ``T``."""
        if name.startswith("_"):
            raise AttributeError(name)
        member = getattr(np.ndarray, name)
        if callable(member):
            return partial(self._namespace.call, f".{name}", member, self)
        return self._namespace.call(f".{name}", member.__get__, self)


def _unwrap(value: Any, found: list[np.ndarray]) -> Any:
    """Replace the counted arrays in nested arguments by NumPy's, and add those to ``found``."""
    if isinstance(value, list | tuple):
        return type(value)(_unwrap(part, found) for part in value)
    if isinstance(value, np.ndarray):
        raise TypeError("A NumPy array was passed to the device without Backend.asarray.")
    if isinstance(value, CountedArray):
        found.append(value._values)
        return value._values
    return value


def _counted(name: str) -> Callable[..., Any]:
    def method(self: CountedArray, *args: Any) -> Any:
        if name.strip("_") in _READS:
            self._namespace.transfers["to host"] += 1
        return self._namespace.call(name, getattr(np.ndarray, name), self, *args)

    return method


for _name in (*_OPERATORS, *_READS):
    setattr(CountedArray, f"__{_name}__", _counted(f"__{_name}__"))
