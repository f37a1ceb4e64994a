"""The three earlier methods: their sensitivities, their noise and their sampler."""

import numpy as np
import pytest
from scipy.special import expit
from sklearn.linear_model import LogisticRegression

from benchmarks import prior
from dpate import datasets


class Recorder:
    """A generator that adds no Gaussian or Laplace noise, and notes what it was asked for."""

    def __init__(self):
        self.rng, self.calls = np.random.default_rng(0), []

    def normal(self, value, scale):
        self.calls.append((np.array(value), scale))
        return value

    laplace = normal

    def permutation(self, n):
        return np.arange(n)

    def __getattr__(self, name):
        return getattr(self.rng, name)


def arrays(simulation):
    return [simulation.data[columns].to_numpy(copy=True) for columns in (simulation.covariates, "a", "y")]


def replay(method, table, row, replacements):
    """For each noisy step: how far its input moved between two versions of one row, and its noise scale."""
    calls = []
    for replacement in replacements:
        x, a, y = (column.copy() for column in table)
        x[row], a[row], y[row] = replacement
        method(x, a, y, rng=(recorder := Recorder()))
        calls.append(recorder.calls)
    return [(np.atleast_1d(one - other), scale) for (one, scale), (other, _) in zip(*calls, strict=True)]


def test_no_row_is_longer_than_one_and_few_are_shortened():
    lengths = np.linalg.norm(prior.unit_rows(np.random.default_rng(0).normal(size=(50_000, 4))), axis=1)
    assert lengths.max() <= 1 + 1e-12
    assert np.mean(lengths > 1 - 1e-9) == pytest.approx(0.01, abs=0.002)


def test_stacked_logistic_fits_match_scikit_learn():
    x, a, _ = arrays(datasets.good_overlap(150, seed=0))
    x, a = prior.with_intercept(x).reshape(3, 50, -1), a.reshape(3, 50)
    for w, rows, labels in zip(prior.logistic(x, a, penalty=2), x, a, strict=True):
        reference = LogisticRegression(C=0.5, fit_intercept=False, tol=1e-10).fit(rows, labels)
        np.testing.assert_allclose(w, reference.coef_[0], atol=1e-5)


def test_lpgm19_noise_covers_both_of_its_steps():
    table = arrays(datasets.low_overlap(400, seed=0))

    def method(x, a, y, rng):
        return prior.after_lpgm19(x, a, y, (0, 1), zeta=2, clip=0.45, penalty=20, model_share=0.5, rng=rng)

    moved, scale = replay(method, table, 0, [(-9, 1, 0), (9, 1, 0)])[0]
    assert 0.3 < np.linalg.norm(moved) / (scale * 2) <= 1
    (model_moved, _), (moved, scale) = replay(method, table, -1, [(-9, 1, 5), (-9, 1, -5)])
    assert not model_moved.any()
    assert abs(moved[0]) == pytest.approx(scale * 2)


def test_oa24_noise_is_just_enough_for_the_worst_row(monkeypatch):
    seen = []

    def fixed_model(imbalance, size, scale, *_):
        seen.append((imbalance(np.array([0, 25.0])), scale))
        return np.array([0, 25.0])

    def method(x, a, y, rng):
        return prior.after_oa24(x, a, y, (-1, 1), epsilon=4, clip=0.1, model_share=0.25, box=25, rng=rng)

    monkeypatch.setattr(prior, "draw_balanced", fixed_model)
    table = arrays(datasets.low_overlap(400, seed=0))
    [(moved, scale)] = replay(method, table, 0, [(-9, 1, 5), (9, 0, 5)])
    assert np.abs(moved).sum() / scale == pytest.approx(3)  # the three quarters left for the sums
    assert seen[0][1] == pytest.approx(2 * (2 / 0.1) / 1)
    assert np.linalg.norm(seen[0][0] - seen[1][0]) <= 2 / 0.1


@pytest.mark.parametrize("scale", [1.0, 8.0], ids=["nearly linear", "bent by clipping"])
def test_the_chain_draws_from_the_exact_density(scale):
    x, a, _ = arrays(datasets.good_overlap(300, seed=0))
    x = prior.unit_rows(x[:, :1])
    axis = np.linspace(-3, 3, 121)
    points = np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2)
    density = np.exp(-np.linalg.norm(prior.signed_weights(points @ x.T, a, 0.3) @ x, axis=1) / scale)
    mean = np.average(points, axis=0, weights=density)
    sd = np.sqrt(np.average((points - mean) ** 2, axis=0, weights=density))

    rng = np.random.default_rng(0)
    draws = np.array(
        [
            prior.draw_balanced(lambda t: prior.signed_weights(x @ t, a, 0.3) @ x, 2, scale, 3, 60, rng)
            for _ in range(300)
        ]
    )
    assert (np.abs(draws.mean(axis=0) - mean) < 4 * sd / np.sqrt(300)).all()
    np.testing.assert_allclose(draws.std(axis=0), sd, rtol=0.2)


def test_gr25_is_the_mean_of_normalised_ipw_in_each_group():
    x, a, y = arrays(datasets.good_overlap(400, seed=0))
    estimates = []
    for rows in np.arange(400).reshape(4, -1):
        design = prior.with_intercept(x[rows])
        model = LogisticRegression(fit_intercept=False, tol=1e-10).fit(design, a[rows])
        e = expit(design @ model.coef_[0]).clip(0.3, 0.7)
        weights = [a[rows] / e, (1 - a[rows]) / (1 - e)]
        estimates.append(np.subtract(*(np.average(y[rows], weights=w) for w in weights)))
    estimate = prior.after_gr25(x, a, y, epsilon=2, clip=0.3, n_groups=4, rng=(recorder := Recorder()))
    assert estimate == pytest.approx(np.mean(estimates), abs=1e-6)
    assert recorder.calls[0][1] == 2 / (4 * 2)


def test_gr25_survives_groups_with_one_arm():
    x, a, y = arrays(datasets.good_overlap(40, seed=0))
    estimate = prior.after_gr25(x, a, y, epsilon=1, clip=0.1, n_groups=40, rng=Recorder())
    assert estimate == pytest.approx(np.mean((2 * a - 1) * (y - 0.5)))


def test_gr25_refuses_what_its_proof_does_not_cover():
    x, a, y = arrays(datasets.good_overlap(40, seed=0))
    with pytest.raises(ValueError, match="zeros and ones"):
        prior.after_gr25(x, a, 2 * y, epsilon=1, clip=0.1, n_groups=2, rng=Recorder())
    with pytest.raises(ValueError, match="n_groups must be between"):
        prior.after_gr25(x, a, y, epsilon=1, clip=0.1, n_groups=41, rng=Recorder())
