"""Simulated studies whose true effect is known, for measuring accuracy and coverage.

A case says how the covariates are drawn, and gives each row's true propensity and true mean outcome in both
arms. That also gives the *oracle*: AIPW with the true models on the same rows, whose error no method can
expect to beat. `DEVELOPMENT` cases were used to set the constants of `Boosted`.
`HELD_OUT` cases were not.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.random import Generator
from scipy.special import expit

import dpate
from dpate._arrays import Floats


class People(NamedTuple):
    """The covariates of some simulated people, and all that is true of each."""

    covariates: Any  # a DataFrame, or an array with a column for each
    propensity: Any
    control_mean: Any
    treated_mean: Any
    outcomes: Callable[[Floats], Floats]  # draws each person's outcome around the given mean
    chance_observed: Any = 1.0  # without and with treatment, or one value for both


class Draw(NamedTuple):
    """One simulated study."""

    table: pd.DataFrame
    roles: dict[str, Any]  # the arguments of `Study`
    truth: float
    oracle: float

    def study(self) -> dpate.Study:
        return dpate.Study(self.table, **self.roles, missing_values=[])  # an income of -9 is real


@dataclass(frozen=True)
class Case:
    description: str
    people: Callable[[Generator, int], People]
    n: int
    bounds: tuple[float, float]
    effect: float | None = None  # None if it has to be found by simulation
    n_batches: int = 20  # of 200,000 people, for that simulation

    def draw(self, seed: Any, n: int | None = None) -> Draw:
        rng, n = np.random.default_rng(seed), n or self.n
        people = self.people(rng, n)
        table = pd.DataFrame(people.covariates).reset_index(drop=True)
        table = table.rename(columns=lambda name: name if isinstance(name, str) else f"x{name}")
        treated = rng.random(n) < people.propensity
        mean = np.where(treated, people.treated_mean, people.control_mean)
        outcome = people.outcomes(mean)
        chance = np.where(treated, *np.broadcast_to(people.chance_observed, (2, n))[::-1])
        observed = rng.random(n) < chance
        weight = observed / chance / np.where(treated, people.propensity, people.propensity - 1)
        oracle = np.mean(people.treated_mean - people.control_mean + weight * (outcome - mean))
        roles = {"treatment": "a", "outcome": "y", "outcome_bounds": self.bounds, "covariates": list(table)}
        table = table.assign(a=treated.astype(int), y=np.where(observed, outcome, np.nan))
        return Draw(table, roles, _true_effect(self), float(oracle))


def population_batches(case: Case) -> Iterator[People]:
    """Many people, from whom a true value can be worked out."""
    return (case.people(np.random.default_rng([1, batch]), 200_000) for batch in range(case.n_batches))


@cache
def _true_effect(case: Case) -> float:
    if case.effect is not None:
        return case.effect
    batches = population_batches(case)
    return float(np.mean([np.mean(people.treated_mean - people.control_mean) for people in batches]))


def _normal(rng: Generator, sd: Any = 1.0) -> Callable[[Floats], Floats]:
    return lambda mean: rng.normal(mean, sd)


def _events(rng: Generator) -> Callable[[Floats], Floats]:
    return lambda risk: rng.binomial(1, risk).astype(float)


def _curves(rng: Generator, n: int) -> People:
    x = rng.standard_normal((n, 30))
    severity = 0.5 * (x[:, 0] ** 2 + x[:, 2]) + (np.abs(x[:, 1]) > 0.7) - 1
    return People(x, expit(0.7 * severity), severity / 10, severity / 10 + 0.15, _normal(rng, 0.15))


def _products(rng: Generator, n: int) -> People:
    x = rng.standard_normal((n, 20))
    severity = x[:, 0] * (0.5 + 0.7 * x[:, 1]) + np.sin(2 * x[:, 2]) + np.where(x[:, 4] > 0, x[:, 3] / 2, 0)
    return People(x, expit(0.7 * severity - 0.3), severity, severity + 1 + 0.3 * x[:, 0], _normal(rng))


def _many_covariates(rng: Generator, n: int) -> People:
    x = rng.standard_normal((n, 60))
    severity = x.mean(axis=1) * np.sqrt(60)
    return People(x, expit(0.8 * severity), severity, severity + 0.5, _normal(rng))


def _few_treated(rng: Generator, n: int) -> People:
    x = rng.standard_normal((n, 3))
    return People(x, expit(0.7 * x[:, 0] - 2.4), x[:, 0], 1 + 2 * x[:, 0], _normal(rng))


def _many_sites(rng: Generator, n: int) -> People:
    names, quality = np.array([f"site {k}" for k in range(300)], dtype=object), rng.standard_normal(300)
    site = rng.integers(300, size=n)
    table = pd.DataFrame({"site": names[site], "age": rng.normal(50, 10, n)})
    return People(table, expit(0.8 * quality[site]), quality[site], quality[site] + 1, _normal(rng))


def _unmeasured(rng: Generator, n: int) -> People:
    test = np.where(rng.random(n) < 0.3, np.nan, rng.standard_normal(n))
    severity = np.nan_to_num(test, nan=1.5)
    return People(test, expit(0.7 * severity - 0.3), severity, severity + 1, _normal(rng))


def _rare_outcome(rng: Generator, n: int) -> People:
    x = rng.standard_normal((n, 5))
    severity = x.mean(axis=1) * np.sqrt(5)
    risks = expit(severity / 2 - 4.2), expit(severity / 2 - 3.8)
    return People(x, expit(0.6 * severity - 0.5), *risks, _events(rng))


_MEAN_BILL = 167.7  # of a lognormal(4, 1.5) bill, clipped at 20,000


def _skewed_costs(rng: Generator, n: int) -> People:
    def costs(mean: Floats) -> Floats:
        return np.where(rng.binomial(1, mean / _MEAN_BILL), rng.lognormal(4, 1.5, n).clip(max=20_000), 0.0)

    return People(np.empty((n, 0)), 0.15, 0.1 * _MEAN_BILL, 0.13 * _MEAN_BILL, costs)


def _lost_to_follow_up(rng: Generator, n: int) -> People:
    x = rng.standard_normal((n, 6))
    severity = x[:, 0] + 0.5 * np.abs(x[:, 1])
    stays = expit([1.8 - 0.5 * severity, 1.2 - 0.9 * severity])
    return People(x, expit(0.4 * x[:, 0]), severity, severity + 1 + 0.6 * x[:, 0], _normal(rng), stays)


def _friedman(rng: Generator, n: int) -> People:
    x = rng.random((n, 10))
    level = 10 * np.sin(np.pi * x[:, 0] * x[:, 1]) + 20 * (x[:, 2] - 0.5) ** 2 + 10 * x[:, 3] + 5 * x[:, 4]
    effect = x[:, 0] + x[:, 1]
    return People(x, expit((level - 14.4) / 7), level, level + effect, _normal(rng, 4))


def _skewed_covariates(rng: Generator, n: int) -> People:
    x = rng.lognormal(0, 0.8, (n, 10))
    severity = (x.sum(axis=1) - 13.8) / 4.1
    return People(x, expit(0.6 * severity), severity, severity + 1, _normal(rng))


def _opposed(rng: Generator, n: int) -> People:
    x = rng.standard_normal((n, 12))
    first, second = 1.5 * (np.abs(x[:, 0]) - 0.8), np.tanh(2 * x[:, 1])
    return People(x, expit(0.7 * (first + second)), first - second, first - second + 0.3, _normal(rng))


def _registry(rng: Generator, n: int) -> People:
    age, income = rng.integers(18, 90, n), rng.lognormal(10.2, 0.8, n).round(-2)
    visits, smoker = rng.negative_binomial(1, 0.25, n), rng.choice(["never", "former", "current"], n)
    region, unweighed = rng.choice(40, n, p=np.arange(1, 41) / 820), rng.random(n) < 0.2
    bmi = np.where(unweighed, np.nan, rng.normal(27, 4.5, n))
    frailty = 0.025 * (age - 55) * np.where(smoker == "current", 1.6, 1) + 0.4 * np.log1p(visits) - 0.8
    frailty += 0.4 * np.sin(region) - 0.3 * (np.log(income + 100) - 10.2)
    frailty += np.nan_to_num(0.012 * (bmi - 25) ** 2, nan=0.6).clip(max=1.5)
    columns = {"age": age, "income": income, "visits": visits, "smoker": smoker, "bmi": bmi}
    table = pd.DataFrame(columns | {"region": np.char.add("region ", region.astype(str))})
    propensity = expit(0.7 * frailty + 0.6 * (age >= 65) - 1)
    return People(table, propensity, expit(frailty - 1.6), expit(frailty - 1.9), _events(rng))


def _heavy_tails(rng: Generator, n: int) -> People:
    x = rng.standard_t(4, (n, 8))
    severity = np.tanh(x[:, 0]) + 0.3 * x[:, 1].clip(-4, 4) + 0.5 * (x[:, 2] > 1)
    spread = 0.5 + 0.3 * np.abs(x[:, 0]).clip(max=4)
    return People(
        x, expit(0.8 * severity), severity, severity - 0.4, lambda m: m + spread * rng.standard_t(4, n)
    )


def _strong_prognosis(rng: Generator, n: int) -> People:
    x = rng.standard_normal((n, 5))
    baseline = 120 + 15 * x[:, 0] + 3 * x[:, 1]
    return People(np.c_[baseline, x[:, 1:]], expit(0.5 * x[:, 0]), baseline, baseline - 4, _normal(rng, 5))


def _small_study(rng: Generator, n: int) -> People:
    table = pd.DataFrame({"age": rng.normal(60, 12, n).round(), "sex": rng.choice(["F", "M"], n)})
    table["score"] = rng.integers(0, 11, n)
    severity = (table["age"] - 60) / 25 + 0.3 * (table["sex"] == "M") + (table["score"] - 5) / 12
    return People(table, expit(severity), severity, severity + 0.5, _normal(rng))


def _kang_schafer(rng: Generator, n: int) -> People:
    """Kang and Schafer (2007), with half their selection. The confounders are recorded distorted."""
    z = rng.standard_normal((n, 4))
    first, second, third, fourth = z.T
    recorded = [
        np.exp(first / 2),
        second / (1 + np.exp(first)) + 10,
        (first * third / 25 + 0.6) ** 3,
        (second + fourth + 20) ** 2,
    ]
    level = 210 + z @ [27.4, 13.7, 13.7, 13.7]
    propensity = expit(z @ [-0.5, 0.25, -0.125, -0.05])
    return People(np.column_stack(recorded), propensity, level, level + 10, _normal(rng, 25))


def _intensive_care(rng: Generator, n: int) -> People:
    shock, age = rng.standard_normal(n), rng.normal(64, 15, n).clip(18, 100).round()
    lactate = np.exp(0.5 + 0.5 * shock + rng.normal(0, 0.4, n)).round(1)
    pressure, creatinine = (
        78 - 8 * shock + rng.normal(0, 9, n),
        rng.lognormal(0.1 + 0.2 * shock, 0.6).round(2),
    )
    ventilated, unit = rng.random(n) < expit(shock - 0.5), rng.choice(["medical", "surgical", "cardiac"], n)
    untested = rng.random(n) < expit(-1 - shock)
    severity = np.where(untested, -0.3, 0.6 * np.log(lactate + 0.1)) + 0.7 * (pressure < 65) * (
        1 + ventilated / 2
    )
    severity += 0.4 * (creatinine > 2) + 0.02 * (age - 64) - 0.4 * (unit == "surgical")
    columns = {"age": age, "lactate": np.where(untested, np.nan, lactate), "pressure": pressure}
    table = pd.DataFrame(columns | {"creatinine": creatinine, "ventilated": ventilated, "unit": unit})
    propensity = expit(severity - 0.015 * (age - 64) - 0.7)
    return People(table, propensity, expit(severity - 1.5), expit(severity - 1.75), _events(rng))


def _place_and_time(rng: Generator, n: int) -> People:
    north, east, day = rng.normal(48.85, 0.06, n), rng.normal(2.35, 0.09, n), rng.uniform(0, 730, n)
    pollution = np.exp(-(((north - 48.87) / 0.07) ** 2) - ((east - 2.38) / 0.1) ** 2)
    severity = 1.6 * pollution + 0.4 * np.cos(2 * np.pi * day / 365) - 0.6
    table = pd.DataFrame({"latitude": north, "longitude": east, "time": 1.6e9 + 86_400 * day})
    table["age"] = rng.integers(20, 80, n)
    level = severity + (table["age"] - 50) / 40
    return People(table, expit(severity), level, level + 0.3, _normal(rng))


def _claims(rng: Generator, n: int) -> People:
    frailty, prevalence = rng.standard_normal(n), np.geomspace(0.3, 0.01, 35)
    diagnoses = rng.random((n, 35)) < prevalence * np.exp(0.6 * frailty - 0.18)[:, None]
    burden = diagnoses @ np.linspace(0.15, 0.5, 35) - 0.7
    cost = 2_000 * np.exp(0.6 * burden.clip(max=3))

    def bills(mean: Floats) -> Floats:
        return (rng.random(n) < 0.6) * rng.gamma(1.2, mean / 0.72)

    return People(diagnoses.astype(int), expit(0.9 * burden - 0.6), cost, 0.85 * cost, bills)


def _pharmacy(rng: Generator, n: int) -> People:
    need = rng.standard_normal(n)
    refills = rng.poisson(4, (n, 6)) * (rng.random((n, 6)) < expit(need - 1.5)[:, None])
    conditions = rng.random((n, 12)) < np.linspace(0.25, 0.03, 12) * 2 * expit(need)[:, None]
    severity = 0.2 * np.log1p(refills).sum(axis=1) + 0.3 * conditions.sum(axis=1) - 0.9
    severity += 0.5 * (conditions[:, 0] & (refills[:, 0] > 0))
    table = pd.DataFrame(refills).join(
        pd.DataFrame(np.where(conditions, "Yes", "No")).add_prefix("condition ")
    )
    return People(
        table, expit(0.7 * severity - 0.4), expit(severity - 1.8), expit(severity - 1.5), _events(rng)
    )


def _questionnaire(rng: Generator, n: int) -> People:
    mood = rng.standard_normal(n)
    items = (3 + 0.9 * mood[:, None] + rng.normal(0, 0.9, (n, 15))).round().clip(1, 5)
    score = (items.sum(axis=1) - 45) / 12
    level = 50 - 6 * score - 3 * (items[:, 0] == 5)
    propensity = expit(0.5 * score + 0.8 * (score > 0.8) - 0.5)
    return People(items, propensity, level, level + 2, _normal(rng, 7))


def _three_way(rng: Generator, n: int) -> People:
    x = rng.standard_normal((n, 6))
    severity = 0.5 * np.sign(x[:, :3]).prod(axis=1)
    return People(x, expit(severity), severity, severity + 1, _normal(rng))


DEVELOPMENT = {
    "curves": Case("A parabola, two steps and a line among 30 covariates", _curves, 10_000, (-3, 3), 0.15),
    "products": Case("Two interactions and a wave among 20 covariates", _products, 10_000, (-20, 20), 1),
    "many_covariates": Case("60 weak confounders", _many_covariates, 5_000, (-8, 8), 0.5),
    "few_treated": Case("A tenth are treated, and the effect varies", _few_treated, 20_000, (-15, 15), 1),
    "many_sites": Case("300 sites confound", _many_sites, 50_000, (-10, 10), 1),
    "unmeasured": Case("Whether a test was done confounds", _unmeasured, 5_000, (-15, 15), 1),
    "rare_outcome": Case("An event in 2% of people", _rare_outcome, 20_000, (0, 1)),
    "skewed_costs": Case("A trial of mostly zero, skewed costs", _skewed_costs, 10_000, (0, 20_000), 5.031),
    "friedman": Case("Friedman's benchmark function confounds", _friedman, 8_000, (-20, 60), 1),
    "skewed_covariates": Case("Ten lognormal confounders", _skewed_covariates, 5_000, (-40, 40), 1),
    "lost_to_follow_up": Case("The sicker lose their outcome", _lost_to_follow_up, 10_000, (-15, 15), 1),
    "opposed": Case("Two confounders pull opposite ways", _opposed, 6_000, (-10, 10), 0.3),
    "registry": Case("Counts, incomes, text and blanks; a binary outcome", _registry, 15_000, (0, 1)),
    "heavy_tails": Case("Heavy tails, and noise that varies", _heavy_tails, 5_000, (-100, 100), -0.4),
    "strong_prognosis": Case(
        "A baseline explains 90% of the outcome", _strong_prognosis, 3_000, (0, 300), -4
    ),
    "small_study": Case("600 people", _small_study, 600, (-10, 10), 0.5),
    "claims": Case("35 mostly rare diagnoses, and skewed costs", _claims, 15_000, (0, 500_000)),
}
HELD_OUT = {
    "kang_schafer": Case("Only distortions of the confounders are seen", _kang_schafer, 5_000, (0, 450), 10),
    "intensive_care": Case("Thresholds, skewed tests and blanks; deaths", _intensive_care, 8_000, (0, 1)),
    "place_and_time": Case("A hot spot on the map, and the seasons", _place_and_time, 12_000, (-10, 10), 0.3),
    "pharmacy": Case("Counts that are mostly zero, and yes or no as text", _pharmacy, 9_000, (0, 1)),
    "questionnaire": Case("15 correlated items, in 2,500 people", _questionnaire, 2_500, (0, 100), 2),
}
# A limit of the method, measured so that the docs can show it.
BEYOND_REACH = {
    "three_way": Case("Confounders that act only three at a time", _three_way, 10_000, (-10, 10), 1)
}


class _RealStudy(NamedTuple):
    file: str
    treatment: str
    outcome: str
    covariates: str  # with a leading "-", all the columns but these
    bounds: tuple[float, float]


_REAL = {
    "nhefs": _RealStudy(
        "nhefs",
        "qsmk",
        "wt82_71",
        "sex race age education smokeintensity smokeyrs exercise active wt71",
        (-60, 60),
    ),
    "birth_weight": _RealStudy(
        "cattaneo", "mbsmoke", "bweight", "mmarried mage fbaby medu prenatal1", (0, 7000)
    ),
    "pension": _RealStudy(
        "pension401k", "e401", "net_tfa", "age inc educ fsize marr twoearn db pira hown", (-2e5, 5e5)
    ),
    "catheter": _RealStudy(
        "rhc", "swang1", "dth30", "- X ptid sadmdte dschdte dthdte lstctdte death t3d30 adld3p urin1", (0, 1)
    ),
}


class _Population(NamedTuple):
    covariates: pd.DataFrame
    propensity: Floats
    means: Floats  # arms by people
    residuals: pd.DataFrame | None  # each with its tenth of the predicted outcome; None for a binary outcome


def _fit_population(folder: Path, study: _RealStudy) -> _Population:
    """Boosted trees, fitted to a real study, which then stand as the truth about its people."""
    from sklearn.ensemble import HistGradientBoostingClassifier, HistGradientBoostingRegressor

    table = pd.read_csv(folder / f"{study.file}.csv").dropna(subset=study.outcome)
    treated = table.pop(study.treatment).isin([1, "RHC"]).to_numpy()
    binary, names = study.bounds == (0, 1), study.covariates.split()
    outcome = table.pop(study.outcome)
    outcome = (outcome == "Yes" if binary else outcome.clip(-50_000, 250_000)).to_numpy(float)
    covariates = table.drop(columns=names[1:]) if names[0] == "-" else table[names]
    x = pd.get_dummies(covariates).to_numpy(float)
    trees = {
        "max_depth": 3,
        "max_iter": 60,
        "learning_rate": 0.07,
        "min_samples_leaf": 40,
        "early_stopping": False,
    }
    propensity = (
        HistGradientBoostingClassifier(**trees).fit(x, treated).predict_proba(x)[:, 1].clip(0.05, 0.95)
    )
    model = HistGradientBoostingRegressor(**trees).fit(np.column_stack([x, treated]), outcome)
    means = np.stack([model.predict(np.pad(x, ((0, 0), (0, 1)), constant_values=arm)) for arm in (0, 1)])
    if binary:
        return _Population(covariates, propensity, means.clip(0.01, 0.99), None)
    residuals = pd.DataFrame({"residual": outcome - np.where(treated, means[1], means[0])})
    residuals["tenth"] = pd.qcut(means.sum(axis=0), 10, labels=False, duplicates="drop")
    residuals["residual"] -= residuals.groupby("tenth")["residual"].transform("mean")
    return _Population(covariates, propensity, means, residuals)


def _resampled(population: _Population, rng: Generator, n: int) -> People:
    """People drawn from the population, each with the residual of someone with a like prognosis."""
    drawn, outcomes = rng.integers(len(population.propensity), size=n), _events(rng)
    if population.residuals is not None:
        tenths, noise = population.residuals["tenth"].to_numpy()[drawn], np.empty(n)
        for tenth, donors in population.residuals.groupby("tenth")["residual"]:
            noise[tenths == tenth] = rng.choice(donors.to_numpy(), np.count_nonzero(tenths == tenth))
        outcomes = partial(np.add, noise)
    control, treated = population.means[:, drawn]
    return People(population.covariates.iloc[drawn], population.propensity[drawn], control, treated, outcomes)


REAL_NAMES = tuple(_REAL)
REAL_FILES = tuple(f"{study.file}.csv" for study in _REAL.values())


@cache
def real_case(name: str, folder: Path) -> Case:
    """A development case with the covariates of a real study, whose CSV file is in `folder`."""
    population = _fit_population(folder, _REAL[name])
    effect, n = float(np.mean(population.means[1] - population.means[0])), len(population.propensity)
    description = f"The covariates of {_REAL[name].file}.csv"
    return Case(description, partial(_resampled, population), n, _REAL[name].bounds, effect)
