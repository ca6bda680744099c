"""Calls with absurd sizes. `test_limits` runs this under a cap on memory and processor time."""

import json
import resource
import sys

import numpy as np
import pandas as pd

import ecocapture as ec
from ecocapture import CormackJollySeber as CJS
from ecocapture import IntegratedPopulation as IPM
from ecocapture.model_selection import bootstrap_gof, m_array

HUGE = 10**12
X = ["1010", "1100", "0110", "0101", "1111", "1001"]
LONG = ["10" * 100_000]
WIDE = np.broadcast_to(np.int8(1), (3, 10**9))
CROWD = pd.DataFrame({"ch": X, "freq": HUGE})
COUNTS = {"time": [2016, 2017, 2018, 2019], "count": [100, 104, 99, 110]}
TYPO = COUNTS | {"time": [2016, 2017, 2018, 20190]}
NESTS = {"found": [1, 2], "last_alive": [12, 10], "last_checked": [12, 11], "failed": [0, 1]}
MANY_STATES = np.arange(1, 2001).reshape(-1, 4)


def calls():
    cjs, stated = CJS().fit(X), CJS(0.8, 0.5)
    ipm = IPM(phi=[0.3, 0.55], count_error="poisson").fit(counts=COUNTS)
    nests, broods = ec.NestSurvival().fit(NESTS), ec.BroodSize().fit({"young": [1, 2]})
    for name, long in {"text": LONG, "array": WIDE, "list": [[1] * 200_000]}.items():
        for call in (CJS().fit, cjs.score, stated.simulate, m_array, ec.describe_histories):
            yield f"{call.__name__} of a long {name}", lambda call=call, long=long: call(long)
        yield f"pooling a long {name}", lambda long=long: ec.PoolOccasions(2).transform(long)
    for name in ("n_starts", "n_draws", "n_warmup", "n_chains"):
        yield name, lambda name=name: CJS(**{name: HUGE}).fit(X)
    for hidden in (
        ec.Mixture(HUGE),
        ec.LogitNormalHeterogeneity(n_nodes=HUGE),
        ec.TrueAge(max_age=HUGE),
        ec.Stopover(HUGE),
        ec.MissingGroup("id"),
        [ec.Mixture(200), ec.TrueAge(900), ec.LogitNormalHeterogeneity(n_nodes=200)],
    ):
        animals = pd.DataFrame({"ch": X * 500, "id": range(3000)})
        yield repr(hidden), lambda h=hidden, animals=animals: ec.JollySeber(hidden=h).fit(animals)
    yield from {
        "all draws": lambda: CJS(n_draws=10**6, n_chains=1000).fit(X),
        "columns": lambda: CJS().fit({f"y{t}": [1] for t in range(1, 20_002)}),
        "long LDLD": lambda: ec.LiveDead().fit(LONG),
        "m-array": lambda: m_array(["12345" * 3000]),
        "n_occasions": lambda: stated.simulate(n=10, n_occasions=HUGE),
        "n": lambda: stated.simulate(n=HUGE, n_occasions=5),
        "n past 64 bits": lambda: stated.simulate(n=10**30, n_occasions=5),
        "n of a fit": lambda: cjs.simulate(n=[HUGE, 1]),
        "n by occasion": lambda: stated.simulate(n=range(HUGE)),
        "n times occasions": lambda: stated.simulate(n=10**7, n_occasions=10**4),
        "freq to simulate": lambda: stated.simulate(CROWD),
        "freq times occasions": lambda: stated.simulate({"ch": ["1" * 999], "freq": [10**7]}),
        "freq to expand": lambda: ec.expand_histories(CROWD),
        "freq to divide": lambda: ec.AnimalKFold().divide_counts(CROWD),
        "n_splits": lambda: ec.AnimalKFold(10**8).divide_counts(CROWD.assign(freq=5 * 10**7)),
        "times": lambda: CJS(times=range(HUGE)).fit(X),
        "times to simulate": lambda: CJS(0.8, 0.5, times=range(HUGE)).simulate(n=5),
        "times to describe": lambda: ec.describe_histories(X, times=range(HUGE)),
        "occasion_data": lambda: CJS(occasion_data={"rain": range(HUGE)}).fit(X),
        "surveys": lambda: ec.Occupancy(0.5, 0.5, surveys=HUGE).simulate(n=5),
        "listed surveys": lambda: ec.RobustDesign(surveys=range(1, HUGE)).fit(X),
        "states": lambda: ec.MultistateCJS(states=range(1, HUGE)).fit(X),
        "codes as states": lambda: ec.MultistateCJS().fit(MANY_STATES),
        "memory": lambda: ec.MultistateCJS(states=range(1, 201), memory=True).fit(X),
        "n_stages": lambda: ec.MultistateJS(n_stages=HUGE).fit(X),
        "a stage": lambda: ec.MultistateJS().fit({"ch": X, "stage": [10**6] * 6}),
        "n_states": lambda: ec.MultistateOccupancy(n_states=HUGE).fit(X),
        "a code": lambda: ec.MultistateOccupancy().fit([[0, HUGE], [1, 1]]),
        "life cycle": lambda: ec.LifeCycle(print, HUGE, census="pre_breeding"),
        "n_replicates": lambda: bootstrap_gof(cjs, n_replicates=HUGE),
        "recoveries": lambda: ec.from_recovery_matrix(np.zeros((2000, 2000)), np.ones(2000)),
        "capture years": lambda: ec.CaptureHistories().fit({"id": [1, 1], "date": [2018, 20190]}),
        "occasions": lambda: ec.CaptureHistories(occasions=range(HUGE)).fit(
            {"id": [1], "date": [1]}
        ),
        "counted years": lambda: ec.StateSpaceCounts().fit(TYPO),
        "a short year": lambda: ec.StateSpaceCounts().fit(
            COUNTS | {"time": [2016, 2017, 2018, 19]}
        ),
        "integrated years": lambda: IPM().fit(counts=TYPO),
        "brood years": lambda: IPM().fit(productivity=TYPO | {"young": 1, "stage": 1}),
        "stated years": lambda: IPM(times=range(2016, 20190)).fit(counts=COUNTS),
        "max_total": lambda: IPM(process="exact", max_total=HUGE).fit(counts=COUNTS),
        "exact counts": lambda: IPM(process="exact").fit(counts=COUNTS | {"count": 10**6}),
        "nest_days": lambda: IPM(nest_days=HUGE).fit(counts=COUNTS),
        "a nest's days": lambda: ec.NestSurvival().fit(NESTS | {"last_checked": [12, 11_000]}),
        "nest dates": lambda: ec.NestSurvival().fit(pd.DataFrame(NESTS).add([10**8] * 3 + [0])),
        "nest ages": lambda: nests.nest_success(range(HUGE)),
        "nests to simulate": lambda: nests.simulate(NESTS | {"freq": HUGE}),
        "broods to simulate": lambda: broods.simulate({"young": [1], "freq": [HUGE]}),
        "censored": lambda: ec.BroodSize().fit({"young": [1, HUGE], "censored": [0, 1]}),
        "n_years": lambda: ipm.forecast(HUGE),
        "n_runs": lambda: ipm.forecast(5, n_runs=HUGE),
        "runs times years": lambda: ipm.forecast(5000, n_runs=10**6),
        "runaway": lambda: ipm.forecast(99, {"a": ec.Scenario(factors={"f": 9})}, n_runs=9),
    }.items()


def outcome(call):
    try:
        call()
    except (ValueError, MemoryError, OverflowError) as error:
        return f"{type(error).__name__}: {error}"
    return "accepted"


if __name__ == "__main__":
    most_bytes, most_seconds = map(int, sys.argv[1:])
    resource.setrlimit(resource.RLIMIT_DATA, (most_bytes, most_bytes))
    resource.setrlimit(resource.RLIMIT_CPU, (most_seconds, most_seconds))
    for label, call in calls():
        print(json.dumps([label, outcome(call)[:300]]), flush=True)
