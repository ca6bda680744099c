"""The number of young in a brood."""

import inspect
import unicodedata
import warnings
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import special
from sklearn.utils.validation import check_is_fitted

from ecocapture.base.estimator import generator
from ecocapture.design.kinds import Positive, Probability
from ecocapture.design.param import Setting
from ecocapture.histories.containers import as_frame
from ecocapture.histories.core import distinct_rows
from ecocapture.histories.labels import name_key
from ecocapture.histories.limits import MOST_CENSORED_YOUNG, check_size
from ecocapture.histories.runs import run_stems
from ecocapture.hmm.autodiff import Traced
from ecocapture.hmm.operations import sum_over_time
from ecocapture.likelihood.extension import Extension, RowVariables, data
from ecocapture.model.declaration import Values
from ecocapture.population.field_table import FieldTable
from ecocapture.population.table_model import TableModel

_NODES = 40
_USED = ("young", "broods", "censored", "time", "freq")


@dataclass(frozen=True)
class _Broods:
    """``when`` is ``(time, 1, row)``, and ``freq`` counts the rows that are alike."""

    young: np.ndarray
    broods: np.ndarray
    censored: np.ndarray
    when: np.ndarray
    freq: np.ndarray
    truncated: bool

    def by_row(self, values: Values) -> dict[str, Traced]:
        return {name: sum_over_time(value * data(self.when)) for name, value in values.items()}

    def _chances(self, mean: Traced) -> Traced:
        """The Poisson log-probability of each row's number or, if it is censored, of no fewer."""
        logs = mean.apply("log")
        exact = logs * data(self.young) - mean - data(special.gammaln(self.young + 1))
        if not self.censored.any():
            return exact
        k = np.arange(self.young[self.censored].max())[:, None, None]
        each = (logs * data(k) - mean - data(special.gammaln(k + 1))).apply("exp")
        fewer = sum_over_time(each * data(self.censored & (k < self.young)))
        return exact * data(~self.censored) + (1 + 1e-15 - fewer).apply("log")

    def loglik(self, values: Values) -> Traced:
        at = self.by_row(values)
        mean = at["f"] * data(self.broods)
        if "sd" in at:
            nodes, weights = np.polynomial.hermite_e.hermegauss(_NODES)
            shares = weights / weights.sum()
            means = [mean * (at["sd"] * float(node)).apply("exp") for node in nodes]
            parts = [(self._chances(m).apply("exp"), -(-m).apply("expm1")) for m in means]
            chance, some = (
                sum(p[k] * float(w) for p, w in zip(parts, shares, strict=True)) for k in (0, 1)
            )
            found = np.log(chance)
        else:
            found, some = self._chances(mean), -(-mean).apply("expm1")
        if "zero" in at:
            empty = data(self.young == 0)
            found = found + (-at["zero"]).apply("log1p")
            found = found + (at["zero"] * empty * (-found * empty).apply("exp")).apply("log1p")
        return (found - np.log(some) if self.truncated else found) * data(self.freq[None, None])

    def determined(self, values: Values) -> Sequence[Traced]:
        return [value.apply("log") for value in self.by_row(values).values()]

    def observed(self) -> tuple[Sequence[np.ndarray], Any]:
        return [self.young, self.broods, self.censored], self.freq


class BroodSize(TableModel):
    """The number of young in a brood: Poisson, or one of its variants.

    X has ``young``; optionally ``time``; ``broods``, if a row is the total of several;
    ``censored``, which is 1 where there were at least that many; ``freq``, the number of rows like
    this one; and covariates. Formulas can use ``age`` and ``Age`` only if ``age`` is a column.

    Parameters
    ----------
    f : formula, number or Param, default "~ 1"
        The Poisson's mean, before any truncation or extra zeros. With ``sd``, its median.
    sd : formula, number or Param, optional
        If given, the log of each brood's mean is normal with this standard deviation.
    zero : formula, number or Param, optional
        If given, the chance that a brood fails outright.
    truncated : bool, default False
        Whether broods without young were left out.
    {fitting}

    Attributes
    ----------
    {attributes}

    References
    ----------
    Schaub, M. and Kéry, M. (2022). Integrated population models, chapter 4. Academic Press.

    Examples
    --------
    >>> BroodSize().fit({"young": [2, 0, 3, 3]}).estimates_["f"]["estimate"].round(3).tolist()
    [2.0]
    """

    f: Setting = "~ 1"
    sd: Setting | None = None
    zero: Setting | None = None
    _: KW_ONLY
    truncated: bool = False

    def _extension(
        self, X: Any, times: np.ndarray | None = None, merge: bool = True
    ) -> tuple[Extension, _Broods, np.ndarray]:
        table = FieldTable(X, "X")
        young, broods = table.numbers("young"), table.numbers("broods", 1, default=1)
        censored = table.numbers("censored", default=0) > 0
        if self.truncated and self.zero is not None:
            raise ValueError("Without the empty broods, zero cannot be estimated. Leave it out.")
        table.refuse(self.truncated & (young == 0), "young", "Remove it, or use truncated=False.")
        table.refuse(censored & (young == 0), "young", "At least 0 says nothing: remove the row.")
        cure = f"The limit for a censored brood is {MOST_CENSORED_YOUNG:,}."
        table.refuse(censored & (young > MOST_CENSORED_YOUNG), "young", cure)
        plain = self.sd is None and self.zero is None and not self.truncated
        table.refuse((broods > 1) & (not plain), "broods", "Totals suit the plain Poisson only.")
        if times is None:
            times = np.unique(table.numbers("time", -np.inf, default=1)).astype(int)
            times = times if len(times) > 1 else np.append(times, times + 1)
        position = table.position("time", times) if "time" in table else np.zeros(len(table), int)
        check_size(len(table), len(times))
        rows = table.as_rows(position[:, None] == np.arange(len(times)), _USED)
        if "stage" in table:
            rows = replace(rows, covariates=rows.covariates.astype({"stage": "category"}))
        settings = {"f": self.f, "sd": self.sd, "zero": self.zero}
        settings = {name: setting for name, setting in settings.items() if setting is not None}
        # A name that no setting mentions cannot tell rows apart. "Age" reads the column "age",
        # and "mass" a run such as mass1, mass2.
        mentioned = _folded(" ".join(map(_text_of, settings.values())))
        used = [
            rows.covariates[name]
            for name in rows.covariates
            if any(_folded(stem) in mentioned for stem in (str(name), *run_stems([name])))
        ]
        kept, kind = distinct_rows(
            [young, broods, censored, position, *used] if merge else [np.arange(len(rows))]
        )
        rows = replace(rows.take(kept), weight=np.bincount(kind, table.freq), source=(rows, kind))
        n_broods, n_young = table.freq @ broods, table.freq @ young
        term = _Broods(
            young[kept],
            broods[kept],
            censored[kept],
            rows.seen.T[:, None],
            rows.weight,
            self.truncated,
        )
        kinds = {
            "f": Positive(over="releases", start=(n_young + 0.5) / n_broods),
            "sd": Positive(over="releases", start=0.3),
            "zero": Probability(over="releases", start=0.2),
        }
        built_in = [name for name in ("time", "age") if name in table]
        variables = RowVariables("the broods", built_in, "Remove it, or give X a column for it.")
        extension = Extension(
            {name: kinds[name] for name in settings},
            settings,
            dict.fromkeys(settings, rows),
            dict.fromkeys(settings, variables),
            [term],
            float(n_broods),
            f"{n_broods:,.0f} broods, {n_young:,.0f} young",
            "of each brood's size, with the log of its factorial",
        )
        return extension, term, times

    def fit(self, X: Any, y: Any = None) -> Self:
        """Fit to a table of broods.

        Parameters
        ----------
        X : DataFrame
        y : ignored

        Returns
        -------
        self
        """
        extension, _, times = self._extension(X := as_frame(X, "X"))
        structure, histories = self._structure(extension, times)
        used = {column for design in structure.designs.values() for column in design.x_columns}
        # pandas and polars give this name to the numbers in a frequency table.
        if "count" in X.columns and "freq" not in X.columns and "count" not in used:
            warnings.warn(
                'The column "count" is not used, so each row counts once. If it is the number of '
                'broods of that size, rename it "freq".',
                stacklevel=2,
            )
        return self._fit_tables(structure, histories)

    def score(self, X: Any, y: Any = None) -> float:
        """The log-likelihood of a table, for each brood."""
        check_is_fitted(self)
        return self._mean_loglik(self._extension(X, self.fit_.structure.occasions.times, False)[0])

    def simulate(self, X: Any, *, random_state: Any = None) -> pd.DataFrame:
        """Return X with new numbers of ``young`` from the fit, none of them censored.

        A row whose ``freq`` is above 1 becomes that many rows.
        """
        check_is_fitted(self)
        read = FieldTable(given := as_frame(X, "X"), "X")
        table = given.iloc[read.positions[read.repeated("broods")]]
        stale = [c for c in table if c != "young" and name_key(c) in ("young", "censored", "freq")]
        table = table.drop(columns=stale).assign(young=1)
        table = table.reset_index(drop=True) if (read.freq > 1).any() else table
        extension, term, _ = self._extension(table, self.fit_.structure.occasions.times, False)
        rng, n = generator(random_state), len(table)
        found = term.by_row(self._values_to_simulate(extension, rng))
        at = {name: value.value.ravel() for name, value in found.items()}
        young, wanted = np.zeros(n, int), np.ones(n, bool)
        while wanted.any():
            mean = at["f"] * term.broods * np.exp(at.get("sd", 0) * rng.standard_normal(n))
            young[wanted] = (rng.poisson(mean) * (rng.random(n) >= at.get("zero", 0)))[wanted]
            wanted = self.truncated & (young == 0)
        return table.assign(young=young)


def _folded(text: str) -> str:
    return unicodedata.normalize("NFKC", text).lower()


def _text_of(setting: Any) -> str:
    """Every name that a setting could use."""
    if callable(setting):
        return str(inspect.signature(setting))
    parts = setting.get_params().values() if hasattr(setting, "get_params") else ()
    return " ".join([str(setting), *map(_text_of, parts)])
