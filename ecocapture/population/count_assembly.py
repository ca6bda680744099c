"""From the integrated model's counts and settings to the model of its hidden numbers."""

from collections.abc import Mapping

import numpy as np

from ecocapture.design.kinds import Positive, Probability
from ecocapture.design.table_grid import RowVariables, TableRows
from ecocapture.population.counts import USUAL_COUNT_P, Counts, unused_by_error
from ecocapture.population.dynamics import Dynamics
from ecocapture.population.exact import Exact, check_most
from ecocapture.population.fecundity import FECUNDITY_PARAMETERS
from ecocapture.population.field_table import FieldTable
from ecocapture.population.integrated_options import IntegratedOptions
from ecocapture.population.kalman import Kalman
from ecocapture.population.process import Process
from ecocapture.population.sampled import Sampled

COUNT_SOURCES = ("counts", "classified")
_COUNT_PARAMETERS = ("count_sd", "count_dispersion", "count_p")
_BY_YEAR = "Remove it or, if it has one value a year, give it in occasion_data."


def count_rows(n_years: int) -> dict[str, TableRows]:
    """Return the rows of each parameter that only the counts use."""
    return dict.fromkeys(
        _COUNT_PARAMETERS, TableRows.yearly(RowVariables("the counts", cure=_BY_YEAR), n_years)
    )


def unused_by_counts(
    ipm: IntegratedOptions, dynamics: Dynamics, process: Process | None
) -> dict[str, str]:
    """Return the arguments that these counts leave without a use, each with the reason."""
    if process is None:
        unused = dict.fromkeys([*_COUNT_PARAMETERS, "initial", "process"], "without counts")
    else:
        unused = unused_by_error(ipm.count_error, _COUNT_PARAMETERS)
        if dynamics.sighted.any():
            unused.pop("count_p", None)
    if not isinstance(process, Exact):
        unused["max_total"] = 'without process="exact" and counts'
    return unused


def process_of(
    ipm: IntegratedOptions,
    dynamics: Dynamics,
    read: Mapping[str, FieldTable],
    years: np.ndarray,
    rows: TableRows,
    has_histories: bool,
) -> tuple[Process | None, dict[str, Probability]]:
    """Return the model of the counts, if there are any, and the parameters that only it uses."""
    if "counts" in read and "stage" in read["counts"] and dynamics.n_stages > 1:
        raise ValueError(
            'counts has a column "stage", but a count is of all the stages together. Remove the '
            "column, and give the share in stage 1 in the table classified."
        )
    counts = Counts.read(ipm.count_error, years, read.get("counts"), read.get("classified"))
    if not counts.size:
        return None, {}
    kinds, shared = counts.kinds(), ["phi", *FECUNDITY_PARAMETERS]
    if ipm.immigration is not None:
        kinds["immigration"] = Positive(over="intervals", start=0.05 * counts.first)
    if dynamics.sighted.any():
        kinds.setdefault("count_p", Probability(over="entries", start=USUAL_COUNT_P))
    if "count_p" in kinds and isinstance(ipm.count_p, str) and ipm.count_p == "p":
        if not has_histories:
            raise ValueError("Without histories there is no p. Give count_p a value or a prior.")
        del kinds["count_p"]
        shared.append("p")
    arguments = rows, [*shared, *kinds], dynamics, counts, ipm.initial
    if ipm.process not in ("normal", "exact"):
        raise ValueError(f'process={ipm.process!r} is not "normal" or "exact".')
    if ipm.process == "normal":
        return Sampled(*arguments) if ipm.method == "nuts" else Kalman(*arguments), kinds
    if ipm.method == "nuts" or counts.aged.any() or dynamics.sighted.any() or ipm.initial:
        raise ValueError(
            'process="exact" follows one whole total from a Poisson start, by method="ml". It '
            "takes no classified counts, no initial=, and only immigrants that are all seen."
        )
    largest = np.nanmax(counts.total) * (2.5 if "count_p" in counts.kinds() else 1.5)
    most = ipm.max_total or int(largest) + 30
    check_most(most)
    return Exact(*arguments, most), kinds
