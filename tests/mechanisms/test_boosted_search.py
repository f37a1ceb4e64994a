"""`Boosted` finds the interactions and tails that real tables have, and allows for what it cannot see."""

import math

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import dpate
from benchmarks.cases import DEVELOPMENT, Case, People


def interacting(severity_of):
    """A case in which an interaction confounds, among a flag, a text column and eight numbers."""

    def people(rng, n):
        table = pd.DataFrame(rng.normal(size=(n, 8))).add_prefix("x")
        table["smoker"], table["site"] = (rng.random(n) < 0.25) * 1.0, rng.choice(list("abcdefghij"), n)
        severity = severity_of(table).to_numpy()
        return People(table, expit(severity), severity, severity + 1, rng.normal)

    return Case("", people, 8_000, (-20, 20), effect=1)


INTERACTIONS = {
    "a flag and a number": lambda t: 0.7 * (t["smoker"] - 0.25) * t["x0"],
    "a U-shape and a number": lambda t: 0.6 * (t["x0"].abs() - 0.8) * t["x1"],
    "labels and a number": lambda t: t["site"].isin(list("acegi")).sub(0.5) * (1 + 0.6 * t["x0"]),
}


def bias_in_standard_errors(case, zeta, n_runs, n=None):
    draws = [case.draw([3, seed], n) for seed in range(n_runs)]
    releases = [dpate.estimate(draw.study(), zeta=zeta, seed=seed) for seed, draw in enumerate(draws)]
    return np.mean([(r.estimate - d.oracle) / r.se for r, d in zip(releases, draws, strict=True)])


@pytest.mark.parametrize("name", INTERACTIONS)
def test_a_moderate_interaction_is_adjusted_for(name):
    assert abs(bias_in_standard_errors(interacting(INTERACTIONS[name]), zeta=1, n_runs=8)) < 1


def test_the_far_tails_leave_no_bias_without_noise():
    assert abs(bias_in_standard_errors(DEVELOPMENT["skewed_covariates"], math.inf, n_runs=6)) < 0.5


def release_with(selection, site=None):
    """A release on 10,000 rows in which one of ten covariates may predict the treatment."""
    rng, n = np.random.default_rng(0), 10_000
    table = pd.DataFrame(rng.normal(size=(n, 10))).add_prefix("x")
    if site:
        table["x9"] = rng.choice(list("abcdefghijklmnopqrst")[:site], n)
    covariates = list(table)
    table["a"] = rng.binomial(1, expit(selection * table["x0"]))
    table["y"] = rng.normal(table["a"])
    study = dpate.Study(table, treatment="a", outcome="y", outcome_bounds=(-9, 9), covariates=covariates)
    return dpate.estimate(study, zeta=1, seed=0)


def test_the_allowance_has_a_floor_unless_the_treatment_looks_randomised():
    trial, observed = release_with(selection=0), release_with(selection=0.6)
    assert trial.bias_allowance < 0.35 * trial.se
    assert 0.45 * observed.se < observed.bias_allowance < 0.8 * observed.se


def test_a_text_covariate_with_many_labels_widens_the_allowance():
    few, many = (release_with(selection=0.6, site=n_labels).bias_allowance for n_labels in (2, 20))
    assert many > 1.1 * few


def test_noise_in_the_count_of_missing_outcomes_does_not_get_a_model():
    study = DEVELOPMENT["small_study"].draw(0).study()
    fitted = {model for seed in range(200) for model in dpate.estimate(study, zeta=1, seed=seed).models}
    assert not any("being observed" in model for model in fitted)


def test_a_study_with_too_many_covariates_for_its_size_gets_a_wide_interval():
    draws = [DEVELOPMENT["many_covariates"].draw([4, seed], n=1_200) for seed in range(10)]
    intervals = [dpate.estimate(draw.study(), zeta=1, seed=seed).ci for seed, draw in enumerate(draws)]
    assert sum(low < 0.5 < high for low, high in intervals) >= 8


def test_a_very_small_study_never_gets_a_wild_answer():
    draws = [DEVELOPMENT["small_study"].draw([5, seed]) for seed in range(60)]
    errors = [dpate.estimate(d.study(), zeta=0.5, seed=seed).estimate - 0.5 for seed, d in enumerate(draws)]
    assert np.abs(errors).max() < 1
