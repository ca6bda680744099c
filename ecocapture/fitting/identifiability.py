"""The directions in which a model's coordinates can move without the data noticing."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import chain

import numpy as np

from ecocapture.design.kinds import Multinomial
from ecocapture.fitting.bayes.penalty import Penalty
from ecocapture.hmm.backend import Backend
from ecocapture.inference.optimum import Optimum
from ecocapture.inference.redundancy import redundant_directions
from ecocapture.likelihood.histories.likelihood import HistoryLikelihood
from ecocapture.likelihood.histories.simulation import draw_histories
from ecocapture.model.unique_histories import UniqueHistories

_ROWS_PER_JACOBIAN = 20_000


def redundancy(
    likelihood: HistoryLikelihood,
    point: np.ndarray,
    rng: np.random.Generator,
    penalty: Penalty,
    ignored: np.ndarray | None = None,
) -> np.ndarray:
    """The directions that neither the data nor a stated prior can tell apart.

    The histories of the ``ignored`` groups are left out.
    """
    summaries = _summaries(likelihood.on_host, point, rng, ignored)
    return redundant_directions(chain([lambda x: x @ penalty.informed.T], summaries), point)


def without_recaptures(rows: UniqueHistories) -> np.ndarray:
    """For each group, whether none of its animals was seen twice."""
    again = rows.observed.first < rows.observed.last
    return (
        np.bincount(rows.group[: rows.n_observed] + 1, again, len(rows.group_labels) + 1)[1:] == 0
    )


def no_recaptures_warning(rows: UniqueHistories) -> str:
    labels = rows.group_labels[without_recaptures(rows)].to_dict("list")
    where = "".join(f" of {name} {found}" for name, found in labels.items())
    return (
        f"No animal{where} was seen again after its first capture, so what rests on them alone "
        "is marked confounded. Fix the rates that you know, or share them between groups."
    )


def unsupported_directions(
    likelihood: HistoryLikelihood,
    optimum: Optimum,
    point: np.ndarray,
    redundant: np.ndarray,
    penalty: Penalty,
) -> np.ndarray | None:
    """The redundant directions, and those that only groups without recaptures could inform.

    Any of several rates being 0 explains such a group, and so does an endless population. The
    optimum would show one of them as if it were known. None, if there is no such choice.
    """
    structure = likelihood.structure
    regular = optimum.converged and optimum.is_regular
    if regular or structure.scheme.keeps_unseen or structure.extension or not len(point):
        return None
    if not (ignored := without_recaptures(likelihood.rows)).any():
        return None
    found = redundancy(likelihood, point, np.random.default_rng(0), penalty, ignored)
    more = found - redundant @ (redundant.T @ found)
    n_rates = sum(
        not isinstance(design.kind, Multinomial)
        and np.abs(more[structure.slices[name]]).sum() > 1e-6
        for name, design in structure.designs.items()
    )
    return found if n_rates > int(optimum.converged) else None


def _summaries(
    likelihood: HistoryLikelihood,
    point: np.ndarray,
    rng: np.random.Generator,
    ignored: np.ndarray | None,
) -> Iterator[Callable[[np.ndarray], np.ndarray]]:
    """Log-probabilities of the histories observed, and of others that this design could give."""
    structure, rows = likelihood.structure, likelihood.rows
    scheme, own = structure.scheme, structure.own
    if likelihood.extension is not None:
        yield likelihood.extension.determined
    if len(point[own]):
        yield lambda x: scheme.own_summary(rows, likelihood.row_logliks(x), x[:, own])

    population = scheme.population(rows, likelihood.row_logliks(point[None]), point[None, own])
    population = population.collapse(structure.columns, keep_empty=True)
    each = max(300, 30 * len(point)) / len(population)
    population = replace(population, weight=np.full(len(population), each), source=None)
    histories = rows.observed.append(draw_histories(structure, population, point, rng)[0])
    histories = replace(histories, source=None).collapse(structure.columns)
    kept = np.arange(len(histories))
    if ignored is not None:
        kept = kept[~ignored[UniqueHistories(histories, histories.first, structure.groups).group]]
    for first in range(0, len(kept), _ROWS_PER_JACOBIAN):
        part = scheme.rows(
            histories.take(kept[first : first + _ROWS_PER_JACOBIAN]), structure.groups
        )
        yield HistoryLikelihood(structure, part, Backend()).conditional_logliks
