"""Read E-SURGE's headed format."""

import re
from collections.abc import Sequence

import pandas as pd

from ecocapture.io.codes import read_history_column, read_occasions
from ecocapture.io.options import ReadOptions
from ecocapture.io.sheet import by_name
from ecocapture.io.values import convert_text

_LABEL = re.compile(r"(H|S|RC|\$?COV):\s*(.*)", re.IGNORECASE | re.DOTALL)


def is_header(names: Sequence[str]) -> bool:
    """Return whether a row is an E-SURGE header, which marks its histories with ``H:``."""
    return any(name.upper().startswith("H:") for name in names)


def read_columns(
    columns: Sequence[tuple[str, pd.Series]], separator: str, options: ReadOptions
) -> pd.DataFrame:
    """Return X from columns headed H: (history), S: (count), RC: (censored), COV: or $COV:."""
    events, others, labels = [], [], []
    for name, cells in columns:
        match = _LABEL.fullmatch(name)
        if not match:
            raise ValueError(f'the header has "{name}". Start it with H:, S:, RC:, COV: or $COV:.')
        kind = match[1].upper()
        if kind == "H":
            events.append(cells)
            continue
        others.append(({"S": "freq", "RC": "RC:"}.get(kind) or match[2] or name, cells))
        if kind == "$COV":
            labels.append(others[-1][0])
    values = convert_text(by_name(others), separator, options, as_text=labels)
    if (censored := values.pop("RC:", None)) is not None:
        if len(invalid := censored[~censored.isin([0, -1])]):
            raise ValueError(
                f'line {invalid.index[0]} has "{invalid.iloc[0]}" under RC:. Write 0 or -1.'
            )
        freq = pd.to_numeric(values.get("freq", censored * 0 + 1), errors="coerce")
        values["freq"] = freq.where(censored == 0, -freq.abs())
    if len(events) == 1:
        codes = {"ch": read_history_column(events[0], options)}
    elif all((cells.str.len() == 1).all() for cells in events):
        codes = {"ch": read_history_column(events[0].str.cat(events[1:]), options)}
    else:
        codes = read_occasions({f"y{t}": cells for t, cells in enumerate(events, 1)}, options)
    return pd.DataFrame(by_name([*codes.items(), *values.items()]))
