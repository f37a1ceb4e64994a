"""The plots of releases and subgroups: what is drawn, where, and under what words."""

import math
from dataclasses import replace

import numpy as np
import pytest
from matplotlib.figure import Figure

import dpate
from dpate._display.plots import without_noise

RELEASE = dpate.Release(
    estimate=2.0,
    se=5.0,
    ci=(-8.0, 12.0),
    level=0.95,
    noise_sd=3.0,
    zeta=1.0,
    n=1000,
    n_folds=50,
    private=True,
    estimand="ate",
    estimator="AIPW",
    mechanism="Adaptive",
    interval="t",
    treatment="drug",
    outcome="pressure",
    outcome_bounds=(0, 100),
)
RATIO = replace(RELEASE, estimand="risk_ratio", ci=(2 / 32, 2 * 32))


def drawn(what):
    figure = Figure(figsize=(7, 3), layout="constrained")
    ax = figure.subplots()
    assert (what.plot(ax=ax) if isinstance(what, dpate.Release) else dpate.plot_subgroups(what, ax=ax)) is ax
    figure.draw_without_rendering()
    return ax


def bars(ax):
    """The ends of each thick bar, from left to right and then from top to bottom."""
    return [tuple(bar.get_segments()[0][:, 0]) for bar in ax.collections[1:]]


def key(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()] if ax.get_legend() else []


def names(ax):
    return [label.get_text() for label in ax.get_yticklabels()]


def test_the_interval_is_split_by_variance():
    ax = drawn(RELEASE)
    assert np.allclose(bars(ax), [(-6, 10), (-8, 12)])
    assert key(ax) == ["Sampling error", "Added by privacy noise"]
    assert ax.get_title() == "Effect of drug on pressure (zeta = 1)" and "95% interval" in ax.get_xlabel()


def test_a_ratio_is_split_on_the_log_scale():
    ax = drawn(RATIO)
    assert ax.get_xscale() == "log" and np.allclose(bars(ax), [(2 / 16, 2 * 16), RATIO.ci])
    assert [1, 1] in [list(line.get_xdata()) for line in ax.lines]


def test_noise_may_be_all_of_the_interval_or_none_of_it():
    assert without_noise(replace(RELEASE, noise_sd=5.1, ci=(-math.inf, math.inf))) == (2, 2)
    ax = drawn(replace(RELEASE, noise_sd=0, zeta=math.inf, private=False))
    assert bars(ax) == [RELEASE.ci] and key(ax) == ["Sampling error"]


def test_without_an_interval_only_the_noise_is_drawn():
    ax = drawn(replace(RELEASE, se=None, ci=None))
    assert not bars(ax) and key(ax) == ["Privacy noise alone (± 1 sd)"] and "interval" not in ax.get_xlabel()
    assert [-1, 5] in [list(line.get_xdata()) for line in ax.lines] and ax.get_xlim()[1] > 5
    assert key(drawn(replace(RELEASE, se=None, ci=None, noise_sd=0))) == []


@pytest.mark.parametrize(
    "release",
    [
        replace(RELEASE, ci=(-math.inf, math.inf)),
        replace(RELEASE, estimate=0, se=0, noise_sd=0, ci=(0, 0)),
        replace(RELEASE, estimate=-3e9, ci=(-4e9, -2e9)),
        replace(RATIO, ci=(0, math.inf)),
        replace(RATIO, ci=(1e-6, 1e6)),
        replace(RATIO, estimate=1.001, ci=(1.0005, 1.0015)),
    ],
)
def test_the_estimate_and_no_effect_are_always_in_view(release):
    ax = drawn(release)
    low, high = ax.get_xlim()
    assert low < release.estimate < high and low < (release.estimand == "risk_ratio") < high
    assert np.isfinite(bars(ax)).all() and sum(low <= tick <= high for tick in ax.get_xticks()) >= 2


def test_whatever_is_not_private_says_so():
    seeded = replace(RELEASE, private=False)
    for ax in (drawn(seeded), drawn({"a": seeded, "b": seeded}), mixed := drawn({"a": RELEASE, "b": seeded})):
        assert ax.get_title().startswith("NOT PRIVATE") and "zeta" not in ax.get_title()
    assert names(mixed) == ["a", "b (not private)"]


def test_subgroups_keep_their_order_and_their_own_intervals():
    old = replace(RELEASE, subgroup=("age", "old"))
    young = replace(RELEASE, subgroup=("age", "young"), estimate=3, ci=(-7, 13))
    ax = drawn([young, old, RELEASE])
    assert names(ax) == ["young", "old", "All"] and ax.yaxis_inverted() and "by age" in ax.get_title()
    assert bars(ax)[1::2] == [young.ci, old.ci, RELEASE.ci]
    assert "where age is old" in drawn(old).get_title()


@pytest.mark.parametrize("release, whole", [(RELEASE, (-100, 100)), (RATIO, (1 / 1000, 1000))])
def test_a_group_with_no_usable_estimate_does_not_squeeze_the_others(release, whole):
    ax = drawn({"large": release, "tiny": replace(release, estimate=90, ci=whole)})
    assert ax.get_xlim() == drawn(release).get_xlim() == bars(ax)[-1]
    assert key(ax)[-1] == "Whole possible range" and ax.texts[-1].get_text() == "no usable estimate"


def test_names_stay_plain_text():
    labels = ["$\\x$", "_hidden", "<b>", "two\nlines", "long " * 80]
    release = replace(RELEASE, treatment="$\\a$", outcome="long " * 80, subgroup=("$\\by$", "$\\x$"))
    ax = drawn(dict.fromkeys(labels, release))
    assert names(ax)[:4] == ["$\\x$", "_hidden", "<b>", "two lines"] and len(names(ax)[4]) < 40
    assert "$\\a$" in drawn(release).get_title()


@pytest.mark.parametrize(
    "releases, error, words",
    [
        (RELEASE, TypeError, "release.plot"),
        (3, TypeError, "not 3"),
        ({"a": (1, 2)}, TypeError, "takes releases"),
        ({}, ValueError, "no releases"),
        ([RELEASE, RATIO], ValueError, "differ in estimand"),
        ([RELEASE, replace(RELEASE, level=0.9)], ValueError, "differ in level"),
    ],
)
def test_refusals(releases, error, words):
    with pytest.raises(error, match=words):
        dpate.plot_subgroups(releases)


def test_an_allowance_for_bias_is_the_outermost_part_of_the_interval():
    ax = drawn(replace(RELEASE, bias_allowance=12, ci=(-24, 28)))
    assert np.allclose(bars(ax), [(-6, 10), (-8, 12), (-24, 28)])
    assert key(ax) == ["Sampling error", "Added by privacy noise", "Added by the bias allowance"]
