"""Let several fits to one data set do their common steps once.

A step is a function call whose result depends on its arguments alone, and is never changed
afterwards. Inside `SharedWork.in_use`, `shared` looks the call up by the function and all its
arguments. Anywhere else it simply makes the call, so nothing outlives the `SharedWork`.
"""

import hashlib
import pickle
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import is_dataclass
from typing import Any, TypeVar

from ecocapture.runtime.threads import recorded_warnings

Result = TypeVar("Result")

# Larger arguments are slow to compare, and their results would be large to keep.
_MOST_BYTES_COMPARED = 200_000


class SharedWork:
    """The results of the steps taken so far. Threads may use one together.

    The ``data`` and the results are recognised by identity, whatever their size. Any other argument
    is compared by its pickled value.
    """

    def __init__(self, *data: Any) -> None:
        self._data = data
        # Holding each object keeps its id from passing to another.
        self._known = {id(each): each for each in data}
        self._results: dict[bytes, tuple[Any, list[warnings.WarningMessage]]] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        # Identities mean nothing in another process, so a copy starts afresh.
        return SharedWork, self._data

    @contextmanager
    def in_use(self) -> Iterator[None]:
        """Share the steps that this thread takes."""
        token = _in_use.set(self)
        try:
            yield
        finally:
            _in_use.reset(token)

    def result(self, step: Callable[..., Result], arguments: tuple[Any, ...]) -> Result:
        """Return a step's result and give its warnings. It is computed only the first time."""
        key = self._key(step, arguments)
        if key is None:
            return step(*arguments)
        if key not in self._results:
            with recorded_warnings() as caught:
                result = step(*arguments)
            self._known.update({id(part): part for part in _parts(result)})
            self._results.setdefault(key, (result, caught))
        result, caught = self._results[key]
        for each in caught:
            warnings.warn_explicit(each.message, each.category, each.filename, each.lineno)
        return result

    def _key(self, step: Callable[..., Any], arguments: tuple[Any, ...]) -> bytes | None:
        """Return a digest of a call, or None if it is too large or cannot be pickled."""
        ids = [id(each) if id(each) in self._known else None for each in arguments]
        others = [each for each, known in zip(arguments, ids, strict=True) if known is None]
        digest = _Digest()
        try:
            _KeyPickler(digest, self._known).dump((step, ids, others))
        except (_TooLarge, pickle.PicklingError, AttributeError, RuntimeError, TypeError):
            return None
        return digest.hash.digest()


_in_use: ContextVar[SharedWork | None] = ContextVar("in_use", default=None)


def shared(step: Callable[..., Result], *arguments: Any) -> Result:
    """Return ``step(*arguments)``, from the `SharedWork` in use if there is one."""
    work = _in_use.get()
    return step(*arguments) if work is None else work.result(step, arguments)


def _parts(result: Any) -> list[Any]:
    """Return a result, and the items of a tuple or the records within a record."""
    if isinstance(result, tuple):
        return list(result)
    fields = list(vars(result).values()) if is_dataclass(result) else []
    return [result, *filter(is_dataclass, fields)]


class _TooLarge(Exception):
    """A call's arguments are too large to compare."""


class _Digest:
    """A file that keeps only a hash of what is written to it."""

    def __init__(self) -> None:
        self.hash, self._size = hashlib.sha256(), 0

    def write(self, data: Any) -> None:
        self._size += memoryview(data).nbytes
        if self._size > _MOST_BYTES_COMPARED:
            raise _TooLarge
        self.hash.update(pickle.PickleBuffer(data).raw())


class _KeyPickler(pickle.Pickler):
    """Writes the id of each ``known`` object in place of its value."""

    def __init__(self, file: _Digest, known: dict[int, Any]) -> None:
        super().__init__(file, protocol=5)
        self._known = known

    def reducer_override(self, value: Any) -> Any:
        return (id, (id(value),)) if id(value) in self._known else NotImplemented
