"""The validated internal form of X."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from ecocapture.histories.messages import refuse_rows

UNSEEN, SEEN, FOUND_DEAD = "0", "1", "2"
UNSURVEYED = -1


class Notation:
    """How a model's occasions are written in X: here, with one code for each."""

    # How many occasions the chain has after the last that is written.
    n_added = 0
    lost_as = "lost on capture"

    def read(self, written: "Histories") -> "Histories":
        return written

    def write(self, histories: "Histories") -> "Histories":
        return histories

    def can_end(self, histories: "Histories") -> np.ndarray:
        """``(row, occasion)``: the encounters at which an animal may be taken out of the study."""
        return histories.seen


ONE_CODE_EACH = Notation()


@dataclass(frozen=True)
class Histories:
    """Histories with their counts and covariates.

    Attributes
    ----------
    codes
        ``(row, occasion)`` positions in ``alphabet``, or `UNSURVEYED`.
    alphabet
        The event codes as text. The first is `UNSEEN`.
    weight
        How many animals each row stands for.
    lost
        Whether they were not released after their last capture.
    labels
        What messages call each row: its label in X.
    source
        After `collapse`, the original rows and the row that each became (-1 for none).
    surveys
        The surveys per season, if the names of X's columns give them.
    """

    codes: np.ndarray
    alphabet: tuple[str, ...]
    weight: np.ndarray
    lost: np.ndarray
    covariates: pd.DataFrame
    labels: pd.Index
    source: "tuple[Histories, np.ndarray] | None" = None
    surveys: tuple[int, ...] | None = None
    notation: Notation = ONE_CODE_EACH

    def __len__(self) -> int:
        return len(self.codes)

    @property
    def n_occasions(self) -> int:
        return self.codes.shape[1]

    @cached_property
    def seen(self) -> np.ndarray:
        return self.codes > 0

    @cached_property
    def ever_seen(self) -> np.ndarray:
        return np.any(self.seen, axis=1)

    @cached_property
    def first(self) -> np.ndarray:
        """The occasion of first capture, counted from 0."""
        return self.seen.argmax(axis=1)

    @cached_property
    def last(self) -> np.ndarray:
        return self.n_occasions - 1 - self.seen[:, ::-1].argmax(axis=1)

    @cached_property
    def end(self) -> np.ndarray:
        """The last occasion on which each row was in the study."""
        return np.where(self.lost, self.last, self.n_occasions - 1)

    @cached_property
    def can_end(self) -> np.ndarray:
        return self.notation.can_end(self)

    def code_at(self, occasion: np.ndarray) -> np.ndarray:
        """Each row's code on its own ``occasion``."""
        return self.codes[np.arange(len(self)), occasion]

    def has(self, *codes: str) -> np.ndarray:
        """``(row, occasion)``: whether the event is one of ``codes``."""
        return np.isin(self.codes, [k for k, code in enumerate(self.alphabet) if code in codes])

    def text(self, rows: np.ndarray | slice = slice(None)) -> np.ndarray:
        """The histories as strings, as a user writes them."""
        if (written := self.notation.write(self)) is not self:
            return written.text(rows)
        symbols = np.array([*self.alphabet, "."])[self.codes[rows]]
        if symbols.dtype == "U1":
            return np.ascontiguousarray(symbols).view(f"U{self.n_occasions}")[:, 0]
        return np.array([" ".join(row) for row in symbols])

    def refuse(self, bad: np.ndarray, problem: str | Callable[[int], str], cure: str) -> None:
        """Raise a ValueError that lists the rows of X behind the ``bad`` rows, if any.

        ``problem`` may be a function of the first bad row's position here.
        """
        if not bad.any():
            return
        original, became = self.source or (self, np.arange(len(self)))
        rows = np.flatnonzero(np.append(bad, False)[became])
        if not len(rows):
            original, became, rows = self, np.arange(len(self)), np.flatnonzero(bad)
        said = problem if isinstance(problem, str) else problem(became[rows[0]])
        refuse_rows(original.labels[rows], original.text(rows[:1])[0], said, cure)

    def take(self, rows: np.ndarray) -> "Histories":
        covariates = self.covariates.take(rows).reset_index(drop=True)
        parts = self.weight[rows], self.lost[rows], covariates, self.labels[rows]
        return Histories(self.codes[rows], self.alphabet, *parts, None, self.surveys, self.notation)

    def append(self, other: "Histories") -> "Histories":
        """These rows, then ``other``'s, which has the same alphabet and columns."""
        return Histories(
            np.concatenate([self.codes, other.codes]),
            self.alphabet,
            np.concatenate([self.weight, other.weight]),
            np.concatenate([self.lost, other.lost]),
            pd.concat([self.covariates, other.covariates], ignore_index=True),
            self.labels.append(other.labels),
            self.source,
            self.surveys,
            self.notation,
        )

    def recode(
        self, alphabet: Sequence[str], synonyms: Mapping[str, str], hint: str
    ) -> "Histories":
        """Express the codes in a model's ``alphabet``, refusing any that it lacks."""
        known = {code: k for k, code in enumerate(alphabet)}
        # A code that the model lacks may be one of its own in the other case.
        spelled = [c if c in known or c in synonyms else c.swapcase() for c in self.alphabet]
        meant = [synonyms.get(code, code) for code in spelled]
        strange = [old for old, new in zip(self.alphabet, meant, strict=True) if new not in known]
        if strange:
            unknown = self.has(*strange)

            def problem(row: int) -> str:
                t = unknown[row].argmax()
                code = self.alphabet[self.codes[row, t]]
                return f'has the unknown code "{code}" on occasion {t + 1}'

            self.refuse(
                np.any(unknown, axis=1),
                problem,
                f'This model reads {", ".join([*alphabet, *synonyms])}, and "." or "-" for not '
                f"surveyed: recode the histories, or use another model. {hint}".strip(),
            )
        table = np.array([*(known.get(code, 0) for code in meant), UNSURVEYED], self.codes.dtype)
        return replace(self, codes=table[self.codes], alphabet=tuple(alphabet))

    def collapse(self, columns: Sequence[str], keep_empty: bool = False) -> "Histories":
        """Merge rows that agree in history, release and ``columns``, adding their weights.

        Rows of weight zero hold no animals, and are left out unless ``keep_empty``.
        """
        slim = replace(self, covariates=self.covariates[list(columns)])
        keys = [*pack(self.codes), self.lost, *(slim.covariates[name] for name in columns)]
        empty = np.zeros(len(self), bool) if keep_empty else self.weight == 0
        examples, became = distinct_rows([*keys, empty])
        weight = np.bincount(became, self.weight, len(examples))
        kept = ~empty[examples]
        became = np.where(kept, np.cumsum(kept) - 1, -1)[became]
        return replace(slim.take(examples[kept]), weight=weight[kept], source=(slim, became))


def pack(codes: np.ndarray) -> list[np.ndarray]:
    """Keys for `distinct_rows`: the columns of a matrix of small codes, several to a number."""
    base = int(codes.max(initial=0)) + 2
    width = int(62 / np.log2(base))
    keys = []
    for start in range(0, codes.shape[1], width):
        key = np.zeros(len(codes), np.int64)
        for column in codes[:, start : start + width].T:
            key = key * base + column + 1
        keys.append(key)
    return keys


def distinct_rows(keys: Iterable[np.ndarray | pd.Series]) -> tuple[np.ndarray, np.ndarray]:
    """The first row of each distinct combination of ``keys``, and each row's combination."""
    combined: np.ndarray | None = None
    for key in keys:
        numbers, values = pd.factorize(key, use_na_sentinel=False)
        if combined is None:
            combined = numbers
        elif len(values) > 1:
            combined = pd.factorize(combined * len(values) + numbers)[0]
    assert combined is not None
    # Combinations are numbered as they appear, so each starts where the running maximum rises.
    return np.flatnonzero(np.diff(np.maximum.accumulate(combined), prepend=-1)), combined
