"""Measure the accuracy and the coverage of private risks and restricted means, for a time to an event.

The simulated cases are released at zeta = 1. Without noise, the results are also
compared with those of lifelines, which must be installed for that, and with the values for the Rotterdam
breast cancer cohort, if FOLDER is given and holds its rotterdam.csv.
"""

import importlib.util
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import dpate
from benchmarks import runner
from benchmarks.summaries import load_summary, run_and_summarise
from benchmarks.survival_cases import CASES, HORIZON, oracle, truth

RUNS = dict.fromkeys(CASES, 300)
TIMES = tuple(HORIZON * np.arange(1, 21) / 20)
_FIRST_SEED = 100_000  # the method was built on seeds below this
_RUNS_WITH_ONE_TIME = 30  # a width varies little between runs
_LINES = {"control": "control_", "treated": "treated_", "difference": ""}  # and their intervals' prefixes


def simulate(name: str, run: int) -> dict[str, float]:
    case, seed = CASES[name], _FIRST_SEED + run
    draw, (risks, restricted_means) = case.draw([seed, 0]), truth(case, TIMES)
    study, true_curves = draw.study(), dict(zip(_LINES, [*risks, risks[1] - risks[0]], strict=True))
    truths = {"ate": true_curves["difference"][-1], "rmst": restricted_means[1] - restricted_means[0]}
    before_horizon = draw.table["end"].where(draw.table["time"] < HORIZON)
    numbers = {"events": (draw.table["end"] == 1).mean(), "censored": (before_horizon == 0).mean()}
    for (estimand, true), best in zip(truths.items(), oracle(case, draw), strict=True):
        release = dpate.estimate(study, zeta=1, estimand=estimand, seed=seed)
        assert release.ci is not None
        numbers |= {
            f"{estimand} error": release.estimate - true,
            f"{estimand} oracle error": best - true,
            f"{estimand} coverage": release.ci[0] <= true <= release.ci[1],
            f"{estimand} width": release.ci[1] - release.ci[0],
        }
    curves = dpate.risk_curves(study, TIMES, zeta=1, seed=seed).to_frame()
    for line, prefix in _LINES.items():
        covered = (curves[f"{prefix}low"] <= true_curves[line]) & (
            true_curves[line] <= curves[f"{prefix}high"]
        )
        numbers |= {f"{line} at {time:g}": hit for time, hit in zip(TIMES, covered, strict=True)}
    numbers["curve width"] = (curves["high"] - curves["low"]).iloc[-1]
    if run < _RUNS_WITH_ONE_TIME:
        alone = dpate.risk_curves(study, [HORIZON], zeta=1, seed=seed).to_frame()
        numbers["one time width"] = (alone["high"] - alone["low"]).item()
    return numbers


def summarise(table: pd.DataFrame) -> pd.DataFrame:
    """Each column's mean, and the root mean square of each error."""
    table = table.drop(columns="run").set_index("case")
    squares = table.filter(like="error").pow(2).rename(columns=lambda name: name.replace("error", "rmse"))
    means = table.groupby("case", sort=False).mean().join(np.sqrt(squares.groupby("case").mean()))
    return means.assign(runs=table.groupby("case").size())


def _trial(seed: int, has_competing: bool, in_whole_years: bool) -> pd.DataFrame:
    rng, n = np.random.default_rng(seed), 5_000
    treated = rng.integers(2, size=n)
    times = np.array(
        [rng.uniform(0, 9, n), rng.weibull(0.8 + 0.7 * treated) * 7, rng.exponential(12, n)][
            : 2 + has_competing
        ]
    )
    first = times.min(axis=0)
    return pd.DataFrame(
        {"a": treated, "time": np.ceil(first) if in_whole_years else first, "end": times.argmin(axis=0)}
    )


def _against_lifelines() -> Iterator[dict[str, Any]]:
    """For each kind of trial, the quantity on which dpate and lifelines differ most, in standard errors."""
    from lifelines import AalenJohansenFitter, KaplanMeierFitter
    from lifelines.utils import restricted_mean_survival_time

    trials = {
        "Kaplan-Meier": (False, False),
        "Kaplan-Meier, whole years": (False, True),
        "Aalen-Johansen": (True, False),
    }
    for seed, (name, (has_competing, in_whole_years)) in enumerate(trials.items()):
        table = _trial(seed, has_competing, in_whole_years)
        roles: dict[str, Any] = {"treatment": "a", "outcome": "time", "event": "end", "covariates": []}
        study = dpate.Study(table, outcome_bounds=(0, HORIZON), competing=[2] * has_competing, **roles)
        arms = [table[table["a"] == arm] for arm in (0, 1)]
        if has_competing:
            fits = [AalenJohansenFitter(calculate_variance=False).fit(t["time"], t["end"], 1) for t in arms]
        else:
            fits = [KaplanMeierFitter().fit(t["time"], t["end"]) for t in arms]
        peer = np.array([fit.cumulative_density_.iloc[:, 0].asof(list(TIMES)) for fit in fits])
        curves = dpate.risk_curves(study, TIMES, zeta=math.inf, seed=0)
        ours = np.array([curves.control.estimate, curves.treated.estimate])
        arm, at = np.unravel_index(np.abs(ours - peer).argmax(), peer.shape)
        se = (curves.treated if arm else curves.control).se[at]
        yield _row(f"{name}: the furthest of 40 risks", float(ours[arm, at]), se, float(peer[arm, at]))
        release = dpate.estimate(study, zeta=math.inf, seed=0)
        yield _row(f"{name}: risk difference", release.estimate, release.se, peer[1, -1] - peer[0, -1])
        if not has_competing:
            release = dpate.estimate(study, zeta=math.inf, estimand="rmst", seed=0)
            control, treated = (restricted_mean_survival_time(fit, t=HORIZON) for fit in fits)
            yield _row(f"{name}: restricted mean", release.estimate, release.se, treated - control)


def _against_rotterdam(path: Path) -> Iterator[dict[str, Any]]:
    """The references are Kaplan-Meier risks of death in five years: crude, and weighted by propensity."""
    roles: dict[str, Any] = {"treatment": "hormon", "outcome": "dtime", "event": "death"}
    covariates = ["age", "meno", "size", "grade", "nodes", "pgr", "er", "chemo"]
    for name, columns, references in [
        ("crude", [], (0.359, 0.244)),
        ("adjusted", covariates, (0.204, 0.268)),
    ]:
        study = dpate.Study(pd.read_csv(path), outcome_bounds=(0, 1826), covariates=columns, **roles)
        curves = dpate.risk_curves(study, [1826], zeta=math.inf, seed=0)
        for arm, curve, reference in zip(
            ("treated", "control"), (curves.treated, curves.control), references, strict=True
        ):
            yield _row(f"Rotterdam, {name}: {arm} risk", curve.estimate[0], curve.se[0], reference)
    for estimand, whom, reference in [
        ("ate", "everyone", 0.204 - 0.268),
        ("att", "the treated", 0.359 - 0.446),
    ]:
        release = dpate.estimate(study, zeta=math.inf, estimand=estimand, seed=0)
        yield _row(f"Rotterdam, adjusted: difference for {whom}", release.estimate, release.se, reference)


def _row(case: str, estimate: float, se: float | None, reference: float) -> dict[str, Any]:
    return {"case": case, "dpate": estimate, "se": se, "reference": reference}


def compare(folder: Path | None, results: Path) -> None:
    """Store the comparisons that can be made here. The stored rows of the others stay."""
    path = results / "survival-peers.csv"
    rows: list[dict[str, Any]] = []
    if importlib.util.find_spec("lifelines"):
        rows += _against_lifelines()
    else:
        print("lifelines is not installed, so the comparison with it was not repeated.")
    if folder is not None:
        rows += _against_rotterdam(folder / "rotterdam.csv")
    kept = pd.read_csv(path).to_dict("records") if path.exists() else []
    if table := {row["case"]: row for row in [*kept, *rows]}:
        frame = pd.DataFrame(list(table.values()))
        frame.to_csv(path, index=False, float_format=f"%.{runner.DIGITS}g", lineterminator="\n")
        print(frame.to_string(index=False))


def main() -> None:
    flags = runner.parser(__doc__)
    flags.add_argument("folder", type=Path, nargs="?", metavar="FOLDER", help="holds rotterdam.csv")
    args = flags.parse_args()
    if args.folder is not None and not (args.folder / "rotterdam.csv").is_file():
        flags.error(f"{args.folder} lacks rotterdam.csv")
    options = runner.options_of(args)
    options.results.mkdir(parents=True, exist_ok=True)
    compare(args.folder, options.results)
    if not run_and_summarise("survival", RUNS, simulate, options, summary_of=summarise):
        print(load_summary("survival", options.results).filter(regex="rmse|coverage|width").T.to_string())


if __name__ == "__main__":
    main()
