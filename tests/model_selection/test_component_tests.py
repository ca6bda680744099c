import numpy as np
import pandas as pd
import pytest

from ecocapture import CormackJollySeber, MultistateCJS, Occupancy
from ecocapture.model_selection import cjs_tests, m_array, multistate_tests
from ecocapture.model_selection.goodness_of_fit.contingency import independence
from tests.catalogue import fitted, simulated
from tests.shared import load, reference_cases


def data_of(case):
    X = load(case["data"])
    return X.query(case["subset"]) if case["subset"] else X


@pytest.mark.parametrize("case", reference_cases("capture_recapture.json", "marray_"))
def test_reference_m_arrays(case):
    expected = np.column_stack([case["released"], case["m"], case["never"]])
    np.testing.assert_array_equal(m_array(data_of(case)), expected)


@pytest.mark.parametrize("case", reference_cases("capture_recapture.json", "gof_"))
def test_reference_components_that_need_no_pooling(case):
    found = (cjs_tests if case["family"] == "gof_cjs" else multistate_tests)(data_of(case))
    for name, components in found.components.groupby("test"):
        reference = case["tests"]["TEST" + name.replace("WBWA", "3G.WBWA")]
        for ours, theirs in zip(components.itertuples(), reference["components"], strict=True):
            if not ours.pooled:
                assert ours.statistic == pytest.approx(theirs["stat"], abs=1e-3)
                assert ours.df == theirs.get("df", theirs.get("dof", ours.df))
                # The reference takes the root of its rounded statistic.
                if theirs.get("signed_test"):
                    assert np.sign(ours.z) == np.sign(theirs["signed_test"])
        if not components["pooled"].any():
            total = found.totals.loc[name]
            assert total["statistic"] == pytest.approx(reference["total"]["stat"], abs=0.01)
            assert total["df"] == reference["total"]["df"]


def test_the_emptiest_lines_are_pooled():
    pooled = independence(np.array([[20.0, 1, 9, 2], [10, 0, 19, 3]]))
    assert pooled.pooled
    assert pooled.statistic == independence(np.array([[20.0, 9, 3], [10, 19, 3]])).statistic


def test_signs_point_to_transients_and_trap_happiness():
    def birds(**values):
        model = CormackJollySeber(p="~ seen_last")
        return model.simulate(n=2000, n_occasions=6, values=values, random_state=0)

    mixed = cjs_tests(pd.concat([birds(phi=0.8, p=0.5), birds(phi=0, p=0.5)])).totals
    assert mixed["z"]["3.SR"] > 5
    assert mixed["p_value"]["2.CT"] > 0.01
    slope = CormackJollySeber(p="~ seen_last").fit(birds(phi=0.8, p=0.5)).coef_["p"].index[1]
    happy = cjs_tests(birds(phi=0.8, p={"Intercept": -0.5, slope: 1.5})).totals
    assert happy["z"]["2.CT"] < -5


def test_groups_add_up_and_unsurveyed_occasions_are_skipped():
    X = simulated("cjs")
    parts = sum(cjs_tests(part).totals[["statistic", "df"]] for _, part in X.groupby("sex"))
    pd.testing.assert_frame_equal(cjs_tests(X, groups="sex").totals[["statistic", "df"]], parts)
    gap = X.assign(ch=X["ch"].str[:2] + "." + X["ch"].str[2:])
    pd.testing.assert_frame_equal(cjs_tests(gap).totals, cjs_tests(X).totals)
    with pytest.raises(ValueError, match="one set of surveys"):
        cjs_tests(["1101", "1.11", "1011"])


def test_multistate_m_array_by_hand():
    X = pd.DataFrame({"ch": ["B0A", "ABB", "AA0"], "freq": [2, 3, -4]})
    table = m_array(X)
    assert table.loc[(1, "A")].tolist() == [7, 4, 3, 0, 0, 0]
    assert table.loc[(1, "B"), (3, "A")] == 2
    assert table.loc[(2, "A")].sum() == 0


def test_expected_m_array_is_a_product_of_matrices():
    X = simulated("states")
    model = MultistateCJS(phi=0.8, p=0.4).fit(X)
    states = sorted(model.estimates_["psi"]["state"].unique())
    move = 0.8 * model.estimates_["psi"].pivot(index="state", columns="tostate")["estimate"]
    table = m_array(estimator=model, expected=True).loc[1]
    shares = table.div(table["released"], axis=0)
    np.testing.assert_allclose(shares[2][states], move * 0.4)
    np.testing.assert_allclose(shares[3][states], (move * 0.6) @ move * 0.4)


@pytest.mark.parametrize("name", ["cjs_age_trap_intervals", "js", "js_recoveries", "pairs"])
def test_observed_m_arrays_scatter_about_the_expected(name):
    observed, expected = (m_array(estimator=fitted(name), expected=e) for e in (False, True))
    assert ((observed - expected).abs() <= 4.5 * np.sqrt(expected.clip(lower=1))).all(axis=None)


def test_sites_have_no_m_array():
    with pytest.raises(ValueError, match="not released"):
        m_array(["101", "000", "110"], estimator=Occupancy())
