import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from ecocapture import JollySeber, MultistateJS, Param
from tests.catalogue import fitted, roughened, simulated

SCRIPT = runpy.run_path(Path(__file__).parents[2] / "docs/examples/stage_scenarios.py")


def statuses(table):
    return "".join(status[0] for status in table["status"])


@pytest.mark.parametrize("likelihood", ["conditional", "full"])
def test_one_stage_is_jolly_seber(likelihood):
    X = roughened(simulated("js"))
    staged, plain = (
        M("~ time", "~ sex", likelihood=likelihood).fit(X) for M in (MultistateJS, JollySeber)
    )
    assert (staged.loglik_, staged.n_params_) == pytest.approx((plain.loglik_, plain.n_params_))
    for name, table in plain.estimates_.items():
        pd.testing.assert_frame_equal(staged.estimates_[name][list(table)], table, rtol=1e-4)
    columns = ["estimate", "se", "lower", "upper"]
    np.testing.assert_allclose(
        staged.estimates_["N_ever_adult"][columns], plain.estimates_["N_super"][columns], rtol=1e-4
    )


def test_sightings_with_a_first_stage_are_the_same_data():
    X = simulated("stages")
    binary = X.assign(
        ch=X["ch"].str.replace("[23]", "1", regex=True),
        stage=X["ch"].str.lstrip("0").str[0].astype(int),
    )
    for table in (binary, X.assign(stage=binary["stage"])):
        model = MultistateJS(p=fitted("stages").p).fit(table)
        assert model.loglik_ == pytest.approx(fitted("stages").loglik_)
    assert fitted("stages").score(binary) == pytest.approx(fitted("stages").score(X))


def test_derived_tables_follow_from_the_rates():
    model = MultistateJS("~ stage + time", fitted("stages").p, times=[0, 1, 3, 4]).fit(
        simulated("stages")
    )
    phi, N, B = (
        model.estimates_[k]["estimate"].to_numpy().reshape(3, -1) for k in ("phi", "N", "B")
    )
    phi = phi ** np.array([1, 2, 1])
    assert model.estimates_["N"]["stage"].unique().tolist() == [1, 2, 3]
    assert model.estimates_["phi_to_adult"]["time"].tolist() == [0, 1]
    np.testing.assert_allclose(
        model.estimates_["phi_to_adult"]["estimate"], phi[0, :2] * phi[1, 1:]
    )
    matured = np.append(0, N[1, :3] * phi[1])
    np.testing.assert_allclose(N[2, 1:], N[2, :3] * phi[2] + (matured + B[2])[1:])
    np.testing.assert_allclose(model.estimates_["B_adult"]["estimate"], matured + B[2])
    assert model.estimates_["N_ever_adult"]["estimate"].item() == pytest.approx(
        (matured + B[2]).sum(), rel=0.005
    )


def test_hidden_stages_leave_only_their_product_and_newborn_capture_needs_fixing():
    X = SCRIPT["simulate"]((0.5, 0.7, 0.9), (0.5, 0.5), np.random.default_rng(0))[0]
    fixed = (
        MultistateJS(p=Param("~ stage", fixed={"stage == 1": 0.5, "stage == 2": 0}))
        .fit(X)
        .estimates_
    )
    assert [statuses(fixed[k]) for k in ("phi", "phi_to_adult", "N_ever_adult")] == [
        "cce",
        "e",
        "e",
    ]
    assert statuses(fixed["N"]) == "e" * 7 + "f" + "c" * 6 + "e" * 7
    free = MultistateJS().fit(X).estimates_
    assert [statuses(free[k]) for k in ("p", "N_super")] == ["cbe", "c"]


def test_time_varying_rates_mark_the_abundances_that_are_lost(capsys):
    SCRIPT["show_time_varying_fit"]()
    said = capsys.readouterr().out
    assert "N: confounded, estimated, estimated, estimated, estimated, estimated, " in said
    assert "N_ever_adult: confounded" in said


def test_entry_at_every_stage_and_more_than_nine_stages():
    truth = MultistateJS(0.9, 0.6, 1 / 44, n_stages=11, entry_stages=range(1, 12))
    X = truth.simulate(n=4000, n_occasions=4, random_state=0)
    model = MultistateJS("~ 1", "~ 1", "~ 1", entry_stages=range(1, 12)).fit(X)
    assert len(model.estimates_["pent"]) == 44
    for name, value in [("phi", 0.9), ("p", 0.6), ("N_super", 4000), ("phi_to_adult", 0.9**10)]:
        (row,) = model.estimates_[name].itertuples()
        assert abs(row.estimate - value) < 3 * row.se


@pytest.mark.parametrize(
    ("X", "message"),
    [
        (
            ["1230", "0320", "1030", "3100"],
            r'row 1 \(ch "0320"\) has "2" on occasion 3.* after "3" .*too: 3',
        ),
        (["1230", "1300"], r'row 1 .* has "3" on occasion 2, which is impossible after "1"'),
        (
            ["1230", "2300"],
            r'row 1 .* has "2" on occasion 1, which is impossible as a first event.*entry_stages',
        ),
        (pd.DataFrame({"ch": ["1230", "0330"], "stage": [1, 1]}), "row 1 .* its codes contradict"),
        (pd.DataFrame({"ch": ["1110", "0110"], "stage": [3, 1.5]}), 'row 1 .* has stage "1.5"'),
    ],
)
def test_refusals(X, message):
    with pytest.raises(ValueError, match=message):
        MultistateJS().fit(X)


def test_scoring_refuses_impossible_histories_too():
    with pytest.raises(ValueError, match=r'row 0 \(ch "0320"\)'):
        fitted("stages").score(["0320"])


def test_one_run_of_the_scenario_script():
    result = SCRIPT["run"](2, 0)
    assert result["converged"]
    assert abs(result["ever adult: bias"]) < 0.06
