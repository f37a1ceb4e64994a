"""The noise is what the proofs suppose, and real releases get it from OpenDP.

OpenDP cannot be seeded. Every threshold is set so that a correct sampler fails with a chance below 1e-9.
"""

import math
import random
from pathlib import Path

import numpy as np
import pytest
from opendp import measurements
from scipy import stats
from scipy.special import logit, softmax

import dpate
from dpate._mechanisms.adaptive import window
from dpate._privacy.noise import Noise
from tests.boosted_replay import recorded
from tests.replay import record, study_of, table

ALARM = 1e-11
MECHANISMS = [
    dpate.Adaptive(10),
    dpate.Ensemble(10),
    dpate.Ensemble(10, None),
    dpate.Ensemble(4, "bootstrap"),
]


@pytest.fixture(params=["opendp", "seeded"])
def noise(request):
    return Noise(None if request.param == "opendp" else np.random.SeedSequence(0))


@pytest.mark.parametrize(("centre", "sensitivity", "zeta"), [(5.0, 3.0, 0.5), (0.0, 1e-9, 4.0)])
def test_draws_are_gaussian_at_the_declared_scale(noise, centre, sensitivity, zeta):
    n = 20_000
    z = (noise.gaussian(np.full(n, centre), sensitivity, zeta) - centre) * zeta / sensitivity
    assert stats.chi2.ppf(ALARM, n) < z @ z < stats.chi2.isf(ALARM, n)  # the sd is right to 3.4%
    assert stats.kstest(z, "norm").statistic < math.sqrt(math.log(2 / ALARM) / (2 * n))  # the DKW inequality
    assert stats.binom.ppf(ALARM, n, 0.0027) <= (abs(z) > 3).sum() <= stats.binom.isf(ALARM, n, 0.0027)
    assert abs(z[::2] @ z[1::2]) / np.linalg.norm(z[::2]) < stats.norm.isf(
        ALARM
    )  # exactly normal, if independent


def test_each_call_draws_afresh(noise):
    assert len({noise.gaussian(0.0, 1, 1).item() for _ in range(50)}) == 50


def assert_frequencies(picks, chances):
    counts, n = np.bincount(picks, minlength=len(chances)), len(picks)
    assert len(counts) == len(chances)
    assert (stats.binom.ppf(ALARM, n, chances) <= counts).all(), counts / n - chances
    assert (counts <= stats.binom.isf(ALARM, n, chances)).all(), counts / n - chances


def chances_of(losses, log_prior, zeta):
    return softmax(log_prior - logit(stats.norm.cdf(zeta / 2)) * losses)


@pytest.mark.parametrize(
    ("losses", "prior"),
    [
        ([0, 1], [1, 1]),  # permute-and-flip would pick the second 22% of the time, not 31%
        ([1001, 1000, 1003, 1000.5, 1002, 1000, 9000], [4, 1, 9, 1, 2, 3, 1]),  # a last block of one
    ],
)
def test_choices_have_the_softmaxs_frequencies(noise, losses, prior):
    losses, log_prior = np.array(losses, dtype=float), np.log(prior)
    assert_frequencies(
        [noise.choose(losses, log_prior, 1) for _ in range(4000)], chances_of(losses, log_prior, 1)
    )


def test_the_window_is_drawn_from_the_softmax(noise):
    """All the real candidates, pooled into ten sets of neighbours with about equal chances."""
    losses = window.losses(np.random.default_rng(0).normal(0.2, 0.05, 20))
    log_prior = window._windows().log_prior
    chances = chances_of(losses, log_prior, 0.5)
    pool = np.minimum(10 * chances.cumsum(), 9).astype(int)
    picks = [noise.choose(losses, log_prior, 0.5) for _ in range(1000)]
    assert_frequencies(pool[picks], np.bincount(pool, chances))


@pytest.fixture
def opendp_calls(monkeypatch):
    """The scale and the output of each real call to OpenDP."""
    calls = []

    def spy(make):
        def spied(*arguments, scale):
            def draw(values):
                calls.append((scale, make(*arguments, scale=scale)(values)))
                return calls[-1][1]

            return draw

        return spied

    for name in ("make_gaussian", "make_noisy_max"):
        monkeypatch.setattr(measurements, name, spy(getattr(measurements, name)))
    return calls


def release(mechanism, **options):
    return dpate.estimate(study_of(table(200)), estimator=dpate.GFormula(), mechanism=mechanism, **options)


@pytest.mark.parametrize("mechanism", MECHANISMS)
def test_an_unseeded_release_takes_every_draw_from_opendp(mechanism, opendp_calls):
    trace = record(lambda: release(mechanism, zeta=20))
    assert trace.result.private and trace.draws
    gaussians = [(d.sensitivity / d.zeta, d.output.tolist()) for d in trace.draws if d.kind == "gaussian"]
    assert [call for call in opendp_calls if isinstance(call[1], list)] == gaussians
    assert (len(opendp_calls) > len(gaussians)) == isinstance(mechanism, dpate.Adaptive)
    if isinstance(mechanism, dpate.Ensemble):
        assert trace.result.noise_sd == pytest.approx(gaussians[0][0])


@pytest.mark.parametrize("mechanism", MECHANISMS)
@pytest.mark.parametrize("options", [{"zeta": 20, "seed": 0}, {"zeta": 20, "seed": 7}, {"zeta": math.inf}])
def test_a_release_without_opendps_noise_is_marked_not_private(mechanism, options, opendp_calls):
    made = release(mechanism, **options)
    assert not opendp_calls and not made.private and made.epsilon(1e-5) == math.inf
    assert not dpate.Release.from_json(made.to_json()).private
    assert "not private" in made.summary().lower() and "not private" in repr(made).lower()


def test_seeding_the_global_generators_fixes_neither_folds_nor_noise():
    states, traces = (np.random.get_state(), random.getstate()), []  # noqa: NPY002
    for _ in range(2):
        np.random.seed(0)  # noqa: NPY002
        random.seed(0)
        traces.append(record(lambda: release(dpate.Ensemble(10, None), zeta=1)))
    np.random.set_state(states[0])  # noqa: NPY002
    random.setstate(states[1])
    first, second = ((t.draws[0].output - t.draws[0].values).item() for t in traces)
    assert abs(first - second) > 1e-12 and (traces[0].folds[0] != traces[1].folds[0]).any()


def test_subgroups_do_not_share_their_noise():
    for seed in (None, 0):
        study = study_of(table(200))
        options = {"zeta": 0.1, "mechanism": "adaptive", "seed": seed}
        trace = record(lambda: dpate.subgroups(study, "group", ["nobody", "no one"], **options))  # noqa: B023
        first, second = trace.draws
        assert (first.values == second.values).all() and (first.output != second.output).all()


@pytest.mark.parametrize("seed", [None, 0])
def test_boosteds_subgroups_do_not_share_their_noise(seed):
    with recorded() as draws:
        dpate.subgroups(study_of(table(200)), "group", ["nobody", "no one"], zeta=0.1, seed=seed)
    first, second = draws[-1].output.reshape(2, -1)
    assert not draws[-1].values.any() and not np.allclose(first, second)


def test_one_module_imports_opendp():
    modules = Path(dpate.__file__).parent.rglob("*.py")
    importers = [
        m.name
        for m in modules
        if any(f"{word} opendp" in m.read_text("utf-8") for word in ("from", "import"))
    ]
    assert importers == ["noise.py"]
