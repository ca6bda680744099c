"""Read unmarked's long format: site, date or visit, response, and then covariates."""

import re
from collections.abc import Mapping

import pandas as pd

from ecocapture.histories.labels import find_column, is_missing
from ecocapture.io.codes import read_occasions
from ecocapture.io.options import ReadOptions
from ecocapture.io.values import convert_text
from ecocapture.preprocessing.surveys import SurveyHistories

_PLACE = re.compile("site|plot|point|station|stop|route|transect|location|unit", re.IGNORECASE)


def read_survey_log(
    columns: Mapping[str, pd.Series], separator: str, options: ReadOptions
) -> pd.DataFrame:
    """Return one row for each site, indexed by the line of its first survey."""
    columns, header = dict(columns), list(columns)
    species = columns.pop(find_column(columns, "species"), None)
    responses = set(list(columns.values())[2].unique()) if len(columns) > 2 else set()
    counts = all(text.isdecimal() or is_missing(text) for text in responses)
    if not (counts and "0" in responses and columns[next(iter(columns))].duplicated().any()):
        raise ValueError(
            f'no column holds histories: the header is {header[:12]}. Name it "ch", name the '
            "occasions y1, y2, ..., or pass history=. For one row per capture or per survey, use "
            "read_table and then CaptureHistories or SurveyHistories."
        )
    if species is not None:
        kinds = species.str.casefold()
        wanted = kinds == (options.species or kinds.iloc[0]).casefold()
        if not (wanted.any() if options.species else wanted.all()):
            listed = species.unique().tolist()[:12]
            raise ValueError(f"the species are {listed}. Name one in species=.")
        columns = {name: cells[wanted] for name, cells in columns.items()}
    site, visit, response, *others = columns
    if not _PLACE.search(site):
        options.notes.append(
            f'the file was read as a log of surveys: "{site}" as the site, "{visit}" as the visit '
            f'and "{response}" as what was found. If it is something else, use read_table.'
        )
    result = read_occasions({response: columns.pop(response)}, options)
    log = pd.DataFrame(convert_text(columns, separator, options, with_dates=True) | result)
    constant = [name for name in others if log.groupby(site)[name].nunique().max() <= 1]
    varying = [name for name in others if name not in constant]
    transformer = SurveyHistories(
        site, visit, response, covariates=constant, varying=varying, match_case=True
    )
    table = transformer.fit_transform(log.set_axis([f"on line {line}" for line in log.index]))
    return table.set_axis(log.index[~log[site].duplicated()])
