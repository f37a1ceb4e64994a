"""Measure the error and the coverage of `Boosted` on studies whose design was drawn at random.

The designs are those of benchmarks.random_cases, with seeds that had no part in setting any constant. The
results go to random_designs-summary.csv, with a line for each design and budget.
"""

from pathlib import Path

import pandas as pd

from benchmarks import accuracy
from benchmarks.random_cases import random_case
from benchmarks.runner import RESULTS, parse, parser
from benchmarks.summaries import load_summary, run_and_summarise

SEEDS = range(1_000, 1_060)  # the constants of `Boosted` were set on the designs with seeds below 200
_RUNS_OF_METHOD = {"Boosted 1": 40, "Boosted 0.5": 10, "Boosted 3": 10, "Adaptive 1": 5, "DoubleML": 1}
RUNS = {f"{seed}: {method}": runs for method, runs in _RUNS_OF_METHOD.items() for seed in SEEDS}


def simulate(case: str, run: int) -> dict[str, float]:
    """One run. Every method sees the same table in the same run."""
    seed, method = case.split(": ")
    # Each design has tables and noise of its own, so that the designs' errors are independent.
    return accuracy.measure(random_case(int(seed)), method, 1_000 * int(seed) + run)


def by_design(results: Path = RESULTS) -> pd.DataFrame:
    """The stored summary, with a line for each method and design."""
    stored = load_summary("random_designs", results)
    pairs = [(method, int(seed)) for seed, method in stored.index.str.split(": ")]
    return stored.set_axis(pd.MultiIndex.from_tuples(pairs, names=["method", "design"]))


def main() -> None:
    options = parse(parser(__doc__))
    run_and_summarise("random_designs", RUNS, simulate, options, summary_of=accuracy.summary_of)
    print(by_design(options.results).groupby("method")[["coverage", "relative_width"]].mean().round(3))


if __name__ == "__main__":
    main()
