"""Write docs/api.md from the docstrings. A test fails while that page is out of date."""

import inspect
import re
from collections.abc import Iterator
from functools import cached_property
from pathlib import Path
from typing import Any

import ecocapture
from ecocapture.model.shared_docs import SHARED

SECTIONS = {
    "ecocapture.capture": "Models of marked animals",
    "ecocapture.occupancy": "Occupancy",
    "ecocapture.population": "Populations",
    "ecocapture.histories": "Data",
    "ecocapture.io": "Data",
    "ecocapture.preprocessing": "Data",
    "ecocapture.datasets": "Data",
    "ecocapture.design": "Parameters, curves and priors",
    "ecocapture.model_selection": "ecocapture.model_selection",
    "ecocapture.plotting": "ecocapture.plotting",
    "ecocapture.base": "Base classes, and the methods of every estimator",
    "ecocapture.hmm": "Base classes, and the methods of every estimator",
}
COMMON = {"options": "the common options", "fitting": "the common options"}
COMMON |= {"attributes": "the common attributes"}


def public_objects() -> dict[str, Any]:
    """By dotted name below ``ecocapture``."""
    found = {}
    for prefix in ("", "model_selection.", "plotting.", "datasets.", "base."):
        module = getattr(ecocapture, prefix[:-1]) if prefix else ecocapture
        found |= {prefix + n: x for n in module.__all__ if callable(x := getattr(module, n))}
    return found


def signature(function: Any) -> str:
    """Without annotations, which are no part of how it is called."""
    whole = inspect.signature(function)
    given = [p.replace(annotation=p.empty) for p in whole.parameters.values() if p.name != "self"]
    return str(inspect.Signature(given)).replace("'", '"')


def methods(cls: Any) -> Iterator[tuple[str, Any]]:
    """Its public methods and properties that are written in this package."""
    for name in dir(cls) if inspect.isclass(cls) else ():
        member = getattr(cls, name)
        member = property(member.func) if isinstance(member, cached_property) else member
        function = member.fget if isinstance(member, property) else member
        ours = (getattr(function, "__module__", None) or "").startswith("ecocapture")
        if ours and inspect.isroutine(function) and not name.startswith("_"):
            yield name, member


def _text(obj: Any) -> str:
    doc = inspect.cleandoc(obj.__doc__ or "")
    for key, words in COMMON.items():
        doc = doc.replace(SHARED[key], f"See {words}.")
    return f"```text\n{doc}\n```\n"


def page() -> str:
    lines = [
        "# API reference\n",
        "`python docs/build_api.py` writes this page from the docstrings.\n",
    ]
    lines += [
        f"- [{title}](#{re.sub('[,.]', '', title.lower()).replace(' ', '-')})"
        for title in dict.fromkeys(SECTIONS.values())
    ]
    lines += ["\n## The common options\n", f"```text\n{SHARED['options']}\n```\n"]
    lines += ["## The common attributes\n", f"```text\n{SHARED['attributes']}\n```\n"]
    objects, shared = (
        dict.fromkeys(public_objects().values()),
        dict(methods(ecocapture.MultieventModel)),
    )
    for title in dict.fromkeys(SECTIONS.values()):
        lines.append(f"## {title}\n")
        for obj in (x for x in objects if SECTIONS[".".join(x.__module__.split(".")[:2])] == title):
            lines += [f"### {obj.__name__}\n", f"`{obj.__name__}{signature(obj)}`\n", _text(obj)]
            for name, member in methods(obj):
                if member.__doc__ and (
                    obj is ecocapture.MultieventModel or shared.get(name) is not member
                ):
                    call = "" if isinstance(member, property) else signature(member)
                    lines += [f"`{obj.__name__}.{name}{call}`\n", _text(member)]
    return "\n".join(lines)


if __name__ == "__main__":
    Path(__file__).with_name("api.md").write_text(page(), "utf-8")
