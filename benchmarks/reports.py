"""Measure `dpate.report` against known answers, and against DoubleML without privacy.

    python -m benchmarks.reports FOLDER

FOLDER holds pension401k.csv, the 401(k) study as DoubleML distributes it. Each figure is stored in
reports.csv, with the case that it was measured on. The shares and limits of a report were set on the seeds
that `--development` uses, and the stored figures come from other seeds.
"""

import argparse
import math
import re
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.random import Generator
from scipy.special import expit

import dpate
from benchmarks.runner import DIGITS, RESULTS, checked_pattern, positive
from dpate._arrays import Floats

Figures = dict[str, float]
RANGE = (25, 75)  # of every curve along age
GROUPS = ["north", "south", "west"]
GROUP_SHARES = [0.5, 0.35, 0.15]


class World(NamedTuple):
    """A simulated study whose effect varies with age, and is the same in every region."""

    n: int
    effect: Callable[[Floats], Floats]  # of the standardised age
    outcome: str = "normal"  # or "binary", or "skewed"
    rows_per_person: int = 1

    @property
    def bounds(self) -> tuple[float, float]:
        return {"normal": (-15, 15), "binary": (0, 1), "skewed": (0, 500)}[self.outcome]

    def draw(self, rng: Generator) -> pd.DataFrame:
        person = np.arange(self.n * self.rows_per_person) // self.rows_per_person
        x, size = rng.standard_normal((self.n, 5))[person], len(person)
        severity = 0.6 * x[:, 0] + 0.5 * x[:, 1] + 0.4 * np.abs(x[:, 2]) - 0.3
        a, truth = rng.random(size) < expit(0.8 * severity - 0.2), self.effect(x[:, 0])
        if self.outcome == "binary":
            y = (rng.random(size) < 0.1 + 0.4 * expit(severity - 1) + a * truth).astype(float)
        elif self.outcome == "skewed":
            y = (3 + 2 * expit(severity) + a * truth) * rng.lognormal(-0.5, 1, size)
        else:
            own_level = rng.normal(0, 0.7, self.n)[person] * (self.rows_per_person > 1)
            y = rng.normal(severity + a * truth + own_level)
        table = pd.DataFrame(x[:, 1:], columns=["x1", "x2", "x3", "x4"]).assign(age=50 + 12.5 * x[:, 0])
        region = rng.choice(GROUPS, size, p=GROUP_SHARES)
        return table.assign(region=region, a=a.astype(int), y=y, person=person)

    def study(self, table: pd.DataFrame) -> dpate.Study:
        return dpate.Study(
            table,
            treatment="a",
            outcome="y",
            outcome_bounds=self.bounds,
            covariates=["age", "x1", "x2", "x3", "x4"],
            person="person" if self.rows_per_person > 1 else None,
        )

    def average(self) -> float:
        points, weights = np.polynomial.hermite_e.hermegauss(60)
        return float(np.average(self.effect(points), weights=weights))

    def along(self, ages: Any) -> Floats:
        return self.effect((np.asarray(ages) - 50) / 12.5)


WORLDS = {
    "2,000 rows, a line": World(2_000, lambda z: 1 + 0.4 * z),
    "5,000 rows, binary outcome": World(5_000, lambda z: 0.1 + 0.08 * np.tanh(z), outcome="binary"),
    "10,000 rows, lognormal outcome": World(10_000, lambda z: 1.5 + np.tanh(z), outcome="skewed"),
    "20,000 rows, a wave": World(20_000, lambda z: 1 + 0.6 * np.sin(1.3 * z)),
    "3,000 people with 3 rows": World(3_000, lambda z: 1 + 0.2 * z**2, rows_per_person=3),
}
PEER_WORLD = WORLDS["20,000 rows, a wave"]


def _seed(rng: Generator) -> int:
    return int(rng.integers(2**31))


def _full_report(study: dpate.Study, rng: Generator) -> dpate.Report:
    return dpate.report(study, zeta=1, subgroups={"region": GROUPS}, curves={"age": RANGE}, seed=_seed(rng))


def _covers(release: Any, truth: float) -> bool:
    return bool(release.ci[0] <= truth <= release.ci[1])


def coverage(world: World, rngs: list[Generator]) -> Figures:
    """How often each interval covers, how often the test errs, and what the effect's interval costs."""
    runs, at_points, widths = [], [], []
    for number, rng in enumerate(rngs):
        study, truth = world.study(world.draw(rng)), world.average()
        found = _full_report(study, rng)
        curve, groups = found.curves["age"], found.subgroups["region"]
        at_points.append(curve.set_index("value").pipe(_covered_points, world))
        pvalue = found.subgroup_pvalues["region"]
        runs.append(
            {"coverage of the effect": _covers(found.effect, truth)}
            | {f"coverage of subgroup {name}": _covers(groups[name], truth) for name in GROUPS}
            | {"false alarms of the subgroup test": pvalue is not None and pvalue < 0.05}
            | {"share of points with a band": at_points[-1].notna().mean()}
        )
        if number < max(len(rngs) // 3, 1):  # widths vary little
            alone = dpate.estimate(study, zeta=1, seed=_seed(rng))
            widths.append([np.ptp(np.array(release.ci)) for release in (found.effect, alone)])
    points, (in_report, by_itself) = pd.DataFrame(at_points), np.mean(widths, axis=0)
    return {
        **{str(name): float(share) for name, share in pd.DataFrame(runs).mean().items()},
        "coverage of the curve's points": float(np.nanmean(points)),
        "coverage of the curve's worst point": float(points.mean().min()),
        "width over that of estimate": in_report / by_itself,
    }


def _covered_points(curve: pd.DataFrame, world: World) -> "pd.Series[float]":
    """Whether the band covers at each point; missing where it is the whole possible range."""
    truth, has_band = world.along(curve.index), curve["low"] > world.bounds[0] - world.bounds[1]
    return ((curve["low"] <= truth) & (truth <= curve["high"])).astype(float).where(has_band)


def _doubleml(table: pd.DataFrame, treatment: str, outcome: str, covariates: list[str], seed: int) -> Any:
    import doubleml
    from sklearn.ensemble import HistGradientBoostingClassifier, HistGradientBoostingRegressor

    np.random.seed(seed)  # noqa: NPY002 - DoubleML draws its folds from NumPy's global state
    settings = {"max_depth": 3, "max_iter": 100, "early_stopping": False, "random_state": seed}
    learners = HistGradientBoostingRegressor(**settings), HistGradientBoostingClassifier(**settings)
    return doubleml.DoubleMLIRM(doubleml.DoubleMLData(table, outcome, treatment, covariates), *learners).fit()


def _doubleml_curve(fitted: Any, values: Any, points: Any) -> tuple[Floats, Floats]:
    """DoubleML's `cate` on five cubic splines, and its standard error, at these points."""
    from sklearn.preprocessing import SplineTransformer

    splines = SplineTransformer(n_knots=3, knots="quantile").fit(np.array(values, float)[:, None])
    basis, wanted = (pd.DataFrame(splines.transform(np.array(x, float)[:, None])) for x in (values, points))
    low, estimate, high = fitted.cate(basis).confint(wanted, level=0.95).to_numpy().T
    return estimate, (high - low) / 2 / 1.96


def curve_error(rngs: list[Generator]) -> Figures:
    """The curve's RMSE over the stated range, for dpate and for DoubleML on the same tables."""
    squares = []
    for rng in rngs:
        table = PEER_WORLD.draw(rng)
        curve = _full_report(PEER_WORLD.study(table), rng).curves["age"]
        fitted = _doubleml(table, "a", "y", ["age", "x1", "x2", "x3", "x4"], _seed(rng))
        estimates = curve["estimate"], _doubleml_curve(fitted, table["age"], curve["value"])[0]
        squares.append([np.mean((each - PEER_WORLD.along(curve["value"])) ** 2) for each in estimates])
    ours, theirs = np.sqrt(np.mean(squares, axis=0))
    return {"RMSE of the curve": ours, "RMSE of DoubleML": theirs, "RMSE over DoubleML's": ours / theirs}


def awkward_covariates(rng: Generator, n: int = 10_000) -> pd.DataFrame:
    """Ten covariates, of which four are skewed and two have blanks, with a treatment and an outcome."""
    z = rng.standard_normal((n, 10))
    columns = {
        "normal": 50 + 10 * z[:, 0],
        "normal, unrelated": z[:, 1],
        "bounded": expit(1.7 * z[:, 2]),
        "binary": z[:, 3] > 0,
        "binary, 5%": z[:, 4] > 1.645,
        "lognormal": np.exp(10 + z[:, 5]),
        "mildly skewed": np.exp(0.5 * z[:, 6]),
        "70% zeros": 100 * (z[:, 7] - 0.52).clip(0),
        "30% blank": np.where(rng.random(n) < 0.3, np.nan, z[:, 8]),
        "skewed, 15% blank": np.where(rng.random(n) < 0.15, np.nan, np.exp(0.7 * z[:, 9])),
    }
    severity = z @ [0.4, 0, -0.3, 0.3, 0.2, 0.3, -0.25, 0.3, 0.25, 0.2]
    a = rng.random(n) < expit(severity - 0.3)
    return pd.DataFrame(columns).astype(float).assign(a=a.astype(int), y=rng.normal(severity + a))


def exact_differences(table: pd.DataFrame, weights: Floats | None = None) -> Floats:
    """Each covariate's standardised mean difference, with no clipping and no noise."""
    covariates, arm = table.drop(columns=["a", "y"]), table["a"]
    known = covariates.notna().mul(1 if weights is None else weights, axis=0)
    means = (covariates * known).groupby(arm).sum() / known.groupby(arm).sum()
    return np.asarray(means.diff().iloc[1] / np.sqrt(covariates.groupby(arm).var().mean()))


def balance_error(rngs: list[Generator]) -> Figures:
    """The private differences minus the exact ones. The exact weights are those of the private model."""
    from unittest.mock import patch

    from dpate._execution.blocks import Block
    from dpate._mechanisms.boosted.report import plan

    errors, stated = [], []
    for rng in rngs:
        table = awkward_covariates(rng)
        roles: dict[str, Any] = {"treatment": "a", "outcome": "y", "covariates": list(table)[:10]}
        study = dpate.Study(table, outcome_bounds=(-15, 15), missing_values=[], **roles)
        with patch.object(plan, "private_table", wraps=vars(plan)["private_table"]) as spy:
            found = dpate.report(study, zeta=1, seed=_seed(rng)).table
        block = Block(vars(study._table)["rows"], np.zeros((0, len(table)), int))
        propensity = spy.call_args.args[1].treatment.under(0, block)
        weights = 1 / np.where(table["a"], propensity, 1 - propensity)
        exact = exact_differences(table), exact_differences(table, weights)
        errors.append(found[["smd_before", "smd_after"]].to_numpy().T - exact)
        stated.append(found["noise_sd"].to_numpy())
    bias, noise, claimed = np.mean(errors, axis=0), np.std(errors, axis=0), np.mean(stated, axis=0)
    columns = {"bias before": bias[0], "bias after": bias[1], "noise before": noise[0]}
    columns |= {"noise after": noise[1], "stated noise": claimed}
    return {
        f"{what}: {name}": x for what, xs in columns.items() for name, x in zip(found.index, xs, strict=True)
    }


def pension(folder: Path, rngs: list[Generator]) -> Figures:
    """Without noise, the effect of 401(k) eligibility along income, and the robustness value."""
    table, bounds = pd.read_csv(folder / "pension401k.csv"), (-100_000, 300_000)
    covariates = ["age", "inc", "educ", "fsize", "marr", "twoearn", "db", "pira", "hown"]
    table["net_tfa"] = table["net_tfa"].clip(*bounds)
    roles: dict[str, Any] = {"treatment": "e401", "outcome": "net_tfa", "covariates": covariates}
    study, runs = dpate.Study(table, outcome_bounds=bounds, missing_values=[], **roles), []
    for rng in rngs:
        found = dpate.report(study, zeta=math.inf, curves={"inc": (10_000, 100_000)}, seed=_seed(rng))
        fitted, curve = _doubleml(table, "e401", "net_tfa", covariates, _seed(rng)), found.curves["inc"]
        theirs, their_se = _doubleml_curve(fitted, table["inc"], curve["value"])
        gaps = np.abs(curve["estimate"] - theirs) / their_se
        their_value = float(fitted.sensitivity_analysis().sensitivity_params["rv"][0])
        assert found.sensitivity is not None
        runs.append(
            {
                "effect": found.effect.estimate,
                "DoubleML's effect": fitted.coef[0],
                "DoubleML's standard error": fitted.se[0],
                "mean gap between the curves, in standard errors": gaps.mean(),
                "largest gap between the curves, in standard errors": gaps.max(),
                "robustness value": found.sensitivity.robustness_value,
                "DoubleML's robustness value": their_value,
                "sampling error of the robustness value": their_value * fitted.se[0] / fitted.coef[0],
            }
        )
    return {str(name): float(value) for name, value in pd.DataFrame(runs).mean().items()}


def _cases(folder: Path) -> Iterator[tuple[str, int, Callable[[list[Generator]], Figures]]]:
    """Each case's name, its number of runs, and how it is measured."""
    yield "balance", 300, balance_error
    yield from ((name, 300, partial(coverage, world)) for name, world in WORLDS.items())
    yield "curve against DoubleML", 20, curve_error
    yield "401(k)", 3, partial(pension, folder)


def main() -> None:
    flags = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    flags.add_argument("folder", type=Path, metavar="FOLDER", help="the folder that holds pension401k.csv")
    flags.add_argument("--only", type=checked_pattern, default="", help="run only the cases that match")
    flags.add_argument("--runs", type=positive(int), help="runs per case, in place of each case's own number")
    flags.add_argument("--development", action="store_true", help="use the tuning seeds, and store nothing")
    flags.add_argument("--results", type=Path, default=RESULTS, help="the folder of stored results")
    args = flags.parse_args()
    if not (args.folder / "pension401k.csv").is_file():
        flags.error(f"there is no pension401k.csv in {args.folder}")
    path = args.results / "reports.csv"
    for number, (case, runs, measure) in enumerate(_cases(args.folder)):
        if not re.search(args.only, case):
            continue
        seeds = [[0 if args.development else 1, number, run] for run in range(args.runs or runs)]
        figures = measure([np.random.default_rng(seed) for seed in seeds])
        fresh = pd.DataFrame(
            {"case": case, "runs": len(seeds), "figure": list(figures), "value": figures.values()}
        )
        print(fresh.to_string(index=False), flush=True)
        if not args.development:
            others = (
                [pd.read_csv(path).loc[lambda old, case=case: old["case"] != case]] if path.exists() else []
            )
            pd.concat([*others, fresh]).to_csv(
                path, index=False, float_format=f"%.{DIGITS}g", lineterminator="\n"
            )


if __name__ == "__main__":
    main()
