"""Encounter histories in their validated form, and conversions to and from it."""

from importlib import import_module
from typing import Any

from ecocapture.histories.counts import expand_histories
from ecocapture.histories.description import describe_histories
from ecocapture.histories.live_dead import from_recovery_matrix
from ecocapture.histories.observation_array import from_observation_array
from ecocapture.histories.reversal import reverse_histories

__all__ = [
    "describe_histories",
    "expand_histories",
    "from_observation_array",
    "from_recovery_matrix",
    "reverse_histories",
]


def __getattr__(name: str) -> Any:
    """Find the readers and transformers, which programs may import from this package too."""
    for package in ("io", "preprocessing") if name[0].isupper() or name in _FILES else ():
        if name in (module := import_module(f"ecocapture.{package}")).__all__:
            return getattr(module, name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


_FILES = ("read_histories", "read_table", "write_inp")
