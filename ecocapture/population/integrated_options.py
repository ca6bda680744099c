"""The arguments of the integrated model. `IntegratedPopulation` describes them."""

from collections.abc import Sequence
from dataclasses import KW_ONLY
from typing import Any

from ecocapture.design.param import Setting
from ecocapture.model.options import Options
from ecocapture.population.life_cycle import LifeCycle


class IntegratedOptions(Options):
    """The constructor's arguments, apart from the estimator so that `assemble` can name them."""

    life_cycle: str | LifeCycle = "pre_breeding"
    _: KW_ONLY
    phi: Setting = "~ stage"
    p: Setting = "~ 1"
    f: Setting = "~ 1"
    r: Setting = "~ 1"
    late_recoveries: bool = False
    hidden: Any = None
    n_stages: int | None = None
    sexes: Sequence[Any] | None = None
    counted_animals: Any = None
    female_share: float | None = None
    count_error: str = "normal"
    count_sd: Setting = "~ 1"
    count_dispersion: Setting = "~ 1"
    count_p: Setting = "p"
    process_sd: Setting | None = None
    chicks_per_adult: float | None = None
    initial: Any = None
    immigration: Setting | None = None
    immigrant_stage: int = 1
    all_immigrants_seen: bool = True
    S: Setting = "~ 1"
    nest_days: int | None = None
    brood_sd: Setting | None = None
    brood_zero: Setting | None = None
    brood_truncated: bool = False
    capture: Any = None
    process: str = "normal"
    max_total: int | None = None
    times: Sequence[int] | None = None
