"""How often each kind of 95% interval holds the truth, over simulated studies of one confounded design.

python -m benchmarks.coverage                   # the runs that are not stored yet
python -m benchmarks.coverage --redo adaptive   # Adaptive's cases afresh
"""

from collections.abc import Callable
from functools import partial
from typing import Any
from unittest.mock import patch

import numpy as np
import pandas as pd
from scipy.special import expit
from sklearn.linear_model import BayesianRidge

import dpate
from benchmarks.runner import parse, parser, record
from benchmarks.summaries import load_summary, run_and_summarise
from dpate._mechanisms.ensemble import aggregation, intervals, sensitivity
from dpate._mechanisms.ensemble import mechanism as ensemble

N, COPIES = 4000, 6


def chances(x1: Any, x2: Any, group: Any) -> tuple[Any, Any, Any]:
    """The probability of treatment, the risk under control, and what treatment adds to it."""
    return (
        expit(-0.6 + x1 - 0.5 * x2 + 0.5 * group),
        0.3 + 0.15 * x1 - 0.05 * x2 + 0.05 * group,
        0.1 + 0.1 * x1 + 0.1 * group,
    )


def _truths() -> dict[str, float]:
    """The population's effects, by the midpoint rule."""
    points = (np.arange(400) + 0.5) / 200 - 1
    x1, x2, group = np.meshgrid(points, points, [0, 1])
    propensity, risk, effect = chances(x1, x2, group)
    return {
        "ate": effect.mean(),
        "att": np.average(effect, weights=propensity),
        "risk_ratio": 1 + effect.mean() / risk.mean(),
        "group 0": effect[group == 0].mean(),
        "group 1": effect[group == 1].mean(),
    }


TRUTHS = _truths()


def draw(run: int, n: int = N) -> pd.DataFrame:
    """One simulated study, with a row for each person."""
    rng = np.random.default_rng(run)
    (x1, x2), group = rng.uniform(-1, 1, (2, n)), rng.integers(2, size=n)
    propensity, risk, effect = chances(x1, x2, group)
    a = rng.binomial(1, propensity)
    y = rng.binomial(1, risk + a * effect)
    return pd.DataFrame({"id": np.arange(n), "x1": x1, "x2": x2, "group": group, "a": a, "y": y})


def study_of(data: pd.DataFrame, person: str | None = None) -> dpate.Study:
    covariates = ["x1", "x2", "group"]
    return dpate.Study(
        data, treatment="a", outcome="y", outcome_bounds=(0, 1), covariates=covariates, person=person
    )


Outcome = tuple[dpate.Release, float]  # a release, and the truth that it aims at


def by_ensemble(estimator: Any, data: pd.DataFrame, zeta: float, run: int, **options: Any) -> Outcome:
    mechanism = dpate.Ensemble(**options)
    release = dpate.estimate(study_of(data), zeta=zeta, estimator=estimator, mechanism=mechanism, seed=run)
    return release, TRUTHS["ate"]


def scores_only(data: pd.DataFrame, zeta: float, run: int) -> Outcome:
    """The G-formula with the paper's standard error. dpate has no option for it, so it is patched in."""
    with patch.multiple(
        ensemble,
        combine=lambda pieces, totals, assignment, _: aggregation.combine(pieces, totals, assignment, False),
        se_sensitivity=lambda limits, assignment, *_: sensitivity.se_sensitivity(limits, assignment, False),
        asymptotic=lambda *args: intervals.asymptotic(*args[:5], dof=len(data) - 1, noise=args[6]),  # type: ignore[misc]
    ):
        return by_ensemble(dpate.GFormula(), data, zeta, run)


def by_adaptive(estimand: str, data: pd.DataFrame, zeta: float, run: int) -> Outcome:
    release = dpate.estimate(
        study_of(data), zeta=zeta, estimand=estimand, mechanism=dpate.Adaptive(), seed=run
    )
    return release, TRUTHS[estimand]


def by_group(level: int, data: pd.DataFrame, zeta: float, run: int) -> Outcome:
    releases = dpate.subgroups(
        study_of(data), "group", [0, 1], zeta=zeta, mechanism=dpate.Adaptive(), seed=run
    )
    return releases[level], TRUTHS[f"group {level}"]


def repeated(person: str | None, data: pd.DataFrame, zeta: float, run: int) -> Outcome:
    study = study_of(data.loc[data.index.repeat(COPIES)], person)
    return dpate.estimate(study, zeta=zeta, mechanism=dpate.Adaptive(), seed=run), TRUTHS["ate"]


Analysis = Callable[[pd.DataFrame, float, int], Outcome]
ENSEMBLE: dict[str, Analysis] = {
    "g": partial(by_ensemble, dpate.GFormula()),
    "g-paper": scores_only,
    "ipw": partial(by_ensemble, dpate.IPW()),
    "aipw": partial(by_ensemble, dpate.AIPW()),
    "g-sampling": partial(by_ensemble, dpate.GFormula(), aggregator="sampling"),
    "aipw-sampling": partial(by_ensemble, dpate.AIPW(), aggregator="sampling"),
    "g-subset": partial(by_ensemble, dpate.GFormula(), aggregator="subset", n_models=20),
    "aipw-subset": partial(by_ensemble, dpate.AIPW(), aggregator="subset", n_models=20),
    "bootstrap": partial(by_ensemble, dpate.GFormula(), n_folds=10, interval="bootstrap"),
    "pointwise": partial(by_ensemble, dpate.GFormula(BayesianRidge()), n_folds=10, interval="pointwise"),
}
ADAPTIVE: dict[str, Analysis] = {
    **{f"adaptive-{name}": partial(by_adaptive, name) for name in ("ate", "att", "risk_ratio")},
    **{f"adaptive-group{level}": partial(by_group, level) for level in (0, 1)},
    "adaptive-person": partial(repeated, "id"),
    "adaptive-copies": partial(repeated, None),
}
CASES = [f"{name} {zeta}" for name in ENSEMBLE for zeta in (0.5, 100)]
CASES += [f"{name} {zeta}" for name in ADAPTIVE for zeta in (0.5, 1, 100)]
# The subgroups have the lowest coverage, so they get the most runs.
RUNS = dict.fromkeys(CASES, 500) | {f"adaptive-group{level} 1": 2000 for level in (0, 1)}
PLOTTED = dict.fromkeys(["adaptive-ate 1", "adaptive-copies 1", "g-paper 100"], 40)


def simulate(case: str, run: int) -> dict[str, float]:
    name, zeta = case.split()
    release, truth = (ENSEMBLE | ADAPTIVE)[name](draw(run), float(zeta), run)
    return {column: round(value, 4) for column, value in record(release, truth).items() if column != "se"}


if __name__ == "__main__":
    options = parse(parser(__doc__))
    run_and_summarise("coverage", RUNS, simulate, options, plotted=PLOTTED)
    print(load_summary("coverage", options.results).round(3).to_string())
