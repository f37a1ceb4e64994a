"""Pooling agrees with metafor and statsmodels, and refuses what cannot be pooled."""

import json
import math
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import stats
from statsmodels.stats.meta_analysis import combine_effects

from dpate import Release, meta_analysis
from tests.paths import FORMATS, STUDIES

BCG = STUDIES / "bcg.csv"
A = replace(Release.from_json((FORMATS / "release-v1.json").read_text()), notes=())
B = replace(A, estimate=2.0, se=0.5, ci=(1.0, 3.0), n=4000)


def ratio(estimate, log_se, **changes):
    ci = (estimate * math.exp(-2 * log_se), estimate * math.exp(2 * log_se))
    return replace(
        A, **{"estimand": "risk_ratio", "estimate": estimate, "se": estimate * log_se, "ci": ci} | changes
    )


@pytest.mark.skipif(not BCG.exists(), reason="needs the BCG trials")
def test_the_bcg_trials_match_metafor():
    trials = pd.read_csv(BCG)
    pairs = np.column_stack([trials.yi, np.sqrt(trials.vi)])
    fixed, random = meta_analysis(pairs), meta_analysis(pairs, model="random")
    found = [fixed.estimate, fixed.se, random.estimate, random.se, random.tau2, random.i2, random.q]
    assert [round(x, 4) for x in found] == [-0.4303, 0.0405, -0.7141, 0.1787, 0.3088, 0.9212, 152.233]


def test_random_inputs_match_statsmodels():
    rng, homogeneous = np.random.default_rng(0), 0
    for _ in range(200):
        se = rng.lognormal(0, 1, rng.integers(2, 30)) * 10 ** rng.uniform(-3, 3)
        y = rng.normal(se.mean(), se * rng.uniform(0.5, 3))
        with np.errstate(invalid="ignore"):
            peer = combine_effects(y, se**2, method_re="dl")
        fixed, random = (meta_analysis(zip(y, se, strict=True), model=m) for m in ("fixed", "random"))
        assert [fixed.estimate, fixed.se, fixed.q] == pytest.approx(
            [peer.mean_effect_fe, peer.sd_eff_w_fe, peer.q]
        )
        assert fixed.weights == pytest.approx(peer.weights_rel_fe)
        if peer.tau2 < 0:  # statsmodels does not stop at zero, as metafor and dpate do
            homogeneous += 1
            assert (random.tau2, random.i2, random.ci) == (0, 0, fixed.ci)
            continue
        expected = [peer.mean_effect_re, peer.sd_eff_w_re, peer.tau2, peer.i2, *peer.conf_int(use_t=False)[1]]
        assert [random.estimate, random.se, random.tau2, random.i2, *random.ci] == pytest.approx(expected)
    assert 10 < homogeneous < 100


def test_weights():
    pairs = {"a": (1, 1), "b": (2, 2), "c": (3, 5)}
    paper = meta_analysis(pairs, weights="paper")
    assert paper.se**2 == pytest.approx(np.mean([1, 1 / 2, 1 / 5]) ** -2 / 3)  # the paper's proposition
    for weights in ([3, 1, 0], np.array([0.75, 0.25, 0]), {"c": 0, "b": 1, "a": 3}):
        given = meta_analysis(pairs, weights=weights)
        assert (given.estimate, given.se**2) == pytest.approx((1.25, 9 / 16 + 4 / 16))
        assert given.q == paper.q


def test_one_dominant_site_does_not_break_tau2():
    assert meta_analysis([(1e6, 1e-12), (1e6 + 3, 1)]).tau2 == pytest.approx(4)


def test_risk_ratios_pool_as_logarithms():
    pooled = meta_analysis([ratio(0.5, 0.1), ratio(8, 0.1)], level=0.9)
    margin = 1.644854 * 0.1 / math.sqrt(2)
    assert (pooled.estimate, pooled.se) == pytest.approx((2, 0.2 / math.sqrt(2)))
    assert pooled.ci == pytest.approx((2 * math.exp(-margin), 2 * math.exp(margin)))


@pytest.mark.parametrize(
    ("items", "options", "message"),
    [
        ([A], {}, "at least two"),
        (A, {}, "list of releases"),
        ([A, "b.json"], {}, "from_json"),
        ([A, (1, 2, 3)], {}, "neither"),
        ([A, B, Release.from_json(A.to_json())], {}, "'Site 1' and 'Site 3' are the same release"),
        ([A, replace(A, notes=("edited",))], {}, "same release"),
        ([A, replace(B, estimand="att")], {}, "Different estimands"),
        ([ratio(2, 0.1), (0.5, 0.1)], {}, "scale is unknown"),
        ([ratio(2, 0.1), ratio(0, 0.1)], {}, "no logarithm"),
        ({"x": A, "y": replace(B, se=None, ci=None)}, {}, "'y' has no standard error"),
        *[([A, pair], {}, "finite") for pair in [(1, 0), (1, -1), (math.nan, 1), (1, math.inf)]],
        ([A, B], {"model": "mixed"}, "'fixed' or 'random'"),
        ([A, B], {"level": 95}, "level"),
        *[([A, B], {"weights": w}, "weights must") for w in ["eq", [1], [1, -1], [0, 0], [1, math.nan], 2]],
    ],
)
def test_refusals(items, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        meta_analysis(items, **options)


def test_privacy_is_carried_through():
    private = meta_analysis([A, B])
    assert private.private and not private.notes and "NOT PRIVATE" not in private.summary()
    mixed = meta_analysis([A, replace(B, private=False)])
    assert not mixed.private and json.loads(mixed.to_json())["private"] is False
    views = [str(mixed), repr(mixed), mixed._repr_html_(), mixed.plot(Figure().subplots()).get_title()]
    assert all("NOT PRIVATE" in view for view in views)
    unknown = meta_analysis([A, (2, 0.5)])
    assert not unknown.private and unknown.estimate == private.estimate and "unknown" in unknown.summary()


def test_notes_are_carried_and_doubts_are_added():
    other = replace(B, n=A.n, outcome="kg", notes=("Few rows.",))
    outcomes, size, own = meta_analysis({"x": A, "y": other}).notes
    assert "(wt82_71, kg)" in outcomes and "x, y have the same size" in size and own == "y: Few rows."


def test_the_forest_plot_takes_any_label_and_an_open_interval():
    name, ax = r"$\nonsense{$ <b>", Figure().subplots()
    pooled = meta_analysis({name: ratio(0.5, 0.1, outcome=name), "open": ratio(2, 1, ci=(0, math.inf))})
    assert pooled.plot(ax=ax) is ax and ax.get_xscale() == "log"
    ax.figure.draw_without_rendering()
    assert ax.get_yticklabels()[0].get_text() == name and "<b>" not in pooled._repr_html_()
    closed, opened = (segment[:, 0] for segment in ax.collections[-1].get_segments()[:2])
    assert closed == pytest.approx(ratio(0.5, 0.1).ci) and opened == pytest.approx(ax.get_xlim())


@pytest.mark.skipif(not BCG.exists(), reason="the real studies are absent")
def test_the_hartung_knapp_interval_of_the_bcg_trials():
    trials = pd.read_csv(BCG)
    pairs = np.column_stack([trials.yi, np.sqrt(trials.vi)])
    pooled = meta_analysis(pairs, model="random", interval="hartung-knapp")
    assert pooled.ci == pytest.approx((-1.1078, -0.3204), abs=5e-5)
    assert "Hartung-Knapp" in pooled.summary() and not pooled.notes


def test_hartung_knapp_with_equal_errors_is_the_one_sample_t_interval():
    estimates = [1.0, 4.0, 2.5, 9.0]
    pooled = meta_analysis([(y, 0.5) for y in estimates], model="random", interval="Hartung_Knapp", level=0.9)
    assert pooled.ci == pytest.approx(stats.ttest_1samp(estimates, 0).confidence_interval(0.9))


def test_a_hartung_knapp_interval_that_is_too_narrow_is_noted_or_refused():
    (note,) = meta_analysis([(1, 1), (1.01, 1), (1.02, 2)], interval="hartung-knapp").notes
    assert "narrower than the normal" in note
    with pytest.raises(ValueError, match="no width"):
        meta_analysis([(0.1, 1), (0.1, 2), (0.1, 3)], interval="hartung-knapp")
    with pytest.raises(ValueError, match="Leave weights out"):
        meta_analysis([(1, 1), (2, 2)], interval="hartung-knapp", weights="paper")
    with pytest.raises(ValueError, match="interval must be 'normal' or 'hartung-knapp'"):
        meta_analysis([(1, 1), (2, 2)], interval="t")


def test_allowances_for_bias_do_not_average_out():
    plain = [replace(A, estimate=3 + k / 100, se=1 + k % 2, n=1000 + k) for k in range(40)]
    sites = [replace(site, bias_allowance=0.5 * site.se) for site in plain]
    pooled, without = meta_analysis(sites), meta_analysis(plain)
    assert (pooled.se, pooled.weights) == (without.se, without.weights)
    assert pooled.bias_allowance == pytest.approx(0.8 * 0.5 + 0.2 * 1)
    assert pooled.ci[1] - pooled.estimate == pytest.approx(1.959964 * math.hypot(pooled.se, 0.6))
    assert "Bias allowance" in pooled.summary() and "allowance" not in without.summary()


def test_a_ratios_allowance_is_pooled_on_the_log_scale():
    pooled = meta_analysis([replace(ratio(value, 0.1), bias_allowance=0.2 * value) for value in (0.5, 8)])
    assert pooled.bias_allowance == pytest.approx(0.2 * 2)
    assert pooled.ci[1] == pytest.approx(2 * math.exp(1.959964 * math.hypot(0.1 / math.sqrt(2), 0.2)))


@pytest.mark.parametrize("interval", ["normal", "hartung-knapp"])
@pytest.mark.parametrize("estimates", [(0.2, 0.9), (4, 5), (-4, -5)])
def test_no_pooled_interval_reaches_past_the_bounds(interval, estimates):
    sites = [replace(A, estimate=value, se=0.9, outcome_bounds=(0, 1)) for value in estimates]
    pooled = meta_analysis(sites, interval=interval)
    assert -1 <= pooled.ci[0] <= pooled.estimate <= pooled.ci[1] <= 1 and pooled.ci[1] - pooled.ci[0] > 1
    assert any("moved to its edge" in note for note in pooled.notes) == (abs(estimates[0]) > 1)
