"""The rates of the counted animals, where marked animals differ by covariates or hidden traits.

A count does not say which animals are in it. So each class of the population takes the mean of the
real rate over a distribution of animals, which is not the rate of the mean animal.
"""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ecocapture.capture.hidden.beta import BetaHeterogeneity
from ecocapture.capture.hidden.heterogeneity import Heterogeneity
from ecocapture.capture.hidden.model import TraitModel, traits_of
from ecocapture.capture.hidden.trait import Trait
from ecocapture.design.grid import HISTORY_NAMES
from ecocapture.design.kinds import Multinomial
from ecocapture.design.parameter import ParameterDesign
from ecocapture.design.table_grid import RowVariables, TableGrid, TableRows
from ecocapture.histories.core import Histories
from ecocapture.hmm.autodiff import Traced
from ecocapture.hmm.operations import sum_over_rows
from ecocapture.likelihood.tables.data import by_row
from ecocapture.model.declaration import Values
from ecocapture.model.history_design import HistoryDesign
from ecocapture.population.classes import Classes, Label
from ecocapture.population.field_table import FieldTable
from ecocapture.population.quadrature import fewer_rows

POPULATION = RowVariables(
    "the counted animals",
    cure="Remove it or, if it has one value a year, give it in occasion_data.",
)
_FOR_LIFE = RowVariables("the counted animals", built_in=())
_SELECTION = (
    "Animals that survive well accumulate among the adults. If phi differs much between animals, "
    "that mean is too low for adults, and an f that rests on the counts is too high."
)
_OWN_CHANCE = 'Give count_p its own formula, such as "~ 1".'


@dataclass(frozen=True)
class MeanRates:
    """Each class's mean ``phi``, and the population's mean ``p``. It is an `Average`.

    Attributes
    ----------
    axes
        For each parameter in ``uses``, the levels of its axes.
    traits
        For each rate, the hidden traits by which it varies.
    uses
        The rates, and the parameters of those traits.
    animals
        The covariates at which they are evaluated.
    weights
        For each class, and for all together under None, the share of each row of ``animals``.
    """

    classes: Classes
    axes: Mapping[str, Mapping[str, Sequence[Hashable]]]
    traits: Mapping[str, Sequence[Trait]]
    uses: Sequence[str]
    animals: pd.DataFrame
    weights: Mapping[Label | None, np.ndarray]

    @property
    def varies(self) -> bool:
        """Whether a rate differs between the animals of one class."""
        return bool({*self.animals.columns} - {*self.classes.axes}) or any(self.traits.values())

    def rows(self, n_times: int) -> TableRows:
        return _every_year(self.animals, self.weights[None], n_times)

    def arrays(self) -> Mapping[str, np.ndarray]:
        return {f"animals {label}": by_row(shares) for label, shares in self.weights.items()}

    def __call__(self, values: Values) -> Values:
        means: dict[str, Any] = {}
        if "phi" in values:
            means["phi"] = {
                label: self._mean("phi", label, values) for label in self.classes.labels
            }
        if "p" in values:
            means["p"] = self._mean("p", None, values)
        return means

    def _mean(self, rate: str, label: Label | None, values: Values) -> Traced:
        """Return a class's mean, over the levels of the traits and then over the animals."""
        kept = [trait._axis for trait in self.traits[rate] if trait._axis]
        names = [rate, *(name for name in self.uses if name not in self.traits)]
        own = {name: self._cells(name, kept, label, values) for name in names}
        branches: list[tuple[Any, Values]] = [(values[f"animals {label}"], own)]
        for trait in self.traits[rate]:
            branches = [
                (share * part, inner)
                for share, outer in branches
                for part, inner in trait._branches(outer).values()
            ]
        first, *others = (share * inner[rate] for share, inner in branches)
        return sum_over_rows(sum(others, first))

    def _cells(self, name: str, traits: Sequence[str], label: Label | None, values: Values) -> Any:
        """Return a parameter for one class, keyed by those axes of ``traits`` that it has."""
        axes, known = self.axes[name], {} if label is None else self.classes.describe(label)
        if not axes:
            return values[name]
        kept = [axis for axis in traits if axis in axes]
        # Along an axis that is neither a trait's nor the class's, every level has the same value.
        fixed = {a: known[a] if known.get(a) in axes[a] else axes[a][0] for a in axes.keys() - kept}
        cells = {}
        for key, cell in values[name].items():
            levels = dict(zip(axes, key if len(axes) > 1 else [key], strict=True))
            if fixed.items() <= levels.items():
                rest = tuple(levels[axis] for axis in kept)
                cells[rest[0] if len(rest) == 1 else rest] = cell
        return cells if kept else cells[()]


def share_rates(
    structure: HistoryDesign,
    histories: Histories,
    rates: Sequence[str],
    classes: Classes,
    stated: Any,
) -> None:
    """Let the population take these rates of the histories' design, or refuse one that it cannot.

    ``stated`` is the argument ``counted_animals``.
    """
    n_times, designs = len(structure.occasions), structure.designs
    traits = {rate: _traits_of_rate(structure, rate, classes) for rate in rates}
    of_traits = [n for each in traits.values() for trait in each for n in trait._arguments]
    of_traits = [name for name in dict.fromkeys(of_traits) if not name.endswith("_recorded")]
    uses = [*rates, *of_traits]
    columns = list(dict.fromkeys(c for n in uses for c in _covariates(designs[n], histories)))
    marked = _marked_animals(histories, columns, classes)
    covariates, weight = marked[columns], marked["freq"].to_numpy()
    for name in uses:
        variables = _FOR_LIFE if name in of_traits else POPULATION
        rows = _every_year(covariates, weight, n_times, variables)
        _check_variables(
            designs[name], TableGrid(name, designs[name].kind, structure.occasions, rows), classes
        )
        # The design learns from every year, since the counts need years that the histories do not.
        if name == "phi" or name in structure.table_rows:
            structure.table_rows[name] = rows
    axes = {name: structure.kinds[name].axes for name in uses}
    if not (columns or classes.sexes or any(traits.values())) and all(
        set(each) <= {"stage"} for each in axes.values()
    ):
        return
    described = [column for column in columns if not (column == "sex" and classes.sexes)]
    animals = (
        _stated_animals(stated, columns, classes) if stated is not None and described else marked
    )
    animals = fewer_rows(animals, [designs[name] for name in uses])
    animals, weights = _weights(animals, columns, classes)
    structure.average = MeanRates(classes, axes, traits, uses, animals[columns], weights)
    whose = "the marked animals" if stated is None else "counted_animals"
    for rate in rates:
        over = [c for c in described if c in designs[rate].variables]
        parts = [f"{' and '.join(over)} in {whose}"] if over else []
        parts += [f"{type(trait).__name__}, as among new animals" for trait in traits[rate]]
        if parts:
            structure.notes.append(
                f"The population's {rate} is the mean over {'; and '.join(parts)}."
            )
    if traits["phi"] or (stated is None and {*described} & {*designs["phi"].variables}):
        structure.notes.append(_SELECTION)


def _every_year(
    covariates: pd.DataFrame, weight: np.ndarray, n_times: int, variables: RowVariables = POPULATION
) -> TableRows:
    start = np.zeros(len(weight), int)
    return TableRows(variables, covariates, weight, start, start + n_times - 1)


def _traits_of_rate(structure: HistoryDesign, rate: str, classes: Classes) -> list[Trait]:
    """Return the traits by which a rate varies within a class."""
    found, variables = [], structure.designs[rate].variables
    for trait in traits_of(structure.model) if isinstance(structure.model, TraitModel) else ():
        if isinstance(trait, Heterogeneity):
            # Under a beta distribution, the formula itself gives the mean.
            if trait.parameter == rate and not isinstance(trait, BetaHeterogeneity):
                found.append(trait)
        elif trait._axis in variables and trait._axis not in classes.axes:
            if trait._numeric:
                raise ValueError(
                    f'{rate} uses "{trait._axis}", which the counted animals lack. For classes of '
                    'age, give n_stages and use "stage" or "Stage".'
                )
            found.append(trait)
    return found


def _covariates(design: ParameterDesign, histories: Histories) -> list[str]:
    """Return the columns of X that a design uses, and that an animal keeps for life."""
    changing = {"stage", *HISTORY_NAMES, *design.kind.axes}
    return [v for v in design.variables if v in histories.covariates.columns and v not in changing]


def _check_variables(design: ParameterDesign, grid: TableGrid, classes: Classes) -> None:
    """Refuse a formula that gives the counted animals no rate."""
    for name in design.variables:
        if name in (*classes.axes, "Stage") and design.name in ("p", "p_sd"):
            raise ValueError(
                f'The counts take their chance from p, but {design.name} uses "{name}", and a '
                f"count has one chance for all the animals. {_OWN_CHANCE}"
            )
        if name in ("stage", "Stage") and isinstance(design.kind, Multinomial):
            raise ValueError(
                f'{design.name} uses "{name}", the stage of entry, which the counted animals lack. '
                "Remove it."
            )
        try:
            grid.columns_behind(name)
        except ValueError as error:
            if design.name != "p":
                raise
            raise ValueError(
                f"The counts take their chance from p. {error} {_OWN_CHANCE}"
            ) from None
    for term in design.form.random:
        if shared := [name for name in term.grouping.variables if name in grid.rows.covariates]:
            raise ValueError(
                f"{design.name} has {term.text}, but the counts would tie the levels of "
                f'"{shared[0]}" together. Make it a fixed effect or, for differences between '
                "individuals, use hidden=LogitNormalHeterogeneity()."
            )


def _marked_animals(histories: Histories, columns: list[str], classes: Classes) -> pd.DataFrame:
    """Return the marked animals' distinct covariates, with ``freq``; by sex if both are marked."""
    if not columns:
        return pd.DataFrame({"freq": [1.0]})
    animals, keys = histories.covariates.assign(freq=histories.weight), columns
    # The histories refuse a missing covariate wherever they need it.
    animals = animals[animals["freq"] > 0].dropna(subset=columns)
    if classes.sexes and "sex" not in columns and {*classes.sexes} <= {*animals.get("sex", ())}:
        keys = [*columns, "sex"]
    return animals.groupby(keys, observed=True, as_index=False, dropna=False)[["freq"]].sum()


def _stated_animals(stated: Any, columns: list[str], classes: Classes) -> pd.DataFrame:
    """Return the checked table ``counted_animals``, with only the columns that matter."""
    table = FieldTable(stated, "counted_animals")
    animals = {"freq": table.freq}
    if "stage" in table:
        animals["stage"] = table.position("stage", classes.stages) + 1
    if classes.sexes and "sex" in table:
        animals["sex"] = np.array(classes.sexes, object)[classes.sex_positions(table)]
    for column in (c for c in columns if not (c == "sex" and classes.sexes)):
        if column not in table:
            raise ValueError(
                f'counted_animals has no column "{column}", which a rate uses. Add it.'
            )
        table.refuse(
            table.frame[column].isna().to_numpy(), column, "Fill it in, or remove the row."
        )
        animals[column] = table.frame[column].to_numpy()
    return pd.DataFrame(animals)


def _weights(
    animals: pd.DataFrame, columns: list[str], classes: Classes
) -> tuple[pd.DataFrame, dict[Label | None, np.ndarray]]:
    """Return the animals, with a row for each sex if need be, and each class's shares of them."""
    if classes.sexes and "sex" in columns and "sex" not in animals:
        animals = animals.merge(pd.DataFrame({"sex": classes.sexes}), how="cross")
    freq = animals["freq"].to_numpy(float)
    weights: dict[Label | None, np.ndarray] = {None: freq / freq.sum()}
    for label in classes.labels:
        levels = {k: v for k, v in classes.describe(label).items() if k in animals}
        own = freq * np.prod([animals[k].isin([v]) for k, v in levels.items()], axis=0)
        if not own.any():
            raise ValueError(
                f"No animal of {levels} gives the population its rates. Add some to "
                "counted_animals, or to the histories if that is not given."
            )
        weights[label] = own / own.sum()
    return animals, weights
