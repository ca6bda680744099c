"""From the integrated model's tables and settings to its one likelihood."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from sklearn.base import clone
from sklearn.utils.validation import check_is_fitted

from ecocapture.base.estimator import MultieventModel
from ecocapture.base.results import Results
from ecocapture.design.kinds import Positive, Probability, Survival
from ecocapture.design.table_grid import RowVariables, TableRows
from ecocapture.histories.containers import as_pandas
from ecocapture.histories.core import Histories
from ecocapture.histories.limits import MOST_YEARS, check_argument, check_length, check_limit
from ecocapture.histories.messages import check_choice
from ecocapture.histories.parsing import as_table, converted, parse_histories
from ecocapture.histories.runs import find_run
from ecocapture.likelihood.assembly import Assembly
from ecocapture.likelihood.tables.data import TableData
from ecocapture.model.history_design import HistoryDesign, declared_parameters
from ecocapture.model.model_design import ModelDesign
from ecocapture.model.options import Options
from ecocapture.population.breeding_assembly import (
    BREEDING_SOURCES,
    breeding_of,
    unused_by_breeding,
)
from ecocapture.population.count_assembly import (
    COUNT_SOURCES,
    check_counts,
    count_rows,
    process_of,
    unused_by_counts,
)
from ecocapture.population.dynamics import Dynamics, by_interval
from ecocapture.population.earlier_fit import EarlierFit
from ecocapture.population.exact import Exact
from ecocapture.population.fecundity import Fecundity
from ecocapture.population.field_table import FieldTable, years_spanned
from ecocapture.population.integrated_options import IntegratedOptions
from ecocapture.population.kalman import Kalman
from ecocapture.population.life_cycle import LifeCycle, life_cycle_of
from ecocapture.population.process import Process
from ecocapture.population.sampled import NOISE
from ecocapture.population.staged_captures import KnownStage, StagedCJS
from ecocapture.population.trajectory import Trajectory

SOURCES = ("X", *COUNT_SOURCES, *BREEDING_SOURCES)
MANAGEMENT = ("immigrants", "releases", "harvest")
# Every rate is the same for all the animals of a stage in a year.
_BY_YEAR = "Remove it or, if it has one value a year, give it in occasion_data."
_POPULATION = RowVariables("the counted animals", cure=_BY_YEAR)
_LIKELIHOODS = {Kalman: "joint, by the Kalman filter", Exact: "joint, exact"}
_YEAR_OF_F = (
    "phi and f at time t act between the censuses at t and t + 1, so the young of f at time t are "
    "first counted at t + 1. The nēnē report (Hobbs et al. 2018) dates that f at t + 1."
)
_NO_MATRIX = (
    "phi differs between the animals of a stage, so there is no stage matrix and no growth rate."
)


@dataclass(frozen=True, kw_only=True)
class IntegratedAssembly(Assembly):
    """An assembly that keeps the ``tables`` as they were given. Without counts, no ``process``."""

    tables: Mapping[str, Any]
    dynamics: Dynamics
    process: Process | None

    @property
    def counts_use_p(self) -> bool:
        """Whether the chance of being counted is that of capture."""
        return self.process is not None and "p" in self.process.uses

    def design(self, options: Options) -> ModelDesign:
        """Also refuse the formulas that give the population no single rate."""
        structure = super().design(options)
        for earlier in (data for data in self.data if isinstance(data, EarlierFit)):
            varying = {"stage", *structure.occasions.names} & {*structure.designs["phi"].variables}
            if not {name if name == "stage" else "time" for name in varying} <= {*earlier.labels}:
                raise ValueError(
                    f"phi varies with {sorted(varying)}, and the earlier fit's does not."
                )
            if earlier.is_shrunk and structure.designs["phi"].form.random:
                raise ValueError(
                    "phi has random effects both here and in the earlier fit, so its values would "
                    "be shrunk twice, and their SD would be too small. Use fixed effects, such as "
                    '"~ time", in one of the two; or give the histories themselves as X.'
                )
        if self.process is not None:
            check_counts(structure, self.dynamics, self.process)
        return structure


def assemble(ipm: IntegratedOptions, given: Mapping[str, Any], times: Any) -> IntegratedAssembly:
    """Read the tables, and declare the parameters that they call for."""
    tables, cycle = _as_tables(given), life_cycle_of(ipm.life_cycle)
    is_two_step = isinstance(tables.get("X"), Results)
    read = {name: FieldTable(tables[name], name) for name in SOURCES[1:] if name in tables}
    histories = parse_histories(tables["X"]) if "X" in tables and not is_two_step else None
    years = _years(times, read, tables["X"] if histories else None, histories)
    capture, histories = _capture(ipm, cycle, histories, years)
    dynamics, rows = _dynamics(ipm, cycle, tables, years), TableRows.yearly(_POPULATION, len(years))

    sources: dict[str, TableData] = {}
    if is_two_step:
        check_is_fitted(tables["X"])
        sources["an earlier fit"] = EarlierFit.read(tables["X"], rows, years, cycle.stages)
    breeding = breeding_of(ipm, tables, read, years, rows, cycle)
    sources |= breeding.sources

    phi, f = dynamics.steady_starts(breeding.young_per_attempt)
    kinds: dict[str, Probability] = {}
    if capture is None:
        kinds["phi"] = Survival(axes={"stage": cycle.stages}, start=phi)
    kinds["f"] = Positive(
        over="entries", axes={"stage": cycle.breeders}, start=f / breeding.success
    )
    kinds |= breeding.kinds
    process, count_kinds = process_of(ipm, dynamics, read, years, rows, capture is not None)
    settings = {name: getattr(ipm, name) for name in kinds | count_kinds}
    if process is None:
        _warn_of_idle(ipm, tables)
    else:
        sources[f"{process.size:.0f} counts"] = process
        hidden_kinds, hidden_settings = process.parameters()
        kinds, settings = kinds | count_kinds | hidden_kinds, settings | hidden_settings

    # Without counts, histories can have a phi that a stage matrix cannot hold.
    has_matrix = process is not None or not _follows_histories(ipm, capture, histories, years)
    yearly = ["phi", *kinds] if has_matrix else list(kinds)
    own_rows = count_rows(len(years)) | breeding.rows
    marked = [f"{histories.weight.sum():,.0f} marked animals"] if histories else []
    known = [*MANAGEMENT, "X"] if is_two_step else MANAGEMENT
    return IntegratedAssembly(
        years,
        list(sources.values()),
        kinds,
        settings,
        {name: own_rows.get(name, TableRows.yearly(_POPULATION, len(years))) for name in yearly},
        f"{', '.join([*marked, *sources])}; {len(years)} years",
        _LIKELIHOODS.get(type(process), "joint"),  # type: ignore[arg-type]
        capture=capture,
        histories=histories,
        starts={"phi": phi},
        derive=partial(Trajectory, dynamics if has_matrix else None),
        latent=[name for name in kinds if name == NOISE],
        latent_scales=[name for name in kinds if name == "count_sd"],
        notes=[_YEAR_OF_F, *breeding.notes] if has_matrix else [_NO_MATRIX],
        known_tables={name: tables[name] for name in known if name in tables},
        unused=_unused(ipm, tables, dynamics, process, capture is not None),
        tables=tables,
        dynamics=dynamics,
        process=process,
    )


def _as_tables(given: Mapping[str, Any]) -> dict[str, Any]:
    if unknown := [name for name in given if name not in SOURCES + MANAGEMENT]:
        raise ValueError(f'"{unknown[0]}" is not one of the tables {[*SOURCES[1:], *MANAGEMENT]}.')
    tables = {
        name: converted(table) if name == "X" else as_pandas(table, name)
        for name, table in given.items()
        if table is not None
    }
    if not set(tables) & set(SOURCES):
        raise ValueError(f"There are no data. Give histories as X, or one of {list(SOURCES[1:])}.")
    return tables


def _warn_of_idle(ipm: IntegratedOptions, tables: Mapping[str, Any]) -> None:
    idle = [name for name in MANAGEMENT if name in tables]
    if ipm.immigration is not None:
        idle.append("immigration")
    if idle:
        warnings.warn(
            f"Without counts, {' and '.join(idle)} can have no effect. Add counts, or leave "
            "that out.",
            stacklevel=5,
        )


def _unused(
    ipm: IntegratedOptions,
    tables: Mapping[str, Any],
    dynamics: Dynamics,
    process: Process | None,
    has_histories: bool,
) -> dict[str, str]:
    """Return the arguments that these data leave without a use, each with the reason."""
    unused = unused_by_counts(ipm, dynamics, process) | unused_by_breeding(ipm, tables)
    if not has_histories:
        unused |= dict.fromkeys(["p", "capture"], "without histories")
    if ipm.immigration is None:
        unused["immigrant_stage"] = "without immigration"
    if "immigrants" not in tables:
        unused["all_immigrants_seen"] = "without the table immigrants"
    return unused


def _follows_histories(
    ipm: IntegratedOptions,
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
    """Return the years: as stated, as the histories' columns name them, or as the tables span."""
    run = sorted(find_run(as_table(X).columns, "y")) if histories else []
    named = np.array(run) if run and run[0] > 1 else None
    if stated is not None:
        check_length("times", stated, MOST_YEARS)
        years = np.asarray(as_pandas(stated, "times"))
    elif named is not None:
        years = named
    elif read:
        years = years_spanned(*([read["counts"]] if "counts" in read else read.values()))
    else:
        years = np.arange(1, histories.n_occasions + 1 if histories else 3)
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
    ipm: IntegratedOptions, cycle: LifeCycle, histories: Histories | None, years: np.ndarray
) -> tuple[MultieventModel | None, Histories | None]:
    """Return the model of the histories, and the histories as it takes them."""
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
    if not set(declared_parameters(other, histories)["phi"].axes) <= {"stage"}:
        raise ValueError("The capture model's phi has axes other than stage. Use a simpler one.")
    return other, histories


def _dynamics(
    ipm: IntegratedOptions, cycle: LifeCycle, tables: Mapping[str, Any], years: np.ndarray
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
    sighted = np.zeros_like(seen) if ipm.all_immigrants_seen else seen
    added = seen - sighted + released - taken
    fecundity = Fecundity(ipm.nest_days, ipm.brood_truncated)
    return Dynamics(cycle, share, fecundity, ipm.immigrant_stage, added, sighted)
