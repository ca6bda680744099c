"""Record the arithmetic that builds a model's cells.

A model computes its cells one by one. With many states most are computed alike, such as
``phi[a] * psi[a, b]`` for every pair. `Deferred` values note each operation without doing it. A
`replay.Program` then does all the operations that have the same form as one operation on stacks.
"""

import operator
from collections.abc import Callable, Hashable, Sequence
from functools import cache, reduce
from typing import Any

from ecocapture.hmm.autodiff import Operand, Traced

# The kinds of `Deferred` value that are no operation: a number, a cell, or a member of a stack.
NUMBER, CELL, MEMBER = "number", "cell", "member"
_SUM, _PRODUCT = "sum", "product"
# An operation's name, or a function that was given to `along_time`.
Kind = str | Callable[[Traced], Traced]
_OPERATIONS: dict[str, Callable[..., Any]] = {
    _SUM: lambda *terms: reduce(operator.add, terms),
    _PRODUCT: operator.mul,
    "difference": operator.sub,
    "ratio": operator.truediv,
    "power": operator.pow,
    "negative": operator.neg,
}


def operate(kind: Kind, operands: Sequence[Any]) -> Any:
    """Do an operation of a `Deferred` value on traced values or numbers."""
    if callable(kind):
        return kind(*operands)
    return _OPERATIONS[kind](*operands) if kind in _OPERATIONS else operands[0].apply(kind)


def along_time(function: Callable[[Traced], Traced], x: Traced) -> Traced:
    """Return ``function(x)``, deferred if ``x`` is. The function must also work on a stack."""
    return x.recording.operation(function, x) if isinstance(x, Deferred) else function(x)


def _recorded(kind: str, reflected: bool = False) -> Callable[["Deferred", Operand], "Deferred"]:
    def method(self: "Deferred", other: Operand) -> "Deferred":
        return self.recording.operation(kind, *((other, self) if reflected else (self, other)))

    return method


class Deferred(Traced):
    """A traced value whose arithmetic is recorded, and done only if its numbers are asked for.

    Attributes
    ----------
    kind, operands
        The operation that gives it.
    source
        Where there is no operation: the number, or the position among `Recording.leaves` and then
        within that leaf.
    form
        A number that it shares with the values that are computed alike. Operands have lower ones.
    extent
        Its greatest lengths along time and rows.
    """

    __slots__ = ("computed", "extent", "form", "kind", "operands", "recording", "source")

    recording: "Recording"
    kind: Kind
    operands: tuple["Deferred", ...]
    source: Any
    form: int
    extent: tuple[int, int]
    computed: Any

    def __init__(self, recording: "Recording") -> None:
        self.xp, self.recording, self.computed = recording.xp, recording, None

    def __getattr__(self, name: str) -> Any:
        """Compute the value on its own, when something other than arithmetic needs it."""
        if name not in ("value", "node"):
            raise AttributeError(name)
        pending = [self]
        while pending:
            x = pending[-1]
            missing = [o for o in x.operands if o.computed is None]
            pending += missing
            if not missing and pending.pop().computed is None:
                operands = [o.computed for o in x.operands]
                x.computed = operate(x.kind, operands) if operands else self.recording.cell(x)
        return getattr(self.computed, name)

    __add__, __radd__ = _recorded(_SUM), _recorded(_SUM, reflected=True)
    __sub__, __rsub__ = _recorded("difference"), _recorded("difference", reflected=True)
    __mul__, __rmul__ = _recorded(_PRODUCT), _recorded(_PRODUCT, reflected=True)
    __truediv__, __rtruediv__ = _recorded("ratio"), _recorded("ratio", reflected=True)
    __pow__, __rpow__ = _recorded("power"), _recorded("power", reflected=True)

    def __neg__(self) -> "Deferred":
        return self.recording.operation("negative", self)

    def apply(self, name: str) -> "Deferred":
        return self.recording.operation(name, self)

    @property
    def varies_by_row(self) -> bool:
        return self.extent[1] > 1

    def factors(self) -> tuple["Deferred", "Deferred"]:
        """Return the factor that differs between rows, and the one they share. Each may be 1."""
        varying, shared, pending = list[Deferred](), list[Deferred](), [self]
        while pending:
            x = pending.pop()
            if x.varies_by_row and x.kind == _PRODUCT:
                pending += reversed(x.operands)
            else:
                (varying if x.varies_by_row else shared).append(x)
        one = self.recording.deferred(1)
        if not shared:
            return self, one
        return reduce(operator.mul, varying, one), reduce(operator.mul, shared, one)


class Recording:
    """The operations on some `Deferred` values. An operation that is repeated is noted once.

    Attributes
    ----------
    leaves
        The cells and stacks that the operations start from, in the order in which they came.
    n_operations
        How many were asked for, counting repeats.
    """

    def __init__(self, xp: Any) -> None:
        self.xp, self.n_operations = xp, 0
        self.leaves: list[Traced] = []
        self._cells_of: dict[int, Callable[[], Sequence[Traced]]] = {}
        self._known: dict[Hashable, Deferred] = {}
        self._forms: dict[Hashable, int] = {}

    def leaf(self, cell: Traced) -> Deferred:
        """Return a stand-in for an ``(occasion, batch, row)`` cell."""
        extent = cell.value.shape[::2]
        self.leaves.append(cell)
        return self._new(CELL, (), (len(self.leaves) - 1, 0), extent, extent)

    def members(self, stack: Traced, cells: Callable[[], Sequence[Traced]]) -> list[Deferred]:
        """Return a stand-in for each member of a stack. ``cells`` computes them one by one."""
        number, (n_times, _, n, n_rows) = len(self.leaves), stack.value.shape
        self.leaves.append(stack)
        self._cells_of[number] = cache(cells)
        return [self._new(MEMBER, (), (number, k), number, (n_times, n_rows)) for k in range(n)]

    def cell(self, x: Deferred) -> Operand:
        """Return what a value without operands stands for."""
        if x.kind == NUMBER:
            return x.source
        leaf, member = x.source
        return self.leaves[leaf] if x.kind == CELL else self._cells_of[leaf]()[member]

    def deferred(self, x: Operand) -> Deferred:
        """Return any operand as a value of this recording."""
        if isinstance(x, Deferred):
            return x
        key = (CELL, id(x)) if isinstance(x, Traced) else float(x)
        if key not in self._known and isinstance(x, Traced):
            self._known[key] = self.leaf(x)
        elif key not in self._known:
            self._known[key] = self._new(NUMBER, (), key, (), (1, 1))
        return self._known[key]

    def operation(self, kind: Kind, *given: Operand) -> Deferred:
        """Return the result of an operation, which is noted but not done."""
        operands = tuple(map(self.deferred, given))
        if kind in (_SUM, _PRODUCT):
            a, b = operands
            neutral = 0.0 if kind == _SUM else 1.0
            if neutral in (a.source, b.source):
                return a if b.source == neutral else b
            if a.kind == b.kind == NUMBER:
                return self.deferred(operate(kind, [a.source, b.source]))
            # A running sum of like terms becomes one sum, so that it stays one operation.
            if kind == a.kind == _SUM and a.operands[0].form == a.operands[-1].form == b.form:
                operands = (*a.operands, b)
        self.n_operations += 1
        key = (kind, *map(id, operands))
        if key not in self._known:
            n_times, n_rows = map(max, zip(*(x.extent for x in operands), strict=True))
            form = tuple(x.form for x in operands)
            self._known[key] = self._new(kind, operands, None, form, (n_times, n_rows))
        return self._known[key]

    def finish(self) -> list[Traced]:
        """Return the leaves, and forget the values, so that their arrays are freed at once."""
        self._known.clear()
        return self.leaves

    def _new(
        self,
        kind: Kind,
        operands: tuple[Deferred, ...],
        source: Any,
        form: Hashable,
        extent: tuple[int, int],
    ) -> Deferred:
        x = Deferred(self)
        x.kind, x.operands, x.source, x.extent = kind, operands, source, extent
        x.form = self._forms.setdefault((kind, form), len(self._forms))
        return x
