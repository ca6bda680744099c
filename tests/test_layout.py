"""Imports point one way."""

import ast
import subprocess
import sys
from pathlib import Path

import ecocapture

LAYERS = [
    {"_version", "hmm"},
    {"inference"},
    {"histories"},
    {"design"},
    {"model", "likelihood", "quantities", "fitting", "replicates", "results", "base"},
    {"capture", "occupancy", "population"},
    {"io", "preprocessing"},
    {"model_selection"},
    {"plotting", "datasets", "cli", "__init__", "__main__"},
]
HEAVY = {"xarray", "formulaic", "jax", "matplotlib", "openpyxl"}
ROOT = Path(ecocapture.__file__).parent


def imports_of(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import"
            yield node.module


def layer_of(part):
    (number,) = (k for k, names in enumerate(LAYERS) if part in names)
    return number


def test_imports_point_up_the_list():
    wrong = []
    for path in ROOT.rglob("*.py"):
        own = layer_of(path.relative_to(ROOT).parts[0].removesuffix(".py"))
        for package, *inner in (module.split(".") for module in imports_of(path)):
            if package == "ecocapture" and layer_of(inner[0] if inner else "__init__") > own:
                wrong.append(f"{path.relative_to(ROOT)} imports {'.'.join(inner)}")
            if package == "sklearn":
                assert not any(part.startswith("_") for part in inner), path
    assert not wrong


def test_the_kernel_uses_no_tables_or_estimators():
    for path in (ROOT / "hmm").glob("*.py"):
        packages = {module.split(".")[0] for module in imports_of(path)}
        assert not packages & {"pandas", "sklearn", "xarray", "formulaic"}, path


def test_heavy_libraries_are_imported_late():
    code = f"from ecocapture import *; import sys; print({HEAVY} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
