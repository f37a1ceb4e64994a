"""Run a simulation many times, keep each result in a CSV file, and pick up where an earlier run stopped.

A benchmark names its cases and says how to do one run of one of them:

    def simulate(case: str, run: int) -> dict[str, float]:
        simulation = datasets.low_overlap(seed=run)
        return record(dpate.estimate(simulation.study(), zeta=ZETAS[case], seed=run), simulation.effect)

    if __name__ == "__main__":
        run_cases("example", list(ZETAS), simulate, runs=500, options=parse(parser(__doc__)))
        print(summarise(load("example")))

The file has the columns `case` and `run`, then one for each number that `simulate` returns. Where no figure
needs every run, use `benchmarks.summaries` instead.
"""

import argparse
import csv
import io
import math
import re
import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pandas as pd
from joblib import Parallel, delayed, parallel_config
from threadpoolctl import threadpool_limits
from tqdm import tqdm

ROOT = Path(__file__).resolve().parents[1]
RESULTS = ROOT / "nbs" / "evidence" / "results"
DIGITS = 5  # significant figures kept in the files

Simulate = Callable[[str, int], Mapping[str, float]]
Row = dict[str, str]


@dataclass(frozen=True)
class Options:
    """The flags that every benchmark shares. The time limit counts from when this is made."""

    only: str | None = None
    redo: str | None = None
    runs: int | None = None
    minutes: float = math.inf
    results: Path = RESULTS
    jobs: int = 2
    started: float = field(default_factory=time.monotonic)

    def out_of_time(self) -> bool:
        return time.monotonic() - self.started >= 60 * self.minutes

    def chooses(self, name: str, case: str) -> bool:
        return bool(re.search(self.only or "", f"{name}/{case}"))

    def redoes(self, name: str, case: str) -> bool:
        return bool(self.redo and re.search(self.redo, f"{name}/{case}"))


def checked_pattern(text: str) -> str:
    """The value of a flag that must be a regular expression."""
    try:
        re.compile(text)
    except re.error as error:
        raise argparse.ArgumentTypeError(f"{text!r} is not a regular expression: {error}") from None
    return text


def positive(kind: type[int] | type[float]) -> Callable[[str], float]:
    """The type of a flag that must be a number above zero."""

    def number(text: str) -> float:
        if not kind(text) > 0:
            raise argparse.ArgumentTypeError(f"must be more than 0, not {text}")
        return kind(text)

    return number


def parser(description: str | None = None) -> argparse.ArgumentParser:
    """A command line with the shared flags, to which a benchmark may add its own."""
    flags = argparse.ArgumentParser(
        description=description,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        epilog="A PATTERN is a regular expression, searched for in FILE/CASE (FILE without its .csv).",
    )
    add = flags.add_argument
    add("--only", type=checked_pattern, metavar="PATTERN", help="run only the cases that match")
    add(
        "--redo",
        type=checked_pattern,
        metavar="PATTERN",
        help="first forget the stored runs of matching cases",
    )
    add("--runs", type=positive(int), metavar="N", help="runs per case, in place of each case's own number")
    add("--minutes", type=positive(float), default=math.inf, metavar="M", help="start no run after this")
    add("--results", type=Path, default=RESULTS, metavar="DIR", help="the folder of stored results")
    add("--jobs", type=positive(int), default=2, metavar="N", help="processes (default: 2)")
    return flags


def options_of(args: argparse.Namespace) -> Options:
    """The shared flags among parsed arguments."""
    return Options(args.only, args.redo, args.runs, args.minutes, args.results, args.jobs)


def parse(flags: argparse.ArgumentParser, argv: Sequence[str] | None = None) -> Options:
    """Read a command line that has no flags of its own."""
    return options_of(flags.parse_args(argv))


def _parse_folder(description: str | None, files: Iterable[str], nargs: str | None) -> tuple[Any, Options]:
    flags = parser(description)
    flags.add_argument("folder", type=Path, nargs=nargs, metavar="FOLDER", help="the folder of the data")
    args = flags.parse_args()
    if missing := [file for file in files if args.folder and not (args.folder / file).is_file()]:
        flags.error(f"{args.folder} lacks {', '.join(missing)}")
    return args.folder, options_of(args)


def parse_with_folder(description: str | None, files: Iterable[str]) -> tuple[Path, Options]:
    """Read a command line that also names a folder of data, and check that these files are in it."""
    return _parse_folder(description, files, nargs=None)


def parse_with_optional_folder(description: str | None, files: Iterable[str]) -> tuple[Path | None, Options]:
    """As `parse_with_folder`, for a benchmark that can do some of its work without the data."""
    return _parse_folder(description, files, nargs="?")


def _read(path: Path) -> list[Row]:
    """The stored rows, less a last line that a killed process left unfinished."""
    text = path.read_text(encoding="utf-8") if path.exists() else ""
    return list(csv.DictReader(io.StringIO(text[: text.rfind("\n") + 1])))


def _columns(rows: Iterable[Row]) -> list[str]:
    return list(dict.fromkeys(["case", "run", *(name for row in rows for name in row)]))


def _rewrite(path: Path, rows: list[Row]) -> None:
    """Replace the file in one step, so that a kill leaves the old one or the new one."""
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_suffix(".tmp")
    with draft.open("w", encoding="utf-8", newline="") as file:
        writer = csv.DictWriter(file, _columns(rows), lineterminator="\n")
        writer.writeheader()
        writer.writerows(rows)
    draft.replace(path)


def _store(path: Path, rows: list[Row], arrivals: Iterable[Row]) -> None:
    """Append each row as it arrives; one that brings a new column rewrites the file."""
    _rewrite(path, rows)
    columns = _columns(rows)
    for row in arrivals:
        rows.append(row)
        if row.keys() <= set(columns):
            with path.open("a", encoding="utf-8", newline="") as file:
                csv.DictWriter(file, columns, lineterminator="\n").writerow(row)
        else:
            columns = _columns(rows)
            _rewrite(path, rows)


def _one_run(simulate: Simulate, case: str, run: int) -> Row:
    numbers = {name: f"{float(value):.{DIGITS}g}" for name, value in simulate(case, run).items()}
    return {"case": case, "run": str(run), **numbers}


def _in_parallel(simulate: Simulate, todo: Iterable[tuple[str, int]], options: Options) -> Iterator[Row]:
    """Results as they finish. Runs are handed out one at a time, so that the time limit is kept."""
    tasks = (delayed(_one_run)(simulate, *task) for task in todo if not options.out_of_time())
    with parallel_config("loky", inner_max_num_threads=1), threadpool_limits(1):
        yield from Parallel(options.jobs, return_as="generator_unordered", batch_size=1)(tasks)


def run_cases(
    name: str,
    cases: Sequence[str],
    simulate: Simulate,
    runs: int | Mapping[str, int],
    options: Options | None = None,
) -> int:
    """Do the runs that `name`.csv lacks, case by case, and return how many time did not allow.

    `simulate(case, run)` must take all its randomness from `run`. `runs` is one count, or one for each case.
    """
    options = options or Options()
    path = options.results / f"{name}.csv"
    chosen = [case for case in cases if options.chooses(name, case)]
    stale = {case for case in chosen if options.redoes(name, case)}
    rows = [row for row in _read(path) if row["case"] not in stale]
    done = {(row["case"], int(row["run"])) for row in rows}
    counts = {case: options.runs or (runs if isinstance(runs, int) else runs[case]) for case in chosen}
    todo = [(case, run) for case in chosen for run in range(counts[case]) if (case, run) not in done]
    if todo:
        arrivals = _in_parallel(simulate, todo, options)
        _store(path, rows, tqdm(arrivals, desc=name, total=len(todo), unit="run", mininterval=1))
        _rewrite(path, sorted(rows, key=lambda row: (row["case"], int(row["run"]))))
    return len(todo) - (len(rows) - len(done))


def forget_runs(name: str, kept: Mapping[str, int], results: Path = RESULTS) -> None:
    """Keep only so many of the first runs of these cases. Other cases keep all of theirs."""
    path = results / f"{name}.csv"
    _rewrite(path, [row for row in _read(path) if int(row["run"]) < kept.get(row["case"], math.inf)])


def record(release: Any, truth: float) -> dict[str, float]:
    """What `summarise` needs from a release: its estimate, its interval if it has one, and the truth."""
    numbers = {"truth": truth, "estimate": release.estimate}
    if release.se is not None:
        numbers["se"] = release.se
    if release.ci is not None:
        numbers["low"], numbers["high"] = release.ci
    return numbers


def load(name: str, results: Path = RESULTS) -> pd.DataFrame:
    """The stored runs of one benchmark."""
    path = results / f"{name}.csv"
    rows = _read(path)
    if not rows:
        raise FileNotFoundError(f"There are no results in {path}. Run the benchmark that makes them first.")
    table = pd.DataFrame(rows).replace("", math.nan)
    return table.astype({column: float for column in table.columns[2:]} | {"run": int})


def summarise(table: pd.DataFrame, value: str = "estimate", by: str | list[str] = "case") -> pd.DataFrame:
    """For each case: runs, mean, sd, bias, RMSE and, given `low` and `high`, coverage and median width."""
    table = table.dropna(subset=value).assign(error=lambda t: t[value] - t["truth"])
    columns = {
        "runs": (value, "size"),
        "mean": (value, "mean"),
        "sd": (value, "std"),
        "bias": ("error", "mean"),
        "rmse": ("error", lambda error: (error**2).mean() ** 0.5),
    }
    if "low" in table:
        covered = table["truth"].between(table["low"], table["high"]).astype(float)
        table = table.assign(covered=covered.where(table["low"].notna()), width=table["high"] - table["low"])
        columns |= {"coverage": ("covered", "mean"), "width": ("width", "median")}
    return table.groupby(by, sort=False).agg(**columns)
