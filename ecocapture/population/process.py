"""A state-space model of a population: its hidden numbers, and the counts of them."""

from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property, partial
from itertools import combinations_with_replacement
from typing import Any, Protocol, Self, TypeVar

import numpy as np
import pandas as pd

from ecocapture.design.hidden_totals import TOTAL
from ecocapture.design.kinds import Positive, Probability
from ecocapture.design.param import Param
from ecocapture.design.priors import Beta, Dirichlet, Prior
from ecocapture.design.table_grid import TableRows
from ecocapture.hmm.autodiff import Traced, value_of, where
from ecocapture.hmm.operations import iterate, on_first_occasion, on_occasion
from ecocapture.likelihood.tables.data import TableData, on_host
from ecocapture.model.declaration import Values
from ecocapture.population.count_slots import in_slots
from ecocapture.population.counts import ERRORS, Counts
from ecocapture.population.density import paths_with_feedback
from ecocapture.population.flows import Flows, stable_shares

INITIAL, INITIAL_SHARE = "N_initial", "initial_share"
# The least variance of such a total. With none, as at a stated start, it would have no density.
LEAST_VARIANCE = 0.25
Method = TypeVar("Method", bound="Process")


class Growth(Protocol):
    """How a population changes from one year to the next."""

    @property
    def n_stages(self) -> int: ...

    @property
    def young(self) -> Sequence[int]:
        """The classes that the table ``classified`` counts as young."""

    @property
    def adults(self) -> Sequence[int]:
        """The classes that breed."""

    def arrays(self) -> Mapping[str, np.ndarray]:
        """Return the constants that `flows` needs among its values."""

    def flows(self, values: Values) -> Flows:
        """Return the flows of every interval."""

    def paths(self, process: "Process", values: Values, n: int, rng: Any) -> np.ndarray:
        """Return ``(stage, sample, year)`` draws of the numbers."""


@dataclass(frozen=True)
class Process(TableData):
    """Counts of a hidden population. A subclass sums or samples the numbers in its own way.

    If ``values`` has the yearly totals, as "N_total", then `loglik` is the joint log-density of
    those totals and the counts, and `smoothed` is conditional on them.

    Attributes
    ----------
    rates
        The parameters of the growth and of the counts.
    initial
        As the estimators take it.
    by_row
        The rows of the counts, for each parameter of their error that uses their columns.
    """

    rows: TableRows
    rates: Sequence[str]
    growth: Growth
    counts: Counts
    initial: Any
    by_row: Mapping[str, TableRows] = field(default_factory=dict, kw_only=True)

    @abstractmethod
    def smoothed(self, values: Values, n_points: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the ``(point, year, stage)`` means given all the counts, and their covariances."""

    @property
    def uses(self) -> Sequence[str]:  # type: ignore[override]
        return [*self.rates, INITIAL, INITIAL_SHARE, TOTAL]

    @property
    def n_stages(self) -> int:
        return self.growth.n_stages

    @cached_property
    def own_rows(self) -> Mapping[str, TableRows]:  # type: ignore[override]
        """The counts' rows for every parameter of their error.

        Simulated counts may be fitted with formulas that the true model lacks.
        """
        counts = self.counts
        if not counts.counted.any():
            return {}
        rows = counts.given["count"].formula_rows(counts.counted)
        usable = dict.fromkeys(() if rows.covariates.columns.empty else ERRORS[counts.error], rows)
        return {**usable, **self.by_row}

    @property
    def width(self) -> int:
        return max([self.counts.counted.shape[1], *map(len, self.by_row.values())])

    @property
    def usable(self) -> np.ndarray:
        """A population that has died out has no log-normal count."""
        counts = self.counts
        if counts.error != "lognormal":
            return super().usable
        return counts.total[:, counts.counted].min(axis=1, initial=1) > 0

    def by_method(self, method: type[Method], **more: Any) -> Method:
        """Return the same model and counts, with the numbers handled by another subclass."""
        return method(**{f.name: getattr(self, f.name) for f in fields(Process)}, **more)

    def parameters(self) -> tuple[dict[str, Probability], dict[str, Any]]:
        """Return the parameters that the hidden numbers need, and their settings."""
        first, stages = self.counts.first, {"stage": range(1, self.n_stages + 1)}
        if self.initial is None:
            return {INITIAL: Positive(over="start", start=first)}, {INITIAL: "~ 1"}
        if isinstance(self.initial, Prior):
            if isinstance(self.initial, Beta | Dirichlet):
                raise ValueError(f"{self.initial} does not suit numbers. Use Uniform or Gamma.")
            kind = Positive(over="start", start=first / self.n_stages, axes=stages)
            return {INITIAL: kind}, {INITIAL: Param("~ 0 + stage", prior=self.initial)}
        self._stated_start()
        return {}, {}

    def _stated_start(self) -> np.ndarray:
        try:
            stated = np.array([np.ravel(self.initial[key]) for key in ("mean", "variance")], float)
        except (KeyError, TypeError, ValueError, IndexError):
            stated = np.zeros((2, 0))
        if stated.shape[1] != self.n_stages or not (stated >= 0).all():
            raise ValueError(
                f'initial={self.initial!r} cannot be used. Give a prior, or {{"mean": [...], '
                f'"variance": [...]}} with {self.n_stages} number(s) each, none negative.'
            )
        return stated

    def residents(self, values: Values) -> list[Traced]:
        """Return the first year's numbers before any immigrants: those that a prior applies to."""
        if INITIAL_SHARE in values:
            return [values[INITIAL] * share for share in values[INITIAL_SHARE].values()]
        return list(values[INITIAL].values())

    def start(self, values: Values, flows: Flows) -> tuple[list[Traced], list[Any]]:
        """Return each stage's mean and variance in the first year."""
        if isinstance(self.initial, Prior):
            arriving = [in_year(flows.arrivals.get(k, 0.0), 0) for k in range(self.n_stages)]
            return [a + b for a, b in zip(self.residents(values), arriving, strict=True)], arriving
        if self.initial is None:
            shares = stable_shares(flows.map(partial(in_year, t=0)))
            return [values[INITIAL] * share for share in shares], [0.0] * self.n_stages
        means, variances = self._stated_start().tolist()
        zero = 0.0 * on_first_occasion(next(c for c in flows.cells if isinstance(c, Traced)))
        return [zero + mean for mean in means], variances

    def first_covariance(
        self, values: Values, flows: Flows, widens: bool
    ) -> tuple[list[Traced], dict[tuple[int, int], Any]]:
        """Return the first year's means, and the upper triangle of their covariance.

        If it ``widens``, an estimated start gets the variance of one step. With none it could match
        the first count exactly, and the likelihood would grow without limit as the counts' error
        shrank. It always does where a latent total or a bound would otherwise pin it.
        """
        means, variances = self.start(values, flows)
        is_observed = TOTAL in values or self.counts.has_chicks[0, 0]
        if isinstance(self.initial, Mapping) or not (widens or is_observed):
            pairs = combinations_with_replacement(range(self.n_stages), 2)
            return means, {(j, k): variances[j] if j == k else 0 for j, k in pairs}
        return means, flows.map(partial(in_year, t=0)).covariance(means, [x * x for x in means])

    def young_share(self, numbers: Sequence[Traced]) -> Traced:
        """Return the share of the young among these numbers by class."""
        return sum(numbers[k] for k in self.growth.young) / sum(numbers[1:], numbers[0])

    def draw_start(self, values: Values, n: int, rng: np.random.Generator) -> np.ndarray:
        """Return ``(stage, sample)`` normal draws of the first year's numbers."""
        moments = self.start(values, self.growth.flows(values))
        means, variances = (np.vstack([on_host(x, 1, n) for x in cells]) for cells in moments)
        return rng.normal(means, np.sqrt(variances))

    def errors(self, values: Values) -> dict[str, Traced]:
        """Return the counts' parameters by slot. Without a ``count_p``, it is the capture's p."""
        errors = {}
        for name in ERRORS[self.counts.error]:
            value = values[name] if name in values else values["p"]
            errors[name] = next(iter(value.values())) if isinstance(value, Mapping) else value
            if name in values and name in self.own_rows:
                errors[name] = in_slots(errors[name], values)
        return errors

    def arrays(self) -> Mapping[str, np.ndarray]:
        counts = self.counts
        of_rows = counts.given["count"].arrays(counts.counted) if self.own_rows else {}
        return {**self.growth.arrays(), **counts.arrays(), **of_rows}

    def _mean_path(self, values: Values) -> tuple[Traced, Traced, Traced]:
        """Return each count's mean and variance, and the share of young, on the mean path."""
        flows = self.growth.flows(values)

        def step(numbers: list[Traced], inputs: list[Any]) -> list[Traced]:
            cells = iter(inputs)
            return flows.map(lambda _: next(cells)).mean(numbers)

        numbers = iterate(step, self.start(values, flows)[0], flows.cells, self.counts.n_years - 1)
        total = sum(numbers[1:], numbers[0])
        factor, variance = self.counts.moments(total, self.errors(values))
        return total * factor, variance, self.young_share(numbers)

    def identified(self, values: Values) -> Sequence[Traced]:
        """Return the mean and variance of each count, along the path that the rates expect.

        Demographic variances are left out: they separate the rates too faintly to count.
        """
        *moments, share = self._mean_path(values)
        is_counted, flows = values["counted"].value > 0, self.growth.flows(values)
        identified = [where(is_counted, (x * x + 1e-12).apply("log"), 0.0) for x in moments]
        if self.counts.aged.any():
            identified.append(where(values["aged"].value > 0, share, 0.0))
        if TOTAL in values:
            identified.append(positive(values[TOTAL]).apply("log"))
        if flows.process_sd is not None:
            identified.append(flows.process_sd)
        return identified + list(flows.spread.values())

    def expected(self, values: Values) -> Self:
        mean, _, share = self._mean_path(values)
        total = by_slot(mean, self.counts.counted)
        young = by_slot(share, self.counts.aged) * self.counts.classified
        return replace(self, counts=replace(self.counts, total=total, young=young))

    def unit_weights(self) -> dict[str, np.ndarray]:
        counts = self.counts
        return counts.by_source(1.0 * counts.counted, 1.0 * counts.aged, 1.0 * counts.has_chicks)

    def observed(self) -> tuple[Sequence[np.ndarray], Any]:
        counts = self.counts
        sources: list[tuple[Any, ...]] = [
            (counts.counted, counts.total[0], 0),
            (counts.aged, counts.young[0], counts.classified),
            (counts.has_chicks, counts.chicks[0], 0),
        ]
        rows = [
            np.broadcast_arrays(k, counts.n_years, np.arange(counts.n_years)[:, None], *cells)
            for k, cells in enumerate(sources)
        ]
        return list(np.hstack([np.array(columns)[:, columns[3] > 0] for columns in rows])), 1

    def numbers_to_count(self, values: Values, n: int, rng: np.random.Generator) -> np.ndarray:
        """Return the ``(stage, sample, year)`` true numbers behind new samples."""
        return self.growth.paths(self, values, n, rng)

    def draw(self, values: Values, n: int, rng: np.random.Generator) -> Self:
        return self.draw_counts(self.numbers_to_count(values, n, rng), values, rng)

    def draw_with_totals(
        self,
        values_at: Callable[[np.ndarray], Values],
        totals: np.ndarray,
        rng: np.random.Generator,
    ) -> Self:
        process = self.marginal()
        numbers = paths_with_feedback(process, values_at, totals, rng)
        return self.draw_counts(numbers, values_at(totals), rng)

    def draw_counts(self, numbers: np.ndarray, values: Values, rng: np.random.Generator) -> Self:
        """Return a sample of counts for each path in the ``(stage, sample, year)`` numbers."""
        counts, n = self.counts, numbers.shape[1]
        errors = {name: by_slot(x, counts.counted, n) for name, x in self.errors(values).items()}
        classes = self.growth.young, self.growth.adults
        return replace(self, counts=counts.draw(numbers, *classes, errors, rng))

    def sample(self, k: int) -> Self:
        return replace(self, counts=self.counts.sample(k))

    def tables(self) -> dict[str, pd.DataFrame]:
        return self.counts.tables()


def in_year(cell: Any, t: int) -> Any:
    """Return a traced cell in one year, or a number as it is."""
    return on_occasion(cell, t) if isinstance(cell, Traced) else cell


def by_slot(cell: Any, slots: np.ndarray, n_points: int | None = None) -> np.ndarray:
    """Return a traced value as ``(point, year, slot)``, given any ``(year, slot)`` array."""
    values = np.atleast_3d(value_of(cell)).swapaxes(0, 1)
    return np.broadcast_to(values, (n_points or len(values), *slots.shape))


def without_totals(values: Values) -> Values:
    """Return the same rates without any latent totals, to predict each count from earlier ones."""
    return {name: value for name, value in values.items() if name != TOTAL}


def shortfall(variance: Any) -> Any:
    """Return what lifts a total's variance smoothly to `LEAST_VARIANCE`. At 5 it adds 0.2%."""
    return LEAST_VARIANCE**2 / (variance + LEAST_VARIANCE)


def positive(x: Traced) -> Traced:
    """Return x smoothly kept above 0, for a variance or a logarithm. At 5 it adds 1%."""
    root = x.xp.sqrt(x.value * x.value + 1)
    result = (x.value + root) * 0.5
    return x.derive(result, (x, lambda g: g * result / root))
