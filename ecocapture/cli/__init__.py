"""The ``ecocapture`` command."""

from ecocapture.cli.command import main
from ecocapture.cli.models import MODELS

__all__ = ["MODELS", "main"]
