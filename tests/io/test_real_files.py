"""The files that MARK, RMark, E-SURGE and PRESENCE ship, against their CSV twins."""

import re

import numpy as np
import pandas as pd
import pytest

from ecocapture import NestSurvival, read_histories
from ecocapture.histories.parsing import parse_histories
from tests.shared import shared_path

SEXES = {"groups": {"sex": ["Male", "Female"]}}
NESTS = ["Robel", "PpnGrass", "Native", "Planted", "Wetland", "AgeDay1"]
TWINS = {
    "blackduck.txt": ("blackduck", {}),
    "blckduck.inp": ("blackduck", {"covariates": ["BirdAge", "Weight", "Wing_Len", "condix"]}),
    "brownadt.inp": ("brownie", {"groups": {"ReleaseAge": ["Adult"]}}),
    "brownie.inp": ("brownie", {}),
    "california-male-mallard.inp": ("california_mallard", {}),
    "capsid.inp": ("capsid", {}),
    "chase.inp": ("chase_salmon", {"groups": {"group": ["adult", "jack"]}}),
    "dipper.inp": ("dipper", SEXES),
    "dipper.txt": ("dipper", {"covariates": ["sex"]}),
    "ed.inp": ("dipper", SEXES),
    "ed.txt": ("dipper", {}),
    "ed_males.inp": ("dipper", {"groups": {"sex": ["Male"]}}),
    "edwardsandeberhardt.inp": ("edwards_eberhardt", {}),
    "edwardsandeberhardt.txt": ("edwards_eberhardt", {}),
    "geese.inp": ("geese", {}),
    "geese.txt": ("geese", {}),
    "ld1.inp": ("ld1", {"groups": {"marked_as": ["young", "adult"]}}),
    "ms_rdsimple1.inp": ("rd_simple1", {}),
    "mssurv.inp": ("mstrata", {}),
    "mstrata.txt": ("mstrata", {}),
    "nicholsmsoccupancy.inp": ("spotted_owl_multistate", {}),
    "robust.inp": ("robust", {}),
    "robust.txt": ("robust", {}),
    "simple_closed1.inp": ("simple_closed1", {}),
    "skinks.pao": ("grand_skink", {}),
    "weta.pao": ("weta", {}),
    "weta.txt": ("weta", {}),
    "wolf.inp": ("wolf", {}),
}


def twin_of(name):
    return pd.read_csv(shared_path(f"data/{name}.csv"), dtype={"ch": str})


def lowered(X):
    text = [name for name in X if X[name].dtype.kind == "O" and name != "ch"]
    return X.assign(**{n: X[n].str.lower() for n in text}).rename(columns=str.lower)


def counts(X, columns):
    histories = parse_histories(X)
    keys = [histories.text(), histories.lost, *(X[name].to_numpy() for name in columns)]
    return pd.Series(histories.weight).groupby(keys).sum().loc[lambda n: n > 0].to_dict()


@pytest.mark.parametrize("file", TWINS)
def test_twins_hold_the_same_histories(file):
    name, options = TWINS[file]
    found, twin = (
        lowered(read_histories(shared_path(f"data/raw/{file}"), **options)),
        lowered(twin_of(name)),
    )
    shared = [c for c in found if c in twin and not re.fullmatch(r"ch|freq|site|y[\d_]+", c)]
    for column in map(str.lower, options.get("groups", ())):
        twin = twin[twin[column].isin(found[column])]
    assert counts(found, shared) == counts(twin, shared)


def test_survey_covariates_and_seasons_of_presence():
    found, twin = read_histories(shared_path("data/raw/weta.pao")), twin_of("weta")
    for k in range(1, 6):
        observer = sum(j * found[f"Obs{j}_{k}"] for j in (1, 2, 3))
        np.testing.assert_array_equal(observer, twin[f"observer{k}"])
    assert parse_histories(read_histories(shared_path("data/raw/skinks.pao"))).surveys == (3,) * 5


@pytest.mark.parametrize(
    ("file", "twin", "names"),
    [
        ("killdeer.inp", "killdeer_nests", None),
        ("killdeer.txt", "killdeer_nests", None),
        ("mallard.txt", "mallard_nests", None),
        ("mallardnestexample.inp", "mallard_nests", NESTS),
    ],
)
def test_twins_hold_the_same_nests(file, twin, names):
    found, twin = read_histories(shared_path(f"data/raw/{file}"), covariates=names), twin_of(twin)
    if file == "mallard.txt":
        # The twin calls 4 nests roadside that this file does not, so pandas is the reference.
        twin = pd.read_csv(shared_path(f"data/raw/{file}"), sep="\t")
    columns = [name for name in found if name in twin]
    ours, theirs = (t[columns].sort_values(columns, ignore_index=True) for t in (found, twin))
    pd.testing.assert_frame_equal(ours, theirs, check_dtype=False, atol=1e-4)
    assert NestSurvival().fit(found).loglik_ == pytest.approx(NestSurvival().fit(twin).loglik_)


def test_every_file_is_read_or_needs_its_columns_named():
    paths = sorted(shared_path("data/raw").iterdir())
    assert len(paths) > 70
    for path in paths:
        try:
            found = read_histories(path)
        except ValueError as error:
            kind, n = re.search(r"each (record|nest) has (\d+) numbers", str(error)).groups()
            names = [str(k) for k in range(int(n) - 5 * (kind == "nest"))]
            found = read_histories(
                path, **{"covariates": names} if kind == "nest" else {"groups": {"g": names}}
            )
        assert len(found) >= 8, path
