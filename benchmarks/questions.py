"""Questions other than the average effect over rows, each with its true answer in a simulated case."""

from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

import dpate
from benchmarks.cases import DEVELOPMENT, HELD_OUT, Case, population_batches

_CASES = DEVELOPMENT | HELD_OUT

# From a seed for the table and the arguments of `estimate`, to a release and the truth.
Question = Callable[[int, dict[str, Any]], tuple[dpate.Release, float]]


@cache
def _true_value(case: Case, estimand: str) -> float:
    """The effect on the treated or the risk ratio, from millions of simulated people."""
    sums = np.zeros(2)
    for people in population_batches(case):
        if estimand == "att":
            effects = people.propensity * (people.treated_mean - people.control_mean)
            sums += np.mean(effects), np.mean(people.propensity)
        else:
            sums += np.mean(people.treated_mean), np.mean(people.control_mean)
    return float(sums[0] / sums[1])


def _other_estimand(name: str, estimand: str, seed: int, options: dict[str, Any]) -> tuple[Any, float]:
    release = dpate.estimate(_CASES[name].draw(seed).study(), estimand=estimand, **options)
    return release, _true_value(_CASES[name], estimand)


_THIRDS = ["low", "middle", "high"]
_CUT = 0.4307  # a third of a standard normal covariate lies above this


@cache
def _true_effect_in_top_third(case: Case) -> float:
    batches = population_batches(case)
    effects = [(each.treated_mean - each.control_mean)[each.covariates[:, 0] > _CUT] for each in batches]
    return float(np.concatenate(effects).mean())


def _top_third(name: str, seed: int, options: dict[str, Any]) -> tuple[Any, float]:
    """One of three subgroups by the first covariate, which confounds."""
    draw = _CASES[name].draw(seed)
    draw.table["third"] = pd.cut(draw.table["x0"], [-np.inf, -_CUT, _CUT, np.inf], labels=_THIRDS).astype(str)
    releases = dpate.subgroups(draw.study(), "third", _THIRDS, **options)
    return releases["high"], _true_effect_in_top_third(_CASES[name])


_N_PEOPLE, _MEAN_VISITS = 4_000, {"well": 1.5, "frail": 6.0}
_EFFECTS, _FRAIL_SHARE = {"well": 0.5, "frail": 1.5}, 0.3


def _visits(treated_by_person: bool, seed: int, options: dict[str, Any]) -> tuple[Any, float]:
    """Frail people have four times the visits and three times the effect, and their rows are dependent."""
    rng = np.random.default_rng(seed)
    frail = rng.random(_N_PEOPLE) < _FRAIL_SHARE
    visits = rng.geometric(1 / np.where(frail, _MEAN_VISITS["frail"], _MEAN_VISITS["well"]))
    who = np.repeat(np.arange(_N_PEOPLE), visits)
    age, own_level = rng.standard_normal((2, _N_PEOPLE))[:, who]
    severity = 0.7 * np.abs(age) + 0.6 * frail[who] - 0.7
    luck = rng.random(_N_PEOPLE)[who] if treated_by_person else rng.random(len(who))
    treated = luck < expit(severity)
    effect = np.where(frail[who], _EFFECTS["frail"], _EFFECTS["well"])
    outcome = rng.normal(severity + 0.7 * own_level + treated * effect, 0.7)
    table = pd.DataFrame({"who": who, "age": age, "frail": frail[who], "a": treated, "y": outcome})
    study = dpate.Study(
        table, treatment="a", outcome="y", outcome_bounds=(-15, 15), covariates=["age", "frail"], person="who"
    )
    rows = _FRAIL_SHARE * _MEAN_VISITS["frail"], (1 - _FRAIL_SHARE) * _MEAN_VISITS["well"]
    truth = float(np.average([_EFFECTS["frail"], _EFFECTS["well"]], weights=rows))
    return dpate.estimate(study, **options), truth


QUESTIONS: dict[str, Question] = {
    "effect on the treated in few_treated": partial(_other_estimand, "few_treated", "att"),
    "effect on the treated in lost_to_follow_up": partial(_other_estimand, "lost_to_follow_up", "att"),
    "effect on the treated in friedman": partial(_other_estimand, "friedman", "att"),
    "risk ratio in rare_outcome": partial(_other_estimand, "rare_outcome", "risk_ratio"),
    "risk ratio in registry": partial(_other_estimand, "registry", "risk_ratio"),
    "subgroup in lost_to_follow_up": partial(_top_third, "lost_to_follow_up"),
    "subgroup in opposed": partial(_top_third, "opposed"),
    "people treated as a whole": partial(_visits, True),
    "people treated visit by visit": partial(_visits, False),
}
