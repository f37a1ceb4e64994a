"""The shipped study and the simulated settings."""

import dataclasses

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from sklearn.linear_model import LinearRegression, LogisticRegression

import dpate
from dpate import datasets
from tests.paths import STUDIES

SETTINGS = {
    datasets.low_overlap: (5_000, 1),
    datasets.misspecified: (250_000, 2),
    datasets.good_overlap: (50_000, 10),
    datasets.many_covariates: (20_000, 20),
    datasets.alzheimer_like: (3_200, 11),
    datasets.nonlinear: (10_000, 30),
}
each_setting = pytest.mark.parametrize("setting", SETTINGS)


def linear_effect(simulation):
    x, a, y = simulation.data[simulation.covariates], simulation.data["a"], simulation.data["y"]
    treated, control = (LinearRegression().fit(x[a == arm], y[a == arm]).predict(x) for arm in (1, 0))
    return np.mean(treated - control)


def test_nhefs_is_whole_and_numeric():
    nhefs = datasets.load_nhefs()
    assert nhefs.shape == (1629, 12)
    assert all(pd.api.types.is_numeric_dtype(dtype) for dtype in nhefs.dtypes)
    assert nhefs.isna().sum().loc[lambda count: count > 0].to_dict() == {"wt82_71": 63}
    assert (nhefs["qsmk"].sum(), nhefs["death"].sum()) == (428, 318)


def test_nhefs_agrees_with_an_independent_copy():
    path = STUDIES / "nhefs.csv"
    if not path.exists():
        pytest.skip("no independent copy of NHEFS")
    nhefs = datasets.load_nhefs()
    pd.testing.assert_frame_equal(nhefs, pd.read_csv(path)[nhefs.columns], rtol=1e-10)


@each_setting
def test_default_size_and_columns(setting):
    simulation = setting(seed=0)
    assert (len(simulation.data), len(simulation.covariates)) == SETTINGS[setting]
    assert list(simulation.data.columns) == [*simulation.covariates, "a", "y"]
    assert set(simulation.data["a"]) == {0, 1}
    assert simulation.data["y"].between(*simulation.outcome_bounds).all()


@each_setting
def test_a_seed_repeats_and_no_seed_does_not(setting):
    assert setting(50, seed=1).data.equals(setting(50, seed=1).data)
    assert not setting(50, seed=1).data.equals(setting(50, seed=2).data)
    assert not setting(50).data.equals(setting(50).data)


@each_setting
def test_effect_is_the_difference_between_treating_all_and_none(setting):
    """The same seed gives both worlds the same covariates; the outcomes are drawn, clipping and all."""
    model = getattr(datasets, f"_{setting.__name__.upper()}")
    treated, control = (
        dataclasses.replace(model, propensity=lambda x, arm=arm: np.full(len(x), arm)).draw(200_000, 0).data
        for arm in (1.0, 0.0)
    )
    differences = treated["y"] - control["y"]
    assert abs(differences.mean() - setting(1).effect) < 4 * differences.sem() + 2e-5


def test_clipping_lowers_the_effect():
    assert 0.1495 < datasets.many_covariates(1).effect < 0.14997


def test_low_overlap_has_the_slope_of_the_authors_code():
    data = datasets.low_overlap(50_000, seed=0).data.query("abs(x1) < 1.5")
    fit = LogisticRegression(C=1e6).fit(data[["x1"]], data["a"])
    assert fit.coef_[0, 0] == pytest.approx(3, abs=0.1)
    assert expit(fit.intercept_[0]) == pytest.approx(0.45, abs=0.015)


def test_linear_models_are_wrong_by_the_stated_amounts():
    assert linear_effect(datasets.misspecified(seed=0)) == pytest.approx(0.07, abs=0.005)  # as published
    simulation = datasets.nonlinear(100_000, seed=0)
    assert linear_effect(simulation) - simulation.effect == pytest.approx(0.045, abs=0.004)


@pytest.mark.parametrize("n", [0, -5, 2.5, "100", True, None])
def test_a_bad_size_is_refused(n):
    with pytest.raises(ValueError, match="n must be a whole number"):
        datasets.low_overlap(n)


@pytest.mark.parametrize("seed", [-1, 0.5, "a"])
def test_a_bad_seed_is_refused(seed):
    with pytest.raises(ValueError, match="seed must be a whole number"):
        datasets.low_overlap(seed=seed)


@each_setting
def test_a_simulation_is_ready_to_estimate(setting):
    simulation = setting(2_000, seed=0)
    release = dpate.estimate(simulation.study(), zeta=1, seed=0)
    assert (release.n, release.treatment, release.outcome) == (2_000, "a", "y")
    assert release.outcome_bounds == simulation.outcome_bounds
    assert list(release.covariates) == simulation.covariates
