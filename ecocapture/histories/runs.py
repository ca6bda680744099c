"""Find runs: numbered columns, such as ``mass1 ... massT``, with one value per occasion."""

import re
from collections.abc import Collection, Iterable


def find_run(columns: Iterable[object], stem: str) -> dict[int, str]:
    """Return the columns ``stem1``, ``stem.1`` or ``stem_1`` and so on, by number, in order."""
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


def find_seasonal_run(columns: Iterable[object], stem: str) -> dict[tuple[int, int], str]:
    """Return the columns ``stem1_1`` or ``stem.1.1`` and so on, by (season, survey), in order."""
    pattern = re.compile(re.escape(stem) + r"[._]?(\d+)[._](\d+)")
    matches = (pattern.fullmatch(str(column)) for column in columns)
    return dict(sorted(((int(m[1]), int(m[2])), m[0]) for m in matches if m))


def run_columns(columns: Collection[object], stem: str) -> list[str]:
    """Return the columns of a run, whether it is numbered by occasion or by season and survey."""
    single, seasonal = find_run(columns, stem), find_seasonal_run(columns, stem)
    if single and seasonal:
        one, two = next(iter(single.values())), next(iter(seasonal.values()))
        raise ValueError(f'The columns "{one}" and "{two}" both give {stem}. Rename one run.')
    return [*single.values(), *seasonal.values()]


def run_stems(columns: Iterable[object]) -> list[str]:
    """Return the stem of each run among ``columns``, such as "mass" for ``mass1``."""
    matches = (re.fullmatch(r"(.*?)[._]?\d+([._]\d+)?", str(column)) for column in columns)
    return list(dict.fromkeys(match[1] for match in matches if match and match[1]))
