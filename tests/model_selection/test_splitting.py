import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn.model_selection import cross_val_score

from ecocapture import AnimalKFold, CormackJollySeber, expand_histories

X = pd.DataFrame({"ch": ["1110", "1010", "1000", "0110", "0101"], "freq": [9, 6, 14, -4, 3]})


def test_dividing_keeps_every_animal_and_balances_the_folds():
    cv = AnimalKFold(5, random_state=0)
    divided = cv.divide_counts(X)
    assert divided.groupby("ch")["freq"].sum().to_dict() == dict(
        zip(X["ch"], X["freq"], strict=True)
    )
    assert [divided["freq"].iloc[test].abs().sum() for _, test in cv.split(divided)] == [
        8,
        7,
        7,
        7,
        7,
    ]


@pytest.mark.parametrize("prepare", [AnimalKFold.divide_counts, lambda cv, X: expand_histories(X)])
@pytest.mark.slow
def test_a_fold_is_a_simple_random_sample_of_animals(prepare):
    found = []
    for seed in range(400):
        cv = AnimalKFold(3, random_state=seed)
        table = prepare(cv, X)
        held_out = table.iloc[list(cv.split(table))[1][1]]
        found.append(held_out["freq"][held_out["ch"] == "1000"].sum())
    edges = [-1, 2, 3, 4, 5, 6, 12]
    expected = 400 * np.diff(stats.hypergeom(36, 14, 12).cdf(edges))
    assert stats.chisquare(np.histogram(found, np.add(edges, 0.5))[0], expected).pvalue > 0.001


def test_divided_rows_score_as_their_animals_do():
    cv = AnimalKFold(3, random_state=1)
    divided = cv.divide_counts(X.assign(freq=10 * X["freq"]))
    scores = [
        cross_val_score(CormackJollySeber(), t, cv=cv) for t in (divided, expand_histories(divided))
    ]
    np.testing.assert_allclose(*scores)


def test_rows_of_several_animals_are_refused():
    with pytest.raises(ValueError, match=r"row 0 .* 9 animals.*divide_counts"):
        cross_val_score(CormackJollySeber(), X, cv=AnimalKFold())
    with pytest.raises(ValueError, match=r"row 0 .* 4.5 animals"):
        AnimalKFold().divide_counts(X.assign(freq=X["freq"] / 2))
    with pytest.raises(ValueError, match="divided into 3 folds, not 5"):
        next(AnimalKFold().split(AnimalKFold(3).divide_counts(X)))
