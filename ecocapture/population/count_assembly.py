"""From the integrated model's counts and settings to the model of its hidden numbers."""

import warnings
from collections.abc import Mapping
from dataclasses import replace
from numbers import Real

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

COUNT_SOURCES = ("counts", "classified", "chicks")
_COUNT_PARAMETERS = ("count_sd", "count_dispersion", "count_p")
_BY_YEAR = "Remove it, or give it as a column of the counts or by year in occasion_data."


def count_rows(process: Process | None, n_years: int) -> dict[str, TableRows]:
    """Return the rows of each parameter that only the counts use."""
    yearly = TableRows.yearly(RowVariables("the counts", cure=_BY_YEAR), n_years)
    return {**dict.fromkeys(_COUNT_PARAMETERS, yearly), **(process.by_row if process else {})}


def unused_by_counts(
    ipm: IntegratedOptions, dynamics: Dynamics, process: Process | None
) -> dict[str, str]:
    """Return the arguments that these counts leave without a use, each with the reason."""
    if process is None:
        others = ["initial", "process", "process_sd", "chicks_per_adult"]
        unused = dict.fromkeys([*_COUNT_PARAMETERS, *others], "without counts")
    else:
        unused = unused_by_error(ipm.count_error, _COUNT_PARAMETERS)
        if dynamics.sighted.any():
            unused.pop("count_p", None)
        if "chicks" not in process.counts.given:
            unused["chicks_per_adult"] = "without the table chicks"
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
        if "chicks" in read:
            warnings.warn(
                "Without counts, chicks can have no effect. Add counts, or leave that out.",
                stacklevel=5,
            )
        return None, {}
    if "chicks" in read:
        counts = counts.with_chicks(read["chicks"], years, _chicks_per_adult(ipm))
    kinds, shared = counts.kinds(), ["phi", *FECUNDITY_PARAMETERS]
    own_rows = counts.own_rows(ipm, years)
    kinds |= {name: replace(kinds[name], over="occasions") for name in own_rows}
    if "count_p" in own_rows and dynamics.sighted.any():
        raise ValueError(
            "With all_immigrants_seen=False, count_p is an immigrant's chance of being seen, so it "
            "cannot use the columns of counts. Remove them, or set all_immigrants_seen=True."
        )
    if ipm.process_sd is not None:
        kinds["process_sd"] = Positive(over="intervals", start=0.05)
    if ipm.immigration is not None:
        kinds["immigration"] = Positive(over="intervals", start=0.05 * counts.first)
    if dynamics.sighted.any():
        kinds.setdefault("count_p", Probability(over="entries", start=USUAL_COUNT_P))
    if "count_p" in kinds and isinstance(ipm.count_p, str) and ipm.count_p == "p":
        if not has_histories:
            raise ValueError("Without histories there is no p. Give count_p a value or a prior.")
        del kinds["count_p"]
        shared.append("p")
    if "count_p" not in kinds:
        counts.warn_of_sites()
    arguments = rows, [*shared, *kinds], dynamics, counts, ipm.initial
    if ipm.process not in ("normal", "exact"):
        raise ValueError(f'process={ipm.process!r} is not "normal" or "exact".')
    if ipm.process == "normal":
        method = Sampled if ipm.method == "nuts" else Kalman
        return method(*arguments, by_row=own_rows), kinds
    if ipm.method == "nuts" or counts.aged.any() or dynamics.sighted.any() or ipm.initial:
        raise ValueError(
            'process="exact" follows one whole total from a Poisson start, by method="ml". It '
            "takes no classified counts, no initial=, and only immigrants that are all seen."
        )
    if ipm.process_sd is not None:
        raise ValueError('process="exact" takes no process_sd. Remove it, or use process="normal".')
    if "chicks" in read and len(dynamics.adults) < dynamics.n_stages:
        raise ValueError(
            'process="exact" follows only the total, and chicks bound the adults, which are a part '
            'of it in this life cycle. Leave chicks out, or use process="normal".'
        )
    most = ipm.max_total or _usual_most(counts)
    check_most(most)
    if most <= counts.least_adults.max():
        raise ValueError(
            f"The chicks need {counts.least_adults.max():.0f} adults. Raise max_total."
        )
    return Exact(*arguments, most, by_row=own_rows), kinds


def _usual_most(counts: Counts) -> int:
    """Return a limit on the total that is well above what the counts suggest."""
    if "count_p" not in counts.kinds():
        largest = 1.5 * np.nanmax(counts.total)
    else:
        # Counts of different sites add up, though repeats of one site do not.
        largest = max(2.5 * np.nanmax(counts.total), 1.5 * np.nansum(counts.total, axis=2).max())
    return int(max(largest, 1.5 * counts.least_adults.max())) + 30


def _chicks_per_adult(ipm: IntegratedOptions) -> float:
    """Return the most chicks that an adult can raise, or refuse what was stated."""
    stated = ipm.chicks_per_adult
    if not isinstance(stated, Real) or isinstance(stated, bool) or not 0 < float(stated) < np.inf:
        raise ValueError(
            f"chicks_per_adult={stated!r} cannot be used with the table chicks. Give the most "
            "chicks that one counted adult can raise: the largest brood if you count females or "
            "pairs, and half of it if you count both sexes."
        )
    return float(stated)
