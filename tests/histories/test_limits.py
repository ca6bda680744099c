"""Absurd sizes are refused before they use memory or time, and large real ones are not."""

import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import ecocapture as ec
from ecocapture.model_selection import m_array


@pytest.mark.skipif(sys.platform != "linux", reason="the cap on memory is Linux's")
def test_absurd_sizes_are_refused_within_3_gb_and_30_cpu_seconds():
    script = Path(__file__).with_name("absurd_sizes.py")
    # Each thread of a numerical library reserves memory of its own.
    environment = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    done = subprocess.run(
        [sys.executable, script, str(3 * 10**9), "30"],
        capture_output=True,
        text=True,
        env=environment,
    )
    outcomes = dict(map(json.loads, done.stdout.splitlines()))
    assert done.returncode == 0, (list(outcomes)[-1:], done.stderr)
    assert len(outcomes) > 70
    refused = {
        k for k, said in outcomes.items() if said.startswith("ValueError") and "limit" in said
    }
    assert {k: said for k, said in outcomes.items() if k not in refused} == {}


def test_a_gap_in_the_columns_is_found_without_listing_it():
    with pytest.raises(ValueError, match="y2 is missing"):
        ec.CormackJollySeber().fit({"y1": [1], f"y{10**15}": [1]})


def test_ten_years_of_days_and_200_states_are_within_the_limits():
    X = ec.CormackJollySeber(0.999, 0.1).simulate(n=[20], n_occasions=3650, random_state=0)
    assert ec.PoolOccasions(365).transform(X)["ch"].str.len().tolist() == [10] * 20
    states = np.arange(1, 201).reshape(-1, 2)
    assert m_array(states)["released"].sum() == 100
