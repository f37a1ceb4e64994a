"""Survey weights, targets, instruments and further estimands: coverage, error, and agreement with peers.

With --data, the folder's pension401k.csv is analysed too.
"""

import math
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import dpate
from benchmarks.design_cases import (
    CASES,
    COVARIATES,
    MAIN_CASES,
    Drawn,
    Models,
    Nuisances,
    draw,
    plain_estimate,
    truth,
    with_true_models,
)
from benchmarks.runner import options_of, parser, record, summarise
from benchmarks.summaries import load_summary, run_and_summarise
from dpate._arrays import Floats

FIRST_SEED = 1_000  # the seeds below this were used while the methods were developed
RUNS = dict.fromkeys(CASES, 300)
PEER_RUNS = dict.fromkeys(MAIN_CASES, 10)
PENSION_RUNS = {"DoubleML, linear": 1, "DoubleML, LightGBM": 1, "dpate, no noise": 1, "dpate, zeta 1": 50}
PENSION_COVARIATES = ["age", "inc", "educ", "fsize", "marr", "twoearn", "db", "pira", "hown"]
PENSION_BOUNDS = (-50_000, 250_000)


def simulate(case: str, run: int) -> dict[str, float]:
    drawn = draw(case, FIRST_SEED + run)
    release = drawn.release(zeta=1, seed=FIRST_SEED + run)
    is_noted = any("instrument is weak" in note for note in release.notes)
    return record(release, truth(case)) | {"true_models": with_true_models(drawn), "weak_note": is_noted}


def accuracy(runs: pd.DataFrame) -> pd.DataFrame:
    summary = summarise(runs)
    summary["rmse_ratio"] = summary["rmse"] / summarise(runs, "true_models")["rmse"]
    return summary.assign(weak_note=runs.groupby("case")["weak_note"].mean())


def _learner(is_binary: bool) -> Any:
    from lightgbm import LGBMClassifier, LGBMRegressor

    kind = LGBMClassifier if is_binary else LGBMRegressor
    return kind(n_estimators=150, learning_rate=0.05, num_leaves=6, n_jobs=1, verbose=-1, random_state=0)


def _double_ml(frame: pd.DataFrame, covariates: list[str], learners: tuple[Any, Any]) -> Any:
    """DoubleML's fit with the weights `w` or the instrument `z`, given a regressor and a classifier."""
    from doubleml import DoubleMLData, DoubleMLIIVM, DoubleMLIRM
    from sklearn.model_selection import KFold

    regressor, classifier = learners
    data = DoubleMLData(frame, y_col="y", d_cols="a", x_cols=covariates, z_cols="z" if "z" in frame else None)
    if "z" in frame:
        kinds = {"always_takers": bool(frame["a"][frame["z"] == 0].any()), "never_takers": True}
        model = DoubleMLIIVM(data, regressor, classifier, classifier, subgroups=kinds)
    else:
        model = DoubleMLIRM(data, regressor, classifier, weights=(frame["w"] / frame["w"].mean()).to_numpy())
    return model.set_sample_splitting(list(KFold(5, shuffle=True, random_state=0).split(frame))).fit()


def _cross_fitted(drawn: Drawn) -> Nuisances:
    """LightGBM's models, each row's from the other half of the study."""
    x, a, y = (drawn.frame[columns].to_numpy() for columns in (COVARIATES, "a", "y"))
    target = np.empty((0, x.shape[1])) if drawn.target is None else drawn.target.to_numpy()
    everyone, is_binary = np.vstack([x, target]), drawn.case == "odds_ratio"
    in_study, half = np.arange(len(everyone)) < len(x), np.arange(len(everyone)) % 2

    def predict(response: Floats, is_used: Any, is_probability: bool) -> Floats:
        values, predicted = np.resize(response, len(everyone)), np.empty(len(everyone))
        for part in (0, 1):
            train, rows = is_used & (half != part), everyone[half == part]
            model = _learner(is_probability).fit(everyone[train], values[train])
            predicted[half == part] = (
                model.predict_proba(rows)[:, 1] if is_probability else model.predict(rows)
            )
        return predicted

    control, treated = (predict(y, in_study & (np.resize(a, len(half)) == arm), is_binary) for arm in (0, 1))
    models = Models(control[in_study], treated[in_study], predict(a, in_study, True)[in_study])
    if drawn.target is None:
        return Nuisances(models)
    chance = predict((~in_study).astype(float), is_used=True, is_probability=True)[in_study]
    return Nuisances(
        models, density_ratio=chance / (1 - chance), target_effects=(treated - control)[~in_study]
    )


def compare(case: str, run: int) -> dict[str, float]:
    """dpate without noise, and its peer, on the same study."""
    drawn = draw(case, FIRST_SEED + run)
    release = drawn.release(zeta=math.inf, seed=run)
    numbers = {"estimate": release.estimate, "se": release.se or math.nan}
    if case not in ("weights", "instrument"):
        return numbers | {"peer": plain_estimate(drawn, _cross_fitted(drawn))}
    model = _double_ml(drawn.frame, COVARIATES, (_learner(False), _learner(True)))
    return numbers | {"peer": model.coef[0], "peer_se": model.se[0]}


def agreement(runs: pd.DataFrame) -> pd.DataFrame:
    runs = runs.assign(gap=(runs["estimate"] - runs["peer"]).abs() / runs["se"])
    means = {name: (name, "mean") for name in ("estimate", "peer", "se", "peer_se") if name in runs}
    return runs.groupby("case").agg(
        runs=("gap", "size"), **means, mean_gap=("gap", "mean"), most_gap=("gap", "max")
    )


def pension(folder: Path, case: str, run: int) -> dict[str, float]:
    """The effect of joining a 401(k) plan on net financial assets, with eligibility as the instrument."""
    from sklearn.linear_model import LinearRegression, LogisticRegression
    from sklearn.pipeline import make_pipeline
    from sklearn.preprocessing import StandardScaler

    frame = pd.read_csv(folder / "pension401k.csv").rename(columns={"p401": "a", "e401": "z"})
    frame = frame[[*PENSION_COVARIATES, "a", "z"]].assign(y=frame["net_tfa"].clip(*PENSION_BOUNDS))
    if case.startswith("DoubleML"):
        linear = LinearRegression(), make_pipeline(StandardScaler(), LogisticRegression())
        learners = linear if "linear" in case else (_learner(False), _learner(True))
        model = _double_ml(frame, PENSION_COVARIATES, learners)
        return {"estimate": model.coef[0], "se": model.se[0]}
    roles: dict[str, Any] = {"treatment": "a", "outcome": "y", "instrument": "z"}
    study = dpate.Study(frame, outcome_bounds=PENSION_BOUNDS, covariates=PENSION_COVARIATES, **roles)
    release = dpate.estimate(study, zeta=1 if case.endswith("zeta 1") else math.inf, seed=FIRST_SEED + run)
    return {"estimate": release.estimate, "se": release.se or math.nan}


def spread(runs: pd.DataFrame) -> pd.DataFrame:
    columns = {"estimate": ("estimate", "mean"), "sd": ("estimate", "std"), "se": ("se", "mean")}
    return runs.groupby("case").agg(runs=("se", "size"), **columns)


def main() -> None:
    flags = parser(__doc__)
    flags.add_argument("--data", type=Path, metavar="FOLDER", help="a folder that holds pension401k.csv")
    args = flags.parse_args()
    if args.data and not (args.data / "pension401k.csv").is_file():
        flags.error(f"{args.data} lacks pension401k.csv")
    options = options_of(args)
    run_and_summarise("designs", RUNS, simulate, options, summary_of=accuracy)
    run_and_summarise("designs_peers", PEER_RUNS, compare, options, summary_of=agreement)
    if args.data:
        run_and_summarise(
            "designs_pension", PENSION_RUNS, partial(pension, args.data), options, summary_of=spread
        )
    for name in ("designs", "designs_peers", "designs_pension"):
        if (options.results / f"{name}-summary.csv").is_file():
            print(load_summary(name, options.results).to_string(), end="\n\n")


if __name__ == "__main__":
    main()
