"""`estimate` and `subgroups` check first, pay once, and leave everything else as they found it."""

import io
import math
import pickle
import random
import sys

import numpy as np
import pandas as pd
import pytest
import tqdm
from scipy.special import expit
from sklearn.ensemble import RandomForestRegressor
from sklearn.linear_model import BayesianRidge, LogisticRegression, Ridge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import dpate
from dpate import AIPW, IPW, Adaptive, Boosted, DirectCATE, Ensemble, GFormula
from dpate._execution.blocks import MemoryBlocks
from dpate._execution.tables import MemoryTable
from dpate._privacy.noise import Noise


def table(n=2000):
    rng = np.random.default_rng(0)
    x = rng.uniform(-1, 1, n)
    a = rng.binomial(1, expit(x))
    y = 0.3 * x + 0.2 * a + rng.normal(0, 0.1, n)
    columns = {"x": x, "a": a, "y": y, "event": y > 0, "sex": rng.choice(["F", "M"], n)}
    return pd.DataFrame(columns).assign(id=np.arange(n) // 2)


DATA = table()


def study(data=DATA, **options):
    usual = {"treatment": "a", "outcome": "y", "outcome_bounds": (-1, 1), "covariates": ["x"]}
    return dpate.Study(data, **usual | options)


STUDY, BINARY = study(), study(outcome="event", outcome_bounds=(0, 1))
PEOPLE, GAPS = study(person="id"), study(DATA.assign(y=DATA.y.mask(DATA.index < 5)))


def estimate(study=STUDY, **options):
    return dpate.estimate(study, **{"zeta": 1} | options)


def subgroups(study=STUDY, by="sex", levels=("F", "M"), **options):
    return dpate.subgroups(study, by, levels, **{"zeta": 1} | options)


BOTH = pytest.mark.parametrize("call", [estimate, subgroups])
MECHANISMS = pytest.mark.parametrize(
    "mechanism", [Ensemble(4), Adaptive(4, inner_folds=2)], ids=["Ensemble", "Adaptive"]
)
EVERY_MECHANISM = pytest.mark.parametrize(
    "mechanism", [Ensemble(4), Adaptive(4, inner_folds=2), Boosted()], ids=["Ensemble", "Adaptive", "Boosted"]
)


def difference(x, a, y):
    return y[a == 1].mean() - y[a == 0].mean()


class Constant:
    """A direct model of the effect."""

    def fit(self, x, a, y):
        self.effect_ = difference(x, a, y)

    def predict(self, x):
        return np.full(len(x), self.effect_)


@pytest.fixture
def ledger(tmp_path):
    return dpate.Ledger(tmp_path / "budget.db", zeta=2)


@pytest.fixture
def refused(ledger, monkeypatch):
    """Assert that a call fails with these words, without a charge and without fitting to any row."""

    def check(call, options, words, error=(ValueError, TypeError)):
        for name in ("each_fold", "cross"):
            monkeypatch.setattr(MemoryTable, name, lambda *_: pytest.fail("The rows were read."))
        monkeypatch.setattr(MemoryBlocks, "total", lambda *_: pytest.fail("The rows were read."))
        with pytest.raises(error, match=f"(?s){words}"):
            call(**{"ledger": ledger} | options)
        assert ledger.spent == 0
        monkeypatch.undo()

    return check


# Bad arguments: the message names the cause, then the remedy.

BAD = [
    ({"study": DATA}, r"must be a Study, not a DataFrame.*dpate\.Study\("),
    ({"study": "trial.csv"}, r"must be a Study.*dpate\.Study\("),
    ({"study": study(DATA[:30])}, "too few rows.*at least 40"),
    ({"zeta": None}, "No privacy budget.*zeta=1"),
    *[({"zeta": bad}, "zeta must be a positive number.*zeta=1") for bad in (0, -1, math.nan, "1", True, [1])],
    *[({"zeta": bad}, "out of range.*Use") for bad in (1e-300, 1e300)],
    ({"epsilon": 1, "delta": 1e-5}, "given twice.*zeta alone"),
    ({"delta": 1e-5}, "given twice.*zeta alone"),
    ({"zeta": None, "epsilon": 1}, "needs a delta.*delta=1e-5"),
    ({"zeta": None, "delta": 1e-5}, "No privacy budget.*epsilon with delta"),
    ({"zeta": None, "epsilon": -1, "delta": 1e-5}, "epsilon must be a positive number.*epsilon=1"),
    *[({"zeta": None, "epsilon": 1, "delta": bad}, "delta must be.*delta=1e-5") for bad in (0, 1, "1e-5")],
    *[({"level": bad}, "level must be.*level=0.95") for bad in (0, 1, 95, None, math.nan, "0.95")],
    *[({"estimand": bad}, "estimand cannot be.*'ate', 'att', 'risk_ratio'") for bad in ("x", "odds", None)],
    *[({"estimator": bad}, r"estimator must be AIPW\(\)") for bad in (1, Ridge(), Ensemble())],
    ({"estimator": "tmle"}, "estimator cannot be.*'aipw', 'ipw'"),
    ({"estimator": AIPW("lasso")}, "outcome_model cannot be.*'linear'"),
    ({"mechanism": "laplace"}, "mechanism cannot be.*'adaptive'"),
    ({"random_state": 0}, "no argument 'random_state'.*seed=0.*not private"),
    ({"n_folds": 20}, r"no argument 'n_folds'.*Adaptive\(n_folds="),
    ({"estimator": AIPW}, r"is a class.*estimator=AIPW\(\)"),
    *[
        ({"mechanism": bad}, r"mechanism must be Boosted\(\) or Adaptive\(\)")
        for bad in (1, Adaptive, AIPW())
    ],
    ({"mechanism": Adaptive(1001)}, r"too few rows.*1,001 folds.*n_folds=\d+ or fewer"),
    *[({"seed": bad}, "seed must be a whole number.*seed=0") for bad in (-1, 1.5, "0", True)],
    ({"seed": np.random.default_rng(0)}, "seed must be a whole number"),
    *[({"n_jobs": bad}, "n_jobs must be.*-1") for bad in (0, 1.5, "all")],
    *[({"progress": bad}, "progress cannot be.*'auto', True, False") for bad in ("yes", 1, None)],
    *[({"ledger": bad}, r"ledger must be a Ledger.*Ledger\(") for bad in (1, True)],
    ({"seed": 0}, "not private.*Leave out the ledger"),
    ({"zeta": math.inf}, "not private.*Leave out the ledger"),
]


@BOTH
@pytest.mark.parametrize("options, words", BAD)
def test_a_bad_argument(refused, call, options, words):
    refused(call, options, words)


@BOTH
def test_a_ledger_that_does_not_exist_is_not_made_up(refused, call, tmp_path):
    refused(call, {"ledger": tmp_path / "typo.db"}, "typo.db", FileNotFoundError)
    assert not (tmp_path / "typo.db").exists()


@pytest.mark.parametrize(
    "options, words",
    [
        ({"by": "sx"}, "'sx'.*'sex'"),
        ({"by": ["sex", "x"]}, "column"),
        ({"by": "a"}, "is the treatment.*before treatment"),
        ({"by": "y"}, "is the outcome.*before treatment"),
        *[
            ({"levels": bad}, r"levels must list.*levels=\[")
            for bad in ([], "FM", None, ["F", None], [["F"]])
        ],
        ({"levels": ["F", " f"]}, "twice.*List each once"),
    ],
)
def test_bad_groups(refused, options, words):
    refused(subgroups, options, words)


@pytest.mark.parametrize(
    "kind, options, words",
    [
        *[
            (kind, {"n_folds": bad}, "n_folds must be a whole number, at least 2.*n_folds=50")
            for kind in (Ensemble, Adaptive)
            for bad in (1, 0, -3, 2.5, "10", True)
        ],
        *[(Adaptive, {"inner_folds": bad}, "inner_folds must be.*inner_folds=5") for bad in (0, 1.5, True)],
        *[(Ensemble, {"interval": bad}, "interval cannot be.*'asymptotic'") for bad in ("t", False, 0.95)],
        *[(Ensemble, {"aggregator": bad}, "aggregator cannot be.*'mean'") for bad in ("median", None)],
        (Ensemble, {"constants": "loose"}, "constants cannot be.*'tight', 'paper'"),
        *[(Ensemble, {"n_boot": bad}, "n_boot must be.*n_boot=50") for bad in (None, 0, 9, 20.5)],
        (Ensemble, {"aggregator": "subset", "n_models": 1}, "n_models must be.*n_models=20"),
        (Ensemble, {"aggregator": "subset"}, "Give both or neither"),
        (Ensemble, {"n_models": 5}, "Give both or neither"),
        *[
            (Ensemble, {name: bad}, f"{name} must be a positive number.*Leave it out")
            for name in ("stability", "propensity_stability")
            for bad in (0, -1, math.inf, math.nan, "0.1", True)
        ],
        (Ensemble, {"constants": "paper", "aggregator": "sampling"}, "constants='tight'"),
        (Ensemble, {"constants": "paper", "aggregator": "subset", "n_models": 5}, "constants='tight'"),
        (Ensemble, {"constants": "paper", "stability": 0.1}, "constants='tight'"),
        (Ensemble, {"interval": "bootstrap", "stability": 0.1}, "Use interval='asymptotic'"),
        (Ensemble, {"interval": "pointwise", "stability": 0.1}, "Use interval='asymptotic'"),
        *[
            (kind, {"clip": bad}, "clip must be.*clip=0.05")
            for kind in (IPW, AIPW)
            for bad in (0, 1e-9, 0.6, None)
        ],
        *[(IPW, {"propensity_model": bad}, "between 0 and 1.*=0.5") for bad in (0, 1, 50, math.nan)],
    ],
)
def test_a_bad_option_is_refused_when_the_object_is_made(kind, options, words):
    with pytest.raises(ValueError, match=words):
        kind(**options)


# Combinations outside the theory: the request, the remedy that the message names, and that remedy applied.

ADAPTIVE = r"mechanism=Adaptive\(\)", {"mechanism": Adaptive()}
ASYMPTOTIC = "interval='asymptotic'", {"mechanism": Ensemble()}
UNCOVERED = {
    "Ensemble by person": ({"study": PEOPLE, "mechanism": Ensemble()}, *ADAPTIVE),
    "Ensemble on the treated": ({"estimand": "att", "mechanism": Ensemble()}, *ADAPTIVE),
    "Ensemble's ratio": ({"study": BINARY, "estimand": "risk_ratio", "mechanism": Ensemble()}, *ADAPTIVE),
    "Ensemble of functions": ({"estimator": difference, "mechanism": Ensemble()}, *ADAPTIVE),
    "Ensemble's IPW with gaps": (
        {"study": GAPS, "estimator": IPW(), "mechanism": Ensemble()},
        r"estimator=AIPW\(\)",
        {"estimator": AIPW()},
    ),
    **{
        f"{interval} with {kind.__name__}": (
            {"estimator": kind(), "mechanism": Ensemble(interval=interval)},
            *ASYMPTOTIC,
        )
        for interval in ("bootstrap", "pointwise")
        for kind in (IPW, AIPW)
    },
    "pointwise with the built-in model": (
        {"estimator": GFormula(), "mechanism": Ensemble(4, "pointwise")},
        r"GFormula\(BayesianRidge\(\)\)",
        {"estimator": GFormula(BayesianRidge())},
    ),
    "pointwise with a model that has no intervals": (
        {"estimator": DirectCATE(Constant()), "mechanism": Ensemble(4, "pointwise")},
        "interval='bootstrap'",
        {"mechanism": Ensemble(4, "bootstrap", n_boot=10)},
    ),
    "more folds than pairs of rows": (
        {"mechanism": Ensemble(1001)},
        "n_folds=100 or fewer",
        {"mechanism": Ensemble(100)},
    ),
    "more models than folds": (
        {"mechanism": Ensemble(5, aggregator="subset", n_models=6)},
        "at most 5",
        {"mechanism": Ensemble(5, aggregator="subset", n_models=5)},
    ),
    "a stable outcome model in IPW": (
        {"estimator": IPW(LogisticRegression()), "mechanism": Ensemble(4, stability=0.1)},
        "Use propensity_stability",
        {"mechanism": Ensemble(4, propensity_stability=0.1)},
    ),
    "a stable propensity in the G-formula": (
        {"estimator": GFormula(Ridge()), "mechanism": Ensemble(4, propensity_stability=0.1)},
        "Use stability",
        {"mechanism": Ensemble(4, stability=0.1)},
    ),
    "a stable built-in outcome model": (
        {"mechanism": Ensemble(4, stability=0.1)},
        "Give your own outcome_model",
        {"estimator": AIPW(Ridge())},
    ),
    "a stable built-in propensity model": (
        {"mechanism": Ensemble(4, propensity_stability=0.1)},
        "Give your own propensity_model",
        {"estimator": AIPW(None, LogisticRegression())},
    ),
    "a ratio of numbers": ({"estimand": "risk_ratio"}, r"outcome_bounds=\(0, 1\)", {"study": BINARY}),
    "Boosted with a named estimator": ({"mechanism": Boosted(), "estimator": IPW()}, *ADAPTIVE),
    "Adaptive's ratio of numbers": (
        {"estimand": "risk_ratio", "mechanism": Adaptive()},
        r"outcome_bounds=\(0, 1\)",
        {"study": BINARY},
    ),
    "a ratio from a direct model": (
        {"study": BINARY, "estimand": "risk_ratio", "estimator": DirectCATE(Constant())},
        r"estimator=GFormula\(\)",
        {"estimator": GFormula()},
    ),
    **{
        f"{estimand} from a function": (
            {"study": BINARY, "estimand": estimand, "estimator": difference},
            r"estimator=AIPW\(\)",
            {"estimator": AIPW()},
        )
        for estimand in ("att", "risk_ratio")
    },
}


@pytest.mark.parametrize("case", UNCOVERED)
def test_an_uncovered_combination_names_one_that_works(refused, case):
    options, words, remedy = UNCOVERED[case]
    refused(estimate, options, words)
    assert math.isfinite(estimate(**options | remedy, seed=0).estimate)


def test_ensemble_has_no_subgroups(refused):
    refused(subgroups, {"mechanism": Ensemble()}, ADAPTIVE[0])


# The budget


@pytest.mark.parametrize(
    "call, options",
    [
        (estimate, {}),
        (estimate, {"study": BINARY, "estimand": "risk_ratio"}),
        (estimate, {"mechanism": Adaptive()}),
        (estimate, {"mechanism": Adaptive(), "study": BINARY, "estimand": "risk_ratio"}),
        (subgroups, {"mechanism": Adaptive(), "levels": ["F", "M", "X"]}),
        (estimate, {"mechanism": Ensemble()}),
        (estimate, {"mechanism": Ensemble(interval=None)}),
        (estimate, {"mechanism": Ensemble(4, "bootstrap", n_boot=10), "estimator": GFormula()}),
        (subgroups, {"levels": ["F", "M", "X"]}),
    ],
)
def test_the_ledger_is_charged_once_and_before_any_noise(ledger, monkeypatch, call, options):
    spent = []
    for name in ("gaussian", "gaussian_on_grid", "choose"):
        draw = getattr(Noise, name)
        monkeypatch.setattr(Noise, name, lambda *args, draw=draw: spent.append(ledger.spent) or draw(*args))
    result = call(zeta=1.5, ledger=ledger, **options)
    releases = list(result.values()) if call is subgroups else [result]
    assert set(spent) == {1.5} and ledger.spent == 1.5
    assert ledger.fetch(1) == ledger.releases == releases
    assert all(release.private and release.zeta == 1.5 for release in releases)


@EVERY_MECHANISM
def test_a_run_that_stops_after_the_charge_stays_charged(ledger, monkeypatch, mechanism):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(Noise, "gaussian", interrupt)
    monkeypatch.setattr(Noise, "gaussian_on_grid", interrupt)
    with pytest.raises(KeyboardInterrupt):
        estimate(ledger=ledger, mechanism=mechanism)
    assert ledger.spent == 1 and ledger.releases == []


@BOTH
def test_an_overdraft_reads_no_rows(refused, call):
    refused(call, {"zeta": 2.1}, "zeta", dpate.BudgetExceeded)


def test_charges_compose_whether_the_ledger_is_an_object_or_a_path(ledger):
    for book in (ledger, ledger.path, str(ledger.path)):
        estimate(ledger=book)
    assert ledger.spent == pytest.approx(math.sqrt(3))
    subgroups(zeta=ledger.remaining, ledger=ledger)
    with pytest.raises(dpate.BudgetExceeded):
        estimate(zeta=0.01, ledger=ledger)


@EVERY_MECHANISM
def test_epsilon_with_delta_is_the_same_budget_as_its_zeta(ledger, mechanism):
    release = estimate(zeta=None, epsilon=4.3772, delta=1e-5, mechanism=mechanism, ledger=ledger)
    assert ledger.spent == release.zeta == pytest.approx(1, abs=1e-4)
    assert 4.3772 - 1e-6 < release.epsilon(1e-5) <= 4.3772
    seeded = estimate(zeta=None, epsilon=4.3772, delta=1e-5, mechanism=mechanism, seed=0)
    assert seeded == estimate(zeta=release.zeta, mechanism=mechanism, seed=0)


def test_subgroups_take_epsilon_with_delta():
    releases = subgroups(zeta=None, epsilon=1.9931, delta=1e-5)
    assert [release.zeta for release in releases.values()] == pytest.approx([0.5, 0.5], abs=1e-4)


@EVERY_MECHANISM
def test_only_a_finite_budget_without_a_seed_is_private(mechanism):
    assert estimate(mechanism=mechanism).private
    assert not estimate(mechanism=mechanism, seed=0).private
    assert not estimate(mechanism=mechanism, zeta=math.inf).private


@EVERY_MECHANISM
def test_the_level_sets_the_width(mechanism):
    narrow, wide = (estimate(zeta=100, mechanism=mechanism, level=level, seed=0) for level in (0.8, 0.99))
    assert wide.ci[0] < narrow.ci[0] < narrow.ci[1] < wide.ci[1]
    assert (narrow.level, wide.level) == (0.8, 0.99)


def test_numpy_scalars_are_numbers():
    options = {"zeta": np.float32(1), "level": np.float64(0.95), "seed": np.int64(0), "n_jobs": np.int8(1)}
    for kind in (Adaptive, Ensemble):
        assert estimate(mechanism=kind(np.int16(40)), **options) == estimate(mechanism=kind(40), seed=0)


@pytest.mark.parametrize(
    "estimator, declared",
    [
        (GFormula(Ridge()), {"stability": 0.01}),
        (DirectCATE(Constant()), {"stability": 0.01}),
        (IPW(LogisticRegression(), clip=0.2), {"propensity_stability": 0.001}),
        (AIPW(Ridge(), LogisticRegression(), clip=0.2), {"stability": 0.01, "propensity_stability": 0.001}),
    ],
)
def test_a_declared_stability_lowers_the_noise_and_is_noted(estimator, declared):
    def release(**options):
        return estimate(estimator=estimator, mechanism=Ensemble(10, **options), seed=0)

    plain, stable = release(), release(**declared)
    assert 0 < stable.noise_sd < plain.noise_sd / 10
    assert release(**dict.fromkeys(declared, 100)).noise_sd == plain.noise_sd  # never worse than no bound
    assert not any("declaration" in note for note in plain.notes)
    text = " ".join(dpate.Release.from_json(stable.to_json()).summary().split())
    assert "rests on a declaration" in text
    assert all(f"{name}={value}" in text for name, value in declared.items())


# Side effects


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.fixture
def impatient(monkeypatch):
    """Every piece of work counts as long, and this is not a notebook."""
    bar = tqdm.tqdm
    monkeypatch.setattr(tqdm, "tqdm", lambda *args, **options: bar(*args, **options | {"delay": 0}))
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)


@MECHANISMS
@pytest.mark.parametrize("progress", [True, False, "auto"])
def test_piped_output_has_a_bar_only_on_request(impatient, capfd, mechanism, progress):
    estimate(estimator=GFormula(Ridge()), mechanism=mechanism, progress=progress)
    out, err = capfd.readouterr()
    assert out == ""
    assert "Fitting folds" in err if progress is True else err == ""


@pytest.mark.parametrize("progress", [False, "auto"])
@EVERY_MECHANISM
def test_a_terminal_has_a_bar_unless_it_is_turned_off(impatient, monkeypatch, progress, mechanism):
    monkeypatch.setattr(sys, "stderr", Terminal())
    estimate(progress=progress, mechanism=mechanism)
    label = "Fitting models" if mechanism == Boosted() else "Fitting folds"
    assert (label in sys.stderr.getvalue()) == (progress == "auto")


def global_state():
    return pickle.dumps((np.random.get_state(), random.getstate(), np.geterr()))  # noqa: NPY002


class Reckless(Ridge):
    """It reseeds the global generators, and writes over what it is given."""

    def fit(self, x, y):
        np.random.seed(0)  # noqa: NPY002
        random.seed(0)
        super().fit(x, y)
        x *= 0
        y *= 0
        return self


@MECHANISMS
@pytest.mark.parametrize("seed", [None, 0])
@pytest.mark.parametrize(
    "estimator",
    [
        AIPW(),
        AIPW(
            RandomForestRegressor(2, max_depth=2, n_jobs=2, random_state=np.random.RandomState(5)),
            make_pipeline(StandardScaler(), LogisticRegression()),
        ),
        GFormula(Ridge().fit([[0], [1]], [0, 1])),
        GFormula(Reckless()),
        DirectCATE(Constant()),
    ],
    ids=["built-in", "forest", "fitted", "reckless", "direct"],
)
def test_the_callers_models_data_and_random_state_are_untouched(estimator, mechanism, seed):
    data = DATA.copy()
    own = study(data)
    before = pickle.dumps(estimator), global_state(), estimate(own, seed=1)
    estimate(own, estimator=estimator, mechanism=mechanism, seed=seed)
    assert (pickle.dumps(estimator), global_state(), estimate(own, seed=1)) == before
    pd.testing.assert_frame_equal(data, DATA)


def test_seeding_the_global_generators_does_not_fix_a_private_release():
    estimates, state = set(), np.random.get_state()  # noqa: NPY002
    for _ in range(2):
        np.random.set_state(state)  # noqa: NPY002
        estimates.add(estimate().estimate)
    assert len(estimates) == 2
