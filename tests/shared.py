"""Data and reference values that may not be distributed with the project."""

import json
import os
from pathlib import Path

import pytest

from ecocapture import read_histories

FOLDER = Path(os.environ.get("ECOCAPTURE_SHARED", Path(__file__).parents[2] / "shared"))
ABSENT = "the reference data are not in ../shared or $ECOCAPTURE_SHARED"


def shared_path(name):
    if not FOLDER.is_dir():
        pytest.skip(ABSENT)
    return FOLDER / name


def load(name):
    return read_histories(shared_path(f"data/{name}"))


def reference_cases(file, *prefixes):
    """For pytest.mark.parametrize: the cases whose id starts with a prefix."""
    if not FOLDER.is_dir():
        return [pytest.param(None, marks=pytest.mark.skip(reason=ABSENT))]
    cases = json.loads((FOLDER / "reference" / file).read_text())
    chosen = [pytest.param(c, id=c["id"]) for c in cases if c["id"].startswith(prefixes)]
    assert chosen
    return chosen
