"""Resample five real studies, and compare non-private AIPW with Ensemble and Adaptive.

FOLDER holds nhefs.csv, cattaneo.csv, pension401k.csv, rhc.csv and ist.csv. Each run draws the table's rows
with replacement, and errors are measured from the table's own non-private linear AIPW estimate, which is
not a known truth. Beside the summary, this writes studies-answers.csv, which sets that estimate beside each
study's published one.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import dpate
from benchmarks.runner import parse_with_folder, record
from benchmarks.summaries import load_summary, run_and_summarise

POOR_OUTCOME = {1: 1.0, 2: 1.0, 3: 0.0, 4: 0.0}  # dead or dependent; the codes 0 and 9 are missing
NOT_BASELINE = "X ptid sadmdte dschdte dthdte lstctdte death t3d30 adld3p urin1 swang1 dth30".split()  # noqa: SIM905


@dataclass(frozen=True)
class RealStudy:
    """How to read one study, and its published answer with that answer's standard error."""

    file: str
    treatment: str
    outcome: str
    bounds: tuple[float, float]
    covariates: str | None  # None for all the baseline columns
    known: tuple[float, float]
    options: dict[str, Any] = field(default_factory=dict)
    tidy: Callable[[pd.DataFrame], pd.DataFrame] = lambda table: table

    def study(self, table: pd.DataFrame) -> dpate.Study:
        names = self.covariates.split() if self.covariates else [c for c in table if c not in NOT_BASELINE]
        return dpate.Study(
            table,
            treatment=self.treatment,
            outcome=self.outcome,
            outcome_bounds=self.bounds,
            covariates=names,
            # Resampling repeats rows, so a real value such as an income of -9 can look like a code.
            missing_values={column: [] for column in [self.outcome, *names]},
            **self.options,
        )


STUDIES = {
    "NHEFS": RealStudy(
        "nhefs.csv",
        "qsmk",
        "wt82_71",
        (-50, 50),
        "sex race age education smokeintensity smokeyrs exercise active wt71",
        (3.33, 0.50),
        tidy=lambda table: table.dropna(subset="wt82_71"),
    ),
    "Birth weight": RealStudy(
        "cattaneo.csv", "mbsmoke", "bweight", (0, 6000), "mmarried mage fbaby medu prenatal1", (-231.0, 26.2)
    ),
    "401(k)": RealStudy(
        "pension401k.csv",
        "e401",
        "net_tfa",
        (-50_000, 250_000),
        "age inc educ fsize marr twoearn db pira hown",
        (6020, 830),
    ),
    "Heart catheter": RealStudy(
        "rhc.csv", "swang1", "dth30", (0, 1), None, (0.057, math.nan), {"treated": "RHC"}
    ),
    "Stroke trial": RealStudy(
        "ist.csv",
        "RXASP",
        "OCCODE",
        (0, 1),
        "AGE SEX RSBP RCONSC RDELAY STYPE",
        (-0.0125, 0.0070),
        tidy=lambda table: table.assign(OCCODE=table["OCCODE"].map(POOR_OUTCOME)),
    ),
}
METHODS = {"non-private": (dpate.Adaptive(), math.inf)} | {
    f"{name} {zeta:g}": (mechanism, zeta)
    for name, mechanism in (("ensemble", dpate.Ensemble()), ("adaptive", dpate.Adaptive()))
    for zeta in (0.5, 1, 2)
}


@cache
def table_of(folder: Path, name: str) -> pd.DataFrame:
    """A study's table, with the columns in use alone."""
    real = STUDIES[name]
    wanted = [real.treatment, real.outcome, *real.covariates.split()] if real.covariates else None
    table = real.tidy(pd.read_csv(folder / real.file, usecols=wanted, encoding="latin-1"))
    return table.astype({c: "category" for c in table if not pd.api.types.is_numeric_dtype(table[c])})


@cache
def exact(folder: Path, name: str) -> dpate.Release:
    """Non-private linear AIPW on the whole table."""
    return dpate.estimate(
        STUDIES[name].study(table_of(folder, name)), zeta=math.inf, mechanism=dpate.Adaptive()
    )


def resampled(folder: Path, name: str, run: int) -> dpate.Study:
    table = table_of(folder, name)
    return STUDIES[name].study(table.iloc[np.random.default_rng(run).integers(len(table), size=len(table))])


def simulate(folder: Path, case: str, run: int) -> dict[str, float]:
    name, method = case.split(": ")
    mechanism, zeta = METHODS[method]
    release = dpate.estimate(resampled(folder, name, run), zeta=zeta, mechanism=mechanism, seed=run)
    return record(release, exact(folder, name).estimate)


def _runs(name: str, method: str) -> int:
    if "ensemble" in method:  # its error is almost all its known noise
        return 100
    if name in ("Heart catheter", "Stroke trial"):  # slow, for their text columns
        return 500 if method in ("non-private", "adaptive 1") else 200
    return 2000 if method in ("non-private", "adaptive 1") else 500


FILES = [real.file for real in STUDIES.values()]
RUNS = {f"{name}: {method}": _runs(name, method) for name in STUDIES for method in METHODS}


def main() -> None:
    folder, options = parse_with_folder(__doc__, FILES)
    run_and_summarise("studies", RUNS, partial(simulate, folder), options)
    answers = pd.DataFrame(
        [
            (name, (r := exact(folder, name)).n, r.estimate, r.se, *real.known)
            for name, real in STUDIES.items()
        ],
        columns=["study", "n", "estimate", "se", "known", "known_se"],
    )
    answers.to_csv(options.results / "studies-answers.csv", index=False, float_format="%.5g")
    print(answers.to_string(index=False), load_summary("studies", options.results).to_string(), sep="\n\n")


if __name__ == "__main__":
    from benchmarks import studies  # under its own name, by which worker processes can find its caches

    studies.main()
