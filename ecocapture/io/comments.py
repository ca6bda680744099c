"""The ``/* comments */`` of MARK, RMark and E-SURGE files."""

import re
from collections.abc import Mapping, Sequence

import pandas as pd

_COMMENT = re.compile(r"/\*(.*?)(\*/|\Z)", re.DOTALL)


def without_comments(text: str) -> tuple[str, dict[int, str]]:
    """The text with its lines where they were, and by line the comments that lie within one."""
    pieces, comments, line, end = [], dict[int, str](), 1, 0
    for match in _COMMENT.finditer(text):
        line += text.count("\n", end, match.start())
        if not match[2]:
            raise ValueError(f"the comment that opens on line {line} is not closed. Add */.")
        if not (spanned := match[1].count("\n")) and match[1].strip():
            comments.setdefault(line, " ".join(match[1].split()))
        pieces += [text[end : match.start()], " " + "\n" * spanned]
        line, end = line + spanned, match.end()
    return "".join([*pieces, text[end:]]), comments


def ids_of(comments: Mapping[int, str], lines: Sequence[int]) -> list[str | None] | None:
    """The comment on each record's line. One on the first line alone is about the whole file."""
    found = [comments.get(line) for line in lines]
    later = any(text for text, line in zip(found, lines, strict=True) if line != lines[0])
    return found if later or (len(lines) == 1 and found[0]) else None


def with_ids(table: pd.DataFrame, ids: Sequence[str | None] | None) -> pd.DataFrame:
    return table.assign(**{"comment" if "id" in table else "id": ids}) if ids else table
