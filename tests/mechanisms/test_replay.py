"""Replay every way of making a release on random neighbouring tables."""

import inspect
import math
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, Phase, given, settings
from hypothesis import strategies as st
from sklearn.base import BaseEstimator
from sklearn.linear_model import BayesianRidge, LogisticRegression, Ridge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.tree import DecisionTreeClassifier, DecisionTreeRegressor

import dpate
from dpate import AIPW, IPW, Adaptive, DirectCATE, Ensemble, GFormula
from dpate._estimators import estimators
from dpate._mechanisms.adaptive.description import ADAPTIVE
from dpate._mechanisms.contract import Mechanism
from dpate._mechanisms.ensemble.mechanism import AGGREGATORS, INTERVALS
from tests.replay import BOUNDS, record, replay, study_of, table, with_row

LEVELS = ["north", "south", "east"]


class Slope(BaseEstimator):
    """A model of the effect: least squares on the transformed outcome."""

    def fit(self, X, a, y):
        self.line_ = np.linalg.lstsq(self._design(X), (4 * a - 2) * y)[0]
        return self

    def predict(self, X):
        return self._design(X) @ self.line_

    def predict_interval(self, X, alpha):
        return self.predict(X) - abs(self.line_[0]), self.predict(X) + abs(self.line_[1])

    def _design(self, X):
        return np.c_[np.ones(len(X)), np.nan_to_num(np.asarray(X, dtype=float))]


def difference(X, a, y):
    return y[a == 1].mean() - y[a == 0].mean()


def resampled(X, a, y):
    """Draws from the global generator, as many times as the fold has complete rows."""
    pick = np.random.randint(len(y), size=len(y))  # noqa: NPY002
    return difference(X, a[pick], y[pick])


class Case(NamedTuple):
    estimator: object
    mechanism: Mechanism
    estimand: str = "ate"
    text: bool = False
    binary: bool = False
    person: bool = False
    levels: list | None = None
    examples: int = 12


TREE, CHANCES = DecisionTreeRegressor(max_features=1), DecisionTreeClassifier(max_features=1)
SCALED = make_pipeline(StandardScaler(), Ridge())
CASES = {
    "default": Case(AIPW(), Adaptive()),
    "adaptive aipw": Case(AIPW(), Adaptive(8), examples=30),
    "adaptive gformula": Case(GFormula(), Adaptive(8)),
    "adaptive ipw": Case(IPW(), Adaptive(8)),
    "adaptive trial": Case(AIPW(propensity_model=0.3), Adaptive(8)),
    "adaptive text": Case(AIPW(), Adaptive(5), text=True),
    "adaptive cross-fitted": Case(AIPW(), Adaptive(4, 2), examples=6),
    "adaptive trees": Case(AIPW(TREE, CHANCES), Adaptive(4, 2), text=True, examples=4),
    "adaptive pipeline": Case(GFormula(SCALED), Adaptive(4, 1), examples=4),
    "adaptive additive": Case(GFormula(dpate.AdditiveRegressor()), Adaptive(4, 1), examples=4),
    "adaptive cate": Case(DirectCATE(Slope()), Adaptive(4, 2), examples=6),
    "function": Case(difference, Adaptive(8), text=True, examples=6),
    "random function": Case(resampled, Adaptive(8)),
    "att": Case(AIPW(), Adaptive(8), "att"),
    "att ipw": Case(IPW(), Adaptive(8), "att"),
    "risk ratio": Case(AIPW(), Adaptive(8), "risk_ratio", binary=True),
    "risk ratio classifier": Case(GFormula(CHANCES), Adaptive(4, 1), "risk_ratio", binary=True, examples=4),
    "people": Case(AIPW(), Adaptive(5), person=True),
    "people own models": Case(AIPW(TREE), Adaptive(4, 2), person=True, examples=4),
    "people function": Case(resampled, Adaptive(5), person=True, examples=6),
    "subgroups": Case(AIPW(), Adaptive(5), levels=LEVELS),
    "one subgroup": Case(GFormula(), Adaptive(5), levels=LEVELS[:1]),
    "subgroups text": Case(AIPW(), Adaptive(4), text=True, levels=LEVELS, examples=4),
    "subgroups function": Case(resampled, Adaptive(4), levels=LEVELS, examples=6),
    "subgroups risk ratio": Case(AIPW(), Adaptive(5), "risk_ratio", binary=True, levels=LEVELS, examples=6),
    "subgroups people": Case(AIPW(), Adaptive(4), person=True, levels=LEVELS, examples=6),
    "ensemble default": Case(AIPW(), Ensemble()),
    "ensemble text": Case(AIPW(), Ensemble(5), text=True, examples=6),
    "ensemble trial": Case(AIPW(propensity_model=0.3), Ensemble(8)),
    "ensemble trial ipw": Case(IPW(0.3), Ensemble(8)),
    "ensemble trees": Case(AIPW(TREE, CHANCES), Ensemble(4), text=True, examples=4),
    "ensemble classifier": Case(GFormula(LogisticRegression()), Ensemble(4), binary=True, examples=4),
    "ensemble cate": Case(DirectCATE(Slope()), Ensemble(5), examples=6),
    "bootstrap": Case(GFormula(), Ensemble(4, "bootstrap", n_boot=10), examples=6),
    "bootstrap cate": Case(DirectCATE(Slope()), Ensemble(3, "bootstrap", "sampling", n_boot=10), examples=3),
    "pointwise": Case(GFormula(BayesianRidge()), Ensemble(4, "pointwise"), examples=4),
    "pointwise cate": Case(DirectCATE(Slope()), Ensemble(5, "pointwise", "subset", n_models=3), examples=4),
}
for _estimator in (GFormula(), IPW(clip=0.2), AIPW(clip=0.2)):
    for _name, _mechanism in {
        "mean": Ensemble(8),
        "sampling": Ensemble(8, aggregator="sampling"),
        "subset": Ensemble(8, aggregator="subset", n_models=3),
        "paper": Ensemble(8, constants="paper"),
        "no interval": Ensemble(8, None),
    }.items():
        CASES[f"{_name} {type(_estimator).__name__}"] = Case(_estimator, _mechanism, examples=8)

NUMBERS = st.sampled_from([1e308, -1e308, math.nan, math.inf, 1e9, -40.0, 1e-300]) | st.floats(-5, 8)


def rows(case):
    """Any row that the case's study accepts."""
    complete = isinstance(case.estimator, IPW) and isinstance(case.mechanism, Ensemble)
    gaps = [] if complete else [math.nan]
    outcomes = st.sampled_from([0.0, 1.0, *gaps]) if case.binary else NUMBERS
    return st.fixed_dictionaries(
        {
            "x": NUMBERS,
            "z": NUMBERS,
            "a": st.sampled_from([0.0, 1.0, *gaps]),
            "y": outcomes.filter(math.isfinite) if complete else outcomes,
            "city": st.sampled_from(["Atlantis", "Oslo", " OSLO", None]),
            "group": st.sampled_from([*LEVELS, "west", None]),
        }
    )


def with_person(frame, who, new_rows):
    """The neighbour in which one person has other rows. The first keeps its place, and so their number."""
    mine = frame.index[frame.who == who]
    other = with_row(frame, mine[0], **new_rows[0]).drop(mine[1:]).reset_index(drop=True)
    for cells in new_rows[1:]:
        other = with_row(
            pd.concat([other, other[other.who == who][:1]], ignore_index=True), len(other), **cells
        )
    return other


@pytest.mark.parametrize("name", CASES)
def test_neighbours_are_covered_by_zeta(name, capfd):
    case = CASES[name]

    @settings(
        max_examples=case.examples,
        derandomize=True,
        database=None,
        deadline=None,
        phases=[Phase.generate],
        suppress_health_check=list(HealthCheck),
    )
    @given(
        seed=st.integers(0, 2**32),
        n=st.integers(81, 130),
        position=st.integers(0, 80),
        versions=st.lists(st.lists(rows(case), min_size=1, max_size=7 if case.person else 1), max_size=2),
        last=st.lists(rows(case), min_size=1, max_size=7 if case.person else 1),
        zeta=st.sampled_from([25.0, 1.0, 0.1]),
    )
    def check(seed, n, position, versions, last, zeta):
        frame = table(3 * n if case.person else n, seed, text=case.text, binary=case.binary)
        if case.person:
            frame["who"] = np.r_[np.arange(n), np.random.default_rng(seed).integers(4, n, 2 * n)]
            pair = [with_person(frame, position, new) for new in (last, *versions[:1])]
        else:
            pair = [with_row(frame, position, **new[0]) for new in (last, *versions[:1])]
        options = {"bounds": (0, 1) if case.binary else BOUNDS, "person": "who" if case.person else None}
        replay(
            [study_of(one, **options) for one in [*pair, frame][:2]],
            capfd,
            seed=seed,
            zeta=zeta,
            estimator=case.estimator,
            mechanism=case.mechanism,
            estimand=case.estimand,
            levels=case.levels,
        ).check(zeta)

    check()


def _descendants(kind):
    return {found for child in kind.__subclasses__() for found in (child, *_descendants(child))}


def test_every_option_has_a_replay_case():
    """Whoever adds a mechanism, an estimator, an interval, an aggregator or an estimand adds to CASES."""
    for name in dpate.__all__:
        getattr(dpate, name)  # names are imported lazily, and a class must be imported to be found
    cases = CASES.values()
    mechanisms = {kind for kind in _descendants(Mechanism) if kind.__module__.startswith("dpate.")}
    mechanisms.remove(dpate.Boosted)  # it has no folds, and test_boosted_privacy.py replays it
    assert mechanisms == {type(case.mechanism) for case in cases}

    classes = {kind for _, kind in inspect.getmembers(estimators, inspect.isclass)}
    classes = {kind for kind in classes if estimators._Estimator in kind.__bases__}
    public = {getattr(dpate, name) for name in dpate.__all__}
    classes |= {
        k for k in public if inspect.isclass(k) and "._causal." in k.__module__ and not hasattr(k, "fit")
    }
    for mechanism in mechanisms:
        assert classes <= {type(case.estimator) for case in cases if type(case.mechanism) is mechanism}

    ensembles = [case.mechanism for case in cases if isinstance(case.mechanism, Ensemble)]
    assert set(INTERVALS) == {mechanism.interval for mechanism in ensembles}
    assert set(AGGREGATORS) == {mechanism.aggregator for mechanism in ensembles}
    assert set(ADAPTIVE.estimands) == {case.estimand for case in cases}


@pytest.mark.parametrize(("zeta", "kinds"), [(25, ["gaussian", "choose", "gaussian"]), (0.1, ["gaussian"])])
def test_the_replayed_budgets_lie_on_both_sides_of_the_window_rule(zeta, kinds):
    trace = record(lambda: dpate.estimate(study_of(table(90)), zeta=zeta, mechanism=Adaptive(4), seed=0))
    assert [draw.kind for draw in trace.draws] == kinds


def test_a_budget_in_epsilon_and_delta_is_kept_too():
    frame = table(100)
    pair = replay([study_of(frame), study_of(with_row(frame, 7, y=6))], epsilon=4.3772, delta=1e-5)
    assert pair.check(pair.first.result.zeta).cost() == pytest.approx(1, abs=1e-4)


def test_a_row_that_changes_group_costs_the_whole_budget_and_touches_no_third_group():
    frame = table(300)
    studies = [study_of(with_row(frame, 7, group=group)) for group in ("north", "east")]
    pair = replay(studies, zeta=20, levels=LEVELS, mechanism=Adaptive(5)).check(20)
    assert list(map(len, pair.changed_folds())) == [1, 0, 1]
    assert pair.cost() == pytest.approx(20)


def test_a_person_in_every_group_costs_the_whole_budget():
    frame = table(300).assign(who=np.arange(300) % 100)
    other = with_person(frame, 7, [{"group": group, "y": 5.0} for group in 2 * LEVELS])
    studies = [study_of(one, person="who") for one in (frame, other)]
    pair = replay(studies, zeta=20, levels=LEVELS, mechanism=Adaptive(5)).check(20)
    assert list(map(len, pair.changed_folds())) == [1, 1, 1]
    assert pair.cost() == pytest.approx(20)


@pytest.mark.parametrize("mechanism", [Adaptive(5), Ensemble(5)], ids=["adaptive", "ensemble"])
def test_a_dask_table_is_covered_too(mechanism, capfd):
    dask, frames = pytest.importorskip("dask"), pytest.importorskip("dask.dataframe")
    frame = table(150, text=True)
    other = with_row(frame, 77, x=1e308, y=-1e308, a=1 - frame.a[77], city="Atlantis")
    with dask.config.set(scheduler="synchronous"):
        studies = [study_of(frames.from_pandas(one, npartitions=3)) for one in (frame, other)]
        assert replay(studies, capfd, zeta=25, mechanism=mechanism).check(25).reach()[0] > 0


def _training_sets(frame, mechanism, seed):
    """The rows that each fold's model is fitted on, as the model itself sees them."""
    seen = set()

    class Witness(BaseEstimator):
        def fit(self, X, a, y):
            seen.add(frozenset(X["serial"]))
            return self

        def predict(self, X):
            return np.zeros(len(X))

    study = study_of(frame.assign(serial=-1.0 - np.arange(len(frame))))
    dpate.estimate(study, zeta=1, estimator=DirectCATE(Witness()), mechanism=mechanism, seed=seed)
    return {rows for rows in seen if any(serial < 0 for serial in rows)}  # not the made-up rows


@pytest.mark.parametrize("mechanism", [Adaptive(4, 1), Ensemble(4)], ids=["adaptive", "ensemble"])
def test_folds_depend_on_the_seed_and_n_alone(mechanism):
    folds = _training_sets(table(122), mechanism, seed=0)
    assert sorted(map(len, folds)) == [30, 30, 31, 31] and len(frozenset.union(*folds)) == 122
    assert folds == _training_sets(table(122, 1).sort_values(["a", "y"]), mechanism, seed=0)
    assert folds != _training_sets(table(122), mechanism, seed=1)
    assert _training_sets(table(122), mechanism, None) != _training_sets(table(122), mechanism, None)


class Memory(BaseEstimator):
    """Predicts an effect of 1 for the rows that it was fitted on, and of 0 for all others."""

    def fit(self, X, a, y):
        self.seen_ = X["x"].to_numpy()
        return self

    def predict(self, X):
        return np.isin(X["x"], self.seen_).astype(float)

    def predict_interval(self, X, alpha):
        return self.predict(X), self.predict(X)


@pytest.mark.parametrize("aggregator", AGGREGATORS)
@pytest.mark.parametrize("interval", INTERVALS)
def test_no_model_scores_the_rows_of_its_own_fold(aggregator, interval):
    mechanism = Ensemble(3, interval, aggregator, n_models=2 if aggregator == "subset" else None, n_boot=10)
    study = study_of(table(121))
    trace = record(
        lambda: dpate.estimate(study, zeta=1, estimator=DirectCATE(Memory()), mechanism=mechanism, seed=0)
    )
    assert trace.draws and not any(draw.values.any() for draw in trace.draws)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda trace: trace.draws[-1].values.__iadd__(trace.draws[-1].sensitivity), "passes its bound"),
        (lambda trace: trace.draws[0].values.__iadd__(2.5), "passes its bound"),
        (lambda trace: setattr(trace.draws[-1], "sensitivity", 9), "scales or priors"),
        (lambda trace: trace.draws.pop(), "number"),
        (lambda trace: trace.said["logs"].append("one class"), "output depends"),
        (lambda trace: setattr(trace, "error", ValueError()), "exception depends"),
        (lambda trace: vars(trace.result).update(se=1.0), "bypasses the noise"),
        (lambda trace: trace.fold_values[0].__iadd__(1e-15), "changed the values of folds"),
    ],
)
def test_the_replay_notices(spoil, message):
    pair = replay(2 * [study_of(table(90))], zeta=25, mechanism=Adaptive(4)).check(25)
    spoil(pair.second)
    with pytest.raises(AssertionError, match=message):
        pair.check(25)
