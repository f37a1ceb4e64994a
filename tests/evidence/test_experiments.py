"""The paper's experiments at a small size, and the tables that report them."""

import math

import numpy as np
import pandas as pd
import pytest
from sklearn.ensemble import BaggingRegressor
from sklearn.linear_model import LinearRegression
from sklearn.tree import DecisionTreeRegressor

import dpate
from benchmarks import paper, report, runner
from benchmarks.forest import SubsampledForest
from dpate import datasets


@pytest.fixture(scope="module")
def small(tmp_path_factory):
    """One run of every case, with a twenty-fifth of the rows and folds."""
    folder = tmp_path_factory.mktemp("results")
    assert paper.run_all(runner.Options(runs=1, results=folder, jobs=1), shrink=25) == 0
    return folder


@pytest.mark.parametrize("name", paper.EXPERIMENTS)
def test_every_case_gives_a_finite_estimate(small, name):
    table = runner.load(name, small)
    assert set(table["case"]) == set(paper.Experiments().by_file()[name])
    assert np.isfinite(table.filter(["estimate", "noiseless"]).sum(axis="columns", min_count=1)).all()


def test_only_trees_remove_the_misspecified_bias(small):
    values = runner.load("misspecified", small).set_index("case")["noiseless"]
    assert values["ensemble G linear"] == pytest.approx(0.07, abs=0.03)
    for case in ["G tree", "AIPW logistic/tree", "AIPW tree/linear", "AIPW tree/tree"]:
        assert values[f"ensemble {case}"] == pytest.approx(0.2, abs=0.02)


@pytest.mark.parametrize("name", ["tuning", *paper.EXPERIMENTS])
def test_the_stored_cases_are_the_planned_ones(name):
    assert set(runner.load(name)["case"]) == set(paper.Experiments().by_file()[name])


@pytest.mark.parametrize("n_rows", [20, 300])
def test_the_subsampled_forest_is_the_bagged_trees_of_scikit_learn(n_rows):
    patients = datasets.alzheimer_like(600, seed=0)
    x, y = patients.data[patients.covariates].to_numpy(float), patients.data["y"].to_numpy()
    tree = DecisionTreeRegressor(min_samples_leaf=5)
    theirs = BaggingRegressor(tree, 300, max_samples=0.4, bootstrap=False, random_state=0)
    ours, theirs = (
        forest.fit(x[:n_rows], y[:n_rows]).predict(x[300:])
        for forest in (SubsampledForest(300, 5, 0.4, 0), theirs)
    )
    assert np.sqrt(np.mean((ours - theirs) ** 2)) < 0.06 * y.std()


def test_a_stored_run_can_be_reproduced():
    table = runner.load("low_overlap").set_index(["case", "run"])
    cases = paper.Experiments().low_overlap()
    for case, column in [("after LPGM19, clip 0.05", "estimate"), ("ensemble G linear", "noiseless")]:
        assert cases[case](3)[column] == pytest.approx(table.loc[(case, 3), column], rel=1e-4)


@pytest.mark.parametrize("constants", ["paper", "tight"])
@pytest.mark.parametrize("estimator", [dpate.GFormula(), dpate.IPW(clip=0.1), dpate.AIPW(clip=0.2)])
def test_noise_added_afterwards_is_the_pipelines_own(estimator, constants):
    simulation = datasets.good_overlap(1003, seed=0)
    numbers = paper.noiseless(estimator, 10, simulation, 0)
    mechanism = dpate.Ensemble(10, interval=None, constants=constants)
    for zeta in (1.5, 1e8):
        release = dpate.estimate(
            simulation.study(), zeta=zeta, estimator=estimator, mechanism=mechanism, seed=0
        )
        assert numbers[f"{constants}_sd"] / zeta == pytest.approx(release.noise_sd, rel=1e-5)
    assert release.estimate == pytest.approx(numbers["noiseless"], abs=1e-6)


@pytest.mark.parametrize("constants", ["paper", "tight"])
def test_stored_adds_noise_of_the_right_size(constants):
    runs = report.stored("good_overlap", 0.5, constants)
    ensemble = runs[runs["case"] == "ensemble AIPW"]
    noise = ensemble["estimate"] - ensemble["noiseless"]
    assert noise.std() == pytest.approx(ensemble[f"{constants}_sd"].iloc[0] / 0.5, rel=0.04)
    assert set(runs["zeta"].dropna()) == {0.5}


def test_subsample_and_aggregate_matches_a_plain_rewrite():
    simulation = datasets.many_covariates(240, seed=0)
    data, scores = simulation.data, []
    for fold in np.random.default_rng([5, 1]).permutation(240).reshape(3, 2, -1):
        for train, test in (fold, fold[::-1]):
            predictions = [
                LinearRegression()
                .fit(arm[simulation.covariates], arm["y"])
                .predict(data.loc[test, simulation.covariates])
                .clip(-1, 1)
                for _, arm in data.loc[train].groupby("a")
            ]
            scores.append(predictions[1] - predictions[0])
    assert paper.subsample_and_aggregate(3, simulation, 5)["noiseless"] == pytest.approx(np.mean(scores))


def test_tuning_uses_other_tables_and_must_come_first(tmp_path):
    plan = paper.Experiments(tmp_path).by_file()
    case = "after LPGM19, clip 0.2"
    reported, pilot = plan["low_overlap"][case], plan["tuning"][f"low_overlap: {case}"]
    assert not reported.setting(20, seed=0).data.equals(pilot.setting(20, seed=0).data)
    with pytest.raises(FileNotFoundError, match="--only tuning"):
        reported(0)


def test_the_verdict_follows_the_table():
    rmse = {"after A": 2, "after B": 1, "ensemble X": 3, "ensemble Y": 1.01, "adaptive Z": 0.5}
    table = pd.DataFrame({"rmse": rmse, "sd": rmse, "sd before noise": math.nan, "bias": 0, "runs": 100})
    heading, _, *lines = report.verdict(table).splitlines()
    assert "after B" in heading
    assert lines == [
        "- It is **better** than: ensemble X.",
        "- It is too close to call against: ensemble Y.",
        "- It is **worse** than: adaptive Z.",
    ]


def test_a_shifted_result_is_flagged_as_a_gap(tmp_path):
    table = runner.load("effect_of_k")
    table.loc[table["case"] == "ensemble G, K 50", "noiseless"] += 0.003
    table.to_csv(tmp_path / "effect_of_k.csv", index=False)
    assert report.against_published("effect_of_k", math.inf).loc["ensemble G, K 50", "gap"] == ""
    assert (
        report.against_published("effect_of_k", math.inf, tmp_path).loc["ensemble G, K 50", "gap"] == "mean"
    )
