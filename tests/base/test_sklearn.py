"""scikit-learn's conventions, and the forms that X may take."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import sklearn
import xarray as xr
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import FunctionTransformer
from sklearn.utils.estimator_checks import check_estimator

from ecocapture import AnimalKFold, CormackJollySeber, JollySeber, Param, expand_histories
from ecocapture.datasets import load_walleye
from ecocapture.histories.parsing import as_table, parse_histories
from tests.by_hand import seen_matrix
from tests.catalogue import CASES, simulated

MODELS = list(dict.fromkeys(type(case.estimator) for case in CASES.values()))


LABELS = "predict gives a path of state labels for each row, which the check cannot subtract"
WORDING = "the input is refused, in words about histories and not in the check's"
OTHER_REASONS = {
    "check_complex_data": WORDING,
    "check_estimators_empty_data_messages": WORDING,
    "check_positive_only_tag_during_fit": WORDING,
    "check_fit2d_1feature": WORDING,
    "check_n_features_in_after_fitting": WORDING,
    "check_fit2d_predict1d": WORDING,
    "check_estimators_pickle": LABELS,
    "check_fit_idempotent": LABELS,
    "check_methods_sample_order_invariance": LABELS,
    "check_methods_subset_invariance": LABELS,
    "check_sample_weight_equivalence_on_dense_data": LABELS,
}
NOT_HISTORIES = dict.fromkeys(
    """check_all_zero_sample_weights_error check_dict_unchanged
    check_dtype_object check_dont_overwrite_parameters
    check_estimators_dtypes check_estimators_fit_returns_self check_estimators_overwrite_params
    check_f_contiguous_array_estimator check_fit2d_1sample check_fit_check_is_fitted
    check_fit_score_takes_y check_n_features_in check_pipeline_consistency
    check_readonly_memmap_input check_sample_weights_list check_sample_weights_not_an_array
    check_sample_weights_not_overwritten check_sample_weights_pandas_series
    check_sample_weights_shape""".split(),  # noqa: SIM905
    "the check's random numbers hold unknown codes or rows without a capture, or lack a column",
)


PAGE = (Path(__file__).parents[2] / "docs" / "validation.md").read_text("utf-8")
# Another version of scikit-learn has other checks, so the page's counts cannot hold for it.
IS_COUNTED_VERSION = f"scikit-learn {'.'.join(sklearn.__version__.split('.')[:2])} runs" in PAGE


def documented(pattern):
    """Return the number that the validation page has in place of the pattern's ``#``."""
    return int(re.search(pattern.replace("#", r"(\d+)"), PAGE)[1])


def run_checks(model, expected):
    """Return the names of the checks that pass and of all, and refuse an unexpected failure."""
    results = check_estimator(model, expected_failed_checks=expected, on_fail=None, on_skip=None)
    assert sum(result["status"] == "passed" for result in results) >= 10
    assert not [(r["check_name"], r["exception"]) for r in results if r["status"] == "failed"]
    passed = [r["check_name"] for r in results if r["status"] == "passed"]
    return passed, [r["check_name"] for r in results]


# They share all that the checks look at, and each takes seconds.
@pytest.mark.parametrize(
    "Model", [pytest.param(m, marks=[pytest.mark.slow] * (k % 4 > 0)) for k, m in enumerate(MODELS)]
)
def test_estimator_checks(Model):
    passed, checks = run_checks(Model(n_starts=1), OTHER_REASONS | NOT_HISTORIES)
    if IS_COUNTED_VERSION:
        assert len(checks) == documented("runs # checks")
        assert documented("passes from # to") <= len(passed) <= documented("to # checks unmodified")
        if Model in (CormackJollySeber, JollySeber):
            assert len(passed) == documented(r"pass unmodified \| #")


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize(
    "Model", [CormackJollySeber, pytest.param(JollySeber, marks=pytest.mark.slow)]
)
def test_estimator_checks_once_their_numbers_are_made_histories(Model, monkeypatch):
    def parse_as_histories(X, sample_weight=None):
        codes = as_table(X).to_numpy(float)[:, :4] * 10 // 1 % 2
        codes[:, 0] = 1
        return parse_histories(codes, sample_weight)

    monkeypatch.setattr("ecocapture.model.blueprint.parse_histories", parse_as_histories)
    expected = OTHER_REASONS | {"check_fit_non_negative": "the test mends X"}
    passed, checks = run_checks(Model(), expected)
    if IS_COUNTED_VERSION:
        # These two models pass check_dtype_object unmodified, although some others do not.
        gained = [name for name in passed if name in NOT_HISTORIES and name != "check_dtype_object"]
        assert len(gained) == documented(r"into histories \| #")
        failing = [name for name in checks if name in OTHER_REASONS and name not in passed]
        assert len(failing) == documented(r"fail either way \| #")


@pytest.fixture(scope="module")
def walleye():
    return expand_histories(load_walleye()).sample(20_000, random_state=0)


def test_pipeline_and_cross_validation(walleye):
    cv = AnimalKFold(3, random_state=0)
    pool = FunctionTransformer(lambda X: X.assign(ch=X["ch"].str.replace("[UFM]", "1", regex=True)))
    pipeline = Pipeline([("pool", pool), ("model", JollySeber(p="~ time", pent="~ 1"))])
    scores = cross_val_score(pipeline, walleye, cv=cv, error_score="raise")
    train, test = next(cv.split(walleye))
    assert scores[0] == pytest.approx(
        clone(pipeline[-1]).fit(walleye.iloc[train]).score(walleye.iloc[test])
    )


def test_grid_search_finds_that_capture_varies(walleye):
    grid = [{"p": ["~ 1", "~ time"]}, {"p": [Param("~ Time")], "p__link": ["logit", "cloglog"]}]
    search = GridSearchCV(
        CormackJollySeber(), grid, cv=AnimalKFold(3, random_state=0), error_score="raise"
    )
    assert search.fit(walleye).best_params_ == {"p": "~ time"}


def test_a_fit_is_not_changed_by_later_settings():
    X = simulated("cjs")
    model = CormackJollySeber(Param("~ time")).fit(X)
    score, summary = model.score(X), model.summary()
    model.set_params(phi__formula="~ 1", times=[1, 5, 6, 7])
    assert (model.score(X), model.summary()) == (score, summary)
    with pytest.raises(NotFittedError):
        clone(model).score(X)


def test_every_form_of_x_gives_one_fit():
    X = simulated("cjs")
    matrix = seen_matrix(X).astype(float)
    matrix[matrix[:, 0] == 1, 2] = np.nan
    text = ["".join("." if np.isnan(v) else str(int(v)) for v in row) for row in matrix]
    counted = pd.Series(text).value_counts()
    rows = np.array([matrix[text.index(ch)] for ch in counted.index])
    expected = CormackJollySeber().fit(pd.DataFrame({"ch": text})).loglik_
    for form in (
        text,
        [ch.replace(".", "-") for ch in text],
        np.array(text),
        pd.Series(text, dtype="category"),
        matrix,
        matrix.tolist(),
        pd.DataFrame(matrix, columns=["y.1", "y.2", "y.3", "y.4"]).astype("Int64").iloc[:, ::-1],
        xr.DataArray(rows, {"freq": ("animal", counted.to_numpy())}, ["animal", "occasion"]),
    ):
        assert CormackJollySeber().fit(form).loglik_ == pytest.approx(expected)


def test_labels_are_escaped_in_html():
    X = simulated("cjs").replace({"sex": {"F": "<script>"}})
    html = CormackJollySeber("~ sex").fit(X).summary()._repr_html_()
    assert "&lt;script&gt;" in html
    assert "<script>" not in html
