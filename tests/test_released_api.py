"""Programs and files written for the release keep working. Additions are allowed.

tests/released/ holds the release's list of names and two files that it wrote. Never edit them.
"""

import ast
import inspect
import re
from functools import reduce
from inspect import Parameter
from pathlib import Path

import pandas as pd
import pytest

import ecocapture
from ecocapture.cli import main

RELEASED = Path(__file__).with_name("released")
LINES = (RELEASED / "public_api.txt").read_text("utf-8").splitlines()
COMMANDS = [line.split()[1:] for line in LINES if line.startswith("ecocapture ")]

# (function, argument, released default, present default), where None is any function. These
# changed on purpose, because the released defaults gave wrong results.
CHANGED_DEFAULTS = [
    (None, "n_starts", 1, "auto"),
    ("model_selection.bootstrap_gof", "statistic", "pearson", "fletcher"),
]
# The keywords that the release's **tables took.
TABLES = ["counts", "classified", "productivity", "nests", "immigrants", "releases", "harvest"]
POSITIONAL = (Parameter.POSITIONAL_ONLY, Parameter.POSITIONAL_OR_KEYWORD)
VARIADIC = (Parameter.VAR_POSITIONAL, Parameter.VAR_KEYWORD)


def released_names():
    """Return each dotted name with its signature as text, which is empty for a property."""
    signatures, inherited = {}, []
    for line in LINES:
        if " also has: " in line:
            owner, members = line.split(" also has: ")
            inherited += [(owner, member) for member in members.split()]
        elif not line.startswith("ecocapture "):
            name, bracket, arguments = line.partition("(")
            signatures[name] = bracket + arguments
    for owner, member in inherited:
        signatures[f"{owner}.{member}"] = signatures[f"MultieventModel.{member}"]
    return signatures


def parse_signature(text):
    """Return the parameters of a released signature. A dataclass's factory default is text."""
    arguments = ast.parse(f"lambda {text[1:-1].replace('<factory>', 'factory')}: 0", mode="eval")
    function = eval(compile(arguments, "", "eval"), {"inf": float("inf"), "factory": "<factory>"})
    return inspect.signature(function).parameters


def same_default(name, old, new):
    """Return whether a default is as released. A required argument may gain one."""
    expected = old.default
    for function, argument, released, present in CHANGED_DEFAULTS:
        if function in (None, name) and (argument, released) == (old.name, old.default):
            expected = present
    if expected == "<factory>":
        return repr(new.default) == expected
    return expected is Parameter.empty or repr(new.default) == repr(expected)


def signature_changes(name, released, function):
    """Yield each way in which ``function`` no longer takes the ``released`` arguments."""
    before = parse_signature(released)
    now = {k: p for k, p in inspect.signature(function).parameters.items() if k != "self"}
    rest = next((p.name for p in now.values() if p.kind is Parameter.VAR_KEYWORD), None)
    for position, old in enumerate(before.values()):
        if old.kind is Parameter.VAR_KEYWORD:
            spelled_out = old.name == "tables" and set(TABLES) <= set(now)
            if rest is None and not spelled_out:
                yield f"**{old.name} is gone"
        elif old.name not in now:
            if not (rest == "tables" and old.kind is Parameter.KEYWORD_ONLY and old.name in TABLES):
                yield f"{old.name} is gone"
        elif now[old.name].kind is not old.kind:
            yield f"{old.name} is of another kind"
        elif old.kind in POSITIONAL and list(now).index(old.name) != position:
            yield f"{old.name} has moved"
        elif not same_default(name, old, now[old.name]):
            yield f"{old.name} has another default"
    for new in now.values():
        if new.name not in before and new.default is Parameter.empty and new.kind not in VARIADIC:
            yield f"{new.name} is new, and required"


def changes(name, released):
    """Yield each way in which a released name no longer works."""
    *path, last = name.split(".")
    owner = reduce(lambda parent, child: getattr(parent, child, None), path, ecocapture)
    if not hasattr(owner, last):
        # A property may become a field of a dataclass, which only its instances have.
        if released or last not in getattr(owner, "__dataclass_fields__", ()):
            yield "is gone"
    elif inspect.ismodule(owner) and last not in owner.__all__:
        yield "is not in __all__"
    elif released:
        yield from signature_changes(name, released, getattr(owner, last))
    elif inspect.isfunction(getattr(owner, last)):
        yield "was a property, and is a method"


def test_released_names_and_arguments_are_unchanged():
    names = released_names()
    assert len(names) > len(LINES)
    assert not [f"{name}: {change}" for name in names for change in changes(name, names[name])]


@pytest.mark.parametrize(
    ("function", "expected"),
    [
        (lambda X, y=None, *, n=1, counts=None, **tables: 0, []),
        (lambda X=None, y=None, z=0, *, more=0, n=1, **tables: 0, []),
        (eval(f"lambda X, y=None, *, n=1, {'=None, '.join(TABLES)}=None: 0"), []),
        (lambda X, y=None, *, n=1, counts=None: 0, ["**tables is gone"]),
        (lambda X, y=None, **tables: 0, ["n is gone"]),
        (lambda X, *, y=None, n=1, **tables: 0, ["y is of another kind"]),
        (lambda X, z=0, y=None, *, n=1, **tables: 0, ["y has moved"]),
        (lambda X, y=None, *, n=True, **tables: 0, ["n has another default"]),
        (lambda X, y, *, n=1, **tables: 0, ["y has another default"]),
        (lambda X, y=None, *, n=1, z, **tables: 0, ["z is new, and required"]),
    ],
)
def test_the_comparison_allows_additions_and_nothing_else(function, expected):
    released = "(X, y=None, *, n=1, counts=None, **tables)"
    assert list(signature_changes("fit", released, function)) == expected


@pytest.mark.parametrize("words", COMMANDS, ids=lambda words: words[0])
def test_released_flags_are_still_offered(words, capsys):
    command, *flags = words
    with pytest.raises(SystemExit):
        main([command, "--help"])
    # An option's own line is indented by two spaces, and its description by more.
    options = re.findall(r"^  (-.*?)(?:  |$)", capsys.readouterr().out, re.MULTILINE)
    assert not set(flags) - set(re.split(r"[ ,]+", " ".join(options)))


def test_files_written_by_the_release_are_read():
    expected = pd.read_csv(RELEASED / "written.csv", dtype={"ch": str})
    for name in ("written.inp", "written.csv"):
        X = ecocapture.read_histories(RELEASED / name)
        assert X[expected.columns].to_numpy().tolist() == expected.to_numpy().tolist()
    assert (ecocapture.read_histories(RELEASED / "written.inp")["freq"] == 1).all()


class DeclaredCJS(ecocapture.MultieventModel):
    """The CJS model, declared with the hooks that the release's manual documents."""

    phi: str = "~ 1"
    p: str = "~ 1"

    _derived = {"lifespan": ecocapture.Positive()}

    def _declare(self, histories):
        return {"phi": ecocapture.Survival(), "p": ecocapture.Probability(over="recaptures")}

    def _release(self):
        return {("alive", "1"): 1}

    def _transition(self, phi):
        return {("alive", "alive"): phi, ("alive", "gone"): 1 - phi, ("gone", "gone"): 1}

    def _events(self, p):
        return {("alive", "1"): p, ("alive", "0"): 1 - p, ("gone", "0"): 1}

    def _lifespan(self, phi):
        return 1 / (1 - phi)


class DeclaredJS(ecocapture.SuperpopulationModel):
    """The Jolly-Seber model, declared in the same way."""

    phi: str = "~ 1"
    p: str = "~ 1"
    pent: str = "~ time"

    _parameters = {
        "phi": ecocapture.Survival(),
        "p": ecocapture.Probability(),
        "pent": ecocapture.Entry(),
    }
    _dead = ("gone",)
    _transition = DeclaredCJS._transition
    _events = DeclaredCJS._events

    def _entry(self, pent):
        return {"alive": pent}


def test_models_declared_with_the_released_hooks_equal_the_built_in_ones():
    truth = ecocapture.JollySeber(phi=0.7, p=0.6, pent=0.2)
    X = truth.simulate(n=400, n_occasions=4, random_state=0)
    declared, built_in = DeclaredCJS().fit(X), ecocapture.CormackJollySeber().fit(X)
    assert declared.loglik_ == pytest.approx(built_in.loglik_)
    phi = built_in.estimates_["phi"]["estimate"][0]
    assert declared.estimates_["lifespan"]["estimate"][0] == pytest.approx(1 / (1 - phi))
    declared, built_in = DeclaredJS().fit(X), ecocapture.JollySeber().fit(X)
    for name in ("N", "B", "N_super"):
        expected = built_in.estimates_[name]["estimate"].tolist()
        assert declared.estimates_[name]["estimate"].tolist() == pytest.approx(expected, rel=1e-5)
