"""The options that every estimator has."""

from dataclasses import KW_ONLY
from numbers import Real
from typing import Any

import numpy as np

from ecocapture.histories.limits import MOST_POSTERIOR_DRAWS, check_limit
from ecocapture.histories.messages import check_count
from ecocapture.model.declaration import Declarative


class Options(Declarative):
    """The constructor arguments that all estimators share. `shared_docs` describes them."""

    _: KW_ONLY
    method: str = "ml"
    occasion_data: Any = None
    effective_sample_size: float | None = None
    n_starts: int | str = "auto"
    max_iter: int = 1000
    n_draws: int = 2000
    n_warmup: int = 600
    n_chains: int = 4
    target_accept: float | None = None
    backend: Any = None
    random_state: Any = 0


def check_options(options: Options) -> None:
    """Refuse a shared constructor argument that has a value which cannot be used."""
    if options.method not in ("ml", "nuts"):
        raise ValueError(f'method={options.method!r} is not "ml" or "nuts".')
    counts = {"max_iter": 1, "n_draws": 8, "n_warmup": 40, "n_chains": 1}
    for name, least in (counts | ({} if options.n_starts == "auto" else {"n_starts": 1})).items():
        check_count(name, getattr(options, name), least)
    draws, cure = int(options.n_draws) * int(options.n_chains), "Lower n_draws or n_chains."
    check_limit(draws, MOST_POSTERIOR_DRAWS, "draws in all the chains", cure)
    accept = options.target_accept
    if accept is not None and not (isinstance(accept, Real) and 0 < accept < 1):
        raise ValueError(f"target_accept={accept!r} is not None or between 0 and 1.")
    size = options.effective_sample_size
    if size is not None and not (isinstance(size, Real) and size > 0):
        raise ValueError(f"effective_sample_size={size!r} is not None or a positive number.")
    on_missing = getattr(options, "on_missing", "raise")
    if on_missing not in ("raise", "unsurveyed"):
        raise ValueError(f'on_missing={on_missing!r} is not "raise" or "unsurveyed".')


def generator(random_state: Any) -> np.random.Generator:
    """Return a generator for any ``random_state`` that scikit-learn accepts."""
    if isinstance(random_state, np.random.RandomState):
        random_state = random_state.randint(2**31)
    return np.random.default_rng(random_state)
