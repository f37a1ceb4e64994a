"""Store a summary of each case's runs, and keep only the few runs that a figure or a test needs.

While a case is under way its runs go to NAME.csv, so that it can be resumed. Once it is complete, its summary
goes to NAME-summary.csv, and NAME.csv keeps only its first runs. The tests repeat run 0, to notice results
that the code no longer gives.
"""

from collections.abc import Callable, Collection, Mapping
from pathlib import Path

import pandas as pd

from benchmarks.runner import DIGITS, RESULTS, Options, Simulate, forget_runs, load, run_cases, summarise

# From the runs of some cases to a table that is indexed by case, and has the column `runs`.
Summarise = Callable[[pd.DataFrame], pd.DataFrame]


def load_summary(name: str, results: Path = RESULTS) -> pd.DataFrame:
    """The stored summary of one benchmark, indexed by case."""
    path = results / f"{name}-summary.csv"
    if not path.is_file():
        raise FileNotFoundError(f"There are no results in {path}. Run the benchmark that makes them first.")
    return pd.read_csv(path, index_col="case")


def _save_summary(name: str, results: Path, summary: pd.DataFrame) -> None:
    """Replace the file in one step, so that a kill leaves the old one or the new one."""
    draft = results / f"{name}-summary.tmp"
    summary.to_csv(draft, index_label="case", float_format=f"%.{DIGITS}g", lineterminator="\n")
    draft.replace(draft.with_suffix(".csv"))


def run_and_summarise(
    name: str,
    runs: Mapping[str, int],
    simulate: Simulate,
    options: Options,
    *,
    summary_of: Summarise = summarise,
    plotted: Mapping[str, int] | None = None,
    skipped: Collection[str] = (),
) -> int:
    """Complete the cases that have no full summary yet, and return how many runs time did not allow.

    `runs` gives each case its number of runs. `plotted` says how many runs of a case a figure shows. The
    `skipped` cases cannot be run here, and keep their stored results.
    """
    results = options.results
    chosen = [case for case in runs if options.chooses(name, case) and case not in skipped]
    wanted = {case: options.runs or runs[case] for case in chosen}
    stored = load_summary(name, results) if (results / f"{name}-summary.csv").is_file() else pd.DataFrame()
    if stale := [case for case in wanted if options.redoes(name, case) and case in stored.index]:
        stored = stored.drop(stale)
        _save_summary(name, results, stored)
    summarised = dict(zip(stored.index, stored.get("runs", []), strict=True))
    todo = [case for case, count in wanted.items() if summarised.get(case, 0) < count]
    if not todo:
        return 0
    left = run_cases(name, todo, simulate, runs, options)
    if left == sum(wanted[case] for case in todo):
        return left
    table = load(name, results)
    complete = [case for case in todo if (table["case"] == case).sum() >= wanted[case]]
    if complete:
        fresh = summary_of(table[table["case"].isin(complete)])
        merged = pd.concat([stored.drop(complete, errors="ignore"), fresh])
        _save_summary(name, results, merged.loc[[case for case in runs if case in merged.index]])
        forget_runs(name, {case: (plotted or {}).get(case, 1) for case in complete}, results)
    return left
