"""Each design and estimand finds its truth, says what it did, and combines as the guide says."""

import json
import math
import re
import shlex
from dataclasses import replace

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

import dpate
from benchmarks import designs
from benchmarks.design_cases import COVARIATES, MAIN_CASES, draw, truth, with_true_models
from benchmarks.summaries import load_summary
from dpate._cli.main import main
from dpate._mechanisms.catalogue import MECHANISMS
from dpate._mechanisms.estimands import ESTIMANDS
from tests.evidence.test_stored import assert_current
from tests.paths import ROOT


@pytest.mark.parametrize("case", MAIN_CASES)
def test_without_noise_it_is_close_to_the_score_with_the_true_models(case):
    drawn = draw(case, seed=0, n=20_000)
    release = drawn.release(zeta=math.inf, seed=0)
    assert abs(release.estimate - with_true_models(drawn)) < release.se < 0.04 * truth(case)
    assert dpate.Release.from_json(release.to_json()) == release


def test_the_stored_study_is_complete_and_current():
    assert load_summary("designs")["runs"].to_dict() == designs.RUNS
    assert_current("designs", designs.RUNS, designs.simulate, rel=2e-4, absolute=2e-4)


def trial(n=20_000):
    """A trial with an invitation, weights that follow the effect, and clusters that share an error."""
    rng = np.random.default_rng(0)
    z, weight, cluster = rng.integers(2, size=n), rng.lognormal(size=n), np.arange(n) // 4
    reluctance = rng.random(n)
    a = (reluctance < 0.2 + 0.5 * z).astype(int)
    y = rng.normal(a * (np.log(weight) + rng.normal(size=n)[cluster]) + 6 * reluctance)
    return pd.DataFrame({"z": z, "a": a, "y": y, "weight": weight, "cluster": cluster})


def exact(frame, **roles):
    study = dpate.Study(frame, treatment="a", outcome="y", outcome_bounds=(-20, 20), covariates=[], **roles)
    return dpate.estimate(study, zeta=math.inf, seed=0)


@pytest.mark.parametrize("person", [None, "cluster"])
def test_the_weighted_interval_is_the_design_based_one(person):
    import statsmodels.formula.api as smf

    frame = trial()
    groups = {"groups": frame[person] if person else frame.index}
    fit = smf.wls("y ~ a", frame, weights=frame["weight"]).fit(cov_type="cluster", cov_kwds=groups)
    release = exact(frame, weights="weight", max_weight=200, person=person)
    assert release.estimate == pytest.approx(fit.params["a"], abs=0.2 * release.se)
    assert release.se == pytest.approx(fit.bse["a"], rel=0.06)


@pytest.mark.parametrize(("n", "sign"), [(20_000, 1), (20_000, -1), (200, 1)])
def test_the_instruments_interval_is_that_of_testing_each_effect(n, sign):
    frame = trial(n).assign(z=lambda t: t.z if sign > 0 else 1 - t.z, y=lambda t: t.y + 3 * t.a)
    effects = np.linspace(-10, 10, 801)
    arms = [part.y.to_numpy() - effects[:, None] * part.a.to_numpy() for _, part in frame.groupby("z")]
    error = np.sqrt(sum(arm.var(axis=1) / arm.shape[1] for arm in arms))
    kept = effects[np.abs(arms[1].mean(axis=1) - arms[0].mean(axis=1)) < 1.96 * error]
    assert exact(frame, instrument="z").ci == pytest.approx(
        (kept[0], kept[-1]), abs=0.025 + 0.04 * np.ptp(kept)
    )


def test_a_weak_instrument_gives_a_wide_interval_and_a_note():
    release = draw("weak instrument", seed=0).release(zeta=1, seed=0)
    assert release.ci[1] - release.ci[0] > 20 and release.pvalue > 0.05 and "is weak" in release.notes[0]


def test_poor_overlap_suggests_the_overlap_weighted_effect():
    frame = draw("atc", seed=0).frame
    frame["a"] = np.random.default_rng(0).logistic(3 * frame["x0"]) > 0
    study = dpate.Study(frame, treatment="a", outcome="y", outcome_bounds=(-15, 25), covariates=COVARIATES)
    average, overlap = (dpate.estimate(study, zeta=1, estimand=e, seed=0) for e in ("ate", "overlap"))
    assert "estimand='overlap'" in " ".join(average.notes) and "Overlap" not in " ".join(overlap.notes)


SMALL = draw("instrument", seed=0, n=600).frame.assign(
    w=lambda t: 1 + t.index % 3, y=lambda t: 1 * (t.y > 0.5), time=lambda t: t.index % 7 / 4
)
CENSUS = draw("target", seed=0, n=600).target
ROLES = {"treatment": "a", "outcome": "y", "outcome_bounds": (0, 1), "covariates": ["x0"]}
STUDY_ARGUMENTS = {"weights": {"weights": "w", "max_weight": 3}, "instrument": {"instrument": "z"}}
STUDY_ARGUMENTS["event"] = {"outcome": "time", "event": "y"}


def release_of(design, data=SMALL, **options):
    roles = {key: value for part in design for key, value in STUDY_ARGUMENTS.get(part, {}).items()}
    options |= {"target": CENSUS} if "target" in design else {}
    return dpate.estimate(dpate.Study(data, **ROLES | roles), **{"zeta": 1, "seed": 0} | options)


def guide_table():
    """From the guide: for each design and mechanism, the estimands that it gives."""
    cells = json.loads((ROOT / "nbs/guides/designs.ipynb").read_text())["cells"]
    text = "".join(line for cell in cells for line in cell["source"]).partition("| Design |")[2]
    header, _, *lines = (line.strip("|").split("|") for line in text.partition("\n\n")[0].splitlines())
    return {
        (tuple(re.findall(r"`(\w+)=`", design)), mechanism.strip(" `")): set(re.findall(r'"(\w+)"', cell))
        for design, *row in lines
        for mechanism, cell in zip(header, row, strict=True)
    }


class ChargedError(Exception):
    """The request passed every check."""


def test_the_guides_table_is_true_and_a_refusal_costs_nothing(tmp_path, monkeypatch):
    def charge(*_):
        raise ChargedError

    ledger, table = dpate.Ledger(tmp_path / "budget.db", zeta=1), guide_table()
    monkeypatch.setattr(dpate.Ledger, "_charge", charge)
    assert {mechanism for _, mechanism in table} == set(MECHANISMS) and len(table) >= 6 * len(MECHANISMS)
    for (design, mechanism), promised in table.items():
        for estimand in ESTIMANDS:
            with pytest.raises((ChargedError, ValueError)) as raised:
                release_of(design, mechanism=mechanism, estimand=estimand, ledger=ledger, seed=None)
            assert (raised.type is ChargedError) == (estimand in promised), (design, mechanism, estimand)
            assert raised.type is ChargedError or re.search("Use |Name |Leave out", str(raised.value))
            if estimand in promised and mechanism == "Boosted":
                assert release_of(design, estimand=estimand).estimand == estimand


@pytest.mark.parametrize(
    ("design", "flags", "words"),
    [
        ("weights", "--weights w --max-weight 3", ["survey weights in w", "above 3", "design-based"]),
        ("instrument", "--instrument z", ["instrument was z", "compliers"]),
        ("target", "--target census.csv", ["in the target population", "table of 300 rows"]),
    ],
)
def test_the_flags_and_the_words(design, flags, words, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    SMALL.to_csv("study.csv", index=False)
    CENSUS.to_csv("census.csv", index=False)
    line = f"estimate study.csv --treatment a --outcome y --bounds 0 1 --covariates x0 --zeta 1 {flags}"
    assert main(shlex.split(f"{line} --seed 0 --json")) == 0
    release = dpate.Release.from_json(capsys.readouterr().out)
    assert release == release_of([design])
    for text in (release.summary(), release.methods()):
        assert all(phrase in " ".join(text.split()) for phrase in words)


@pytest.mark.parametrize("design", [("weights", "instrument"), ("weights", "target")])
def test_dask_gives_the_same_release(design):
    with dask.config.set(scheduler="synchronous"):
        assert release_of(design, dd.from_pandas(SMALL, npartitions=3)) == release_of(design)


def test_a_small_table_gets_the_mechanism_that_can_answer():
    assert release_of([], SMALL[:150]).mechanism == "Adaptive"
    assert release_of(["weights"], SMALL[:150]).mechanism == "Boosted"


BAD_TARGETS = {
    "no column 'x0'": CENSUS.drop(columns="x0"),
    "blank in every row": CENSUS.assign(x0=np.nan),
    "'old'": CENSUS.assign(x0="old"),
    "code for a missing value": CENSUS.assign(x0=CENSUS["x0"].where(CENSUS.index > 9, -99)),
    "too few rows": CENSUS[:3],
    "own table": SMALL,
}


@pytest.mark.parametrize("message", BAD_TARGETS)
def test_a_bad_target_is_refused_before_any_budget_is_spent(message, tmp_path):
    ledger = dpate.Ledger(tmp_path / "budget.db", zeta=1)
    with pytest.raises(ValueError, match=message):
        release_of([], target=BAD_TARGETS[message], ledger=ledger, seed=None)
    assert ledger.remaining == 1


def test_a_target_file_is_read_with_the_studys_categories_and_codes(tmp_path):
    def coded(frame):
        return frame.assign(site=frame.index % 3, x0=frame["x0"].where(frame.index % 9 > 0, -99))

    roles = ROLES | {"covariates": ["x0", "site"], "categorical": ["site"], "missing_values": [-99]}
    coded(CENSUS).rename(columns=str.upper).to_csv(tmp_path / "census.csv", index=False)
    from_file, from_frame = (
        dpate.estimate(dpate.Study(coded(SMALL), **roles), zeta=1, target=target, seed=0)
        for target in (tmp_path / "census.csv", coded(CENSUS).replace(-99, np.nan))
    )
    assert from_file == from_frame


@pytest.mark.parametrize("change", [lambda t: t.assign(x0=t.x0 + 2), lambda t: t.assign(x0=12 * t.x0 + 600)])
def test_a_target_outside_the_study_gets_a_note(change):
    drawn = draw("target", seed=0)
    inside, outside = (
        drawn._replace(target=t).release(1, seed=0) for t in (drawn.target, change(drawn.target))
    )
    assert "outside the study" in outside.notes[0] and "outside" not in " ".join(inside.notes)
    assert np.ptp(outside.ci) > 3 * np.ptp(inside.ci)


def test_boosted_lists_the_subgroups_column_among_the_covariates():
    study = dpate.Study(SMALL, **ROLES | {"covariates": ["x0", "z"]})
    for by, mechanism, added in [("w", None, ("w",)), ("Z", None, ()), ("w", "adaptive", ())]:
        release = dpate.subgroups(study, by, [1], zeta=1, mechanism=mechanism, seed=0)[1]
        assert release.covariates == ("x0", "z", *added)


def test_different_estimands_are_not_pooled():
    first = release_of([])
    for estimand in set(ESTIMANDS) - {"ate"}:
        with pytest.raises(ValueError, match="Different estimands"):
            dpate.meta_analysis([first, replace(first, estimand=estimand, estimate=0.5)])
