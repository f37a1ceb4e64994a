"""The trial on made-up rows refuses models that would leak or could not work, and accepts honest ones."""

import functools
import math

import joblib
import numpy as np
import pytest
import sklearn
from sklearn.compose import make_column_selector, make_column_transformer
from sklearn.dummy import DummyRegressor
from sklearn.ensemble import RandomForestRegressor, StackingClassifier, StackingRegressor
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import LogisticRegression, Ridge, SGDRegressor
from sklearn.model_selection import GridSearchCV, RandomizedSearchCV
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import FunctionTransformer, OneHotEncoder, StandardScaler
from sklearn.tree import DecisionTreeRegressor

import dpate
from dpate import AIPW, IPW, Adaptive, DirectCATE, Ensemble, GFormula
from tests.estimators.test_models import DATA, MECHANISMS, NUMBERS, finds, refused, study

X = DATA[["age", "rank"]]
SCALER = StandardScaler().fit(X)
FROZEN = FrozenEstimator(SCALER)
SMALL_FOLDS = Adaptive(n_folds=90)  # of 66 rows


class Choice:
    """A distribution for a random search."""

    def __init__(self, *options):
        self.options = np.array(options, dtype=object)

    def rvs(self, random_state):
        return self.options[0]


class Wrapper:
    """It has no get_params, so `clone` copies it whole."""

    def __init__(self, inner):
        self.inner = inner

    def fit(self, x, y):
        self.inner.fit(x, y)

    def predict(self, x):
        return self.inner.predict(x)


class UsesAGlobal(Ridge):
    def predict(self, x):
        return super().predict(SCALER.transform(x))


def steps():
    return Pipeline([("first", "passthrough"), ("last", Ridge())])


def after(function):
    return make_pipeline(FunctionTransformer(function), Ridge())


PREFITTED = {
    "grid": lambda: GridSearchCV(steps(), {"first": [FROZEN]}, cv=2),
    "list of grids": lambda: GridSearchCV(steps(), [{}, {"first": (make_pipeline(FROZEN),)}], cv=2),
    "distribution": lambda: RandomizedSearchCV(steps(), {"first": Choice(SCALER)}, n_iter=1, cv=2),
    "stack": lambda: StackingRegressor([("ridge", make_pipeline(FROZEN, Ridge()))], cv=2),
    "prefit": lambda: StackingRegressor([("ridge", Ridge().fit(X, DATA.y))], cv="prefit"),
    "warm start": lambda: Wrapper(SGDRegressor(warm_start=True).fit(SCALER.transform(X), DATA.y)),
    "bound method": lambda: after(SCALER.transform),
    "partial": lambda: after(functools.partial(StandardScaler.transform, SCALER)),
    "lambda": lambda: after(lambda x: SCALER.transform(x)),
    "global in a method": UsesAGlobal,
}


@pytest.mark.parametrize("place", PREFITTED)
def test_a_fitted_model_is_found_wherever_it_sits(tmp_path, place):
    refused(tmp_path, NUMBERS, GFormula(PREFITTED[place]()), Ensemble(5), TypeError, "unfitted model")


def test_a_function_that_uses_a_fitted_model_is_refused(tmp_path):
    def effect(x, a, y):
        return Ridge().fit(np.c_[a, SCALER.transform(x)], y).coef_[0]

    refused(tmp_path, NUMBERS, effect, Adaptive(), TypeError, "StandardScaler.*unfitted model")


def test_a_fitted_model_inside_econml_is_refused(tmp_path):
    learner = pytest.importorskip("econml.metalearners").TLearner
    fitted = learner(models=Ridge())
    fitted.fit(DATA.y, DATA.a, X=X)
    for name, model in {"whole": fitted, "part": learner(models=make_pipeline(FROZEN, Ridge()))}.items():
        (tmp_path / name).mkdir()
        refused(tmp_path / name, NUMBERS, DirectCATE(model), Adaptive(), TypeError, "unfitted model")


def test_a_fitted_model_that_cloning_resets_is_as_good_as_new():
    def forest():
        return RandomForestRegressor(3, max_depth=4, warm_start=True)

    fitted, new = (finds(NUMBERS, GFormula(m), Ensemble(5)) for m in (forest().fit(X, -DATA.y), forest()))
    assert fitted == new


@MECHANISMS
def test_stacked_models_with_their_default_last_step(mechanism):
    outcome = StackingRegressor([("ridge", Ridge())], cv=2)
    propensity = make_pipeline(StandardScaler(), StackingClassifier([("logit", LogisticRegression())], cv=2))
    finds(NUMBERS, AIPW(outcome, propensity), mechanism)


def test_the_trial_has_as_few_rows_as_cross_fitting_leaves(tmp_path):
    model = GFormula(KNeighborsRegressor(30))  # an arm has 33 rows, of which 26 are for training
    refused(tmp_path, NUMBERS, model, SMALL_FOLDS, ValueError, "52 made-up rows.*works on more rows")


def test_a_mistake_in_the_settings_is_not_blamed_on_the_folds():
    with pytest.raises(ValueError, match="alpha") as error:
        dpate.estimate(NUMBERS, zeta=1, estimator=GFormula(Ridge(alpha=-1)))
    assert "fold" not in str(error.value)


def test_the_trial_passes_weights_as_the_folds_do(tmp_path):
    people = dpate.Study(
        DATA.assign(who=DATA.index // 2),
        treatment="a",
        outcome="y",
        outcome_bounds=(-6, 7),
        covariates=list(X),
        person="who",
    )
    with sklearn.config_context(enable_metadata_routing=True):
        unrouted = GFormula(make_pipeline(StandardScaler(), Ridge()))
        refused(tmp_path, people, unrouted, Adaptive(5), ValueError, "set_fit_request")
        routed = (step.set_fit_request(sample_weight=True) for step in (StandardScaler(), Ridge()))
        finds(people, GFormula(make_pipeline(*routed)), Adaptive(5))


class NeedsNames(Ridge):
    def fit(self, x, y):
        return super().fit(x[["age", "rank"]], y)


def test_workers_get_the_callers_scikit_learn_configuration():
    estimator = GFormula(make_pipeline(StandardScaler(), NeedsNames()))
    with sklearn.config_context(transform_output="pandas"), joblib.parallel_config(backend="threading"):
        one, two = (
            dpate.estimate(
                NUMBERS, zeta=math.inf, estimator=estimator, mechanism=Adaptive(4), seed=0, n_jobs=n
            )
            for n in (1, 2)
        )
    assert one == two and one.estimate == pytest.approx(1, abs=0.1)


def test_a_model_that_cannot_learn_in_a_fold_is_refused_or_named(tmp_path):
    model = pytest.importorskip("lightgbm").LGBMRegressor(n_estimators=2)
    refused(tmp_path, NUMBERS, GFormula(model), SMALL_FOLDS, ValueError, "constant.*min_child_samples")
    tree = DecisionTreeRegressor(min_samples_leaf=20)
    release = dpate.estimate(NUMBERS, zeta=1, estimator=AIPW(tree), mechanism=Ensemble(90), seed=0)
    assert any("predicts a constant" in note for note in release.notes)


@pytest.mark.parametrize("model", [DummyRegressor(), DecisionTreeRegressor(min_samples_leaf=5)])
def test_a_model_that_is_meant_to_be_constant_or_can_learn_is_accepted(model):
    release = dpate.estimate(NUMBERS, zeta=1, estimator=GFormula(model), mechanism=Ensemble(90), seed=0)
    assert not any("constant" in note for note in release.notes)


def test_a_selector_that_matches_nothing_is_refused_if_a_covariate_is_lost(tmp_path):
    def pipeline(others):
        nothing = make_column_selector(dtype_include="datetime")
        return GFormula(
            make_pipeline(
                make_column_transformer((OneHotEncoder(), nothing), ("passthrough", others)), Ridge()
            )
        )

    refused(tmp_path, NUMBERS, pipeline(["rank"]), Adaptive(5), ValueError, "matches no column.*'age'")
    finds(NUMBERS, pipeline(["age", "rank"]), Adaptive(5))


@pytest.mark.parametrize("mechanism", [Adaptive(), Ensemble()])
def test_ipw_names_its_clip_whatever_the_data(mechanism):
    def clip_notes(data, estimator):
        release = dpate.estimate(study(data=data), zeta=1, estimator=estimator, mechanism=mechanism, seed=0)
        return [note for note in release.notes if "clip=" in note]

    rare = DATA.assign(a=DATA.a * (DATA.index % 25 == 0))
    assert clip_notes(rare, IPW()) == clip_notes(DATA, IPW()) != []
    assert not clip_notes(rare, IPW(0.02))
