"""The event codes of the single-state models."""

from ecocapture.histories.core import FOUND_DEAD, SEEN, UNSEEN

__all__ = ["FOUND_DEAD", "SEEN", "SEXED_AS_SEEN", "UNSEEN"]

# Histories that record sex at each capture, as unknown, female or male, can be pooled as they are.
SEXED_AS_SEEN = dict.fromkeys("UFM", SEEN)
