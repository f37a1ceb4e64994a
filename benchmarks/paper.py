"""The experiments of Lebeda, Even, Bellet and Josse, at the paper's size, with `Adaptive` added to each.

    python -m benchmarks.paper                   # do whatever runs the stored results lack
    python -m benchmarks.paper --redo adaptive   # after a change to the adaptive mechanism
    python -m benchmarks.paper --results mine    # everything afresh, in a folder of your own

The Alzheimer-shaped study's forests take over an hour of processor time, and run last.
`--only '^(?!.*forest)'` leaves them out.

The notebooks in nbs/evidence show the results, through `benchmarks.report`.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.tree import DecisionTreeClassifier, DecisionTreeRegressor

import dpate
from benchmarks import prior
from benchmarks.forest import SubsampledForest
from benchmarks.runner import RESULTS, Options, parse, parser, record, run_cases
from benchmarks.summaries import load_summary, run_and_summarise
from dpate import datasets
from dpate._mechanisms.ensemble.sensitivity import FoldAssignment, mean_sensitivity, score_limits
from dpate._privacy.gdp import epsilon_of
from dpate.datasets import Simulation

Numbers = dict[str, float]
EXPERIMENTS = [
    "low_overlap",
    "misspecified",
    "good_overlap",
    "effect_of_k",
    "price_of_privacy",
    "alzheimer_like",
]


@dataclass(frozen=True)
class Case:
    """One method on one setting. Run r of every case on a setting sees the same table."""

    setting: Callable[..., Simulation]
    n: int
    runs: int
    method: Callable[[Simulation, int], Numbers]

    def __call__(self, run: int) -> Numbers:
        simulation = self.setting(self.n, seed=run)
        return {"truth": simulation.effect, **self.method(simulation, run)}


def _arrays(simulation: Simulation) -> list[prior.Array]:
    return [simulation.data[columns].to_numpy() for columns in (simulation.covariates, "a", "y")]


# ---- The earlier methods, and the choice of their parameters

GRIDS: dict[str, dict[str, list[float]]] = {
    "LPGM19": {"penalty": [0.5, 1, 3, 10, 30, 100], "model_share": [0.2, 0.5, 0.8]},
    "OA24": {"model_share": [0.2, 0.5, 0.8], "box": [10, 25]},
    "GR25": {"n_groups": [50, 100, 200, 500, 1000]},
}
PILOT_SEEDS = 10**6  # far from the seeds of the reported runs


@dataclass(frozen=True)
class Prior:
    """An earlier method, at the parameters that had the lowest RMSE in its pilot runs."""

    name: str
    zeta: float
    clip: float
    pilots: tuple[Path, str]  # the folder of results, and the case in its summary of pilot runs

    def __call__(self, simulation: Simulation, run: int) -> Numbers:
        folder, case = self.pilots
        choice = int(pilot_errors(folder, case).argmin())
        return {"zeta": self.zeta, "estimate": self._estimate(simulation, run, grid(self.name)[choice])}

    def pilot(self, simulation: Simulation, run: int) -> Numbers:
        return {f"choice {j}": self._estimate(simulation, run, p) for j, p in enumerate(grid(self.name))}

    def _estimate(self, simulation: Simulation, run: int, parameters: dict[str, Any]) -> float:
        x, a, y = _arrays(simulation)
        options = {"clip": self.clip, "rng": np.random.default_rng([run, 1]), **parameters}
        if self.name == "LPGM19":
            return prior.after_lpgm19(x, a, y, simulation.outcome_bounds, zeta=self.zeta, **options)
        options["epsilon"] = epsilon_of(self.zeta, 1e-5)
        if self.name == "OA24":
            return prior.after_oa24(x, a, y, simulation.outcome_bounds, **options)
        return prior.after_gr25(x, a, y, **options)


def grid(method: str) -> list[dict[str, Any]]:
    """Every choice of parameters that an earlier method may take."""
    values = GRIDS[method]
    return [dict(zip(values, choice, strict=True)) for choice in itertools.product(*values.values())]


def summarise_pilots(pilots: pd.DataFrame) -> pd.DataFrame:
    """For each case, the number of pilot runs and the RMSE of each choice in its grid."""
    squares = pilots.filter(like="choice").sub(pilots["truth"], axis="index") ** 2
    by_case = squares.groupby(pilots["case"])
    return pd.concat([by_case.size().rename("runs"), by_case.mean() ** 0.5], axis="columns")


def pilot_errors(results: Path, case: str) -> prior.Array:
    """The RMSE of each choice in the grid, over the stored pilot runs of one case."""
    try:
        return load_summary("tuning", results).loc[case].filter(like="choice").dropna().to_numpy()
    except (FileNotFoundError, KeyError):
        raise FileNotFoundError(f"There are no pilot runs of {case!r}. Run --only tuning first.") from None


def _pilot(setting: Callable[..., Simulation], n: int, seed: int) -> Simulation:
    return setting(n, seed=PILOT_SEEDS + seed)


def pilot_case(case: Case, method: Prior) -> Case:
    """The runs that tune an earlier method: a fifth as many, on tables of their own."""
    return Case(partial(_pilot, case.setting), case.n, math.ceil(case.runs / 5), method.pilot)


# ---- dpate's methods


def release(estimator: Any, mechanism: Any, zeta: float, simulation: Simulation, run: int) -> Numbers:
    """One seeded release through the public API."""
    options = {"estimator": estimator, "mechanism": mechanism, "n_jobs": 1, "progress": False}
    result = dpate.estimate(simulation.study(), zeta=zeta, seed=run, **options)
    return {"zeta": zeta, "n_folds": result.n_folds, **record(result, simulation.effect)}


def adaptive(zeta: float, estimator: Any = None, n_folds: int | None = None) -> Callable[..., Numbers]:
    return partial(release, estimator, dpate.Adaptive(n_folds), zeta)


def noiseless(estimator: Any, n_folds: int, simulation: Simulation, run: int) -> Numbers:
    """The paper's estimator before its noise, and the sd of that noise at zeta = 1.

    The noise does not depend on the data, so `stored` adds it later, for any budget and constants.
    """
    value = release(estimator, dpate.Ensemble(n_folds, interval=None), math.inf, simulation, run)["estimate"]
    low, high = simulation.outcome_bounds
    limits = score_limits(type(estimator).__name__, (high - low) / 2, getattr(estimator, "clip", 0.5))
    assignment = FoldAssignment(len(simulation.data), n_folds, n_folds, sampling=False)
    paper, tight = (mean_sensitivity(limits, assignment, paper) for paper in (True, False))
    return {"n_folds": n_folds, "noiseless": value, "paper_sd": paper, "tight_sd": tight}


def subsample_and_aggregate(n_folds: int, simulation: Simulation, run: int) -> Numbers:
    """The appendix's rival, without noise: a linear G-formula cross-fitted on the two halves of each fold."""
    x, a, y = _arrays(simulation)
    scores = np.zeros(len(x))
    for fold in np.array_split(np.random.default_rng([run, 1]).permutation(len(x)), n_folds):
        for train, test in itertools.permutations(np.array_split(fold, 2)):
            for arm, sign in ((1, 1), (0, -1)):
                rows = train[a[train] == arm]
                if len(rows):
                    centre, level = x[rows].mean(axis=0), y[rows].mean()
                    slopes = np.linalg.lstsq(x[rows] - centre, y[rows] - level, rcond=1e-10)[0]
                    scores[test] += sign * (level + (x[test] - centre) @ slopes).clip(
                        *simulation.outcome_bounds
                    )
    return {"n_folds": n_folds, "noiseless": scores.mean()}


def _uncentred(method: Callable[[Simulation, int], Numbers], simulation: Simulation, run: int) -> Numbers:
    """The authors' code bounds a binary outcome by [-1, 1], so it does not centre it."""
    return method(Simulation(simulation.data, simulation.effect, (-1.0, 1.0), simulation.covariates), run)


def _causal_forest(n_trees: int, mechanism: Any, zeta: float, simulation: Simulation, run: int) -> Numbers:
    from econml.grf import CausalForest  # an optional extra, and slow to import

    model = CausalForest(n_trees, n_jobs=1, **FOREST_SETTINGS)
    return release(dpate.DirectCATE(model), mechanism, zeta, simulation, run)


# ---- The experiments


# The paper's. A private bootstrap grows 300 trees for each of 2 arms, 32 folds and 201 samples: 3.9 million.
N_TREES, N_RESAMPLES = 300, 200
FOREST_SETTINGS: dict[str, Any] = {"min_samples_leaf": 5, "max_samples": 0.4}


@dataclass(frozen=True)
class Experiments:
    """The cases of each experiment. `shrink` divides its rows and folds, for a quick trial."""

    results: Path = RESULTS
    shrink: int = 1

    def folds(self, n_folds: int) -> int:
        return max(2, n_folds // self.shrink)

    def ensemble(self, estimator: Any, n_folds: int) -> Callable[..., Numbers]:
        return partial(noiseless, estimator, self.folds(n_folds))

    def prior(self, experiment: str, name: str, zeta: float, clip: float) -> dict[str, Prior]:
        case = f"after {name}, clip {clip}" + (f", zeta {zeta}" if experiment == "good_overlap" else "")
        return {case: Prior(name, zeta, clip, (self.results, f"{experiment}: {case}"))}

    def cases(
        self, setting: Callable[..., Simulation], n: int, runs: int, methods: dict[str, Any]
    ) -> dict[str, Case]:
        return {name: Case(setting, n // self.shrink, runs, method) for name, method in methods.items()}

    def low_overlap(self) -> dict[str, Case]:
        cases = partial(self.cases, datasets.low_overlap, 5_000)
        earlier: dict[str, Prior] = {}
        for name, clip in itertools.product(["LPGM19", "OA24"], [0.0035, 0.05, 0.2]):
            earlier |= self.prior("low_overlap", name, 1.5, clip)
        linear = LinearRegression()
        paper = {
            "ensemble G linear": self.ensemble(dpate.GFormula(linear), 200),
            "ensemble AIPW, clip 0.2": self.ensemble(dpate.AIPW(linear, LogisticRegression(), clip=0.2), 200),
        }
        ours = {"adaptive built-in": adaptive(1.5), "adaptive G": adaptive(1.5, dpate.GFormula())}
        return cases(200, earlier) | cases(50, paper) | cases(500, ours)

    def misspecified(self) -> dict[str, Case]:
        cases = partial(self.cases, datasets.misspecified, 250_000)
        earlier = self.prior("misspecified", "LPGM19", 1.5, 0.2) | self.prior(
            "misspecified", "OA24", 1.5, 0.2
        )
        outcomes = {"linear": LinearRegression(), "tree": DecisionTreeRegressor(max_depth=2)}
        propensities = {"logistic": LogisticRegression(), "tree": DecisionTreeClassifier(max_depth=2)}
        estimators: dict[str, Any] = {f"G {name}": dpate.GFormula(model) for name, model in outcomes.items()}
        estimators |= {f"IPW {name}": dpate.IPW(model, clip=0.2) for name, model in propensities.items()}
        for first, second in itertools.product(propensities, outcomes):
            estimators[f"AIPW {first}/{second}"] = dpate.AIPW(outcomes[second], propensities[first], clip=0.2)
        paper = {f"ensemble {name}": self.ensemble(estimator, 500) for name, estimator in estimators.items()}
        ours = {
            "adaptive built-in": adaptive(1.5),
            "adaptive AIPW tree/tree": adaptive(1.5, estimators["AIPW tree/tree"]),
        }
        return cases(40, earlier) | cases(10, paper) | cases(40, ours)

    def good_overlap(self) -> dict[str, Case]:
        cases = partial(self.cases, datasets.good_overlap, 50_000)
        earlier: dict[str, Prior] = {}
        for zeta, name in itertools.product([1.5, 0.5], GRIDS):
            earlier |= self.prior("good_overlap", name, zeta, 0.1)
        logistic = LogisticRegression()
        ipw = self.ensemble(dpate.IPW(logistic, clip=0.1), 500)
        paper = {
            "ensemble G logistic": self.ensemble(dpate.GFormula(logistic), 500),
            "ensemble G linear": self.ensemble(dpate.GFormula(LinearRegression()), 500),
        }
        noisier = {  # their error is nearly all noise, so a few runs are enough
            "ensemble IPW": ipw,
            "ensemble IPW, uncentred": partial(_uncentred, ipw),
            "ensemble AIPW": self.ensemble(dpate.AIPW(logistic, logistic, clip=0.1), 500),
        }
        ours = {f"adaptive built-in, zeta {zeta}": adaptive(zeta) for zeta in (1.5, 0.5)}
        return cases(200, earlier) | cases(15, paper) | cases(10, noisier) | cases(500, ours)

    def effect_of_k(self) -> dict[str, Case]:
        linear, logistic = LinearRegression(), LogisticRegression()
        sweeps = {  # the paper's estimator, the same with dpate's built-in models, and the numbers of folds
            "G": (dpate.GFormula(linear), dpate.GFormula(), [2, 50, 100, 200, 400, 500]),
            "IPW": (dpate.IPW(logistic, clip=0.1), dpate.IPW(clip=0.1), [2, 25, 50, 100, 200]),
            "AIPW": (dpate.AIPW(linear, logistic, clip=0.1), dpate.AIPW(clip=0.1), [2, 25, 50, 100, 200]),
        }
        plan: dict[str, Case] = {}
        for name, (estimator, built_in, counts) in sweeps.items():
            methods: dict[str, Any] = {}
            for k in counts:
                methods[f"ensemble {name}, K {k}"] = self.ensemble(estimator, k)
                methods[f"adaptive {name}, K {k}"] = adaptive(math.inf, built_in, self.folds(k))
                if name == "G":
                    methods[f"subsample G, K {k}"] = partial(subsample_and_aggregate, self.folds(k))
            plan |= self.cases(datasets.many_covariates, 20_000, 15 if name == "G" else 10, methods)
        return plan

    def price_of_privacy(self) -> dict[str, Case]:
        cases = partial(self.cases, datasets.good_overlap)
        estimator = dpate.GFormula(LogisticRegression())
        ordinary = partial(release, estimator, dpate.Ensemble(2, interval=None), math.inf)
        plan = cases(10_000, 500, {"non-private G, n 10000": ordinary})
        for n in (10_000, 15_000, 20_000):
            plan |= cases(n, 25, {f"ensemble G, n {n}": self.ensemble(estimator, n // 100)})
            plan |= cases(n, 500, {f"adaptive built-in, n {n}": adaptive(1.5)})
        return plan

    def alzheimer_like(self) -> dict[str, Case]:
        n_trees, n_folds = N_TREES // self.shrink, self.folds(32)
        forest = partial(release, dpate.GFormula(SubsampledForest(max(2, n_trees), **FOREST_SETTINGS)))
        causal = partial(_causal_forest, 4 * max(2, n_trees // 4))  # EconML grows them in groups of four
        ensemble = partial(dpate.Ensemble, constants="paper", n_boot=max(10, N_RESAMPLES // self.shrink))
        bootstrap = partial(ensemble, interval="bootstrap")
        pointwise = partial(ensemble, interval="pointwise")
        built_in = {"non-private AIPW": adaptive(math.inf), "adaptive built-in": adaptive(1)}
        asymptotic = {"ensemble G forest, asymptotic": partial(forest, ensemble(n_folds, "asymptotic"), 1)}
        from_limits = {
            "ensemble causal forest, pointwise": partial(causal, pointwise(n_folds), 1),
            "non-private causal forest, pointwise": partial(causal, pointwise(n_folds=2), math.inf),
            "ensemble G forest, bootstrap": partial(forest, bootstrap(n_folds), 1),
        }
        slowest = {"non-private G forest, bootstrap": partial(forest, bootstrap(n_folds=2), math.inf)}
        without_noise = {  # these give the width of the models' limits, which varies little
            "noiseless causal forest, pointwise": partial(causal, pointwise(n_folds), math.inf),
            "noiseless G forest, bootstrap": partial(forest, bootstrap(n_folds), math.inf),
        }
        cases = partial(self.cases, datasets.alzheimer_like, 3_200)
        quick = cases(500, built_in) | cases(20, asymptotic)
        return quick | cases(2, without_noise) | cases(5, from_limits) | cases(3, slowest)

    def by_file(self) -> dict[str, dict[str, Case]]:
        """Every file of results with its cases. The pilot runs come first, because others read them."""
        plan: dict[str, dict[str, Case]] = {name: getattr(self, name)() for name in EXPERIMENTS}
        tuning = {
            case.method.pilots[1]: pilot_case(case, case.method)
            for cases in plan.values()
            for case in cases.values()
            if isinstance(case.method, Prior)
        }
        return {"tuning": tuning, **plan}


def _simulate(cases: dict[str, Case], case: str, run: int) -> Numbers:
    return cases[case](run)


def run_all(options: Options, shrink: int = 1) -> int:
    """Do the missing runs of every experiment, and return how many are left."""
    left = 0
    for name, cases in Experiments(options.results, shrink).by_file().items():
        runs, simulate = {case: cases[case].runs for case in cases}, partial(_simulate, cases)
        if name == "tuning":
            left += run_and_summarise(name, runs, simulate, options, summary_of=summarise_pilots)
        else:  # the box plots need every run
            left += run_cases(name, list(cases), simulate, runs, options)
    return left


def main(argv: Sequence[str] | None = None) -> None:
    options = parse(parser(__doc__), argv)
    left = run_all(options)
    print(f"{left} runs are left: run this again to go on." if left else f"Results are in {options.results}")


if __name__ == "__main__":
    main()
