"""Cross-validation by animal."""

import warnings
from collections.abc import Iterator
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from sklearn.model_selection import BaseCrossValidator

from ecocapture.histories.counts import whole_counts
from ecocapture.histories.limits import MOST_ARRAY_CELLS, check_argument, check_limit
from ecocapture.histories.parsing import as_table, parse_histories

FOLD = "animal_fold"


class AnimalKFold(BaseCrossValidator):
    """K folds of animals, dealt at random, for histories that may carry a ``freq``.

    ``KFold`` would hold out together all the animals that share a row, and so test each model
    on histories that it was never shown. A splitter can only choose whole rows, so rows of
    several animals must first go through `divide_counts` or `expand_histories`; `split` refuses
    them otherwise. Both give folds with the same distribution. For nests or broods, use ``KFold``.

    Parameters
    ----------
    n_splits : int, default 5
    random_state : int or numpy.random.Generator, optional

    Examples
    --------
    >>> from sklearn.model_selection import cross_val_score
    >>> from ecocapture import CormackJollySeber, datasets
    >>> cv = AnimalKFold(3, random_state=0)
    >>> X = cv.divide_counts(datasets.load_walleye())
    >>> cross_val_score(CormackJollySeber(p="~ time"), X, cv=cv).round(1)
    array([-0.2, -0.2, -0.2])
    """

    def __init__(self, n_splits: int = 5, *, random_state: Any = None) -> None:
        self.n_splits = n_splits
        self.random_state = random_state

    def get_n_splits(self, X: Any = None, y: Any = None, groups: Any = None) -> int:
        """Return the number of folds."""
        return self.n_splits

    def split(
        self, X: Any, y: Any = None, groups: Any = None
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield the positions of the training rows and of the test rows, for each fold."""
        if groups is not None:
            warnings.warn(
                "AnimalKFold ignores groups. To keep groups together, use GroupKFold.", stacklevel=2
            )
        return super().split(as_table(X), y)

    def divide_counts(self, X: Any) -> pd.DataFrame:
        """Deal each row's animals among the folds, without making a row for each animal.

        Parameters
        ----------
        X : DataFrame
            Histories, with whole numbers in ``freq``.

        Returns
        -------
        DataFrame
            Up to ``n_splits`` rows for each row of X, with their fold in ``animal_fold``.
        """
        table = as_table(X)
        histories = parse_histories(table)
        cure = "Check freq for a mistyped number."
        check_limit(histories.weight.sum(), MOST_ARRAY_CELLS, "animals to deal out", cure)
        left = whole_counts(histories)
        rng = np.random.default_rng(self.random_state)
        shares = []
        sizes = self._fold_sizes(int(left.sum()))
        check_limit(len(sizes) * len(left), MOST_ARRAY_CELLS, "rows times folds", "Lower n_splits.")
        for size in sizes:
            shares.append(rng.multivariate_hypergeometric(left, size))
            left = left - shares[-1]
        counts = np.transpose(shares)
        rows, folds = np.nonzero(counts)
        freq = np.where(histories.lost[rows], -1, 1) * counts[rows, folds]
        return table.take(rows).reset_index(drop=True).assign(freq=freq, **{FOLD: folds})

    def _fold_sizes(self, n_animals: int) -> np.ndarray:
        """Return the number of animals in each fold, as equal as they can be."""
        if not isinstance(self.n_splits, Integral) or not 2 <= self.n_splits <= n_animals:
            raise ValueError(
                f"n_splits={self.n_splits!r} cannot be used. Give a whole number from 2 to the "
                f"number of animals, {n_animals}."
            )
        check_argument("n_splits", self.n_splits)
        return n_animals // self.n_splits + (np.arange(self.n_splits) < n_animals % self.n_splits)

    def _iter_test_indices(
        self, X: Any = None, y: Any = None, groups: Any = None
    ) -> Iterator[np.ndarray]:
        """Return the positions of each fold's test rows."""
        table = as_table(X)
        if FOLD in table.columns:
            folds = table[FOLD].to_numpy()
            if set(folds) != set(range(self.n_splits)):
                raise ValueError(
                    f"X was divided into {len(set(folds))} folds, not {self.n_splits}. Call this "
                    "splitter's divide_counts on the original X."
                )
        else:
            try:
                histories = parse_histories(table)
            except ValueError as error:
                raise ValueError(f"{error} To split nests or broods, use KFold.") from None
            histories.refuse(
                histories.weight > 1,
                lambda row: (
                    f"stands for {histories.weight[row]:g} animals, and a fold takes whole rows"
                ),
                "Cross-validate cv.divide_counts(X), or expand_histories(X), in place of X.",
            )
            folds = np.repeat(np.arange(self.n_splits), self._fold_sizes(len(table)))
            folds = np.random.default_rng(self.random_state).permutation(folds)
        return (np.flatnonzero(folds == k) for k in range(self.n_splits))
