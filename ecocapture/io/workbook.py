"""Read Excel workbooks (.xlsx)."""

import datetime
import io
import re
import zipfile
from collections.abc import Iterator
from typing import Any

from ecocapture.histories.labels import find_column
from ecocapture.histories.limits import MOST_BYTES, MOST_WORKBOOK_CELLS
from ecocapture.histories.messages import suggest
from ecocapture.io.sheet import Sheet
from ecocapture.runtime.threads import ignored_warnings

_EXCEL_ROWS, _EXACT_BELOW = 1_048_576, 1e15


class _Refused(ValueError):
    """An error of ours, which must not be reported as a damaged workbook."""


def is_workbook(data: bytes) -> bool:
    """Return whether the bytes are a zip archive, as an .xlsx file is."""
    return data.startswith(b"PK\x03\x04")


def read_sheets(data: bytes, wanted: str | None) -> dict[str, Sheet]:
    """Return the sheet that is ``wanted``, or else all that are not empty, by name."""
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            unpacked = sum(member.file_size for member in archive.infolist())
        if unpacked > MOST_BYTES:
            raise _Refused(
                f"the workbook unpacks to {unpacked // 10**6:,} MB, and the limit is "
                f"{MOST_BYTES // 10**6} MB. Save the sheet as CSV."
            )
        # openpyxl warns of styles and extensions that it leaves out, none of which is data.
        with ignored_warnings():
            sheets = dict(_sheets(data, wanted))
    except _Refused:
        raise
    except Exception as error:
        raise ValueError(
            f"the file is a zip archive, but is damaged or is not an .xlsx workbook ({error}). "
            "Save it again as .xlsx or CSV."
        ) from None
    if not sheets:
        raise ValueError("the workbook has no data." if wanted is None else "that sheet is empty.")
    return sheets


def _sheets(data: bytes, wanted: str | None) -> Iterator[tuple[str, Sheet]]:
    """Yield each sheet's name and cells, and refuse a formula that has no stored value."""
    from openpyxl import load_workbook

    book, values = (load_workbook(io.BytesIO(data), True, data_only=only) for only in (False, True))
    names = [sheet.title for sheet in book.worksheets]
    if wanted is not None:
        name = find_column(names, wanted)
        if name is None:
            raise _Refused(f"sheet={wanted!r} is not one of {names}.{suggest(wanted, names)}")
        names = [name]
    for name in names:
        cells = list(_rows(book[name]))
        formulas = {(c.row, c.column) for _, row in cells for c in row if c.data_type == "f"}
        rows, lines = [], []
        for line, row in _rows(values[name]) if formulas else cells:
            for k, cell in enumerate(row, 1) if formulas else ():
                if cell.value is None and cell.data_type == "n" and (line, k) in formulas:
                    raise _Refused(
                        f"cell {cell.coordinate} has a formula but no stored value. Open the "
                        "workbook in a spreadsheet program, and save it."
                    )
            texts = [_text(cell) for cell in row]
            if "".join(texts).strip():
                rows.append(texts)
                lines.append(line)
        if rows:
            yield name, Sheet(rows, lines, "")


def _rows(sheet: Any) -> Iterator[tuple[int, Any]]:
    """Yield each row of a worksheet with its number, up to the limits on size."""
    # The size that a sheet declares can be wrong in either direction.
    sheet.reset_dimensions()
    n_cells = 0
    for line, row in enumerate(sheet.iter_rows(), 1):
        n_cells += len(row)
        if line > _EXCEL_ROWS or n_cells > MOST_WORKBOOK_CELLS:
            raise _Refused(
                f'the sheet "{sheet.title}" passes the limit of {MOST_WORKBOOK_CELLS:,} cells or '
                f"{_EXCEL_ROWS:,} rows. Save it as CSV."
            )
        if row:
            yield line, row


def _text(cell: Any) -> str:
    """Return a cell's value as a CSV file would write it."""
    value = cell.value
    if isinstance(value, datetime.datetime):
        return value.isoformat(" ", "seconds").removesuffix(" 00:00:00")
    if isinstance(value, bool):
        return str(value).upper()
    if not isinstance(value, int | float):
        return "" if value is None else str(value)
    if abs(value) >= _EXACT_BELOW:
        return f"{value:.14E}"
    if value != int(value):
        # A fourth decimal stops the point in 1.234 from being read as a thousands separator.
        return f"{value!r}0" if re.fullmatch(r"-?\d+\.\d{3}", repr(value)) else repr(value)
    padded = re.fullmatch("0+", cell.number_format or "")
    return str(int(value)).zfill(len(padded[0]) if padded else 0)
