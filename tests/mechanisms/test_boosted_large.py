"""What changes in `Boosted` when a study has more rows than its samples."""

import numpy as np
import pandas as pd
from scipy.special import expit

import dpate
from tests.boosted_replay import stress

N_ROWS, N_COVARIATES = 400_000, 20


def heavy_tailed(seed):
    """Twenty weak confounders with long tails, and AIPW's estimate with the true models."""
    rng = np.random.default_rng(seed)
    x = rng.standard_t(8, (N_ROWS, N_COVARIATES))
    risk = x.sum(axis=1) / 5
    chance, error = expit(risk / 2), rng.normal(size=N_ROWS)
    treated = rng.random(N_ROWS) < chance
    oracle = 1 + np.mean(error / np.where(treated, chance, chance - 1))
    return pd.DataFrame(x).assign(a=treated, y=treated + risk + error), oracle


def study_of(frame):
    covariates = list(range(N_COVARIATES))
    return dpate.Study(frame, treatment="a", outcome="y", outcome_bounds=(-20, 20), covariates=covariates)


def test_the_tails_of_many_weak_confounders_are_adjusted_for():
    frame, oracle = heavy_tailed(seed=0)
    release = dpate.estimate(study_of(frame), zeta=1, seed=0)
    assert abs(release.estimate - oracle) < release.se


def test_the_queries_keep_their_bounds_at_the_full_reach(monkeypatch):
    monkeypatch.setattr("dpate._mechanisms.boosted.linear._LARGE_STUDY", 0)
    frame = heavy_tailed(seed=1)[0][:3000].copy()
    frame.iloc[:4, :N_COVARIATES] = np.outer([50, -50, 50, np.nan], np.ones(N_COVARIATES))
    frame.loc[:3, "y"] = [20, 20, -20, 0]
    worst = stress(lambda study: dpate.estimate(study, zeta=1, seed=0), study_of(frame), n_hostile=4)
    assert 0.99 < worst["Census"] <= max(worst.values()) <= 1 + 1e-4
