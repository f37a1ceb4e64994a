"""Simulated studies of the time to an event, whose true risks are known.

A case gives each person's propensity score and three cumulative hazards: of the event, of a competing event
and of censoring. The *oracle* is the doubly robust score with those true models. It is written here from the
textbook form, with inverse-censoring weights and the censoring martingale, and shares no code with dpate.
`DEVELOPMENT` cases were looked at while the method was built. `HELD_OUT` cases were not.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.random import Generator
from scipy.special import expit

import dpate
from dpate._arrays import Floats

HORIZON = 5.0


class Weibull(NamedTuple):
    """The cumulative hazard `by_horizon * (time / HORIZON) ** shape`. Both may differ between people."""

    by_horizon: Any
    shape: Any = 1.0

    def added_up(self, time: Any) -> Any:
        return self.by_horizon * (time / HORIZON) ** self.shape

    def draw(self, rng: Generator, n: int) -> Any:
        return HORIZON * (rng.exponential(size=n) / (self.by_horizon + 1e-12)) ** (1 / self.shape)


class Exits(NamedTuple):
    """The hazards of some people in one arm. The position of each is its code in the `event` column."""

    censoring: Weibull
    event: Weibull
    competing: Weibull = Weibull(0.0)


class People(NamedTuple):
    covariates: Any
    propensity: Any
    exits: Callable[[Any], Exits]  # given the arm


class Draw(NamedTuple):
    """One simulated study."""

    table: pd.DataFrame
    roles: dict[str, Any]  # the arguments of `Study`
    people: People

    def study(self) -> dpate.Study:
        return dpate.Study(self.table, **self.roles)


@dataclass(frozen=True)
class Case:
    description: str
    people: Callable[[Generator, int], People]
    n: int = 10_000
    visits: int = 0  # if not 0, exits are recorded only at this many evenly spaced times

    def draw(self, seed: Any, n: int | None = None) -> Draw:
        rng, n = np.random.default_rng(seed), n or self.n
        people = self.people(rng, n)
        treated = (rng.random(n) < people.propensity).astype(int)
        times = np.array([hazard.draw(rng, n) for hazard in people.exits(treated)])
        if self.visits:  # an event is found at the next visit, and a person who is lost still came to that
            times[0] = self.recorded(times[0])
        table = pd.DataFrame(people.covariates).rename(columns="x{}".format)
        roles = {"treatment": "a", "outcome": "time", "event": "end", "covariates": list(table)}
        roles |= {"outcome_bounds": (0, HORIZON)} | ({"competing": [2]} if times[2].min() < HORIZON else {})
        time = self.recorded(times.min(axis=0))
        end = np.where(time > HORIZON, 0, times.argmin(axis=0))
        return Draw(table.assign(a=treated, time=np.minimum(time, 2 * HORIZON), end=end), roles, people)

    def recorded(self, times: Any) -> Any:
        return np.ceil(times * self.visits / HORIZON) * HORIZON / self.visits if self.visits else times


class Truth(NamedTuple):
    risks: Floats  # by arm and time
    restricted_means: Floats  # by arm


@cache
def truth(case: Case, times: tuple[float, ...] = (HORIZON,)) -> Truth:
    """What happens to two million people in each arm, if nobody is censored."""
    rng, n, risks, means = np.random.default_rng(1), 200_000, [], []
    for _ in range(10):
        people = case.people(rng, n)
        for arm in (0, 1):
            _, event, competing = (hazard.draw(rng, n) for hazard in people.exits(arm))
            event = np.sort(np.where(event < competing, case.recorded(event), np.inf))
            risks.append(event.searchsorted(times, side="right") / n)
            means.append(np.minimum(event, HORIZON).mean())
    return Truth(np.reshape(risks, (10, 2, -1)).mean(axis=0), np.reshape(means, (10, 2)).mean(axis=0))


_ORACLE_STEPS = 60


def oracle(case: Case, draw: Draw) -> tuple[float, float]:
    """The risk difference and the difference in restricted means, from the score with the true models."""
    table, people = draw.table, draw.people
    time, end, treated = (table[name].to_numpy() for name in ("time", "end", "a"))
    edges = HORIZON * np.linspace(0, 1, (case.visits or _ORACLE_STEPS) + 1) ** (1 if case.visits else 1.5)
    is_event, is_censored = (end == 1) & (time <= HORIZON), (end == 0) & (time < HORIZON)
    time = np.minimum(time, HORIZON)
    observed = np.array([is_event, is_event * (HORIZON - time)])  # the event, and the time that it takes away
    scores = []
    for arm in (0, 1):
        censoring, event, competing = people.exits(arm)
        to_come, martingale = np.zeros((2, len(time))), np.zeros((2, len(time)))
        for start, stop in zip(edges[-2::-1], edges[:0:-1], strict=True):
            rates = [hazard.added_up(stop) - hazard.added_up(start) for hazard in (event, competing)]
            exit_chance, when = -np.expm1(-sum(rates)), stop if case.visits else (start + stop) / 2
            gain = np.array([[1], [HORIZON - when]]) * exit_chance * rates[0] / sum(rates)
            earlier = gain + (1 - exit_chance) * to_come
            # The integral of the censoring martingale over the chance of being uncensored, in this step.
            left = np.where(is_censored | (not case.visits), time, time - HORIZON / max(case.visits, 1))
            weights = [np.exp(censoring.added_up(np.minimum(left, edge))) for edge in (start, stop)]
            step = (is_censored & (start < time) & (time <= stop)) * weights[1] - (weights[1] - weights[0])
            martingale += step * (to_come if case.visits else (to_come + earlier) / 2)
            to_come = earlier
        residual = observed * np.exp(censoring.added_up(left)) + martingale - to_come
        chance = people.propensity if arm else 1 - people.propensity
        scores.append((to_come + (treated == arm) * residual / chance).mean(axis=1))
    risk, time_lost = scores[1] - scores[0]
    return float(risk), float(-time_lost)


def _curved(
    rng: Generator, n: int, events: float = 0.5, censored: float = 0.35, other: float = 0.0
) -> People:
    x = rng.standard_normal((n, 8))
    frailty = 0.4 * (np.minimum(x[:, 0] ** 2, 4) - 1) + 0.5 * x[:, 1] + 0.5 * (np.abs(x[:, 2]) > 0.7) - 0.25
    restless = 0.4 * x[:, 1] + 0.4 * np.abs(x[:, 0]) - 0.3 * x[:, 3] - 0.3

    def exits(arm: Any) -> Exits:
        return Exits(
            censoring=Weibull(censored * np.exp(0.8 * restless + 0.3 * arm - 0.15)),
            event=Weibull(events * np.exp(frailty - 0.4 * arm), 1.2),
            competing=Weibull(other * np.exp(0.5 * x[:, 1] + 0.4 * x[:, 4] + 0.2 * arm), 1.5),
        )

    return People(x, expit(0.8 * frailty), exits)


def _crossing(rng: Generator, n: int) -> People:
    """Surgery: an early danger and a later benefit. One covariate's effect fades, and another's grows."""
    x = rng.standard_normal((n, 6))
    frailty = 0.6 * np.sin(1.5 * x[:, 0]) + 0.4 * x[:, 1] + 0.3 * x[:, 1] * x[:, 2]

    def exits(arm: Any) -> Exits:
        shape = np.where(arm, 0.5, 1.5) * np.exp(0.25 * np.tanh(x[:, 3]) - 0.25 * np.tanh(x[:, 1]))
        return Exits(
            censoring=Weibull(0.4 * np.exp(0.4 * np.tanh(x[:, 1]) + 0.3 * (x[:, 0] > 0)), 1 + 0.5 * arm),
            event=Weibull(0.5 * np.exp(frailty - 0.3 * arm), shape),
        )

    return People(x, expit(0.9 * frailty - 0.3), exits)


def _registry(rng: Generator, n: int) -> People:
    """Skewed and binary covariates, a smaller treated arm, and an effect that differs between people."""
    age, marker = rng.uniform(40, 90, n), rng.lognormal(0, 0.8, n)
    flags = rng.random((n, 5)) < [0.5, 0.3, 0.15, 0.4, 0.2]
    frailty = 0.03 * np.maximum(age - 60, 0) + 0.5 * np.log(marker) + 0.6 * flags[:, 1] * (age < 65) - 0.4

    def exits(arm: Any) -> Exits:
        benefit = 0.2 + 0.5 * flags[:, 0]
        return Exits(
            censoring=Weibull(0.5 * np.exp((65 - age) / 40 + 0.4 * flags[:, 2] + 0.2 * np.log(marker)), 2),
            event=Weibull(0.35 * np.exp(frailty - benefit * arm), 0.8 + 0.4 * arm + 0.3 * flags[:, 3]),
            competing=Weibull(0.15 * np.exp((age - 65) / 15), 1.3),
        )

    propensity = expit(0.6 * np.log(marker) - ((age - 60) / 25) ** 2 + 0.5 * flags[:, 1] - 0.5)
    return People(np.c_[age, marker, flags], propensity, exits)


def _thresholds(rng: Generator, n: int) -> People:
    """Fifteen correlated covariates that act in steps. Censoring differs between the arms in who is lost."""
    x = 0.8 * rng.standard_normal((n, 15)) + 0.6 * rng.standard_normal((n, 1))
    frailty = 0.7 * (x[:, 0] > 0.5) + 0.6 * (np.abs(x[:, 1]) < 0.6) + 0.12 * x[:, 2:6].sum(axis=1) - 0.5

    def exits(arm: Any) -> Exits:
        return Exits(
            censoring=Weibull(0.4 * np.exp((arm - 0.3) * frailty + 0.2 * x[:, 7]), 0.7),
            event=Weibull(0.7 * np.exp(frailty - 0.25 * arm), 1.8 - 0.6 * arm),
        )

    return People(x, expit(frailty + 0.3 * x[:, 8]), exits)


DEVELOPMENT = {
    "curved": Case("Curved confounding", _curved),
    "rare": Case("5% have the event", partial(_curved, events=0.055)),
    "censored": Case("50% are censored", partial(_curved, censored=0.95)),
    "competing": Case("Competing events", partial(_curved, other=0.3)),
    "crossing": Case("Hazards that cross", _crossing),
    "yearly": Case("Times in whole years", partial(_curved, censored=0.6), visits=5),
    "small": Case("Only 2,000 rows", _curved, n=2_000),
}
HELD_OUT = {
    "registry": Case("A registry, with competing events", _registry),
    "thresholds": Case("Steps in 15 correlated covariates", _thresholds),
}
CASES = DEVELOPMENT | HELD_OUT
