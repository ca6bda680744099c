"""Ways of writing down one analysis that must not change its results, as Hypothesis strategies."""

from dataclasses import dataclass
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
from hypothesis import strategies as st

GROUPS, VALUES = ["a", "b"], [-2, -1, 0, 1, 3]
# All have the column space of the first.
FORMULAS = [
    "{g} * {x} + I({x} ** 2)",
    "0 + {g} + {g}:{x} + I({x}^2)",
    "poly({x}, 2) + factor({g}) + {g}:scale({x})",
    "I(({x} - {x}.mean())^2) + {x}:{g} + {x} + {g}",
    "C({g}, contr.sum) * center({x}) + I({x} * {x} / 1000)",
    "({g} + I({x} / max({x}^2)))^2 + {x}:I({x} + 1)",
]
TIME_EFFECTS = ["time", "factor(time)", "C(Time)", "C(time, contr.helmert)"]
NUMBER_TYPES = {
    "float": lambda x: x.astype(float),
    "object": lambda x: x.astype(object),
    "nullable": lambda x: x.convert_dtypes(),
    "smallest": lambda x: pd.to_numeric(x, downcast="integer"),
    "arrow": lambda x: x.astype("float64[pyarrow]"),
    "decimal": lambda x: x.map(lambda value: Decimal(repr(value))),
}
LABEL_TYPES = {
    "object": lambda g: g.astype(object),
    "string": lambda g: g.astype("string"),
    "category": lambda g: g.astype(pd.CategoricalDtype(sorted(set(g), reverse=True))),
}
CONTAINERS = {
    "polars": pl.from_pandas,
    "pandas": lambda table: table,
    "arrow": lambda table: pa.Table.from_pandas(table, preserve_index=False),
    "dict": lambda table: {name: table[name].to_numpy() for name in table},
}


@dataclass(frozen=True)
class Spelling:
    """The defaults are the plainest way."""

    formula: str = FORMULAS[0]
    time_effect: str = TIME_EFFECTS[0]
    shift: float = 0
    scale: float = 1
    names: tuple = ("g", "x")
    labels: tuple = tuple(GROUPS)
    number_type: str = "float"
    label_type: str = "object"
    container: str = "pandas"
    order: int | None = None
    counted: bool = False

    def write_formula(self, by_time):
        g, x = (
            name if name.isascii() and name.isidentifier() else f"`{name}`" for name in self.names
        )
        return "~ " + self.formula.format(g=g, x=x) + f" + {self.time_effect}" * by_time

    def write_covariates(self, table):
        """The columns g and x in their other units, labels, types and names."""
        g = LABEL_TYPES[self.label_type](
            table["g"].map(dict(zip(GROUPS, self.labels, strict=True)))
        )
        x = NUMBER_TYPES[self.number_type](table["x"] * self.scale + self.shift)
        return table.assign(g=g, x=x).rename(columns=dict(zip("gx", self.names, strict=True)))

    def write_table(self, table, countable=True):
        """The same rows, perhaps counted or shuffled, in another container."""
        if self.counted and countable:
            counts = table.assign(freq=table.get("freq", 1))
            by = [name for name in table.columns if name != "freq"]
            lost = (counts["freq"] < 0).rename("lost")
            table = counts.groupby([*by, lost], dropna=False)["freq"].sum().reset_index(by)
        if self.order is not None:
            table = table.sample(frac=1, random_state=self.order)
        return self.contain(self.write_covariates(table) if "x" in table else table)

    def contain(self, table):
        return CONTAINERS[self.container](table)

    def read_labels(self, table):
        """A result table with the plainest labels, in their order."""
        table = table.rename(columns=dict(zip(self.names, "gx", strict=True)))
        if "g" in table:
            table["g"] = table["g"].astype(object).map(dict(zip(self.labels, GROUPS, strict=True)))
        if "x" in table:
            table["x"] = np.round((table["x"].astype(float) - self.shift) / self.scale, 3) + 0.0
        return table


@st.composite
def spellings(draw):
    """Hypothesis tries the first choice of each first, so none of those is the plainest."""
    scale = draw(st.sampled_from([50, 1, -4, 2**-10, 50_000]))
    return Spelling(
        formula=draw(st.sampled_from(FORMULAS[1:] + FORMULAS[:1])),
        time_effect=draw(st.sampled_from(TIME_EFFECTS[::-1])),
        shift=draw(st.sampled_from([2020, 0, 46.5, -120, 2_459_000])) * abs(scale),
        scale=scale,
        names=draw(
            st.sampled_from([("año", "body mass"), ("g", "x"), ("性别", "µg"), ("in", "a.b")])
        ),
        labels=draw(st.sampled_from([("ž", "Å"), ("a", "b"), ("10", "9"), ("no data", "None")])),
        number_type=draw(st.sampled_from(list(NUMBER_TYPES)[::-1])),
        label_type=draw(st.sampled_from(list(LABEL_TYPES)[::-1])),
        container=draw(st.sampled_from(list(CONTAINERS))),
        order=draw(st.integers(0, 99)),
        counted=not draw(st.booleans()),
    )
