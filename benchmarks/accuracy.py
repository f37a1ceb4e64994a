"""Measure the error and the coverage of `Boosted` against a known truth, beside other methods.

The studies are those of benchmarks.cases. FOLDER, if given, holds the four real studies whose covariates some
of them use. The results go to accuracy-summary.csv, with a line for each study and method.
"""

import math
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import dpate
from benchmarks import peers
from benchmarks.cases import (
    BEYOND_REACH,
    DEVELOPMENT,
    HELD_OUT,
    REAL_FILES,
    REAL_NAMES,
    Case,
    Draw,
    real_case,
)
from benchmarks.questions import QUESTIONS
from benchmarks.runner import RESULTS, parse_with_optional_folder, record, summarise
from benchmarks.summaries import load_summary, run_and_summarise

# The constants of `Boosted` were set on seeds up to 10,000.
FIRST_TABLE_SEED, FIRST_NOISE_SEED = 7_000_000, 8_000_000
SIMULATED = DEVELOPMENT | HELD_OUT | BEYOND_REACH
STUDIES = [*REAL_NAMES, *SIMULATED]
GROUPS = {
    **dict.fromkeys([*REAL_NAMES, *DEVELOPMENT], "tuned on"),
    **dict.fromkeys(HELD_OUT, "held out"),
    **dict.fromkeys(BEYOND_REACH, "beyond reach"),
}
LARGE, LARGE_ROWS = "Boosted 1 large", 200_000


def _with_dpate(mechanism: str, zeta: float, draw: Draw, seed: int) -> dpate.Release:
    return dpate.estimate(draw.study(), zeta=zeta, mechanism=mechanism, seed=seed)


METHODS: dict[str, Callable[[Draw, int], Any]] = {
    **{f"Boosted {zeta:g}": partial(_with_dpate, "boosted", zeta) for zeta in (1, 0.5, 3, math.inf)},
    LARGE: partial(_with_dpate, "boosted", 1),
    "Adaptive 1": partial(_with_dpate, "adaptive", 1),
    "DoubleML": peers.double_ml,
    "EBM 1": peers.private_ebm,
}
_SLOW = {"many_sites: DoubleML": 10}  # a run takes about ten seconds

# Each case is named "STUDY: METHOD". They run in this order, so the main figures come first.
RUNS = {
    **{f"{study}: Boosted 1": 1000 if study == "skewed_costs" else 300 for study in STUDIES},
    **{f"{question}: Boosted 1": 300 for question in QUESTIONS},
    **{f"{study}: Adaptive 1": 100 for study in STUDIES},
    **{f"{study}: {LARGE}": 100 for study in ("curves", "products")},
    **{f"{study}: Boosted 0.5": 200 for study in STUDIES},
    **{f"{study}: Boosted {zeta}": 150 for zeta in ("3", "inf") for study in STUDIES},
    **{f"skewed_costs: Boosted {zeta}": 1000 for zeta in ("0.5", "3", "inf")},  # near its aim, and quick
    **{f"{study}: {peer}": 20 for peer in ("DoubleML", "EBM 1") for study in STUDIES},
    **_SLOW,
}


def measure(source: Case, method: str, run: int) -> dict[str, float]:
    """One run of a method on a study. Every method sees the same table in the same run."""
    draw = source.draw(FIRST_TABLE_SEED + run, n=LARGE_ROWS if method == LARGE else None)
    answer = METHODS[method](draw, FIRST_NOISE_SEED + run)
    return record(answer, draw.truth) | {"oracle": draw.oracle, "rows": len(draw.table)}


def simulate(folder: Path | None, case: str, run: int) -> dict[str, float]:
    """One run of a case, which is a study or a question with a method."""
    study, method = case.split(": ")
    if study in QUESTIONS:
        return record(*QUESTIONS[study](FIRST_TABLE_SEED + run, {"zeta": 1, "seed": FIRST_NOISE_SEED + run}))
    return measure(
        real_case(study, folder) if folder and study in REAL_NAMES else SIMULATED[study], method, run
    )


_FEW_RUNS = 20


def summary_of(runs: pd.DataFrame) -> pd.DataFrame:
    """Each case's error beside the oracle's on the same tables, its coverage and its interval's width."""
    runs = runs.reindex(columns=runs.columns.union(["oracle", "rows"], sort=False))
    found, oracle = summarise(runs), summarise(runs, "oracle")
    first = runs[runs["run"] < _FEW_RUNS]
    return pd.DataFrame(
        {
            "runs": found["runs"],
            "rows": runs.groupby("case")["rows"].first(),
            "truth": runs.groupby("case")["truth"].first(),
            "bias": found["bias"],
            "rmse": found["rmse"],
            "over_oracle": found["rmse"] / oracle["rmse"],
            "over_oracle_in_first_20": summarise(first)["rmse"] / summarise(first, "oracle")["rmse"],
            "coverage": found["coverage"],
            "relative_width": found["width"] / 2 / (1.96 * found["rmse"]),
        }
    )


def table_of(column: str, results: Path = RESULTS) -> pd.DataFrame:
    """One stored measure, with a line for each study or question and a column for each method."""
    stored = load_summary("accuracy", results)[column]
    stored.index = stored.index.str.split(": ", expand=True)
    return stored.unstack().reindex(index=stored.index.unique(0), columns=list(METHODS))


def geometric_mean(values: pd.Series) -> float:
    return float(np.exp(np.log(values).mean()))


def main() -> None:
    folder, options = parse_with_optional_folder(__doc__, REAL_FILES)
    lacking = [] if folder else [case for case in RUNS if case.split(": ")[0] in REAL_NAMES]
    run_and_summarise(
        "accuracy", RUNS, partial(simulate, folder), options, summary_of=summary_of, skipped=lacking
    )
    for column in ("over_oracle", "coverage", "relative_width"):
        print(f"\n{column}\n{table_of(column, options.results).round(2).to_string(na_rep='')}")


if __name__ == "__main__":
    main()
