"""What a user says of a file, and what must be said back."""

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
class Reading:
    """The arguments of `read_histories` and `read_table`. ``notes`` become warnings."""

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
        return as_names(self.covariates)

    @contextmanager
    def of(self, path: str | os.PathLike[str]) -> Iterator[None]:
        """Name the file in any error or warning."""
        try:
            yield
        except ValueError as error:
            raise ValueError(f"{os.fspath(path)}: {error}") from None
        for note in dict.fromkeys(self.notes):
            warnings.warn(f"{os.fspath(path)}: {note}", stacklevel=4)
