"""The operators of formulas and conditions. Their results do not depend on a column's dtype."""

import operator
from collections.abc import Callable
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from ecocapture.design.limits import LONGEST_RANGE, check_size

_LARGEST_EXACT_FLOAT = 2**53


def _kind(value: Any) -> str:
    """Return NumPy's letter for the type of a number or column, or "O" for anything else."""
    if isinstance(value, bool | int | float):
        return "b" if isinstance(value, bool) else "i" if isinstance(value, int) else "f"
    return str(getattr(getattr(value, "dtype", None), "kind", "O"))


def _as_float(value: Any) -> Any:
    if _kind(value) not in "biu":
        return value
    return value.astype(float) if hasattr(value, "astype") else np.float64(value)


def in_floats(function: Callable[..., Any], *operands: Any, **options: Any) -> Any:
    """Apply a function to integers as floats, which neither wrap around nor truncate.

    Whole results of whole operands are integers again, since they may become a category's labels.
    """
    result = function(*map(_as_float, operands), **options)
    whole = all(_kind(operand) in "biu" for operand in operands) and _kind(result) == "f"
    if whole and np.all((np.abs(result) < _LARGEST_EXACT_FLOAT) & (result == np.floor(result))):
        return result.astype(np.int64) if np.ndim(result) else int(result)
    return result


def _power(base: Any, exponent: Any) -> Any:
    if _kind(base) == _kind(exponent) == "b":
        raise ValueError("^ is a power. For one condition or the other but not both, use !=.")
    return in_floats(operator.pow, base, exponent)


def _in_numbers(function: Callable[..., Any], *operands: Any) -> Any:
    """Apply an operator that cannot overflow, with true and false as 1 and 0."""
    return function(*(1 * operand if _kind(operand) == "b" else operand for operand in operands))


def truth(value: Any) -> Any:
    """Return whether each value is true, or a number other than 0."""
    value = without_categories(value)
    if _kind(value) not in "biuf":
        raise ValueError('&, |, ! and ifelse take conditions, such as sex == "F".')
    return np.not_equal(value, 0)


def without_categories(value: Any) -> Any:
    """Return a categorical column as its plain values, and anything else as it is."""
    if isinstance(getattr(value, "dtype", None), pd.CategoricalDtype):
        return pd.Series(np.asarray(value))
    return value


def _coerced(column: Any, value: Any) -> Any:
    """Convert a value to a column's type as R does, so that ``time == "2"`` holds at time 2."""
    if isinstance(value, str) and _kind(column) in "iuf":
        number = pd.to_numeric(value, errors="coerce")
        return value if np.isnan(number) else number
    is_number = isinstance(value, Real) and not isinstance(value, bool)
    if is_number and isinstance(column, pd.Series) and pd.api.types.is_string_dtype(column):
        return f"{float(value):.15g}"
    return value


def _is_in(value: Any, choices: Any) -> Any:
    """Return ``value in choices`` for each row, as R's ``%in%`` does."""
    if isinstance(choices, pd.Series):
        if np.ndim(value) and not isinstance(value, list | tuple):
            raise ValueError('"in" takes a list of values on its right, not a column.')
        value, choices = choices, value
    if np.ndim(value) == 0:
        return value == choices if isinstance(choices, Real) else value in choices
    column = pd.Series(without_categories(value))
    listed = choices if pd.api.types.is_list_like(choices) else [choices]
    return column.isin([_coerced(column, choice) for choice in listed])


def _equal(left: Any, right: Any) -> Any:
    """Return ``left == right`` for each row. A list on the right means any of its values."""
    if isinstance(left, pd.Series) and isinstance(right, list | tuple):
        return _is_in(left, right)
    if np.ndim(left) == np.ndim(right) == 1 and len(left) != len(right):
        raise ValueError("To compare with several values, use %in%.")
    left, right = without_categories(left), without_categories(right)
    return _coerced(right, left) == _coerced(left, right)


def _compare(function: Callable[[Any, Any], Any], left: Any, right: Any) -> Any:
    """Compare numbers by size, even as categories, and other categories by their order."""
    plain = without_categories(left), without_categories(right)
    return function(*plain) if all(_kind(x) in "biuf" for x in plain) else function(left, right)


def _range(first: float, last: float) -> np.ndarray:
    """Return R's ``first:last``, which includes both ends."""
    if np.ndim(first) or np.ndim(last):
        raise ValueError('Inside a call, ":" makes a range such as 1:3. For a product, use *.')
    length = abs(last - first) + 1
    check_size(f"{first:g}:{last:g}", length, "values", LONGEST_RANGE, "Use >= and <= instead.")
    return first + np.arange(int(length)) * (1 if last >= first else -1)


# By the names of their classes in the module ast.
OPERATORS: dict[str, Callable[..., Any]] = {
    "_Add": partial(in_floats, operator.add),
    "_Sub": partial(in_floats, operator.sub),
    "_Mult": partial(in_floats, operator.mul),
    "_Pow": _power,
    "_Div": partial(_in_numbers, operator.truediv),
    "_FloorDiv": partial(_in_numbers, operator.floordiv),
    "_Mod": partial(_in_numbers, operator.mod),
    "_USub": partial(_in_numbers, operator.neg),
    "_UAdd": partial(_in_numbers, operator.pos),
    "_MatMult": operator.matmul,
    "_LShift": operator.lshift,
    "_RShift": operator.rshift,
    "_And": lambda a, b: truth(a) & truth(b) if np.ndim(a) or np.ndim(b) else a and b,
    "_Or": lambda a, b: truth(a) | truth(b) if np.ndim(a) or np.ndim(b) else a or b,
    "_Not": lambda value: ~truth(value),
    "_Invert": lambda value: ~truth(value),
    "_Eq": _equal,
    "_NotEq": lambda left, right: np.logical_not(_equal(left, right)),
    "_Lt": partial(_compare, operator.lt),
    "_LtE": partial(_compare, operator.le),
    "_Gt": partial(_compare, operator.gt),
    "_GtE": partial(_compare, operator.ge),
    "_In": _is_in,
    "_NotIn": lambda value, choices: np.logical_not(_is_in(value, choices)),
    "_Is": operator.is_,
    "_IsNot": operator.is_not,
    "_range": _range,
}
