"""Read PRESENCE's ``.pao`` format."""

import re

import numpy as np
import pandas as pd

from ecocapture.histories.labels import trimmed
from ecocapture.histories.limits import check_size
from ecocapture.io.codes import read_occasions
from ecocapture.io.options import ReadOptions
from ecocapture.io.sheet import by_name
from ecocapture.io.values import convert_text


def looks_like_pao(text: str) -> bool:
    """Return whether text starts with two counts on one line, then a row of single codes."""
    sizes, second, *_ = [*(line for line in text[:100_000].split("\n") if line.strip()), "", ""]
    codes = second.split()
    match = re.fullmatch(r"([1-9]\d{0,8})\s+([1-9]\d{0,8})", sizes.strip())
    if not match:
        return False
    n_surveys = int(match[2])
    fits = len(codes) in (n_surveys, n_surveys + 1) and n_surveys > 1
    return fits and all(re.fullmatch(r"(?i)\d|-1?|\.|NA", code) for code in codes[:n_surveys])


class _Lines:
    """The lines of a file that are not blank, to be taken in order."""

    def __init__(self, text: str) -> None:
        numbered = enumerate(map(trimmed, text.split("\n")), 1)
        self.lines = [(k, line) for k, line in numbered if line]
        self.next = 0

    @property
    def left(self) -> int:
        """The number of lines not yet taken."""
        return len(self.lines) - self.next

    def take(self, n: int, what: str) -> list[tuple[int, str]]:
        """Return the next ``n`` lines with their numbers. Errors call them ``what``."""
        if n > self.left:
            raise ValueError(f"the file ends on line {self.lines[-1][0]}, within {what}.")
        self.next += n
        return self.lines[self.next - n : self.next]

    def count(self, what: str) -> int:
        """Return the whole number that is on the next line."""
        ((line, text),) = self.take(1, what)
        if not re.fullmatch(r"[0-9]{1,6}", text):
            raise ValueError(
                f'line {line} has "{text[:40]}" in place of {what}. Check the number of sites on '
                "the first line."
            )
        return int(text)

    def block(self, n: int, widths: tuple[int, ...], what: str) -> list[pd.Series]:
        """Return the next ``n`` lines as columns of text, whose number is one of ``widths``."""
        taken = self.take(n, what)
        rows = {line: [text] if widths == (1,) else text.split() for line, text in taken}
        usual = len(next(iter(rows.values())))
        for line, row in rows.items():
            if len(row) != (usual if usual in widths else widths[0]):
                raise ValueError(f"line {line} has {len(row)} values, which does not fit {what}.")
        return [pd.Series(cells, list(rows), object) for cells in zip(*rows.values(), strict=True)]


def read_pao(text: str, options: ReadOptions) -> pd.DataFrame:
    """Return a table of sites, indexed by the lines of their detections."""
    lines = _Lines(text)
    n_sites, n_surveys = map(int, lines.take(1, "the sizes")[0][1].split())
    check_size(n_sites, n_surveys)
    detections = lines.block(n_sites, (n_surveys, n_surveys + 1), f"the {n_surveys} surveys")
    others = [("freq", detections.pop())] if len(detections) > n_surveys else []
    by_survey = []
    for width, unit in ((1, "site"), (n_surveys, "survey")):
        for _ in range(lines.count(f"the number of {unit} covariates") if lines.left else 0):
            name = lines.take(1, f"the {unit} covariates")[0][1]
            block = lines.block(n_sites, (width,), f'the {unit} covariate "{name}"')
            if unit == "site":
                others.append((name, block[0]))
            else:
                by_survey.append((name, block))
    seasons = lines.take(1, "the seasons")[0] if lines.left else (0, str(n_surveys))
    suffixes = _suffixes(*seasons, n_surveys)
    for name, block in by_survey:
        others += [(f"{name}_{s}", cells) for s, cells in zip(suffixes, block, strict=True)]
    codes = {f"y{s}": c.replace("-1", "-") for s, c in zip(suffixes, detections, strict=True)}
    table = read_occasions(codes, options)
    table = by_name([*table.items(), *convert_text(by_name(others), "\t", options).items()])
    # If the file's only blank line comes here, it is an empty title, and the names follow at once.
    skipped = [line - k for k, (line, _) in enumerate(lines.lines[: lines.next + 1])]
    untitled = lines.left and len({*skipped[:-1]}) == 1 and skipped[-1] > skipped[0]
    if lines.left and not untitled:
        lines.take(1, "the title")
    if lines.left >= n_sites and "site" not in table:
        table = {"site": pd.Series([name for _, name in lines.take(n_sites, "the names")])} | table
    return pd.DataFrame({name: cells.array for name, cells in table.items()}, detections[0].index)


def _suffixes(line: int, text: str, n_surveys: int) -> list[str]:
    """Return each survey's column suffix: "3" for one season, or "1_3" for several."""
    stated = text.partition(";")[0]
    is_list = re.fullmatch(r"[\d,\s]+", stated)
    counts = [int(n) for n in re.findall(r"\d{1,6}", stated)] if is_list else []
    if len(counts) == 1 and counts[0]:
        counts *= n_surveys // counts[0]
    if np.sum(counts) != n_surveys or not all(counts):
        raise ValueError(
            f'line {line} gives the surveys per season as "{text[:40]}", but there are {n_surveys} '
            "in all. Correct it."
        )
    if len(counts) == 1:
        return [str(k + 1) for k in range(n_surveys)]
    return [f"{season + 1}_{k + 1}" for season, n in enumerate(counts) for k in range(n)]
