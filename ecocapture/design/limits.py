"""Limits on the size of a formula, checked before anything large is allocated."""

MOST_COEFFICIENTS = 5_000
MOST_SPLINE_COLUMNS = 1_000
HIGHEST_DEGREE = 100
# Of an index matrix or an array of fixed values.
MOST_CELLS = 10_000_000
LONGEST_RANGE = 1_000_000
# Numbers in the design matrices of one parameter: 8 GB.
MOST_NUMBERS = 1_000_000_000


class TooLargeError(ValueError):
    """A formula or index matrix is beyond one of the limits."""


def check_size(what: str, size: float, unit: str, limit: int, cure: str) -> None:
    """Refuse ``what`` if it has more than ``limit`` of ``unit``."""
    if size > limit:
        shown = f"{size:,.0f}" if size < 10**15 else "over 10^15"
        raise TooLargeError(f"{what} has {shown} {unit}, and the limit is {limit:,}. {cure}")


def check_levels(what: str, n_levels: int) -> None:
    """Refuse a category with too many levels to give each a coefficient."""
    cure = (
        "Each level takes a coefficient. If it identifies animals, leave it out; if it is a "
        "measurement, use it as a number; otherwise pool its levels."
    )
    check_size(what, n_levels, "levels", MOST_COEFFICIENTS, cure)


def check_coefficients(parameter: str, n_coefficients: int) -> None:
    """Refuse a formula with too many coefficients."""
    cure = "Use fewer levels or interactions."
    what = f"The formula of {parameter}"
    check_size(what, n_coefficients, "or more coefficients", MOST_COEFFICIENTS, cure)


def check_numbers(what: str, n_numbers: float) -> None:
    """Refuse a design matrix that would not fit in memory."""
    cure = "Use fewer levels, knots or interactions, or round the covariates."
    check_size(f"The design matrix of {what}", n_numbers, "numbers", MOST_NUMBERS, cure)
