"""One parameter's design: what the user stated, and what fitting learned about its columns."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from numbers import Real

import numpy as np
import pandas as pd

from ecocapture.design.basis import find_basis
from ecocapture.design.bound import BoundCell, BoundParameter
from ecocapture.design.curves import Curve
from ecocapture.design.factors import look_up
from ecocapture.design.fixing import Condition, Rule, Stated, fixed_values
from ecocapture.design.forms import Form
from ecocapture.design.formula import Formula
from ecocapture.design.grid import Grid
from ecocapture.design.kinds import Multinomial
from ecocapture.design.links import LINKS, Link
from ecocapture.design.matrices import label_matrix
from ecocapture.design.param import Param, Setting
from ecocapture.design.predictor import Window
from ecocapture.design.priors import Prior, read_priors
from ecocapture.design.row_grid import RowGrid
from ecocapture.design.syntax import is_comparison
from ecocapture.design.variables import (
    MOST_VALUES_LISTED,
    Source,
    Variable,
    any_like,
    combine,
)
from ecocapture.histories.messages import suggest


class ParameterDesign:
    """Made from a user's setting; `learn` then fixes its columns, and `bind` applies them."""

    def __init__(self, setting: Setting | None, grid: RowGrid, groups: Sequence[str]) -> None:
        self.name, self.kind = grid.name, grid.kind
        self.rules: list[Rule] = []
        self.priors: dict[str | None, Prior] = {}
        self.prior_conditions: dict[str, Condition] = {}
        self.otherwise: float | None = None
        self.form = Form({})
        self.basis = find_basis([], 0, 1.0)
        self.setting = setting = self.kind.default if setting is None else setting
        param = Param(setting) if isinstance(setting, str | Curve) else setting
        if isinstance(param, Param):
            self._read(param, grid, groups)
        elif isinstance(param, Real) and not np.isnan(float(param)):
            self.otherwise = float(param)
        elif isinstance(param, list | tuple | np.ndarray | pd.Series):
            stated = label_matrix(param, "array of fixed values", grid, groups)
            self.rules.append(Stated(stated))
        else:
            raise ValueError(
                f'{self.name}={setting!r} cannot be used. Give a formula such as "~ time", '
                "a fixed number, or a Param."
            )
        self.link = self._choose_link(param.link if isinstance(param, Param) else None)
        named = [*self.form.variables, *(v for rule in self.rules for v in rule.variables)]
        named += [v for condition in self.prior_conditions.values() for v in condition.variables]
        if isinstance(self.kind, Multinomial):
            named += [*self.kind.axes, *self.kind.shared_axes]
        self.variables = list(dict.fromkeys(named))
        self.x_columns = [column for name in named for column in grid.columns_behind(name)]

    def _read(self, param: Param, grid: RowGrid, groups: Sequence[str]) -> None:
        if param.index is None:
            self.form = Form.parse(
                param.formula or self.kind.default or "~ 1", self.name, grid.known
            )
        elif param.formula is None:
            numbers = label_matrix(param.index, "index", grid, groups)
            self._check_reference_numbers(numbers, grid)
            self.form = Form({"": Formula.of_index(numbers)})
        else:
            raise ValueError(f"{self.name} has both a formula and an index. Give one of them.")
        if not isinstance(param.fixed, dict | None):
            raise ValueError(
                f"fixed={param.fixed!r} for {self.name} is not a dict. Write it like "
                f'{{"time == 3": 0}}, or fix every value with {self.name}=<number>.'
            )
        self.priors = read_priors(param.prior, self.name)
        # Any other key names a coefficient.
        for key in filter(None, self.priors):
            if is_comparison(key, grid.known):
                self.prior_conditions[key] = Condition(key, self.name, grid.known)
        for text, value in (param.fixed or {}).items():
            self.rules.append(Condition(text, self.name, grid.known, value))

    def _check_reference_numbers(self, numbers: pd.Series, grid: Grid) -> None:
        table, position = grid.combinations(numbers.index.names, grid.exists)
        found, reference = np.broadcast_arrays(
            np.append(look_up(numbers, table), np.nan)[position], grid.reference
        )
        if len(shared := np.intersect1d(found[reference], found[~reference])):
            raise ValueError(
                f"The index of {self.name} gives the number {shared[0]:g} to a reference cell, "
                "which takes the remainder and cannot share a value. Write None there."
            )

    def _choose_link(self, name: str | None) -> Link:
        own = self.form.curve.link if self.form.curve else None
        if own and name not in (None, own):
            raise ValueError(f"The curve of {self.name} has its own link. Leave link= out.")
        name = own or (self.kind.link if name is None else name)
        multinomial = isinstance(self.kind, Multinomial)
        usable = [link for link in LINKS if (link == "mlogit") == multinomial]
        if name not in usable:
            raise ValueError(
                f"link={name!r} cannot be used for {self.name}.{suggest(name, usable)} "
                f"Choose from {usable}."
            )
        return LINKS[name]

    @property
    def n_coordinates(self) -> int:
        return self.basis.matrix.shape[1]

    @property
    def unit(self) -> float:
        """What a step of 1 in a coordinate can add to the predictor."""
        return self.link.unit if np.isfinite(self.kind.bounds).any() else 1.0

    @property
    def can_leave_bounds(self) -> bool:
        """Whether the link alone does not keep the values inside the parameter's bounds."""
        (lowest, highest), (low, high) = self.kind.bounds, self.link.span
        return self.n_coordinates > 0 and (low < lowest or high > highest)

    def start(self, mean_interval: float) -> np.ndarray:
        """The coordinates from which fitting starts."""
        if self.form.curve is not None:
            return self.basis.constant
        return self.basis.constant * self.link.forward(np.array(self.kind.start_for(mean_interval)))

    def fixed(self, grid: Grid, check: bool = False) -> np.ndarray:
        """See `fixed_values`. The first histories given teach the conditions their statistics."""
        if isinstance(grid, RowGrid):
            for rule in [*self.rules, *self.prior_conditions.values()]:
                if isinstance(rule, Condition):
                    rule.learn(grid)
        return fixed_values(grid, self.rules, self.otherwise, check)

    def check_size(self, grid: RowGrid) -> None:
        """Refuse a formula that is too large to fit, without learning or building it."""
        estimated = np.isnan(self.fixed(grid)) & ~grid.reference & grid.exists
        for formula in self.form.formulas.values():
            formula.check_size(grid, estimated)

    def lacking(self, grid: RowGrid) -> np.ndarray:
        """Where an estimated value is needed but one of its variables is missing."""
        missing = np.zeros((1, 1, 1), bool)
        for name in self.form.variables:
            missing = missing | (grid.variable(name).index < 0)
        return missing & np.isnan(self.fixed(grid)) & ~grid.reference & grid.needed

    def learn(self, grid: RowGrid, windows: list[Window]) -> list[BoundParameter]:
        """Learn levels, transforms and coordinates from the data, and bind to its blocks."""
        self.fixed(grid, check=True)
        if self.kind.detection and {"time", "season"} & {*self.form.variables}:
            self._fix_unsurveyed(grid)
        bound = self._bind(grid, windows, learn=True)
        cells = [(c.parts, c.estimated[:, 0]) for block in bound for c in block.cells if c.parts]
        self.basis = self.form.find_basis(cells, self.unit)
        return [block.rebased(self.basis.matrix) for block in bound]

    def bind(
        self, grid: Grid, windows: list[Window], extended: bool = False
    ) -> list[BoundParameter]:
        """Bind to other rows. ``extended`` adds the coordinates that the data did not see."""
        matrix = self.basis.extended if extended else self.basis.matrix
        return [block.rebased(matrix) for block in self._bind(grid, windows, learn=False)]

    def _fix_unsurveyed(self, grid: RowGrid) -> None:
        """An occasion without a survey has no detection probability to estimate."""
        missed = ~grid.surveyed.all(axis=0)
        matters = grid.needed.any(axis=(0, 2)) | ~np.isnan(self.fixed(grid)).all(axis=(0, 2))
        by_season = grid.occasions.any_by_season(np.array([missed, matters]))
        if (skipped := by_season[0] & ~by_season[1]).any():
            name = "time" if "time" in self.form.variables else "season"
            times = pd.MultiIndex.from_arrays([grid.occasions.times[skipped]], names=[name])
            self.rules.append(Stated(pd.Series(0.0, times)))

    def _bind(self, grid: Grid, windows: list[Window], learn: bool) -> list[BoundParameter]:
        fixed = self.fixed(grid)
        estimated = np.isnan(fixed) & ~grid.reference & grid.exists
        needed = estimated & grid.needed
        if isinstance(grid, RowGrid):
            for rule in self.rules:
                for name in rule.variables:
                    grid.refuse_missing(name, grid.needed)
            for name in self.form.variables:
                grid.refuse_missing(name, needed)
        if self.rules and isinstance(self.rules[0], Stated) and not self.form.factors:
            self._refuse_unstated(needed)
        terms = self.form.encode(grid, estimated, learn)
        self.form.check_memory(terms, grid, windows)
        bound = []
        for window in windows:
            cells = []
            for k in range(len(self.kind.cells)):
                parts = self.form.parts(terms, window, k) if window.cut(estimated, k).any() else []
                arrays = (window.cut(array, k) for array in (fixed, grid.reference, grid.needed))
                cells.append(BoundCell.build(parts, *arrays))
            intervals = grid.occasions.intervals[window.start :].reshape(-1, 1, 1)
            scaled = self.kind.compounds and (intervals != 1).any()
            ones = np.ones((max(grid.n_times - window.start, 1), 1, 1))
            bound.append(
                BoundParameter(
                    self.kind,
                    self.link,
                    self.form.combine,
                    cells,
                    intervals if scaled else None,
                    ones,
                )
            )
        return bound

    def _refuse_unstated(self, needed: np.ndarray) -> None:
        if needed.any():
            raise ValueError(
                f"The fixed values of {self.name} have a gap. Give a number for every cell, or "
                "use Param(fixed=...) to fix only some."
            )

    def labels(self, grid: RowGrid) -> pd.DataFrame:
        """The rows of the parameter's result table."""
        return self._rows(grid, lambda variable: _held_at_mean(variable, grid.weight))

    def spanning_rows(self, grid: RowGrid) -> pd.DataFrame:
        """As `labels`, but with each measurement rounded to a few values across its range."""
        return self._rows(grid, _rounded)

    def _rows(self, grid: RowGrid, simplify: Callable[[Variable], Variable]) -> pd.DataFrame:
        variables = {name: grid.variable(name) for name in self.variables}
        as_categories = {name for f in self.form.factors if f.categorical for name in f.variables}
        for name, variable in variables.items():
            measured = variable.source is Source.INDIVIDUAL and not variable.categorical
            if measured and name not in as_categories:
                variables[name] = simplify(variable)
        return distinct_labels(variables, grid)


def distinct_labels(variables: dict[str, Variable], grid: Grid) -> pd.DataFrame:
    """The combinations of ``variables`` that can occur, sorted, in the order of their sources."""
    ordered = dict(sorted(variables.items(), key=lambda item: item[1].source))
    since_capture = any(v.source in (Source.COHORT, Source.HISTORY) for v in variables.values())
    return combine(ordered, grid.needed if since_capture else grid.exists)[0]


def _held_at_mean(variable: Variable, weight: np.ndarray) -> Variable:
    known = variable.index >= 0
    present = np.bincount(variable.index[known], np.broadcast_to(weight, known.shape)[known])
    if np.count_nonzero(present) <= MOST_VALUES_LISTED:
        return variable
    mean = np.average(variable.levels[: len(present)], weights=present)
    index = any_like(known, (1, 1, 1)).astype(np.int32) - 1
    return replace(variable, levels=pd.Index([mean]), index=index)


def _rounded(variable: Variable) -> Variable:
    present = np.unique(variable.index[variable.index >= 0])
    if len(present) <= MOST_VALUES_LISTED:
        return variable
    middles = [part[len(part) // 2] for part in np.array_split(present, MOST_VALUES_LISTED)]
    sizes = [len(part) for part in np.array_split(present, MOST_VALUES_LISTED)]
    nearest = np.repeat(middles, sizes)[np.searchsorted(present, variable.index)]
    return replace(variable, index=np.where(variable.index >= 0, nearest, -1))
