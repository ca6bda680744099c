"""The public functions of ecocapture.histories, and the names that it exported in the release."""

import numpy as np
import pytest

import ecocapture as ec
from ecocapture import from_observation_array, histories
from tests.catalogue import roughened, simulated

RELEASED_NAMES = """AbundanceClasses CaptureHistories CollapseHistories PairHistories PoolOccasions
    RecodeEvents SurveyHistories describe_histories expand_histories from_observation_array
    from_recovery_matrix read_histories read_table reverse_histories write_inp"""


def test_released_names_can_still_be_imported_from_histories():
    imported = {}
    exec("from ecocapture.histories import *", imported)
    for name in RELEASED_NAMES.split():
        assert imported[name] is getattr(histories, name) is getattr(ec, name)
    with pytest.raises(AttributeError, match="no attribute 'Calendar'"):
        _ = histories.Calendar


def test_describe_agrees_with_the_m_array_and_warns():
    X = roughened(simulated("cjs"))
    table, counts = (
        ec.describe_histories(X, groups="sex"),
        ec.model_selection.m_array(X, groups="sex"),
    )
    early = table[table["time"] < 4]
    np.testing.assert_array_equal(early["captures"] - early["lost"], counts["released"])
    np.testing.assert_array_equal(early["seen_again"], counts["released"] - counts["never"])
    assert table.groupby("sex")["animals"].last().sum() == len(X)
    with pytest.warns(
        UserWarning, match=r"(?s)only 2 animals.*nothing was caught at \[2\].*under 10"
    ):
        ec.describe_histories(["101", "001"])
    with pytest.warns(UserWarning, match="no animal was seen twice"):
        ec.describe_histories(["100", "010"] * 50)
    deaths = ec.describe_histories(simulated("recoveries"), ldld=True)["deaths"]
    assert deaths.sum() == (simulated("recoveries")["ch"].str.count("1") == 2).sum()


def test_observation_array():
    array = np.eye(5, 4).T[:, np.array([[3, 0, 2, 0, 4], [0, 2, 1, 1, 1]]).T]
    with pytest.raises(ValueError, match=r"row 1 .* on occasion 4.*repeated_deaths"):
        from_observation_array(array)
    array[:, 2, 0] = np.nan
    with pytest.warns(UserWarning, match="2 later findings of 1 carcasses .* late_recoveries=True"):
        first = from_observation_array(array, repeated_deaths="first")
    assert first["ch"].tolist() == ["01.10", "10200"]
    assert from_observation_array(array, repeated_deaths="keep")["ch"][1] == "10222"
    with pytest.raises(ValueError, match=r"\(4, occasions, animals\)"):
        from_observation_array(array.T)
    with pytest.raises(ValueError, match="at most one 1"):
        from_observation_array(np.ones((4, 2, 1)))
