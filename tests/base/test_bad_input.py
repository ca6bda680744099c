"""Each error names the place, the value and the cure."""

import numpy as np
import pandas as pd
import pytest

from ecocapture import CormackJollySeber as CJS
from ecocapture import JollySeber, Param

X = pd.DataFrame(
    {
        "ch": ["1010", "1100", "0110", "0101", "1111", "1001"],
        "sex": list("FMFMFM"),
        "weight": [1.0, 2, 3, 4, 5, 6],
    },
    index=range(10, 16),
)
RUN = X.assign(**{f"fat{t}": np.arange(6.0) * t for t in (1, 2, 3)})
MANY = pd.DataFrame({"ch": "110", "mass": [str(k) for k in range(20)] + ["2O"]})


def changed(column, value, table=X):
    return table.assign(**{column: table[column].astype(object).mask(table.index == 12, value)})


@pytest.mark.parametrize(
    ("model", "data", "message"),
    [
        (
            CJS(),
            changed("ch", "110"),
            r'row 12 \(ch "110"\) has 3 occasions.*have 4.*leading zeros',
        ),
        (CJS(), changed("ch", ""), "row 12 .* empty history. Fill"),
        (CJS(), changed("ch", np.nan), "row 12 .* empty history. Fill"),
        (
            CJS(),
            X.astype({"ch": int}),
            r'row 10 \(ch "1010"\).*not text; 5 more rows do too: 11, 12',
        ),
        (CJS(), changed("ch", "0120"), r'row 12 \(ch "0120"\).*code "2" on occasion 3.*reads 0, 1'),
        (CJS(), changed("ch", "0000"), r'row 12 \(ch "0000"\) has no capture. Remove'),
        (JollySeber(), changed("ch", "0.0."), "row 12 .* has no capture"),
        (CJS(), [], "no rows"),
        (CJS(), [[1, 0], [1, 1, 0], [1, 1]], "row 1 .* 3 occasions"),
        (CJS(), np.array([[1, 0.5], [1, 1]]), 'row 0 has "0.5" on occasion 2'),
        (CJS(), np.array([[1, 0], [1, -1]]), 'row 1 has "-1" on occasion 2.*NaN for not surveyed'),
        (CJS(), ["1", "1"], "1 occasion"),
        (CJS(), "dipper.csv", "read_histories"),
        (CJS(), X.rename(columns={"ch": "CH"}), 'no column "ch".*Did you mean "CH"'),
        (CJS(), pd.DataFrame({"y1": [1], "y2": [0], "y4": [1]}), "y3 is missing"),
        (CJS(), X.assign(Freq=2), 'column "Freq" but none named "freq"'),
        (CJS(), changed("freq", np.nan, X.assign(freq=1)), 'row 12 .* has freq "nan"'),
        (CJS(), X.assign(freq=0), "Every freq or sample_weight is zero"),
        (CJS("~ wieght"), X, 'phi uses "wieght".*Did you mean "weight"'),
        (CJS("~ scale(wieght)"), X, 'Did you mean "weight"'),
        (CJS("~ fatt"), RUN, 'Did you mean "fat"'),
        (CJS("~ weight"), changed("weight", np.nan), r'row 12 \(ch "0110"\).*NaN.*"weight".*Fill'),
        (CJS("~ weight"), changed("weight", np.inf), 'row 12 .* weight "inf".*not a finite'),
        (CJS("~ np.log(weight)"), changed("weight", -1.0), 'row 12 .* weight "-1.0"'),
        (CJS(p="~ sex"), changed("sex", None), 'row 12 .*"sex".*on_missing'),
        (CJS(groups="sex"), changed("sex", None), 'row 12 .* group "sex"'),
        (CJS("~ mass"), MANY, 'row 20 .* has "2O" among the numbers of "mass"'),
        (CJS("~ fat"), changed("fat2", np.nan, RUN), 'row 12 .*"fat" at time 2'),
        (CJS(p="~ fat"), RUN, 'row 10 .*"fat" at time 4'),
        (CJS("~ fat", times=[0, 1, 2, 3]), RUN, "match both the times"),
        (CJS("~ time"), X.assign(time=1), 'X has a column "time" too. Rename'),
        (CJS("~ Age"), X.assign(age="adult"), 'row 10 .* age "adult"'),
        (
            CJS("~ rain", occasion_data={"rain": [1, None, 2, 3]}),
            X,
            r"row 1 of occasion_data \(time 2\)",
        ),
        (CJS(occasion_data={"rain": [1, 2, 3]}), X, "3 rows but the histories have 4"),
        (CJS(times=[1, 2, 3]), X, "not the lengths of the intervals"),
        (CJS(times=[1, 2, 2, 3]), X, "must increase"),
        (CJS(groups="Sex"), X, 'Did you mean "sex"'),
        (CJS("~ sex +"), X, "not a formula"),
        (CJS("phi ~ sex"), X, "left of the ~"),
        (CJS("~ I(time + 1)"), X, "use Time and Age"),
        (CJS(1.2), X, "fixed at 1.2; give a value from 0 to 1"),
        (CJS(None), X, "Give a formula"),
        (CJS([0.5, np.nan, 0.5]), X, "have a gap"),
        (CJS("p"), X, "cannot be tied"),
        (CJS(Param(link="logti")), X, 'Did you mean "logit"'),
        (CJS(Param(index=[0, 1])), X, r"shape \(3,\), for time \[1, 2, 3\]"),
        (CJS(Param(index=[0, None, 1])), X, "index of phi has no number"),
        (CJS(Param(fixed={"sex == 'male'": 1})), X, r"holds nowhere.*\['F', 'M'\]"),
        (CJS(Param(fixed={"time = 2": 1})), X, "cannot be read"),
        (CJS(Param(fixed={"time > 1": 1, "time == 2": 0.5})), X, "Two conditions"),
        (CJS(p=Param(fixed={"time == 2": 0})), X, "row 11 .* impossible.*1 more row does too: 14"),
        (CJS(n_starts=0), X, "n_starts=0"),
        (CJS(backend="torch"), X, "backend='torch' is not known"),
        (JollySeber("~ age"), X, "not known before an animal's first capture"),
        (JollySeber("~ cohort"), X, "not known before"),
        (JollySeber("~ fat"), RUN, "not known before"),
        (JollySeber("~ weight", likelihood="full"), X, 'Use likelihood="conditional"'),
        (JollySeber(likelihood="Full"), X, "is not one of"),
        (JollySeber(pent=0.5), X, "sum to 1.5"),
        (JollySeber(pent=Param(index=[0, 0, 1, 1])), X, "reference cell"),
    ],
)
def test_fit_refuses(model, data, message):
    with pytest.raises(ValueError, match=message):
        model.fit(data)
    assert not hasattr(model, "estimates_")


@pytest.mark.parametrize("formula", ["~ sex", "~ C(sex)", "~ sex:weight", "~ I(sex == 'F')"])
def test_a_category_unseen_in_fit(formula):
    model = CJS(formula).fit(X)
    with pytest.raises(ValueError, match=r'row 12 \(ch "0110"\) has sex "U", a category'):
        model.score(changed("sex", "U"))
    with pytest.raises(ValueError, match='row 1 has sex "U"'):
        model.predict_parameter("phi", {"sex": ["F", "U"], "weight": 1})


def test_new_data_must_match_the_fit():
    model = CJS("~ weight + C(site)").fit(X.assign(site=[1, 2] * 3))
    for call, message in [
        (lambda: model.score(X.assign(site=3)), 'row 10 .* site "3", a category'),
        (lambda: model.score(X), 'no column "site"'),
        (lambda: model.score(["110"]), "3 occasions but the model was fitted to 4"),
        (lambda: model.score(X.assign(site=1), sample_weight=[1, 2]), "one weight per row"),
        (
            lambda: model.score(X.assign(site=1), sample_weight=[-1] * 6),
            "row 10 .* sample_weight -1",
        ),
        (lambda: model.predict_parameter("Phi"), 'Did you mean "phi"'),
        (lambda: model.predict_parameter("phi", {"site": [1], "wt": [1]}), 'no column "weight"'),
        (
            lambda: model.predict_parameter("phi", {"site": [1], "weight": [np.nan]}),
            "row 0 of newdata",
        ),
        (lambda: model.profile_interval("phi", level=95), "give 0.95"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
