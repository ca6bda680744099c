"""Reading histories from files."""

import codecs
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from ecocapture.histories.delimited import parse_delimited
from ecocapture.histories.inp import looks_like_inp, parse_inp
from ecocapture.histories.parsing import parse_histories

_MARKS = {codecs.BOM_UTF16_LE: "utf-16", codecs.BOM_UTF16_BE: "utf-16"}


def read_histories(
    path: str | os.PathLike[str],
    *,
    groups: Mapping[str, Sequence[Any]] | None = None,
    covariates: Sequence[str] | None = None,
    encoding: str | None = None,
) -> pd.DataFrame:
    """Read a CSV file or a Program MARK ``.inp`` file, telling them apart by their content.

    A CSV file has a header, and a column ``ch`` or columns ``y1 ... yT``. An ``.inp`` file does
    not say which of its numbers are frequencies and which are covariates, so a file with more
    than one needs ``groups`` or ``covariates``.

    Parameters
    ----------
    path : str or path
    groups : dict, optional
        For ``.inp``: a column name, and its label for each frequency column in turn. Several
        names, each with a label for every column, describe crossed groups.
    covariates : list of str, optional
        For ``.inp``: the names of the numbers after the frequencies.
    encoding : str, optional
        Needed unless the file is UTF-8, or UTF-16 with a byte-order mark.

    Returns
    -------
    DataFrame
        An X, with the histories as text. An ``.inp`` record gives one row for each group in
        which its frequency is not 0.

    References
    ----------
    White, G. C. and Burnham, K. P. (1999). Program MARK: survival estimation from populations
    of marked animals. Bird Study 46, S120-S139.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "birds.inp")
    ...     _ = path.write_text("/* males, females */ 0110 3 2;  1010 0 -1;")
    ...     read_histories(path, groups={"sex": ["Male", "Female"]})
         ch  freq     sex
    0  0110     3    Male
    1  0110     2  Female
    2  1010    -1  Female
    """
    data = Path(path).read_bytes()
    try:
        text = _decode(data, encoding)
        if looks_like_inp(text):
            table, lines = parse_inp(text, groups, covariates)
        elif groups is not None or covariates is not None:
            raise ValueError(
                "groups= and covariates= describe .inp files, whose records end in semicolons. "
                "This file reads as a table with a header: leave them out."
            )
        else:
            table, lines = parse_delimited(text)
        parse_histories(table.set_axis([f"on line {line}" for line in lines]))
    except ValueError as error:
        raise ValueError(f"{os.fspath(path)}: {error}") from None
    return table


def _decode(data: bytes, encoding: str | None) -> str:
    encoding = encoding or _MARKS.get(data[:2], "utf-8")
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        line = data[: error.start].count(b"\n") + 1
        raise ValueError(
            f"line {line} is not {encoding} text. Save the file as UTF-8, or name its encoding, "
            'such as encoding="cp1252".'
        ) from None
    if "\0" in text:
        raise ValueError(
            "the file is not text, or is UTF-16 without a mark. Save it as CSV in UTF-8, or name "
            'its encoding, such as encoding="utf-16-le".'
        )
    if not (text := text.removeprefix("\ufeff")).strip():
        raise ValueError("the file is empty.")
    return text.replace("\r\n", "\n").replace("\r", "\n")
