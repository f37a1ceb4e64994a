"""Models from scikit-learn, LightGBM, EconML and DoubleML find an effect that the raw difference misses."""

import math

import joblib
import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from sklearn.base import BaseEstimator
from sklearn.cluster import KMeans
from sklearn.compose import make_column_selector, make_column_transformer
from sklearn.ensemble import HistGradientBoostingRegressor, RandomForestClassifier, RandomForestRegressor
from sklearn.frozen import FrozenEstimator
from sklearn.impute import SimpleImputer
from sklearn.linear_model import BayesianRidge, LinearRegression, LogisticRegression, Ridge
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler
from sklearn.svm import SVC, LinearSVC
from sklearn.tree import DecisionTreeRegressor

import dpate
from dpate import AIPW, IPW, Adaptive, DirectCATE, Ensemble, GFormula

EFFECT, RISK_DIFFERENCE = 1.0, 0.1
MECHANISMS = pytest.mark.parametrize(
    "mechanism", [Ensemble(5), Adaptive(5, inner_folds=2)], ids=["Ensemble", "Adaptive"]
)


def patients(n=6000):
    """Age and site both confound, by about the same amount. Weight does not, and has gaps."""
    rng = np.random.default_rng(0)
    age, site = rng.uniform(-1, 1, n), rng.integers(3, size=n)
    severity = age + 0.7 * (site - 1)
    a = rng.binomial(1, expit(1.2 * severity))
    return pd.DataFrame(
        {
            "age": 60 + 10 * age,
            "site": np.array(["north", "east", "south"])[site],
            "rank": site,
            "weight": np.where(rng.random(n) < 0.1, np.nan, rng.normal(size=n)),
            "a": a,
            "y": 2 * severity + a * (EFFECT + 0.3 * age) + rng.normal(0, 0.5, n),
            "event": rng.binomial(1, 0.3 + 0.16 * severity + RISK_DIFFERENCE * a),
        }
    )


DATA = patients()


def study(covariates=("age", "rank"), outcome="y", data=DATA):
    bounds = (-6, 7) if outcome == "y" else (0, 1)
    return dpate.Study(data, treatment="a", outcome=outcome, outcome_bounds=bounds, covariates=covariates)


NUMBERS, MIXED, BINARY = study(), study(["age", "site", "weight"]), study(outcome="event")


def finds(study, estimator, mechanism, truth=EFFECT, within=0.2):
    release = dpate.estimate(study, zeta=math.inf, estimator=estimator, mechanism=mechanism, seed=0)
    assert release.estimate == pytest.approx(truth, abs=within)
    assert not any("gave no estimate" in note for note in release.notes)
    return release


def test_the_raw_difference_misses_and_so_does_leaving_out_a_confounder():
    raw = DATA.groupby("a")[["y", "event"]].mean().diff().iloc[1]
    assert raw.y > EFFECT + 1 and raw.event > RISK_DIFFERENCE + 0.09
    for name in ("age", "site"):
        assert dpate.estimate(study([name]), zeta=math.inf).estimate > EFFECT + 0.5


# EconML and DoubleML


def causal_forest():
    forest = pytest.importorskip("econml.grf").CausalForest
    return forest(n_estimators=12, min_samples_leaf=5, max_samples=0.5)


@MECHANISMS
def test_a_causal_forest(mechanism):
    assert finds(NUMBERS, DirectCATE(causal_forest()), mechanism, within=0.3).models == (
        "effect: CausalForest",
    )


def test_a_causal_forests_own_intervals():
    release = finds(NUMBERS, DirectCATE(causal_forest()), Ensemble(5, "pointwise"), within=0.3)
    low, high = release.ci
    margin = 2.25 * 13 / math.sqrt(len(DATA))  # what an interval of no width at every row would get
    assert -4 < low < release.estimate - 2 * margin and release.estimate + 2 * margin < high < 6


@MECHANISMS
@pytest.mark.parametrize("name", ["TLearner", "XLearner"])
def test_a_meta_learner(name, mechanism):
    learner = getattr(pytest.importorskip("econml.metalearners"), name)
    finds(MIXED, DirectCATE(learner(models=LinearRegression())), mechanism)


def test_an_econml_estimators_own_intervals():
    dml = pytest.importorskip("econml.dml")
    model = dml.LinearDML(model_y=LinearRegression(), model_t=LogisticRegression(), discrete_treatment=True)
    low, high = finds(NUMBERS, DirectCATE(model), Ensemble(5, "pointwise")).ci
    assert 0 < low < EFFECT - 0.5 and EFFECT + 0.5 < high < 2


def by_doubleml(x, a, y):
    import doubleml

    data = doubleml.DoubleMLData.from_arrays(x, y, a)
    return doubleml.DoubleMLIRM(data, LinearRegression(), LogisticRegression(), n_folds=2).fit().coef[0]


def by_econml(x, a, y):
    from econml.dr import LinearDRLearner

    model = LinearDRLearner(model_propensity=LogisticRegression(), model_regression=LinearRegression())
    return model.fit(y, a, W=x).ate()


@pytest.mark.parametrize("library, function", [("doubleml", by_doubleml), ("econml", by_econml)])
def test_a_function_that_wraps_a_library(library, function):
    pytest.importorskip(library)
    first = finds(NUMBERS, function, Adaptive(5))
    assert finds(NUMBERS, function, Adaptive(5)) == first  # both draw their splits from NumPy's global state
    finds(MIXED, function, Adaptive(5))


def test_a_wrapped_library_under_a_real_budget():
    pytest.importorskip("doubleml")
    release = dpate.estimate(NUMBERS, zeta=2, estimator=by_doubleml, mechanism=Adaptive(30), seed=0)
    assert release.estimate == pytest.approx(EFFECT, abs=0.2)
    assert 0 < release.noise_sd < release.se < 0.2


# scikit-learn and LightGBM


@MECHANISMS
@pytest.mark.parametrize("site", ["str", "category"])
def test_lightgbm(mechanism, site):
    lightgbm = pytest.importorskip("lightgbm")
    options = {"n_estimators": 25, "learning_rate": 0.2, "num_leaves": 4, "min_child_samples": 10}
    estimator = AIPW(lightgbm.LGBMRegressor(**options), lightgbm.LGBMClassifier(**options))
    finds(study(["age", "site", "weight"], data=DATA.astype({"site": site})), estimator, mechanism)


def selecting(numeric, text, model):
    numbers = make_pipeline(SimpleImputer(), StandardScaler())
    columns = make_column_transformer((numbers, numeric), (OneHotEncoder(handle_unknown="ignore"), text))
    return make_pipeline(columns, model)


SELECTORS = {
    "name": (["age", "weight"], ["site"]),
    "position": ([0, 2], [1]),
    "dtype": (make_column_selector(dtype_include="number"), make_column_selector(dtype_exclude="number")),
}


@MECHANISMS
@pytest.mark.parametrize("by", SELECTORS)
def test_a_pipeline_selects_columns(by, mechanism):
    finds(MIXED, GFormula(selecting(*SELECTORS[by], Ridge())), mechanism)


@MECHANISMS
@pytest.mark.parametrize("site", ["str", "object", "category"])
def test_a_pipeline_selects_text_by_the_dtype_it_has_in_the_users_frame(site, mechanism):
    data, text = DATA.astype({"site": site}), make_column_selector(dtype_include=site)
    assert text(data) == ["site"]
    estimator = GFormula(selecting(["age"], text, Ridge()))
    finds(study(["age", "site"], data=data), estimator, mechanism)


@MECHANISMS
def test_a_pipeline_as_the_propensity_model(mechanism):
    finds(MIXED, IPW(selecting(*SELECTORS["name"], LogisticRegression())), mechanism)


@MECHANISMS
def test_a_grid_search_tunes_inside_each_fold(mechanism):
    finds(MIXED, GFormula(GridSearchCV(Ridge(), {"alpha": [1e9, 0.1]}, cv=2)), mechanism)
    untuned = dpate.estimate(
        MIXED, zeta=math.inf, estimator=GFormula(Ridge(1e9)), mechanism=mechanism, seed=0
    )
    assert untuned.estimate > EFFECT + 1


@MECHANISMS
@pytest.mark.parametrize(
    "estimator",
    [
        GFormula(LinearRegression()),
        GFormula(HistGradientBoostingRegressor(max_iter=15, learning_rate=0.4, min_samples_leaf=5)),
        IPW(LogisticRegression(max_iter=500)),
        AIPW(DecisionTreeRegressor(max_depth=5), RandomForestClassifier(5, min_samples_leaf=40)),
    ],
    ids=["linear", "boosting", "logistic", "trees"],
)
def test_a_bare_model_gets_text_and_gaps_handled(estimator, mechanism):
    data = DATA.assign(site=DATA.site.mask(DATA.index % 50 == 0))
    finds(study(["age", "site", "weight"], data=data), estimator, mechanism)


class NeverLabels(LogisticRegression):
    def predict(self, x):
        return np.zeros(len(x))


@MECHANISMS
@pytest.mark.parametrize(
    "model",
    [NeverLabels(), make_pipeline(StandardScaler(), NeverLabels()), GridSearchCV(NeverLabels(), {}, cv=2)],
    ids=["bare", "pipeline", "search"],
)
def test_a_classifier_is_read_through_its_probabilities(model, mechanism):
    finds(BINARY, GFormula(model), mechanism, RISK_DIFFERENCE, within=0.04)


@MECHANISMS
def test_a_classifier_with_yes_and_no(mechanism):
    words = study(outcome="event", data=DATA.assign(event=np.where(DATA.event, "Yes", "no")))
    releases = [
        finds(s, AIPW(LogisticRegression()), mechanism, RISK_DIFFERENCE, 0.04) for s in (BINARY, words)
    ]
    assert releases[0] == releases[1]


# Models that are refused


class Centred(BaseEstimator):
    """Its prediction for a row depends on the rest of the batch."""

    def fit(self, x, y):
        return self

    def predict(self, x):
        return np.asarray(x)[:, 0] - np.asarray(x)[:, 0].mean()


def refused(tmp_path, study, estimator, mechanism, error, words):
    ledger = dpate.Ledger(tmp_path / "budget.db", zeta=1)
    with pytest.raises(error, match=f"(?s){words}"):
        dpate.estimate(study, zeta=1, estimator=estimator, mechanism=mechanism, ledger=ledger)
    assert ledger.spent == 0


WRONG = {
    "regressor for the propensity": (IPW(Ridge()), TypeError, "no predict_proba.*LogisticRegression"),
    "labels for the propensity": (AIPW(None, SVC()), TypeError, "SVC has no predict_proba"),
    "labels for the outcome": (GFormula(LinearSVC()), TypeError, "no predict_proba"),
    "classifier for a number": (GFormula(LogisticRegression()), TypeError, "classifier.*Use a regressor"),
    "swapped models": (AIPW(LogisticRegression(), Ridge()), TypeError, "Use a"),
    "class": (GFormula(Ridge), TypeError, r"Pass an instance: Ridge\(\)"),
    "transformer": (GFormula(StandardScaler()), TypeError, "fit and predict.*Try"),
    "clusterer": (GFormula(KMeans(2)), TypeError, "KMeans.*(Use|Try)"),
    "word": (GFormula("lasso"), ValueError, "outcome_model cannot be.*'forest'"),
    "number": (GFormula(0.5), TypeError, "fit and predict"),
    "regressor for the effect": (DirectCATE(Ridge()), TypeError, r"GFormula\(Ridge\(\)\)"),
    "nothing for the effect": (DirectCATE(None), TypeError, "CausalForest"),
    "frozen": (GFormula(FrozenEstimator(Ridge().fit([[0, 0], [1, 1]], [0, 1]))), TypeError, "unfitted model"),
    "bad parameter": (GFormula(Ridge(alpha=-1)), ValueError, "made-up rows.*'alpha'"),
    "unknown column": (GFormula(selecting(["height"], [], Ridge())), ValueError, "made-up rows.*column"),
    "model as estimator": (Ridge(), TypeError, r"AIPW\(outcome_model=model\)"),
}


@MECHANISMS
@pytest.mark.parametrize("case", WRONG)
def test_the_wrong_kind_of_model_is_refused_before_any_charge(tmp_path, case, mechanism):
    estimator, error, words = WRONG[case]
    refused(tmp_path, NUMBERS, estimator, mechanism, error, words)


def test_a_model_of_the_effect_is_refused_as_an_outcome_model(tmp_path):
    refused(tmp_path, NUMBERS, GFormula(causal_forest()), Adaptive(), (TypeError, ValueError), "DirectCATE")


@pytest.mark.parametrize(
    "function",
    [lambda x: 0, lambda x, a, y: None, lambda x, a, y: (1, 2), lambda x, a, y: x["height"].mean()],
    ids=["one argument", "no result", "two results", "unknown column"],
)
def test_a_function_that_cannot_work_is_refused(tmp_path, function):
    refused(tmp_path, NUMBERS, function, Adaptive(), ValueError, "The function fails on .* made-up rows")


def test_ensemble_refuses_a_model_that_looks_at_the_batch(tmp_path):
    refused(tmp_path, NUMBERS, GFormula(Centred()), Ensemble(), ValueError, "other rows.*Adaptive")


def test_a_model_needs_covariates(tmp_path):
    refused(
        tmp_path, study([]), GFormula(Ridge()), Adaptive(), ValueError, "no covariates.*leave the model out"
    )


def test_pointwise_refuses_a_model_without_intervals(tmp_path):
    pointwise = Ensemble(5, "pointwise")
    refused(tmp_path, NUMBERS, GFormula(Ridge()), pointwise, TypeError, "Ridge gives none.*'bootstrap'")
    finds(NUMBERS, GFormula(BayesianRidge()), pointwise)


# Cores


class Jittery(Ridge):
    """A model that draws from NumPy's global generator."""

    def fit(self, x, y):
        return super().fit(x, y + np.random.normal(size=len(y)))  # noqa: NPY002


@pytest.mark.parametrize(
    "estimator, mechanism",
    [
        (AIPW(), Ensemble(150)),
        (AIPW(), Adaptive(150)),
        (GFormula(), Ensemble(4, "bootstrap", n_boot=10)),
        (GFormula(RandomForestRegressor(3, max_depth=3, n_jobs=2)), Ensemble(6)),
        (GFormula(RandomForestRegressor(3, max_depth=3, n_jobs=2)), Adaptive(6, inner_folds=2)),
        (GFormula(Jittery()), Ensemble(6, aggregator="sampling")),
        (GFormula(Jittery()), Adaptive(6, inner_folds=2)),
    ],
)
def test_a_seeded_release_does_not_depend_on_the_jobs(estimator, mechanism):
    table = study(data=pd.concat([DATA] * 4)) if mechanism.n_folds > 100 else NUMBERS  # several batches

    def release(n_jobs, seed=3):
        return dpate.estimate(
            table, zeta=1, estimator=estimator, mechanism=mechanism, seed=seed, n_jobs=n_jobs
        )

    expected = release(1)
    assert release(2) == expected
    with joblib.parallel_config(backend="threading"):
        assert release(3) == expected
    assert release(1, seed=4).estimate != expected.estimate
