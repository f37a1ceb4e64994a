"""The simulation runner, and the paper's experiments at a small size."""

import math
import time
from functools import partial

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import LinearRegression

import dpate
from benchmarks import paper, planning, report, runner, studies, targets
from dpate import datasets
from tests.paths import STUDIES


class Toy:
    """A simulation that notes its calls, and can be interrupted."""

    def __init__(self, stop_at=None):
        self.calls, self.stop_at = [], stop_at

    def __call__(self, case, run):
        if (case, run) == self.stop_at:
            raise KeyboardInterrupt
        self.calls.append((case, run))
        return {"truth": 0, "estimate": run / 3} | (
            {"low": run - 1.5, "high": run + 1} if "," in case else {}
        )


CASES = ["plain", "with, interval"]


def run(folder, toy, runs=3, **options):
    return runner.run_cases("toy", CASES, toy, runs, runner.Options(results=folder, **{"jobs": 1} | options))


def test_an_interrupted_benchmark_resumes_and_ends_with_the_same_file(tmp_path):
    run(tmp_path / "whole", Toy())
    with pytest.raises(KeyboardInterrupt):
        run(tmp_path, Toy(stop_at=(CASES[1], 2)))
    with (tmp_path / "toy.csv").open("a") as file:
        file.write('"with, interval",2,0,0.6')  # killed in the middle of a line
    assert run(tmp_path, toy := Toy()) == 0
    assert toy.calls == [(CASES[1], 2)]
    assert (tmp_path / "toy.csv").read_text() == (tmp_path / "whole" / "toy.csv").read_text()


def test_two_processes_give_the_same_file_as_one(tmp_path):
    for jobs in (1, 2):
        run(tmp_path / str(jobs), lambda case, run: {"estimate": run / 7}, jobs=jobs)
    assert (tmp_path / "1" / "toy.csv").read_text() == (tmp_path / "2" / "toy.csv").read_text()


@pytest.mark.parametrize(
    "options, expected",
    [
        ({}, []),
        ({"redo": "toy/pla"}, [("plain", 0), ("plain", 1), ("plain", 2)]),
        ({"redo": "plain", "only": "interval"}, []),
        ({"only": "interval", "runs": 4}, [(CASES[1], 3)]),
    ],
)
def test_flags_choose_what_runs_and_lose_nothing_else(tmp_path, options, expected):
    run(tmp_path, Toy())
    runner.run_cases("toy", CASES, toy := Toy(), 3, runner.Options(results=tmp_path, jobs=1, **options))
    assert toy.calls == expected
    assert len(runner.load("toy", tmp_path)) == 6 + ("runs" in options)


def test_no_run_starts_after_the_time_limit(tmp_path):
    assert run(tmp_path, toy := Toy(), minutes=1, started=time.monotonic() - 61) == 6
    assert toy.calls == []


@pytest.mark.parametrize("argv", [["--runs", "0"], ["--only", "("], ["--minutes", "nan"]])
def test_a_bad_flag_is_named(argv, capsys):
    with pytest.raises(SystemExit):
        runner.parse(runner.parser(), argv)
    assert f"argument {argv[0]}" in capsys.readouterr().err


def test_summarise(tmp_path):
    run(tmp_path, Toy())
    table = runner.summarise(runner.load("toy", tmp_path))
    expected = dict(runs=3, mean=1 / 3, sd=1 / 3, bias=1 / 3, rmse=(5 / 27) ** 0.5, coverage=2 / 3, width=2.5)
    assert table.loc[CASES[1]].to_dict() == pytest.approx(expected, rel=1e-4)
    assert table.loc["plain", ["coverage", "width"]].isna().all()


def test_missing_results_are_reported(tmp_path):
    with pytest.raises(FileNotFoundError, match="Run the benchmark"):
        runner.load("toy", tmp_path)


@pytest.fixture(scope="module")
def small(tmp_path_factory):
    """One run of every case, with a twenty-fifth of the rows and folds."""
    folder = tmp_path_factory.mktemp("results")
    assert paper.run_all(runner.Options(runs=1, results=folder, jobs=1), shrink=25) == 0
    return folder


@pytest.mark.parametrize("name", paper.EXPERIMENTS)
def test_every_case_gives_a_finite_estimate(small, name):
    table = runner.load(name, small)
    assert set(table["case"]) == set(paper.Experiments().by_file()[name])
    assert np.isfinite(table.filter(["estimate", "noiseless"]).sum(axis="columns", min_count=1)).all()


def test_only_trees_remove_the_misspecified_bias(small):
    values = runner.load("misspecified", small).set_index("case")["noiseless"]
    assert values["ensemble G linear"] == pytest.approx(0.07, abs=0.03)
    for case in ["G tree", "AIPW logistic/tree", "AIPW tree/linear", "AIPW tree/tree"]:
        assert values[f"ensemble {case}"] == pytest.approx(0.2, abs=0.02)


@pytest.mark.parametrize("name", ["tuning", *paper.EXPERIMENTS])
def test_the_stored_cases_are_the_planned_ones(name):
    assert set(runner.load(name)["case"]) == set(paper.Experiments().by_file()[name])


def test_a_stored_run_can_be_reproduced():
    table = runner.load("low_overlap").set_index(["case", "run"])
    cases = paper.Experiments().low_overlap()
    for case, column in [("after LPGM19, clip 0.05", "estimate"), ("ensemble G linear", "noiseless")]:
        assert cases[case](3)[column] == pytest.approx(table.loc[(case, 3), column], rel=1e-4)


@pytest.mark.parametrize("constants", ["paper", "tight"])
@pytest.mark.parametrize("estimator", [dpate.GFormula(), dpate.IPW(clip=0.1), dpate.AIPW(clip=0.2)])
def test_noise_added_afterwards_is_the_pipelines_own(estimator, constants):
    simulation = datasets.good_overlap(1003, seed=0)
    numbers = paper.noiseless(estimator, 10, simulation, 0)
    mechanism = dpate.Ensemble(10, interval=None, constants=constants)
    for zeta in (1.5, 1e8):
        release = dpate.estimate(
            simulation.study(), zeta=zeta, estimator=estimator, mechanism=mechanism, seed=0
        )
        assert numbers[f"{constants}_sd"] / zeta == pytest.approx(release.noise_sd, rel=1e-5)
    assert release.estimate == pytest.approx(numbers["noiseless"], abs=1e-6)


@pytest.mark.parametrize("constants", ["paper", "tight"])
def test_stored_adds_noise_of_the_right_size(constants):
    runs = report.stored("good_overlap", 0.5, constants)
    ensemble = runs[runs["case"] == "ensemble AIPW"]
    noise = ensemble["estimate"] - ensemble["noiseless"]
    assert noise.std() == pytest.approx(ensemble[f"{constants}_sd"].iloc[0] / 0.5, rel=0.04)
    assert set(runs["zeta"].dropna()) == {0.5}


def test_subsample_and_aggregate_matches_a_plain_rewrite():
    simulation = datasets.many_covariates(240, seed=0)
    data, scores = simulation.data, []
    for fold in np.random.default_rng([5, 1]).permutation(240).reshape(3, 2, -1):
        for train, test in (fold, fold[::-1]):
            predictions = [
                LinearRegression()
                .fit(arm[simulation.covariates], arm["y"])
                .predict(data.loc[test, simulation.covariates])
                .clip(-1, 1)
                for _, arm in data.loc[train].groupby("a")
            ]
            scores.append(predictions[1] - predictions[0])
    assert paper.subsample_and_aggregate(3, simulation, 5)["noiseless"] == pytest.approx(np.mean(scores))


def test_tuning_uses_other_tables_and_must_come_first(tmp_path):
    plan = paper.Experiments(tmp_path).by_file()
    case = "after LPGM19, clip 0.2"
    reported, pilot = plan["low_overlap"][case], plan["tuning"][f"low_overlap: {case}"]
    assert not reported.setting(20, seed=0).data.equals(pilot.setting(20, seed=0).data)
    with pytest.raises(FileNotFoundError, match="--only tuning"):
        reported(0)


def test_the_verdict_follows_the_table():
    rmse = {"after A": 2, "after B": 1, "ensemble X": 3, "ensemble Y": 1.01, "adaptive Z": 0.5}
    table = pd.DataFrame({"rmse": rmse, "sd": rmse, "sd before noise": math.nan, "bias": 0, "runs": 100})
    heading, _, *lines = report.verdict(table).splitlines()
    assert "after B" in heading
    assert lines == [
        "- It is **better** than: ensemble X.",
        "- It is too close to call against: ensemble Y.",
        "- It is **worse** than: adaptive Z.",
    ]


def test_a_shifted_result_is_flagged_as_a_gap(tmp_path):
    table = runner.load("effect_of_k")
    table.loc[table["case"] == "ensemble G, K 50", "noiseless"] += 0.003
    table.to_csv(tmp_path / "effect_of_k.csv", index=False)
    assert report.against_published("effect_of_k", math.inf).loc["ensemble G, K 50", "gap"] == ""
    assert (
        report.against_published("effect_of_k", math.inf, tmp_path).loc["ensemble G, K 50", "gap"] == "mean"
    )


def stale(name, cases, simulate):
    """The cases whose first stored run is not what the code gives today."""
    first = runner.load(name).query("run == 0").set_index("case")
    today = {case: {key: float(value) for key, value in simulate(case, 0).items()} for case in cases}
    assert today
    return [
        case
        for case, numbers in today.items()
        if first.loc[case, list(numbers)].to_dict() != pytest.approx(numbers, rel=1e-3, abs=1e-6)
    ]


@pytest.mark.parametrize("name", ["low_overlap", "misspecified", "good_overlap", "alzheimer_like"])
def test_the_defaults_stored_runs_in_the_papers_settings_are_current(name):
    cases = paper.Experiments().by_file()[name]
    defaults = [case for case in cases if case.startswith("adaptive default")]
    assert not stale(name, defaults, lambda case, run: cases[case](run)), "Redo them: see benchmarks.paper."


def test_the_stored_hard_cases_are_current():
    cases = [case for case in targets.RUNS if "adaptive" in case]
    assert not stale("targets", cases, targets.simulate), "Redo them: see benchmarks.targets."


def test_the_stored_real_studies_are_current():
    folder = STUDIES
    if not folder.is_dir():
        pytest.skip("the real studies are not beside the checkout")
    cases = [f"{name}: adaptive 1" for name in studies.STUDIES]
    assert not stale("studies", cases, partial(studies.simulate, folder)), "RunSettings: make studies"
    assert not stale("planning", ["NHEFS"], partial(planning.simulate, folder)), "RunSettings: make planning"
