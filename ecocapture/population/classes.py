"""The classes of a population: its stages, or its stages within each sex."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from ecocapture.population.field_table import FieldTable

# A class is known by its stage, or by the pair (stage, sex).
Label = Any


@dataclass(frozen=True)
class Classes:
    """The classes in the order of the hidden numbers: all the females, and then all the males."""

    stages: Sequence[int]
    sexes: Sequence[Hashable] = ()

    @classmethod
    def of(cls, stages: Sequence[int], sexes: Any) -> Self:
        """Return the classes for the argument ``sexes``."""
        if sexes is None:
            return cls(stages)
        if not isinstance(sexes, list | tuple) or len(sexes) != 2 or sexes[0] == sexes[1]:
            raise ValueError(
                f'sexes={sexes!r} cannot be used. Give two labels, females first, as in ("F", "M").'
            )
        return cls(stages, tuple(sexes))

    @property
    def axes(self) -> dict[str, Sequence[Hashable]]:
        return {"stage": self.stages, "sex": self.sexes} if self.sexes else {"stage": self.stages}

    @cached_property
    def labels(self) -> list[Label]:
        return [(stage, sex) for sex in self.sexes for stage in self.stages] or [*self.stages]

    def describe(self, label: Label) -> dict[str, Any]:
        """Return a class's ``stage``, and its ``sex`` if it has one."""
        return dict(zip(self.axes, label if self.sexes else [label], strict=True))

    def table(self) -> pd.DataFrame:
        """Return the columns that label the classes in a table of results."""
        return pd.DataFrame([self.describe(label) for label in self.labels])[[*self.axes][::-1]]

    def in_stages(self, stages: Sequence[int]) -> list[int]:
        """Return the positions of the classes that are in these stages."""
        each = enumerate(self.labels)
        return [k for k, label in each if self.describe(label)["stage"] in stages]

    def sex_positions(self, table: FieldTable) -> np.ndarray:
        """Return each row's place among the sexes."""
        if "sex" not in table:
            raise ValueError(f'With sexes, {table.name} needs a column "sex". Add it.')
        positions = pd.Index(self.sexes).get_indexer(table.frame["sex"].astype(object))
        table.refuse(positions < 0, "sex", f"Give one of {list(self.sexes)}.")
        return positions

    def positions(self, table: FieldTable) -> np.ndarray:
        """Return the position of each row's class."""
        stage = table.position("stage", self.stages)
        return stage + len(self.stages) * self.sex_positions(table) if self.sexes else stage
