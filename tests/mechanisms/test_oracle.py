"""Without noise, each fast path gives the same numbers as a slow and obvious rewrite of its formulas."""

import math
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats
from scipy.special import expit, logit
from sklearn.linear_model import BayesianRidge, LinearRegression, LogisticRegression

import dpate
from dpate import AIPW, IPW, Adaptive, DirectCATE, Ensemble, GFormula
from dpate._estimators import linear
from dpate._estimators.estimators import Method
from dpate._execution.folds import Split

LOW, HIGH, CLIP, K = -1.0, 5.0, 0.2, 6  # off centre, and tight enough that all the clipping bites
MIDDLE, WIDTH = (LOW + HIGH) / 2, HIGH - LOW


def table(n=603, holes=False):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(n, 3))
    a = rng.binomial(1, expit(x[:, 0] - 0.3)).astype(float)
    y = 1 + 1.5 * x[:, 0] - x[:, 1] + a * (1 + x[:, 2]) + rng.normal(size=n)
    if holes:
        a[rng.random(n) < 0.06], y[rng.random(n) < 0.06] = np.nan, np.nan
    return x, a, y


@pytest.fixture
def run(monkeypatch):
    """Estimate without noise. Returns the release, and the fold that each row (or person) was dealt."""
    dealt, deal = [], Split.folds
    monkeypatch.setattr(Split, "folds", lambda *args: dealt.append(deal(*args)) or dealt[-1])

    def estimate(x, a, y, estimator, mechanism, bounds=(LOW, HIGH), person=None, **options):
        study = dpate.Study(x, treatment=a, outcome=y, outcome_bounds=bounds, person=person)
        release = dpate.estimate(
            study, zeta=math.inf, estimator=estimator, mechanism=mechanism, seed=1, **options
        )
        return release, dealt[-1]

    return estimate


# Models. Each is fitted to complete rows (x, a, y) with weights w, and returns mu0, mu1 and pi on new rows.


def scikit_learn(x, a, y, w, new, kind):
    mu = [LinearRegression().fit(x[a == t], y[a == t], w[a == t]).predict(new) for t in (0, 1)]
    return *mu, LogisticRegression().fit(x, a, w).predict_proba(new)[:, 1]


def standardised(x, w, new):
    """Both tables, on the scale of the first. A gap, and a column that does not vary, become 0."""
    seen = ~np.isnan(x)
    centre = w @ np.where(seen, x, 0) / np.maximum(w @ seen, 1e-300)
    z, z_new = np.nan_to_num(x - centre), np.nan_to_num(new - centre)
    sd = np.sqrt(np.average(z**2, axis=0, weights=w))
    varies = (pd.DataFrame(x).nunique() > 1).to_numpy()
    return (np.c_[np.ones(len(v)), v[:, varies] / sd[varies]] for v in (z, z_new))


def built_in(x, a, y, w, new, kind, left_out=False, n_averaged=1):
    """The built-in models, from their penalised losses, by general-purpose solvers."""
    z, z_new = standardised(x, w, new)
    size, share = z.shape[1], np.average(a, weights=w)
    mean = np.average(y, weights=w)
    slopes = np.eye(size)[1:]
    rows = [
        np.sqrt(w)[:, None] * np.c_[z * (1 - a)[:, None], z * a[:, None]],
        math.sqrt(linear._MAIN_PENALTY) * np.c_[(1 - share) * slopes, share * slopes],
        math.sqrt(linear.interaction_penalty(w.sum(), x.shape[1] + 1, n_averaged)) * np.c_[-slopes, slopes],
        math.sqrt(linear._FAINT_PENALTY) * np.eye(2 * size),
    ]
    target = np.r_[np.sqrt(w) * (y - mean), np.zeros(sum(map(len, rows[1:])))]
    b = np.linalg.lstsq(np.vstack(rows), target)[0]

    start = np.r_[logit((w @ a + 0.5) / (w.sum() + 1)), np.zeros(size - 1)]
    prior = np.r_[0.01, np.full(size - 1, Method(kind).penalty)]

    def loss(c):
        value = w @ (np.logaddexp(0, z @ c) - a * (z @ c)) + prior @ (c - start) ** 2 / 2
        return value, z.T @ (w * (expit(z @ c) - a)) + prior * (c - start)

    c = optimize.minimize(loss, start, jac=True, tol=1e-10).x
    log_odds = z_new @ c
    if left_out:  # for each row, one Newton step on the loss without that row
        p = expit(log_odds)
        for i, others in enumerate(w * (1 - np.eye(len(w)))):
            curvature = (z.T * others * p * (1 - p)) @ z + np.diag(prior)
            log_odds[i] -= z[i] @ np.linalg.solve(curvature, z[i] * w[i] * (a[i] - p[i]))
    return mean + z_new @ b[:size], mean + z_new @ b[size:], expit(log_odds)


def built_in_fold(x, a, y, w, new, kind):
    """The same on a small fold's own rows, where AIPW leaves each row out of its own propensity."""
    return built_in(x, a, y, w, new, kind, left_out=kind == "AIPW", n_averaged=K)


class Difference:
    """A direct model of the effect: one Bayesian regression on the transformed outcome."""

    def fit(self, x, a, y):
        self.model = BayesianRidge().fit(np.asarray(x), 2 * (2 * a - 1) * y)
        return self

    def predict(self, x, return_std=False):
        return self.model.predict(np.asarray(x), return_std=return_std)


def direct(x, a, y, w, new, kind):
    return np.zeros(len(new)), Difference().fit(x, a, y).predict(new), np.full(len(new), 0.5)


OWN = {
    "GFormula": GFormula(LinearRegression()),
    "IPW": IPW(LogisticRegression(), clip=CLIP),
    "AIPW": AIPW(LinearRegression(), LogisticRegression(), clip=CLIP),
    "DirectCATE": DirectCATE(Difference()),
}
BUILT_IN = {"GFormula": GFormula(), "IPW": IPW(clip=CLIP), "AIPW": AIPW(clip=CLIP)}
AGGREGATORS = {"mean": {}, "sampling": {}, "subset": {"n_models": 3}}


# Ensemble


def who_serves(fold, aggregator):
    """Rows by models: whether that model helps to score that row."""
    k = np.arange(fold.max() + 1)
    if aggregator == "sampling":
        return (fold[:, None] + 1) % len(k) == k
    return (fold[:, None] != k) & (k < AGGREGATORS[aggregator].get("n_models", len(k)))


def paper(x, a, y, fold, kind, fit, aggregator="mean", known=None):
    """The paper's steps 2 to 5, with n-by-K matrices. Returns the estimate, its se and its interval."""
    n, complete, y = len(y), ~np.isnan(a + y), y.clip(LOW, HIGH)
    train = [complete & (fold == k) for k in range(fold.max() + 1)]
    mu0, mu1, pi = np.transpose([fit(x[i], a[i], y[i], np.ones(i.sum()), x, kind) for i in train], (1, 2, 0))
    if kind == "DirectCATE":
        mu1 = mu1.clip(-WIDTH, WIDTH)
    else:
        mu0, mu1 = mu0.clip(LOW, HIGH) - MIDDLE, mu1.clip(LOW, HIGH) - MIDDLE
    pi = pi.clip(CLIP, 1 - CLIP) if known is None else np.full(pi.shape, known)

    serves, y = who_serves(fold, aggregator), y - MIDDLE
    m0, m1 = (np.average(mu, axis=1, weights=serves) for mu in (mu0, mu1))
    p1, p0 = (stats.hmean(p, axis=1, weights=serves) for p in (pi, 1 - pi))
    scores = m1 - m0
    if kind == "IPW":
        scores = a * y / p1 - (1 - a) * y / p0
    if kind == "AIPW":
        scores = scores + np.where(complete, a * (y - m1) / p1 - (1 - a) * (y - m0) / p0, 0)

    variance, dof = scores.var(ddof=1) / n, n - 1
    if kind in ("GFormula", "DirectCATE"):
        own = [(mu1 - mu0)[serves[:, k], k].mean() for k in np.flatnonzero(serves.any(axis=0))]
        variance, dof = variance + np.var(own, ddof=1) / len(own), len(own) - 1
    return scores.mean(), variance**0.5, *stats.t.interval(0.95, dof, scores.mean(), variance**0.5)


def numbers(release):
    return release.estimate, release.se, *release.ci


def close(expected, kind=None):
    """Equal up to rounding or, for the built-in logistic model, up to where its iteration stops."""
    return pytest.approx(expected, abs=2e-4 if kind in ("IPW", "AIPW") else 1e-8)


@pytest.mark.parametrize("aggregator", AGGREGATORS)
@pytest.mark.parametrize(
    "kind, holes",
    [(kind, holes) for kind in OWN for holes in (False, True) if (kind, holes) != ("IPW", True)],
)
def test_ensemble_is_the_papers_formulas(run, kind, holes, aggregator):
    data = table(holes=holes)
    release, fold = run(*data, OWN[kind], Ensemble(K, aggregator=aggregator, **AGGREGATORS[aggregator]))
    fit = direct if kind == "DirectCATE" else scikit_learn
    assert numbers(release) == close(paper(*data, fold, kind, fit, aggregator))
    assert (release.n, release.n_folds, release.noise_sd) == (603, K, 0)


@pytest.mark.parametrize("estimator", [IPW(0.1, clip=CLIP), AIPW(LinearRegression(), 0.1, clip=CLIP)])
def test_a_known_propensity_is_used_as_given(run, estimator):
    data, kind = table(), type(estimator).__name__
    release, fold = run(*data, estimator, Ensemble(K))
    assert numbers(release) == close(paper(*data, fold, kind, scikit_learn, known=0.1))


def test_two_folds_are_ordinary_cross_fitting(run):
    doubleml = pytest.importorskip("doubleml")
    x, a, y = table()
    models = LinearRegression(), LogisticRegression()
    release, fold = run(x, a, y, AIPW(*models, clip=0.01), Ensemble(2), bounds=(-50, 50))
    peer = doubleml.DoubleMLIRM(doubleml.DoubleMLData.from_arrays(x, y, a), *models, n_folds=2)
    peer.set_sample_splitting([(np.flatnonzero(fold != k), np.flatnonzero(fold == k)) for k in (0, 1)])
    assert release.estimate == close(peer.fit().coef[0])
    assert release.se == close(peer.se[0] * math.sqrt(len(y) / (len(y) - 1)))


def test_the_interval_and_the_constants_do_not_move_the_estimate(run):
    expected = run(*table(), GFormula(BayesianRidge()), Ensemble(K))[0].estimate
    for options in ({"interval": None}, {"interval": "pointwise"}, {"constants": "paper"}):
        assert run(*table(), GFormula(BayesianRidge()), Ensemble(K, **options))[0].estimate == close(expected)
    bootstrap, asymptotic = (Ensemble(K, interval) for interval in ("bootstrap", "asymptotic"))
    assert run(*table(), GFormula(), bootstrap)[0].estimate == close(
        run(*table(), GFormula(), asymptotic)[0].estimate
    )


def theorem_3(lower, upper, serves, level=0.95):
    """The interval, from each model's limits on each row. Half of the error rate goes to the margin."""
    margin = stats.norm.isf((1 - level) / 4) * WIDTH / math.sqrt(len(serves))
    low, high = (np.average(np.transpose(end), axis=1, weights=serves).mean() for end in (lower, upper))
    return max(low - margin, -WIDTH), min(high + margin, WIDTH)


class Confident(BayesianRidge):
    """Its limits leave out the outcome's own noise, so that they do not all end at the bounds."""

    def predict(self, x, return_std=False):
        mean, sd = super().predict(x, return_std=True)
        return (mean, np.sqrt(sd**2 - 1 / self.alpha_)) if return_std else mean


@pytest.mark.parametrize("aggregator", AGGREGATORS)
@pytest.mark.parametrize("kind", ["GFormula", "DirectCATE"])
def test_pointwise_ends_are_theorem_3s(run, kind, aggregator):
    x, a, y = table(holes=True)
    estimator = GFormula(Confident()) if kind == "GFormula" else OWN[kind]
    release, fold = run(x, a, y, estimator, Ensemble(K, "pointwise", aggregator, **AGGREGATORS[aggregator]))
    serves, y = who_serves(fold, aggregator), y.clip(LOW, HIGH)
    alpha, ends = 0.025 / (len(y) * serves.any(axis=0).sum()), []

    def limits(model, alpha, bounds):
        return np.clip(stats.norm.interval(1 - alpha, *model.predict(x, return_std=True)), *bounds)

    for k in range(K):
        i = (fold == k) & ~np.isnan(a + y)
        if kind == "DirectCATE":
            ends.append(limits(Difference().fit(x[i], a[i], y[i]), alpha, (-WIDTH, WIDTH)))
        else:
            arms = (Confident().fit(x[i & (a == t)], y[i & (a == t)]) for t in (0, 1))
            control, treated = (limits(model, alpha / 2, (LOW, HIGH)) for model in arms)
            ends.append([treated[0] - control[1], treated[1] - control[0]])
    assert release.ci == close(theorem_3(*np.swapaxes(ends, 0, 1), serves))


def test_bootstrap_ends_are_theorem_3s(run):
    fits = []

    class Watched:
        def fit(self, x, a, y):
            self.b = np.linalg.lstsq(np.c_[np.ones(len(x)), x], 2 * (2 * a - 1) * y)[0]
            fits.append((np.asarray(x)[:, 0], self.b))

        def predict(self, x):
            return self.b[0] + np.asarray(x) @ self.b[1:]

    x, a, y = table()
    release, fold = run(x, a, y, DirectCATE(Watched()), Ensemble(K, "bootstrap", n_boot=12))
    ends = []
    for k in range(K):
        own = [(rows, b) for rows, b in fits if np.isin(rows, x[fold == k, 0]).all()]
        assert [len(rows) for rows, _ in own] == [(fold == k).sum()] * 13  # resamples stay inside the fold
        assert [len(set(rows)) < len(rows) for rows, _ in own] == [False] + [True] * 12
        effect, *resampled = ((b[0] + x @ b[1:]).clip(-WIDTH, WIDTH) for _, b in own)
        debiased = resampled - np.median(resampled, axis=0) + effect
        ends.append(np.quantile(debiased, [0.0125, 0.9875], axis=0).clip(-WIDTH, WIDTH))
    assert release.ci == close(theorem_3(*np.swapaxes(ends, 0, 1), who_serves(fold, "mean")))


def awkward(name, fold):
    """A table that is hard on the batched models. Some of its flaws lie in the first fold alone."""
    x, a, y = table(holes=name == "incomplete rows")
    first = fold == 0
    if name == "missing values":
        x[np.random.default_rng(1).random(x.shape) < 0.15] = np.nan
    if name == "a column missing in one fold":
        x[first, 1] = np.nan
    if name == "constant columns":
        x = np.c_[x, np.zeros(len(x)), np.full(len(x), 0.1), np.where(first, 1e6 / 3, x[:, 0] ** 2)]
    if name == "collinear columns":
        x = np.c_[x, x[:, 0], 2 * x[:, 0] - x[:, 1]]
    if name == "far scales":
        x = x * [1e-8, 1e8, 1] + [0, 0, 1e4]
    if name == "a singular fold":
        x[first] = x[first][0]
    if name == "a separated fold":
        a[first] = x[first, 0] > 0
    if name == "a one-arm fold":
        a[first] = 1
    return x, a, y


FLAWS = ["none", "missing values", "a column missing in one fold", "constant columns", "collinear columns"]
FLAWS += ["far scales", "a singular fold", "a separated fold", "a one-arm fold", "incomplete rows"]


@pytest.mark.parametrize(
    "kind, flaw", [(k, flaw) for k in BUILT_IN for flaw in FLAWS if (k, flaw) != ("IPW", "incomplete rows")]
)
def test_batched_ensemble_is_one_fit_for_each_fold(run, kind, flaw):
    data = awkward(flaw, run(*table(), GFormula(), Ensemble(K))[1])
    for aggregator, options in AGGREGATORS.items():
        release, fold = run(*data, BUILT_IN[kind], Ensemble(K, aggregator=aggregator, **options))
        assert numbers(release) == close(paper(*data, fold, kind, built_in, aggregator), kind)


def test_many_groups_of_folds_and_blocks_of_rows_add_up(run):
    data = table(n=5003, holes=True)
    release, fold = run(*data, BUILT_IN["AIPW"], Ensemble(70))
    assert numbers(release) == close(paper(*data, fold, "AIPW", built_in), "AIPW")


@pytest.mark.parametrize("mechanism", [Ensemble(K), Adaptive(K)], ids=["Ensemble", "Adaptive"])
def test_labels_are_a_column_for_each_level(run, mechanism):
    x, a, y = table()
    labels = pd.Series(np.array(["low", "mid", "high"])[np.digitize(x[:, 0], [-0.5, 0.5])])
    frame = pd.DataFrame({"u": x[:, 1], "v": x[:, 2]})
    text = run(frame.assign(w=labels), a, y, AIPW(), mechanism)[0]
    flags = run(frame.join(pd.get_dummies(labels, dtype=float)), a, y, AIPW(), mechanism)[0]
    assert numbers(text) == close(numbers(flags))


@pytest.mark.parametrize("estimator", [AIPW(), DirectCATE(Difference())], ids=["built-in", "own"])
def test_ensembles_memory_does_not_grow_with_the_folds(estimator):
    n, (x, a, y) = 20_000, table(20_000)
    study, peaks = dpate.Study(x, treatment=a, outcome=y, outcome_bounds=(LOW, HIGH)), []
    for n_folds in (2, 20, 200):  # the first run pays for the imports
        tracemalloc.start()
        try:
            dpate.estimate(study, zeta=1, estimator=estimator, mechanism=Ensemble(n_folds), seed=0)
            peaks.append(tracemalloc.get_traced_memory()[1])
        finally:
            tracemalloc.stop()
    assert peaks[2] < 2.5 * peaks[1]
    assert peaks[2] < n * 200 * 8 / 4  # a quarter of one n-by-K matrix


# Adaptive


def arm_means(x, a, y, w, kind, fit, att, bounds):
    """One fold's mean outcome under control and under treatment, with weights that sum to one in each arm."""
    mu0, mu1, pi = fit(x, a, y, w, x, kind)
    pi, target, means = pi.clip(CLIP, 1 - CLIP), w * a if att else w, []
    for mu, weight in ((mu0, (1 - a) / (1 - pi)), (mu1, a / pi)):
        mu = 0 * y if kind == "IPW" else mu.clip(*((-WIDTH, WIDTH) if kind == "DirectCATE" else bounds))
        means.append(np.average(mu, weights=target))
        if kind in ("IPW", "AIPW"):
            means[-1] += np.average(y - mu, weights=w * weight * (pi if att else 1))
    return means


def fold_by_fold(x, a, y, fold, kind, fit, estimand="ate", person=None):
    bounds = (0, 1) if estimand == "risk_ratio" else (LOW, HIGH)
    complete, y, means = ~np.isnan(a + y), y.clip(*bounds), []
    person = np.arange(len(y)) if person is None else person
    for k in range(fold.max() + 1):
        i = complete & (fold[person] == k)
        w = 1 / np.bincount(person[i])[person[i]]
        if len(set(a[i])) == 2:
            means.append(arm_means(x[i], a[i], y[i], w, kind, fit, estimand == "att", bounds))
    control, treated = np.transpose(means)
    t = stats.t.ppf(0.975, len(means) - 1)
    if estimand == "risk_ratio":
        ratio = treated.mean() / control.mean()
        log_se = math.hypot(*(stats.sem(risk) / risk.mean() for risk in (treated, control)))
        return ratio, ratio * log_se, ratio * math.exp(-t * log_se), ratio * math.exp(t * log_se)
    effect, se = (treated - control).mean(), stats.sem(treated - control)
    return effect, se, effect - t * se, effect + t * se


def with_people(x, a, y):
    """People with one to several rows, scattered through the table, numbered as they first appear."""
    return pd.factorize(np.random.default_rng(2).integers(len(y) // 2, size=len(y)))[0]


@pytest.mark.parametrize("by_person", [False, True], ids=["rows", "people"])
@pytest.mark.parametrize("estimand", ["ate", "att", "risk_ratio"])
@pytest.mark.parametrize("kind", BUILT_IN)
@pytest.mark.parametrize("own", [False, True], ids=["built-in", "own"])
def test_adaptive_is_a_loop_over_the_folds(run, own, kind, estimand, by_person):
    x, a, y = table(holes=True)
    bounds, person = (LOW, HIGH), with_people(x, a, y) if by_person else None
    if estimand == "risk_ratio":
        bounds, y = (0, 1), np.where(np.isnan(y), np.nan, y > 1.5)
    estimator, mechanism = (OWN[kind], Adaptive(K, inner_folds=1)) if own else (BUILT_IN[kind], Adaptive(K))
    release, fold = run(x, a, y, estimator, mechanism, bounds, person, estimand=estimand)
    expected = fold_by_fold(x, a, y, fold, kind, scikit_learn if own else built_in_fold, estimand, person)
    assert numbers(release) == close(expected, None if own else kind)


@pytest.mark.parametrize("flaw", FLAWS)
@pytest.mark.parametrize("kind", BUILT_IN)
def test_batched_adaptive_is_one_fit_for_each_fold(run, kind, flaw):
    data = awkward(flaw, run(*table(), GFormula(), Adaptive(K))[1])
    release, fold = run(*data, BUILT_IN[kind], Adaptive(K))
    assert numbers(release) == close(fold_by_fold(*data, fold, kind, built_in_fold), kind)


@pytest.mark.parametrize("estimand", ["ate", "att"])
def test_adaptive_averages_a_direct_model_over_its_target(run, estimand):
    data = table(holes=True)
    release, fold = run(*data, OWN["DirectCATE"], Adaptive(K, inner_folds=1), estimand=estimand)
    assert numbers(release) == close(fold_by_fold(*data, fold, "DirectCATE", direct, estimand))


def test_cross_fitting_leaves_each_row_out(run):
    """With as many inner folds as rows, the inner split is no longer random."""

    def leave_one_out(x, a, y, w, new, kind):
        others = ~np.eye(len(y), dtype=bool)
        return np.hstack([built_in(x[i], a[i], y[i], w[i], x[~i], kind, n_averaged=3) for i in others])

    data = table(n=90)
    release, fold = run(*data, BUILT_IN["AIPW"], Adaptive(3, inner_folds=30))
    assert numbers(release) == close(fold_by_fold(*data, fold, "AIPW", leave_one_out), "AIPW")


def test_a_function_gets_each_folds_complete_rows(run):
    x, a, y = table(holes=True)
    release, fold = run(x, a, y, lambda x, a, y: (np.asarray(x)[:, 0] * a + y).mean(), Adaptive(K))
    values = [np.nanmean((x[:, 0] * a + y.clip(LOW, HIGH))[fold == k]) for k in range(K)]
    assert (release.estimate, release.se) == close((np.mean(values), stats.sem(values)))


def test_a_subgroup_is_the_table_without_the_other_rows_outcomes(run):
    x, a, y = table()
    frame = pd.DataFrame({"u": x[:, 0], "v": x[:, 1], "g": x[:, 2] > 0, "a": a, "y": y})
    study = dpate.Study(frame, treatment="a", outcome="y", outcome_bounds=(LOW, HIGH), covariates=["u", "v"])
    options = {"estimator": GFormula(), "mechanism": Adaptive(K)}
    fold = run(x, a, y, **options)[1]
    for level, release in dpate.subgroups(
        study, "g", [False, True], zeta=math.inf, seed=1, **options
    ).items():
        inside = np.where(frame.g == level, y, np.nan)
        assert numbers(release) == close(fold_by_fold(x[:, :2], a, inside, fold, "GFormula", built_in_fold))


def test_the_whole_table_without_privacy_is_textbook_aipw(run):
    x, a, y = table(n=5000)
    release, y = run(x, a, y, BUILT_IN["AIPW"], Adaptive())[0], y.clip(LOW, HIGH)
    assert release.estimate == close(
        np.diff(arm_means(x, a, y, np.ones(len(y)), "AIPW", built_in, False, (LOW, HIGH))).item(), "AIPW"
    )
    mu0, mu1, pi = built_in(x, a, y, np.ones(len(y)), x, "AIPW")
    mu0, mu1, pi = mu0.clip(LOW, HIGH), mu1.clip(LOW, HIGH), pi.clip(CLIP, 1 - CLIP)
    scores = mu1 - mu0 + a * (y - mu1) / pi - (1 - a) * (y - mu0) / (1 - pi)
    assert release.se == pytest.approx(stats.sem(scores), rel=0.05)  # these weights do not sum to one
