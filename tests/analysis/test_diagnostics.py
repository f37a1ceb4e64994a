"""`inspect`: its figures against direct calculations, its marking, and awkward tables."""

import json
import math

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import stats
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import roc_auc_score
from sklearn.preprocessing import StandardScaler
from sklearn.tree import DecisionTreeClassifier

import dpate
from dpate._estimators.estimators import Method
from tests.paths import STUDIES


def table(n=1000, intercept=0.0):
    rng = np.random.default_rng(0)
    x, site = rng.normal(size=n), rng.choice(["north", "south", "west"], n)
    a = rng.random(n) < 1 / (1 + np.exp(-intercept - 2 * x - (site == "west")))
    return pd.DataFrame({"x": x, "site": site, "a": a.astype(int), "y": x + rng.normal(size=n)})


def study(frame, covariates=("x", "site"), **options):
    roles = {"treatment": "a", "outcome": "y", "outcome_bounds": (-2, 2)} | options
    return dpate.Study(frame, covariates=list(covariates), **roles)


def drawn(found):
    figure = Figure(figsize=(12, 7), layout="constrained")
    axes = found.plot(figure.subplots(1, 2))
    figure.draw_without_rendering()
    return axes


def test_overlap_and_balance_match_a_direct_calculation():
    frame = table()
    found = dpate.inspect(study(frame), estimator=dpate.AIPW(clip=0.1))
    x = pd.get_dummies(frame[["x", "site"]], prefix_sep=" = ", dtype=float)
    z, treated = StandardScaler().fit_transform(x), frame.a == 1
    pi = LogisticRegression(C=1 / Method("AIPW").penalty, tol=1e-8).fit(z, frame.a).predict_proba(z)[:, 1]
    w = 1 / np.where(treated, pi.clip(0.1, 0.9), 1 - pi.clip(0.1, 0.9))
    sd = np.sqrt((x[treated].var(ddof=0) + x[~treated].var(ddof=0)) / 2)
    for when, weights in (("before", np.ones(len(w))), ("after", w)):
        one, zero = (np.average(x[arm], axis=0, weights=weights[arm]) for arm in (treated, ~treated))
        assert found.balance[when].to_dict() == pytest.approx(((one - zero) / sd).to_dict(), abs=1e-3)
    assert found.auc == pytest.approx(roc_auc_score(frame.a, pi), abs=1e-3)
    assert found.propensities_clipped == pytest.approx(np.mean((pi < 0.1) | (pi > 0.9)), abs=0.002)
    assert found.effective_rows[0] == pytest.approx(w[treated].sum() ** 2 / (w[treated] ** 2).sum(), rel=1e-3)


@pytest.mark.parametrize("form", ["frame", "file", "arrays"])
def test_the_shares_clipped_and_missing_are_exact(form, tmp_path):
    frame = table().assign(a=lambda t: t.a.map({1: "drug", 0: "placebo"}), y=0.5)
    frame.loc[:9, "a"], frame.loc[10:29, "a"], frame.loc[25:54, "y"] = None, "other", np.nan
    frame.loc[100:103, "y"] = [2, -2, 2.5, -7.5]  # a value on a bound is not clipped
    frame.loc[0, "y"], frame.loc[200:239, "x"], frame.loc[300:349, "site"] = 9, np.nan, None
    options = {"treated": "drug", "control": "placebo"}
    if form == "arrays":
        options |= {"treatment": frame.a.to_numpy(), "outcome": frame.y.to_numpy()}
        frame = frame[["x", "site"]]
    if form == "file":
        frame.to_csv(frame := tmp_path / "table.csv", sep=";", decimal=",", index=False)
    found = dpate.inspect(study(frame, **options))
    assert (found.missing_treatment, found.other_arm, found.missing_outcome) == (0.01, 0.02, 0.03)
    assert found.n_treated + found.n_control == 945 and found.outcomes_clipped == 2 / 945
    assert found.missing_covariates == {"x": 0.04, "site": 0.05}
    assert {"x (missing)", "site (missing)"} < set(found.balance.index)


@pytest.mark.parametrize("mechanism", [dpate.Adaptive(200), dpate.Ensemble(200)])
def test_one_arm_folds_are_as_common_as_chance_has_it(mechanism):
    frame = table(2000, intercept=-4)
    found = dpate.inspect(study(frame, ["x"]), mechanism=mechanism)
    chance = stats.hypergeom.pmf(0, 2000, frame.a.sum(), 10)
    assert found.one_arm_folds == pytest.approx(200 * chance, abs=15) and found.model_failures == 0
    assert f"{found.one_arm_folds} lacked an arm" in " ".join(found.summary().split())


class Fussy(RegressorMixin, BaseEstimator):
    def fit(self, x, y):
        if np.asarray(x).max() > 1e6:
            raise ValueError("too large")
        self.mean_ = np.mean(y)
        return self

    def predict(self, x):
        return np.full(len(x), self.mean_)


@pytest.mark.parametrize(
    "estimator, mechanism",
    [
        (dpate.GFormula(Fussy()), dpate.Adaptive(10)),
        (dpate.GFormula(Fussy()), dpate.Ensemble(10)),
        (lambda x, a, y: Fussy().fit(x, y).mean_, dpate.Adaptive(10)),
    ],
)
def test_a_row_that_breaks_the_model_fails_one_fold(estimator, mechanism):
    frame = table()
    frame.loc[0, "x"] = 1e7
    found = dpate.inspect(study(frame, ["x"]), estimator=estimator, mechanism=mechanism)
    assert (found.n_folds, found.one_arm_folds, found.model_failures) == (10, 0, 1)
    assert "uses no propensities" in " ".join(found.summary().split())


@pytest.mark.parametrize(
    "options",
    [
        {"zeta": 2},
        {"zeta": 2, "mechanism": "adaptive"},
        {"epsilon": 2, "delta": 1e-5, "mechanism": "adaptive"},
        {"zeta": math.inf, "mechanism": "adaptive"},
        {"zeta": 1, "mechanism": dpate.Ensemble()},
    ],
)
def test_the_folds_are_those_of_estimate(options):
    private = study(table(4000), ["x"])
    assert dpate.inspect(private, **options).n_folds == dpate.estimate(private, seed=0, **options).n_folds


def test_a_flexible_propensity_model_is_cross_fitted_by_person():
    frame = table(200).assign(a=np.arange(200) % 2, who=range(200))
    private = study(pd.concat([frame] * 3), ["x"], person="who")
    found = dpate.inspect(private, estimator=dpate.IPW(DecisionTreeClassifier()), mechanism=dpate.Adaptive(2))
    assert found.n_rows == 600 and found.auc < 0.65 and "DecisionTreeClassifier" in found.summary()


def test_a_person_with_many_rows_counts_once_in_the_balance():
    frame = table().assign(who=range(1000))
    once, often = (study(t, person="who") for t in (frame, pd.concat([frame, *[frame[:50]] * 9])))
    first, second = (dpate.inspect(each, mechanism="adaptive").balance for each in (once, often))
    pd.testing.assert_frame_equal(first, second, check_like=True)


def test_boosted_counts_a_person_once_for_each_row():
    frame = pd.concat([table().assign(who=range(1000))] + [table().assign(who=range(1000))[:50]] * 9)
    by_person, by_row = (dpate.inspect(study(frame, **roles)).balance for roles in ({"person": "who"}, {}))
    pd.testing.assert_series_equal(by_person["before"], by_row["before"])


def test_boosted_shows_its_own_models_and_no_folds():
    rng = np.random.default_rng(0)
    x = rng.normal(size=8000)
    a = rng.random(8000) < 1 / (1 + np.exp(1.5 - 2 * np.abs(x)))
    private = study(pd.DataFrame({"x": x, "a": a, "y": np.abs(x) + rng.normal(size=8000)}), ["x"])
    found, linear = dpate.inspect(private), dpate.inspect(private, mechanism="adaptive")
    assert found.auc == pytest.approx(roc_auc_score(a, np.abs(x)), abs=0.01) and linear.auc < 0.55
    assert "Boosted at zeta = 1" in found.summary() and "Folds" not in found.summary()
    assert (found.n_folds, found.one_arm_folds, found.model_failures) == (1, 0, 0)
    assert dpate.inspect(private, zeta=0.02).auc < found.auc - 0.02  # the planned noise is in the models


def test_with_an_instrument_its_two_groups_are_compared():
    frame = table().assign(z=np.arange(1000) % 4 == 0)
    found = dpate.inspect(study(frame, instrument="z"))
    assert (found.n_treated, found.n_control) == (250, 750) and found.auc < 0.6
    assert "effect of z on y" in found.summary()


def test_survey_weights_count_in_the_balance():
    frame = table().assign(w=np.where(np.arange(1000) < 200, 3, 1))
    weighted, repeated = (
        study(frame, weights="w", max_weight=3),
        study(frame.loc[frame.index.repeat(frame.w)]),
    )
    first, second = (dpate.inspect(each).balance["before"].to_dict() for each in (weighted, repeated))
    assert first == pytest.approx(second, rel=1e-4)


def test_boosteds_weights_make_up_for_missing_outcomes():
    rng = np.random.default_rng(0)
    x, a = rng.normal(size=8000), np.arange(8000) % 2
    lost = (a == 1) & (rng.random(8000) < 1 / (1 + np.exp(0.5 - 1.5 * x)))
    frame = pd.DataFrame({"x": x, "a": a, "y": np.where(lost, np.nan, x + rng.normal(size=8000))})
    before, after = dpate.inspect(study(frame, ["x"])).balance.loc["x"]
    assert before < -0.35 and abs(after) < 0.12


def test_a_trial_with_a_known_probability_and_no_covariates():
    found = dpate.inspect(study(table(), []), estimator=dpate.AIPW(propensity_model=0.02))
    assert found.balance.empty and found.auc == 0.5 and found.propensities_clipped == 0
    assert "no covariates" in found.summary() and "no covariates" in drawn(found)[1].texts[0].get_text()


def test_awkward_covariates():
    frame = table().assign(
        same=0.1,
        copy=lambda t: t.a,
        treated_only=lambda t: t.x.where(t.a == 1),
        sex=["F", " f", "M", "F"] * 250,
        many=[f"level {i % 25}" for i in range(1000)],
    )
    found = dpate.inspect(study(frame, ["same", "copy", "treated_only", "sex", "many"]))
    before = found.balance["before"]
    assert before["same"] == 0 and before["copy"] == math.inf and math.isnan(before["treated_only"])
    assert [name for name in before.index if "sex" in name] == ["sex = M"]
    assert sum("many" in name for name in before.index) == 21
    assert "copy (no overlap)" in [label.get_text() for label in drawn(found)[1].get_yticklabels()]
    assert {"covariate": "copy", "before": "inf", "after": "inf"} in json.loads(found.to_json())["balance"]
    assert "nan" not in found.summary().split()


def test_everything_is_marked_not_private():
    found = dpate.inspect(study(table()))
    titles = [ax.get_title() for ax in drawn(found)]
    for text in (str(found), repr(found), found._repr_html_(), found.to_json(), *titles):
        assert "NOT PRIVATE. For the custodian alone." in text
    assert "NOT PRIVATE" in str(found.balance) and found.private is False


def test_names_stay_plain_text():
    names = ["<b>$\\x$</b>", "_hidden", "long " * 60, 7]
    frame = table().rename(columns={"a": "$\\a$"})
    for name in names:
        frame[name] = frame.x.where(frame.index > 3)
    found = dpate.inspect(study(frame, names, treatment="$\\a$"))
    assert "<b>" not in found._repr_html_() and "$\\" not in found._repr_html_()
    labels = [label.get_text() for label in drawn(found)[1].get_yticklabels()]
    assert {"<b>$\\x$</b>", "_hidden", "7"} < set(labels) and max(map(len, labels)) < 40
    assert max(map(len, found.summary().splitlines())) <= 88


def test_the_love_plot_shows_the_largest_differences_and_says_so():
    found, ax = dpate.inspect(study(table())), Figure().subplots()
    assert found.plot_balance(ax, top=2) is ax and "2 largest of 4" in ax.get_title()
    assert ax.get_yticklabels()[0].get_text() == "x"
    assert [line.get_xdata()[0] for line in ax.lines[1:]] == found.balance.loc["x"].tolist()


def test_it_is_silent_and_repeats(capfd):
    private = study(table(intercept=-3))
    assert dpate.inspect(private).to_json() == dpate.inspect(private, n_jobs=2).to_json()
    assert capfd.readouterr() == ("", "")


def test_refusals():
    private = study(table())
    for call, error, words in [
        (lambda: dpate.inspect(table()), TypeError, "must be a Study"),
        (lambda: dpate.inspect(private, zeta=-1), ValueError, "positive"),
        (lambda: dpate.inspect(private, mechanism=dpate.Adaptive), TypeError, "Adaptive"),
        (lambda: dpate.inspect(private, mechanism=dpate.Adaptive(900)), ValueError, "too few rows"),
        (lambda: dpate.inspect(private).plot(Figure().subplots()), TypeError, "pair"),
        (lambda: dpate.inspect(private).plot_overlap(Figure()), TypeError, "one Matplotlib Axes"),
        (lambda: dpate.inspect(private).plot_balance(top=0), ValueError, "top"),
    ]:
        with pytest.raises(error, match=words):
            call()


def test_a_table_on_dask_is_refused_with_a_remedy_that_works():
    frame = pytest.importorskip("dask.dataframe").from_pandas(table(), npartitions=2)
    with pytest.raises(ValueError, match="sample"):
        dpate.inspect(study(frame))
    assert dpate.inspect(study(frame.sample(frac=0.5, random_state=0).compute())).n_rows == 500


@pytest.mark.skipif(not STUDIES.is_dir(), reason="the real studies are absent")
def test_the_heart_catheter_study():
    from benchmarks import studies

    found = dpate.inspect(
        studies.STUDIES["Heart catheter"].study(studies.table_of(STUDIES, "Heart catheter")),
        mechanism="adaptive",
    )
    assert (found.n_treated, found.n_control) == (2184, 3551)
    assert found.balance["before"].abs().idxmax() == "aps1" and found.balance["after"].abs().max() < 0.1
    assert len(drawn(found)[1].get_yticklabels()) == 30


def test_follow_up_times_are_not_inspected_as_an_ordinary_outcome():
    times = np.random.default_rng(0).exponential(5, 500)
    table = {"a": np.arange(500) % 2, "time": times, "died": np.ones(500)}
    study = dpate.Study(
        table, treatment="a", outcome="time", event="died", outcome_bounds=(0, 4), covariates=[]
    )
    with pytest.raises(ValueError, match="without event="):
        dpate.inspect(study)
