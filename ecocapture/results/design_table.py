"""The design table: the rows of variables on which a parameter's formula is evaluated."""

import pandas as pd

from ecocapture.design.column_types import is_categorical
from ecocapture.design.grid import PointGrid, slot_labels
from ecocapture.design.parameter import distinct_labels
from ecocapture.histories.core import Histories
from ecocapture.model.history_design import HistoryDesign


def design_table(structure: HistoryDesign, histories: Histories, name: str) -> pd.DataFrame:
    """Return the distinct combinations of a parameter's variables, and each one's fixed value."""
    design, occasions = structure.designs[structure.ties[name]], structure.occasions
    columns = histories.covariates
    built_in = ["time", "Time"]
    if structure.scheme.has_cohorts:
        built_in += ["cohort", "age", "Age"]
    # A built-in name that a column has taken is an error only once a formula uses it.
    taken = {*columns.columns, *occasions.data.columns} - {"time"}
    if "age" in columns and "age" in built_in:
        if pd.api.types.is_numeric_dtype(columns["age"]) or not is_categorical(columns["age"]):
            structure.columns = list(dict.fromkeys([*structure.columns, "age"]))
            taken.remove("age")
        else:
            taken.add("Age")
    rows = structure.rows(histories)
    grid = structure.grid(design.name, rows.histories, rows.start)
    design.check_size(grid)
    if occasions.surveys is not None:
        built_in += ["season", "survey"] if grid.by_survey else ["season"]
    names = [*structure.groups, *design.kind.axes, *(n for n in built_in if n not in taken)]
    table = distinct_labels({n: grid.variable(n) for n in [*names, *design.variables]}, grid)

    slots = slot_labels(design.kind, occasions)
    covariates = [occasions.data.take(grid.season)]
    if grid.by_survey:
        covariates.append(occasions.survey_data)
    covariates = [c.drop(columns=table.columns, errors="ignore") for c in covariates]
    by_slot = slots.join([c.reset_index(drop=True) for c in covariates])
    table = table.merge(by_slot, how="left", on=[c for c in slots if c in table])
    points = PointGrid(design.name, design.kind, occasions, table)
    return table.assign(fixed=points.pick(design.fixed(points)))
