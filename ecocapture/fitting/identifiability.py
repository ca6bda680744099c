"""Parameter redundancy: the directions in which the coordinates leave the likelihood unchanged."""

from collections.abc import Callable
from functools import partial
from itertools import chain

import numpy as np

from ecocapture.design.kinds import Multinomial
from ecocapture.fitting.bayes.penalty import Penalty
from ecocapture.inference.optimum import Optimum
from ecocapture.inference.redundancy import redundant_directions
from ecocapture.likelihood.total import BoundLikelihood


def redundancy(
    likelihood: BoundLikelihood,
    point: np.ndarray,
    rng: np.random.Generator,
    penalty: Penalty,
    with_weak: bool = True,
) -> np.ndarray:
    """Return the ``(coordinate, direction)`` axes that neither data nor stated priors determine.

    Random effects are held at their values in ``point``, since their distribution determines them.
    """
    identified = (term.identified(point, rng, with_weak) for term in likelihood.on_host.terms)
    summaries = chain([lambda x: x @ penalty.informed.T], *identified)
    fixed = likelihood.structure.fixed_effects(len(point))

    def of_fixed(summary: Callable[[np.ndarray], np.ndarray], values: np.ndarray) -> np.ndarray:
        points = np.tile(point, (len(values), 1))
        points[:, fixed] = values
        return summary(points)

    if not len(fixed):
        return np.zeros((len(point), 0))
    found = redundant_directions((partial(of_fixed, each) for each in summaries), point[fixed])
    directions = np.zeros((len(point), found.shape[1]))
    directions[fixed] = found
    return directions


def unsupported_directions(
    likelihood: BoundLikelihood,
    optimum: Optimum,
    point: np.ndarray,
    redundant: np.ndarray,
    penalty: Penalty,
) -> np.ndarray | None:
    """Return the redundant directions, and those that only weak data could inform.

    Weak data are a group without recaptures. Any of several rates being 0 explains it, and so does
    an endless population. The optimum would show one of them as if it were known. Returns None if
    there is no such choice.
    """
    structure, terms = likelihood.structure, likelihood.likelihood.terms
    if (optimum.converged and optimum.is_regular) or not len(point):
        return None
    if not any(term.weakness() for term in terms):
        return None
    unsupported = redundancy(likelihood, point, np.random.default_rng(0), penalty, with_weak=False)
    added = unsupported - redundant @ (redundant.T @ unsupported)
    n_rates = sum(
        not isinstance(design.kind, Multinomial)
        and np.abs(added[structure.slices[name]]).sum() > 1e-6
        for name, design in structure.designs.items()
    )
    return unsupported if n_rates > int(optimum.converged) else None
