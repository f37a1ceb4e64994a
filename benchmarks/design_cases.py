"""Simulated studies for each design and estimand, and plain NumPy versions of their scores."""

from functools import cache
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit

import dpate
from dpate._arrays import Floats

COVARIATES = [f"x{j}" for j in range(6)]
MAX_WEIGHT = 5_000.0  # about eight times a typical weight
TARGET_SHIFT = np.array([0.5, 0, -0.4, 0, 0.3, 0])  # of the target's covariates, in standard deviations
SURVEY_SHIFT = np.array([0.4, 0, -0.3, 0, 0, 0])  # of the surveyed population from its sample
SURVEY_UNRECORDED = 0.4  # the weights also follow a cause of the effect that is not a covariate
COMPLIER_LOG_ODDS = {"instrument": 0.0, "modest instrument": -3.0, "weak instrument": -4.5}
MAIN_CASES = ("weights", "target", "instrument", "atc", "overlap", "odds_ratio")
CASES = (*MAIN_CASES, "weak instrument", "modest instrument", "weights in clusters")
CLUSTER_SIZE = 10


class Models(NamedTuple):
    """Each row's mean response in the two arms, and its probability of being in arm 1."""

    control: Floats
    treated: Floats
    propensity: Floats

    def corrections(self, arm: Floats, response: Floats) -> tuple[Floats, Floats]:
        """The weighted residuals of the control arm and of the treated arm."""
        return (
            (1 - arm) * (response - self.control) / (1 - self.propensity),
            arm * (response - self.treated) / self.propensity,
        )

    def effect_scores(self, arm: Floats, response: Floats) -> Floats:
        """The AIPW scores of the average effect."""
        control, treated = self.corrections(arm, response)
        return self.treated - self.control + treated - control


def baseline(x: Floats) -> Floats:
    return 0.8 * x[:, 0] + 0.4 * (x[:, 1] ** 2 - 1) + 0.5 * np.sin(2 * x[:, 3]) + 0.3 * x[:, 2]


def effect(x: Floats) -> Floats:
    return 1 + 0.5 * x[:, 0] - 0.4 * np.tanh(x[:, 2])


def propensity(x: Floats) -> Floats:
    return expit(-0.3 + 0.6 * x[:, 0] + 0.5 * (np.abs(x[:, 1]) - 0.8) - 0.3 * x[:, 3])


def true_models(case: str, x: Floats) -> Models:
    """The models of the outcome and of the arm, which is the instrument where there is one."""
    if case == "odds_ratio":
        return Models(expit(baseline(x) - 1), expit(baseline(x) - 1 + 0.6 * effect(x)), propensity(x))
    if case in COMPLIER_LOG_ODDS:
        uptake = uptake_models(case, x)
        control, treated = (baseline(x) + chance * effect(x) for chance in (uptake.control, uptake.treated))
        return Models(control, treated, propensity(x))
    unrecorded = 0.5 * SURVEY_UNRECORDED * case.startswith("weights")
    return Models(baseline(x), baseline(x) + effect(x) + unrecorded, propensity(x))


def uptake_models(case: str, x: Floats) -> Models:
    """Some people always take the treatment, and the compliers take it when they are encouraged."""
    always = 0.3 * expit(x[:, 2])
    return Models(
        always, always + (1 - always) * expit(COMPLIER_LOG_ODDS[case] + 0.7 * x[:, 0]), propensity(x)
    )


def population_weights(case: str, models: Models) -> Floats:
    """How much each row counts in the effect on the controls, or in the overlap-weighted effect."""
    return (1 - models.propensity) * (models.propensity if case == "overlap" else 1)


def _odds_ratio(control: float, treated: float) -> float:
    return treated * (1 - control) / (control * (1 - treated))


@cache
def truth(case: str) -> float:
    """The estimand, from a population of two million."""
    shift = {"weights": SURVEY_SHIFT, "target": TARGET_SHIFT}.get(case.split()[0], 0)
    x = np.random.default_rng(0).normal(size=(2_000_000, len(COVARIATES))) + shift
    models = true_models(case, x)
    if case == "odds_ratio":
        return _odds_ratio(models.control.mean(), models.treated.mean())
    if case in COMPLIER_LOG_ODDS:
        uptake = uptake_models(case, x)
        return float(np.average(effect(x), weights=uptake.treated - uptake.control))
    weights = population_weights(case, models) if case in ("atc", "overlap") else None
    return float(np.average(models.treated - models.control, weights=weights))


class Drawn(NamedTuple):
    """One simulated study. The frame has the covariates, `a`, `y`, and perhaps `w`, `cluster` or `z`."""

    case: str
    frame: pd.DataFrame
    target: pd.DataFrame | None

    def study(self, **changes: Any) -> dpate.Study:
        arguments: dict[str, Any] = {"treatment": "a", "outcome": "y", "covariates": COVARIATES}
        arguments["outcome_bounds"] = (0, 1) if self.case == "odds_ratio" else (-15, 25)
        arguments |= {"weights": "w", "max_weight": MAX_WEIGHT} if "w" in self.frame else {}
        arguments |= {"instrument": "z"} if "z" in self.frame else {}
        arguments |= {"person": "cluster"} if "cluster" in self.frame else {}
        return dpate.Study(self.frame, **arguments | changes)

    def release(self, zeta: float, seed: int) -> dpate.Release:
        estimand = self.case if self.case in ("atc", "overlap", "odds_ratio") else "ate"
        estimand = "late" if "z" in self.frame else estimand
        return dpate.estimate(self.study(), zeta=zeta, estimand=estimand, target=self.target, seed=seed)


def draw(case: str, seed: int, n: int = 10_000) -> Drawn:
    """A study with curved confounding and an effect that varies. A target has half as many rows."""
    rng = np.random.default_rng([seed, CASES.index(case)])
    x, unrecorded = rng.normal(size=(n, len(COVARIATES))), rng.normal(size=n)
    frame, arm, target = pd.DataFrame(x, columns=COVARIATES), rng.binomial(1, propensity(x)), None
    frame["a"], effects, errors = arm, effect(x), rng.normal(size=n)
    if case.startswith("weights"):  # exponential tilting of normal variables shifts their means
        frame["w"] = 500 * np.exp(x @ SURVEY_SHIFT + SURVEY_UNRECORDED * unrecorded)
        effects = effects + 0.5 * unrecorded
    elif case == "target":
        target = pd.DataFrame(rng.normal(size=(n // 2, len(COVARIATES))) + TARGET_SHIFT, columns=COVARIATES)
    elif case in COMPLIER_LOG_ODDS:
        uptake, reluctance = uptake_models(case, x), rng.random(n)
        frame["z"], frame["a"] = arm, (reluctance < np.where(arm, uptake.treated, uptake.control)).astype(int)
        errors += 2 * (0.5 - reluctance)  # so the treatment itself is confounded beyond the covariates
    if case == "weights in clusters":  # the rows of a cluster share a part of their effect
        frame["cluster"] = np.arange(n) // CLUSTER_SIZE
        effects = effects + rng.normal(size=n)[frame["cluster"]]
    frame["y"] = baseline(x) + frame["a"] * effects + errors
    if case == "odds_ratio":
        models = true_models(case, x)
        frame["y"] = rng.binomial(1, np.where(arm, models.treated, models.control))
    return Drawn(case, frame, target)


class Nuisances(NamedTuple):
    """Everything that a design's score needs from the models."""

    outcome: Models
    uptake: Models | None = None  # with an instrument
    density_ratio: Floats | None = None  # with a target, for each row of the study
    target_effects: Floats | None = None  # for each row of the target


def plain_estimate(drawn: Drawn, nuisances: Nuisances) -> float:
    """The estimate from these models, written out with no privacy."""
    case, frame, models = drawn.case, drawn.frame, nuisances.outcome
    a, y = frame["a"].to_numpy(), frame["y"].to_numpy()
    control, treated = models.corrections(a, y)
    if "w" in frame:
        return float(np.average(models.effect_scores(a, y), weights=frame["w"]))
    if nuisances.target_effects is not None:
        correction = np.average(treated - control, weights=nuisances.density_ratio)
        return float(nuisances.target_effects.mean() + correction)
    if nuisances.uptake is not None:
        z = frame["z"].to_numpy()
        return float(models.effect_scores(z, y).mean() / nuisances.uptake.effect_scores(z, a).mean())
    if case == "odds_ratio":
        return _odds_ratio((models.control + control).mean(), (models.treated + treated).mean())
    members = 1 - a if case == "atc" else (a - models.propensity) ** 2
    predicted = members * (models.treated - models.control)
    return float((predicted + population_weights(case, models) * (treated - control)).sum() / members.sum())


def with_true_models(drawn: Drawn) -> float:
    """The estimate from the same score, with the true models and no noise."""
    case, x = drawn.case, drawn.frame[COVARIATES].to_numpy()
    nuisances = Nuisances(true_models(case, x), uptake_models(case, x) if "z" in drawn.frame else None)
    if drawn.target is not None:
        effects = effect(drawn.target.to_numpy())
        nuisances = nuisances._replace(density_ratio=np.exp(x @ TARGET_SHIFT), target_effects=effects)
    return plain_estimate(drawn, nuisances)
