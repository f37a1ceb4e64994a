"""`plan`: its forecasts against real releases and slow oracles, its targets, its words and its refusals."""

import dataclasses
import json
import math
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import stats
from scipy.special import expit

import dpate
from dpate._analysis import forecast
from dpate._analysis.planning import least
from dpate._estimators.effects import FoldEffects
from dpate._estimators.estimators import prepare

BASE = {"n": 3000, "zeta": 1, "outcome_bounds": (-10, 10), "outcome_sd": 1}


def plan(**options):
    return dpate.plan(**BASE | options)


def simulated(
    seed, n=3000, treated_share=0.5, n_covariates=0, explained=0, auc=0.5, missing_share=0, effect=0
):
    """A study that is just as guessed."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(n, max(n_covariates, 1)))
    intercept, slope = forecast.propensity_curve(treated_share, auc)
    a = rng.random(n) < expit(intercept + slope * x[:, 0])
    y = effect * a + math.sqrt(explained) * x[:, 0] + rng.normal(0, math.sqrt(1 - explained), n)
    y[rng.random(n) < missing_share] = np.nan
    frame = pd.DataFrame(x)
    return dpate.Study(
        frame, treatment=a, outcome=y, outcome_bounds=(-10, 10), covariates=range(n_covariates)
    )


@pytest.mark.parametrize(
    "guesses",
    [
        {"treated_share": 0.06, "missing_share": 0.3},
        {"n_covariates": 15, "explained": 0.6, "auc": 0.8},
        {"n": 400},
    ],
    ids=["few treated", "crowded folds", "no window"],
)
@pytest.mark.parametrize("name", ["Boosted", "Adaptive"])
def test_the_forecast_matches_real_releases(guesses, name):
    guesses = guesses | {"effect": round(2 * plan(**guesses).methods[name].se, 2)}
    expected = plan(**guesses, target_se=1e-9).methods[name]
    studies = (simulated(seed, **guesses) for seed in range(100))
    releases = [dpate.estimate(study, zeta=1, mechanism=name, seed=k) for k, study in enumerate(studies)]
    assert expected.bias_allowance == pytest.approx(np.median([r.bias_allowance for r in releases]), rel=0.25)
    assert expected.n_folds == releases[0].n_folds
    spread = np.std([r.estimate for r in releases])
    if name == "Boosted" and "treated_share" in guesses:
        # With so small an arm, a release's own standard error is cautious. The plan forecasts that.
        assert spread < expected.se == pytest.approx(np.median([r.se for r in releases]), rel=0.1)
    else:
        assert expected.se == pytest.approx(spread, rel=0.25)
    assert expected.noise_sd == pytest.approx(np.median([r.noise_sd for r in releases]), rel=0.25)
    assert expected.width == pytest.approx(np.median([r.ci[1] - r.ci[0] for r in releases]), rel=0.25)
    assert expected.power == pytest.approx(np.mean([r.ci[0] > 0 for r in releases]), abs=0.15)


@pytest.mark.parametrize(
    "rows, d, auc", [(30, 9, 0.65), (60, 30, 0.8), (100, 1, 0.9), (400, 5, 0.9), (30, 60, 0.65)]
)
def test_the_spread_of_small_folds_matches_the_built_in_models(rows, d, auc):
    table = simulated(0, n=300 * rows, n_covariates=d, auc=auc)._table
    work = FoldEffects(prepare(dpate.AIPW(), table.schema, rows), False, None, np.arange(300))
    means = work(range(300), [table.rows[k * rows : (k + 1) * rows] for k in range(300)])
    guesses = forecast.Guesses(**BASE, n_covariates=d, auc=auc)
    expected = math.sqrt(4 / rows * forecast.aipw_factor(guesses, rows))
    assert expected == pytest.approx(np.nanstd(means[:, 1] - means[:, 0]), rel=0.2)


@pytest.mark.parametrize("name", ["GFormula", "IPW", "AIPW"])
@pytest.mark.parametrize("zeta", [1, 1e4])
def test_ensemble_noise_is_exact_and_its_width_is_close(name, zeta):
    guesses = {"n_covariates": 2, "explained": 0.5, "auc": 0.6}
    expected = plan(zeta=zeta, n_folds=20, **guesses).methods[f"Ensemble {name}"]
    options = {"zeta": zeta, "estimator": getattr(dpate, name)(), "mechanism": dpate.Ensemble(20)}
    releases = [dpate.estimate(simulated(seed, **guesses), seed=seed, **options) for seed in range(9)]
    assert (expected.noise_sd, expected.n_folds) == (pytest.approx(releases[0].noise_sd), 20)
    assert expected.width == pytest.approx(np.median([r.ci[1] - r.ci[0] for r in releases]), rel=0.25)


def test_without_privacy_a_trial_has_the_textbook_error_and_power():
    result = plan(n=200, zeta=math.inf, treated_share=0.25, effect=-0.4, level=0.9)
    se = math.sqrt(1 / 50 + 1 / 150)
    assert (result.se, result.noise_sd, result.n_folds) == (pytest.approx(se), 0, 1)
    assert result.power == pytest.approx(stats.nct.sf(stats.t.ppf(0.95, 198), 198, 0.4 / se), abs=0.005)
    assert "without privacy" in result.summary() and json.loads(result.to_json())["zeta"] == "inf"


@pytest.mark.parametrize("zeta", [0.015, 0.2])
def test_rehearsing_fewer_folds_changes_little(zeta, monkeypatch):
    options = {"n": 10**5, "zeta": zeta, "n_folds": 4000}
    quick = plan(**options)
    monkeypatch.setattr(forecast, "_MOST_FOLDS", 4000)
    assert quick.noise_sd == pytest.approx(plan(**options).noise_sd, rel=0.2)


def test_it_follows_the_mechanism_when_that_changes(monkeypatch):
    before, real = plan().methods["Adaptive"], forecast.private_mean
    monkeypatch.setattr(
        forecast, "private_mean", lambda *a: (m := real(*a))._replace(noise_sd=2 * m.noise_sd)
    )
    assert plan().methods["Adaptive"].noise_sd == pytest.approx(2 * before.noise_sd)
    monkeypatch.setattr(forecast.adaptive, "default_folds", lambda *_: 77)
    assert plan().methods["Adaptive"].n_folds == 77


@pytest.mark.parametrize(
    "options, name", [({"n": 200}, "Boosted"), ({"n": 199}, "Adaptive"), ({"n_folds": 20}, "Adaptive")]
)
def test_the_plan_is_for_the_mechanism_that_estimate_would_use(options, name):
    result = plan(**options, n_covariates=2)
    assert next(iter(result.methods)) == name and result.width == result.methods[name].width
    assert {"Adaptive", "Ensemble AIPW", "Not private"} < set(result.methods)
    assert (result.bias_allowance > 0) == (name == "Boosted")


@pytest.mark.parametrize("n_folds", [None, 60])
def test_an_interval_that_spans_every_possible_effect_has_no_power(n_folds):
    result = plan(treated_share=0.001, effect=1, n_folds=n_folds, target_se=1e-9)
    assert (result.width, result.power) == (40, 0)


def test_the_allowance_counts_in_the_width_and_the_power():
    result = plan(n=1000, n_covariates=40, explained=0.7, auc=0.8, effect=0.3)
    assert result.width == pytest.approx(3.92 * math.hypot(result.se, result.bias_allowance), rel=0.01)
    assert result.power == pytest.approx(stats.norm.sf((result.width / 2 - 0.3) / result.se), abs=1e-3)
    assert result.bias_allowance > result.se and "allowance" in result.notes[0]


def test_a_plan_repeats_is_frozen_and_takes_either_budget():
    result = plan(zeta=None, epsilon=3, delta=1e-5)
    assert result == plan(zeta=result.zeta) and result.power is None and result.rows_needed is None
    assert (
        plan(n=3e3, outcome_bounds=np.array([-10, 10]), n_covariates=np.int64(0)).to_json()
        == plan().to_json()
    )
    with pytest.raises(dataclasses.FrozenInstanceError):
        result.se = 0


def test_a_budget_given_as_epsilon_is_shown_at_its_own_delta():
    assert "epsilon = 1.00 at delta = 1e-08" in plan(zeta=None, epsilon=1, delta=1e-8).summary()


def test_the_units_of_the_outcome_do_not_matter():
    assert plan(outcome_bounds=(5e6, 25e6), outcome_sd=1e6).se == pytest.approx(1e6 * plan().se)


@pytest.mark.parametrize("measure, value", [("se", 0.045), ("width", 0.5)])
def test_the_rows_and_budget_needed_reach_the_target_with_little_to_spare(measure, value):
    result = plan(**{f"target_{measure}": value})
    for name, needed in (("n", result.rows_needed), ("zeta", result.zeta_needed)):
        enough, less = (getattr(plan(**{name: type(needed)(needed * f)}), measure) for f in (1, 0.8))
        assert enough <= value < less


def test_a_target_out_of_reach_is_said_to_be():
    result = plan(target_se=1e-7)
    assert result.rows_needed is None and result.zeta_needed is None
    assert result.summary().count("Out of reach") == 2 and "falls short" in result.summary()


@pytest.mark.parametrize("start", [1, 40, 777, 1e9])
@pytest.mark.parametrize("threshold, expected", [(0, 40), (41, 41), (99.5, 100), (1e6, 1e6), (2e6, None)])
def test_the_search_finds_the_least_round_number(start, threshold, expected):
    assert least(lambda x: x >= threshold, start, 40, 1e6) == expected


@pytest.mark.parametrize(
    "options, words",
    [
        ({"treated_share": 0.03}, "forecast is rough"),
        ({"n_covariates": 2, "auc": 0.9}, "Overlap is poor"),
        ({"treated_share": 0.001}, "whole possible range"),
        ({"n_folds": 60, "treated_share": 0.03}, "lack an arm"),
        ({"n_folds": 60, "treated_share": 0.001}, "whole possible range"),
        ({"n": 199}, "too few to find reliably"),
        ({"n_folds": 60, "n_covariates": 40}, "rows for 40 covariates"),
        ({"n_folds": 60, "outcome_bounds": (0, 1), "outcome_sd": 0.1}, "no event"),
    ],
)
def test_trouble_gets_a_note(options, words):
    assert any(words in note for note in plan(**options).notes)
    assert not plan().notes and not plan(n_folds=60).notes


@pytest.mark.parametrize(
    "options",
    [
        {"n": 40, "zeta": 1e-9},
        {"n": 10**10, "zeta": 1e9},
        {"n": 10**10, "zeta": 1e-3},
        {"n": 40, "n_folds": 20, "treated_share": 1e-4, "missing_share": 0.99},
        {"n": 40, "n_covariates": 5000, "auc": 0.99, "explained": 0.9999, "treated_share": 0.9999},
        {"zeta": math.inf, "n_folds": 10, "effect": 0},
        {"outcome_sd": 10, "effect": -20, "target_se": 1e-9},
    ],
)
def test_extreme_guesses_give_finite_figures(options):
    result = plan(**options)
    for method in result.methods.values():
        assert 0 <= method.noise_sd <= method.se < math.inf and 0 < method.width < math.inf
    assert "nan" not in result.summary() and json.loads(result.to_json())["n"] == result.n


@pytest.mark.parametrize(
    "options, words",
    [
        ({"n": 39}, "n must be a whole number"),
        ({"n": 100.5}, "n must be a whole number"),
        ({"n": "3000"}, "n must be a whole number"),
        ({"n": math.nan}, "n must be a whole number"),
        ({"zeta": None}, "No privacy budget"),
        ({"outcome_bounds": (1, 0)}, "reversed"),
        ({"outcome_sd": 10.1}, "half the range"),
        ({"outcome_sd": 0}, "outcome_sd"),
        ({"treated_share": 30}, "give 0.3"),
        ({"n_covariates": ["age"]}, "number of columns"),
        ({"explained": 0.3}, "Give n_covariates"),
        ({"n_covariates": 1, "explained": 1}, "R-squared"),
        ({"n_covariates": 1, "auc": 0.4}, "auc"),
        ({"missing_share": 1}, "missing_share"),
        ({"n_folds": 1}, "n_folds"),
        ({"n_folds": 1501}, "too many"),
        ({"level": 95}, "level"),
        ({"effect": 21}, "effect"),
        ({"target_power": 0.8}, "needs an effect"),
        ({"target_power": 80, "effect": 1}, "target_power=0.8"),
        ({"target_se": 0}, "positive"),
        ({"target_se": 1, "target_width": 1}, "more than one"),
    ],
)
def test_bad_guesses_are_refused_with_a_remedy(options, words):
    with pytest.raises(ValueError, match=words):
        plan(**options)


def test_every_method_is_shown_and_the_plot_passes_through_the_plan():
    result, ax = plan(zeta=30), Figure().subplots()
    assert all(name in text for name in result.methods for text in (str(result), result._repr_html_()))
    assert max(map(len, str(result).splitlines())) <= 88 and "\n" not in repr(result)
    assert result.plot(ax) is ax
    for line, method in zip(ax.lines, result.methods.values(), strict=False):
        assert [30, method.se] in line.get_xydata().tolist()


def test_nothing_imports_a_plotting_library_until_it_plots():
    code = (
        f"import sys, dpate; print(dpate.plan(**{BASE})); dpate.plot_subgroups;"
        "print(dpate.inspect(dpate.datasets.low_overlap(500, seed=0).study()));"
        "assert not {'matplotlib', 'seaborn'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True, capture_output=True)


@pytest.mark.parametrize("n, n_covariates", [(200, 1), (640, 1), (1000, 20)])
def test_a_plan_gives_the_notes_on_folds_that_the_release_will(n, n_covariates):
    rng = np.random.default_rng(0)
    x, a, y = rng.normal(size=(n, n_covariates)), np.arange(n) % 2, rng.normal(size=n)
    study = dpate.Study(x, treatment=a, outcome=y, outcome_bounds=(-5, 5))
    release = dpate.estimate(study, zeta=1, mechanism="adaptive", seed=0)
    planned = plan(n=n, outcome_bounds=(-5, 5), n_covariates=n_covariates, n_folds=release.n_folds)
    on_folds = [note for note in release.notes if "too few to find" in note or "Each fold has" in note]
    assert on_folds and set(on_folds) <= set(planned.notes)
