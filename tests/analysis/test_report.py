"""`report` against plain rewrites without noise, and what it refuses."""

import math
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import dpate
from benchmarks import reports

ROLES = dict(treatment="a", outcome="y", outcome_bounds=(-15, 15), missing_values=[])


def make_table(n, seed=0):
    """The effect is 1 + x, and 1 more for men. `x` and `sex` both confound."""
    rng = np.random.default_rng(seed)
    x, z, male = rng.uniform(-1, 1, n), rng.normal(size=n), rng.random(n) < 0.5
    a = rng.random(n) < expit(x + male - 0.8)
    y = rng.normal(2 * x + 2 * male + z + a * (1 + x + male))
    return pd.DataFrame(dict(x=x, z=z, sex=np.where(male, "M", "F"), a=a.astype(int), y=y))


TABLE = make_table(8000)
STUDY = dpate.Study(TABLE, covariates=["x", "z", "sex"], **ROLES)
EXACT = dict(zeta=math.inf, seed=0)


def test_without_noise_the_table_is_the_plain_one():
    frame = reports.awkward_covariates(np.random.default_rng(0), 3000)
    frame["site"] = np.where(frame["normal"] > 55, "North", "south")
    study = dpate.Study(frame, covariates=[*list(frame)[:10], "site"], **ROLES)
    found = dpate.report(study, levels={"site": ["north", "nowhere"]}, **EXACT)
    plain = frame.assign(site=frame["site"] == "North", nowhere=0.0).astype(float)
    table, means = found.table, plain.drop(columns="y").groupby("a").mean()
    assert list(table.index[-2:]) == ["site=north", "site=nowhere"] and not table["noise_sd"].any()
    np.testing.assert_allclose(table[["control", "treated"]].T, means, rtol=1e-3, atol=1e-4)
    np.testing.assert_allclose(
        table["smd_before"], np.nan_to_num(reports.exact_differences(plain)), atol=2e-3
    )
    assert table["smd_after"].abs().max() < 0.08 < 0.2 < table["smd_before"].abs().max()
    assert (found.arms.treated, found.arms.control) == (frame["a"].sum(), (1 - frame["a"]).sum())
    np.testing.assert_allclose(found.overlap[["treated", "control"]].sum(), 1)


def test_an_imbalance_that_lies_wholly_in_a_far_tail_is_shown():
    rng = np.random.default_rng(0)
    frame = make_table(10_000).assign(income=rng.normal(50, 10, 10_000))
    frame.loc[frame.index[frame["a"] == 1][:200], "income"] = 5000
    study = dpate.Study(frame, covariates=["x", "income"], **ROLES)
    row = dpate.report(study, zeta=1, seed=0).table.loc["income"]
    exact = reports.exact_differences(frame[["income", "a", "y"]])[0]
    assert exact > 0.25 and row["smd_before"] == pytest.approx(exact, abs=0.05)


def test_a_column_that_was_not_adjusted_for_is_called_unbalanced():
    study = dpate.Study(TABLE, covariates=["x", "z"], **ROLES)
    found = dpate.report(study, zeta=1, seed=0, levels={"sex": ["M"]})
    assert found.table.loc["sex=M", "smd_after"] > 0.35 and "did not balance sex=M" in found.to_markdown()


@pytest.mark.parametrize("estimand", ["ate", "att", "atc", "overlap"])
def test_the_columns_of_subgroups_and_curves_are_adjusted_for(estimand):
    study = dpate.Study(TABLE, covariates=["z"], **ROLES)
    panels = dict(subgroups={"Sex": ["F", "M"]}, curves={"X": (-1, 1)})
    found = dpate.report(study, zeta=2, seed=0, estimand=estimand, **panels)
    assert found.effect.covariates == ("z", "X", "Sex") and found.subgroup_pvalues["Sex"] < 0.001
    propensity = expit(TABLE["x"] + (TABLE["sex"] == "M") - 0.8)
    tilts = {"ate": 1 + 0 * propensity, "att": propensity, "atc": 1 - propensity}
    weights = tilts.get(estimand, propensity * (1 - propensity))
    effects = 1 + TABLE["x"] + (TABLE["sex"] == "M")
    assert found.effect.estimate == pytest.approx(np.average(effects, weights=weights), abs=0.1)
    for sex, release in found.subgroups["Sex"].items():
        truth = np.average(effects, weights=weights * (TABLE["sex"] == sex))
        assert release.estimate == pytest.approx(truth, abs=0.15) and release.subgroup == ("Sex", sex)
    curve = found.curves["X"].set_index("value")["estimate"]
    assert np.polyfit(curve.index, curve, 1)[0] == pytest.approx(1, abs=0.2)
    assert found.table["smd_after"].abs().max() < 0.06 and sum(found.budget.values()) == pytest.approx(1)


def test_copying_each_persons_row_does_not_narrow_the_band():
    def width(frame, **person):
        study = dpate.Study(frame, covariates=["x", "z", "sex"], **ROLES, **person)
        curve = dpate.report(study, curves={"x": (-1, 1)}, **EXACT).curves["x"]
        return (curve["high"] - curve["low"]).mean()

    once = TABLE[:2000].assign(who=range(2000))
    assert width(pd.concat([once] * 4, ignore_index=True), person="who") == pytest.approx(
        width(once), rel=0.2
    )


def test_a_curve_says_nothing_where_there_are_no_rows():
    found = dpate.report(STUDY, zeta=1, seed=0, curves={"x": (-1, 3), "z": (50, 60)})
    partly, empty = found.curves["x"], found.curves["z"]
    assert (partly.query("value > 1.2")["low"] == -30).all() and (
        partly.query("value < 0.9")["low"] > -2
    ).all()
    assert (empty["high"] == 30).all() and "there is no curve" in " ".join(found.summary().split())


def test_the_subgroup_test_holds_its_level_when_noise_dominates():
    pvalues = []
    for seed in range(60):
        frame = make_table(1000, seed).assign(coin=lambda frame: frame.index % 3)
        study = dpate.Study(frame, covariates=["x"], **ROLES)
        found = dpate.report(study, zeta=1, seed=seed, subgroups={"coin": [0, 1, 2, "absent"]})
        pvalues += [p for p in found.subgroup_pvalues.values() if p is not None]
    assert len(pvalues) > 30 and np.mean(np.less(pvalues, 0.05)) <= 0.07 and min(pvalues) < 0.5


@pytest.mark.parametrize("estimand", ["ate", "att", "risk_ratio", "odds_ratio"])
def test_every_estimand_of_a_trial_gives_the_same_sensitivity(estimand):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"a": np.arange(6000) % 2})
    frame["y"] = rng.binomial(1, 0.3 - 0.15 * frame["a"])
    study = dpate.Study(frame, treatment="a", outcome="y", outcome_bounds=(0, 1), covariates=[])
    found, (control, treated) = (
        dpate.report(study, estimand=estimand, **EXACT),
        frame.groupby("a")["y"].mean(),
    )
    ratio, f = control / treated, (control - treated) / 2 / math.sqrt(frame.groupby("a")["y"].var().mean())
    sensitivity = found.sensitivity
    assert sensitivity.e_value == pytest.approx(ratio + math.sqrt(ratio * (ratio - 1)), rel=0.01)
    assert sensitivity["robustness_value"] == pytest.approx((math.sqrt(f**4 + 4 * f**2) - f**2) / 2, rel=0.02)
    assert 1 < sensitivity.e_value_ci < sensitivity.e_value and found.table.empty


def test_an_interval_that_includes_no_effect_needs_no_confounder():
    study = dpate.Study(TABLE.assign(y=TABLE["z"]), covariates=["x"], **ROLES)
    sensitivity = dpate.report(study, zeta=1, seed=0).sensitivity
    assert (sensitivity.e_value_ci, sensitivity.robustness_value_ci) == (1, 0)


@pytest.mark.parametrize(("n", "zeta"), [(40, 0.01), (40, math.inf), (300, 1), (300, 1000)])
@pytest.mark.parametrize("binary", [False, True])
def test_no_table_makes_it_complain(n, zeta, binary):
    frame = make_table(n).assign(same=1.0, words="many", huge=np.where(np.arange(n) % 9, 0.1, 1e300))
    frame.loc[::4, ["y", "z"]] = np.nan
    frame["y"] = (frame["y"] > 1).where(frame["y"].notna()).astype(float) if binary else frame["y"]
    roles = ROLES | {"outcome_bounds": (0, 1) if binary else (-15, 15)}
    study = dpate.Study(frame, covariates=["x", "z", "same", "huge"], **roles)
    curves = {"words": (0, 1), "same": (0, 2), "x": (-1, 1)}
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        found = dpate.report(study, zeta=zeta, seed=0, subgroups={"sex": ["F", "?"]}, curves=curves)
        assert dpate.Report.from_json(found.to_json()) == found and "nan" not in found.summary().split()


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (dict(subgroups=["sex"]), "must be a dict by column"),
        (dict(subgroups={"sex": "F"}), r"subgroups\['sex'\] must list"),
        (dict(subgroups={"sex": ["F", "f"]}), "a group twice"),
        (dict(subgroups={"sex": ["F"], "SEX": ["M"]}), "a column twice"),
        (dict(subgroups={"sx": ["F"]}), "Did you mean 'sex'"),
        (dict(levels={"y": [1]}), "is the outcome"),
        (dict(curves={"a": (0, 1)}), "is the treatment"),
        (dict(curves={"sex": (0, 1)}), "holds labels"),
        (dict(curves={"age": (0, 1)}), "no column 'age'"),
        *[
            (dict(curves={"x": ends}), "two finite numbers")
            for ends in [(1, 0), (0, math.inf), 5, "01", None]
        ],
        (dict(estimand="risk_ratio"), "binary outcome"),
        (dict(estimand="late"), "needs an instrument"),
        (dict(estimator="ipw"), "use dpate.estimate"),
        (dict(seed=0), "not private"),
        (dict(level=95), "level"),
    ],
)
def test_a_mistake_costs_nothing(tmp_path, mistake, message):
    ledger = dpate.Ledger(tmp_path / "budget.db", zeta=1)
    with pytest.raises((ValueError, TypeError), match=message):
        dpate.report(STUDY, zeta=1, ledger=ledger, **mistake)
    assert ledger.spent == 0


def test_a_ratio_has_no_curve():
    study = dpate.Study(
        TABLE.assign(y=TABLE["y"] > 2), covariates=["x"], **ROLES | {"outcome_bounds": (0, 1)}
    )
    with pytest.raises(ValueError, match="estimand='ate'"):
        dpate.report(study, zeta=1, estimand="risk_ratio", curves={"x": (-1, 1)})


def test_survey_weights_act_as_copies_of_the_rows():
    frame = TABLE[:3000].assign(
        w=np.where(TABLE["z"][:3000] > 0, 3, 1), y=TABLE["y"] + TABLE["a"] * TABLE["z"]
    )
    roles = ROLES | {"covariates": ["x", "z", "sex"]}
    studies = (
        dpate.Study(frame, weights="w", max_weight=10, **roles),
        dpate.Study(frame.loc[frame.index.repeat(frame["w"])].reset_index(drop=True), **roles),
    )
    weighted, copied = (dpate.report(study, curves={"x": (-1, 1)}, **EXACT) for study in studies)
    columns = ["treated", "control", "smd_before"]
    np.testing.assert_allclose(weighted.table[columns], copied.table[columns], atol=2e-3)
    ours, theirs = weighted.curves["x"], copied.curves["x"]
    assert (
        np.abs(ours["estimate"] - np.interp(ours["value"], theirs["value"], theirs["estimate"])).mean() < 0.08
    )
    assert weighted.sensitivity.robustness_value == pytest.approx(
        copied.sensitivity.robustness_value, rel=0.1
    )
    assert weighted.table.loc["z", "treated"] > 0.3 and weighted.arms.treated == frame["a"].sum()


def test_an_instruments_report_compares_its_two_arms():
    rng = np.random.default_rng(1)
    frame, hidden = TABLE.assign(invited=TABLE["a"]), rng.normal(size=len(TABLE))
    frame["a"] = (hidden + 2 * frame["invited"] > 1).astype(int)
    frame["y"] = rng.normal(frame["x"] + hidden + 2 * frame["a"])
    study = dpate.Study(frame, covariates=["x"], instrument="invited", **ROLES)
    found = dpate.report(study, zeta=2, seed=0, subgroups={"sex": ["F", "M"]})
    assert found.effect.estimand == "late" and found.effect.estimate == pytest.approx(2, abs=0.2)
    means = frame.groupby("invited")["x"].mean()
    np.testing.assert_allclose(found.table.loc["x", ["control", "treated"]], means, atol=0.03)
    assert found.sensitivity is None and "Not encouraged" in found.to_markdown()
    assert dpate.Report.from_json(found.to_json()) == found and sum(found.budget.values()) == pytest.approx(1)
    with pytest.raises(ValueError, match="Give subgroups="):
        dpate.report(study, zeta=1, curves={"x": (-1, 1)})


def test_a_curve_along_the_person_column_is_refused():
    study = dpate.Study(TABLE.assign(who=TABLE.index // 2), covariates=["x"], person="who", **ROLES)
    with pytest.raises(ValueError, match="the study's person="):
        dpate.report(study, zeta=1, curves={"Who": (0, 100)})


@pytest.mark.parametrize("layout", [dict(), dict(sep=";", decimal=",")])
def test_a_curves_column_is_read_from_a_file_as_a_covariate_would_be(tmp_path, layout):
    TABLE[:2000].round(2).to_csv(tmp_path / "study.csv", index=False, **layout)
    studies = [
        dpate.Study(tmp_path / "study.csv", covariates=names, **ROLES) for names in (["z"], ["z", "x"])
    ]
    later, listed = (dpate.report(study, zeta=1, seed=0, curves={"x": (-1, 1)}) for study in studies)
    assert later == listed
