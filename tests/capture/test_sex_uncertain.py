import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from ecocapture import JollySeber, Param, SuperpopSexUncertain
from ecocapture.datasets import load_walleye
from tests.catalogue import roughened, simulated
from tests.shared import reference_cases


@pytest.fixture(scope="module")
def walleye():
    return runpy.run_path(Path(__file__).parents[2] / "docs/examples/walleye.py")["model"]


def by_sex(model, name, column="estimate"):
    return model.estimates_[name].groupby("sex")[column].agg(list)


@pytest.mark.parametrize("case", reference_cases("walleye.json", "walleye"))
@pytest.mark.parametrize(
    ("source", "close", "close_pi", "close_n"),
    [("refit", 0.002, 0.002, 0.003), ("published", 0.005, 0.012, 0.01)],
)
def test_walleye_reproduce_table_3_2(walleye, case, source, close, close_pi, close_n):
    expected, tables = case[source], walleye.estimates_
    assert tables["pent"]["estimate"].tolist() == pytest.approx(expected["pent"], abs=close)
    assert tables["pi"]["estimate"][[0, 2]].tolist() == pytest.approx(
        expected["pi_male_occasions_1_3"], abs=close_pi
    )
    for sex in "MF":
        for name in ("p", "phi"):
            assert by_sex(walleye, name)[sex] == pytest.approx(expected[name][sex], abs=close)
        assert by_sex(walleye, "delta")[sex] == pytest.approx(
            expected["delta_odd_even"][sex] * 3, abs=close
        )
        numbers = (expected.get("N") or expected["N_occasions_1_2"])[sex]
        assert by_sex(walleye, "N")[sex][: len(numbers)] == pytest.approx(numbers, rel=close_n)
        if source == "refit":
            assert by_sex(walleye, "phi", "se")[sex] == pytest.approx(
                expected["phi_se"][sex], rel=0.05
            )


def test_walleye_likelihood_and_derived_tables(walleye):
    tables, X = walleye.estimates_, load_walleye()
    assert (walleye.n_params_, walleye.converged_) == (27, True)
    assert -2 * walleye.loglik_ == pytest.approx(579941.144, abs=0.01)
    assert tables["N_super"]["estimate"].item() == pytest.approx(878907, rel=0.003)
    males, females = (np.array(by_sex(walleye, "N")[sex]) for sex in "MF")
    np.testing.assert_allclose(tables["sex_ratio"]["estimate"], females / males)
    np.testing.assert_allclose(by_sex(walleye, "share")["M"], males / (males + females))
    last = X.loc[X["ch"].str[5] != "0", "freq"]
    assert tables["loss_rate"]["estimate"].iloc[5] == pytest.approx(
        -last[last < 0].sum() / last.abs().sum()
    )
    assert "93 animals recorded as two sexes were counted as male" in walleye.summary()


def test_with_sex_always_known_it_is_jolly_seber_by_group():
    truth = SuperpopSexUncertain([0.6, 0.8], [0.6, 0.4], delta=1, pi=0.4, pent=0.15)
    X = roughened(truth.simulate(n=3000, n_occasions=5, random_state=0))
    model = SuperpopSexUncertain("~ sex", "~ sex", delta=1, pi="~ time").fit(X)
    sex = pd.Categorical(np.where(X["ch"].str.contains("M"), "M", "F"), ["M", "F"])
    grouped = JollySeber("~ sex", "~ sex", "~ sex * time").fit(X.assign(sex=sex))
    counts = sex.value_counts()
    assert model.loglik_ == pytest.approx(
        grouped.loglik_ + counts @ np.log(counts / len(X)), abs=1e-6
    )
    assert model.n_params_ == grouped.n_params_ + 1
    for name, columns in [
        ("phi", ["estimate", "se"]),
        ("p", ["estimate", "se"]),
        ("N", "estimate"),
        ("B", "estimate"),
    ]:
        np.testing.assert_allclose(
            model.estimates_[name][columns], grouped.estimates_[name][columns], rtol=1e-5
        )


def test_the_fully_time_dependent_model_lacks_four_parameters():
    """The thesis finds this deficiency by computer algebra (3.4.4)."""
    X = SuperpopSexUncertain(0.75, 0.5, 0.6, 0.5, 0.15).simulate(
        n=20_000, n_occasions=5, random_state=0
    )
    model = SuperpopSexUncertain(*["~ sex * time"] * 3, pi="~ time").fit(X)
    assert len(model.coef_) - model.n_params_ == 4
    assert set(model.estimates_["delta"]["status"]) == {"estimated"}


def test_digits_are_the_same_codes():
    X = simulated("sex_uncertain")
    digits = X.assign(ch=X["ch"].str.translate(str.maketrans("UFM", "123")))
    first, second = (SuperpopSexUncertain(p="~ sex").fit(table) for table in (X, digits))
    pd.testing.assert_frame_equal(first.estimates_["p"], second.estimates_["p"])


@pytest.mark.parametrize(
    ("rule", "read_as"), [("male", "MUM0"), ("unknown", "UUU0"), ("drop", None)]
)
def test_conflicts(rule, read_as):
    ch = simulated("sex_uncertain")["ch"].tolist()
    with pytest.raises(
        ValueError, match=r'row 0 \(ch "FUM0"\) .* two sexes; 1 more row does too: 1.*on_conflict'
    ):
        SuperpopSexUncertain().fit(["FUM0"] * 2 + ch)
    model = SuperpopSexUncertain(on_conflict=rule).fit(["FUM0"] * 2 + ch)
    mended = [read_as] * 2 + ch if read_as else ch
    assert model.loglik_ == pytest.approx(SuperpopSexUncertain().fit(mended).loglik_)
    assert model.score(["FUM0"] * 2 + ch) == pytest.approx(model.score(mended))
    assert "2 animals recorded as two sexes" in model.summary()


def test_an_unsexed_animal_gets_a_probability_of_each_sex():
    model = SuperpopSexUncertain(0.8, [0.6, 0.3], 0.5, 0.5, Param("~ 1")).fit(["0U", "M0", "FU"])
    chances = model.predict_proba(["U0"]).sel(row=0, time=1)
    male, female = 0.6 * (1 - 0.8 * 0.6), 0.3 * (1 - 0.8 * 0.3)
    assert chances.sel(state="M") == pytest.approx(male / (male + female))
