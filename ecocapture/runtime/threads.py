"""Catch warnings and change process-wide settings in a way that is safe between threads.

`warnings.catch_warnings` saves the process's filters and later puts them back. If two threads
overlap in that, each sees the other's warnings, and the last to finish leaves the wrong filters.
"""

import re
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from contextvars import ContextVar
from typing import Any


class ProcessSetting:
    """A context that changes the whole process. The first thread in sets it; the last undoes it."""

    def __init__(self, context: Callable[[], AbstractContextManager[Any]]) -> None:
        self._context, self._lock = context, threading.Lock()
        self._undo, self._n_users = ExitStack(), 0

    def __enter__(self) -> None:
        with self._lock:
            if not self._n_users:
                self._undo.enter_context(self._context())
            self._n_users += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._n_users -= 1
            if not self._n_users:
                self._undo.close()


# The list in which the current thread collects its warnings, if it does.
_caught: ContextVar[list[warnings.WarningMessage] | None] = ContextVar("caught", default=None)


class _WhileRecording(type):
    def __subclasscheck__(cls, _: type) -> bool:
        return _caught.get() is not None


class _Recorded(Warning, metaclass=_WhileRecording):
    """As a filter's category, it matches every warning of a recording thread, and no others."""


@contextmanager
def _routing() -> Iterator[None]:
    """Send each warning to its thread's list, or else to where it would have gone."""
    usual = warnings.showwarning

    def show(*details: Any, **options: Any) -> None:
        if (caught := _caught.get()) is None:
            usual(*details, **options)
        else:
            caught.append(warnings.WarningMessage(*details, **options))

    with warnings.catch_warnings(action="always", category=_Recorded):
        warnings.showwarning = show
        yield


# Hold this around threads that record. It then also undoes what other libraries' own
# catch_warnings leave behind in those threads.
ROUTING = ProcessSetting(_routing)


@contextmanager
def recorded_warnings() -> Iterator[list[warnings.WarningMessage]]:
    """Collect this thread's warnings in a list, whatever the filters, and do not show them."""
    caught: list[warnings.WarningMessage] = []
    with ROUTING:
        # An import, for one, may have put a filter ahead of ours since another thread began.
        if not warnings.filters or warnings.filters[0][2] is not _Recorded:
            warnings.simplefilter("always", _Recorded)
        token = _caught.set(caught)
        try:
            yield caught
        finally:
            _caught.reset(token)


@contextmanager
def ignored_warnings(category: type[Warning] = Warning, start: str = "") -> Iterator[None]:
    """Drop this thread's warnings of a category whose text matches the pattern ``start``."""
    with recorded_warnings() as caught:
        yield
    for each in caught:
        if not (issubclass(each.category, category) and re.match(start, str(each.message))):
            warnings.warn_explicit(each.message, each.category, each.filename, each.lineno)
