"""What a result says about itself is true: what it adjusted for, which arm was treated, and who made it."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from sklearn.linear_model import LogisticRegression

import dpate

N = 6000
rng = np.random.default_rng(0)
SITE = rng.integers(0, 8, N)
RISK = (SITE - 3.5) / 2
TABLE = pd.DataFrame({"site": [f"s{i}" for i in SITE], "risk": RISK, "a": rng.binomial(1, expit(RISK))})
TABLE = TABLE.assign(y=2 * RISK + rng.normal(size=N), x=rng.normal(size=N))  # the treatment does nothing
ROLES = dict(treatment="a", outcome="y", outcome_bounds=(-50, 50), covariates=["x"])
STUDY = dpate.Study(TABLE, **ROLES)


@pytest.mark.parametrize("levels", [["s0", "s1"], ["Site 0", "Site 1"]])
def test_a_subgroup_column_is_adjusted_for_in_all_its_levels(levels):
    effect = dpate.report(STUDY, zeta=2, seed=0, subgroups={"site": levels}).effect
    assert effect.covariates == ("x", "site") and abs(effect.estimate) < 0.25


@pytest.mark.parametrize(
    ("share_unread", "covariates", "words"),
    [(0, ("x", "risk"), None), (0.5, ("x", "risk"), "of the rows"), (1, ("x",), "nearly all rows")],
)
def test_a_curves_column_is_listed_only_if_it_could_be_read(share_unread, covariates, words):
    risk = [f"{value} points" if i < share_unread * N else str(value) for i, value in enumerate(RISK)]
    study = dpate.Study(TABLE.assign(risk=risk), **ROLES)
    effect = dpate.report(study, zeta=2, seed=0, curves={"risk": (-2, 2)}).effect
    notes = [note for note in effect.notes if "could not be read" in note]
    assert effect.covariates == covariates and (words in notes[0] if words else not notes)


@pytest.mark.parametrize(
    "ask",
    [
        lambda **run: dpate.subgroups(STUDY, "site", range(10**12), **run),
        lambda **run: dpate.report(STUDY, levels={"risk": range(3000)}, **run),
        lambda **run: dpate.report(STUDY, levels={"risk": range(300)}, subgroups={"site": range(300)}, **run),
        lambda **run: dpate.subgroups(STUDY, "risk", ["low", "high"], **run),
        lambda **run: dpate.estimate(STUDY, target=TABLE[["x"]][:500], **run),
    ],
)
def test_what_public_facts_rule_out_costs_nothing(tmp_path, ask):
    ledger = dpate.Ledger(tmp_path / "budget.db", zeta=1)
    with pytest.raises(ValueError, match="500 groups|holds numbers|own table"):
        ask(zeta=1, ledger=ledger)
    assert ledger.spent == 0


def test_a_classifier_learns_a_proportion():
    study = dpate.Study(
        TABLE.assign(y=expit(TABLE.x) / 2 + TABLE.a / 4), **ROLES | {"outcome_bounds": (0, 1)}
    )
    release = dpate.estimate(study, zeta=2, seed=0, estimator=dpate.AIPW(LogisticRegression()))
    assert release.ci[0] < 0.25 < release.ci[1] < release.ci[0] + 0.05


def site(seed, labels=("placebo", "drug"), **arms):
    table = TABLE[: 2000 + seed].assign(a=lambda frame: np.take(labels, frame.a))
    return dpate.estimate(dpate.Study(table, **ROLES, **arms), zeta=1, seed=seed)


def test_a_release_names_only_the_arms_that_are_public():
    given, plain = site(0, treated="Drug"), site(0, ("no", "yes"))
    assert (given.treated, given.control, plain.treated, plain.control) == ("Drug", None, "1", "0")
    assert "placebo" not in given.to_json() and "'Drug'" in given.summary() and "'Drug'" in given.methods()


def test_sites_with_opposite_arms_are_not_pooled_unsaid():
    first = site(0, treated="drug", control="placebo")
    assert not any("arms" in note for note in dpate.meta_analysis([first, site(1, treated="DRUG")]).notes)
    for arms in ({"control": "drug"}, {"treated": "placebo", "control": "drug"}, {"treated": "placebo"}):
        with pytest.raises(ValueError, match="opposite signs"):
            dpate.meta_analysis([first, site(1, **arms)])
    for pair in (
        [site(0, treated="drug"), site(1, treated="placebo")],
        [site(0, (0, 1)), site(1, (0, 1), treated=0)],
    ):
        assert "name their arms differently" in dpate.meta_analysis(pair).notes[0]


def test_everything_that_is_published_has_the_version():
    release, report = site(0, (0, 1)), dpate.report(STUDY, zeta=1, seed=0)
    cohort = TABLE.assign(y=TABLE.x.abs(), e=SITE % 2)
    curves = dpate.risk_curves(
        dpate.Study(cohort, **ROLES | {"outcome_bounds": (0, 1)}, event="e"), [1], zeta=1, seed=0
    )
    for result in (release, report, curves, dpate.meta_analysis([release, site(1, (0, 1))])):
        assert json.loads(result.to_json())["dpate_version"] == dpate.__version__
        assert f"dpate {dpate.__version__}" in " ".join(result.summary().split())
    assert all(f"dpate {dpate.__version__}" in text for text in (release.methods(), report.to_html()))
    assert release.to_frame().dpate_version.item() == release.dpate_version == dpate.__version__
