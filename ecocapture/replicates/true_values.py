"""The true values that a user states for a simulation."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone

from ecocapture.design.kinds import Multinomial
from ecocapture.design.param import Param
from ecocapture.design.parameter import ParameterDesign
from ecocapture.histories.messages import suggest
from ecocapture.model.model_design import ModelDesign
from ecocapture.quantities.random_tables import CORRELATION, SD
from ecocapture.replicates.true_spreads import spreads_of


@dataclass(frozen=True)
class TrueValues:
    """The argument ``values``, sorted by how each is stated. All are keyed by parameter.

    Attributes
    ----------
    settings
        What replaces a parameter's formula: real values, or a formula with more random terms.
    coefficients
        Those of its formula, on the link scale.
    centres
        Its real value where the random effects are 0.
    sds, correlations
        Those of its random effects, in the order of the rows of their tables.
    """

    settings: dict[str, Any] = field(default_factory=dict)
    coefficients: dict[str, Mapping[str, float]] = field(default_factory=dict)
    centres: dict[str, Any] = field(default_factory=dict)
    sds: dict[str, Any] = field(default_factory=dict)
    correlations: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def read(
        cls, values: Mapping[str, Any], parameters: Collection[str], structure: ModelDesign
    ) -> "TrueValues":
        """Sort the values for a model's parameters, and refuse any other name."""
        true, by_suffix = cls(), dict[str, tuple[dict[str, Any], str]]()
        for name in parameters:
            by_suffix |= {
                name + SD: (true.sds, name),
                name + CORRELATION: (true.correlations, name),
            }
        for key, value in values.items():
            by_term = isinstance(value, pd.Series) and pd.api.types.is_string_dtype(value.index)
            if key in parameters and (by_term or isinstance(value, Mapping)):
                true.coefficients[key] = dict(value)
            elif key in parameters:
                true.settings[key] = value
            elif key in by_suffix:
                kept_in, name = by_suffix[key]
                kept_in[name] = value
            else:
                raise ValueError(
                    f'values has "{key}", which is not a parameter.'
                    f"{suggest(key, [*parameters, *by_suffix])} "
                    f"The parameters are {list(parameters)}."
                )
        for name in dict.fromkeys([*true.sds, *true.correlations]):
            true._keep_random_terms(name, structure)
        return true

    def _keep_random_terms(self, name: str, structure: ModelDesign) -> None:
        """Keep the formula of a parameter whose SDs are stated, and add any terms they name."""
        if (tie := structure.ties[name]) != name:
            raise ValueError(f'{name} is tied to {tie}. Give values "{tie}{SD}" instead.')
        design, sds = structure.designs[name], self.sds.get(name)
        if name in self.settings:
            self.centres[name] = self.settings.pop(name)
        if isinstance(sds, Mapping):
            self.settings[name] = _with_terms(design, list(sds), name in self.centres)
            self.sds[name] = [sd for each in sds.values() for sd in np.ravel(each)]
        elif not design.form.random:
            raise ValueError(
                f"values describes random effects of {name}, whose formula has none. Add a term "
                f'such as (1 | time) to it. Or, for the truth alone, give "{name}{SD}": '
                '{"(1 | time)": 0.5}.'
            )

    def stated_effects(self, structure: ModelDesign) -> list[str]:
        """Return the parameters whose random effects are stated one by one, and so not drawn."""
        return [
            name
            for name, design in structure.designs.items()
            if not self.coefficients.get(name, {}).keys().isdisjoint(_effect_names(design))
        ]

    def coordinates(self, design: ParameterDesign, fitted: np.ndarray | None = None) -> np.ndarray:
        """Return a design's coordinates. Whatever is not stated comes from any ``fitted`` ones."""
        name, n_random, effects = design.name, design.n_random, _effect_names(design)
        stated = self.coefficients.get(name)
        if name in self.centres:
            stated = {"Intercept": _intercept(design, self.centres[name])}
        if stated is None and fitted is not None:
            fixed = fitted[n_random:]
        elif stated is None:
            fixed = coordinates_of(design, None)
        else:
            is_effect = set(effects)
            fixed = coordinates_of(design, {k: stated[k] for k in stated if k not in is_effect})
        random = np.zeros(n_random) if fitted is None else fitted[:n_random].copy()
        sds, correlations = self.sds.get(name), self.correlations.get(name)
        has_spread = sds is not None or correlations is not None
        if stated and not stated.keys().isdisjoint(effects):
            _check_effects(name, stated, effects, has_spread)
            for placed in design.random:
                each = [stated[effect] for effect in placed.term.coefficient_names()]
                each_by_level = np.reshape(each, (len(placed.units), -1))
                random[placed.positions[:, :-1]] = each_by_level / placed.units[:, None]
                if fitted is None:
                    random[placed.spread] = np.nan  # Unknown, and no data depend on it.
        elif has_spread or (n_random and fitted is None):
            spreads = spreads_of(design, sds, correlations, fitted)
            for placed, spread in zip(design.random, spreads, strict=True):
                random[placed.spread] = spread
        return np.concatenate([random, fixed])


def _effect_names(design: ParameterDesign) -> list[str]:
    return [name for placed in design.random for name in placed.term.coefficient_names()]


def _check_effects(
    name: str, stated: Mapping[str, float], effects: list[str], has_spread: bool
) -> None:
    """Refuse effects that are stated only in part, or together with their distribution."""
    if has_spread:
        raise ValueError(
            f'values gives both the random effects of {name} and their distribution. Give "{name}'
            f'{SD}" to draw new effects, or name the effects to fix them.'
        )
    if lacking := [effect for effect in effects if effect not in stated]:
        raise ValueError(
            f'values names some random effects of {name}, but not "{lacking[0]}". Name all '
            f'{len(effects)}, or none and give "{name}{SD}".'
        )


def _with_terms(design: ParameterDesign, terms: list[str], is_constant: bool) -> Param:
    """Return a parameter's setting with these random terms, and if ``is_constant`` no others."""
    param = Param(design.setting) if isinstance(design.setting, str) else design.setting
    if design.form.random:
        raise ValueError(
            f"The formula of {design.name} has its own random terms. Give "
            f'"{design.name}{SD}" as a number, or a list in the order of that table\'s rows.'
        )
    if not isinstance(param, Param) or param.index is not None or design.form.curve:
        raise ValueError(f"Random terms can be added only to a formula. Give {design.name} one.")
    if others := [term for term in terms if "|" not in str(term)]:
        raise ValueError(
            f'"{design.name}{SD}" has the key {others[0]!r}. Give a random term, as in '
            '{"(1 | time)": 0.5}.'
        )
    fixed = "~ 1" if is_constant else param.formula or design.kind.default or "~ 1"
    return clone(param).set_params(formula=" + ".join([str(fixed), *terms]))


def _intercept(design: ParameterDesign, value: Any) -> float:
    """Return the intercept that gives a parameter this value where its random effects are 0."""
    name, columns = design.name, design.form.columns
    is_number = isinstance(value, Real)
    if not is_number or columns != ["Intercept"] or isinstance(design.kind, Multinomial):
        raise ValueError(
            f'With "{name}{SD}", give {name} as a dict of the coefficients {columns}, on the link '
            "scale. One number will do only if the fixed part is ~ 1, and the link is not mlogit."
        )
    lowest, highest = design.kind.bounds
    if not lowest < value < highest:
        raise ValueError(
            f"values gives {name} the value {value}, around which it cannot vary. Give one between "
            f"{lowest:g} and {highest:g}."
        )
    return float(design.link.forward(np.array(float(value))))


def coordinates_of(design: ParameterDesign, coefficients: Mapping[str, float] | None) -> np.ndarray:
    """Return the coordinates for a design's stated fixed effects. A fixed design needs none."""
    columns, basis = design.form.columns, design.basis
    n_fixed = design.n_coordinates - design.n_random
    if coefficients is None:
        if n_fixed:
            raise ValueError(
                f"{design.name} has no true value to simulate from. Fit the estimator first, or "
                f'give values={{"{design.name}": ...}}: a number, an array over its axes, or a '
                f"dict with the coefficients {columns}."
            )
        return np.zeros(0)
    required = [column for k, column in enumerate(columns) if k not in basis.aliased]
    if not set(required) <= set(coefficients) <= set(columns):
        raise ValueError(
            f"values gives {design.name} the coefficients {list(coefficients)}, but its formula "
            f"has {required}. Give each of these, on the link scale."
        )
    stated = np.array([coefficients.get(column, 0.0) for column in columns], float)
    working = design.form.stated(stated, inverse=True)
    return np.linalg.solve(basis.extended, working)[:n_fixed]
