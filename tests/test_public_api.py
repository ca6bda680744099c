"""The public names are documented and consistent. test_released_api.py guards released ones."""

import inspect
from pathlib import Path

import pytest

import ecocapture
from docs.build_api import page, public_objects
from ecocapture.model.options import Options


def test_the_reference_page_is_up_to_date():
    assert (Path(__file__).parents[1] / "docs" / "api.md").read_text("utf-8") == page()


def test_one_idea_has_one_name():
    """The options that estimators share are keyword-only, with one default wherever they appear."""
    estimators = [
        x for x in public_objects().values() if inspect.isclass(x) and issubclass(x, Options)
    ]
    usual = inspect.signature(ecocapture.JollySeber).parameters
    for estimator in estimators:
        own = inspect.signature(estimator).parameters
        assert set(inspect.signature(Options).parameters) <= set(own)
        for name in (n for n in own if n in usual and usual[n].kind is usual[n].KEYWORD_ONLY):
            assert own[name].kind is own[name].KEYWORD_ONLY, (estimator, name)
            assert own[name].default == usual[name].default, (estimator, name)


def test_names_are_found_when_first_used():
    assert set(ecocapture.__all__) <= set(dir(ecocapture))
    with pytest.raises(AttributeError, match="no attribute 'JollySeeber'"):
        _ = ecocapture.JollySeeber
