"""unmarked's long format: site, date or visit, response, and then covariates."""

import re
from collections.abc import Mapping

import pandas as pd

from ecocapture.histories.labels import find_column, is_missing
from ecocapture.io.codes import by_occasion
from ecocapture.io.reading import Reading
from ecocapture.io.values import typed
from ecocapture.preprocessing.surveys import SurveyHistories

_PLACE = re.compile("site|plot|point|station|stop|route|transect|location|unit", re.IGNORECASE)


def read_survey_log(
    columns: Mapping[str, pd.Series], separator: str, reading: Reading
) -> pd.DataFrame:
    """One row for each site, indexed by its first line."""
    columns, named = dict(columns), list(columns)
    species = columns.pop(name) if (name := find_column(columns, "species")) else None
    responses = set(list(columns.values())[2].unique()) if len(columns) > 2 else set()
    counts = all(text.isdecimal() or is_missing(text) for text in responses)
    if not (counts and "0" in responses and columns[next(iter(columns))].duplicated().any()):
        raise ValueError(
            f'no column holds histories: the header is {named[:12]}. Name it "ch", name the '
            "occasions y1, y2, ..., or pass history=. For one row per capture or per survey, use "
            "read_table and then CaptureHistories or SurveyHistories."
        )
    if species is not None:
        kinds = species.str.casefold()
        wanted = kinds == (reading.species or kinds.iloc[0]).casefold()
        if not (wanted.any() if reading.species else wanted.all()):
            raise ValueError(
                f"the species are {species.unique().tolist()[:12]}. Name one in species=."
            )
        columns = {name: cells[wanted] for name, cells in columns.items()}
    site, visit, response, *others = columns
    if not _PLACE.search(site):
        reading.notes.append(
            f'the file was read as a log of surveys: "{site}" as the site, "{visit}" as the visit '
            f'and "{response}" as what was found. If it is something else, use read_table.'
        )
    result = by_occasion({response: columns.pop(response)}, reading)
    log = pd.DataFrame(typed(columns, separator, reading, with_dates=True) | result)
    steady = [name for name in others if log.groupby(site)[name].nunique().max() <= 1]
    transformer = SurveyHistories(
        site,
        visit,
        response,
        covariates=steady,
        varying=[name for name in others if name not in steady],
        match_case=True,
    )
    table = transformer.fit_transform(log.set_axis([f"on line {line}" for line in log.index]))
    return table.set_axis(log.index[~log[site].duplicated()])
