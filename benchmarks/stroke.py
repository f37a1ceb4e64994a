"""Release the larger countries of the International Stroke Trial one by one, and pool them.

The question is the effect of aspirin on death or dependency at six months. FOLDER holds the trial's ist.csv.
This stores a summary of seeded repeats of the pooling, and stroke-releases.json: one real release for each
country, beside its non-private one.
"""

import json
import math
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import dpate
from benchmarks.runner import parse_with_folder, record
from benchmarks.studies import POOR_OUTCOME
from benchmarks.summaries import load_summary, run_and_summarise

FEWEST_ROWS = 500
# The trial as it is: only folds and noise change between runs.
FIXED: dict[str, dict[str, Any]] = {f"zeta = {zeta:g}": {"zeta": zeta} for zeta in (0.5, 1, 2, 4)}
# Each country's patients drawn afresh from the whole trial, so that there is a true effect to cover.
RESAMPLED: dict[str, dict[str, Any]] = {
    "resampled, no privacy": {"zeta": math.inf},
    "resampled, Adaptive": {"zeta": 1},
    "resampled, Ensemble": {"zeta": 1, "estimator": dpate.GFormula(), "mechanism": dpate.Ensemble()},
}
RUNS = dict.fromkeys(FIXED, 100) | dict.fromkeys(RESAMPLED, 500)


def trial(path: Path) -> pd.DataFrame:
    raw = pd.read_csv(path, usecols=["COUNTRY", "RXASP", "OCCODE"], encoding="latin-1")
    outcome = raw["OCCODE"].map(POOR_OUTCOME)
    return pd.DataFrame({"country": raw["COUNTRY"], "aspirin": raw["RXASP"] == "Y", "poor_outcome": outcome})


def countries(table: pd.DataFrame) -> dict[str, pd.DataFrame]:
    sizes = table["country"].value_counts()
    return {name: table[table["country"] == name] for name in sizes.index[sizes >= FEWEST_ROWS]}


def releases(
    tables: dict[str, pd.DataFrame], run: int | None = None, **options: Any
) -> dict[str, dpate.Release]:
    """Each country's release. A patient is in one country, so each country has the whole budget."""
    options = {"mechanism": dpate.Adaptive()} | options
    study = partial(
        dpate.Study, treatment="aspirin", outcome="poor_outcome", outcome_bounds=(0, 1), covariates=[]
    )
    return {
        name: dpate.estimate(study(table), seed=None if run is None else 1000 * run + number, **options)
        for number, (name, table) in enumerate(tables.items())
    }


def simulate(whole: pd.DataFrame, without_privacy: float, case: str, run: int) -> dict[str, float]:
    tables = countries(whole)
    if case in FIXED:
        return record(dpate.meta_analysis(releases(tables, run, **FIXED[case])), without_privacy)
    rng = np.random.default_rng(run)
    tables = {name: whole.sample(len(t), replace=True, random_state=rng) for name, t in tables.items()}
    risks = whole.groupby("aspirin")["poor_outcome"].mean()
    return record(dpate.meta_analysis(releases(tables, run, **RESAMPLED[case])), risks[True] - risks[False])


def main() -> None:
    folder, options = parse_with_folder(__doc__, ["ist.csv"])
    whole = trial(folder / "ist.csv")
    without_privacy = dpate.meta_analysis(releases(countries(whole), zeta=math.inf)).estimate
    run_and_summarise("stroke", RUNS, partial(simulate, whole, without_privacy), options)
    stored = {}
    for kind, zeta in [("private", 1), ("plain", math.inf)]:
        sites = releases(countries(whole), zeta=zeta)
        stored[kind] = {name: json.loads(release.to_json()) for name, release in sites.items()}
        print(dpate.meta_analysis(sites), end="\n\n")
    (options.results / "stroke-releases.json").write_text(json.dumps(stored) + "\n", encoding="utf-8")
    print(load_summary("stroke", options.results).to_string())


if __name__ == "__main__":
    main()
