"""Program MARK's ``.inp`` format: ``history frequencies covariates;``."""

import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

_COMMENT = re.compile(r"/\*.*?(\*/|\Z)", re.DOTALL)
NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")
_BLOCK = re.compile(r"(recovery\s+matrix|nest\s+survival|known\s+fate|proc\s+\w+)\b", re.IGNORECASE)
_LABEL = re.compile(r"glabel\s*\(", re.IGNORECASE)


def looks_like_inp(text: str) -> bool:
    """Whether the text opens with a comment, or a statement that a semicolon ends."""
    start = text.lstrip()
    if start.startswith("/*") or _BLOCK.match(start) or _LABEL.match(start):
        return True
    head, semicolon, _ = _COMMENT.sub(" ", start[:10_000]).partition(";")
    words = (head if semicolon else head.partition("\n")[0]).split()
    return len(words) > 1 and "," not in words[0] and bool(re.match(r"[+-]?\.?\d", words[1]))


def _records(text: str) -> Iterator[tuple[int, list[list[str]]]]:
    """The line on which each record starts, and its words line by line."""

    def blank(comment: re.Match[str]) -> str:
        if not comment[1]:
            line = text.count("\n", 0, comment.start()) + 1
            raise ValueError(f"the comment that opens on line {line} is not closed. Add */.")
        return " " + "\n" * comment[0].count("\n")

    statements, line = _COMMENT.sub(blank, text).split(";"), 1
    for number, statement in enumerate(statements):
        content = statement.lstrip()
        start = line + statement.count("\n", 0, len(statement) - len(content))
        line += statement.count("\n")
        if block := _BLOCK.match(content):
            raise ValueError(
                f'line {start} starts a "{block[0]}" block. Only records of encounter histories '
                "can be read."
            )
        if content.strip("\x1a \n\t") and not _LABEL.match(content):
            if number == len(statements) - 1:
                raise ValueError(f"the record on line {start} has no closing semicolon. Add one.")
            yield start, [words for row in content.split("\n") if (words := row.split())]


def parse_inp(
    text: str, groups: Mapping[str, Sequence[Any]] | None, covariates: Sequence[str] | None
) -> tuple[pd.DataFrame, np.ndarray]:
    """The table, and the line that each of its rows came from."""
    found = list(_records(text))
    if not found:
        raise ValueError("the file has no records.")
    lines = np.array([line for line, _ in found])
    records = [[word for row in rows for word in row] for _, rows in found]
    width = int(np.bincount([len(record) for record in records]).argmax())
    for (line, rows), record in zip(found, records, strict=True):
        if len(record) != width or width < 2:
            lost = len(rows) > 1 and len(record) > width
            raise ValueError(
                f"the record on line {line} has no closing semicolon. Add one."
                if lost
                else f'the record on line {line} ("{" ".join(record)[:60]}") has {len(record) - 1} '
                f"numbers, not {max(width - 1, 1)}. Give every history the same columns."
            )
        if bad := [word for word in record[1:] if not NUMBER.fullmatch(word)]:
            raise ValueError(
                f'the record on line {line} has "{bad[0]}" where a number is needed. Correct it; '
                "comments go between /* and */."
            )
    numbers = np.array([record[1:] for record in records], float)
    labels, names = _name_columns(width - 1, groups, covariates)
    n_groups = width - 1 - len(names)
    row, group = np.nonzero(numbers[:, :n_groups])
    freq = numbers[row, group]
    columns = {
        "ch": [records[r][0] for r in row],
        "freq": freq if (freq % 1).any() else freq.astype(np.int64),
        **{name: [values[g] for g in group] for name, values in labels.items()},
        **{name: numbers[row, n_groups + k] for k, name in enumerate(names)},
    }
    return pd.DataFrame(columns), lines[row]


def _name_columns(
    n_numbers: int, groups: Mapping[str, Sequence[Any]] | None, covariates: Sequence[str] | None
) -> tuple[dict[str, list[Any]], list[str]]:
    example = 'groups={"sex": ["Male", "Female"]}'
    if groups is not None and (
        not isinstance(groups, Mapping) or any(isinstance(v, str) for v in groups.values())
    ):
        raise ValueError(f"groups={groups!r} must name a column and list its labels: {example}.")
    labels = {name: list(values) for name, values in (groups or {}).items()}
    names = [covariates] if isinstance(covariates, str) else list(covariates or [])
    sizes = {len(values) for values in labels.values()} or {1}
    if len(sizes) > 1:
        raise ValueError("each name in groups needs one label for every frequency column.")
    if (n_groups := sizes.pop()) + len(names) != n_numbers:
        raise ValueError(
            f"each record has {n_numbers} numbers after its history, and the file does not say "
            f"what they are; {n_groups} frequency and {len(names)} covariate columns are named. "
            f'Name them all, frequencies as in {example} and the rest as in covariates=["mass"].'
        )
    if len({"ch", "freq", *labels, *names}) != 2 + len(labels) + len(names):
        raise ValueError('groups and covariates need distinct names, other than "ch" and "freq".')
    return labels, names
