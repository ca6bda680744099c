"""The functions that a formula or condition can call, and what to write for R's others."""

import builtins
import operator
from collections.abc import Callable, Sequence
from functools import cache, partial, reduce
from typing import Any

import numpy as np
import pandas as pd

from ecocapture.design.learners import LEARNERS, Sample
from ecocapture.design.limits import check_levels
from ecocapture.design.operators import OPERATORS, in_floats, truth, without_categories
from ecocapture.histories.messages import suggest

MODULES = ("np", "pd", "contr")
# The functions that make a variable's values into labels, and so a column of X into a group.
LABELLING = ("C", "factor", "as_factor")
_CONSTANTS = {"TRUE": True, "FALSE": False, "pi": np.pi, "Inf": np.inf, "inf": np.inf, "NULL": None}
_FROM_NUMPY = (
    *("sqrt", "log1p", "expm1", "floor", "ceil", "sin", "cos", "tan", "sinh", "cosh", "tanh"),
    *("arcsin", "arccos", "arctan", "arctan2", "arcsinh", "arccosh", "arctanh"),
)
_BUILT_IN_VALUES = ("int", "float", "str", "bool", "object", "abs", "round", "len")
_NO_OFFSET = "a Curve that adds x to its coefficients, or Param(fixed=...) for known values"
_PYTHON_FORMS = {
    "relevel": "C(x, contr.treatment('reference level'))",
    "ordered": "C(x, contr.poly)",
    "as.ordered": "C(x, contr.poly)",
    "droplevels": "C(x)",
    "interaction": "a:b, between terms",
    "paste": "a:b, between terms",
    "paste0": "a:b, between terms",
    "as.numeric": "x.astype(float), or Time and Age for time and age",
    "as.double": "x.astype(float)",
    "as.integer": "x.astype(int), or Time and Age for time and age",
    "as.logical": "x != 0",
    "as.character": "x.astype(str)",
    "as.Date": "pd.to_datetime(x)",
    "is.na": "x.isna(), on X before fitting: a formula never sees a missing value",
    "is.finite": "np.isfinite(x)",
    "is.element": "x.isin([1, 2])",
    "ns": "cr(x, df=3, constraints='center')",
    "s": "bs(x, df=5), or cr(x, df=4, constraints='center')",
    "te": "bs(x, df=4):bs(z, df=4)",
    "offset": _NO_OFFSET,
    "ceiling": "np.ceil(x)",
    "asin": "np.arcsin(x)",
    "acos": "np.arccos(x)",
    "atan": "np.arctan(x)",
    "atan2": "np.arctan2(y, x)",
    "plogis": "1 / (1 + np.exp(-x))",
    "qlogis": "np.log(x / (1 - x))",
    "logit": "np.log(x / (1 - x))",
    "xor": "a != b",
    "seq": "np.arange(first, last + step, step), or np.linspace(first, last, length)",
    "rep": "a column of X or occasion_data",
    "length": "len(x)",
    "cbind": "np.column_stack([x, z])",
    "IQR": "x.quantile(0.75) - x.quantile(0.25)",
    "mad": "1.4826 * abs(x - x.median()).median()",
    "weighted.mean": "(x * w).sum() / w.sum()",
    "findInterval": "np.digitize(x, [1, 2])",
    "grepl": "x.str.contains('pattern')",
    "substr": "x.str[first - 1:last]",
    "nchar": "x.str.len()",
    "tolower": "x.str.lower()",
    "toupper": "x.str.upper()",
    **dict.fromkeys(
        ("cumsum", "cumprod", "cummax", "cummin", "diff", "rev", "sort", "order", "ave"),
        "a column of X or occasion_data, computed before fitting",
    ),
}


def _categorical(values: Any, *contrasts: Any, **options: Any) -> Any:
    """Return formulaic's ``C``, without the levels that a column has but does not use."""
    from formulaic.transforms import C

    if isinstance(getattr(values, "dtype", None), pd.CategoricalDtype):
        values = pd.Series(values).cat.remove_unused_categories()
    if options.get("levels") is not None:
        check_levels("levels=", operator.length_hint(options["levels"]))
        options["levels"] = list(options["levels"])
    return C(values, *contrasts, **options)


def _factor(
    x: Any, levels: Any = None, labels: Sequence[Any] | None = None, ordered: bool = False
) -> Any:
    """Return R's ``factor(x, levels, labels)``."""
    if ordered:
        raise ValueError("For an ordered factor's contrasts, use C(x, contr.poly).")
    if levels is not None:
        # R matches levels as text, so that "1" is the level 1.
        x, levels = pd.Series(without_categories(x)), np.atleast_1d(levels).tolist()
        check_levels("levels=", len(levels))
        matched = pd.Series(None, x.index, object)
        for level, label in zip(levels, levels if labels is None else labels, strict=True):
            matched[np.asarray(OPERATORS["_Eq"](x, level))] = label
        return _categorical(matched, levels=dict.fromkeys(levels if labels is None else labels))
    if labels is not None:
        raise ValueError("Give factor() the levels= that its labels= stand for.")
    return _categorical(x)


def _hashed(values: Any, levels: int, *others: Any, **options: Any) -> Any:
    from formulaic.transforms import hashed

    check_levels("hashed()", levels)
    return hashed(values, levels, *others, **options)


def _range(*limits: Any) -> range:
    if any(map(np.ndim, limits)):
        raise ValueError("For R's range(x), use x.min() and x.max().")
    return range(*limits)


def _ifelse(test: Any, yes: Any, no: Any) -> Any:
    chosen = np.where(truth(test), without_categories(yes), without_categories(no))
    return pd.Series(chosen) if chosen.ndim else chosen[()]


def _parallel(function: Callable[[Any, Any], Any], *values: Any, na_rm: bool = False) -> Any:
    """Return R's ``pmin`` or ``pmax``, given NumPy's ``minimum`` or ``maximum``."""
    skipping = np.fmin if function is np.minimum else np.fmax
    return reduce(skipping if na_rm else function, values)


def _log(x: Any, base: float | None = None) -> Any:
    return np.log(1.0 * x) if base is None else np.log(1.0 * x) / np.log(base)


def _unweighted(name: str, values: Any, *arguments: Any, **options: Any) -> Any:
    """Apply a statistic or transform to just these values, such as part of a column."""
    learned = LEARNERS[name](Sample.of(values, np.ones(len(values))), *arguments, **options)
    return learned(values) if callable(learned) else learned


@cache
def namespace() -> dict[str, Any]:
    """Return every name that translated code may use, apart from Python's built-in ones."""
    from formulaic.transforms import TRANSFORMS

    bare = [name for name in LEARNERS if "." not in name and not hasattr(builtins, name)]
    return {
        **{name: partial(_unweighted, name) for name in bare},
        **TRANSFORMS,
        **OPERATORS,
        **_CONSTANTS,
        **{name: getattr(np, name) for name in _FROM_NUMPY},
        "pd": pd,
        "C": _categorical,
        "factor": _factor,
        "as_factor": _categorical,
        "hashed": _hashed,
        "c": lambda *values: np.hstack(values),
        "range": _range,
        "ifelse": _ifelse,
        "pmin": partial(_parallel, np.minimum),
        "pmax": partial(_parallel, np.maximum),
        "log": _log,
        "exp10": lambda x: 10.0**x,
        "_in_floats": in_floats,
    }


def is_value(name: str) -> bool:
    """Return whether a name that is neither called nor a variable means something."""
    from formulaic.transforms import TRANSFORMS

    return name in _CONSTANTS or name in TRANSFORMS or name in _BUILT_IN_VALUES


def is_r_function(name: str) -> bool:
    """Return whether a name with dots is one of R's functions, and not a column's method."""
    return "." in name and (name in _PYTHON_FORMS or name.startswith(("as.", "is.")))


def check_function(name: str) -> None:
    """Refuse a function that formulas do not have, and say what to write instead."""
    if name.replace(".", "_") in namespace() or hasattr(builtins, name):
        return
    form = _PYTHON_FORMS.get(name) or (f"np.{name}(x)" if hasattr(np, name) else None)
    usable = [known for known in namespace() if not known.startswith("_")]
    raise ValueError(
        f"{name}() is not available. In its place, use {form}."
        if form
        else f"{name}() is not available.{suggest(name, usable)} Use NumPy's functions, as in "
        "np.sqrt(x), or pandas' methods, as in x.abs(); or compute a column before fitting."
    )
