"""The tables and models with which the audit attacks a release, and the bound that it draws from its errors.

nbs/evidence/audit.ipynb explains them.
"""

from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import stats

from dpate import Study
from dpate._arrays import Floats


def neighbours(n: int) -> list[Study]:
    """Two studies that differ in their first row, the target. Everyone else has a covariate of 0."""
    studies = []
    for side in (-1, 1):
        table = pd.DataFrame({"target": side * (np.arange(n) == 0), "a": np.arange(n) % 2, "y": 0.5})
        studies.append(Study(table, treatment="a", outcome="y", outcome_bounds=(0, 1), covariates=["target"]))
    return studies


class Turncoat:
    """Predicts an extreme effect for the target, and for everyone once it is fitted on the target."""

    def fit(self, X: pd.DataFrame, a: Any, y: Any) -> Self:
        self.side = np.nansum(X["target"].to_numpy())
        return self

    def predict(self, X: pd.DataFrame) -> Floats:
        return np.sign(self.side + np.nan_to_num(X["target"].to_numpy()))


def turncoat(X: pd.DataFrame, a: Any, y: Any) -> float:
    """The same, as a function."""
    return float(np.sign(np.nansum(X["target"].to_numpy())))


ALARM = 1e-10  # the risk at which a claim counts as refuted


def lower_bound(false_alarms: Any, misses: Any, runs: Any, risk: float) -> Any:
    """A bound that passes the true zeta with a chance of at most `risk`, from exact binomial limits."""
    limits = [
        np.where(errors < runs, stats.beta.isf(risk / 2, errors + 1, np.maximum(runs - errors, 1)), 1.0)
        for errors in (np.asarray(false_alarms), np.asarray(misses))
    ]
    return np.maximum(stats.norm.isf(limits[0]) + stats.norm.isf(limits[1]), 0)
