"""Sizes past which a file or a table is taken to be a mistake."""

MOST_BYTES = 500_000_000
MOST_WORKBOOK_CELLS = 50_000_000
MOST_OCCASIONS = 20_000
MOST_CODES = 250
MOST_HISTORY_CELLS = 2_000_000_000


def check_size(n_rows: int, n_occasions: int, n_codes: int = 0) -> None:
    if n_occasions > MOST_OCCASIONS:
        raise ValueError(
            f"There are {n_occasions:,} occasions, and the limit is {MOST_OCCASIONS:,}. Check the "
            "data for a mistyped date or history, or use longer occasions."
        )
    if n_codes > MOST_CODES:
        raise ValueError(
            f"There are {n_codes:,} different codes or states, and the limit is {MOST_CODES}. "
            "Check that the right column is used, or group the states."
        )
    if n_rows * n_occasions > MOST_HISTORY_CELLS:
        raise ValueError(
            f"{n_rows:,} histories of {n_occasions:,} occasions pass the limit of "
            f"{MOST_HISTORY_CELLS:,} codes in all. Use longer occasions."
        )
