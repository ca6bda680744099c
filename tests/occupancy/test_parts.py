"""Each part against its written-out matrix, and against a simulated truth."""

import numpy as np
import pandas as pd
import pytest
from sklearn.model_selection import GridSearchCV

import ecocapture as ec
from tests.catalogue import CASES, fitted, simulated

Model = ec.MultistateOccupancy
PERFECT = ec.FreeDetection(np.where(np.tri(4), np.eye(4), np.nan))


def matrix(model, name):
    table = model.estimates_[name]
    return (
        table.pivot(index="state", columns=table.columns[1], values="estimate").fillna(0).to_numpy()
    )


def test_the_transition_example():
    model = Model(
        ec.FreeInitial([0.1, 0.2, 0.3, 0.4]),
        ec.AbundanceTransition(0.35, 0.035, 0.15, "nu1"),
        PERFECT,
        1,
    )
    tables = model.fit(["03", "21"]).estimates_
    after = tables["share"].query("time == 2")["estimate"].to_numpy()
    assert after == pytest.approx([0.3569, 0.159575, 0.2103037, 0.2732213], abs=1e-7)
    assert tables["occupancy_change"]["estimate"].item() == pytest.approx(0.1 - 0.3569)
    assert tables["mean_class_change"]["estimate"].item() == pytest.approx(after @ range(4) - 2)


def test_abundance_matrices_are_equations_8_1_and_10_1():
    p, (b21, b31, b32) = [0.5, 0.6, 0.7], (0.2, 0.3, 0.4)
    detection = ec.AbundanceDetection(p, [[b21, None], [b31, b32]])
    model = Model(ec.AbundanceInitial([0.2, 0.3, 0.4]), detection=detection).fit(["03", "21"])
    expected = [
        [1, 0, 0, 0],
        [0.5, 0.5, 0, 0],
        [(1 - b21) * 0.4, b21 * 0.4, 0.6, 0],
        [(1 - b31) * (1 - b32) * 0.3, b31 * (1 - b32) * 0.3, b32 * 0.3, 0.7],
    ]
    np.testing.assert_allclose(matrix(model, "detection"), expected)
    shares = model.estimates_["initial"]["estimate"].to_numpy()
    np.testing.assert_allclose((shares / shares.cumsum())[1:], [0.2, 0.3, 0.4])


def test_two_species_transitions_are_those_of_section_7_2_3():
    (ga, gab), (gb, gba) = gamma = [0.1, 0.2], [0.3, 0.4]
    (ea, eab), (eb, eba) = epsilon = [0.15, 0.25], [0.35, 0.45]
    model = Model(
        ec.FreeInitial(0.25), ec.TwoSpeciesTransition(gamma, epsilon), ec.TwoSpeciesDetection(1), 1
    )
    expected = [
        [(1 - ga) * (1 - gb), ga * (1 - gb), (1 - ga) * gb, ga * gb],
        [ea * (1 - gba), (1 - ea) * (1 - gba), ea * gba, (1 - ea) * gba],
        [(1 - gab) * eb, gab * eb, (1 - gab) * (1 - eb), gab * (1 - eb)],
        [eab * eba, (1 - eab) * eba, eab * (1 - eba), (1 - eab) * (1 - eba)],
    ]
    np.testing.assert_allclose(matrix(model.fit(["03"]), "transition"), expected)


TRUTHS = {
    "abundance": (
        Model(
            ec.AbundanceInitial(),
            ec.AbundanceTransition("~ season"),
            ec.AbundanceDetection("~ I(state > 1)", "~ event"),
            4,
            n_states=4,
        ),
        {
            "psi": [0.4, 0.3, 0.25],
            "decline": [[0.2, 0.35]],
            "gamma": 0.25,
            "nu1": 0.6,
            "nu2": 0.4,
            "p": [0.5, 0.6, 0.6],
            "beta": [[0.4, None], [0.4, 0.5]],
        },
    ),
    "dependent species": (
        Model(
            ec.TwoSpeciesInitial(psi_ab="~ 1"),
            ec.TwoSpeciesTransition(*["~ species * other"] * 2),
            ec.TwoSpeciesDetection("~ species * other"),
            4,
        ),
        {
            "psi_a": 0.6,
            "psi_b": 0.5,
            "psi_ab": 0.2,
            "gamma": [[0.3, 0.1], [0.2, 0.4]],
            "epsilon": [[0.1, 0.3], [0.2, 0.15]],
            "p": [[0.6, 0.4], [0.5, 0.7]],
        },
    ),
    "joint detection": (
        Model(
            ec.TwoSpeciesInitial(),
            ec.TwoSpeciesTransition(),
            ec.TwoSpeciesDetection(r="~ event"),
            4,
        ),
        {
            "f_a": 0.2,
            "f_b": -0.4,
            "f_ab": 1.0,
            "gamma": [0.3, 0.2],
            "epsilon": [0.1, 0.2],
            "p": [0.6, 0.4],
            "r": [0.3, 0.1, 0.1, 0.5],
        },
    ),
    "reproduction": (
        Model(ec.ReproductionInitial(), ec.ReproductionTransition(), ec.ReproductionDetection(), 4),
        {
            "psi1": 0.7,
            "psi2": 0.4,
            "gamma": 0.3,
            "epsilon": 0.2,
            "alpha": 0.6,
            "p": [0.5, 0.7],
            "delta": 0.6,
        },
    ),
    "more events than states": (
        Model(
            ec.PresenceInitial(),
            ec.PresenceTransition(),
            ec.FreeDetection(possible=[[1, 1, 0], [1, 1, 1]]),
            4,
        ),
        {"psi": 0.5, "gamma": 0.2, "epsilon": 0.3, "p": [[0.9, 0.1, None], [0.3, 0.3, 0.4]]},
    ),
    "temporary": (
        ec.Occupancy("~ season", surveys=4, protocol="temporary"),
        {"psi": [0.3, 0.5, 0.7], "p": 0.4},
    ),
}


@pytest.mark.parametrize("name", TRUTHS)
def test_the_truth_is_recovered(name):
    model, values = TRUTHS[name]
    model.fit(model.simulate(n=4000, n_occasions=12, values=values, random_state=0))
    assert model.converged_
    for parameter, value in values.items():
        table, truth = model.estimates_[parameter], np.ravel(np.array(value, float))
        assert set(table["status"]) == {"estimated"}
        truth = truth[~np.isnan(truth)]
        if len(truth) > len(table):
            truth = pd.unique(truth)
        assert (np.abs(table["estimate"] - truth) < 3.5 * table["se"]).all(), parameter


def test_the_two_forms_of_co_occurrence_are_one_model():
    X = simulated("two_species")
    marginal = fitted("two_species")
    log_linear = Model(
        **{**marginal.get_params(deep=False), "initial": ec.TwoSpeciesInitial()}
    ).fit(X)
    assert log_linear.loglik_ == pytest.approx(marginal.loglik_)
    for name in ("psi_a", "psi_ab", "interaction_factor", "psi_given", "occupancy_b"):
        pd.testing.assert_frame_equal(
            log_linear.estimates_[name], marginal.estimates_[name], rtol=1e-4
        )
    (factor,) = marginal.estimates_["interaction_factor"].itertuples()
    assert abs(factor.estimate - 0.35 / (0.6 * 0.5)) < 3 * factor.se


def test_a_species_never_found_alone_puts_psi_ab_on_its_limit():
    model = Model(ec.TwoSpeciesInitial(psi_ab="~ 1"), detection=ec.TwoSpeciesDetection(1))
    tables = model.fit(["0"] * 30 + ["1"] * 50 + ["3"] * 20).estimates_
    assert [tables[k]["estimate"].item() for k in ("psi_a", "psi_b", "psi_ab")] == pytest.approx(
        [0.7, 0.2, 0.2]
    )
    assert [tables[k]["status"].item() for k in ("psi_b", "psi_ab")] == ["estimated", "boundary"]


def test_free_detection_does_not_see_an_absent_species():
    model = Model(ec.TwoSpeciesInitial()).fit(simulated("two_species")["ch"].str[:2])
    assert [2, 1] not in model.estimates_["p"][["state", "event"]].to_numpy().tolist()
    assert len(model.estimates_["p"]) == 9


def test_extra_events_come_from_the_highest_state():
    X = simulated("reproduction")["ch"].str[:2]
    pooled, model = ec.Occupancy().fit(X.str.replace("2", "1")), Model(n_states=2).fit(X)
    assert model.estimates_["p"][["state", "event"]].to_numpy().tolist() == [
        [0, 0],
        [1, 0],
        [1, 1],
        [1, 2],
    ]
    assert model.estimates_["psi"]["estimate"][1] == pytest.approx(
        pooled.estimates_["psi"]["estimate"][0]
    )


def test_false_positives_do_not_swap_the_states():
    X = ec.Occupancy(0.3, 0.7, surveys=6, p_false=0.1).simulate(n=1500, random_state=0)
    model = ec.Occupancy(p_false="~ 1", n_starts=10).fit(X)
    assert [
        model.estimates_[k]["estimate"].item() for k in ("psi", "p", "p_false")
    ] == pytest.approx([0.3, 0.7, 0.1], abs=0.04)


def test_parts_work_in_a_grid():
    model = Model(ec.PresenceInitial(), detection=ec.PresenceDetection(), n_starts=1)
    X = ec.Occupancy(0.6, [0.2, 0.5, 0.8], surveys=3).simulate(n=600, random_state=0)
    search = GridSearchCV(
        model, {"detection__p": ["~ 1", "~ survey"]}, cv=ec.AnimalKFold(3, random_state=0)
    )
    assert search.fit(X).best_params_ == {"detection__p": "~ survey"}


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (
            Model(ec.PresenceInitial(), detection=ec.ReproductionDetection()),
            "disagree on the number of states",
        ),
        (Model(transition=ec.FreeTransition()), "more than one season"),
        (Model(initial=ec.FreeDetection()), r"not a part such as FreeInitial\(\)"),
        (Model(ec.TwoSpeciesInitial(psi_a="~ 1", f_ab=0)), "not both"),
        (Model(detection=ec.FreeDetection(possible=[[1, 1]])), "a row for each of the 2 states"),
        (Model(protocol="Temporary"), 'not "permanent" or "temporary"'),
    ],
)
def test_refusals(model, message):
    with pytest.raises(ValueError, match=message):
        model.fit(["0110", "0000"])


def test_the_catalogues_cosine_is_recovered():
    table = fitted("temporary_classes").coef_table_.loc["p"]
    truth = pd.Series(CASES["temporary_classes"].values["p"])
    assert (np.abs(table["estimate"] - truth) < 3 * table["se"]).all()
