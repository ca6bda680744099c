"""The models of a set share their data and designs, and yet are what they would be alone."""

import gc
import pickle
import warnings
import weakref
from collections import Counter

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone

from ecocapture import CormackJollySeber, Param
from ecocapture.design.forms import Form
from ecocapture.histories import parsing
from ecocapture.model_selection import ModelSet
from ecocapture.runtime.sharing import SharedWork, shared
from ecocapture.runtime.threads import ignored_warnings, recorded_warnings
from tests.catalogue import CASES, simulated, slow_unless


def birds(n=200):
    rng = np.random.default_rng(1)
    animals = pd.DataFrame({"sex": rng.choice(["F", "M"], n), "mass": rng.normal(20, 2, n)})
    return CormackJollySeber(0.7, 0.6).simulate(animals, n_occasions=5, random_state=0)


def assert_as_alone(ranked, X):
    for model in ranked.estimators_.values():
        alone = clone(model).fit(X)
        assert model.estimates_.keys() == alone.estimates_.keys()
        for name, table in alone.estimates_.items():
            pd.testing.assert_frame_equal(model.estimates_[name], table, check_exact=True)
        for name in ("coef_table_", "cov_", "starts_"):
            pd.testing.assert_frame_equal(
                *(getattr(m, name) for m in (model, alone)), rtol=0, atol=0
            )
        assert model.fit_.criteria == alone.fit_.criteria
        assert model.summary() == alone.summary()


def test_models_that_differ_in_any_one_setting_are_as_alone():
    X = birds()
    flood = [{"occasion_data": {"flood": values}} for values in ([0, 1, 1, 0, 0], [1, 0, 0, 1, 0])]
    settings = [
        {"phi": "~ time", "p": "~ time"},
        {"phi": "~ time", "p": "~ scale(mass)"},
        {"phi": "~ time", "times": [1, 2, 4, 5, 6]},
        {"phi": Param("~ time", link="probit")},
        {"phi": Param("~ time", fixed={"time == 2": 0.5})},
        {"phi": Param("~ time", fixed={"time == 2": 0.6})},
        {"phi": "~ sex", "p": "~ sex"},
        *({"phi": "~ flood", **data} for data in flood),
    ]
    ranked = ModelSet([CormackJollySeber(**each) for each in settings], progress=False).fit(X)
    assert len(ranked.estimators_) == len(settings)
    assert_as_alone(ranked, X)


@pytest.mark.slow
def test_a_design_that_one_fit_rescales_is_unchanged_for_the_next():
    X = birds()
    X.loc[X["ch"].str.count("1").idxmax(), "mass"] = 1e9
    grid = {"phi": ["~ mass"], "p": ["~ 1", "~ mass", "~ sex"]}
    with ignored_warnings():
        assert_as_alone(ModelSet(CormackJollySeber(), grid, progress=False).fit(X), X)


@pytest.mark.parametrize("name", [slow_unless(name == "js", name) for name in CASES])
def test_every_model_is_as_alone_when_it_reuses_the_work_of_a_twin(name):
    X, model = simulated(name), CASES[name].estimator
    with ignored_warnings():
        ranked = ModelSet({"first": model, "second": model}, progress=False).fit(X)
        assert_as_alone(ranked, X)


@pytest.mark.parametrize("form", [pd.DataFrame, list])
def test_data_are_parsed_once_and_each_formula_is_learned_once(form, monkeypatch):
    X, calls = form(pd.concat([birds()["ch"]] * 200)), Counter()

    def count(owner, name):
        original = getattr(owner, name)
        monkeypatch.setattr(owner, name, lambda *a: calls.update([name]) or original(*a))

    count(parsing, "_parse_text")
    count(Form, "find_basis")
    formulas = ["~ 1", "~ Time", "~ I(Time > 1)"]
    ModelSet(CormackJollySeber(), {"phi": formulas, "p": formulas}, progress=False).fit(X)
    assert calls == {"_parse_text": 1, "find_basis": 6}


def test_a_set_sees_data_that_were_changed_in_place():
    X, ranked = birds(), ModelSet(CormackJollySeber(), {"p": ["~ 1", "~ sex"]}, progress=False)
    before = ranked.fit(X).table_
    X.loc[:50, "ch"] = "11111"
    assert not ranked.fit(X).table_.equals(before)
    assert_as_alone(ranked, X)


def test_editing_the_tables_of_one_model_leaves_the_others():
    X = birds()
    ranked = ModelSet(CormackJollySeber("~ sex"), {"p": ["~ 1", "~ Time"]}, progress=False).fit(X)
    edited, other = ranked.estimators_.values()
    edited.estimates_["phi"].loc[0, ["sex", "estimate"]] = "M", -1.0
    expected = clone(other).fit(X).with_c_hat(2).estimates_["phi"]
    assert other.estimates_["phi"]["sex"].tolist() == ["F", "M"]
    for each in (other, pickle.loads(pickle.dumps(other))):
        pd.testing.assert_frame_equal(each.with_c_hat(2).estimates_["phi"], expected)


def test_the_fits_do_not_keep_the_shared_work(monkeypatch):
    made, original = [], SharedWork.__init__

    def watched(self, *data):
        made.append(weakref.ref(self))
        original(self, *data)

    monkeypatch.setattr(SharedWork, "__init__", watched)
    ranked = ModelSet(CormackJollySeber(), progress=False).fit(birds())
    gc.collect()
    assert ranked.estimators_
    assert [reference() for reference in made] == [None]


def doubled(values):
    warnings.warn("doubling", stacklevel=1)
    return values * 2


def test_a_step_is_reused_only_for_equal_arguments_and_warns_each_time():
    data, small, large = np.zeros(10**6), np.arange(3), np.ones(10**6)
    with recorded_warnings() as caught:
        with SharedWork(data).in_use():
            assert shared(doubled, data) is shared(doubled, data)
            assert shared(doubled, small) is shared(doubled, small.copy())
            assert shared(doubled, large) is not shared(doubled, large)
            small[0] = 5
            assert shared(doubled, small).tolist() == [10, 2, 4]
            assert [shared(lambda k=k: k) for k in (1, 2)] == [1, 2]
        assert shared(doubled, small) is not shared(doubled, small)
    assert len(caught) == 9
