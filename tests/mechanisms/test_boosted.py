"""`Boosted` finds known effects, and gives a sound release for awkward tables.

These are seeded spot checks. Coverage over hundreds of runs is measured by `benchmarks.accuracy`.
"""

import math
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import dpate
from benchmarks.cases import DEVELOPMENT, HELD_OUT
from dpate._execution.blocks import open_blocks
from dpate._mechanisms.boosted.findings import as_difference
from dpate._mechanisms.boosted.gate import Gate
from dpate._mechanisms.boosted.mean import Reach
from dpate._mechanisms.boosted.ratio import RatioOfMeans, private_ratios
from dpate._privacy.noise import Noise

CASES = DEVELOPMENT | HELD_OUT


def study_of(frame, bounds=(-20, 20), covariates=("x",), **roles):
    return dpate.Study(
        frame, treatment="a", outcome="y", outcome_bounds=bounds, covariates=list(covariates), **roles
    )


def confounded(n=10_000, seed=0):
    """Confounding through |x|, with an effect of 1 + x."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=n)
    a = rng.binomial(1, expit(np.abs(x) + 0.7 * x - 1.2))
    return pd.DataFrame({"x": x, "a": a, "y": rng.normal(np.abs(x) + a * (1 + x))})


def is_near(release, truth, widest):
    """Whether the release is within three of its errors of the truth, and that says something."""
    error = math.hypot(release.se, release.bias_allowance)
    return abs(release.estimate - truth) < 3 * error and error < widest


@pytest.mark.parametrize("name", CASES)
def test_it_stays_near_the_oracle(name):
    draws = [CASES[name].draw(seed) for seed in range(3)]
    releases = [dpate.estimate(draw.study(), zeta=1, seed=seed) for seed, draw in enumerate(draws)]
    errors = [
        (r.estimate - d.oracle) / math.hypot(r.se, r.bias_allowance)
        for r, d in zip(releases, draws, strict=True)
    ]
    assert abs(np.mean(errors)) < 1.5 and all(release.mechanism == "Boosted" for release in releases)


def test_it_is_the_default_only_when_nothing_is_named():
    study = study_of(confounded(200))
    release = dpate.estimate(study, zeta=1, seed=0)
    assert (release.mechanism, release.n_folds) == ("Boosted", 1)
    assert release == dpate.estimate(study, zeta=1, seed=0, mechanism=dpate.Boosted())
    assert dpate.estimate(study, zeta=1, seed=0, estimator=dpate.AIPW()).mechanism == "Adaptive"
    assert dpate.estimate(study_of(confounded(199)), zeta=1, seed=0).mechanism == "Adaptive"
    few_people = study_of(confounded(1000).assign(who=np.arange(1000) % 199), person="who")
    assert dpate.estimate(few_people, zeta=1, seed=0).mechanism == "Adaptive"


def test_a_trial_without_noise_is_the_difference_in_means():
    frame = confounded()
    release, arms = dpate.estimate(study_of(frame, covariates=[]), zeta=math.inf), frame.groupby("a")["y"]
    assert release.estimate == pytest.approx(arms.mean().diff()[1], abs=1e-4)
    assert release.se == pytest.approx(math.hypot(*arms.sem()), rel=0.03)
    assert (release.noise_sd, release.bias_allowance, release.private) == (0, 0, False)


@pytest.mark.parametrize("zeta", [1, math.inf])
def test_the_effect_on_the_treated(zeta):
    frame = confounded()
    release = dpate.estimate(study_of(frame), zeta=zeta, seed=0, estimand="att")
    assert is_near(release, 1 + frame["x"][frame["a"] == 1].mean(), widest=0.06) and release.ci[0] > 1.1


@pytest.mark.parametrize("zeta", [1, math.inf])
def test_the_risk_ratio(zeta):
    frame, rng = confounded(20_000), np.random.default_rng(1)
    risk = 0.4 * expit(2 * frame["x"].abs() - 2)
    frame["y"] = rng.binomial(1, risk * (1 + 0.5 * frame["a"]))
    study = study_of(frame, (0, 1))
    releases = [dpate.estimate(study, zeta=zeta, seed=seed, estimand="risk_ratio") for seed in range(5)]
    release, risks = releases[0], np.mean([each.risks for each in releases], axis=0)
    assert is_near(release, 1.5, widest=0.08)
    assert risks == pytest.approx((1.5 * risk.mean(), risk.mean()), rel=0.08)
    assert release.ci[0] * release.ci[1] == pytest.approx(release.estimate**2)


def test_a_ratio_without_events_among_the_controls_is_unbounded():
    frame = confounded(2000)
    frame["y"] = frame["a"] * (frame["x"] > 0)
    release = dpate.estimate(study_of(frame, (0, 1)), zeta=1, seed=0, estimand="risk_ratio")
    assert release.ci == (1 / 2000, 2000) and "told from zero" in release.notes[0]


def test_outcomes_that_go_missing_with_the_covariates_are_reweighted():
    frame = confounded()
    frame["y"] = frame["y"].mask(np.random.default_rng(1).random(len(frame)) < expit(1.2 * frame["x"] - 1))
    release = dpate.estimate(study_of(frame), zeta=1, seed=0)
    assert is_near(release, 1, widest=0.08) and "being observed" in " ".join(release.models)
    assert 1 + frame.dropna()["x"].mean() < release.ci[0] - 0.1  # the effect among the complete rows


def test_a_third_arm_is_left_out():
    frame = confounded(15_000)
    frame["a"] = frame["a"].mask(frame["x"] > 0.8, 2)
    release = dpate.estimate(study_of(frame, treated=1, control=0), zeta=1, seed=0)
    assert is_near(release, 1 + frame["x"][frame["a"] < 2].mean(), widest=0.05) and release.n == 15_000


def test_people_with_more_rows_count_for_more_and_their_rows_are_dependent():
    rng, people = np.random.default_rng(1), confounded(4000)
    visits = np.where(people["x"] > 0, 6, 1)
    frame = people.assign(who=people.index).loc[np.repeat(people.index, visits)]
    frame["y"] += rng.normal(0, 0.1, len(frame))
    release = dpate.estimate(study_of(frame, person="who"), zeta=1, seed=0)
    assert is_near(release, 1 + frame["x"].mean(), widest=0.12) and (release.n, release.unit) == (
        4000,
        "person",
    )
    assert release.se > 1.8 * dpate.estimate(study_of(frame), zeta=1, seed=0).se


def test_subgroups_share_their_models_and_are_adjusted_for_their_column():
    rng, frame = np.random.default_rng(1), confounded(20_000)
    frame["sex"] = rng.choice(["F", "M"], len(frame))
    sign = np.where(frame["sex"] == "F", 1, -1)  # x confounds in opposite directions
    frame["a"] = rng.binomial(1, expit(0.8 * sign * frame["x"] + 0.5 * sign))
    frame["y"] = rng.normal(frame["x"] + sign + frame["a"] * (1 + sign))
    found = dpate.subgroups(study_of(frame), "sex", ["F", "M", "X"], zeta=1, seed=0)
    assert is_near(found["F"], 2, widest=0.08) and is_near(found["M"], 0, widest=0.08)
    assert found["X"].ci == (-40, 40) and "spelt" in found["X"].notes[0]


def test_a_subgroup_with_one_arm_gets_no_confident_answer():
    frame = confounded()
    frame["site"] = np.where((frame["a"] == 1) & (frame.index % 3 == 0), "all treated", "mixed")
    found = dpate.subgroups(study_of(frame), "site", ["all treated", "mixed"], zeta=1, seed=0)
    assert found["all treated"].ci == (-40, 40) and found["mixed"].ci != (-40, 40)


@pytest.mark.parametrize(
    ("shift", "factor"), [(2020, 3), (51.5, 1e-3), (1.7e18, 1e14), (0, 1e-7), (-4e6, 100)]
)
def test_a_covariates_origin_and_units_do_not_matter(shift, factor):
    frame = confounded()
    assert is_near(
        dpate.estimate(study_of(frame.assign(x=shift + factor * frame["x"])), zeta=1, seed=0), 1, 0.06
    )


@pytest.mark.parametrize(
    ("shift", "factor", "bounds"), [(0, 1e-6, (-1, 1)), (1e6, 1, (0, 1e7)), (0, 1e4, (-1e9, 1e9))]
)
def test_loose_bounds_cost_little(shift, factor, bounds):
    frame = confounded()
    release = dpate.estimate(study_of(frame.assign(y=shift + factor * frame["y"]), bounds), zeta=1, seed=0)
    assert is_near(release, factor, widest=0.06 * factor)


def test_poor_overlap_is_noted():
    rng, frame = np.random.default_rng(1), confounded()
    assert not dpate.estimate(study_of(frame), zeta=1, seed=0).notes
    frame["a"] = rng.binomial(1, expit(4 * frame["x"]))
    assert any("Overlap is poor" in note for note in dpate.estimate(study_of(frame), zeta=1, seed=0).notes)


@pytest.mark.parametrize("seed", range(60))
def test_an_awkward_table_gives_a_sound_release(seed):
    rng = np.random.default_rng(seed)
    n, binary = int(rng.choice([40, 200, 900])), bool(rng.integers(2))
    columns = {
        "constant": np.ones(n),
        "mostly blank": np.where(np.arange(n) < 3, np.arange(n), np.nan),
        "huge": rng.standard_cauchy(n) * 1e25,
        "label": rng.choice(["u", "v", None], n),
        "x": rng.normal(size=n),
    }
    frame = pd.DataFrame(columns).assign(a=rng.binomial(1, rng.choice([0.02, 0.5, 0.98]), n))
    frame["y"] = rng.binomial(1, rng.choice([0.002, 0.5]), n) * (1 if binary else rng.normal(size=n))
    frame["y"] = frame["y"].mask(rng.random(n) < rng.choice([0, 0.9]))
    frame.loc[:2, ["a", "y"]] = [[0, 0], [1, 1], [0, 1]]
    frame["who"] = np.arange(n) % max(40, n // 3)
    names, bounds = [name for name in columns if rng.random() < 0.5], (0, 1) if binary else (-5, 5)
    study = study_of(frame, bounds, names, person="who" if seed % 3 == 0 else None)
    options = {"zeta": rng.choice([1e-6, 0.1, 1, 1e6, math.inf]), "seed": seed, "mechanism": "boosted"}
    options["estimand"] = str(rng.choice(["ate", "att", *["risk_ratio"] * binary]))
    grouped = dpate.subgroups(study, "label", ["u", "w"], **options).values() if seed % 2 else None
    for release in grouped or [dpate.estimate(study, **options)]:
        assert dpate.Release.from_json(release.to_json()) == release and str(release)
        assert release.ci[0] <= release.estimate <= release.ci[1] and math.isfinite(release.se)
        assert options["estimand"] == "risk_ratio" or max(map(abs, release.ci)) <= np.ptp(bounds)


def test_what_it_cannot_do_is_refused_before_the_ledger_is_charged(tmp_path):
    ledger = dpate.Ledger(tmp_path / "budget.db", zeta=1)
    for study, options, message in [
        (study_of(confounded(39)), {"mechanism": "boosted"}, "too few rows"),
        (study_of(confounded(500)), {"estimand": "risk_ratio"}, "binary outcome"),
        (study_of(confounded(500)), {"mechanism": "boosted", "estimator": dpate.IPW()}, "its own models"),
    ]:
        with pytest.raises(ValueError, match=message):
            dpate.estimate(study, zeta=1, ledger=ledger, **options)
    assert ledger.spent == 0
    release = dpate.estimate(study_of(confounded(500)), zeta=1, ledger=ledger)
    assert release.private and ledger.releases == [release]


def test_few_people_with_many_rows_get_an_allowance_for_their_rough_models():
    covered = 0
    for seed in range(10):
        draw = DEVELOPMENT["curves"].draw([8, seed])
        study = dpate.Study(draw.table.assign(who=np.arange(10_000) // 10), person="who", **draw.roles)
        low, high = dpate.estimate(study, zeta=1, seed=seed).ci
        covered += low < draw.truth < high
    assert covered >= 7


def test_a_study_too_small_to_find_interactions_says_so():
    notes = [dpate.estimate(CASES["products"].draw(0, n).study(), zeta=1, seed=0).notes for n in (1500, 4000)]
    assert ["small for its number of covariates" in " ".join(each) for each in notes] == [True, False]


def test_the_tails_of_skewed_covariates_are_adjusted_for():
    draws = [CASES["skewed_covariates"].draw([9, seed]) for seed in range(6)]
    releases = [dpate.estimate(draw.study(), zeta=1, seed=seed) for seed, draw in enumerate(draws)]
    assert np.mean([(r.estimate - d.oracle) / r.se for r, d in zip(releases, draws, strict=True)]) < 0.9


def test_an_impossible_mean_score_is_not_reported_as_a_confident_answer():
    table = open_blocks(study_of(confounded(2000))._table, [])(0)
    scores, ones = (lambda block: block.rows.y + 80), (lambda block: np.ones(len(block)))
    for limit, is_clear in [(100, True), (40, False)]:
        ratio = RatioOfMeans(scores, ones, Reach(1, 100, 200), Reach(1, 1, 1), limits=(-limit, limit))
        (found,) = private_ratios(Gate(table, Noise(np.random.SeedSequence(0)), zeta=1), ratio, 1.0)
        assert found.is_clear == is_clear
    question = SimpleNamespace(models=SimpleNamespace(width=40), has_both_arms=lambda group: True)
    finding = as_difference(question, 0, found, allowance=0)
    assert finding.noisy.ci == (-40, 40) and "too rough" in finding.problem
