"""The classical family against MARK and openCR, within each case's own tolerance."""

import numpy as np
import pytest
from scipy.special import xlogy
from sklearn.base import clone

import ecocapture as ec
from tests.shared import load, reference_cases

NAMES = {"S": "phi", "lambda": "growth", "F": "fidelity"}
NAMES |= {"gamma2": "gamma_leave", "gamma1": "gamma_away"}
YOUNG = "I((marked_as == 'young') & (Age == 0))"
FORMULAS = {
    "~time, last two equal": "~ C(np.minimum(Time, 2))",
    "= gamma2": "gamma_leave",
    "= p": "p",
    "fixed 0": 0,
    "~young": f"~ {YOUNG}",
    "~session": "~ season",
}
MODELS = {
    "pradel": ec.Pradel(),
    "recovery_brownie": ec.DeadRecovery(),
    "recovery_seber": ec.DeadRecovery(),
    "burnham": ec.LiveDead(),
    "known_fate": ec.KnownFate(),
    "closed": ec.ClosedPopulation(likelihood="full"),
    "robust_design": ec.RobustDesign(surveys=3),
}
CASES = reference_cases(
    "capture_recapture.json",
    *("pradel_", "seniority_", "brownie_", "seber_", "burnham_", "known_fate_", "robust_rd_"),
    *("closed_simple", "closed_edwards_M", "closed_edwards_trends"),
)


def estimator_and_data(case):
    X = load(case["data"])
    X = X.query(case["subset"]) if case["subset"] else X
    stated = case["model"]["formulas"]
    settings = {NAMES.get(k, k): FORMULAS.get(f, f) for k, f in stated.items() if k != "f0"}
    if case["family"] == "pradel_seniority_only":
        n = (X["ch"].str.count("1") * X["freq"].abs() + X["freq"].clip(upper=0)).sum()
        model = ec.CormackJollySeber(stated["gamma"], stated["p"], effective_sample_size=n)
        return model, ec.reverse_histories(X)
    if case["family"] == "pradel" and "time_intervals" in case["model"]:
        settings["times"] = np.cumsum([1, *case["model"]["time_intervals"]])
    return clone(MODELS[case["family"]]).set_params(**settings), X


def release_constant(X):
    """What Pradel (1996) adds to -2 log L: the binomial terms of the releases before the end."""
    seen = np.array([[code == "1" for code in ch] for ch in X["ch"]])
    freq = X["freq"].to_numpy() if "freq" in X else np.ones(len(X))
    caught = np.abs(freq) @ seen
    lost = np.bincount(X["ch"].str.rfind("1"), np.maximum(-freq, 0), seen.shape[1])
    terms = xlogy(lost, lost / caught) + xlogy(caught - lost, 1 - lost / caught)
    return -2 * terms[:-1].sum()


def find_row(model, expected):
    if expected.get("scale") == "link":
        name, term = expected["param"].split(":")
        return model.coef_table_.loc[name, term.strip("()")]
    table = model.estimates_[NAMES.get(expected["param"], expected["param"])]
    if "age" in expected:
        young = (table["marked_as"] == "young") & (table["Age"] == 0)
        return table[young == (expected["age"] == "young")].iloc[0]
    if "time" in expected:
        (label,) = table.columns.intersection(["time", "season", "Time"])
        table = table[table[label] == expected["time"] - (label == "Time")]
    return table.squeeze()


def unprinted(case):
    """The values of the reference's own cross-check, where MARK's output was not printed."""
    for expected in case["cross_check"].get("estimates_not_printed_by_source", []):
        name, _, time = expected["param"].rstrip("]").partition("[")
        name = "phi" if case["id"].startswith("seniority") and name == "gamma" else name
        yield expected | {"param": name} | ({"time": int(time)} if time else {})


@pytest.mark.parametrize("case", CASES)
def test_reference_case(case):
    model, X = estimator_and_data(case)
    model.fit(X)
    tolerance = case["tolerance"]
    constant = release_constant(X) if case["family"] == "pradel" else 0
    expected = case["neg2loglik"] or case["cross_check"]["neg2loglik"]
    assert model.converged_
    assert -2 * model.loglik_ + constant == pytest.approx(expected, abs=tolerance["neg2loglik_abs"])
    assert model.n_params_ == case["n_params"]
    if "aicc" in case:
        assert model.effective_sample_size_ == case["effective_sample_size"]["value"]
        assert model.aicc_ == pytest.approx(case["aicc"], abs=tolerance["aicc_abs"])
    if "deviance" in case:
        assert model.deviance_ == pytest.approx(case["deviance"], abs=1e-3)

    for expected in [*case["estimates"], *unprinted(case)]:
        if expected["param"] == "N_t":
            continue  # Its standard error lacks the binomial term: see the next test.
        row = find_row(model, expected)
        close = {"abs": tolerance["link_abs" if "scale" in expected else "probability_abs"]}
        if expected["param"] == "N":
            close = {"rel": tolerance["abundance_rel"]}
        assert row["estimate"] == pytest.approx(expected["estimate"], **close), expected
        assert row["status"] == "estimated", expected
        if expected["se"] is not None:
            assert row["se"] == pytest.approx(expected["se"], rel=tolerance["se_rel"]), expected


@pytest.mark.parametrize("case", reference_cases("capture_recapture.json", "robust_rd_simple1_m"))
def test_seasonal_abundance_adds_the_binomial_variance(case):
    model, X = estimator_and_data(case)
    found = model.fit(X).estimates_
    caught = 1 - (1 - found["p"]["estimate"]) ** 3
    delta = np.sqrt(found["N"]["se"] ** 2 - found["N"]["estimate"] * (1 - caught) / caught)
    expected = [row for row in unprinted(case) if row["param"] == "N_t"]
    np.testing.assert_allclose(found["N"]["estimate"], [row["estimate"] for row in expected], 1e-5)
    np.testing.assert_allclose(delta, [row["se"] for row in expected], 1e-3)
