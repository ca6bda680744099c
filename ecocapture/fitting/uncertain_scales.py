"""Average a fit over the SDs of its hidden process and its counts, for confidence intervals."""

from collections.abc import Callable

import numpy as np
from scipy import linalg

from ecocapture.inference.averaging import Mixture, average_over_scales
from ecocapture.inference.objective import Objective
from ecocapture.inference.optimum import Optimum
from ecocapture.model.model_design import ModelDesign

# The first grid reaches this many standard errors below and above an estimated SD.
_REACH = np.array([[-3.0], [4.5]])
# For an SD near 0, it reaches this many times the SD's starting value.
_FIRST_TOP = 3.0


def estimated_scales(structure: ModelDesign) -> list[str]:
    """Return the `ModelDesign.latent_scales` whose log is a linear predictor with coefficients."""
    designs = (structure.designs[name] for name in structure.latent_scales)
    return [
        design.name
        for design in designs
        if design.link.name == "log" and design.form.curve is None and design.basis.constant.any()
    ]


def scale_mixture(
    structure: ModelDesign,
    objective: Objective,
    point: np.ndarray,
    root: np.ndarray,
    optimum: Optimum | None,
    largest: Callable[[str], float],
    c_hat: float,
) -> Mixture | None:
    """Return the distribution of ``point``, averaged over its `estimated_scales`.

    An SD that has a formula is multiplied as a whole. The other coordinates are refitted wherever
    ``optimum`` has curvature. Without one, they keep their estimates and their covariance ``root``.
    ``largest`` gives a parameter's largest estimate.
    """
    names = estimated_scales(structure)
    scales = np.zeros((len(names), len(point)))
    for scale, name in zip(scales, names, strict=True):
        design = structure.designs[name]
        scale[structure.slices[name]][design.n_random :] = design.basis.constant
    sds = np.array([largest(name) / structure.kinds[name].start for name in names])
    origin = point - np.log(np.maximum(sds, 1e-300)) @ scales
    log_errors = np.linalg.pinv(scales).T @ root
    log_se = np.linalg.norm(log_errors, axis=1) * np.sqrt(c_hat)
    ranges = np.maximum(sds * (1 + _REACH * log_se), 0)
    is_vague = (log_se > 1) | (log_se < 1e-3) | (sds < 1e-2)
    ranges[0, is_vague], ranges[1, is_vague] = 0, _FIRST_TOP * np.maximum(sds[is_vague], 1)
    if optimum is None:
        mixture = average_over_scales(objective, origin, scales, scales[:0], ranges, c_hat)
        rest = (root.T - log_errors.T @ scales) * np.sqrt(c_hat)
        return mixture and mixture.with_directions(rest)
    held = np.vstack([linalg.orth(scales.T).T, optimum.flat.T])
    others = linalg.null_space(held, rcond=1e-2).T
    return average_over_scales(objective, origin, scales, others, ranges, c_hat)
