"""The reference cases' data, and comparison with their posteriors."""

import json

import numpy as np
import pandas as pd

from tests.shared import shared_path


def table(name):
    return pd.read_csv(shared_path(f"data/{name}.csv"))


def case(name):
    cases = json.loads(shared_path("reference/ipm.json").read_text())
    return next(c for c in cases if c["id"] == name)


def wrynecks():
    nests = table("wryneck").rename(columns={"f": "found", "j": "last_alive", "k": "last_checked"})
    return nests.assign(failed=1 - nests["x"])


def woodchats():
    names = {"age": "stage", "mother_age": "stage", "fledglings": "young"}
    files = {"X": "capture_histories", "counts": "counts", "productivity": "productivity"}
    return {key: table(f"woodchat5_{file}").rename(columns=names) for key, file in files.items()}


def assert_posterior(name, found, within=0.25, sd_rtol=0.15):
    """``found`` maps the reference's names to rows of result tables."""
    reference = pd.DataFrame(case(name)["posterior"]).T.loc[list(found)]
    ours = pd.DataFrame(
        [row[["estimate", "se"]] for row in found.values()], list(found), dtype=float
    )
    gaps = (ours["estimate"] - reference["mean"]) / reference["sd"]
    ratios = ours["se"] / reference["sd"]
    print(f"{name}: gap {gaps.abs().max():.2f} SD; SDs {ratios.min():.2f} to {ratios.max():.2f}")
    assert gaps.abs().max() < within, gaps.abs().idxmax()
    np.testing.assert_allclose(ratios, 1, atol=sd_rtol)


def rows(estimates, stem):
    return {f"{stem}[{k + 1}]": row for k, (_, row) in enumerate(estimates.iterrows())}
