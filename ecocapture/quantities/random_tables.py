"""The tables of random effects: their standard deviations, correlations and values."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from ecocapture.design.random_coordinates import RandomCoordinates
from ecocapture.inference.intervals import Quantity

SD, CORRELATION, EFFECTS = "_random_sd", "_random_corr", "_random_effects"


class RandomTable:
    """One table of a parameter's random terms, as a function of the coordinates.

    ``kind`` is the end of its name. An SD of exactly 0, or a correlation of 1 or -1, is on its
    boundary; a fit sets them so where it cannot tell them from that.
    """

    def __init__(self, kind: str, terms: Sequence[RandomCoordinates]) -> None:
        self.kind, self.terms = kind, terms
        labels = {
            SD: RandomCoordinates.sd_labels,
            CORRELATION: RandomCoordinates.correlation_labels,
            EFFECTS: RandomCoordinates.effect_labels,
        }[kind]
        self.labels = pd.concat(map(labels, terms), ignore_index=True)

    def __call__(self, points: np.ndarray) -> Quantity:
        if self.kind == SD:
            sds = np.hstack([term.sds(points) for term in self.terms])
            return Quantity(sds, 0.0, near=0, status=np.where(sds[0] == 0, "boundary", ""))
        if self.kind == CORRELATION:
            values = np.hstack([term.correlations(points) for term in self.terms])
            cases = np.isnan(values[0]), np.abs(values[0]) > 1 - 1e-12
            return Quantity(
                values, -1.0, 1.0, status=np.select(cases, ["confounded", "boundary"], "")
            )
        effects = (points[:, t.positions[:, :-1]] * t.units[:, None] for t in self.terms)
        return Quantity(np.hstack([each.reshape(len(points), -1) for each in effects]), near=0)


def random_tables(terms: Sequence[RandomCoordinates]) -> dict[str, RandomTable]:
    """Return the tables of a model's random terms, by name."""
    tables = {}
    for parameter in dict.fromkeys(term.parameter for term in terms):
        its_terms = [term for term in terms if term.parameter == parameter]
        tables[parameter + SD] = RandomTable(SD, its_terms)
        if correlated := [term for term in its_terms if term.pairs]:
            tables[parameter + CORRELATION] = RandomTable(CORRELATION, correlated)
        tables[parameter + EFFECTS] = RandomTable(EFFECTS, its_terms)
    return tables
