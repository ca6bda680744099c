"""E-SURGE's headed format."""

import re
from collections.abc import Sequence

import pandas as pd

from ecocapture.io.codes import by_occasion, packed
from ecocapture.io.reading import Reading
from ecocapture.io.sheet import by_name
from ecocapture.io.values import typed

_LABEL = re.compile(r"(H|S|RC|\$?COV):\s*(.*)", re.IGNORECASE | re.DOTALL)


def is_header(names: Sequence[str]) -> bool:
    return any(name.upper().startswith("H:") for name in names)


def read_columns(
    columns: Sequence[tuple[str, pd.Series]], separator: str, reading: Reading
) -> pd.DataFrame:
    events, others, labels = [], [], []
    for name, cells in columns:
        if not (match := _LABEL.fullmatch(name)):
            raise ValueError(f'the header has "{name}". Start it with H:, S:, RC:, COV: or $COV:.')
        if (kind := match[1].upper()) == "H":
            events.append(cells)
            continue
        others.append(({"S": "freq", "RC": "RC:"}.get(kind) or match[2] or name, cells))
        labels += [others[-1][0]] * (kind == "$COV")
    values = typed(by_name(others), separator, reading, as_text=labels)
    if (censored := values.pop("RC:", None)) is not None:
        if len(odd := censored[~censored.isin([0, -1])]):
            raise ValueError(f'line {odd.index[0]} has "{odd.iloc[0]}" under RC:. Write 0 or -1.')
        freq = pd.to_numeric(values.get("freq", 1 + 0 * censored), errors="coerce")
        values["freq"] = freq.where(censored == 0, -freq.abs())
    if len(events) == 1:
        codes = {"ch": packed(events[0], reading)}
    elif all((cells.str.len() == 1).all() for cells in events):
        codes = {"ch": packed(events[0].str.cat(events[1:]), reading)}
    else:
        codes = by_occasion({f"y{t}": cells for t, cells in enumerate(events, 1)}, reading)
    return pd.DataFrame(by_name([*codes.items(), *values.items()]))
