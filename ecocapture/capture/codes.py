"""The event codes that the models share."""

from ecocapture.histories.core import DEAD_IN_STAGES, FOUND_DEAD, SEEN, UNSEEN

__all__ = [
    "DEAD_IN_STAGES",
    "FOUND_DEAD",
    "SEEN",
    "SEEN_AGAIN",
    "SEXED_AS_SEEN",
    "UNCLASSIFIED",
    "UNSEEN",
]

# A capture whose stage was not recorded, and a recapture in data that never record it then.
UNCLASSIFIED, SEEN_AGAIN = "U", "again"
# Histories that record sex at each capture, as unknown, female or male, can be pooled as they are.
SEXED_AS_SEEN = dict.fromkeys("UFM", SEEN)
