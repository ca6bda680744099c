"""The names, arguments, defaults and flags that programs may rely on.

Lines may be added to public_api.txt, and arguments to a line. Nothing in it may go or change.
To write it afresh: python -m tests.test_public_api
"""

import inspect
from pathlib import Path

import pytest

import ecocapture
from docs.build_api import methods, page, public_objects, signature
from ecocapture.cli import command as cli
from ecocapture.model.options import Options

PINNED = Path(__file__).with_name("public_api.txt")


def lines():
    shared = dict(methods(ecocapture.MultieventModel))
    for name, obj in public_objects().items():
        yield f"{name}{signature(obj)}"
        own = {k: m for k, m in methods(obj) if name == "MultieventModel" or shared.get(k) is not m}
        for key, member in own.items():
            yield f"{name}.{key}{'' if isinstance(member, property) else signature(member)}"
        if inherited := [key for key, _ in methods(obj) if key not in own]:
            yield f"{name} also has: {' '.join(inherited)}"
    for command, parser in cli._parser()._subparsers._group_actions[0].choices.items():
        yield f"ecocapture {command} {' '.join(sorted(parser._option_string_actions))}"


def test_the_public_names_and_signatures_are_those_pinned():
    assert list(lines()) == PINNED.read_text("utf-8").splitlines()


def test_the_reference_page_is_up_to_date():
    assert (PINNED.parents[1] / "docs" / "api.md").read_text("utf-8") == page()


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


if __name__ == "__main__":
    PINNED.write_text("\n".join(lines()) + "\n", "utf-8")
