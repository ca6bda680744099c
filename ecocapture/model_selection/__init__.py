"""Choosing between models."""

from ecocapture.histories import expand_histories
from ecocapture.model_selection.splitting import AnimalKFold

__all__ = ["AnimalKFold", "expand_histories"]
