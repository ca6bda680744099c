"""The cases of simulated.json, which were fitted by separate implementations."""

import numpy as np
import pytest

from ecocapture import JollySeber, MultistateJS, Param, RhoCJS
from tests.shared import load, reference_cases


def stage_model(n_stages, newborn_p):
    between = f"1 < stage < {n_stages}"
    return MultistateJS(
        Param("~ stage", fixed={between: 1}),
        Param("~ stage", fixed={"stage == 1": newborn_p, between: 0}),
    )


MODELS = {
    "pairs": RhoCJS(p="~ sex"),
    "stages": stage_model(3, 0.95),
    "stages_large": stage_model(4, 0.5),
    "live_dead": JollySeber(r="~ 1"),
}


@pytest.mark.parametrize("case", reference_cases("simulated.json", ""))
def test_case(case):
    X = load(case["data"])
    model = MODELS[case["id"]].fit(X)
    tables = dict(model.estimates_, phi_newborn_to_adult=model.estimates_.get("phi_to_adult"))
    if "stage" in tables["phi"]:
        tables |= {
            f"{k}_adult": tables[k][tables[k]["stage"] == tables[k]["stage"].max()]
            for k in ("phi", "p", "N")
        }
    assert -2 * model.loglik_ == pytest.approx(case["neg2loglik"], abs=1e-3)
    assert model.n_params_ == case["n_params"]
    for name, expected in case.items():
        if isinstance(expected, dict):
            estimate, se = tables[name]["estimate"].to_numpy(), tables[name]["se"].to_numpy()
            if name.startswith("N"):
                # The reference has the delta-method term alone. Ours has the binomial term too,
                # without which intervals are too narrow: see the test below.
                seen = X["freq"].sum()
                missed = 1 - seen / tables["N_super"]["estimate"].item()
                se = np.sqrt(se**2 - estimate**2 * missed / seen)
            np.testing.assert_allclose(estimate, expected["estimate"], rtol=1e-3)
            np.testing.assert_allclose(se, expected["se"], rtol=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("case", reference_cases("simulated.json", "stages", "live_dead"))
def test_the_spread_of_the_superpopulation_needs_the_binomial_term(case):
    model = MODELS[case["id"]].fit(load(case["data"]))
    se = model.estimates_["N_super"]["se"].item()
    draws = [model.simulate(random_state=seed) for seed in range(200)]
    spread = np.std([model.fit(X).estimates_["N_super"]["estimate"].item() for X in draws])
    print(
        f"{case['id']}: spread {spread:.1f}, se {se:.1f}, reference {case['N_super']['se'][0]:.1f}"
    )
    assert spread == pytest.approx(se, rel=0.15)
    assert spread > 1.15 * case["N_super"]["se"][0]
