"""The bootstrap's error rates, over many simulated studies. -s prints them."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import logit

from ecocapture import CormackJollySeber, JollySeber, Occupancy
from ecocapture.model_selection import bootstrap_gof

pytestmark = pytest.mark.slow
STUDIES = {
    "cjs": (CormackJollySeber(), {"phi": 0.75, "p": 0.55}, 500),
    "js": (JollySeber(), {"phi": 0.75, "p": 0.55, "pent": [0.4] + [0.15] * 4}, 600),
    "occupancy": (Occupancy(), {"psi": 0.6, "p": 0.4}, 200),
}


def simulate(name, seed, share=1.0, n_occasions=5, **changed):
    model, truth, n = STUDIES[name]
    values = truth | changed
    return model.simulate(
        n=int(n * share), n_occasions=n_occasions, values=values, random_state=seed
    )


def rates(name, label, data):
    model = STUDIES[name][0]
    found = [
        bootstrap_gof(model, X, n_replicates=99, random_state=10**6 + k) for k, X in enumerate(data)
    ]
    rejected, c_hat = np.mean([(f.p_value <= 0.05, f.c_hat) for f in found], axis=0)
    print(f"{name}, {label}: rejected {rejected:.3f}, mean c-hat {c_hat:.3f}")
    return rejected, c_hat


@pytest.mark.parametrize("name", STUDIES)
def test_the_true_model_is_rejected_5_percent_of_the_time(name):
    rejected, c_hat = rates(name, "true", (simulate(name, seed) for seed in range(400)))
    assert rejected == pytest.approx(0.05, abs=0.03)
    assert c_hat == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize("name", STUDIES)
def test_twins_are_detected(name):
    data = (simulate(name, seed, 0.5).assign(freq=2) for seed in range(60))
    rejected, c_hat = rates(name, "twins", data)
    assert rejected > 0.6
    assert c_hat == pytest.approx(2, abs=0.25)


@pytest.mark.parametrize("n_occasions", [5, 12])
def test_transients_are_detected(n_occasions):
    def study(seed):
        residents = simulate("cjs", seed, n_occasions=n_occasions)
        return pd.concat([residents, simulate("cjs", seed, 0.6, n_occasions, phi=0)])

    assert rates("cjs", f"transients, {n_occasions} occasions", map(study, range(60)))[0] > 0.8


@pytest.mark.parametrize("n_occasions", [5, 12])
def test_trap_happiness_is_detected(n_occasions):
    truth = {"phi": 0.75, "p": {"Intercept": logit(0.35), "seen_last": logit(0.8) - logit(0.35)}}
    design = {"n": 500, "n_occasions": n_occasions, "values": truth}
    data = (
        CormackJollySeber(p="~ seen_last").simulate(**design, random_state=seed)
        for seed in range(60)
    )
    assert rates("cjs", f"trap-happiness, {n_occasions} occasions", data)[0] > 0.6
