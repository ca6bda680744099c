"""Fits against unmarked and separate likelihoods, within each case's own tolerance."""

import re

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone

import ecocapture as ec
from ecocapture.fitting import maximum_likelihood
from ecocapture.inference.optimum import find_optimum
from ecocapture.replicates.true_values import coordinates_of
from tests.shared import reference_cases, shared_path

# The reference stopped at a local optimum here.
LOCAL_OPTIMUM = "dynms_peeper_4state_all_sites"
YEARS = [99, *range(8)]
EACH_CELL = "~ 0 + state:event"


def csv(name):
    return pd.read_csv(shared_path(f"data/{name}.csv"))


def crossbill(years):
    birds = csv("crossbill")
    columns = {"ele_s": (birds["ele"] - 1000) / 500, "forest_s": (birds["forest"] - 35) / 25}
    for season, year in enumerate(years, 1):
        for k in (1, 2, 3):
            columns[f"y{season}_{k}"] = birds[f"det{year:02}{k}"]
            columns[f"date_s{season}_{k}"] = (birds[f"date{year:02}{k}"] - 50) / 25
    return pd.DataFrame(columns)


def peepers(name, codes, query="visit > 0"):
    visits = csv(name).query(query)
    visits = visits.assign(
        year=visits.get("year", 2001),
        y=visits["pcru"].map(dict(enumerate(codes))),
        day_s=(visits["day"] - 130) / 30,
        temp_s=(visits["temperature"] - 15) / 5,
    )
    wide = visits.pivot(index="site", columns=["year", "visit"], values=["y", "day_s", "temp_s"])
    return wide.set_axis([f"{name}{year - 2000}_{visit}" for name, year, visit in wide], axis=1)


def complete_sites(X):
    seasons = [X.filter(regex=f"^y{season}_").notna().any(axis=1) for season in range(1, 8)]
    return X[np.all(seasons, axis=0)]


def green_frog(codes):
    frogs = csv("green_frog")
    for k in (1, 2, 3):
        frogs[f"y{k}"] = frogs[f"y{k}"].map(dict(enumerate(codes)))
        frogs[f"temp_s{k}"] = (frogs[f"temp{k}"] - 15) / 5
        frogs[f"temp_c{k}"] = frogs[f"temp{k}"] - 15.56513410
    return frogs


def carnivores():
    sites = csv("mesocarnivores")
    codes = {f"y{k}": sites[f"coyote{k}"] + 2 * sites[f"redfox{k}"] for k in (1, 2, 3)}
    return pd.DataFrame(codes).assign(
        hdens_s=np.log1p(sites["HDens_5km"]) - 2, trail=sites["Trail"]
    )


def skinks(order):
    return csv("grand_skink").rename(
        columns=lambda c: re.sub(r"_(\d)$", lambda m: f"_{order[int(m[1]) - 1]}", c)
    )


def flat(case):
    """The two-state cases state their formulas in nearly our own terms."""
    names = {"psi1": "psi", "p11": "p", "p10": "p_false", "b": "certain"}
    formulas = {
        names.get(name, name): re.sub(r"\bday\b", "survey", formula)
        .replace("^", "**")
        .replace("year", "season")
        .replace("observer", "C(observer)")
        for name, formula in case["formulas"].items()
    }
    return ec.Occupancy(**formulas)


def free(p):
    return ec.MultistateOccupancy(detection=ec.FreeDetection(p))


def reproduction(transition=None, **detection):
    return ec.MultistateOccupancy(
        ec.ReproductionInitial(), transition, ec.ReproductionDetection(**detection)
    )


def species(p="~ 0 + species", **initial):
    return ec.MultistateOccupancy(
        ec.TwoSpeciesInitial(**initial), detection=ec.TwoSpeciesDetection(p)
    )


DATA = {
    "occu_crossbill1999": lambda: crossbill([99]),
    "fp_crossbill2004": lambda: crossbill([4]),
    "colext_crossbill": lambda: crossbill(YEARS),
    "occu_delaware": lambda: peepers("frogs_delaware_2001", [0, 1, 1, 1]),
    "fp_delaware": lambda: peepers("frogs_delaware_2001", [0, 1, 2, 2]),
    "occu_peeper2001": lambda: peepers("peeper_massachusetts", [0, 1, 1, 1], "year == 2001"),
    "colext_peeper": lambda: peepers("peeper_massachusetts", [0, 1, 1, 1]),
    "dynms_peeper_3state_all": lambda: peepers("peeper_massachusetts", [0, 1, 1, 2]),
    "dynms_peeper_3state_complete": lambda: complete_sites(
        peepers("peeper_massachusetts", [0, 1, 1, 2])
    ),
    "dynms_peeper_4state": lambda: peepers("peeper_massachusetts", range(4)),
    "occu_weta": lambda: csv("weta"),
    "colext_skink_pasture_reversed": lambda: skinks("321"),
    "colext_skink": lambda: skinks("123"),
    "ms_green_frog_3state": lambda: green_frog([0, 1, 2, 2]),
    "fp_green_frog": lambda: green_frog([0, 1, 2, 2]),
    "ms_green_frog": lambda: green_frog(range(4)),
    "ms_owl": lambda: csv("spotted_owl_multistate"),
    "multi_": carnivores,
}
TRUE_CLASS_BY_TEMP = f"{EACH_CELL} + state:I((state == event) * temp_s)"
MODELS = {
    "ms_green_frog_3state_temp": free(TRUE_CLASS_BY_TEMP),
    "ms_green_frog_4state_temp": free(TRUE_CLASS_BY_TEMP),
    "ms_green_frog_4state_null": ec.MultistateOccupancy(),
    "ms_green_frog_royle_link_table2_row1": ec.MultistateOccupancy(
        detection=ec.AbundanceDetection(
            "~ 0 + C(state > 1) + I(survey == 1) + I(survey == 3) + temp_c", "~ 1"
        )
    ),
    "ms_owl_multinomial_null": ec.MultistateOccupancy(),
    "ms_owl_condbinom_null": reproduction(p="~ 0 + state"),
    "ms_owl_condbinom_delta_period": reproduction(p="~ 0 + state", delta="~ I(survey <= 2)"),
    "dynms_peeper_3state_all_sites": free(f"{EACH_CELL} + state:event:day_s"),
    "dynms_peeper_4state_all_sites": free(f"{EACH_CELL} + state:event:day_s"),
    "dynms_peeper_3state_complete_sites": reproduction(
        ec.ReproductionTransition(epsilon="~ 0 + state", alpha="~ 0 + state"),
        p="~ 0 + state + state:day_s",
    ),
    "multi_coyote_redfox_independent": species(f_ab=0),
    "multi_coyote_redfox_interacting": species(),
    "multi_coyote_redfox_covariates": species(
        "~ 0 + species + species:trail", **dict.fromkeys(("f_a", "f_b", "f_ab"), "~ hdens_s")
    ),
}
# The reference's name for a value: our table, and the labels of its row.
REALS = {
    "psi1": ("psi", {}), "p11": ("p", {}), "p10": ("p_false", {}), "b": ("certain", {}),
    "R": ("psi2", {}), "phi_0": ("gamma", {}), "p_2_and_3": ("p", {"state": 2}),
    "marginal_coyote": ("psi_a", {}), "marginal_redfox": ("psi_b", {}),
    "p_coyote": ("p", {"species": "A"}), "p_redfox": ("p", {"species": "B"}),
    "coyote_given_redfox_present": ("psi_given", {"species": "A", "other": 1}),
    "coyote_given_redfox_absent": ("psi_given", {"species": "A", "other": 0}),
    "neither": ("initial", {"state": 0}), "coyote_only": ("initial", {"state": 1}),
    "redfox_only": ("initial", {"state": 2}), "both": ("initial", {"state": 3}),
    **{f"p_{k}": ("p", {"state": k}) for k in (1, 2)},
    **{f"phi_{k}": ("epsilon", {"state": k}) for k in (1, 2)},
    **{f"R_{k}": ("alpha", {"state": k}) for k in (0, 1, 2)},
}  # fmt: skip
ZERO = dict.fromkeys(
    [
        "ele_s",
        "forest_s",
        "date_s",
        "day_s",
        "temp_s",
        "temp_c",
        "hdens_s",
        "trail",
        "browsed",
        "pasture",
    ],
    0,
) | {"observer": 1}


def at_zero(model, name, labels=()):
    """A table with covariates at 0, on the survey that the reference takes as its baseline."""
    table = model.predict_parameter(name, [ZERO])
    baseline = {
        "time": 1,
        "season": 1,
        "survey": {"delta": 3, "detection": 3}.get(name, 1),
        **dict(labels),
    }
    if "temp_c" in table:
        baseline["survey"] = 2
    for column in table.columns.intersection(list(baseline)):
        table = table[table[column] == baseline[column]]
    return table


def check_real(row, expected, tolerance, complement=False):
    assert abs(complement - row["estimate"]) == pytest.approx(
        expected["estimate"], abs=tolerance["real_abs"]
    )
    if expected["estimate"] < 1e-4:
        assert row["status"] == "boundary"
    else:
        assert row["se"] == pytest.approx(expected["se"], rel=tolerance["se_rel"])


def check_better_optimum(case, model, X):
    """Confirm by hand that ours is higher; return our fit from the reference's coefficients."""
    coef, y, day = model.coef_, X.filter(regex="^y"), X.filter(regex="^day_s")
    psi = model.estimates_["psi"]["estimate"].to_numpy()
    phi = model.estimates_["phi"]["estimate"].to_numpy().reshape(4, 4)
    alive = np.tile(psi, (len(X), 1))
    for season in range(1, 8):
        alive = alive @ phi if season > 1 else alive
        for column in y.filter(like=f"y{season}_"):
            made = y[column].notna().to_numpy()
            odds, x = np.tile(np.eye(1, 4), (made.sum(), 4, 1)), day[f"day_s{column[1:]}"][made]
            for state, event in zip(*np.add(np.tril_indices(3), 1), strict=True):
                term = f"state[{state}]:event[{event}]"
                odds[:, state, event] = np.exp(coef["p", term] + coef["p", f"{term}:day_s"] * x)
            alive[made] *= odds[np.arange(len(x)), :, y[column][made].astype(int)] / odds.sum(
                axis=2
            )
    assert np.log(alive.sum(axis=1)).sum() == pytest.approx(model.loglik_)
    assert -2 * model.loglik_ < case["neg2loglik"] - 10

    stated = {name: {} for name in ("psi", "phi", "p")}
    for c in case["coefficients"]:
        a, *b = re.findall(r"\d", c["submodel"])
        name, term = {
            "ps": ("psi", f"state[{a}]"),
            "tr": ("phi", f"state[{a}]:tostate[{''.join(b)}]"),
            "p_": ("p", f"state[{''.join(b)}]:event[{a}]" + ":day_s" * (c["term"] == "day_s")),
        }[c["submodel"][:2]]
        stated[name][term] = c["estimate"]
    designs = model.fit_.structure.designs
    start = np.concatenate([coordinates_of(designs[name], stated[name]) for name in designs])
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(
            maximum_likelihood,
            "search",
            lambda f, *_: find_optimum(f, start[None], 500, pull=False),
        )
        # The probe of boundaries would otherwise find its way out of the local optimum.
        patch.setattr(maximum_likelihood, "examine_flat_directions", lambda fit, _: fit)
        return clone(model).fit(X)


@pytest.mark.filterwarnings("ignore:Only 1 of")
@pytest.mark.parametrize("case", reference_cases("occupancy.json", ""))
def test_reference_case(case):
    X = next(load for prefix, load in DATA.items() if case["id"].startswith(prefix))()
    model = (MODELS.get(case["id"]) or flat(case)).set_params(on_missing="unsurveyed").fit(X)
    tolerance, real, tables = case["tolerance"], case["real"], model.estimates_
    assert model.converged_
    if case["id"] == LOCAL_OPTIMUM:
        model = check_better_optimum(case, model, X)
        tables = model.estimates_
    assert -2 * model.loglik_ == pytest.approx(case["neg2loglik"], abs=tolerance["neg2loglik_abs"])
    assert (model.n_params_, model.effective_sample_size_) == (
        case["n_params"],
        case["n_sites_with_data"],
    )
    assert (
        any("boundary" in set(t["status"]) for t in tables.values())
        == case["has_boundary_estimates"]
    )
    if tolerance["real_abs"] is None:
        return
    close = {"abs": tolerance["real_abs"]}

    # Ours are in another order, and extinction is the complement of the reference's persistence.
    finite = [c for c in case["coefficients"] if not c.get("at_boundary")]
    ours = model.coef_table_.query("status == 'estimated'")
    assert len(ours) == len(finite)
    for expected in finite:
        sign = -1 if expected["submodel"] in ("phi_1", "phi_2") else 1
        same = np.isclose(
            ours["estimate"], sign * expected["estimate"], 0, tolerance["coefficient_abs"]
        )
        assert np.isclose(ours["se"][same], expected["se"], tolerance["se_rel"]).any(), expected

    for key, expected in real.get("at_covariates_zero", {}).items():
        name, labels = REALS.get(key, (key if key in tables else "psi1", {}))
        check_real(
            at_zero(model, name, labels).iloc[0], expected, tolerance, key in ("phi_1", "phi_2")
        )
    for state, expected in enumerate(real.get("state_probabilities", {}).values()):
        check_real(
            tables["share"].query(f"time == 1 and state == {state}").iloc[0], expected, tolerance
        )
    for key, name, own, axis in [
        ("observation_matrix_at_covariates_zero", "detection", "p", "event"),
        ("transition_matrix", "transition", "phi", "tostate"),
    ]:
        if key in real:
            found = at_zero(model, name if name in tables else own).pivot(
                index="state", columns=axis, values="estimate"
            )
            assert found.fillna(0).to_numpy() == pytest.approx(np.array(real[key]), **close)
    if "projected_mean_occupancy" in real:
        assert tables["occupancy"]["estimate"].tolist() == pytest.approx(
            real["projected_mean_occupancy"], **close
        )
        assert tables["occupancy_smoothed"]["estimate"].tolist() == pytest.approx(
            real["smoothed_mean_occupancy"], **close
        )
        smoothed = model.predict_proba(X[:5]).sel(state=1).to_numpy()
        assert smoothed == pytest.approx(np.array(real["smoothed_first_5_sites"]), **close)
    if "expected_occupied_sites_given_data" in real:
        share = real["expected_occupied_sites_given_data"] / case["n_sites_with_data"]
        assert tables["occupancy_smoothed"]["estimate"].item() == pytest.approx(share, **close)


def test_a_survey_that_lacks_a_covariate_says_how_to_go_on():
    with pytest.raises(
        ValueError, match=r'row \d+ .*"date_s" at time \d, survey \d.*on_missing="unsurveyed"'
    ):
        ec.Occupancy(p="~ date_s").fit(crossbill(YEARS))
    summary = " ".join(
        ec.Occupancy(p="~ date_s", on_missing="unsurveyed").fit(crossbill(YEARS)).summary().split()
    )
    assert "31 surveys that lacked a covariate" in summary
    assert "22 sites have no survey" in ec.Occupancy().fit(crossbill([99])).summary()


def test_four_states_on_2867_simulated_sites():
    model = free(f"{EACH_CELL} + state:event:x").fit(csv("sim_occupancy_2867"))
    assert (model.converged_, model.n_params_) == (True, 27)
    assert -2 * model.loglik_ <= 90398.30
