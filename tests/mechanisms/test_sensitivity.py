"""The worst neighbouring tables come close to each sensitivity bound, and do not pass it.

Everything goes through `dpate.estimate`. Ensemble's bounds hold for any model, so the worst are puppets
that read what to predict from the table itself. One row, the target, tells its fold's puppets which of two
scripts to follow; all other folds follow a third.
"""

import math

import numpy as np
import pandas as pd
import pytest
from sklearn.base import BaseEstimator

import dpate
from dpate import AIPW, IPW, Adaptive, DirectCATE, Ensemble, GFormula
from tests.replay import BOUNDS, folds_of, replay, study_of, table, with_row

MIDDLE, B, CLIP = 2.0, 4.0, 0.1
SCRIPTS = ("first", "second", "rest")


class Puppet(BaseEstimator):
    def fit(self, X, y):
        home, cue, no_cue, self.arm_, serial = X.to_numpy()[:, :5].T
        self.resampled_ = len(set(serial)) < len(serial)
        self.script_ = "rest" if not home.any() else SCRIPTS[int((cue.max() or no_cue[0]) == 2)]
        return self

    def read(self, X, line):
        return X[f"{self.script_} {line}"].to_numpy()


class Outcome(Puppet):
    def predict(self, X):  # resamples all agree, so the bootstrap's limits move with its estimate
        return MIDDLE + self.read(X, "mu1" if self.arm_[0] else "mu0") * (not self.resampled_)

    def predict_interval(self, X, alpha):
        return self.predict(X), self.predict(X)


class Propensity(Puppet):
    classes_ = (0, 1)

    def predict_proba(self, X):
        return np.c_[1 - self.read(X, "pi"), self.read(X, "pi")]


class Effect(Puppet):
    def fit(self, X, a, y):
        return super().fit(X, y)

    def predict(self, X):
        return (self.read(X, "mu1") - self.read(X, "mu0")) * (not self.resampled_)

    def predict_interval(self, X, alpha):
        return self.predict(X), self.predict(X)


ESTIMATORS = {
    "GFormula": GFormula(Outcome()),
    "DirectCATE": DirectCATE(Effect()),
    "IPW": IPW(Propensity(), CLIP),
    "AIPW": AIPW(Outcome(), Propensity(), CLIP),
}


def _cast(n, mechanism, rare):
    """The target, the rows of its fold, the rows that its fold serves, and arms with both in every fold."""
    k = mechanism.n_folds
    fold, home = folds_of(n, k), (mechanism.n_models or k) - 1  # no fold is smaller than the last
    if mechanism.aggregator == "sampling":
        home = 1  # it serves the first, and no fold is larger
    rank = pd.Series(fold).groupby(fold).cumcount().to_numpy()
    a = rank % 2 if rare is None else np.where(rank == 0, rare, 1 - rare)
    served = fold == home - 1 if mechanism.aggregator == "sampling" else fold != home
    return np.flatnonzero(fold == home)[-1], fold == home, served, a


def worst_tables(estimator, mechanism, n, spread=False, rare=None):
    """Neighbours that move the mean score as far as can be, or with `spread` its standard error.

    All but one row of each fold are outside the `rare` arm, if there is one.
    """
    target, home, served, a = _cast(n, mechanism, rare)
    weighs, arms = isinstance(estimator, IPW | AIPW), (0, 1) if rare == 1 else (1, 0)
    cue = dict(enumerate(arms, 1))
    mu_step = min((mechanism.stability or math.inf) / (1 + isinstance(estimator, DirectCATE)), 2 * B)
    pi_step = mechanism.propensity_stability or 1 - 2 * CLIP
    if isinstance(estimator, IPW):  # with no outcome model to cue in each arm, the target can stay in one
        cue[2] = cue[1]
    sign = np.ones(n)  # of each row's score
    if weighs and spread:  # a change that centring cannot remove
        sign = np.where(served, (-1.0) ** np.cumsum(served), 0)
    elif not weighs:  # every model but one agrees on the lowest effect
        sign = -sign

    frames = []
    for version in (1, 2):
        a[target] = cue[version]
        sign[target] = 1 if version == 1 else -1
        side = sign * (2 * a - 1)
        frame = {
            "home": home,
            "cue": version * (np.arange(n) == target),
            "no cue": np.where(a == cue[1], 2, 1),
        }
        frame |= {"arm": a.copy(), "serial": np.arange(n), "a": a.copy(), "y": MIDDLE + B * side}
        for script in SCRIPTS:
            moved = script == ("second" if weighs else "first")
            size, chance = B - moved * mu_step, CLIP + moved * pi_step
            frame[f"{script} mu1"] = -side * size if weighs else sign * size
            frame[f"{script} mu0"] = -side * size if weighs else -sign * size
            frame[f"{script} pi"] = np.where(a == 1, chance, 1 - chance)
        frames.append(pd.DataFrame(frame).astype(float))
    assert (frames[0] != frames[1]).any(axis=1).sum() == 1
    return frames


def reach(estimator, mechanism, n, **options):
    studies = [study_of(frame) for frame in worst_tables(estimator, mechanism, n, **options)]
    return replay(studies, zeta=1, estimator=estimator, mechanism=mechanism).check(1).reach()


def ensemble(n_folds, aggregator, interval="asymptotic", **options):
    n_models = n_folds - 3 if aggregator == "subset" else None
    return Ensemble(n_folds, interval, aggregator, n_models=n_models, **options)


AGGREGATORS = pytest.mark.parametrize("aggregator", ["mean", "sampling", "subset"])


@AGGREGATORS
@pytest.mark.parametrize("name", ESTIMATORS)
def test_the_mean_reaches_its_bound(name, aggregator):
    """Folds are small and uneven, so that the target's own score is a large part of the bound."""
    moved, _ = reach(ESTIMATORS[name], ensemble(20, aggregator), 83)
    # AIPW's bound adds the changes of weight and outcome, which overlap by about 1 / (2 K).
    assert moved > (0.97 if name == "AIPW" and aggregator != "sampling" else 0.9999)


@AGGREGATORS
@pytest.mark.parametrize("name", ESTIMATORS)
def test_the_standard_error_comes_close_to_its_bound(name, aggregator):
    _, moved = reach(ESTIMATORS[name], ensemble(13, aggregator), 8000, spread=True)
    assert moved > 0.9


@AGGREGATORS
@pytest.mark.parametrize("interval", ["bootstrap", "pointwise"])
@pytest.mark.parametrize("name", ["GFormula", "DirectCATE"])
def test_an_estimate_with_its_limits_reaches_its_bound(name, interval, aggregator):
    (moved,) = reach(ESTIMATORS[name], ensemble(5, aggregator, interval, n_boot=10), 203)
    assert moved > 0.9999


@pytest.mark.parametrize("name", ["GFormula", "IPW", "AIPW"])
def test_the_papers_constants_are_loose_but_hold(name):
    mean, error = reach(ESTIMATORS[name], Ensemble(20, constants="paper"), 83)
    assert mean > {"GFormula": 0.95, "IPW": 0.5, "AIPW": 0.8}[name] and error > 0


@AGGREGATORS
@pytest.mark.parametrize(("chance", "rare"), [(0.2, 0), (0.8, 1)])
def test_a_known_propensity_reaches_its_bounds(chance, rare, aggregator):
    assert reach(IPW(chance), ensemble(8, aggregator), 83, rare=rare)[0] > 0.9999
    assert reach(AIPW(Outcome(), chance), ensemble(8, aggregator), 2000, rare=rare)[0] > 0.98
    assert reach(AIPW(Outcome(), chance), ensemble(8, aggregator), 4000, rare=rare, spread=True)[1] > 0.9


def test_a_trials_standard_error_reaches_its_bound():
    frame = pd.DataFrame({"a": np.arange(200.0) % 2}).assign(y=lambda rows: MIDDLE + B * (1 - 2 * rows.a))
    studies = [study_of(frame), study_of(with_row(frame, 1, y=1e308))]
    assert min(replay(studies, zeta=1, estimator=IPW(0.5), mechanism=Ensemble(4)).check(1).reach()) > 0.99


@AGGREGATORS
@pytest.mark.parametrize(
    ("name", "declared"),
    [
        ("GFormula", {"stability": 1.0}),
        ("DirectCATE", {"stability": 1.0}),
        ("IPW", {"propensity_stability": 0.005}),
        ("AIPW", {"stability": 0.2, "propensity_stability": 0.005}),
    ],
)
def test_a_declared_stability_reaches_its_bounds(name, declared, aggregator):
    """The two scripts differ by exactly what is declared."""
    mean, error = reach(ESTIMATORS[name], ensemble(13, aggregator, **declared), 2000)
    assert mean > 0.94
    if name in ("GFormula", "DirectCATE"):
        assert error > 0.9


@pytest.mark.parametrize("zeta", [0.1, 25])
@pytest.mark.parametrize(("other", "least"), [(-1e308, 0.9999), (math.nan, 0.95)], ids=["flips", "fails"])
def test_adaptive_reaches_its_bounds_with_a_function(zeta, other, least):
    def effect(X, a, y):
        return {100: 1e308, 200: other}.get(X["x"].max(), X["z"].mean() / 10)

    studies = [study_of(with_row(table(400), 9, x=x)) for x in (100, 200)]
    pair = replay(studies, zeta=zeta, estimator=effect, mechanism=Adaptive(20)).check(zeta)
    assert pair.reach()[0] > least


@pytest.mark.parametrize("person", [None, "who"])
def test_the_test_for_a_heavy_tail_reaches_its_bound(person):
    """One outcome either dominates its fold, or is like the others."""
    frame = table(400).assign(y=lambda rows: 2 + np.sin(rows.index) / 10, who=np.arange(400) // 2)
    studies = [study_of(with_row(frame, 9, y=y), person=person) for y in (2, 6)]
    pair = replay(studies, zeta=25, mechanism=Adaptive(20)).check(25)
    assert pair.reach("tail")[0] > 0.9999


class Mean(BaseEstimator):
    def fit(self, X, a, y):
        self.effect_ = y[a == 1].mean() - y[a == 0].mean()
        return self

    def predict(self, X):
        return np.full(len(X), self.effect_)


@pytest.mark.parametrize(
    ("estimator", "estimand"),
    [
        (GFormula(), "ate"),
        (IPW(), "ate"),
        (AIPW(), "ate"),
        (AIPW(propensity_model=0.5), "ate"),
        (DirectCATE(Mean()), "ate"),
        (AIPW(), "att"),
        (AIPW(), "risk_ratio"),
    ],
)
@pytest.mark.parametrize("person", [None, "who"])
def test_adaptive_reaches_its_bounds_with_each_estimator(estimator, estimand, person):
    """The folds agree closely, so one outcome throws its fold from one side of the window to the other."""
    frame = table(400).assign(y=lambda rows: 0.5 + rows.z / 1000, who=np.arange(400))
    studies = [study_of(with_row(frame, 9, a=1, y=y), (0, 1), ["x"], person=person) for y in (0, 1)]
    pair = replay(studies, zeta=25, estimator=estimator, estimand=estimand, mechanism=Adaptive(20, 1))
    assert pair.check(25).reach()[0] > 0.9999
    assert pair.reach("choose")[0] == 1


def sigma_1(name, n, n_folds, zeta, bound=B, top=1 / CLIP):
    """Theorem 1 of the paper."""
    c = {"GFormula": 16 * bound**2, "IPW": 4 * bound**2 * top**2, "AIPW": 16 * bound**2 * (1 + top) ** 2}
    return math.sqrt(c[name] / zeta**2 * (1 / n + 1 / (n_folds - 1)) ** 2)


BUILT_IN = pytest.mark.parametrize("estimator", [GFormula(), IPW(clip=CLIP), AIPW(clip=CLIP)], ids=repr)


@BUILT_IN
@pytest.mark.parametrize(("n", "n_folds", "zeta"), [(100, 2, 1), (1003, 32, 0.5), (3000, 500, 4)])
def test_the_papers_constants_give_theorem_1s_noise(estimator, n, n_folds, zeta):
    mechanism = Ensemble(n_folds, None, constants="paper")
    release = dpate.estimate(study_of(table(n)), zeta=zeta, estimator=estimator, mechanism=mechanism)
    assert release.noise_sd == pytest.approx(sigma_1(type(estimator).__name__, n, n_folds, zeta), rel=1e-12)


@BUILT_IN
def test_real_releases_spread_as_theorem_1_says(estimator):
    """Unseeded. Every outcome is the same, so all of the spread is noise, and its chi-square law is exact."""
    from scipy.stats import chi2

    study, runs = study_of(table(40).assign(y=sum(BOUNDS) / 2), covariates=[]), 800
    mechanism, sd = Ensemble(4, None, constants="paper"), sigma_1(type(estimator).__name__, 40, 4, 0.7)
    releases = [
        dpate.estimate(study, zeta=0.7, estimator=estimator, mechanism=mechanism) for _ in range(runs)
    ]
    assert all(release.private for release in releases)
    squares = sum((release.estimate / sd) ** 2 for release in releases)
    assert chi2.ppf(1e-10, runs) < squares < chi2.isf(1e-10, runs)  # the sd is right to within a sixth
