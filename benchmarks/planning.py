"""Compare the standard error that `plan` forecasts with the spread of real estimates.

FOLDER holds the real studies of benchmarks.studies, whose rows each run resamples. A simulated setting gets a
fresh table in each run. The comparison goes to planning-summary.csv.
"""

import math
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.stats import iqr

import dpate
from benchmarks.runner import parse_with_folder
from benchmarks.studies import FILES, STUDIES, resampled
from benchmarks.summaries import load_summary, run_and_summarise


class Guess(NamedTuple):
    """A study in round numbers, such as a paper about it would report."""

    outcome_sd: float
    treated_share: float
    explained: float
    auc: float


GUESSES = {
    "NHEFS": Guess(8, 0.25, 0.1, 0.65),
    "Birth weight": Guess(570, 0.2, 0.0, 0.7),
    "401(k)": Guess(39_000, 0.35, 0.35, 0.75),
    "Heart catheter": Guess(0.47, 0.4, 0.2, 0.8),
    "Stroke trial": Guess(0.48, 0.5, 0.2, 0.5),
    "low_overlap": Guess(0.19, 0.45, 0.75, 0.9),
    "misspecified": Guess(0.47, 0.5, 0.6, 0.65),
    "good_overlap": Guess(0.5, 0.5, 0.05, 0.65),
    "many_covariates": Guess(0.28, 0.5, 0.97, 0.65),
    "alzheimer_like": Guess(1.6, 0.2, 0.1, 0.7),
    "nonlinear": Guess(0.22, 0.5, 0.3, 0.65),
}
QUICK = ("NHEFS", "Birth weight", "401(k)", "low_overlap", "alzheimer_like")  # get more runs and more methods
EVERYWHERE = [("Boosted", 1.0), ("Adaptive", 1.0), ("Not private", math.inf)]
WHERE_QUICK = [("Boosted", 0.5), ("Adaptive", 0.5), ("Adaptive", 2.0), ("Ensemble GFormula", 1.0)]


def methods(case: str) -> list[tuple[str, float]]:
    return EVERYWHERE + WHERE_QUICK * (case in QUICK)


def draw(folder: Path, case: str, run: int) -> dpate.Study:
    return (
        resampled(folder, case, run) if case in STUDIES else getattr(dpate.datasets, case)(seed=run).study()
    )


def simulate(folder: Path, case: str, run: int) -> dict[str, float]:
    study, estimates = draw(folder, case, run), {}
    for method, zeta in methods(case):
        paper: dict[str, Any] = {"mechanism": dpate.Ensemble(), "estimator": dpate.GFormula()}
        own = {"mechanism": dpate.Boosted() if method == "Boosted" else dpate.Adaptive()}
        options = paper if "Ensemble" in method else own
        release = dpate.estimate(study, zeta=zeta, seed=run, **options)
        estimates[f"{method} {zeta:g}"] = release.estimate
        estimates[f"{method} {zeta:g} width"] = float(np.ptp(release.ci or (0, 0)))
    return estimates


def compare(folder: Path, runs: pd.DataFrame) -> pd.DataFrame:
    """The real sd, plain and from quartiles, beside the forecast with and without `explained` and `auc`."""
    lines = []
    for case in (case for case in GUESSES if case in set(runs["case"])):
        known = dpate.estimate(draw(folder, case, 0), zeta=math.inf, mechanism=dpate.Adaptive())
        guess = GUESSES[case]._asdict()
        plan = partial(
            dpate.plan, n=known.n, outcome_bounds=known.outcome_bounds, n_covariates=len(known.covariates)
        )
        bare = {name: guess[name] for name in ("outcome_sd", "treated_share")}
        for method, zeta in methods(case):
            estimates = runs.loc[runs["case"] == case, f"{method} {zeta:g}"]
            full, rough = (plan(zeta=zeta, **given).methods[method] for given in (guess, bare))
            lines.append(
                {"case": case, "n": known.n, **guess, "method": method, "zeta": zeta, "runs": len(estimates)}
                | {"real": estimates.std(), "typical": iqr(estimates, scale="normal")}
                | {"forecast": full.se, "bare": rough.se, "forecast_width": full.width}
                | {"real_width": runs.loc[runs["case"] == case, f"{method} {zeta:g} width"].median()}
            )
    return pd.DataFrame(lines).set_index("case")


def main() -> None:
    folder, options = parse_with_folder(__doc__, FILES)
    runs = {case: 250 if case in QUICK else 120 for case in GUESSES}
    run_and_summarise(
        "planning", runs, partial(simulate, folder), options, summary_of=partial(compare, folder)
    )
    table = load_summary("planning", options.results)
    ratios = table.assign(ratio=table["forecast"] / table["real"])
    print(ratios.pivot_table("ratio", "case", ["method", "zeta"], sort=False).round(2).to_string())


if __name__ == "__main__":
    main()
