import numpy as np
import pandas as pd
import pytest
from sklearn.pipeline import make_pipeline

from ecocapture import PairHistories, RhoCJS
from tests.catalogue import simulated

BIRDS = pd.DataFrame(
    {
        "id": list("abcde"),
        "sex": ["F", "male", "M", "Female", "f"],
        "ch": ["1.01", "1.10", "0101", "0011", "1100"],
        "site": [1, 1, 2, 2, 3],
        "mass": [5.0, 6, 7, 8, 9],
    }
)
MATES = {"female": ["a", None], "male": ["b", "c"]}


def test_pairs_unmarked_mates_and_singles():
    X = PairHistories(MATES, shared=["site"]).fit_transform(BIRDS)
    assert X[["ch", "paired", "site"]].to_numpy().tolist() == [
        ["3.21", 1, 1],
        ["0202", 1, 2],
        ["0011", 0, 2],
        ["1100", 0, 3],
    ]
    np.testing.assert_array_equal(X["male_mass"], [6, 7, np.nan, np.nan])


def test_a_pipeline_from_individuals_equals_the_fit_on_pairs():
    X = simulated("pairs")
    sexes = {"F": str.maketrans("23", "01"), "M": str.maketrans("123", "011")}
    birds = pd.concat(
        pd.DataFrame(
            {"id": sex + X.index.astype(str), "sex": sex, "ch": X["ch"].str.translate(table)}
        )
        for sex, table in sexes.items()
    ).query("ch != '0000'")
    numbers = X.index[X["paired"] == 1].astype(str)
    mates = pd.DataFrame({"female": "F" + numbers, "male": "M" + numbers})
    pipeline = make_pipeline(
        PairHistories(mates.where(mates.isin(set(birds["id"])))), RhoCJS()
    ).fit(birds)
    assert pipeline.score(birds) == pytest.approx(RhoCJS().fit(X).score(X))


@pytest.mark.parametrize(
    ("birds", "mates", "message"),
    [
        (
            BIRDS,
            {"female": ["z"], "male": ["b"]},
            'row 0 of mates has the female "z", who is not in X',
        ),
        (BIRDS, {"female": ["b"], "male": ["a"]}, "of the other sex"),
        (BIRDS, {"female": ["d", "e"], "male": ["c", "c"]}, 'male "c", who is in several pairs'),
        (BIRDS, {"female": [None], "male": [None]}, "no male either"),
        (BIRDS, {"female": ["d"], "male": ["b"]}, 'row 1 .* "." on other occasions.*too: 3'),
        (BIRDS, {"female": ["e"], "male": ["c"]}, 'differs from its mate in "site"'),
        (BIRDS, {"Female": ["a"], "male": ["b"]}, 'mates has no column "female"'),
        (BIRDS.assign(freq=[-1, 1, 1, 1, 1]), MATES, "not lost on capture together"),
        (BIRDS.assign(freq=2), MATES, "is not one animal"),
        (BIRDS.assign(id=list("abcdd")), MATES, 'row 3 .* id "d"'),
        (BIRDS.assign(sex=list("FMMF?")), MATES, r'row 4 .* sex "\?"'),
    ],
)
def test_conflicting_records_are_refused(birds, mates, message):
    with pytest.raises(ValueError, match=message):
        PairHistories(mates, shared=["site"]).transform(birds)
