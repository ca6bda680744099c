"""The Python blocks and ``ecocapture`` commands of each page run, and its links lead somewhere."""

import re
import shlex
from pathlib import Path

import pytest

from ecocapture.cli import main

ROOT = Path(__file__).parents[1]
PAGES = [*ROOT.glob("*.md"), *sorted(ROOT.glob("docs/*.md"))]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text = page.read_text(encoding="utf-8")
    code = "\n".join(re.findall(r"^```python\n(.*?)^```", text, re.DOTALL | re.MULTILINE))
    exec(compile(code, str(page), "exec"), {"__name__": __name__})
    shell = "\n".join(re.findall(r"^```sh\n(.*?)^```", text, re.DOTALL | re.MULTILINE))
    for command in re.findall(r"^(?:\.venv/bin/)?ecocapture (.*)", shell, re.MULTILINE):
        words = [str(ROOT / w) if (ROOT / w).is_file() else w for w in shlex.split(command)]
        assert main(words) == 0
    for target, anchor in re.findall(r"\]\((?!https:)([^)#]*)#?([^)]*)\)", text):
        linked = page.parent / (target or page.name)
        assert linked.exists()
        assert not anchor or anchor in anchors(linked), (target, anchor)


def anchors(page):
    titles = re.findall(r"^#+ (.*)", page.read_text(encoding="utf-8"), re.MULTILINE)
    return [re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles]
