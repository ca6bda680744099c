"""Runs of columns, such as ``mass1 ... massT``, that hold one value per occasion."""

import re
from collections.abc import Iterable


def find_run(columns: Iterable[object], stem: str) -> dict[int, str]:
    """The columns ``stem1``, ``stem.1`` or ``stem_1`` and so on, by their number, in order."""
    pattern = re.compile(re.escape(stem) + r"[._]?(\d+)")
    run: dict[int, str] = {}
    for column in map(str, columns):
        if match := pattern.fullmatch(column):
            number = int(match[1])
            if number in run:
                raise ValueError(
                    f'The columns "{run[number]}" and "{column}" both give {stem} on occasion '
                    f"{number}. Rename or remove one."
                )
            run[number] = column
    return dict(sorted(run.items()))


def run_stems(columns: Iterable[object]) -> list[str]:
    """The names under which runs among ``columns`` can be used."""
    matches = (re.fullmatch(r"(.*?)[._]?\d+", str(column)) for column in columns)
    return list(dict.fromkeys(match[1] for match in matches if match and match[1]))
