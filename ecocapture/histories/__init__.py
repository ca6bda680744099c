"""Encounter histories: their validated form, and the files and tables they come from."""

from ecocapture.histories.counts import expand_histories
from ecocapture.histories.readers import read_histories

__all__ = ["expand_histories", "read_histories"]
