"""Try Adaptive on simulated studies that are hard for it. This writes targets-summary.csv."""

import math
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit
from sklearn.ensemble import HistGradientBoostingClassifier, HistGradientBoostingRegressor

import dpate
from benchmarks.runner import parse, parser, record, summarise
from benchmarks.summaries import load_summary, run_and_summarise
from dpate import datasets
from dpate._arrays import Floats

# From covariates to: the chance of treatment, and the outcomes without and with it.
Design = Callable[[Floats, np.random.Generator], tuple[Floats, Floats, Floats]]


def _risk(x: Floats) -> Floats:
    """The confounding: every covariate adds a little to one standard normal score."""
    return x.sum(axis=1) / math.sqrt(x.shape[1])


def _rare(intercept: float) -> Design:
    def design(x: Floats, rng: np.random.Generator) -> tuple[Floats, Floats, Floats]:
        luck = rng.random(len(x))
        y0, y1 = (1.0 * (luck < expit(intercept + 0.5 * _risk(x) + 0.4 * a)) for a in (0, 1))
        return expit(-0.5 + 0.6 * _risk(x)), y0, y1

    return design


def _few_treated(x: Floats, rng: np.random.Generator) -> tuple[Floats, Floats, Floats]:
    y0 = _risk(x) + rng.normal(size=len(x))
    return expit(-3.06 + 0.5 * _risk(x)), y0, y0 + 0.5


def _costs(x: Floats, rng: np.random.Generator) -> tuple[Floats, Floats, Floats]:
    luck, size = rng.random(len(x)), rng.lognormal(0.3 * _risk(x), 1.5)
    y0, y1 = (size * 1.2**a * (luck < expit(-1.55 + 0.4 * _risk(x) + 0.3 * a)) for a in (0, 1))
    return expit(-0.5 + 0.6 * _risk(x)), y0, y1


def _linear(x: Floats, rng: np.random.Generator) -> tuple[Floats, Floats, Floats]:
    y0 = _risk(x) + rng.normal(size=len(x))
    return expit(0.8 * _risk(x)), y0, y0 + 0.5


# The design, its rows, its covariates and its bounds.
DESIGNS: dict[str, tuple[Design, int, int, tuple[float, float]]] = {
    "2% outcome": (_rare(-4.2), 20_000, 5, (0, 1)),
    "0.2% outcome": (_rare(-6.5), 20_000, 5, (0, 1)),
    "5% treated": (_few_treated, 20_000, 5, (-8, 8)),
    "80% zeros": (_costs, 20_000, 5, (0, 200)),
    "60 confounders": (_linear, 5_000, 60, (-8, 8)),
}


@cache
def _effect(name: str) -> float:
    """The true effect on the clipped outcome, from four million simulated people."""
    design, _, _, bounds = DESIGNS[name]
    rng = np.random.default_rng(2**40)
    _, y0, y1 = design(rng.normal(size=(4_000_000, 1)), rng)  # only the score matters
    return float(np.mean(y1.clip(*bounds) - y0.clip(*bounds)))


def draw(name: str, run: int) -> datasets.Simulation:
    if name == "non-linear":
        return datasets.nonlinear(seed=run)
    design, n, d, bounds = DESIGNS[name]
    rng = np.random.default_rng(run)
    x = pd.DataFrame(rng.normal(size=(n, d))).add_prefix("x")
    chance, y0, y1 = design(x.to_numpy(), rng)
    a = rng.random(n) < chance
    return datasets.Simulation(x.assign(a=a, y=np.where(a, y1, y0)), _effect(name), bounds, list(x))


def _options(method: str) -> dict[str, Any]:
    if method == "non-private boosting":
        small = {"max_depth": 3, "early_stopping": True}
        boosting = dpate.AIPW(HistGradientBoostingRegressor(**small), HistGradientBoostingClassifier(**small))
        return {"zeta": math.inf, "estimator": boosting}
    if method == "adaptive additive":
        return {"zeta": 1, "estimator": dpate.AIPW(dpate.AdditiveRegressor())}
    return {"zeta": 1 if method == "adaptive" else math.inf}


def simulate(case: str, run: int) -> dict[str, float]:
    name, method = case.split(": ")
    simulation = draw(name, run)
    release = dpate.estimate(simulation.study(), mechanism=dpate.Adaptive(), seed=run, **_options(method))
    return record(release, simulation.effect) | {"noted": bool(release.notes)}


RUNS = {
    f"{name}: {method}": 500 for name in [*DESIGNS, "non-linear"] for method in ("non-private", "adaptive")
}
RUNS |= {"non-linear: adaptive additive": 500, "non-linear: non-private boosting": 25}
PLOTTED = {case: 25 for case in RUNS if case.startswith("non-linear")}


def summary_of(runs: pd.DataFrame) -> pd.DataFrame:
    """The usual summary, and the share of releases that carry a note."""
    return summarise(runs).assign(noted=runs.groupby("case")["noted"].mean())


def main() -> None:
    options = parse(parser(__doc__))
    run_and_summarise("targets", RUNS, simulate, options, summary_of=summary_of, plotted=PLOTTED)
    print(load_summary("targets", options.results).to_string())


if __name__ == "__main__":
    from benchmarks import targets  # under its own name, by which worker processes can find its caches

    targets.main()
