"""From the integrated model's tables and settings to its one likelihood."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from sklearn.base import clone
from sklearn.utils.validation import check_is_fitted

from ecocapture.base.estimator import MultieventModel
from ecocapture.base.results import Results
from ecocapture.design.kinds import Positive, Probability, Survival
from ecocapture.histories.containers import as_pandas
from ecocapture.histories.core import Histories
from ecocapture.histories.limits import (
    MOST_BY_ARGUMENT,
    MOST_YEARS,
    check_argument,
    check_length,
    check_limit,
)
from ecocapture.histories.messages import check_choice
from ecocapture.histories.parsing import as_table, converted, parse_histories
from ecocapture.histories.runs import find_run
from ecocapture.likelihood.extension import Extension, RowVariables, Term
from ecocapture.model.history_design import HistoryDesign
from ecocapture.population.counts import Counts, unused_by_error
from ecocapture.population.dynamics import Dynamics, by_interval
from ecocapture.population.exact import Exact
from ecocapture.population.field_table import FieldTable, whole_span, years_spanned
from ecocapture.population.kalman import Kalman
from ecocapture.population.life_cycle import LifeCycle, life_cycle_of
from ecocapture.population.nest_survival import DAILY_START
from ecocapture.population.process import Process, Sampled
from ecocapture.population.sources import EarlierFit, NestsByYear, Productivity
from ecocapture.population.staged_captures import KnownStage, StagedCJS
from ecocapture.population.trajectory import Trajectory

if TYPE_CHECKING:
    from ecocapture.population.integrated import IntegratedPopulation

SOURCES = ("X", "counts", "classified", "productivity", "nests")
MANAGEMENT = ("immigrants", "releases", "harvest")
# Every rate is the same for all the animals of a stage in a year.
_BY_YEAR = "Remove it or, if it has one value a year, give it in occasion_data."
_POPULATION = RowVariables("the counted animals", cure=_BY_YEAR)
_NESTS = RowVariables("the nests of an integrated model", cure="Remove it, or use NestSurvival.")
_COUNTS = RowVariables("the counts", cure=_BY_YEAR)
_VARIABLES = {"S": _NESTS, "count_sd": _COUNTS, "count_dispersion": _COUNTS, "count_p": _COUNTS}


@dataclass(frozen=True)
class Assembly:
    """``process`` is None without counts, and ``capture`` and ``histories`` without histories."""

    tables: Mapping[str, Any]
    years: np.ndarray
    dynamics: Dynamics
    process: Process | None
    extension: Extension
    capture: MultieventModel | None
    histories: Histories | None

    def check(self, structure: HistoryDesign) -> None:
        """Refuse formulas that give the population no single rate."""
        if "phi" in self.extension.rows:
            grid = self.extension.grid("phi", structure)
            for name in structure.designs["phi"].variables:
                grid.columns_behind(name)
        for term in self.extension.terms:
            varying = {"stage", *structure.occasions.names} & {*structure.designs["phi"].variables}
            if isinstance(term, EarlierFit) and not {
                v if v == "stage" else "time" for v in varying
            } <= {*term.labels}:
                raise ValueError(
                    f"phi varies with {sorted(varying)}, and the earlier fit's does not."
                )
        if self.process is not None and "p" in self.extension.borrowed:
            design, first = structure.designs["p"], self.process.counts.total[0]
            dated = {*design.variables} & {*structure.occasions.names}
            early = np.isfinite(first) or self.dynamics.sighted[:, 0].any()
            cure = 'Give count_p its own formula, such as "~ 1".'
            if others := [name for name in design.variables if name not in dated]:
                raise ValueError(
                    f'The counts take their chance from p, but p uses "{others[0]}", and so varies '
                    f"between animals. {cure}"
                )
            if dated and early and design.kind.over == "recaptures":
                raise ValueError(
                    "The counts take their chance from p, but p has no value in the first year. "
                    f"{cure}"
                )

    def unused(self, ipm: "IntegratedPopulation") -> dict[str, str]:
        """Return the arguments that these data leave without a use, each with the reason."""
        found, errors = dict[str, str](), ("count_sd", "count_dispersion", "count_p")
        if self.process is None:
            found |= dict.fromkeys([*errors, "initial", "process"], "without counts")
        else:
            found |= unused_by_error(ipm.count_error, errors)
            if self.dynamics.sighted.any():
                found.pop("count_p", None)
        if self.capture is None:
            found |= dict.fromkeys(["p", "capture"], "without histories")
        if not isinstance(self.process, Exact):
            found["max_total"] = 'without process="exact" and counts'
        if not self.dynamics.nest_days:
            found["S"] = "without nest_days"
        if ipm.immigration is None:
            found["immigrant_stage"] = "without immigration"
        if "immigrants" not in self.tables:
            found["all_immigrants_seen"] = "without the table immigrants"
        return found


def assemble(
    ipm: "IntegratedPopulation", tables: Mapping[str, Any], years: Any, method: str
) -> Assembly:
    if unknown := [name for name in tables if name not in SOURCES + MANAGEMENT]:
        raise ValueError(f'"{unknown[0]}" is not one of the tables {[*SOURCES[1:], *MANAGEMENT]}.')
    tables = {
        name: as_pandas(table, name) if name != "X" else converted(table)
        for name, table in tables.items()
        if table is not None
    }
    if not set(tables) & set(SOURCES):
        raise ValueError(f"There are no data. Give histories as X, or one of {list(SOURCES[1:])}.")
    cycle, earlier = life_cycle_of(ipm.life_cycle), isinstance(tables.get("X"), Results)
    read = {name: FieldTable(tables[name], name) for name in SOURCES[1:] if name in tables}
    histories = parse_histories(tables["X"]) if "X" in tables and not earlier else None
    years = _years(years, read, tables["X"] if histories else None, histories)
    capture, histories = _capture(ipm, cycle, histories, years)
    dynamics, terms = _dynamics(ipm, cycle, tables, years), list[Term]()
    said = [f"{histories.weight.sum():,.0f} marked animals"] if histories else []
    size = histories.weight.sum() if histories else 0.0
    if earlier:
        check_is_fitted(tables["X"])
        terms.append(EarlierFit.read(tables["X"], years, cycle.stages))
        said.append("an earlier fit")
    mean_young = None
    if "productivity" in read:
        terms.append(broods := Productivity.read(read["productivity"], years, cycle.breeders))
        mean_young = (broods.young.sum() + 0.5) / max(broods.broods.sum(), 1)
        said.append(f"{broods.broods.sum():,.0f} broods")
        size += broods.broods.sum()
    success = DAILY_START ** (dynamics.nest_days or 0)
    phi, f = dynamics.steady_starts(mean_young and mean_young * success)
    kinds: dict[str, Probability] = {}
    if capture is None:
        kinds["phi"] = Survival(axes={"stage": cycle.stages}, start=phi)
    kinds["f"] = Positive(over="entries", axes={"stage": cycle.breeders}, start=f / success)
    if dynamics.nest_days:
        kinds["S"] = Probability(over="entries", start=DAILY_START)
    if "nests" in tables:
        terms.append(nests := NestsByYear.read(tables["nests"], years))
        said.append(f"{nests.nests.freq.sum():,.0f} nests")
        size += nests.nests.freq.sum()

    if "counts" in read and "stage" in read["counts"] and cycle.n_stages > 1:
        raise ValueError(
            'counts has a column "stage", but a count is of all the stages together. Remove the '
            "column, and give the share in stage 1 in the table classified."
        )
    counts = Counts.read(ipm.count_error, years, read.get("counts"), read.get("classified"))
    process, borrowed, added = None, list[str](), dict[str, Any]()
    if counts.size:
        process = _process(ipm, dynamics, counts, method)
        kinds |= counts.kinds()
        if ipm.immigration is not None:
            kinds["immigration"] = Positive(over="intervals", start=0.05 * counts.first)
        if dynamics.sighted.any():
            kinds.setdefault("count_p", Probability(over="entries", start=0.7))
        if "count_p" in kinds and isinstance(ipm.count_p, str) and ipm.count_p == "p":
            if capture is None:
                raise ValueError(
                    "Without histories there is no p. Give count_p a value or a prior."
                )
            borrowed = ["p"] * bool(kinds.pop("count_p"))
        terms.append(process)
        said.append(f"{counts.size} counts")
    elif idle := [n for n in MANAGEMENT if n in tables] + ["immigration"] * (
        ipm.immigration is not None
    ):
        warnings.warn(
            f"Without counts, {' and '.join(idle)} can have no effect. Add counts, or leave "
            "that out.",
            stacklevel=3,
        )
    settings = {name: getattr(ipm, name) for name in kinds}
    if process is not None:
        own, added = process.declare()
        kinds |= own
    # Without counts, histories can have a phi that a stage matrix cannot hold.
    has_matrix = process is not None or not _follows_histories(ipm, capture, histories, years)
    matrix = (dynamics.rates, dynamics.build) if has_matrix else None
    yearly = ["phi"] * has_matrix + [*kinds, *borrowed]
    extension = Extension(
        kinds,
        settings | added,
        dict.fromkeys(yearly, whole_span(len(years))),
        {name: _VARIABLES.get(name, _POPULATION) for name in yearly},
        terms,
        max(size + counts.size, 1),
        f"{', '.join(said)}; {len(years)} years",
        "joint" + {Kalman: ", by the Kalman filter", Exact: ", exact"}.get(type(process), ""),
        borrowed=borrowed,
        starts={"phi": phi},
        has_limits=getattr(ipm.initial, "_cuts", False),
        tables=partial(Trajectory, process, matrix),
        spreads=["count_sd"] * ("count_sd" in kinds),
        needs_host=isinstance(process, Exact),
    )
    return Assembly(tables, years, dynamics, process, extension, capture, histories)


def _follows_histories(
    ipm: "IntegratedPopulation",
    capture: MultieventModel | None,
    histories: Histories | None,
    years: np.ndarray,
) -> bool:
    """Return whether phi uses what only marked animals have: age, cohort or a column of X."""
    if capture is None or histories is None:
        return False
    trial = HistoryDesign(
        clone(capture).set_params(times=years, occasion_data=ipm.occasion_data), histories
    )
    design = trial.designs["phi"]
    return not {*design.variables} <= {*design.kind.axes, *trial.occasions.names}


def _years(
    stated: Any, read: Mapping[str, FieldTable], X: Any, histories: Histories | None
) -> np.ndarray:
    run = sorted(find_run(as_table(X).columns, "y")) if histories else []
    named = np.array(run) if run and run[0] > 1 else None
    if stated is not None:
        check_length("times", stated, MOST_YEARS)
        years = np.asarray(as_pandas(stated, "times"))
    elif named is not None or not read:
        years = (
            named
            if named is not None
            else np.arange(1, histories.n_occasions + 1 if histories else 3)
        )
    else:
        years = years_spanned(*([read["counts"]] if "counts" in read else read.values()))
    check_limit(len(years), MOST_YEARS, "years", "Use longer steps.")
    if len(years) < 2 or (np.diff(years) != 1).any():
        raise ValueError(f"The years are {years.tolist()}. Give times= two or more in a row.")
    if histories and (
        histories.n_occasions != len(years) or (named is not None and named[0] != years[0])
    ):
        raise ValueError(
            f"The histories' {histories.n_occasions} occasions do not line up with the years "
            f'{years[0]} to {years[-1]}. State every year in times=, and write "." in the '
            "histories for those without captures."
        )
    return years


def _capture(
    ipm: "IntegratedPopulation", cycle: LifeCycle, histories: Histories | None, years: np.ndarray
) -> tuple[MultieventModel | None, Histories | None]:
    if histories is None:
        return None, None
    if ipm.capture is None:
        model = StagedCJS(ipm.phi, ipm.p, hidden=KnownStage(cycle.n_stages))
        staged = model.with_stages(histories)
        if cycle.census == "pre_breeding":
            trial = clone(model).set_params(phi=1, times=years, occasion_data=ipm.occasion_data)
            model.set_params(
                hidden__lag="stage" in HistoryDesign(trial, staged).designs["p"].variables
            )
        return model, staged
    arguments = ipm.capture.get_params() if isinstance(ipm.capture, MultieventModel) else {}
    if not {"phi", "p"} <= set(arguments):
        raise ValueError(
            "capture must be None, or an estimator with phi and p, such as JollySeber()."
        )
    stages = {"n_stages": cycle.n_stages} if "n_stages" in arguments else {}
    other = clone(ipm.capture).set_params(phi=ipm.phi, p=ipm.p, **stages)
    if not set(clone(other)._declare(histories)["phi"].axes) <= {"stage"}:
        raise ValueError("The capture model's phi has axes other than stage. Use a simpler one.")
    return other, histories


def _dynamics(
    ipm: "IntegratedPopulation", cycle: LifeCycle, tables: Mapping[str, Any], years: np.ndarray
) -> Dynamics:
    share = 1.0 if ipm.female_share is None and "productivity" not in tables else ipm.female_share
    if share is None or not 0 < share <= 1:
        raise ValueError(
            "State female_share, the share of the young that join the counted population: 0.5 if "
            "you count females or pairs, and 1 if you count both sexes."
        )
    if "nests" in tables and not ipm.nest_days:
        raise ValueError("With nests, state nest_days: the days that a nest must survive.")
    check_argument("nest_days", ipm.nest_days or 0)
    check_choice("immigrant_stage", ipm.immigrant_stage, cycle.stages)
    seen, released, taken = (by_interval(tables.get(n), n, years, cycle.stages) for n in MANAGEMENT)
    sighted = seen * (not ipm.all_immigrants_seen)
    added = seen - sighted + released - taken
    return Dynamics(cycle, share, ipm.nest_days, ipm.immigrant_stage, added, sighted)


def _process(
    ipm: "IntegratedPopulation", dynamics: Dynamics, counts: Counts, method: str
) -> Process:
    arguments = dynamics, dynamics.cycle.n_stages, counts, ipm.initial
    if ipm.process not in ("normal", "exact"):
        raise ValueError(f'process={ipm.process!r} is not "normal" or "exact".')
    if ipm.process == "normal":
        return Sampled(*arguments) if method == "nuts" else Kalman(*arguments)
    if (
        ipm.method == "nuts"
        or np.isfinite(counts.young).any()
        or dynamics.sighted.any()
        or ipm.initial
    ):
        raise ValueError(
            'process="exact" follows one whole total from a Poisson start, by method="ml". It '
            "takes no classified counts, no initial=, and only immigrants that are all seen."
        )
    largest = np.nanmax(counts.total) * (2.5 if "count_p" in counts.kinds() else 1.5)
    most = ipm.max_total or int(largest) + 30
    cure = 'Lower max_total or, for a population this large, use process="normal".'
    check_limit(most, MOST_BY_ARGUMENT["max_total"], "totals to sum over", cure)
    return Exact(*arguments, most)
