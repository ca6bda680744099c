"""Fits against those of MARK, marked and openCR, within each case's own tolerance."""

import re

import numpy as np
import pytest
from scipy.special import gammaln

from ecocapture import CormackJollySeber, JollySeber, MultistateCJS
from tests.shared import load, reference_cases

ABUNDANCES = {"N_t": "N", "N_super": "N_super"}
NAMES = {**ABUNDANCES, "S": "phi"}


def fit_case(case, **options):
    X = load(case["data"])
    X = X.query(case["subset"]) if case["subset"] else X
    formulas = {k: f.replace("new", "I(Age == 0)") for k, f in case["model"]["formulas"].items()}
    if case["family"] == "multistate":
        formulas = {NAMES.get(k, k): f.replace("stratum", "state") for k, f in formulas.items()}
        return X, MultistateCJS(**formulas).fit(X)
    if intervals := case["model"].get("time_intervals"):
        options["times"] = np.cumsum([1, *intervals])
    if "flood" in formulas["phi"]:
        options["occasion_data"] = {"flood": [0, 1, 1, 0, 0, 0, 0]}
    if case["family"] == "popan":
        return X, JollySeber(**formulas, likelihood="full", **options).fit(X)
    return X, CormackJollySeber(**formulas, **options).fit(X)


def first_capture_constant(X, groups):
    """What MARK's POPAN adds to -2 log L: 2 sum of log u!, by occasion and group."""
    counts = X.assign(n=X["freq"].abs() if "freq" in X else 1, first=X["ch"].str.find("1"))
    return 2 * gammaln(counts.groupby([*groups, "first"])["n"].sum() + 1).sum()


def find_row(model, expected):
    name = NAMES.get(expected["param"], expected["param"])
    labels = {k: v for k, v in expected.items() if k not in ("param", "estimate", "se", "boundary")}
    if "time" in labels and model.times is not None:
        labels["time"] = model.times[labels["time"] - 1]
    for axis in {"stratum", "tostratum"} & set(labels):
        states = model.estimates_["psi"]["state"].unique()
        labels[axis.replace("stratum", "state")] = states["ABC".index(labels.pop(axis))]
    if "new" in labels:
        labels["Age"] = 1 - labels.pop("new")
    if "weight" in labels:
        return model.predict_parameter(name, [labels]).squeeze()
    table = model.estimates_[name]
    shared = [column for column in labels if column in table]
    (row,) = np.flatnonzero((table[shared] == [labels[c] for c in shared]).all(axis=1))
    return table.iloc[row]


@pytest.mark.parametrize("case", reference_cases("capture_recapture.json", "cjs_", "popan_", "ms_"))
def test_reference_case(case):
    X, model = fit_case(case)
    tolerance, constant = case["tolerance"], 0
    if case["family"] == "popan":
        constant = first_capture_constant(X, ["sex"] if "sex" in model.phi else [])
    expected = case["neg2loglik"] or case["cross_check"]["neg2loglik"]
    assert model.converged_
    assert -2 * model.loglik_ + constant == pytest.approx(expected, abs=tolerance["neg2loglik_abs"])
    assert model.n_params_ == case["n_params"]
    if "effective_sample_size" in case:
        assert model.effective_sample_size_ == case["effective_sample_size"]["value"]
    if aicc := case.get("aicc") or case.get("mark_published", {}).get("aicc"):
        assert model.aicc_ + constant == pytest.approx(aicc, abs=1e-3)

    for expected in case["estimates"]:
        row = find_row(model, expected)
        close = {"abs": tolerance["probability_abs"]}
        if expected["param"] in ABUNDANCES:
            close = {"rel": tolerance["abundance_rel"]}
        assert row["estimate"] == pytest.approx(expected["estimate"], **close), expected
        assert row["status"] == ("boundary" if expected.get("boundary") else "estimated"), expected
        if expected["se"] is not None:
            assert row["se"] == pytest.approx(expected["se"], rel=tolerance["se_rel"]), expected

    for expected in case.get("beta", []):
        name, term = expected["name"].split(".")
        term = re.sub(r"(time|sex)(\w+)", r"\1[T.\2]", term.strip("()")).replace(
            "new", "I(Age == 0)"
        )
        row = model.coef_table_.loc[name.lower(), term]
        assert row["estimate"] == pytest.approx(expected["estimate"], abs=1e-4)
        assert row["se"] == pytest.approx(expected["se"], rel=tolerance["se_rel"])


def test_last_survival_and_capture_are_confounded(dipper):
    model = CormackJollySeber(phi="~ time", p="~ time").fit(dipper)
    phi, p = model.estimates_["phi"], model.estimates_["p"]
    assert model.n_params_ == 11
    assert list(phi["status"]) == list(p["status"]) == ["estimated"] * 5 + ["confounded"]
    assert phi["estimate"].iloc[-1] * p["estimate"].iloc[-1] == pytest.approx(0.53061228, abs=1e-6)
    assert phi.iloc[-1][["se", "lower", "upper"]].isna().all()


@pytest.mark.parametrize(
    ("phi", "p", "groups", "deviance"),
    [
        ("~ 1", "~ 1", None, 58.15788),
        ("~ 1", "~ 1", "sex", 84.36055),
        ("~ time", "~ 1", "sex", 77.25297),
        ("~ time", "~ time", ["sex"], 74.4731),
    ],
)
def test_deviance_equals_marks(dipper, phi, p, groups, deviance):
    model = CormackJollySeber(phi, p, groups=groups).fit(dipper)
    assert model.deviance_ == pytest.approx(deviance, abs=1e-4)


def test_ten_thousand_animals_with_a_covariate():
    model = CormackJollySeber("~ time + weight", "~ time").fit(load("sim_cjs_10000.csv"))
    assert model.converged_
    assert -2 * model.loglik_ == pytest.approx(41017.049, abs=1e-3)
