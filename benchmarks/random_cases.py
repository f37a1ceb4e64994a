"""Simulated studies whose whole design is drawn at random, so that no one chose it to suit a method.

A design has 2,000 to 30,000 people and 4 to 40 correlated covariates of mixed kinds. Some of them confound,
through lines, steps, curves, labels and products, a few strongly and the rest weakly. The outcome is an
event, a skewed cost or a measurement. `random_case(seed)` gives the same design every time.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.random import Generator
from scipy.special import expit, ndtr

from benchmarks.cases import Case, People
from dpate._arrays import Floats, Integers

# Each covariate is a function of a hidden standard normal variable.
_KINDS: dict[str, Callable[[Floats], Floats]] = {
    "normal": lambda z: 50 + 10 * z,
    "uniform": lambda z: np.round(18 + 70 * ndtr(z)),
    "income": lambda z: np.exp(10 + 0.8 * z),
    "count": lambda z: np.floor(-2 * np.log(ndtr(-z))),
    "flag": lambda z: (z > 0.6).astype(float),
    "text": ndtr,
}
_SHARE_OF_KINDS = [0.35, 0.15, 0.12, 0.1, 0.16, 0.12]
# How a numeric covariate acts, given its value and its hidden variable.
_SHAPES: dict[str, Callable[[Floats, Floats], Floats]] = {
    "line": lambda x, _: x,
    "rank": lambda _, z: z,
    "step": lambda _, z: (z > 0.5).astype(float),
    "U": lambda _, z: np.abs(z - 0.2) ** 1.5,
    "wave": lambda _, z: np.sin(2 * z),
}
_SHARE_OF_SHAPES = [0.4, 0.2, 0.15, 0.17, 0.08]
_N_FACTORS, _BLANK_SHARE = 3, 0.2


class _Column(NamedTuple):
    kind: str
    shape: str
    loadings: Floats  # on the factors that all columns share
    label_effects: Floats  # for a text column
    has_blanks: bool

    def draw(self, rng: Generator, factors: Floats) -> tuple[Any, Floats]:
        """The column as it is recorded, and how it acts on each person."""
        n = len(factors)
        hidden = factors @ self.loadings + rng.normal(0, np.sqrt(1 - self.loadings @ self.loadings), n)
        values = _KINDS[self.kind](hidden)
        if self.kind == "text":
            labels = np.array([f"label {k}" for k in range(len(self.label_effects))], dtype=object)
            chosen = (values**1.5 * len(labels)).astype(int)  # some labels are commoner than others
            return labels[chosen], self.label_effects[chosen]
        action = _SHAPES[self.shape](values, hidden)
        blank = self.has_blanks & (rng.random(n) < _BLANK_SHARE)
        as_if = _SHAPES[self.shape](_KINDS[self.kind](np.ones(1)), np.ones(1))  # a blank acts as a high value
        return np.where(blank, np.nan, values), np.where(blank, as_if, action)


def _random_column(rng: Generator, shared: float) -> _Column:
    kind = str(rng.choice(list(_KINDS), p=_SHARE_OF_KINDS))
    shape = "line" if kind in ("flag", "count") else str(rng.choice(list(_SHAPES), p=_SHARE_OF_SHAPES))
    loadings = rng.normal(size=_N_FACTORS)
    loadings *= np.sqrt(rng.uniform(0, shared)) / np.linalg.norm(loadings)
    return _Column(kind, shape, loadings, rng.normal(size=rng.choice([3, 5, 12, 40])), rng.random() < 0.15)


def _random_pair(rng: Generator, n_columns: int) -> Integers:
    """Two columns that interact. The first columns have the largest effects alone, and are the likeliest."""
    chances = 1 / (2 + np.arange(n_columns))
    return rng.choice(n_columns, 2, replace=False, p=chances / chances.sum())


def _standardiser(values: Floats) -> Callable[[Floats], Floats]:
    mean, sd = values.mean(axis=0), values.std(axis=0)
    return lambda new: (new - mean) / sd


class _Covariates:
    """Draws the covariates, and the terms through which they act: one for each, and then some products."""

    def __init__(self, rng: Generator, n_columns: int) -> None:
        shared = rng.uniform(0.1, 0.8)
        self._columns = [_random_column(rng, shared) for _ in range(n_columns)]
        self._pairs = [_random_pair(rng, n_columns) for _ in range(rng.integers(4))]
        self._standardise = _standardiser(self._draw_columns(rng, 20_000)[1])

    def _draw_columns(self, rng: Generator, n: int) -> tuple[pd.DataFrame, Floats]:
        factors = rng.standard_normal((n, _N_FACTORS))
        values, actions = zip(*(column.draw(rng, factors) for column in self._columns), strict=True)
        return pd.DataFrame(dict(enumerate(values))), np.column_stack(actions)

    def draw(self, rng: Generator, n: int) -> tuple[pd.DataFrame, Floats]:
        table, actions = self._draw_columns(rng, n)
        terms = self._standardise(actions)
        return table, np.column_stack(
            [terms, *(terms[:, pair].clip(-3, 3).prod(axis=1) for pair in self._pairs)]
        )


class _Outcome(NamedTuple):
    name: str
    bounds: tuple[float, float]
    mean: Callable[[Floats, float], Floats]  # from a person's severity, and the design's level from 0 to 1
    draw: Callable[[Generator, Floats], Any]  # around the given means


_OUTCOMES = [
    _Outcome("an event", (0, 1), lambda s, level: expit(s - 2.5 * level), lambda rng, m: rng.binomial(1, m)),
    _Outcome(
        "a cost", (0, 1e6), lambda s, _: 1000 * np.exp(s.clip(max=4) / 2), lambda rng, m: rng.gamma(2, m / 2)
    ),
    _Outcome("a measurement", (-100, 100), lambda s, _: s, lambda rng, m: rng.normal(m)),
]
_SHARE_OF_OUTCOMES = [0.35, 0.15, 0.5]


@dataclass(frozen=True, eq=False)
class _Design:
    covariates: _Covariates
    coefficients: Floats  # terms by two: for the log odds of treatment, and for the severity
    treatment_start: float
    outcome: _Outcome
    level: float

    def people(self, rng: Generator, n: int) -> People:
        table, terms = self.covariates.draw(rng, n)
        log_odds, severity = (terms @ self.coefficients).T
        propensity = 0.02 + 0.96 * expit(log_odds + self.treatment_start)
        effect = 0.5 + 0.2 * terms[:, 0].clip(-3, 3)
        control, treated = (self.outcome.mean(each, self.level) for each in (severity, severity + effect))
        return People(table, propensity, control, treated, partial(self.outcome.draw, rng))


@cache
def random_case(seed: int) -> Case:
    """The design that this seed gives."""
    rng = np.random.default_rng([2, seed])
    n, n_columns = np.exp(rng.uniform(np.log([2_000, 4]), np.log([30_000, 41]))).astype(int)
    covariates = _Covariates(rng, n_columns)
    _, terms = covariates.draw(rng, 20_000)
    sizes = np.arange(1, terms.shape[1] + 1) ** -rng.uniform(0.3, 1.2)
    sizes[n_columns:] = rng.uniform(0.15, 0.6, len(sizes) - n_columns)
    # Most terms push the treatment and the outcome the same way, so that their biases add up.
    coefficients = sizes[:, None] * (1 + 0.5 * rng.standard_normal((len(sizes), 2)))
    coefficients *= rng.uniform([0.4, 0.5], [0.9, 1.3]) / (terms @ coefficients).std(axis=0)
    outcome = _OUTCOMES[rng.choice(len(_OUTCOMES), p=_SHARE_OF_OUTCOMES)]
    design = _Design(covariates, coefficients, rng.uniform(-1.5, 0.3), outcome, rng.random())
    return Case(
        f"{n_columns} covariates and {outcome.name}", design.people, int(n), outcome.bounds, n_batches=1
    )
