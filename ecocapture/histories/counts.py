"""Handle rows of X that stand for several animals."""

from typing import Any

import numpy as np
import pandas as pd

from ecocapture.histories.core import Histories
from ecocapture.histories.limits import check_rows
from ecocapture.histories.parsing import as_table, parse_histories


def whole_counts(histories: Histories, cure: str = "Round freq first.") -> np.ndarray:
    """Return the number of animals in each row, and refuse any that is not a whole number."""
    counts = np.rint(histories.weight)
    histories.refuse(
        np.abs(counts - histories.weight) > 1e-9,
        lambda row: f"stands for {histories.weight[row]:g} animals, not a whole number",
        cure,
    )
    return counts.astype(np.int64)


def expand_histories(X: Any) -> pd.DataFrame:
    """Repeat each row by its ``freq``, giving one row per animal.

    Parameters
    ----------
    X : DataFrame
        Histories, with whole numbers in ``freq``.

    Returns
    -------
    DataFrame
        A new table in which ``freq`` is 1, or -1 for an animal that was not released.

    Examples
    --------
    >>> import pandas as pd
    >>> expand_histories(pd.DataFrame({"ch": ["101", "110"], "freq": [2, -1]}))
        ch  freq
    0  101     1
    1  101     1
    2  110    -1
    """
    table = as_table(X)
    histories = parse_histories(table)
    check_rows(histories.weight.sum(), "animals")
    rows = np.repeat(np.arange(len(table)), whole_counts(histories))
    expanded = table.take(rows).reset_index(drop=True)
    return expanded.assign(freq=np.where(histories.lost[rows], -1, 1))
