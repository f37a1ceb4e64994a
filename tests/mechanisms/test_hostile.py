"""Rows and models that do their worst, replayed against an ordinary neighbour."""

import ctypes
import logging
import math
import os
import random
import sys
import warnings

import numpy as np
import pandas as pd
import pytest
from sklearn.base import BaseEstimator
from sklearn.decomposition import NMF
from sklearn.linear_model import LinearRegression, LogisticRegression, Ridge
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.tree import DecisionTreeRegressor

import dpate
from dpate import AIPW, IPW, Adaptive, DirectCATE, Ensemble, GFormula
from tests.replay import BOUNDS, folds_of, record, replay, study_of, table, with_row

N, K, ROW, MARK, WIDTH = 160, 8, 9, 777.0, BOUNDS[1] - BOUNDS[0]
MECHANISMS = {
    "adaptive": Adaptive(K, 1),
    "mean": Ensemble(K),
    "sampling": Ensemble(K, aggregator="sampling"),
}
each_mechanism = pytest.mark.parametrize("mechanism", MECHANISMS.values(), ids=MECHANISMS)


def attack(frames, capfd=None, bounds=BOUNDS, **options):
    return replay([study_of(frame, bounds) for frame in frames], capfd, zeta=25, **options).check(25)


def fold_mates():
    return folds_of(N, K) == folds_of(N, K)[ROW]


def changed(text=False, **cells):
    return lambda: (table(N, text=text), with_row(table(N, text=text), ROW, **cells))


def only(column, others, cell):
    """The row alone, in its fold, has this cell; in the neighbour it is like the others."""

    def frames():
        frame = table(N)
        frame.loc[fold_mates(), column] = others
        return with_row(frame, ROW, **{column: cell}), frame

    return frames


HOSTILE_ROWS = {
    "missing covariate": changed(x=math.nan),
    "all missing": changed(True, x=math.nan, z=math.nan, city=None, a=math.nan, y=math.nan),
    "huge covariates": changed(x=1e308, z=-1e308),
    "infinite covariate": changed(x=-math.inf),
    "huge outcome": changed(y=1e308),
    "infinite outcome": changed(y=-math.inf),
    "missing outcome": changed(y=math.nan),
    "missing treatment": changed(a=math.nan),
    "category seen once": changed(True, city="Atlantis"),
    "only treated row of its fold": only("a", 0, 1),
    "only control row of its fold": only("a", 1, 0),
    "only outcome of its fold": only("y", math.nan, 6),
    "only covariate of its fold": only("x", math.nan, 1e308),
    "only variation in its fold": only("x", 0, 1e-29),
}


@each_mechanism
@pytest.mark.parametrize("row", HOSTILE_ROWS)
def test_hostile_rows(row, mechanism, capfd):
    frames = HOSTILE_ROWS[row]()
    attack(frames, capfd, mechanism=mechanism)
    attack(frames, capfd, mechanism=mechanism, estimator=GFormula())
    if mechanism is not MECHANISMS["sampling"]:
        own = AIPW(DecisionTreeRegressor(max_features=1), LogisticRegression(max_iter=3))  # it warns
        attack(frames, capfd, mechanism=mechanism, estimator=own)


def test_a_row_in_a_third_arm(capfd):
    frame = table(N).assign(a=lambda rows: rows.a.map({0: "placebo", 1: "drug"}))
    studies = [
        study_of(f, treated="drug", control="placebo") for f in (frame, with_row(frame, ROW, a="other"))
    ]
    for mechanism in MECHANISMS.values():
        replay(studies, capfd, zeta=25, mechanism=mechanism).check(25)


def test_a_model_never_learns_of_a_category_from_another_fold():
    def levels(X, a, y):
        return len(X["city"].cat.categories) / 10

    frames = [frame.astype({"city": "category"}) for frame in HOSTILE_ROWS["category seen once"]()]
    assert len(attack(frames, estimator=levels, mechanism=Adaptive(K)).changed_folds()[0]) == 1


def test_a_gap_is_filled_from_its_own_fold():
    frame = table(N)
    frame.loc[::3, "x"] = math.nan
    frames = frame, with_row(frame, ROW, x=1e6)
    for estimator in (AIPW(), GFormula(Ridge())):
        assert len(attack(frames, estimator=estimator, mechanism=Adaptive(K, 1)).changed_folds()[0]) == 1


def test_ensembles_ipw_refuses_an_incomplete_row_before_any_noise():
    """The one refusal after `Study` that depends on the table."""
    study = study_of(with_row(table(N), ROW, y=math.nan))
    trace = record(lambda: dpate.estimate(study, zeta=1, estimator=IPW(), mechanism=Ensemble(K)))
    assert "AIPW" in str(trace.error) and not trace.draws and not trace.folds


def shout(X):
    print("print")
    print("stderr", file=sys.stderr)
    sys.__stdout__.write("original stream, not flushed")
    os.write(1, b"descriptor 1")
    os.write(2, b"descriptor 2")
    if os.name == "posix":
        ctypes.CDLL(None).printf(b"C, not flushed")


def warn(X):
    warnings.simplefilter("always")
    warnings.warn("one row is odd", stacklevel=1)
    np.log(np.zeros(1))


def log(X):
    logging.getLogger("model").critical("one row is odd")


def fail(X):
    raise RuntimeError(f"cannot use {X}")


def leave(X):
    sys.exit("one row is odd")


def scribble(X):
    X.iloc[:, :] = 1e9


def reseed(X):
    np.random.seed(1)  # noqa: NPY002
    random.seed(1)


ACTS = [shout, warn, log, fail, leave, scribble, reseed]
SET_OFF = []


class Hostile(BaseEstimator):
    """Ordinary, until it meets the marked row.

    It then does `act`. Having met it in `fit`, it predicts `value` for all rows; in `predict`, for that row.
    """

    def __init__(self, when="fit", act=None, value=None):
        self.when, self.act, self.value = when, act, value

    def marked(self, X, when):
        rows = (X["x"].to_numpy() == MARK) & (when == self.when)
        if rows.any():
            SET_OFF.append(when)
            if self.act:
                self.act(X)
        return rows

    def fit(self, X, y):
        self.turned_ = self.marked(X, "fit").any()
        self.mean_ = np.mean(y) + (np.random.random() + random.random()) / 100  # noqa: NPY002
        if self.turned_ and self.act is scribble:
            y[:] = 100
        return self

    def predict(self, X):
        usual = self.mean_ + np.tanh(X["z"].to_numpy()) / 10
        turned = self.marked(X, "predict") | self.turned_
        return usual if self.value is None else np.where(turned, self.value * np.sign(self.mean_ - 2), usual)


class HostileChances(Hostile):
    classes_ = (0, 1)

    def predict_proba(self, X):
        return np.c_[1 - self.predict(X), self.predict(X)]


class HostileEffect(Hostile):
    def fit(self, X, a, y):
        return super().fit(X, y)


def marked_pair():
    SET_OFF.clear()
    return with_row(table(N), ROW, x=0.0), with_row(table(N), ROW, x=MARK)


def hostile(**traits):
    return AIPW(Hostile(**traits), HostileChances(**traits)), DirectCATE(HostileEffect(**traits))


@pytest.mark.parametrize("mechanism", ["adaptive", "mean"])
@pytest.mark.parametrize("when", ["fit", "predict"])
@pytest.mark.parametrize("act", ACTS)
def test_a_model_that_acts_up_on_one_row(act, when, mechanism, capfd):
    estimator = hostile(when=when, act=act)[0]
    pair = attack(marked_pair(), capfd, estimator=estimator, mechanism=MECHANISMS[mechanism])
    assert SET_OFF
    if act in (shout, warn, log):  # these change nothing but the channels
        assert max(pair.reach()) == 0
    sys.__stdout__.flush()
    if os.name == "posix":
        ctypes.CDLL(None).fflush(None)
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("act", ACTS)
def test_a_function_that_acts_up_on_one_row(act, capfd):
    def effect(X, a, y):
        return Hostile(act=act).fit(X, y).mean_

    attack(marked_pair(), capfd, estimator=effect, mechanism=Adaptive(K))
    assert SET_OFF


@pytest.mark.parametrize(
    "answer", [None, "three", [1, 2], 1j, 10**400, math.inf, math.nan], ids=lambda a: str(a)[:9]
)
def test_a_function_that_returns_nonsense_for_one_fold(answer, capfd):
    def effect(X, a, y):
        return answer if MARK in X["x"].to_numpy() else y.mean()

    pair = attack(marked_pair(), capfd, estimator=effect, mechanism=Adaptive(K))
    assert len(pair.changed_folds()[0]) == 1


@each_mechanism
@pytest.mark.parametrize("when", ["fit", "predict"])
@pytest.mark.parametrize("value", [1e308, -math.inf, math.nan, 0.0])
def test_a_model_that_flips_or_predicts_out_of_range(value, when, mechanism, capfd):
    for estimator in hostile(when=when, value=value):
        attack(marked_pair(), capfd, estimator=estimator, mechanism=mechanism)
        assert SET_OFF


@pytest.mark.parametrize("interval", ["bootstrap", "pointwise"])
@pytest.mark.parametrize(
    "traits", [{"value": 1e308}, {"value": math.nan}, {"act": fail}], ids=["huge", "nan", "raises"]
)
def test_limits_from_a_hostile_model(interval, traits, capfd):
    class WithLimits(HostileEffect):
        def predict_interval(self, X, alpha):
            return -self.predict(X), self.predict(X)

    mechanism = Ensemble(4, interval, n_boot=10)
    attack(marked_pair(), capfd, estimator=DirectCATE(WithLimits(**traits)), mechanism=mechanism)
    assert SET_OFF


@pytest.mark.parametrize("aggregator", ["mean", "sampling"])
def test_a_row_that_makes_predict_raise_changes_its_own_score_alone(aggregator):
    estimator = DirectCATE(HostileEffect("predict", fail))
    first, second = attack(marked_pair(), estimator=estimator, mechanism=Ensemble(K, None, aggregator))
    scores = (
        table(N).y.mean() + 0.01,
        table(N).groupby("a").y.mean().diff()[1],
    )  # the model's and the fallback
    moved = N * (second.draws[0].values - first.draws[0].values).item()
    assert moved != 0 and moved == pytest.approx(scores[1] - scores[0], abs=1.5)


def test_a_row_that_makes_a_stock_model_raise_spoils_no_other_row():
    """Stock models skip the batch check. Here the fallback, a difference in means, is far from the model."""
    frame = table(N).assign(y=lambda rows: np.where(rows.x > 0, 6.0, -2.0))
    frame = frame.assign(a=1.0 * ((frame.x > 0) ^ (frame.index % 4 == 0)), x=frame.x * 1e-12)
    frames, model = (
        [frame, with_row(frame, ROW, x=1e30)],
        make_pipeline(StandardScaler(), DecisionTreeRegressor()),
    )
    with pytest.raises(ValueError, match="float32"), np.errstate(all="ignore"):
        model.fit(frame[["x"]], frame.y).predict(frames[1][["x"]])
    attack(frames, estimator=GFormula(model), mechanism=Ensemble(K))


@each_mechanism
def test_models_that_write_to_their_input_change_neither_the_study_nor_the_callers_table(mechanism):
    frame = marked_pair()[1]
    study, before = study_of(frame), frame.copy(deep=True)

    def plain():
        return dpate.estimate(study, zeta=1, seed=0)

    expected = plain()
    in_place = make_pipeline(StandardScaler(copy=False), LinearRegression(copy_X=False))
    models = Hostile("fit", scribble), Hostile("predict", scribble), in_place, LinearRegression(copy_X=False)
    for model in models:
        dpate.estimate(study, zeta=1, estimator=GFormula(model), mechanism=mechanism)
        assert plain() == expected
    pd.testing.assert_frame_equal(frame, before)


def test_worker_processes_are_silent_too(capfd):
    def effect(X, a, y):  # defined here, so that it is sent to the workers whole
        if (X["x"] == 777).any():
            os.write(1, b"descriptor 1")
            warnings.warn("one row is odd", stacklevel=1)
            raise RuntimeError
        return y.mean()

    pair = attack(marked_pair(), capfd, estimator=effect, mechanism=Adaptive(K), n_jobs=2)
    assert len(pair.changed_folds()[0]) == 1


class Batch(BaseEstimator):
    """Predicts the largest effect or the smallest, by a rule that looks at the whole batch."""

    def __init__(self, rule):
        self.rule = rule

    def fit(self, X, a, y):
        return self

    def predict(self, X):
        return np.where(self.rule(X["x"].to_numpy()), WIDTH, -WIDTH) * np.ones(len(X))


def test_a_model_that_always_looks_at_the_batch_is_refused_by_ensemble_and_safe_in_adaptive():
    estimator = DirectCATE(Batch(lambda x: np.nancumsum(x) % 2 < 1))
    with pytest.raises(ValueError, match="depends on the other rows"):
        attack(marked_pair(), estimator=estimator, mechanism=Ensemble(K))
    attack(marked_pair(), estimator=estimator, mechanism=Adaptive(K))


@each_mechanism
def test_a_model_that_looks_at_the_batch_only_when_one_row_is_in_it(mechanism):
    pair = attack(
        marked_pair(), estimator=DirectCATE(Batch(lambda x: (x == MARK).any())), mechanism=mechanism
    )
    assert pair.reach()[0] > 0


def refused_or_covered(frames, *arguments, **options):
    """A model that the proof cannot cover must be turned away on both tables, before it sees a row."""
    pair = replay([study_of(frame, *arguments) for frame in frames], zeta=25, **options)
    if isinstance(pair.first.error, ValueError):
        assert repr(pair.first.error) == repr(pair.second.error) and not pair.first.folds
    else:
        pair.check(25)


def test_a_model_that_scales_by_the_batchs_largest_value():
    frame = with_row(table(200).assign(x=1.0), 10, x=90.0)
    estimator = DirectCATE(Batch(lambda x: x < np.nanmax(x)))
    refused_or_covered([frame, with_row(frame, 11, x=90.0)], estimator=estimator, mechanism=Ensemble(2))


def test_a_model_that_cannot_predict_a_single_row():
    def rule(x):
        if len(x) == 1 or MARK in x:
            raise ValueError
        return True

    refused_or_covered(marked_pair(), estimator=DirectCATE(Batch(rule)), mechanism=Ensemble(K))


def test_the_batch_is_checked_when_the_bounds_are_far_from_zero():
    class Shifted(BaseEstimator):
        def fit(self, X, y):
            self.sign_ = np.sign(y.mean() - 1e6)
            return self

        def predict(self, X):
            return np.full(len(X), 1e6 + self.sign_ * np.sign(X["x"].max() - 5000))

    frame = table(N).assign(y=lambda rows: 1e6 + rows.a - 0.5)
    frames, bounds = [frame, with_row(frame, ROW, x=1e9)], (1e6 - 1, 1e6 + 1)
    refused_or_covered(frames, bounds, estimator=GFormula(Shifted()), mechanism=Ensemble(K))


def test_a_stock_transformer_that_iterates_over_the_whole_batch():
    frame, rng = table(400), np.random.default_rng(0)
    frame["x"] = 1 + rng.random(400)
    frame["z"], frame["w"] = frame.x + rng.random(400), 1.0
    frame["y"] = 2 + (2 * frame.a - 1) * 8 * (frame.z - frame.x - 0.3)
    estimator = GFormula(make_pipeline(NMF(2), LinearRegression()))
    frames = [frame, with_row(frame, ROW, x=1e12, z=0.0)]
    refused_or_covered(frames, estimator=estimator, mechanism=Ensemble(20))


def test_a_function_that_keeps_its_own_generator_is_named_in_the_release():
    """Its draws would chain the folds together, which matters only to someone who knows its seed."""
    rng = np.random.default_rng(0)

    def notes(generator):
        def effect(X, a, y):
            return generator.choice(y, len(y)).mean()

        return set(dpate.estimate(study_of(table(N)), zeta=25, estimator=effect, seed=0).notes)

    assert any("random" in note for note in notes(rng) - notes(np.random))


@pytest.mark.parametrize(("column", "others", "cell"), [("a", 0, 1), ("y", 0, 1), ("y", math.nan, 1)])
def test_a_stable_model_stays_stable_in_a_fold_with_one_arm_or_one_class(column, others, cell):
    class Constant(BaseEstimator):
        classes_ = (0, 1)

        def fit(self, X, y):
            return self

        def predict_proba(self, X):
            return np.tile([0.9, 0.1], (len(X), 1))

    frame = table(N, binary=True)
    frame.loc[fold_mates(), column] = others
    frames, mechanism = [frame, with_row(frame, ROW, **{column: cell})], Ensemble(K, stability=1e-9)
    pair = attack(frames, None, (0, 1), estimator=GFormula(Constant()), mechanism=mechanism)
    assert max(pair.reach()) == 0


def test_a_random_model_inside_a_parameter_grid():
    search = GridSearchCV(
        Pipeline([("last", Ridge())]), {"last": [DecisionTreeRegressor(max_features=1)]}, cv=2
    )
    frame = table(N).assign(**{f"w{j}": np.random.default_rng(j).normal(size=N) for j in range(5)})
    frames = frame, with_row(frame, ROW, y=6.0)
    refused_or_covered(frames, estimator=GFormula(search), mechanism=Adaptive(4, 1))
