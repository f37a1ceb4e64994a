"""The oracle for a time to an event is unbiased, and the stored study of accuracy is complete and current."""

import numpy as np
import pytest

from benchmarks import survival
from benchmarks.summaries import load_summary
from benchmarks.survival_cases import CASES, oracle, truth
from tests.evidence.test_stored import assert_current


@pytest.mark.parametrize("name", ["competing", "yearly"])
def test_the_oracle_finds_the_truth(name):
    risks, means = truth(CASES[name], survival.TIMES)
    risk_difference, time_gained = oracle(CASES[name], CASES[name].draw(0, n=100_000))
    assert risk_difference == pytest.approx(np.diff(risks[:, -1]).item(), abs=0.009)
    assert time_gained == pytest.approx(np.diff(means).item(), abs=0.03)


def test_the_stored_study_is_complete_and_current():
    assert load_summary("survival")["runs"].to_dict() == survival.RUNS
    assert_current("survival", ["competing", "yearly"], survival.simulate)
