"""Read the files that the command line names, and write the estimates."""

import argparse
from collections.abc import Iterable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import pandas as pd

from ecocapture.cli.models import flag
from ecocapture.cli.values import as_names
from ecocapture.histories.labels import find_column
from ecocapture.histories.messages import suggest
from ecocapture.io import read_histories, read_table
from ecocapture.io.inp_statements import looks_like_inp
from ecocapture.io.options import ReadOptions
from ecocapture.io.tabular import is_nest_table
from ecocapture.io.text import decode, read_bytes
from ecocapture.io.workbook import is_workbook
from ecocapture.results.export import write_csv

_OF_ANY_FILE = ("encoding", "decimal", "day_first", "match_case")
_OF_HISTORIES = ("n_occasions", "history", "blanks", "species")


def read_files(
    args: argparse.Namespace, paths: Mapping[str, str], x_is_histories: bool
) -> dict[str, pd.DataFrame]:
    """Return the table in each file. ``paths`` is keyed by argument: "X", "counts" and so on."""
    shared = {name: getattr(args, name) for name in _OF_ANY_FILE}
    stated = {name: getattr(args, name) for name in _OF_HISTORIES}
    inp = {
        "groups": {name: as_names(labels) for name, labels in args.inp_groups} or None,
        "covariates": args.inp_covariates,
    }
    sheets = _sheets(args, paths)
    if not (x_is_histories and "X" in paths):
        for name in (name for name in stated if stated[name] is not None):
            raise ValueError(f"{flag(name)} describes histories, and none are read. Leave it out.")
    tables = {}
    for name, path in paths.items():
        options: dict[str, Any] = shared | {"sheet": sheets.get(name)}
        # The --inp flags describe FILE or, without it, a further table.
        described = inp if name == "X" or "X" not in paths else {}
        try:
            if name == "X" and x_is_histories:
                tables[name] = read_histories(path, **options, **stated, **inp)
            else:
                tables[name] = _read_field_table(path, options, described, is_x=name == "X")
        except ValueError as error:
            cure = "--sheet" if name == "X" else f"--sheet-of {flag(name)[2:]} NAME"
            message = str(error).replace(" sheet=", f" {cure}")
            raise ValueError(message.replace(", or pass the names as columns=", "")) from None
    _rename(tables, args.rename, paths)
    return tables


def _sheets(args: argparse.Namespace, paths: Mapping[str, str]) -> dict[str, str]:
    """Return the sheet that was named for each table."""
    sheets = {name.replace("-", "_"): sheet for name, sheet in getattr(args, "sheet_of", [])}
    for name in sheets.keys() - paths.keys():
        raise ValueError(f"--sheet-of {name} needs the workbook, as {flag(name)} FILE.")
    if args.sheet is None:
        return sheets
    if "X" not in paths:
        raise ValueError("--sheet is for FILE. For another table, use --sheet-of TABLE SHEET.")
    return sheets | {"X": args.sheet}


def _read_field_table(
    path: str, options: Mapping[str, Any], inp: Mapping[str, Any], is_x: bool
) -> pd.DataFrame:
    """Read a table with a header, or nests in one of MARK's layouts, which have none."""
    data = read_bytes(path)
    is_inp = False
    with suppress(ValueError):  # The reader reports this again, with the file's name.
        decoding = ReadOptions(encoding=options["encoding"])
        is_inp = not is_workbook(data) and looks_like_inp(decode(data, decoding)[0])
    if is_inp or (is_x and any(inp.values())):
        return read_histories(path, **options, **inp)
    try:
        return read_table(path, **options)
    except ValueError:
        with suppress(ValueError):
            if is_nest_table(nests := read_histories(path, **options, **inp)):
                return nests
        raise


def _rename(
    tables: dict[str, pd.DataFrame], renames: Iterable[list[str]], paths: Mapping[str, str]
) -> None:
    """Rename each column in every table that has it."""
    for old, new in renames:
        columns = {name: find_column(list(table), old) for name, table in tables.items()}
        if not any(columns.values()):
            known = [column for table in tables.values() for column in table]
            raise ValueError(
                f'--rename {old} {new}: no column of {" or ".join(paths.values())} is named "{old}"'
                f".{suggest(old, known) or ' Check the header.'}"
            )
        for name, column in columns.items():
            if column not in (None, new) and new in tables[name]:
                raise ValueError(
                    f'--rename {old} {new}: {paths[name]} already has a column "{new}". Rename '
                    "that one first."
                )
            tables[name] = tables[name].rename(columns={column: new})


def check_output(output: Path, inputs: Iterable[str]) -> None:
    """Refuse, before the fit, an output file that cannot or must not be written."""
    if output.suffix.lower() not in (".csv", ".nc"):
        raise ValueError(f"--output {output} must end in .csv or .nc.")
    if not output.parent.is_dir():
        raise ValueError(f"--output {output} is in a folder that does not exist. Create it.")
    if output.exists() and any(map(output.samefile, inputs)):
        raise ValueError(f"--output {output} would overwrite the data. Choose another name.")


def write_output(model: Any, output: Path) -> None:
    """Save a fit as netCDF or CSV, as the file's suffix says."""
    if output.suffix.lower() == ".nc":
        model.to_xarray().to_netcdf(output, engine="scipy")
    else:
        write_csv(model, output)
