"""Hold the options for reading a file, and the warnings that reading it gives."""

import os
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

from ecocapture.histories.labels import as_names
from ecocapture.histories.limits import check_size
from ecocapture.histories.messages import check_choice, check_count


@dataclass
class ReadOptions:
    """The arguments of `read_histories` and `read_table`, and the ``notes`` to warn of."""

    groups: Mapping[str, Sequence[Any]] | None = None
    covariates: Sequence[str] | None = None
    encoding: str | None = None
    n_occasions: int | None = None
    history: str | None = None
    blanks: str | None = None
    species: str | None = None
    decimal: str | None = None
    day_first: bool | None = None
    match_case: bool = False
    sheet: str | None = None
    notes: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        check_choice("blanks", self.blanks, (None, "unseen", "unsurveyed"))
        check_choice("decimal", self.decimal, (None, ".", ","))
        if self.n_occasions is not None:
            check_size(1, check_count("n_occasions", self.n_occasions))

    @property
    def names(self) -> list[str]:
        """The names in ``covariates``, as a list."""
        return as_names(self.covariates)

    @contextmanager
    def reporting(self, path: str | os.PathLike[str]) -> Iterator[None]:
        """Add the file's path to any error, and issue the notes as warnings at the end."""
        try:
            yield
        except ValueError as error:
            raise ValueError(f"{os.fspath(path)}: {error}") from None
        for note in dict.fromkeys(self.notes):
            warnings.warn(f"{os.fspath(path)}: {note}", stacklevel=4)
