"""A time to an event: against known truths and a naive rewrite, and with the rest of dpate."""

import math
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import dpate
from benchmarks.survival_cases import CASES, oracle

EXACT = {"zeta": math.inf, "seed": 0}
ROLES = {"treatment": "a", "outcome": "time", "event": "end", "outcome_bounds": (0, 5), "covariates": []}


def trial(n=4000, seed=0, competing=False):
    rng = np.random.default_rng(seed)
    a = rng.integers(2, size=n)
    times = np.array([rng.exponential(6, n), 6 * rng.weibull(0.7 + a), rng.exponential(10, n)])
    times = times[: 2 + competing]
    return pd.DataFrame({"a": a, "time": times.min(axis=0), "end": times.argmin(axis=0), "x": rng.random(n)})


def study_of(table, **changes):
    return dpate.Study(table, **ROLES | {"competing": [2] if table["end"].max() == 2 else None} | changes)


def aalen_johansen(table, times):
    """Each arm's risks, the slow and obvious way. Without competing events this is Kaplan-Meier."""
    risks = np.zeros((2, len(times)))
    for arm, rows in table.groupby("a"):
        time, end, weight = (
            rows["time"].to_numpy(),
            rows["end"].to_numpy(),
            rows.get("w", 1.0) + 0 * rows["a"],
        )
        event_free, weight = 1.0, weight.to_numpy()
        for t in np.unique(time[end > 0]):
            at_risk, now = weight[time >= t].sum(), weight * (time == t)
            risks[arm] += (t <= np.asarray(times)) * event_free * now[end == 1].sum() / at_risk
            event_free *= 1 - now[end > 0].sum() / at_risk
    return risks


RECORDINGS = {
    "exact": lambda time: time,
    "whole years": np.ceil,
    "years from zero": np.floor,
    "off the grid": lambda time: np.ceil(time / 0.73) * 0.73,
    "months": lambda time: np.ceil(time * 12) / 12,
}


@pytest.mark.parametrize("competing", [False, True])
@pytest.mark.parametrize("recording", RECORDINGS)
def test_without_noise_a_trial_gives_the_classic_curves(recording, competing):
    table, times = trial(competing=competing), [0, 0.3, 1, 2.17, 3.999, 5]
    table["time"] = RECORDINGS[recording](table["time"])
    curves = dpate.risk_curves(study_of(table), times, **EXACT)
    ours = [curves.control.estimate, curves.treated.estimate]
    np.testing.assert_allclose(ours, aalen_johansen(table, times), atol=0.002)
    fine = np.arange(0.0005, 5, 0.001)
    time_lost = aalen_johansen(table, fine).mean(axis=1) * 5
    gained = dpate.estimate(study_of(table), estimand="rmst", **EXACT)
    assert gained.estimate == pytest.approx(time_lost[0] - time_lost[1], abs=0.006)


def test_a_study_that_closes_on_one_day():
    table = trial()
    closed = (table["x"] < 0.6) & (table["time"] > 3.3)
    table.loc[closed, ["time", "end"]] = 3.3, 0
    release = dpate.estimate(study_of(table), estimand="risk_ratio", **EXACT)
    np.testing.assert_allclose(release.risks, aalen_johansen(table, [5])[::-1, 0], atol=0.003)


def test_without_censoring_it_is_an_ordinary_outcome():
    table = trial().query("end == 1")
    plain = {"event": None, "outcome": "y"}
    for estimand, outcome, bounds in [("ate", table["time"] <= 5, (0, 1)), ("rmst", table["time"], (0, 5))]:
        ours = dpate.estimate(study_of(table), estimand=estimand, **EXACT)
        theirs = dpate.estimate(study_of(table.assign(y=outcome), **plain, outcome_bounds=bounds), **EXACT)
        assert ours.estimate == pytest.approx(theirs.estimate, abs=0.05 * theirs.se)
        assert ours.se == pytest.approx(theirs.se, rel=0.05)


@pytest.mark.parametrize("name", ["censored", "competing", "crossing"])
def test_private_estimates_are_close_to_the_score_with_the_true_models(name):
    draw = CASES[name].draw(0, n=20_000)
    for estimand, best in zip(("ate", "rmst"), oracle(CASES[name], draw), strict=True):
        release = dpate.estimate(draw.study(), zeta=1, estimand=estimand, seed=0)
        assert abs(release.estimate - best) < 1.2 * release.se and release.bias_allowance < release.se


def test_censoring_that_follows_a_covariate_is_corrected():
    rng, table = np.random.default_rng(1), trial(20_000)
    frailty = np.exp(3 * table["x"] - 1.5)
    death, lost = rng.exponential(8 / frailty), rng.exponential(np.where(table["a"], 6 / frailty, 50))
    table = table.assign(time=np.minimum(death, lost), end=(death < lost).astype(int))
    crude, adjusted = (dpate.estimate(study_of(table, covariates=x), zeta=1, seed=0) for x in ([], ["x"]))
    assert crude.ci[1] < -0.03 and abs(adjusted.estimate) < 0.02


def test_missing_times_and_events_are_reweighted():
    rng, table = np.random.default_rng(1), trial(20_000)
    table["time"] *= np.exp(2 * table["x"] - 1)
    whole = dpate.risk_curves(study_of(table, covariates=["x"]), [2], **EXACT)
    for column in ("time", "end"):
        table[column] = table[column].mask(rng.random(len(table)) < 0.5 * table["x"])
    part = dpate.risk_curves(study_of(table, covariates=["x"]), [2], **EXACT)
    assert abs(part.control.estimate[0] - whole.control.estimate[0]) < 0.012
    assert aalen_johansen(table.dropna().head(4000), [2])[0, 0] > whole.control.estimate[0] + 0.015


def test_survey_weights():
    table = trial()
    table["w"] = np.where(table["x"] < 0.3, 5.0, 1.0)
    table["time"] *= np.where(table["x"] < 0.3, 0.5, 1)
    study, expected = study_of(table, weights="w", max_weight=8), aalen_johansen(table, [1, 5])
    curves, release = dpate.risk_curves(study, [1, 5], **EXACT), dpate.estimate(study, **EXACT)
    np.testing.assert_allclose([curves.control.estimate, curves.treated.estimate], expected, atol=0.003)
    assert release.estimate == pytest.approx(expected[1, 1] - expected[0, 1], abs=0.003)
    assert curves.effect.se == pytest.approx(release.se, rel=0.08)
    assert abs(expected - aalen_johansen(table.drop(columns="w"), [1, 5])).max() > 0.03


def test_copies_of_a_person_add_no_precision():
    table = trial(2000).assign(who=range(2000))
    once, thrice = study_of(table), study_of(pd.concat([table] * 3, ignore_index=True), person="who")
    for call in (dpate.estimate, lambda study, **options: dpate.risk_curves(study, [2, 5], **options).effect):
        first, second = call(once, **EXACT), call(thrice, **EXACT)
        assert second.estimate == pytest.approx(first.estimate, abs=0.002) and second.unit == "person"
        assert second.se == pytest.approx(first.se, rel=0.05)


@pytest.mark.parametrize("n", [60, 400])
@pytest.mark.parametrize("zeta", [0.01, 1, math.inf])
def test_curves_are_possible_however_noisy(n, zeta):
    curves = dpate.risk_curves(
        study_of(trial(n, 1), covariates=["x"]), np.linspace(0, 5, 41), zeta=zeta, seed=0
    )
    found = curves.to_frame()
    for arm in ("treated", "control"):
        assert found[arm].is_monotonic_increasing and found.filter(like=arm).stack().between(0, 1).all()
        assert found[arm].between(found[f"{arm}_low"], found[f"{arm}_high"]).all()
    assert found["difference"].equals(found["treated"] - found["control"])
    assert dpate.RiskCurves.from_json(curves.to_json()) == curves
    release = dpate.estimate(study_of(trial(n, 1), covariates=["x"]), zeta=zeta, estimand="rmst", seed=0)
    assert -5 <= release.ci[0] <= release.estimate <= release.ci[1] <= 5


def test_twenty_times_cost_little_more_than_one():
    study = CASES["curved"].draw(0).study()
    many, one = (dpate.risk_curves(study, t, zeta=1, seed=0).effect for t in (np.linspace(0.25, 5, 20), 5))
    assert one.se < many.se < 1.4 * one.se and many.noise_sd < 2.5 * one.noise_sd


def test_the_units_of_time_do_not_matter():
    """In particular, a horizon of 1 is not taken for the bound of a binary outcome."""
    table = trial()
    for estimand, factor in [("ate", 1), ("rmst", 0.2)]:
        first = dpate.estimate(study_of(table, covariates=["x"]), estimand=estimand, **EXACT)
        scaled = study_of(table.assign(time=table["time"] / 5), covariates=["x"], outcome_bounds=(0, 1))
        second = dpate.estimate(scaled, estimand=estimand, **EXACT)
        assert second.ci == pytest.approx(np.multiply(first.ci, factor), abs=0.02 * second.se)


def test_a_release_says_its_horizon_and_its_assumption():
    release = dpate.estimate(study_of(trial(competing=True), covariates=["x"]), zeta=1, seed=0)
    for text in (" ".join(release.summary().split()), release.methods()):
        assert "risk of end by time = 5" in text and "cumulative incidence" in text
        assert "censoring depends only on the arm and the covariates" in text
    assert (release.event, release.competing, release.outcome_bounds) == ("end", ("2",), (0, 5))
    assert dpate.Release.from_json(release.to_json()) == release and release.to_frame()["horizon"].item() == 5


def test_heavy_censoring_is_noted():
    table = trial(8000)
    lost = np.random.default_rng(1).exponential(3, len(table))
    table = table.assign(end=table["end"] * (table["time"] < lost), time=np.minimum(table["time"], lost))
    notes = [dpate.estimate(study_of(each), zeta=1, seed=0).notes for each in (table, trial(8000))]
    assert ["few people stay uncensored" in " ".join(each) for each in notes] == [True, False]


@pytest.mark.parametrize("estimand", ["ate", "rmst", "risk_ratio"])
def test_subgroups_and_reports(estimand):
    table = trial(8000).assign(sex=["F", "M"] * 4000)
    table["time"] *= np.where((table["sex"] == "F") & (table["a"] == 1), 2, 1)
    study = study_of(table, covariates=["x"])
    groups = dpate.subgroups(study, "sex", ["F", "M", "none"], zeta=2, estimand=estimand, seed=0)
    curves = None if estimand == "risk_ratio" else {"x": (0, 1)}
    report = dpate.report(
        study, zeta=2, estimand=estimand, subgroups={"sex": ["F", "M"]}, curves=curves, seed=0
    )
    for sex, rows in table.groupby("sex"):
        alone = dpate.estimate(study_of(rows), estimand=estimand, **EXACT)
        for release in (groups[sex], report.subgroups["sex"][sex]):
            assert abs(release.estimate - alone.estimate) < 2 * release.se < 6 * alone.se
    assert "no usable estimate" in [text.get_text() for text in dpate.plot_subgroups(groups).texts]
    assert report.subgroup_pvalues["sex"] < 0.001 and 1.2 < report.sensitivity.e_value < 3
    assert "censoring" in report.to_markdown() and dpate.Report.from_json(report.to_json()) == report


def test_only_the_same_question_is_pooled():
    north, south = (dpate.estimate(study_of(trial(seed=seed)), zeta=1, seed=seed) for seed in (0, 1))
    curves = dpate.risk_curves(study_of(trial(seed=2)), [2, 5], zeta=1, seed=2)
    pooled = dpate.meta_analysis([north, south, curves])
    assert pooled.se < north.se and "by time = 5" in " ".join(pooled.summary().split())
    with pytest.raises(ValueError, match="Different horizons"):
        dpate.meta_analysis([north, dpate.risk_curves(study_of(trial(seed=2)), [2], zeta=1, seed=2)])
    with pytest.raises(ValueError, match="time to an event"):
        dpate.meta_analysis([north, replace(south, event=None)])
    assert "competing events" in " ".join(
        dpate.meta_analysis([north, replace(south, competing=("2",))]).notes
    )


REFUSALS = {
    "between 0 and the horizon": lambda s, **o: dpate.risk_curves(s, [1, 6], **o),
    "between 0": lambda s, **o: dpate.risk_curves(s, [-1, 2], **o),
    "list of numbers": lambda s, **o: dpate.risk_curves(s, ["1 year"], **o),
    "list of numbers in": lambda s, **o: dpate.risk_curves(s, [], **o),
    "list of numbers|between": lambda s, **o: dpate.risk_curves(s, [1, math.nan], **o),
    "after the start": lambda s, **o: dpate.risk_curves(s, [0], **o),
    "read off the data": lambda s, **o: dpate.risk_curves(s, trial()["time"], **o),
    "dpate.estimate gives": lambda s, **o: dpate.risk_curves(s, [1], estimand="att", **o),
    "need a time to an event": lambda s, **o: dpate.risk_curves(study_of(trial(), event=None), [1], **o),
    "needs a time to an event": lambda s, **o: dpate.estimate(
        study_of(trial(), event=None), estimand="rmst", **o
    ),
    "Adaptive cannot use event=": lambda s, **o: dpate.estimate(s, estimator="aipw", **o),
    "Ensemble cannot use event=": lambda s, **o: dpate.estimate(s, mechanism="ensemble", **o),
    "no hazard ratio": lambda s, **o: dpate.estimate(s, estimand="hazard_ratio", **o),
    "target": lambda s, **o: dpate.estimate(study_of(trial(), covariates=["x"]), target=trial(), **o),
    "instrument": lambda s, **o: dpate.estimate(
        study_of(trial().assign(z=[0, 1] * 2000), instrument="z"), **o
    ),
}


@pytest.mark.parametrize("message", REFUSALS)
def test_refusals_cost_nothing(message, tmp_path):
    ledger = dpate.Ledger(tmp_path / "budget.db", zeta=2)
    with pytest.raises((ValueError, TypeError), match=message):
        REFUSALS[message](study_of(trial()), zeta=1, ledger=ledger)
    assert ledger.spent == 0
