"""Adaptive covers a known truth with skewed costs and with a small arm, at a fair width."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import dpate
from dpate import AIPW, Adaptive, Ensemble


def claims(rng, n=6000):
    """A trial in which one person in eight has any cost. Treatment raises the mean cost from 10 to 15."""
    a = rng.random(n) < 0.25
    cost = (rng.random(n) < 1 / 8) * rng.lognormal(-(1.5**2) / 2, 1.5, n) * 8 * np.where(a, 15, 10)
    return pd.DataFrame({"a": a, "y": cost}), (0, 20_000), 5


def small_arm(rng, n=12_000):
    """One row in nine is treated, and the effect grows with the confounder."""
    x = rng.normal(size=(n, 2))
    a = rng.random(n) < expit(0.8 * x[:, 0] - 2.3)
    y = x[:, 1] + a * (2 + 1.5 * x[:, 0]) + rng.normal(size=n)
    return pd.DataFrame({"u": x[:, 0], "v": x[:, 1], "a": a, "y": y}), (-20, 20), 2


def rare_event(rng, n=9000):
    """About half of the folds see no event."""
    a = rng.random(n) < 0.4
    y = rng.random(n) < np.where(a, 0.007, 0.003)
    return pd.DataFrame({"u": rng.normal(size=n), "v": rng.normal(size=n), "a": a, "y": y}), (0, 1), 0.004


def release_of(design, seed, **options):
    frame, bounds, truth = design(np.random.default_rng(seed))
    covariates = list(frame.columns[:-2])
    study = dpate.Study(frame, treatment="a", outcome="y", outcome_bounds=bounds, covariates=covariates)
    return dpate.estimate(study, seed=seed, **{"zeta": 1, "mechanism": Adaptive()} | options), truth


@pytest.mark.parametrize("design", [claims, small_arm, rare_event])
def test_the_interval_covers_at_a_fair_width(design):
    runs = [release_of(design, seed) for seed in range(100)]
    estimate, low, high = np.array([(r.estimate - t, r.ci[0] - t, r.ci[1] - t) for r, t in runs]).T
    assert np.mean((low <= 0) & (high >= 0)) >= 0.88
    assert np.median(high - low) / 2 < 1.5 * 1.96 * np.sqrt(np.mean(estimate**2))


def test_the_notes_name_a_heavy_tail_and_the_limit_of_linear_models():
    def notes(design, **options):
        return " ".join(release_of(design, 0, **options)[0].notes)

    assert "heavy tail" in notes(claims) and "heavy tail" not in notes(small_arm)
    assert "not linear" in notes(small_arm) and "not linear" in notes(small_arm, zeta=np.inf)
    assert "linear" not in notes(claims) + notes(small_arm, estimator=AIPW(propensity_model=0.1))


@pytest.mark.parametrize("mechanism", [Adaptive(4), Ensemble(), Ensemble(5, "bootstrap", n_boot=10)])
def test_no_interval_reaches_past_the_bounds(mechanism):
    for seed in range(5):
        release, _ = release_of(small_arm, seed, zeta=0.01, estimator=dpate.GFormula(), mechanism=mechanism)
        assert -40 <= release.ci[0] < release.ci[1] <= 40 and 40 in np.abs(release.ci)
