"""The ``ecocapture`` command."""

from ecocapture.cli.command import MODELS, main

__all__ = ["MODELS", "main"]
