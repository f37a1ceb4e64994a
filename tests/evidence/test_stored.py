"""The stored results are complete, and their first runs are what the code gives today."""

from functools import partial

import pytest

from benchmarks import coverage, paper, planning, runner, studies, targets, utility
from benchmarks.summaries import load_summary
from tests.paths import STUDIES


def assert_current(name, cases, simulate, rel=1e-3, absolute=1e-6):
    first = runner.load(name).query("run == 0").set_index("case")
    today = {case: {key: float(value) for key, value in simulate(case, 0).items()} for case in cases}
    assert today
    stale = [
        case
        for case, numbers in today.items()
        if first.loc[case, list(numbers)].to_dict() != pytest.approx(numbers, rel=rel, abs=absolute)
    ]
    assert not stale, f"These cases of {name} are stale. Run their benchmark with --redo: {stale}"


@pytest.mark.parametrize("benchmark", [coverage, studies, targets], ids=lambda module: module.__name__)
def test_each_summary_has_the_planned_runs(benchmark):
    assert load_summary(benchmark.__name__.removeprefix("benchmarks."))["runs"].to_dict() == benchmark.RUNS


def test_the_stored_coverage_study_is_current():
    assert_current("coverage", coverage.CASES, coverage.simulate, rel=2e-4, absolute=2e-4)


def test_the_stored_utility_study_is_current():
    counts = runner.load("utility").groupby("case").size().to_dict()
    assert counts == dict.fromkeys(utility.CASES, utility.RUNS)
    assert_current("utility", utility.CASES, utility.simulate, rel=2e-4, absolute=2e-4)


@pytest.mark.parametrize("name", ["low_overlap", "misspecified", "good_overlap", "alzheimer_like"])
def test_adaptives_stored_runs_in_the_papers_settings_are_current(name):
    cases = paper.Experiments().by_file()[name]
    built_in = [case for case in cases if case.startswith("adaptive built-in")]
    assert_current(name, built_in, lambda case, run: cases[case](run))


def test_the_stored_hard_cases_are_current():
    assert_current("targets", [case for case in targets.RUNS if "adaptive" in case], targets.simulate)


@pytest.mark.skipif(not STUDIES.is_dir(), reason="the real studies are not beside the checkout")
def test_the_stored_real_studies_are_current():
    cases = [f"{name}: adaptive 1" for name in studies.STUDIES]
    assert_current("studies", cases, partial(studies.simulate, STUDIES))
    assert_current("planning", ["NHEFS"], partial(planning.simulate, STUDIES))
