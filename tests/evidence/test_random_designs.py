"""The random designs are what they claim to be, and their stored results are current."""

import numpy as np
import pandas as pd
import pytest

from benchmarks import random_designs, runner
from benchmarks.random_cases import random_case
from benchmarks.summaries import load_summary


def test_a_seed_always_gives_the_same_design():
    first, second = (random_case.__wrapped__(3).draw(0, n=500).table for _ in range(2))
    pd.testing.assert_frame_equal(first, second)


@pytest.mark.parametrize("seed", [0, 8, 28])
def test_a_design_is_confounded_and_its_oracle_finds_the_stated_truth(seed):
    draws = [random_case(seed).draw(run, n=5_000) for run in range(12)]
    oracles = np.array([draw.oracle for draw in draws])
    crude = np.mean([draw.table.groupby("a")["y"].mean().diff()[1] for draw in draws])
    assert abs(oracles.mean() - draws[0].truth) < oracles.std() < abs(crude - draws[0].truth) / 2


def test_the_stored_study_is_complete_and_current():
    assert load_summary("random_designs")["runs"].to_dict() == random_designs.RUNS
    stored, case = runner.load("random_designs").set_index("case")["estimate"], "1011: Boosted 1"
    assert random_designs.simulate(case, 0)["estimate"] == pytest.approx(stored[case], rel=1e-3)
