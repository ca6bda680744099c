"""Read the ``/* comments */`` of MARK, RMark and E-SURGE files."""

import re
from collections.abc import Mapping, Sequence

import pandas as pd

_COMMENT = re.compile(r"/\*(.*?)(\*/|\Z)", re.DOTALL)


def without_comments(text: str) -> tuple[str, dict[int, str]]:
    """Return the text without its comments, and the one-line comments by line number.

    Every line keeps its number.
    """
    pieces, comments = [], dict[int, str]()
    line, end = 1, 0
    for match in _COMMENT.finditer(text):
        line += text.count("\n", end, match.start())
        if not match[2]:
            raise ValueError(f"the comment that opens on line {line} is not closed. Add */.")
        n_line_breaks = match[1].count("\n")
        if not n_line_breaks and match[1].strip():
            comments.setdefault(line, " ".join(match[1].split()))
        pieces += [text[end : match.start()], " " + "\n" * n_line_breaks]
        line, end = line + n_line_breaks, match.end()
    return "".join([*pieces, text[end:]]), comments


def ids_of(comments: Mapping[int, str], lines: Sequence[int]) -> list[str | None] | None:
    """Return the comment on each record's line as its id, or None if there are no ids.

    A comment on the first of several records alone is taken to describe the whole file.
    """
    ids = [comments.get(line) for line in lines]
    after_first = any(text for text, line in zip(ids, lines, strict=True) if line != lines[0])
    return ids if after_first or (len(lines) == 1 and ids[0]) else None


def with_ids(table: pd.DataFrame, ids: Sequence[str | None] | None) -> pd.DataFrame:
    """Return the table with the ids in a column ``id``, or ``comment`` if that name is taken."""
    return table.assign(**{"comment" if "id" in table else "id": ids}) if ids else table
