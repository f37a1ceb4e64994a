"""The simulation runner resumes, and stores runs and summaries without losing any."""

import time

import pytest

from benchmarks import runner
from benchmarks.summaries import load_summary, run_and_summarise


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


def summarised(folder, toy, **options):
    options = runner.Options(results=folder, jobs=1, **options)
    return run_and_summarise("toy", dict.fromkeys(CASES, 3), toy, options, plotted={CASES[1]: 2})


def test_a_summary_replaces_all_but_the_runs_that_are_plotted(tmp_path):
    run(tmp_path / "every run", Toy())
    expected = runner.summarise(runner.load("toy", tmp_path / "every run"))
    with pytest.raises(KeyboardInterrupt):
        summarised(tmp_path, Toy(stop_at=(CASES[1], 2)))
    assert summarised(tmp_path, toy := Toy()) == 0
    assert toy.calls == [(CASES[1], 2)]
    assert load_summary("toy", tmp_path).to_numpy() == pytest.approx(
        expected.to_numpy(), rel=1e-4, nan_ok=True
    )
    assert runner.load("toy", tmp_path).groupby("case").size().to_dict() == {CASES[0]: 1, CASES[1]: 2}


@pytest.mark.parametrize(
    "options, calls, counts",
    [
        ({}, [], [3, 3]),
        ({"redo": "plain"}, [("plain", 0), ("plain", 1), ("plain", 2)], [3, 3]),
        ({"only": "interval", "runs": 4}, [(CASES[1], 2), (CASES[1], 3)], [3, 4]),
        ({"runs": 4, "minutes": 1, "started": time.monotonic() - 61}, [], [3, 3]),
    ],
)
def test_a_summarised_case_runs_again_only_when_asked(tmp_path, options, calls, counts):
    summarised(tmp_path, Toy())
    summarised(tmp_path, toy := Toy(), **options)
    assert toy.calls == calls
    assert load_summary("toy", tmp_path)["runs"].tolist() == counts
