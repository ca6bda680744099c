"""Statistics and transforms of a whole column, learned from its distinct values and their counts.

Whole counts give what NumPy, pandas and formulaic give on the repeated values. A learner returns
either a constant or a function of the column, and both can be pickled.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ecocapture.design.limits import (
    HIGHEST_DEGREE,
    MOST_SPLINE_COLUMNS,
    check_levels,
    check_numbers,
    check_size,
)

_MOST_REPEATS = 5_000_000
Transform = Callable[[Any], Any]


@dataclass(frozen=True)
class Sample:
    """A weighted sample: values, and the number of animals or occasions that have each.

    The counts may be fractions. ``listed`` also has the values whose count is 0.
    """

    values: pd.Series
    counts: np.ndarray
    listed: pd.Series

    @classmethod
    def of(cls, values: Any, counts: np.ndarray) -> "Sample":
        """Return the sample of the values that are finite and have a positive count."""
        column = pd.Series(getattr(values, "__wrapped__", values))
        usable = np.isfinite(column) if column.dtype.kind == "f" else column.notna()
        kept = usable.to_numpy() & (counts > 0)
        if not kept.any():
            raise ValueError("It has no finite value to learn from.")
        return cls(column[kept], counts[kept], column[usable])

    @property
    def numbers(self) -> np.ndarray:
        if self.values.dtype.kind not in "biuf":
            raise TypeError("It needs numbers.")
        return np.asarray(self.values, float)

    @property
    def size(self) -> float:
        return float(self.counts.sum())

    def sorted(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the ``n`` distinct numbers in order, and ``n + 1`` cumulative counts from 0."""
        values, which = np.unique(self.numbers, return_inverse=True)
        return values, np.append(0, np.cumsum(np.bincount(which, self.counts)))


def repeated(counts: np.ndarray) -> np.ndarray:
    """Return each position as often as its count, for a statistic that takes no weights."""
    whole = np.rint(counts)
    if np.abs(counts - whole).max() > 1e-9 or whole.sum() > _MOST_REPEATS:
        raise ValueError(
            f"This statistic cannot be learned from fractional weights, or from over "
            f"{_MOST_REPEATS:,} values. Compute it before fitting, and write in the number."
        )
    return np.repeat(np.arange(len(counts)), whole.astype(np.int64))


def _mean(sample: Sample, *, na_rm: bool = True) -> float:
    return float(np.average(sample.numbers, weights=sample.counts))


def _sum(sample: Sample, *, na_rm: bool = True) -> float:
    return float(sample.numbers @ sample.counts)


def _count(sample: Sample) -> float:
    return sample.size


def _min(sample: Sample, *, na_rm: bool = True) -> Any:
    return sample.values.min()


def _max(sample: Sample, *, na_rm: bool = True) -> Any:
    return sample.values.max()


def _mean_square(sample: Sample, centre: float, ddof: float) -> float:
    if sample.size <= ddof:
        raise ValueError(f"A variance needs more than {sample.size:g} animals or occasions.")
    return float((sample.numbers - centre) ** 2 @ sample.counts / (sample.size - ddof))


def _var(sample: Sample, *, ddof: float = 1, na_rm: bool = True) -> float:
    return _mean_square(sample, _mean(sample), ddof)


def _sd(sample: Sample, *, ddof: float = 1, na_rm: bool = True) -> float:
    return float(np.sqrt(_var(sample, ddof=ddof)))


def _quantile(sample: Sample, q: Any = 0.5) -> Any:
    """Return the default quantile of R and NumPy, type 7 of Hyndman and Fan (1996).

    It is computed as the mean of the sorted values over a window of total weight 1. That equals
    the usual definition for whole counts, and extends it to fractional ones.
    """
    values, below = sample.sorted()
    probabilities = np.asarray(q, float)
    if ((probabilities < 0) | (probabilities > 1)).any():
        raise ValueError("A quantile's probability is from 0 to 1.")
    if below[-1] <= 1 and len(values) > 1:
        raise ValueError("A quantile needs weights that sum to more than one animal.")
    quantiles = []
    for start in probabilities.ravel() * max(below[-1] - 1, 0):
        first, last = np.searchsorted(below, [start, start + 1], side="right")
        near = values[first - 1 : last]
        overlap = np.diff(np.clip(below[first - 1 : last + 1] - start, 0, 1))
        # From the main value, so that a quantile among tied values is exactly that value.
        main = near[overlap.argmax()]
        quantiles.append(main + (near - main) @ np.where(overlap > 1e-9, overlap, 0))
    return np.reshape(quantiles, probabilities.shape)[()]


def _median(sample: Sample, *, na_rm: bool = True) -> Any:
    return _quantile(sample)


def _r_quantile(sample: Sample, probs: Any = (0, 0.25, 0.5, 0.75, 1), na_rm: bool = True) -> Any:
    return _quantile(sample, probs)


def _series_quantile(sample: Sample, q: Any = 0.5) -> Any:
    return pd.Series(_quantile(sample, q), q) if np.ndim(q) else _quantile(sample, q)


def _percentile(sample: Sample, q: Any) -> Any:
    return _quantile(sample, np.divide(q, 100))


def _rank(
    sample: Sample, *, method: str = "average", ascending: bool = True, pct: bool = False
) -> Transform:
    """Learn pandas' ``rank``, as the rank that a value would have in this sample."""
    if method not in ("average", "min", "max", "dense"):
        raise ValueError('Tied values must share a rank. Use "average", "min", "max" or "dense".')
    sign = 1 if ascending else -1
    values, below = Sample.of(sign * sample.numbers, sample.counts).sorted()
    below = np.arange(len(below)) if method == "dense" else below
    return partial(_ranks_among, values, below, method, sign, below[-1] if pct else 1)


def _r_rank(sample: Sample, *, ties_method: str = "average") -> Transform:
    return _rank(sample, method=ties_method)


def _ranks_among(
    values: np.ndarray, below: np.ndarray, method: str, sign: int, total: float, x: Any
) -> pd.Series:
    """Return the ranks of ``x`` among sorted ``values`` with cumulative counts ``below``."""
    x = sign * np.asarray(x, float)
    lowest = below[np.searchsorted(values, x)] + 1
    highest = below[np.searchsorted(values, x, side="right")]
    ranks = {"min": lowest, "max": highest}.get(method, (lowest + highest) / 2)
    return pd.Series(np.where(np.isnan(x), np.nan, ranks / total))


def _cut(sample: Sample, bins: Any, right: bool = True, labels: Any = None, **more: Any) -> Any:
    """Learn pandas' ``cut``. A number of bins becomes their edges."""
    if not isinstance(bins, pd.IntervalIndex):
        check_levels("cut()", np.size(bins) if np.ndim(bins) else bins)
    if np.ndim(bins) == 0:
        bins = pd.cut(sample.numbers, int(bins), right=right, retbins=True)[1]
    return partial(_binned, bins, 0, right=right, labels=labels, **more)


def _r_cut(
    sample: Sample,
    breaks: Any,
    labels: Any = None,
    include_lowest: bool = False,
    right: bool = True,
) -> Transform:
    """Learn R's ``cut``, whose bins are numbered from 1."""
    edges = np.sort(breaks) if np.ndim(breaks) else _cut(sample, breaks, right).args[0]
    edges = np.array(edges, float if include_lowest and not right else None)
    check_levels("cut()", len(edges))
    if include_lowest and not right:
        # In R it is then the highest break that is included.
        edges[-1] = np.nextafter(edges[-1], np.inf)
    return partial(_binned, edges, 1, right=right, labels=labels, include_lowest=include_lowest)


def _qcut(sample: Sample, q: Any, labels: Any = None, **more: Any) -> Transform:
    """Learn pandas' ``qcut``, whose edges are quantiles of the sample."""
    check_levels("qcut()", np.size(q) if np.ndim(q) else q)
    edges = _quantile(sample, q if np.ndim(q) else np.linspace(0, 1, int(q) + 1))
    return partial(_binned, edges, 0, labels=labels, include_lowest=True, **more)


def _binned(edges: Any, first_number: int, x: Any, **options: Any) -> pd.Series:
    """Return the bin of each value: as a label, or as a number if ``labels`` is False."""
    binned = pd.cut(pd.Series(x), edges, **options)
    if options["labels"] is False:
        return binned + first_number
    return binned.cat.rename_categories(str) if options["labels"] is None else binned


def _labelled_factor(sample: Sample, *, labels: Any) -> Transform:
    """Learn the levels that the labels of ``factor(x, labels=...)`` stand for."""
    levels, labels = sample.listed.drop_duplicates().sort_values().tolist(), list(labels)
    if len(levels) != len(labels):
        raise ValueError(f"Give a label for each of its {len(levels)} levels, {levels[:12]}.")
    return partial(_relabelled, dict(zip(levels, np.array(labels).tolist(), strict=True)))


def _relabelled(labels: dict[Any, Any], x: Any) -> pd.Series:
    categories = pd.CategoricalDtype(list(dict.fromkeys(labels.values())))
    return pd.Series(np.asarray(x)).map(labels).astype(categories)


def _formulaic(name: str, x: Any, **options: Any) -> Any:
    from formulaic.transforms import TRANSFORMS

    return TRANSFORMS[name](np.asarray(x, float), **options)


def _scale(sample: Sample, center: Any = True, scale: Any = True, ddof: float = 1) -> Transform:
    """Learn R's ``scale``, which subtracts the mean and divides by the standard deviation."""
    centre = _mean(sample) if center is True else float(center)
    if scale is True:
        scale = np.sqrt(_mean_square(sample, centre, ddof))
    return partial(_scaled, centre, 1.0 if scale is False else scale)


def _center(sample: Sample) -> Transform:
    return _scale(sample, scale=False)


def _standardize(sample: Sample, center: Any = True, rescale: Any = True, ddof: float = 0) -> Any:
    return _scale(sample, center, rescale, ddof)


def _scaled(centre: float, scale: float, x: Any) -> pd.Series:
    return pd.Series((np.asarray(x, float) - centre) / scale)


def learn_columns(name: str, values: Any, counts: np.ndarray, *args: Any, **kwargs: Any) -> Any:
    """Learn one of `BY_COLUMN` for each column of a matrix, or of a dict of columns."""
    samples = (Sample.of(column, counts) for column in _columns_of(values))
    return partial(_each_column, [LEARNERS[name](sample, *args, **kwargs) for sample in samples])


def _columns_of(values: Any) -> list[np.ndarray]:
    return list(values.values() if isinstance(values, dict) else np.array(values).T)


def _each_column(transforms: list[Transform], values: Any) -> Any:
    columns = [apply(x) for apply, x in zip(transforms, _columns_of(values), strict=True)]
    if isinstance(values, dict):
        return dict(zip(values, columns, strict=True))
    return np.column_stack(columns)


def _check_degree(name: str, degree: int) -> None:
    check_size(name, degree, "powers", HIGHEST_DEGREE, "Use a lower degree.")


def _poly(sample: Sample, degree: int = 1, raw: bool = False) -> Transform:
    """Learn orthonormal polynomials by the Stieltjes procedure, with the counts as weights."""
    _check_degree("poly()", degree)
    x, counts = sample.numbers, sample.counts
    if raw:
        return partial(_formulaic, "poly", degree=degree, raw=True)
    n_distinct = len(np.unique(x))
    if degree >= n_distinct:
        raise ValueError(f"Use a degree below the number of distinct values, {n_distinct}.")
    steps, norm = [], np.sqrt(sample.size)
    before, current = np.zeros_like(x), np.full_like(x, 1 / norm)
    for _ in range(degree):
        centre = (x * current**2) @ counts
        following = (x - centre) * current - norm * before
        norm = np.sqrt(following**2 @ counts)
        before, current = current, following / norm
        steps.append((centre, norm))
    return partial(_polynomials, np.sqrt(sample.size), steps)


def _polynomials(norm: float, steps: list[tuple[float, float]], x: Any) -> Any:
    """Evaluate the polynomials that `_poly` learned, by their three-term recurrence."""
    from formulaic.materializers.types import FactorValues

    x = np.asarray(x, float)
    columns = [np.zeros_like(x), np.full_like(x, 1 / norm)]
    for centre, next_norm in steps:
        columns.append(((x - centre) * columns[-1] - norm * columns[-2]) / next_norm)
        norm = next_norm
    names = tuple(str(k + 1) for k in range(len(steps)))
    return FactorValues(np.column_stack(columns[2:]), column_names=names)


def _check_spline(name: str, sample: Sample, df: int | None, knots: Any) -> None:
    n_columns = df or (0 if knots is None else len(knots))
    check_size(f"{name}()", n_columns, "columns", MOST_SPLINE_COLUMNS, "Use fewer knots.")
    check_numbers(f"{name}()", n_columns * len(sample.values))


def _bs(
    sample: Sample,
    df: int | None = None,
    knots: Any = None,
    degree: int = 3,
    include_intercept: bool = False,
    lower_bound: float | None = None,
    upper_bound: float | None = None,
    extrapolation: str = "raise",
) -> Transform:
    """Learn the knots and bounds of a B-spline basis. The knots are weighted quantiles."""
    knots = None if knots is None else np.atleast_1d(knots).tolist()
    _check_degree("bs()", degree)
    _check_spline("bs", sample, df, knots)
    x = sample.numbers
    lower = float(sample.listed.min()) if lower_bound is None else lower_bound
    upper = float(sample.listed.max()) if upper_bound is None else upper_bound
    if df and knots is None and (n_knots := int(df) - degree - include_intercept) >= 0:
        inside = ((x >= lower) & (x <= upper)) | (extrapolation == "extend")
        shares = np.linspace(0, 1, n_knots + 2)[1:-1]
        df, knots = None, _quantile(Sample.of(x, sample.counts * inside), shares).tolist()
    options = {"df": df, "knots": knots, "degree": degree, "include_intercept": include_intercept}
    bounds = {"lower_bound": lower, "upper_bound": upper, "extrapolation": extrapolation}
    return partial(_formulaic, "bs", **options, **bounds)


def _cubic_spline(
    name: str, sample: Sample, df: int | None = None, knots: Any = None, **options: Any
) -> Transform:
    """Learn formulaic's natural (``cr``, ``cs``) or cyclic (``cc``) cubic spline basis."""
    _check_spline(name, sample, df, knots)
    options |= {"df": df, "knots": knots}
    # Knots follow from the distinct values. Only the centring constraint depends on the counts.
    state: dict[str, Any] = {}
    _formulaic(name, sample.numbers, **options, _state=state)
    if isinstance(options.get("constraints"), str):
        lower, *inner, upper = state["knots"]
        free = _formulaic(name, sample.numbers, knots=inner, lower_bound=lower, upper_bound=upper)
        means = np.average(list(free.values()), axis=1, weights=sample.counts)
        state["constraints"] = means[None]
    return partial(_formulaic, name, **options, _state=state)


_IN_NUMPY: dict[str, Callable[..., Any]] = {
    "mean": _mean,
    "median": _median,
    "sum": _sum,
    "min": _min,
    "max": _max,
    "std": partial(_sd, ddof=0),
    "var": partial(_var, ddof=0),
    "quantile": _quantile,
    "percentile": _percentile,
}
_SAME_EVERYWHERE = {name: _IN_NUMPY[name] for name in ("mean", "median", "sum", "min", "max")}

# The transforms that also take several columns.
BY_COLUMN = ("scale", "center", "standardize")
# By the name under which each is called. Methods are listed under the class of their column.
LEARNERS: dict[str, Callable[..., Any]] = {
    **{f"np.{nan}{name}": learner for name, learner in _IN_NUMPY.items() for nan in ("", "nan")},
    **{f"ndarray.{name}": learner for name, learner in _IN_NUMPY.items()},
    **{f"Series.{name}": learner for name, learner in _SAME_EVERYWHERE.items()},
    **_SAME_EVERYWHERE,
    **{name: partial(_cubic_spline, name) for name in ("cr", "cs", "cc")},
    "np.average": _mean,
    "np.amin": _min,
    "np.amax": _max,
    "np.size": _count,
    "Series.std": _sd,
    "Series.var": _var,
    "Series.quantile": _series_quantile,
    "Series.count": _count,
    "Series.rank": _rank,
    "pd.cut": _cut,
    "pd.qcut": _qcut,
    "len": _count,
    "sd": _sd,
    "var": _var,
    "quantile": _r_quantile,
    "rank": _r_rank,
    "factor": _labelled_factor,
    "cut": _r_cut,
    "qcut": _qcut,
    "scale": _scale,
    "center": _center,
    "standardize": _standardize,
    "poly": _poly,
    "bs": _bs,
}
